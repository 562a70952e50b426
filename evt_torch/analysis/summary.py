"""What a head has decided and found, in plain words."""

import math
import textwrap
from collections.abc import Mapping

from torch import Tensor

from .._support import list_some, printable
from ..conformal import Calibrator, ReviewRule
from ..conformal.by_class import rows_needed
from ..conformal.held_out import CalibrationSet
from ..detectors import Adaptation, Detector, History, check_lone_rows, is_alone
from ..detectors.bank import NO_CUTOFF, in_sample
from ..detectors.normalization_choice import L2_FROM_COLUMNS
from ..labels import Accuracy, Labeler
from ..search import Backend
from ..stats import binomial_p_value
from .held_out import used_samples

TRIED_ROWS = 4096  # enough for a standard error below one point
LINE_WIDTH = 100
COLUMNS_SHOWN = 12
CLASSES_SHOWN = 12  # of those that lose more than alpha
SIGNIFICANCE = 0.05  # for all classes together
# The keys of warnings which show that calibration samples and new inputs are not exchangeable.
UNLIKE_NEW_INPUTS = ("depends_on_batch", "missing_classes", "sampler of the calibration data")

LABEL_SOURCES = {
    "class means": "the class with the most similar class mean",
    "nearest sample": "the class of the most similar fitted sample",
}
_NORMALIZED = {
    "l2": "scaled to length 1",
    "standardize": "standardised",
    "none": "not normalised",
}


def leave_one_out_accuracy(detector: Detector, backend: Backend) -> Accuracy | None:
    """Label bank rows as if each had not been fitted. Return None where that cannot be done.

    That is so with one class, and with a sharded bank, whose ranks would all have to take part.
    A row that is alone in its class is not tried, as its class would be gone with it.
    """
    bank = detector.bank
    detectors = detector.each_detector()
    if bank.is_sharded or len(detector.history.classes) < 2 or bank.rows.is_meta:
        return None
    whole = detector.whole_bank(backend)
    rows = whole.index[in_sample(whole.take(bank.positions), TRIED_ROWS, detector.history.seed)]
    rows = rows[~is_alone(bank)[rows]]
    if len(rows) == 0:
        return None
    points = bank.points(rows)
    if len(detectors) == 1:
        labels = detector.score(points, detector.match(points, backend)).label
    else:
        labels = bank.labels[detector.matcher.match(whole, points, 1).row]
    left_out = "each left out in turn" if bank.groups is None else "each left out with its group"
    return Accuracy.of(labels == bank.labels[rows], f"fitted samples, {left_out}")


def format_lines(lines: dict[str, str]) -> str:
    """Return `lines` as text, with the titles in a column of their own."""
    indent = " " * (max(map(len, lines)) + 2)
    return "\n".join(
        textwrap.fill(
            printable(text),
            LINE_WIDTH,
            initial_indent=f"{title}:".ljust(len(indent)),
            subsequent_indent=indent,
            break_on_hyphens=False,
        )
        for title, text in lines.items()
    )


def describe_parts(
    detector: Detector,
    calibrator: Calibrator,
    labeler: Labeler,
    backend: Backend,
    names: Mapping[int, str],
    accuracy: Accuracy | None,
    may_be_table: bool,
) -> dict[str, str]:
    """Return the lines of a fitted head's summary by title.

    Args:
        names: Those of the classes.
        accuracy: That of the present labels, if it has been measured.
        may_be_table: Whether the normalisation was chosen between embeddings and a table.
    """
    lines = {"Classes": _describe_classes(detector.history, names)}
    if labeler.classes.is_multi_label:
        lines["Classes"] = "none, as samples have several labels"
    lines["Labels"] = _describe_labels(detector, labeler)
    lines |= _describe_accuracy(detector, labeler, accuracy, backend) | detector.matcher.describe()
    lines["Bank"] = _describe_bank(detector)
    if may_be_table:
        lines["Bank"] += _describe_normalization(detector)
    if detector.history.columns:
        lines["Bank"] += f"; the columns are {list_some(detector.history.columns, COLUMNS_SHOWN)}"
    lines |= _describe_adaptation(detector.adaptation)
    return lines | _describe_calibration(detector, calibrator, names)


def describe_rule(
    rule: ReviewRule | None, calibrator: Calibrator, history: History
) -> dict[str, str]:
    """Return a line on what any review rule accepts, and on what that promises."""
    if rule is None:
        return {}
    goal = rule.goal
    if rule.lapse is not None:
        return {"Review": f"the rule no longer holds, and keeps its old threshold: {rule.lapse}"}
    threshold = float(rule.threshold)
    text = "no review is needed, and the head accepts"
    if threshold < 1:
        text = f"inputs with a risk above {threshold:.3g} go to review, so the head accepts"
    text += f" about {rule.coverage:.0%}"
    if goal.max_error is None:
        text += f" of inputs like the {rule.n_tested:,} unlabelled ones"
        return {"Review": f"{text}. The error rate among the accepted inputs is not guaranteed"}

    budget = f"at most {100 * goal.max_error:g}% of the accepted inputs are wrong"
    if calibrator.has_seen_samples or _may_be_unlike_new_inputs(calibrator, history):
        return {"Review": f"{text}. It is not guaranteed that {budget}; see the warnings"}
    text += (
        f". With {100 * goal.confidence:g}% confidence, {budget}, as tested on "
        f"{rule.n_tested:,} calibration samples. "
    )
    if goal.examples is None or goal.unknown_share is None:
        text += "This covers only inputs of known classes; unknown inputs add errors"
    else:
        text += (
            f"This covers a mix with {100 * goal.unknown_share:g}% unknowns like the "
            f"{len(goal.examples):,} examples"
        )
    notes = calibrator.held_out and calibrator.held_out.notes
    if history.added or "maybe_trained_on" in (notes or ()):
        text += ". It has the same limits as the calibration"
    return {"Review": text}


