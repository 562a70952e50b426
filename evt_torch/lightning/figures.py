"""Logging an evaluation: its metrics, and its plots for the loggers that take them."""

from collections.abc import Callable
from typing import Any, TypeAlias

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ..analysis.evaluation.evaluation import Evaluation, drawings_of

Sink: TypeAlias = Callable[[str, Figure], object]

# Of the keys in `Evaluation.to_dict`.
_OF_KNOWNS = ("false_rejection_rate", "accuracy", "aurc")
_OF_UNKNOWNS = (
    *("auroc", "aupr", "fpr95_unknowns_accepted", "fpr95_knowns_rejected"),
    *("unknowns_caught", "oscr"),
)


def log_evaluation(trainer: Any, evaluation: Evaluation, prefix: str, per_set: bool) -> None:
    """Log the metrics and the plots, and each unknown set's if asked or if there are several."""
    figures = evaluation.to_dict()
    per_set = per_set or len(figures["sets"]) > 1
    logged = _to_log(figures, per_set)
    for baseline, own in figures.get("baselines", {}).items():
        logged |= {f"baselines/{baseline}/{key}": x for key, x in _to_log(own, per_set).items()}
    named = {f"{prefix}/{key}": value for key, value in logged.items()}
    trainer.lightning_module.log_dict(named, sync_dist=True, add_dataloader_idx=False, batch_size=1)
    _log_plots(trainer, evaluation, prefix)


def _to_log(figures: dict[str, Any], per_set: bool) -> dict[str, float]:
    """Return the metrics of the head or of a baseline, by the ends of their logged names."""
    logged = {key: figures[key] for key in (*_OF_KNOWNS, *_OF_UNKNOWNS) if key in figures}
    if per_set:
        for name, of_set in figures["sets"].items():
            logged |= {f"{name}/{key}": of_set[key] for key in _OF_UNKNOWNS if key in of_set}
    return logged


def _log_plots(trainer: Any, evaluation: Evaluation, prefix: str) -> None:
    """Draw the plots of the `evaluation`, and send them to every logger that takes figures."""
    if not trainer.is_global_zero:
        return
    found = (_sink(logger, trainer.global_step) for logger in trainer.loggers)
    sinks = [sink for sink in found if sink is not None]
    if not sinks:
        return
    for name, draw in drawings_of(evaluation).items():
        figure = Figure(figsize=(5, 4), layout="constrained")
        draw(ax=figure.subplots())
        for sink in sinks:
            sink(f"{prefix}/{name}", figure)


def _sink(logger: Any, step: int) -> Sink | None:
    """Return a function that gives this logger a figure, or None if it takes none."""
    flavours = {kind.__name__ for kind in type(logger).__mro__}
    if "DummyLogger" in flavours:  # that of fast_dev_run, which answers to any name
        return None
    if "WandbLogger" in flavours:
        return lambda name, figure: logger.log_image(name, [_image(figure)], step=step)
    if "MLFlowLogger" in flavours:
        log = logger.experiment.log_figure
        return lambda name, figure: log(logger.run_id, figure, f"{name}/{step}.png")
    if "CometLogger" in flavours:
        return lambda name, figure: logger.experiment.log_figure(name, figure, step=step)
    if hasattr(getattr(logger, "experiment", None), "add_figure"):
        return lambda name, figure: logger.experiment.add_figure(name, figure, step, close=False)
    return None


def _image(figure: Figure) -> Image.Image:
    pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    return Image.frombytes("RGBA", size, pixels)
