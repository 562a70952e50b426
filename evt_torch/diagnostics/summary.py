"""A fitted state in plain words."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from ..bank.normalizer import L2_FROM_COLUMNS
from ..bank.sampling import NO_CUTOFF
from ..calibration.by_class import rows_needed
from ..calibration.conformal import NOT_HELD_OUT, check_alpha
from ..calibration.held_out import CalibrationSet
from ..fitting.distribution import EmpiricalDistribution
from ..fitting.lone_rows import check_lone_rows
from ..fitting.second_score import Adaptation
from ..fitting.state import FittedState, History
from ..search import Backend
from ..stats import binomial_p_value
from .accuracy import leave_one_out_accuracy

LINE_WIDTH = 100
CLASSES_SHOWN = 12  # of those that lose more than alpha
SIGNIFICANCE = 0.05  # for all classes together

_NORMALIZED = {
    "l2": "scaled to length 1",
    "standardize": "standardised by column",
    "none": "not normalised",
}


def format_lines(lines: dict[str, str]) -> str:
    """Return `lines` as text, with the titles in a column of their own."""
    indent = " " * (max(map(len, lines)) + 2)
    return "\n".join(
        textwrap.fill(
            text,
            LINE_WIDTH,
            initial_indent=f"{title}:".ljust(len(indent)),
            subsequent_indent=indent,
            break_on_hyphens=False,
        )
        for title, text in lines.items()
    )


def list_some(items: Sequence[Any], limit: int = 6) -> str:
    """Return `items` as text. If there are more than `limit`, the middle is left out."""
    shown = [*items[: limit - 3], "...", items[-1]] if len(items) > limit else items
    return ", ".join(map(str, shown))


def describe_fit(fitted: FittedState, names: Mapping[int, str], backend: Backend) -> dict[str, str]:
    """Return the lines on the classes, the head's own labels, the score and the bank."""
    lines = {"Classes": _describe_classes(fitted.history, names)}
    accuracy = leave_one_out_accuracy(fitted, backend)
    if len(fitted.history.classes) > 1:
        lines["Labels"] = fitted.each_detector()[0].scorer.describe_label()
    if accuracy is not None:
        lines["Accuracy"] = accuracy.describe()
    return lines | fitted.matcher.describe() | {"Bank": _describe_bank(fitted)}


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


def _describe_bank(fitted: FittedState) -> str:
    """Return the bank's size and normalisation, and whether all rows given count."""
    history = fitted.history
    rows = fitted.bank.rows
    bank = f"{len(fitted.bank):,} rows of {rows.shape[1]:,} columns"
    bank += f", {_NORMALIZED[fitted.normalizer.method]}; {rows.nbytes / 1e6:.3g} MB"
    if history.n_negative:
        bank += f"; {history.n_negative:,} rows with a negative label were left out as unknown"
    if history.cutoff != NO_CUTOFF:
        bank += f"; a sample of the {history.n_rows:,} rows given"
    if fitted.distinct_rows is not None:
        bank += f"; only its {len(fitted.distinct_rows):,} distinct rows count"
    return bank


def describe_normalization(fitted: FittedState) -> str:
    """Return what "auto" has taken wide rows for, as the end of the line on the bank."""
    if fitted.bank.rows.shape[1] < L2_FROM_COLUMNS:
        return ""
    if fitted.normalizer.method == "standardize":
        return "; taken for a table, so use normalize='l2' if they are embeddings"
    return "; taken for embeddings, so use normalize='standardize' if they are measurements"


def describe_adaptation(kept: Adaptation | None) -> dict[str, str]:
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
        text = f"{kept.traffic.n_given:,} rows given"
        if len(kept.traffic.rows) < kept.traffic.n_given:
            text += f", {len(kept.traffic.rows):,} kept"
        if kept.n_suspects:
            text += f"; learnt from about {kept.n_suspects:,} that stand out as unknowns"
        else:
            text += "; no unknowns stand out clearly, so they change nothing"
        lines["Traffic"] = text
    return lines


def describe_calibration(
    fitted: FittedState,
    overall: EmpiricalDistribution | None,
    held_out: CalibrationSet | None,
    alpha: float,
    names: Mapping[int, str],
) -> dict[str, str]:
    """Return lines on what is guaranteed, the classes that fare worse, and every flaw found."""
    lines = {"Calibration": _guarantee(overall, held_out, alpha)}
    notes = [*(fitted.history.notes or {}).values()]
    if overall is None:
        notes += check_lone_rows(fitted.bank, alpha).values()
    if overall is not None and held_out is not None:
        lines["Calibration"] += _uncovered_classes(fitted.history, held_out, names)
        notes += (held_out.notes or {}).values()
        rejected, labels = held_out.rejected(fitted, overall, alpha)
        worse = _classes_above(rejected, labels, alpha, names)
        if len(worse) > CLASSES_SHOWN:
            worse = [*worse[:CLASSES_SHOWN], "..."]
        if worse:
            remedy = "" if held_out.by_class else "; see calibrate(..., by_class=True)"
            lines["Above alpha"] = ", ".join(worse) + remedy
    return lines | {f"Warning {number}": text for number, text in enumerate(notes, start=1)}


def _guarantee(
    overall: EmpiricalDistribution | None, held_out: CalibrationSet | None, alpha: float
) -> str:
    """Return in words what the calibration promises at this `alpha`."""
    rate = f"{100 * alpha:g}%"
    if overall is None:
        return (
            f"none, so rejecting {rate} of known inputs is an aim and no guarantee; call calibrate"
        )
    n = int(overall.at_least[0])
    if held_out is not None and any(key in (held_out.notes or {}) for key in NOT_HELD_OUT):
        return (
            f"{n:,} rows, but not all were held out, so rejecting {rate} of known inputs is an aim "
            "and no guarantee; calibrate on new rows"
        )
    needed = rows_needed(alpha)
    if n < needed:
        return f"{n:,} held-out rows, too few to guarantee {rate}, which takes {needed:,}"
    problem = check_alpha(alpha, overall, held_out)
    if problem:
        return problem["alpha"]
    text = (
        f"{n:,} held-out rows. On average at most {rate} of inputs like them are rejected, give or "
        f"take {100 * math.sqrt(alpha * (1 - alpha) / n):.2g} points for this set"
    )
    by_class = held_out and held_out.by_class
    if by_class:
        text += f". {by_class.n_own} of {len(by_class.group)} classes have a threshold of their own"
        text += ", which keeps that rate among the inputs nearest to their centre"
    return text


def _uncovered_classes(history: History, held_out: CalibrationSet, names: Mapping[int, str]) -> str:
    """Return a sentence on the added classes that have no calibration rows, if there are any."""
    covered = set(held_out.labels.unique().tolist())
    uncovered = [names.get(label, label) for label in history.added if label not in covered]
    if not uncovered:
        return ""
    return f". This does not cover the added {list_some(uncovered)}, of which there are no rows"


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
        f"{names.get(label, f'class {label}')} loses {rate:.0%}"
        for rate, label in sorted(found, reverse=True)
    ]