def _may_be_unlike_new_inputs(calibrator: Calibrator, history: History) -> bool:
    held_out = calibrator.held_out
    notes = {*(history.notes or ()), *((held_out and held_out.notes) or ())}
    return not notes.isdisjoint(UNLIKE_NEW_INPUTS)


def _describe_labels(detector: Detector, labeler: Labeler) -> str:
    """Return where the labels come from."""
    classes = labeler.classes
    own = LABEL_SOURCES[detector.labels_from]
    has_match = classes.outputs > 0 and classes.match is not None
    if classes.gives_outputs:
        text = "the index of the network's top output"
        return f"{text}; {classes.describe_match()}" if has_match else text
    if labeler.reads_logits:
        text = "the fitted class with the network's highest logit"
        if detector.final_layer is None:
            text += f"; an embedding alone has no logits, and gets {own}"
        return text
    if len(classes.fitted) == 1:
        return f"always {classes.class_names()[classes.fitted[0]]}, as there is no other class"
    return f"{own}; the network's own classes are not used" if has_match else own


def _describe_accuracy(
    detector: Detector, labeler: Labeler, accuracy: Accuracy | None, backend: Backend
) -> dict[str, str]:
    """Return a line on how often the labels are right, if there are several classes."""
    if accuracy is None and labeler.reads_logits and len(labeler.classes.fitted) > 1:
        return {"Accuracy": "not measured for the present labels; calibrate on labelled images"}
    accuracy = accuracy or leave_one_out_accuracy(detector, backend)
    return {} if accuracy is None else {"Accuracy": accuracy.describe()}


def _describe_classes(history: History, names: Mapping[int, str]) -> str:
    """Return the classes by name or number, with those that were added or forgotten."""

    def listed(labels: list[int]) -> str:
        return list_some([names.get(label, label) for label in labels])

    if not history.labelled:
        text = "none were given to fit"
    elif names:
        text = f"{len(history.classes):,}, named {listed(history.classes)}"
    else:
        text = f"{len(history.classes):,} ({listed(history.classes)})"
    if history.added:
        text += f"; added: {listed(history.added)}"
    if history.forgotten:
        text += f"; forgotten: {listed(history.forgotten)}"
    return text


def _describe_bank(detector: Detector) -> str:
    """Return the bank's size and normalisation, and whether all rows given count."""
    history = detector.history
    rows = detector.bank.rows
    bank = f"{len(detector.bank):,} samples of {rows.shape[1]:,} dimensions"
    bank += f", {_NORMALIZED[detector.normalizer.method]}; {rows.nbytes / 1e6:.3g} MB"
    if history.n_negative:
        bank += f"; {history.n_negative:,} samples with a negative label were left out as unknown"
    if history.cutoff != NO_CUTOFF:
        bank += f"; a random subset of the {history.n_rows:,} samples given"
    if detector.distinct_rows is not None:
        bank += f"; only its {len(detector.distinct_rows):,} distinct samples count"
    return bank


def _describe_normalization(detector: Detector) -> str:
    """Return what "auto" has taken wide rows for, as the end of the line on the bank."""
    if detector.bank.rows.shape[1] < L2_FROM_COLUMNS:
        return ""
    if detector.normalizer.method == "standardize":
        return "; treated as a table of measurements (for embeddings, use normalize='l2')"
    return "; treated as embeddings (for a table of measurements, use normalize='standardize')"


def _describe_adaptation(kept: Adaptation | None) -> dict[str, str]:
    """Return a line on the examples and one on the traffic, if `adapt` was given any."""
    lines: dict[str, str] = {}
    if kept is None:
        return lines
    if kept.unknown.n_given:
        text = f"learnt from {kept.n_examples:,} of the {kept.unknown.n_given:,} examples given"
        if kept.n_taught:
            text += f"; {kept.n_taught:,} resemble what partial_fit taught later"
        lines["Unknowns"] = text
    if kept.traffic.n_given:
        text = f"{kept.traffic.n_given:,} samples given"
        if len(kept.traffic.rows) < kept.traffic.n_given:
            text += f", {len(kept.traffic.rows):,} kept"
        if kept.n_suspects:
            text += f"; learnt from about {kept.n_suspects:,} that stand out as unknowns"
        else:
            text += "; no unknowns stand out clearly, so they change nothing"
        lines["Unlabelled"] = text
    return lines


