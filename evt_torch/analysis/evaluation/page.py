"""An evaluation as one HTML page, with no script and no outside link."""

import warnings
from collections.abc import Callable
from functools import partial
from html import escape
from io import BytesIO
from typing import NamedTuple

from matplotlib.figure import Figure
from torch import Tensor

from ... import plots
from ...detectors.inspection import explain
from ...plots.results import risk_coverage
from .acceptance import aurc
from .figures import Figures, Judged, Results, risk_coverage_curves
from .html import FittedImages, fill_template, picture, thumbnail, whole_page
from .subject import ReportSubject
from .text import (
    METRICS,
    alpha_table,
    baseline_tables,
    class_table,
    describe,
    describe_alpha_to_catch,
    describe_baselines,
    metric_table,
    unknown_class_table,
)

MISTAKES_SHOWN = 6
NEIGHBOURS = 3

_CAPTIONS = {
    "scores": "The novelty scores. Samples to the right of the threshold are rejected.",
    "rejection_rate": "The false-rejection rate at each alpha. It should stay near the dotted "
    "line.",
    "risk_coverage": "The error rate among the accepted inputs, as more of them are accepted.",
    "roc": "The ROC curve: the detection rate against the false-rejection rate.",
    "oscr_curve": "The OSCR curve: correctly classified known samples against accepted unknowns.",
}
_ON_KNOWN_CLASSES = (
    "The highest rates come first. The guarantee covers all classes together, and among many "
    "classes a few stand out by chance. If one class is rejected too often, calibrate with "
    "<code>by_class=True</code> in Python or <code>--by-class</code> on the command line."
)
_ON_UNKNOWN_CLASSES = (
    "The lowest rates come first. These classes look most like known ones, so examples of them "
    "help most when you give them to <code>adapt</code>."
)


class _Mistake(NamedTuple):
    """Points to one `row` of a set that got a wrong answer, with its `score`."""

    score: float
    judged: Judged
    row: int


def render(
    subject: ReportSubject,
    figures: Figures,
    results: Results,
    known: Judged,
    unknown: list[Judged],
    fitted_images: FittedImages,
) -> str:
    """Return the whole page."""
    mistakes = _find_mistakes(known, unknown, results.correct)
    galleries = (_gallery(*kind, subject, fitted_images) for kind in mistakes.items())
    drawn = drawings(results, known, unknown)
    body = fill_template(
        "page.html",
        head=escape(subject.description),
        metrics=_metrics(figures) if unknown else "",
        baselines=_baselines(figures) if "baselines" in figures else "",
        unknown_classes=_by_class(
            "Detection rate", _ON_UNKNOWN_CLASSES, unknown_class_table(figures)
        ),
        alphas=_table(alpha_table(figures)),
        alpha_to_catch=describe_alpha_to_catch(figures),
        classes=_by_class("False-rejection rate", _ON_KNOWN_CLASSES, class_table(figures)),
        plots="\n".join(_figure(_CAPTIONS[name], draw) for name, draw in drawn.items()),
        mistakes="\n".join(galleries),
        unreadable=_unreadable(figures["unreadable"]),
    )
    return whole_page(subject.title("Evaluation", "of"), describe(figures), body)


def drawings(
    results: Results, of_known: Judged, of_unknown: list[Judged]
) -> dict[str, Callable[..., object]]:
    """Return the plots that `results` allow, by name. Each draws on the axes `ax=`."""
    known = results.known.score
    unknown = {name: verdict.score for name, verdict in results.unknown.items()}
    found: dict[str, Callable[..., object]] = {
        "scores": partial(plots.histogram, known, unknown or None, threshold=results.threshold),
        "rejection_rate": partial(plots.rejection_rate, results.known.p_value[results.measured]),
    }
    if results.correct is not None:
        curves = risk_coverage_curves(of_known, of_unknown, results.correct)
        own = "novelty score" if of_known.risk is None else "risk"
        named = dict(zip([own, "max softmax"], curves.values(), strict=False))
        named = {f"{name} (AURC {aurc(curve):.1%})": curve for name, curve in named.items()}
        found["risk_coverage"] = partial(risk_coverage, named)
    if unknown:
        found["roc"] = partial(plots.roc, known, unknown)
    if unknown and results.correct is not None:
        found["oscr_curve"] = partial(plots.oscr, known, unknown, results.correct)
    return found


def _table(rows: list[list[str]], style: str = "scroll") -> str:
    def line(cells: list[str], tag: str) -> str:
        values = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells[1:])
        return f"<tr><th>{escape(cells[0])}</th>{values}</tr>"

    lines = "\n".join([line(rows[0], "th"), *(line(row, "td") for row in rows[1:])])
    return f'<div class="{style}"><table>\n{lines}\n</table></div>'


