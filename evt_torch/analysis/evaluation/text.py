"""An evaluation in words and tables."""

import textwrap
from collections.abc import Sequence

from ..._support import printable
from .figures import Figures

CHANCE = 0.5  # the AUROC of guessing
LINE_WIDTH = 100
CLASSES_SHOWN = 10  # of the unknowns; the page and the JSON have all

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
    "aurc": (
        "AURC",
        "The errors among the accepted inputs, averaged over thresholds. Accepted unknowns and "
        "wrong labels count as errors. Lower is better.",
    ),
    "max_softmax_aurc": ("max softmax: AURC", "The same for that baseline."),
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


def as_text(figures: Figures) -> str:
    """Return the whole evaluation as plain text."""
    parts = ["\n".join(textwrap.fill(sentence, LINE_WIDTH) for sentence in describe(figures))]
    if figures["sets"]:
        parts.append(aligned(metric_table(figures)))
    header, *rows = unknown_class_table(figures)
    if rows:
        more = [f"and {len(rows) - CLASSES_SHOWN:,} more"] if len(rows) > CLASSES_SHOWN else []
        parts.append("\n".join([aligned([header, *rows[:CLASSES_SHOWN]]), *more]))
    parts.append(f"{aligned(alpha_table(figures))}\n{describe_alpha_to_catch(figures)}".strip())
    return printable("\n\n".join(parts))


def describe(figures: Figures) -> list[str]:
    """Return a sentence or two each on what is accepted, any unknowns, the rate and labels."""
    lines = [_acceptance(figures)] if "acceptance" in figures else []
    if figures["sets"]:
        lines.append(_against_chance(figures))
    lines.append(_against_alpha(figures))
    if "accuracy" in figures:
        low, high = figures["intervals"]["accuracy"]
        lines.append(
            f"With none rejected, {figures['accuracy']:.1%} get the right label "
            f"({low:.1%} to {high:.1%})."
        )
    if figures["unreadable"]:
        lines.append(f"{len(figures['unreadable']):,} unreadable file(s) are in no figure.")
    if figures["network"]:
        lines.append(f"The network is {figures['network']}.")
    return lines


def metric_table(figures: Figures) -> list[list[str]]:
    """Return a header, and a row for each metric with a column for each unknown set."""
    columns = list(figures["sets"].items())
    if len(columns) > 1:
        columns.append(("together", figures))
    rows = [["", *(name for name, _ in columns)]]
    rows.append(["unknown samples", *(f"{found['unknown']:,}" for _, found in columns)])
    for key in filter(figures.__contains__, METRICS):
        cells = (_percent(found[key], found["intervals"].get(key)) for _, found in columns)
        rows.append([METRICS[key][0], *cells])
    return rows


def alpha_table(figures: Figures) -> list[list[str]]:
    """Return a header of several alphas, and rows of what each would lose and catch."""
    columns = figures["by_alpha"]
    titles = {"false_rejection_rate": "knowns lost", "unknowns_caught": "unknowns rejected"}
    rows = [[titles[key], *(f"{x[key]:.1%}" for x in columns)] for key in titles if key in figures]
    return [["with alpha", *(f"{x['alpha']:g}" for x in columns)], *rows]


def describe_alpha_to_catch(figures: Figures) -> str:
    """Return in words which alpha would catch nearly all unknowns, if there were any."""
    if not figures["sets"]:
        return ""
    alpha = figures["alpha_to_catch_95"]
    if alpha is None:
        return "These are too few unknowns to tell which alpha would catch 95% of their like."
    return f"To catch 95% of such unknowns, with 95% confidence, alpha has to be {alpha:.3g}."


def unknown_class_table(figures: Figures) -> list[list[str]]:
    """Return a header, and a row for each class of unknowns. The least caught come first."""
    sets = figures["sets"]
    classes = [
        (name if len(sets) == 1 else f"{title}: {name}", found)
        for title in sets
        for name, found in sets[title]["classes"].items()
    ]
    return [["class of unknowns", "samples", "caught"]] + [
        [name, f"{found['unknown']:,}", _percent(found["unknowns_caught"], found["interval"])]
        for name, found in sorted(classes, key=lambda entry: entry[1]["unknowns_caught"])
    ]


def class_table(figures: Figures) -> list[list[str]]:
    """Return a header, and a row for each known class. The most rejected come first."""
    return [["class", "known samples", "rejected"]] + [
        [name, f"{found['known']:,}", _percent(found["false_rejection_rate"], found["interval"])]
        for name, found in figures["classes"].items()
    ]


def _acceptance(figures: Figures) -> str:
    """Return in words how many of 100 inputs are accepted, and how many of those are wrong."""
    sentences = []
    for found in figures["acceptance"]:
        share = found["unknown_share"]
        inputs = f"100 inputs, {100 * share:.2g} of them unknown" if share else "100 known inputs"
        accepted = 100 * found["coverage"]
        sentence = f"Of {inputs}, {accepted:.0f} are accepted"
        if (error := found["accepted_error"]) is not None:
            sentence += f", and {accepted * error:.1f} of those are wrong ({error:.1%})"
        sentences.append(f"{sentence}.")
    rule = figures["review_rule"]
    if rule is not None and rule["max_error"] is not None:
        share = rule["unknown_share"]
        scope = "for known inputs" if share is None else f"with {100 * share:g}% unknowns"
        sentences.append(f"The budget is {100 * rule['max_error']:g}%, {scope}.")
    if rule is not None and not rule["holds"]:
        sentences.append("The review rule no longer holds; the summary says why.")
    if not figures["sets"]:  # whose table has it
        sentences.append(f"The AURC is {figures['aurc']:.1%}.")
    return " ".join(sentences)


def _against_chance(figures: Figures) -> str:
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


def _against_alpha(figures: Figures) -> str:
    """Return in words whether the share of knowns that is rejected agrees with alpha."""
    alpha = f"alpha = {100 * figures['alpha']:g}%"
    remedy = "fit with calibration data"
    if figures["is_calibrated"]:
        remedy = "check the accuracy first, and if it has fallen, mend the inputs or retrain"
    finding = {
        "within": f"within sampling noise of {alpha}",
        "above": f"clearly more than {alpha}; {remedy}",
        "below": f"clearly less than {alpha}; check that neither fit nor training used them",
    }[figures["rate_against_alpha"]]
    rate = figures["false_rejection_rate"]
    text = f"{rate:.1%} of {figures['known']:,} known samples are rejected"
    if "rates_within_alpha" in figures:  # a pickle from before 0.9 lacks it
        low, high = figures["rates_within_alpha"]
        return f"{text}, where chance gives {low:.1%} to {high:.1%}. That is {finding}."
    low, high = figures["intervals"]["false_rejection_rate"]
    return f"{text} ({low:.1%} to {high:.1%}), which is {finding}."


def _percent(value: float, interval: Sequence[float] | None) -> str:
    bounds = f" ({100 * interval[0]:.1f} to {100 * interval[1]:.1f})" if interval else ""
    return f"{value:.1%}{bounds}"


def aligned(rows: list[list[str]]) -> str:
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([title.ljust(first), *map(str.rjust, cells, others)]) for title, *cells in rows
    )
