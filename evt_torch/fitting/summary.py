"""A fitted state in plain words."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

from ..bank.sampling import NO_CUTOFF
from .distribution import EmpiricalDistribution
from .state import FittedState

_NORMALIZED = {
    "l2": "scaled to length 1",
    "standardize": "standardised by column",
    "none": "not normalised",
}


def format_lines(lines: dict[str, str]) -> str:
    indent = " " * (max(map(len, lines)) + 2)
    return "\n".join(
        textwrap.fill(
            text, 100, initial_indent=f"{title}:".ljust(len(indent)), subsequent_indent=indent
        )
        for title, text in lines.items()
    )


def list_some(items: Sequence[Any], limit: int = 6) -> str:
    shown = [*items[: limit - 3], "...", items[-1]] if len(items) > limit else items
    return ", ".join(map(str, shown))


def describe_fit(fitted: FittedState) -> dict[str, str]:
    history, rows = fitted.history, fitted.bank.rows
    classes = f"{len(history.classes):,} ({list_some(history.classes)})"
    if not history.labelled:
        classes = "none were given to fit"
    for word, labels in ("added", history.added), ("forgotten", history.forgotten):
        classes += f"; {word}: {list_some(labels)}" if labels else ""
    bank = f"{len(fitted.bank):,} rows of {rows.shape[1]:,} columns"
    bank += f", {_NORMALIZED[fitted.normalizer.method]}; {rows.nbytes / 1e6:.3g} MB"
    if history.cutoff != NO_CUTOFF:
        bank += f"; a sample of the {history.n_rows:,} rows given"
    if fitted.distinct_rows is not None:
        bank += f"; only its {len(fitted.distinct_rows):,} distinct rows count"
    return {"Classes": classes} | fitted.matcher.describe() | {"Bank": bank}


def describe_calibration(calibration: EmpiricalDistribution | None, alpha: float) -> str:
    rate = f"{100 * alpha:g}%"
    if calibration is None:
        return (
            f"none, so rejecting {rate} of known inputs is an aim and no guarantee; call calibrate"
        )
    n = int(calibration.at_least[0])
    if alpha < 1 / (n + 1):
        needed = math.ceil(1 / alpha) - 1
        return f"{n:,} held-out rows, too few to guarantee {rate}, which takes {needed:,}"
    return (
        f"{n:,} held-out rows. On average at most {rate} of inputs like them are rejected, give or "
        f"take {100 * math.sqrt(alpha * (1 - alpha) / n):.2g} points for this set"
    )