def _metrics(figures: Figures) -> str:
    """Return the section with the table of metrics, and a line on what each means."""
    shown = (METRICS[key] for key in METRICS if key in figures)
    meanings = "\n".join(f"<li><b>{title}:</b> {meaning}</li>" for title, meaning in shown)
    return (
        "<h2>Metrics</h2><p>Known samples belong to the classes that the head was fitted on. "
        "Unknown samples are out of distribution (OOD). Alpha is the false-rejection rate that you "
        "chose: the fraction of known samples that may be rejected. The brackets hold 95% "
        f"confidence intervals.</p>{_table(metric_table(figures))}"
        f'<ul class="meanings">{meanings}</ul>'
    )


def _baselines(figures: Figures) -> str:
    """Return the section that compares the head with the usual detectors."""
    tables = baseline_tables(figures).items()
    shown = "".join(f"<h3>{escape(title)}</h3>{_table(rows)}" for title, rows in tables)
    return f"<h2>Other detectors</h2><p>{escape(describe_baselines(figures))}</p>{shown}"


def _by_class(title: str, advice: str, rows: list[list[str]]) -> str:
    """Return a section with a rate for each class. It is empty if `rows` is only a header."""
    if len(rows) == 1:
        return ""
    return f"<h2>{title} by class</h2><p>{advice}</p>{_table(rows, 'scroll long')}"


def _figure(caption: str, draw: Callable[..., object]) -> str:
    figure = Figure(figsize=(5, 3.6), layout="constrained")
    png = BytesIO()
    draw(ax=figure.subplots())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the table has the names in full
        figure.savefig(png, format="png", dpi=150)
    return f"<figure>{picture(png, 'png', caption)}<figcaption>{caption}</figcaption></figure>"


def _unreadable(reasons: dict[str, str]) -> str:
    if not reasons:
        return ""
    items = "".join(f"<li>{escape(name)}: {escape(why)}</li>" for name, why in reasons.items())
    return f"<h2>Unreadable files, which were left out: {len(reasons)}</h2><ul>{items}</ul>"


def _find_mistakes(
    known: Judged, unknown: list[Judged], correct: Tensor | None
) -> dict[str, list[_Mistake]]:
    """Return the images that got each kind of wrong answer, the worst first."""
    accepted = [x for judged in unknown for x in _flagged(judged, judged.accepted)]
    rejected = _flagged(known, known.verdict.unknown)
    confused = [] if correct is None else _flagged(known, ~correct & known.accepted)
    kinds = {
        "Unknown, but accepted": sorted(accepted, key=lambda x: x.score),
        "Known, but rejected": sorted(rejected, key=lambda x: -x.score),
        "Accepted, but misclassified": sorted(confused, key=lambda x: x.score),
    }
    return {title: mistakes for title, mistakes in kinds.items() if mistakes}


def _flagged(judged: Judged, flags: Tensor) -> list[_Mistake]:
    rows = [] if judged.samples.files is None else flags.nonzero()[:, 0].tolist()
    return [_Mistake(float(judged.verdict.score[row]), judged, row) for row in rows]


def _gallery(
    title: str, mistakes: list[_Mistake], subject: ReportSubject, fitted: FittedImages
) -> str:
    """Return the section on one kind of mistake."""
    strips = [_strip(mistake, subject, fitted) for mistake in mistakes[:MISTAKES_SHOWN]]
    return (
        f"<h2>{title}</h2><p>The worst {len(strips)} of {len(mistakes):,}. Each has an orange "
        "frame, and stands beside its nearest training images.</p>"
        f'<div class="grid">{"".join(strips)}</div>'
    )


def _strip(mistake: _Mistake, subject: ReportSubject, fitted: FittedImages) -> str:
    """Return the HTML of one mistake beside its nearest training images."""
    _, (samples, verdict, classes, *_), row = mistake
    assert samples.files is not None
    assert samples.names is not None
    answer = "unknown" if verdict.unknown[row] else classes.class_names()[int(verdict.label[row])]
    title = f"→ {answer}, p = {verdict.p_value[row]:.2g}"
    why = explain(subject.detector, samples.embeddings[row : row + 1], NEIGHBOURS, subject.backend)
    cells = [thumbnail(samples.files[row], title, samples.names[row])]
    cells += map(fitted.thumbnail, why.position[0].tolist(), why.label[0].tolist())
    is_explained = verdict.unknown[row] and len(why.terms) > 1  # an accepted image needs no reason
    reason = f'<p class="why">{escape(why.reason())}</p>' if is_explained else ""
    return f'<div><div class="strip">{"".join(cells)}</div>{reason}</div>'