def _describe_calibration(
    detector: Detector, calibrator: Calibrator, names: Mapping[int, str]
) -> dict[str, str]:
    """Return lines on what is guaranteed, the classes that fare worse, and every flaw found."""
    alpha = calibrator.alpha
    held_out = calibrator.held_out
    lines = {"Calibration": _guarantee(calibrator, detector.history)}
    notes = [*(detector.history.notes or {}).values()]
    if not calibrator.is_calibrated:
        notes += map(str, check_lone_rows(detector.bank, alpha))
    if calibrator.is_calibrated and held_out is not None:
        lines["Calibration"] += _uncovered_classes(detector.history, held_out, names)
        notes += (held_out.notes or {}).values()
        points, score, labels = used_samples(detector, held_out)
        rejected = calibrator.own_p_values(score, points.rows) <= alpha
        worse = _classes_above(rejected, labels, alpha, names)
        if len(worse) > CLASSES_SHOWN:
            worse = [*worse[:CLASSES_SHOWN], "..."]
        if worse:
            remedy = "" if held_out.by_class else "; to fix that, calibrate with by_class=True"
            lines["Above alpha"] = f"{', '.join(worse)} are falsely rejected{remedy}"
    return lines | {f"Warning {number}": text for number, text in enumerate(notes, start=1)}


def _guarantee(calibrator: Calibrator, history: History) -> str:
    """Return in words what the calibration promises."""
    alpha = calibrator.alpha
    held_out = calibrator.held_out
    rate = f"{100 * alpha:g}%"
    if not calibrator.is_calibrated:
        return (
            f"none, so the false-rejection rate of {rate} is not guaranteed; call calibrate on "
            "held-out samples"
        )
    n = calibrator.n_samples
    if calibrator.has_seen_samples:
        return (
            f"{n:,} samples, but not all were held out, so the false-rejection rate of {rate} is "
            "not guaranteed; calibrate on new samples"
        )
    if _may_be_unlike_new_inputs(calibrator, history):
        return (
            f"{n:,} held-out samples, but new inputs may be unlike them, so the false-rejection "
            f"rate of {rate} is not guaranteed; see the warnings"
        )
    rows = f"{n:,} held-out samples"
    n_independent: float = calibrator.n_counted
    if held_out is not None and (n_groups := held_out.count_groups()):
        rows += f" in {n_groups:,} groups"
        if n_groups < n and not calibrator.counts_groups:
            return (
                f"{rows}, which an earlier release counted as independent, so more than {rate} "
                "may be rejected; calibrate again"
            )
    needed = rows_needed(alpha)
    if calibrator.n_counted < needed:
        return f"{rows}, too few to guarantee {rate}, which needs {needed:,}"
    problem = calibrator.check_alpha()
    if problem:
        return str(problem[0])
    if held_out is not None and held_out.taught:  # whose rows partly repeat the others' scores
        n_independent *= 1 - float(held_out.is_taught().float().mean()) or 1
    noise = f"give or take {100 * math.sqrt(alpha * (1 - alpha) / n_independent):.2g} points"
    opening = "On average"
    if "maybe_trained_on" in ((held_out and held_out.notes) or ()):
        opening = "Only if the network was not trained on them, on average"
    text = f"{rows}. {opening} at most {rate} of inputs like them are falsely rejected, {noise}"
    text += " for this calibration set"
    by_class = calibrator.by_class
    if by_class:
        text += f". {by_class.n_own} of {len(by_class.group)} classes have a threshold of their own"
        text += ", which keeps that rate among the inputs nearest to their class mean"
    return text


def _uncovered_classes(history: History, held_out: CalibrationSet, names: Mapping[int, str]) -> str:
    """Return sentences on the later classes that the calibration may not cover, if any."""
    covered = set(held_out.labels.unique().tolist())
    uncovered = [names.get(label, label) for label in history.added if label not in covered]
    taught = [names.get(label, label) for label in held_out.taught or ()]
    text = ""
    if uncovered:
        text += f". This does not cover the added {list_some(uncovered)}, "
        text += "of which there are no calibration samples"
    if taught:
        text += (
            f". It covers the taught {list_some(taught)} only if the taught samples were "
            "representative. A group from discover holds only typical inputs, so the others are "
            "rejected more often"
        )
    return text and f"{text}. To cover every class, calibrate on new samples of all classes"


def _classes_above(
    rejected: Tensor, labels: Tensor, alpha: float, names: Mapping[int, str]
) -> list[str]:
    """Return the classes that lose more than `alpha` beyond chance, in words and worst first."""
    classes, index, sizes = labels.unique(return_inverse=True, return_counts=True)
    hits = index[rejected].bincount(minlength=len(classes))
    found = [
        (hit / size, label)
        for label, hit, size in zip(classes.tolist(), hits.tolist(), sizes.tolist(), strict=True)
        if hit > alpha * size and binomial_p_value(hit, size, alpha) < SIGNIFICANCE / len(classes)
    ]
    return [
        f"{rate:.0%} of {names.get(label, f'class {label}')}"
        for rate, label in sorted(found, reverse=True)
    ]
