"""An evaluation in words and tables."""

import textwrap
from collections import defaultdict
from collections.abc import Sequence

from ..._support import printable
from ..summary import LABEL_SOURCES, LINE_WIDTH
from .baselines import BASELINE_NAMES
from .figures import Figures

CHANCE = 0.5  # the AUROC of guessing
CLASSES_SHOWN = 10  # of the unknowns; the page and the JSON have all
SHORTEST_RULE = 3  # characters under a Markdown table's title; some readers need that many

FALSE_REJECTION_RATE = "false-rejection rate"
DETECTION_RATE = "detection rate"

# A key of the figures: (its one name in every table, what it means).
METRICS = {
    "auroc": (
        "AUROC",
        "The probability that an unknown sample gets a higher score than a known one. "
        "Guessing gives 50%.",
    ),
    "unknowns_caught": (
        DETECTION_RATE,
        "The fraction of the unknown samples that is rejected at alpha (the true positive rate).",
    ),
    "fpr95_unknowns_accepted": (
        "FPR95 (unknowns accepted)",
        "The fraction of the unknown samples that is accepted, at the threshold that accepts 95% "
        "of the known ones. Lower is better.",
    ),
    "fpr95_knowns_rejected": (
        "FPR95 (knowns rejected)",
        "The fraction of the known samples that is rejected, at the threshold that detects 95% of "
        "the unknown ones. Lower is better. This is pytorch-ood's FPR95TPR.",
    ),
    "aupr": (
        "AUPR",
        "The area under the precision-recall curve, with the unknown samples as the positives. "
        "Guessing gives their fraction of all samples.",
    ),
    "oscr": (
        "OSCR",
        "The fraction of the known samples that is accepted and classified correctly, averaged "
        "over thresholds. At best it equals the closed-set accuracy.",
    ),
    "aurc": (
        "AURC",
        "The error rate among the accepted inputs, averaged over thresholds. Accepted unknown "
        "samples and wrong labels count as errors. Lower is better.",
    ),
    "f_measure": (
        "open-set F-measure",
        "The F1 score of the labels at alpha. Accepted unknown samples and rejected known samples "
        "count as errors.",
    ),
    "max_softmax_auroc": (
        "max softmax: AUROC",
        "The AUROC of the usual baseline (MSP), which rejects an input when the classifier's "
        "highest probability is low.",
    ),
    "max_softmax_caught": (
        f"max softmax: {DETECTION_RATE}",
        "The detection rate of that baseline, at the same false-rejection rate as the head.",
    ),
    "max_softmax_aurc": ("max softmax: AURC", "The AURC of that baseline."),
}
# Those that need no threshold, and so exist for every baseline.
_RANKING_METRICS = (
    *("auroc", "fpr95_unknowns_accepted", "fpr95_knowns_rejected"),
    *("aupr", "oscr", "aurc"),
)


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
    if "baselines" in figures:
        parts.append(baselines_as_markdown(figures))
    return printable("\n\n".join(parts))


def describe(figures: Figures) -> list[str]:
    """Return a sentence or two each on what is accepted, any unknowns, the rate and labels."""
    lines = [_acceptance(figures)] if "acceptance" in figures else []
    if figures["sets"]:
        lines.append(_against_chance(figures))
    lines.append(_against_alpha(figures))
    if "accuracy" in figures:
        lines.append(_accuracy(figures))
    if figures["unreadable"]:
        lines.append(f"{len(figures['unreadable']):,} unreadable file(s) were left out.")
    if figures["network"]:
        lines.append(f"The network is {figures['network']}.")
    return lines


def baselines_as_markdown(figures: Figures) -> str:
    """Return the tables of the baselines and their notes as Markdown, aligned for a terminal."""
    parts = []
    for title, rows in baseline_tables(figures).items():
        parts += [f"{title}:", markdown_table(rows)]
    parts.append(textwrap.fill(describe_baselines(figures), LINE_WIDTH))
    return "\n\n".join(parts)


