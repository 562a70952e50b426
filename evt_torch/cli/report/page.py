"""The page of `evt-torch evaluate --report`: one file, with no script and no outside link."""

import warnings
from collections.abc import Callable
from html import escape
from io import BytesIO

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ... import plots
from .evaluation import Evaluation
from .html_parts import fill_template, picture, whole_page
from .mistakes import gallery
from .text import METRICS, alpha_table, class_table, describe, describe_alpha_to_catch, metric_table


def render(evaluation: Evaluation) -> str:
    """Return the whole page as HTML."""
    inputs = evaluation.inputs
    head = evaluation.inputs.head
    body = fill_template(
        "page.html",
        alphas=_table(alpha_table(evaluation)),
        alpha_to_catch=describe_alpha_to_catch(evaluation),
        head=escape(repr(head)),
        table=_table(metric_table(evaluation)),
        meanings=_meanings(evaluation),
        classes=_classes(class_table(evaluation)),
        plots=_plots(evaluation, None if head.is_calibrated_by_class else head.threshold),
        mistakes=gallery(evaluation, inputs),
        unreadable=_unreadable(evaluation.unreadable()),
    )
    return whole_page(f"Evaluation of {inputs.head_path.name}", describe(evaluation), body)


def _table(rows: list[list[str]]) -> str:
    def line(cells: list[str], tag: str) -> str:
        values = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells[1:])
        return f"<tr><th>{escape(cells[0])}</th>{values}</tr>"

    return "\n".join([line(rows[0], "th"), *(line(row, "td") for row in rows[1:])])


def _meanings(evaluation: Evaluation) -> str:
    shown = (METRICS[key] for key in METRICS if key in evaluation.figures)
    return "\n".join(f"<li><b>{title}:</b> {meaning}</li>" for title, meaning in shown)


def _classes(rows: list[list[str]]) -> str:
    """Return the section on the rate of each class. It is empty if `rows` is only a header."""
    if len(rows) == 1:
        return ""
    return (
        "<h2>Rejections by class</h2><p>The most rejected come first. The guarantee covers all "
        "classes together, and among many a few stand out by chance. If one loses too many, fit "
        "with <code>--by-class</code>.</p>"
        f'<div class="scroll long"><table>{_table(rows)}</table></div>'
    )


def _plots(evaluation: Evaluation, threshold: float | None) -> str:
    """Return the HTML of the plots, each with its caption."""
    known = evaluation.known.verdict
    correct = evaluation.correct
    unknown = {name: scored.verdict.score for name, scored in evaluation.unknown.items()}
    rule = "Samples right of the threshold are rejected."
    rule = "Each class has its own threshold." if threshold is None else rule
    drawings: dict[str, Callable[[Axes], object]] = {
        f"Scores. {rule}": lambda ax: plots.histogram(
            known.score, unknown, threshold=threshold, ax=ax
        ),
        "What each threshold catches, and what it costs.": lambda ax: plots.roc(
            known.score, unknown, ax=ax
        ),
        "Above the dotted line, more knowns are rejected than α allows.": lambda ax: (
            plots.rejection_rate(known.p_value, ax=ax)
        ),
    }
    if correct is not None:
        caption = "Right answers on knowns, against unknowns let through."
        drawings[caption] = lambda ax: plots.oscr(known.score, unknown, correct, ax=ax)
    return "\n".join(_figure(*drawing) for drawing in drawings.items())


def _figure(caption: str, draw: Callable[[Axes], object]) -> str:
    figure = Figure(figsize=(5, 3.6), layout="constrained")
    png = BytesIO()
    draw(figure.subplots())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the table has the names in full
        figure.savefig(png, format="png", dpi=150)
    return f"<figure>{picture(png, 'png', caption)}<figcaption>{caption}</figcaption></figure>"


def _unreadable(reasons: dict[str, str]) -> str:
    if not reasons:
        return ""
    items = "".join(f"<li>{escape(name)}: {escape(why)}</li>" for name, why in reasons.items())
    return f"<h2>Unreadable, and in no figure: {len(reasons)}</h2><ul>{items}</ul>"
