"""An evaluation in words and tables."""

from collections.abc import Sequence
from typing import Any

from .evaluation import Evaluation

CHANCE = 0.5  # the AUROC of guessing

# A key of the figures: (its title, what it means).
METRICS = {
    "auroc": (
        "AUROC",
        "The chance that an unknown gets a higher score than a known sample. 50% is guessing.",
    ),
    "unknowns_caught": ("unknowns caught", "The share of the unknowns that is rejected at alpha."),
    "max_softmax_auroc": (
        "max softmax: AUROC",
        "The same for the usual baseline, which rejects where the network's top class is unsure.",
    ),
    "max_softmax_caught": (
        "max softmax: caught",
        "What that baseline catches when it loses as many of these known samples as the head.",
    ),
    "aupr": (
        "AUPR of finding unknowns",
        "The share of unknowns among the rejected, averaged over thresholds. "
        "Guessing gives their share of all samples.",
    ),
    "oscr": (
        "OSCR",
        "Known samples that are accepted and rightly labelled, averaged over thresholds. "
        "At best it is the accuracy.",
    ),
    "fpr95_unknowns_accepted": (
        "unknowns accepted at 95% of knowns kept",
        "What gets through at the threshold that rejects 5% of these known samples. "
        "Lower is better.",
    ),
    "fpr95_knowns_rejected": (
        "knowns rejected at 95% of unknowns caught",
        "What it would cost to catch nearly all unknowns. Lower is better.",
    ),
    "f_measure": (
        "open-set F-measure",
        "Precision and recall of the labels at alpha. Accepted unknowns and rejected knowns count "
        "as errors.",
    ),
}


def describe(evaluation: Evaluation) -> list[str]:
    """Return the verdict: a sentence or two on the unknowns, on the rate and on any labels."""
    figures = evaluation.figures
    head = evaluation.inputs.head
    lines = [_against_chance(figures), _against_alpha(figures, head.is_calibrated)]
    if "accuracy" in figures:
        lines.append(f"With none rejected, {figures['accuracy']:.1%} get the right label.")
    return lines


def metric_table(evaluation: Evaluation) -> list[list[str]]:
    """Return a header, and a row for each metric with a column for each unknown set."""
    figures = evaluation.figures
    columns = list(figures["sets"].items())
    if len(columns) > 1:
        columns.append(("together", figures))
    rows = [["", *(name for name, _ in columns)]]
    rows.append(["unknown samples", *(f"{found['unknown']:,}" for _, found in columns)])
    for key in filter(figures.__contains__, METRICS):
        cells = (_percent(found[key], found["intervals"].get(key)) for _, found in columns)
        rows.append([METRICS[key][0], *cells])
    return rows


def alpha_table(evaluation: Evaluation) -> list[list[str]]:
    """Return a header of several alphas, and rows of what each would lose and catch."""
    columns = evaluation.figures["by_alpha"]
    return [
        ["with --alpha", *(f"{x['alpha']:g}" for x in columns)],
        ["knowns lost", *(f"{x['false_rejection_rate']:.1%}" for x in columns)],
        ["unknowns rejected", *(f"{x['unknowns_caught']:.1%}" for x in columns)],
    ]


def describe_alpha_to_catch(evaluation: Evaluation) -> str:
    """Return in words which alpha would catch nearly all unknowns."""
    alpha = evaluation.figures["alpha_to_catch_95"]
    if alpha is None:
        return "These are too few unknowns to tell which alpha would catch 95% of their like."
    return f"To catch 95% of such unknowns, with 95% confidence, alpha has to be {alpha:.3g}."


def class_table(evaluation: Evaluation) -> list[list[str]]:
    return [["class", "known samples", "rejected"]] + [
        [name, f"{found['known']:,}", _percent(found["false_rejection_rate"], found["interval"])]
        for name, found in evaluation.figures["classes"].items()
    ]


def _against_chance(figures: dict[str, Any]) -> str:
    """Return in words whether the detector is better than chance."""
    low, high = figures["intervals"]["auroc"]
    finding = "not clearly better"
    if low > CHANCE:
        finding = "better"
    elif high < CHANCE:
        finding = "worse"
    line = (
        f"The detector is {finding} than chance: its AUROC is {figures['auroc']:.1%} (95% interval "
        f"{low:.1%} to {high:.1%}). It catches {figures['unknowns_caught']:.1%} of the unknowns."
    )
    weak = [name for name, x in figures["sets"].items() if x["intervals"]["auroc"][0] <= CHANCE]
    if weak and low > CHANCE:
        line += f" On {', '.join(weak)} alone it is not clearly better than chance."
    return line


def _against_alpha(figures: dict[str, Any], is_calibrated: bool) -> str:
    """Return in words whether the share of knowns that is rejected agrees with alpha."""
    low, high = figures["intervals"]["false_rejection_rate"]
    alpha = f"alpha = {100 * figures['alpha']:g}%"
    remedy = "calibrate on samples like these" if is_calibrated else "fit with --calibration"
    both = ", counting the noise of the calibration too" if is_calibrated else ""
    finding = {
        "within": f"within sampling noise of {alpha}{both}",
        "above": f"clearly more than {alpha}; {remedy}",
        "below": f"clearly less than {alpha}; check that neither fit nor training used them",
    }[figures["rate_against_alpha"]]
    return (
        f"{figures['false_rejection_rate']:.1%} of {figures['known']:,} known samples are rejected "
        f"({low:.1%} to {high:.1%}), which is {finding}."
    )


def _percent(value: float, interval: Sequence[float] | None) -> str:
    bounds = f" ({100 * interval[0]:.1f} to {100 * interval[1]:.1f})" if interval else ""
    return f"{value:.1%}{bounds}"