def baseline_tables(figures: Figures) -> dict[str, list[list[str]]]:
    """Return a table for each unknown set by its title, with a row for the head and each other."""
    methods = {f"this head ({figures['head']})": figures}
    methods |= {BASELINE_NAMES[key]: found for key, found in figures["baselines"].items()}
    keys = [key for key in _RANKING_METRICS if key in figures]

    def table(by_method: dict[str, Figures]) -> list[list[str]]:
        header = ["method", *(METRICS[key][0] for key in keys)]
        rows = [[name, *(f"{x[key]:.1%}" for key in keys)] for name, x in by_method.items()]
        return [header, *rows]

    tables = {}
    for name in figures["sets"]:
        of_set = {method: found["sets"][name] for method, found in methods.items()}
        tables[f'Baselines on the set "{name}"'] = table(of_set)
    if len(tables) > 1:
        tables["Baselines on all sets together"] = table(methods)
    return tables


def describe_baselines(figures: Figures) -> str:
    """Return in words what the baselines were fitted on, whose labels count, and which are out."""
    fitted_on = figures["baselines_fitted_on"]
    classes = "one class" if fitted_on["classes"] == 1 else f"{fitted_on['classes']:,} classes"
    sentences = [
        f"The baselines use the head's embeddings: {fitted_on['samples']:,} fitted samples of "
        f"{classes}."
    ]
    if "oscr" in figures:
        owner = "classifier" if "classifier_accuracy" in figures else "head"
        sentences.append(f"Their OSCR and AURC use the {owner}'s labels.")
    names_by_reason = defaultdict(list)
    for key, reason in figures["baselines_left_out"].items():
        names_by_reason[reason].append(BASELINE_NAMES[key])
    for reason, names in names_by_reason.items():
        sentences.append(f"Left out: {', '.join(names)} ({reason}).")
    return " ".join(sentences)


def metric_table(figures: Figures) -> list[list[str]]:
    """Return a header, and a row for each metric with a column for each unknown set."""
    columns = list(figures["sets"].items())
    if len(columns) > 1:
        columns.append(("all sets", figures))
    rows = [["", *(name for name, _ in columns)]]
    rows.append(["unknown samples", *(f"{found['unknown']:,}" for _, found in columns)])
    for key in filter(figures.__contains__, METRICS):
        cells = (_percent(found[key], found["intervals"].get(key)) for _, found in columns)
        rows.append([METRICS[key][0], *cells])
    return rows


def alpha_table(figures: Figures) -> list[list[str]]:
    """Return a header of several alphas, and rows of the two rates at each."""
    columns = figures["by_alpha"]
    titles = {"false_rejection_rate": FALSE_REJECTION_RATE, "unknowns_caught": DETECTION_RATE}
    rows = [[titles[key], *(f"{x[key]:.1%}" for x in columns)] for key in titles if key in figures]
    return [["alpha", *(f"{x['alpha']:g}" for x in columns)], *rows]


def describe_alpha_to_catch(figures: Figures) -> str:
    """Return in words which alpha would detect nearly all unknowns, if there were any."""
    if not figures["sets"]:
        return ""
    alpha = figures["alpha_to_catch_95"]
    if alpha is None:
        return "At least 59 unknown samples are needed to find the alpha that detects 95% of them."
    return f"To detect 95% of such unknown samples with 95% confidence, set alpha to {alpha:.3g}."


def unknown_class_table(figures: Figures) -> list[list[str]]:
    """Return a header, and a row for each class of unknowns. The least detected come first."""
    sets = figures["sets"]
    classes = [
        (name if len(sets) == 1 else f"{title}: {name}", found)
        for title in sets
        for name, found in sets[title]["classes"].items()
    ]
    return [["unknown class", "samples", DETECTION_RATE]] + [
        [name, f"{found['unknown']:,}", _percent(found["unknowns_caught"], found["interval"])]
        for name, found in sorted(classes, key=lambda entry: entry[1]["unknowns_caught"])
    ]


