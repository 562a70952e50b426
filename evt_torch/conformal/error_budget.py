"""Finding the highest risk that may be accepted within an error budget, by Learn then Test.

Each threshold is a hypothesis: that more than `max_error` of the inputs up to it are wrong. The
thresholds are tested from low to high by an exact binomial test, until one is not refuted
(Angelopoulos et al., 2021). A sequence that starts too low has too few samples and stops at once,
so there are several starts, which divide the significance level among them. A sequence that
reaches the next start hands its part on (the fallback procedure of Wiens, 2003).
"""

import math
from typing import NamedTuple

import numpy as np

# As multiples of the fewest samples that can show the budget. The first allows for no error, and
# the last for about four.
STARTS = (2, 4, 8)
TRIED_BUDGETS = np.geomspace(0.001, 0.9, 60)  # to say what can be promised in its place


class Trials(NamedTuple):
    """Samples that are not rejected: their `risk`, whether each `is_wrong`, and their `weight`.

    A weight is at most 1. `other_risks` are those of further known samples, which place the starts.
    """

    risk: np.ndarray
    is_wrong: np.ndarray
    weight: np.ndarray
    other_risks: np.ndarray


def samples_needed(max_error: float, confidence: float) -> int:
    """Return how many accepted samples show the budget, if none of them is wrong."""
    return math.ceil(math.log(1 - confidence) / math.log1p(-max_error))


def highest_threshold(trials: Trials, max_error: float, confidence: float) -> float | None:
    """Return the highest risk up to which at most `max_error` are wrong, or None if none is."""
    starts = _starts(trials, samples_needed(max_error, confidence))
    thresholds = np.union1d(trials.risk, starts)
    p_values = _p_values(trials, thresholds, max_error)

    highest = None
    level = 0.0
    for start, next_start in zip(starts, [*starts[1:], None], strict=True):
        level += (1 - confidence) / len(starts)
        is_tested = (thresholds >= start) & (next_start is None or thresholds < next_start)
        is_shown = np.logical_and.accumulate(p_values[is_tested] <= level)
        if is_shown.any():
            highest = float(thresholds[is_tested][is_shown][-1])
        if not is_shown.all():
            level = 0.0
    return highest


def smallest_budget(trials: Trials, confidence: float) -> float | None:
    """Return the lowest budget, of two digits, that these trials can show."""
    budgets = (float(f"{budget:.2g}") for budget in TRIED_BUDGETS)
    return next((x for x in budgets if highest_threshold(trials, x, confidence) is not None), None)


def _starts(trials: Trials, needed: int) -> list[float]:
    """Return the thresholds at which sequences start. No trial's risk or error has a say."""
    others = np.sort(trials.other_risks)
    total = max(trials.weight.sum(), 1)
    places = (math.ceil(len(others) * times * needed / total) for times in STARTS)
    return sorted({float(others[at]) if at < len(others) else math.inf for at in places})


def _p_values(trials: Trials, thresholds: np.ndarray, max_error: float) -> np.ndarray:
    """Return the chance of as few errors up to each threshold, if their rate were `max_error`."""
    from scipy import stats  # late, as it is slow to import

    order = np.argsort(trials.risk)
    n_up_to = np.searchsorted(trials.risk[order], thresholds, side="right")

    def total(weights: np.ndarray) -> np.ndarray:
        return np.concatenate([[0], weights[order].cumsum()])[n_up_to].round(6)

    # Fractions are rounded against the budget.
    n_accepted = np.floor(total(trials.weight))
    n_wrong = np.ceil(total(trials.weight * trials.is_wrong))
    return stats.binom.cdf(n_wrong, n_accepted, max_error)