def class_table(figures: Figures) -> list[list[str]]:
    """Return a header, and a row for each known class. The most rejected come first."""
    return [["known class", "samples", FALSE_REJECTION_RATE]] + [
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
        sentences.append(f"The error budget is {100 * rule['max_error']:g}%, {scope}.")
    if rule is not None and not rule["holds"]:
        sentences.append("The review rule no longer holds; the head's summary says why.")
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
        f"{low:.1%} to {high:.1%}). It detects {figures['unknowns_caught']:.1%} of the "
        "unknown samples."
    )
    weak = [name for name, x in figures["sets"].items() if x["intervals"]["auroc"][0] <= CHANCE]
    if weak and low > CHANCE:
        line += f" On {', '.join(weak)} alone it is not clearly better than chance."
    return line


def _against_alpha(figures: Figures) -> str:
    """Return in words whether the false-rejection rate agrees with alpha."""
    alpha = f"alpha = {100 * figures['alpha']:g}%"
    remedy = "Calibrate the head on held-out samples"
    if figures["is_calibrated"]:
        remedy = "Check the accuracy first. If it has fallen, fix the inputs or retrain"
    finding = {
        "within": f"within sampling noise of {alpha}",
        "above": f"clearly more than {alpha}. {remedy}",
        "below": f"clearly less than {alpha}. Check that neither the head nor the network has "
        "seen these samples",
    }[figures["rate_against_alpha"]]
    rate = figures["false_rejection_rate"]
    text = f"The {FALSE_REJECTION_RATE} is {rate:.1%} on {figures['known']:,} known samples"
    if "rates_within_alpha" in figures:  # a pickle from before 0.9 lacks it
        low, high = figures["rates_within_alpha"]
        return f"{text}, where chance gives {low:.1%} to {high:.1%}. That is {finding}."
    low, high = figures["intervals"]["false_rejection_rate"]
    return f"{text} ({low:.1%} to {high:.1%}). That is {finding}."


def _accuracy(figures: Figures) -> str:
    """Return in words the closed-set accuracy, whose labels it scores, and the classifier's."""
    accuracy = figures["accuracy"]
    low, high = figures["intervals"]["accuracy"]
    text = f"The closed-set accuracy is {accuracy:.1%} ({low:.1%} to {high:.1%})"
    if "labels_from" not in figures:  # a pickle from before 0.9
        return f"{text}."
    of_classifier = figures.get("classifier_accuracy")
    if figures["labels_from"] != "logits":
        text += f", with the head's labels: {LABEL_SOURCES[figures['labels_from']]}."
    elif of_classifier == accuracy:
        return f"{text}, with the classifier's own labels."
    else:
        text += ", with the classifier's labels and the classes that were added later."
    if of_classifier is not None:
        text += f" The classifier's own labels have {of_classifier:.1%}."
    return text


def _percent(value: float, interval: Sequence[float] | None) -> str:
    bounds = f" ({100 * interval[0]:.1f} to {100 * interval[1]:.1f})" if interval else ""
    return f"{value:.1%}{bounds}"


def aligned(rows: list[list[str]]) -> str:
    """Return `rows` as lines of text, in columns."""
    return "\n".join("  ".join(cells) for cells in _padded(rows))


def markdown_table(rows: list[list[str]]) -> str:
    """Return a header and further `rows` as an aligned Markdown table."""
    first, *others = rows[0]
    titles = [first.ljust(SHORTEST_RULE), *(title.rjust(SHORTEST_RULE) for title in others)]
    header, *body = _padded([titles, *rows[1:]])
    rule = ["-" * len(header[0]), *("-" * (len(cell) - 1) + ":" for cell in header[1:])]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, rule, *body))


def _padded(rows: list[list[str]]) -> list[list[str]]:
    """Pad the cells to their column's width. The first column is aligned left, the others right."""
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [[title.ljust(first), *map(str.rjust, cells, others)] for title, *cells in rows]
