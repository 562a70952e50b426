"""Open-set metrics, as plain floats in [0, 1].

`known` and `unknown` are the scores `(n,)` of known and of unknown samples: tensors on any
device, arrays or lists, higher for more novel samples. Equal scores are always accepted or
rejected together.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from importlib import import_module
from typing import Any, Literal, NamedTuple, Protocol

import torch
from torch import Tensor

from ._support import warn
from .conformal import CalibrationSet
from .data import Data, Prediction, Verdict, as_flags, as_labels, as_scores
from .stats import EmpiricalDistribution, binomial_p_value, wilson_interval

__all__ = [
    "ClassRates",
    "Curve",
    "alpha_to_catch",
    "aupr",
    "auroc",
    "compare_with_alpha",
    "f_measure",
    "false_rejection_rate",
    "fpr95_knowns_rejected",
    "fpr95_unknowns_accepted",
    "openness",
    "oscr",
    "oscr_curve",
    "rejection_rate_by_class",
    "roc_curve",
    "summary",
]

_LOWEST_ALPHA = torch.finfo(torch.float32).tiny  # a head refuses 0
DRIFT_LEVEL = 0.01  # on each side; low, as the test may run every day


class Curve(NamedTuple):
    """Holds one point per threshold, in order of `x`."""

    x: Tensor
    y: Tensor


class ClassRates(NamedTuple):
    """Holds the false-rejection rate of each class, as tensors `(classes,)`.

    Attributes:
        label: The classes, ascending.
        n: How many samples each has.
        rate: The fraction of them that is rejected.
        low: The lower end of that fraction's confidence interval.
        high: Its upper end.
    """

    label: Tensor
    n: Tensor
    rate: Tensor
    low: Tensor
    high: Tensor


class Calibrated(Protocol):
    """A head, as far as a test of its rate of rejection has to know it."""

    @property
    def alpha(self) -> float: ...

    @property
    def calibration(self) -> EmpiricalDistribution | None: ...

    @property
    def held_out(self) -> CalibrationSet | None: ...


def auroc(known: Data, unknown: Data) -> float:
    """Compute the area under the ROC curve.

    Args:
        known: The scores `(n,)` of known samples.
        unknown: The scores `(m,)` of unknown samples.

    Returns:
        The chance that an unknown sample outscores a known one. A tie counts half.

    Raises:
        ValueError: If a set is empty or holds NaN.

    Examples:
        >>> evt.metrics.auroc([0, 1, 2, 3], [2.5, 9])
        0.875
    """
    return float(_torchmetrics().binary_auroc(*_ranked(known, unknown)))


def aupr(known: Data, unknown: Data, *, positive: Literal["unknown", "known"] = "unknown") -> float:
    """Compute the area under the precision-recall curve, which depends on the sets' sizes.

    Args:
        known: The scores `(n,)` of known samples.
        unknown: The scores `(m,)` of unknown samples.
        positive: Which samples are to be found.

    Returns:
        The average precision, as in scikit-learn. pytorch-ood joins the points of the curve by
            straight lines instead, which gives a slightly different area.

    Raises:
        ValueError: If a set is empty or holds NaN.
    """
    if positive not in ("unknown", "known"):
        raise ValueError(f"positive={positive!r} is not valid; use 'unknown' or 'known'")
    rank, is_unknown = _ranked(known, unknown)
    if positive == "known":
        rank = 1 - rank
        is_unknown = 1 - is_unknown
    return float(_torchmetrics().binary_average_precision(rank, is_unknown))


def roc_curve(known: Data, unknown: Data) -> Curve:
    """Compute the ROC curve.

    Args:
        known: The scores `(n,)` of known samples.
        unknown: The scores `(m,)` of unknown samples.

    Returns:
        The detection rate (`y`) against the false-rejection rate (`x`).

    Raises:
        ValueError: If a set is empty or holds NaN.
    """
    rejected, caught, _ = _torchmetrics().binary_roc(*_ranked(known, unknown))
    return Curve(rejected, caught)


def fpr95_unknowns_accepted(known: Data, unknown: Data, *, kept: float = 0.95) -> float:
    """Compute "FPR95 (unknowns accepted)", which takes the known samples as the positives.

    Args:
        known: The scores `(n,)` of known samples.
        unknown: The scores `(m,)` of unknown samples.
        kept: The fraction of the known samples that the threshold keeps.

    Returns:
        The fraction of unknown samples accepted at the strictest such threshold.

    Raises:
        ValueError: If a set is empty or holds NaN.
    """
    known, unknown = _pair(known, unknown)
    return _share(unknown <= _covering(known, kept, "kept"))


def fpr95_knowns_rejected(known: Data, unknown: Data, *, caught: float = 0.95) -> float:
    """Compute "FPR95 (knowns rejected)", which is pytorch-ood's `FPR95TPR`.

    Args:
        known: The scores `(n,)` of known samples.
        unknown: The scores `(m,)` of unknown samples.
        caught: The fraction of the unknown samples that the threshold detects.

    Returns:
        The false-rejection rate at the mildest such threshold. The unknown samples are the
            positives here.

    Raises:
        ValueError: If a set is empty or holds NaN.
    """
    known, unknown = _pair(known, unknown)
    return _share(-known <= _covering(-unknown, caught, "caught"))


def alpha_to_catch(
    unknown_p_values: Data, share: float = 0.95, *, confidence: float | None = 0.95
) -> float:
    """Find the lowest `alpha` that detects a given fraction of new unknown samples.

    Args:
        unknown_p_values: The p-values that a calibrated head gives unknown samples that `adapt` has
            not seen.
        share: The detection rate to reach, on new unknown samples like those.
        confidence: The probability that this rate is reached, given that the samples are few. With
            None, it is reached on the given samples, and on new ones only about half of the time.

    Returns:
        That `alpha`, which is the false-rejection rate that it costs. 1 means that no
            threshold will do.

    Raises:
        ValueError: If there are too few unknowns to tell. The defaults need 59.
    """
    p_values = as_scores(unknown_p_values, "unknown_p_values")
    if not ((p_values >= 0) & (p_values <= 1)).all():
        raise ValueError("unknown_p_values are not all in [0, 1]; pass .p_value, and not .score")
    on_sample = _covering(p_values, share, "share")
    if confidence is None:
        return max(float(on_sample), _LOWEST_ALPHA)
    if not (0 < confidence < 1 and share < 1):
        raise ValueError(
            f"no sample shows share={share!r} with confidence={confidence!r}; keep both below 1"
        )
    # The r-th lowest p-value falls short if r or more of n lie below the wanted quantile.
    n = len(p_values)
    ranks = range(1, n + 1)
    index = bisect_left(ranks, True, key=lambda r: binomial_p_value(r, n, share) <= 1 - confidence)
    if index == n:
        needed = math.ceil(math.log(1 - confidence) / math.log(share))
        raise ValueError(
            f"{n} unknowns cannot show that {share:.4g} of them are detected with confidence "
            f"{confidence:g}; pass at least {needed}, or lower share or confidence"
        )
    return max(float(p_values.kthvalue(ranks[index]).values), _LOWEST_ALPHA)


def oscr_curve(known: Data, unknown: Data, correct: Data) -> Curve:
    """Compute the curve of the open-set classification rate.

    Args:
        known: The scores `(n,)` of known samples.
        unknown: The scores `(m,)` of unknown samples.
        correct: For each known sample, whether its closed-set label is correct.

    Returns:
        The fraction of known samples accepted and right (`y`) against unknowns accepted (`x`).

    Raises:
        ValueError: If a set is empty or holds NaN.
    """
    known, unknown = _pair(known, unknown)
    right = known[as_flags(correct, "correct", len(known))]
    thresholds = torch.cat([known, unknown]).unique()

    def accepted(scores: Tensor) -> Tensor:
        counts = torch.searchsorted(scores.sort().values, thresholds, right=True)
        return torch.cat([counts.new_zeros(1), counts]).double()

    return Curve(accepted(unknown) / len(unknown), accepted(right) / len(known))


def oscr(known: Data, unknown: Data, correct: Data) -> float:
    """Compute the area under `oscr_curve`.

    Args:
        known: The scores `(n,)` of known samples.
        unknown: The scores `(m,)` of unknown samples.
        correct: For each known sample, whether its closed-set label is correct.

    Returns:
        The area, which reaches the closed-set accuracy at best.

    Raises:
        ValueError: If a set is empty or holds NaN.
    """
    x, y = oscr_curve(known, unknown, correct)
    return float(torch.trapezoid(y, x))


def f_measure(
    predicted: Data, true: Data, *, average: Literal["micro", "macro"] = "micro"
) -> float:
    """Compute the open-set F₁ over the known classes.

    "Unknown" is no class: an accepted unknown costs precision, a rejected known costs recall,
    and a confusion of two classes costs both.

    Args:
        predicted: The labels `(n,)` that were given, negative for "unknown".
        true: The right ones, in the same form.
        average: "macro" is the mean F₁ of the classes that occur.

    Returns:
        F₁, from 0 to 1.

    Raises:
        ValueError: If no label is a known class.
    """
    if average not in ("micro", "macro"):
        raise ValueError(f"average={average!r} is not valid; use 'micro' or 'macro'")
    n = len(as_scores(true, "true"))
    cpu = torch.device("cpu")
    labels = torch.stack([as_labels(data, n, cpu) for data in (predicted, true)])
    classes, index = labels.unique(return_inverse=True)
    if classes[-1] < 0:
        raise ValueError("no label is a known class, so F is undefined; include known samples")
    is_class = classes >= 0
    is_right = index[0] == index[1]
    hits = index[0, is_right].bincount(minlength=len(classes))[is_class].double()
    mentions = index.flatten().bincount()[is_class]  # as the prediction, and as the truth
    if average == "micro":
        return float(2 * (hits.sum() / mentions.sum()))
    return float(2 * (hits / mentions).mean())


def openness(known_classes: int, unknown_classes: int) -> float:
    """Compute how open a task is.

    Args:
        known_classes: The number K of classes in training.
        unknown_classes: The number U of further classes in testing.

    Returns:
        1 - √(2K / (2K + U)).

    Raises:
        ValueError: If K is below 1, or U below 0.
    """
    if known_classes < 1 or unknown_classes < 0:
        raise ValueError(
            f"openness needs at least 1 known and 0 unknown classes but got {known_classes} "
            f"and {unknown_classes}; pass the two counts"
        )
    return 1 - math.sqrt(2 * known_classes / (2 * known_classes + unknown_classes))


def false_rejection_rate(rejected: Data, labels: Data | None = None) -> float:
    """Compute the fraction of known samples that are rejected.

    Args:
        rejected: The `unknown` flag of each sample, `(n,)`.
        labels: Their classes `(n,)`. Samples with a negative one are left out.

    Returns:
        A fraction from 0 to 1.

    Raises:
        ValueError: If no sample is known.
    """
    flags = as_flags(rejected, "rejected")
    if labels is not None:
        flags = flags[as_labels(labels, len(flags), flags.device) >= 0]
    if len(flags) == 0:
        raise ValueError("every label is negative, which marks an unknown; include known samples")
    return _share(flags)


def rejection_rate_by_class(
    rejected: Data, labels: Data, *, confidence: float = 0.95
) -> ClassRates:
    """Return the false-rejection rate of each known class, with Wilson's interval.

    Args:
        rejected: The `unknown` flag of each sample, `(n,)`.
        labels: Their classes `(n,)`. Samples with a negative one are left out.
        confidence: The confidence level of the interval.

    Returns:
        One entry for each class.

    Raises:
        ValueError: If no sample is known.
    """
    flags = as_flags(rejected, "rejected")
    labels = as_labels(labels, len(flags), flags.device)
    if not 0 < confidence < 1:
        raise ValueError(f"confidence={confidence!r} is not in (0, 1); for 95% use 0.95")
    known = labels >= 0
    if not known.any():
        raise ValueError("every label is negative, which marks an unknown; include known samples")
    classes, index, count = labels[known].unique(return_inverse=True, return_counts=True)
    hits = index[flags[known]].bincount(minlength=len(classes)).double()
    return ClassRates(
        classes, count, hits / count, *wilson_interval(hits, count.double(), confidence)
    )


def compare_with_alpha(
    rejected: int, n: int, head: Calibrated
) -> Literal["above", "within", "below"]:
    """Test whether a count of rejections is within sampling noise of the head's `alpha`.

    It allows for the noise of the samples, and for that of the head's calibration samples. More
    rejections mean that there are unknowns among the inputs, or that those have drifted.

    Args:
        rejected: How many samples were rejected.
        n: How many there were.
        head: The head that scored them.

    Returns:
        "above" or "below" if chance would give such a count less than once in 100 times.

    Examples:
        >>> head = evt.GEVC().fit(z, calibration=0.3)
        >>> evt.metrics.compare_with_alpha(rejected=250, n=1000, head=head)
        'above'
    """
    m = 0 if head.calibration is None else int(head.calibration.at_least[0])
    if head.held_out is not None:
        m = head.held_out.count_groups() or m
    chance_of_as_many = max(_chances_of_at_least(rejected, n, head.alpha, m))
    chance_of_as_few = 1 - min(_chances_of_at_least(rejected + 1, n, head.alpha, m))
    if chance_of_as_many < DRIFT_LEVEL:
        return "above"
    return "below" if chance_of_as_few < DRIFT_LEVEL else "within"


def summary(
    known: Verdict | Prediction, unknown: Verdict | Prediction, correct: Data | None = None
) -> dict[str, float]:
    """Compute the usual metrics at once.

    Args:
        known: The result of a head or a model for known samples.
        unknown: Its result for unknown ones.
        correct: For each known sample, whether its closed-set label is correct.

    Returns:
        `auroc`, `aupr`, both FPR95s, `false_rejection_rate` and `unknowns_caught` by name. With
            `correct`, also `accuracy` and `oscr`.

    Raises:
        TypeError: If scores are given in place of whole results.
    """
    if not all(hasattr(result, "p_value") for result in (known, unknown)):
        raise TypeError("summary takes whole results, not scores; pass head(z) or model(images)")
    rankings = auroc, aupr, fpr95_unknowns_accepted, fpr95_knowns_rejected
    found = {metric.__name__: metric(known.score, unknown.score) for metric in rankings}
    found["false_rejection_rate"] = _share(known.unknown)
    found["unknowns_caught"] = _share(unknown.unknown)
    if correct is not None:
        found["accuracy"] = _share(as_flags(correct, "correct"))
        found["oscr"] = oscr(known.score, unknown.score, correct)
    return found


def _pair(known: Data, unknown: Data) -> tuple[Tensor, Tensor]:
    """Return both sets of scores, with a warning if one is rather the labels of the other."""
    known, unknown = as_scores(known, "known"), as_scores(unknown, "unknown")
    if len(known) == len(unknown) and _are_flags(known) != _are_flags(unknown):
        warn("labels_as_scores", name="known" if _are_flags(known) else "unknown")
    return known, unknown


def _are_flags(values: Tensor) -> bool:
    """Return whether `values` are zeros and ones, with some of each."""
    is_one = values == 1
    return bool((is_one | (values == 0)).all() and is_one.any() and not is_one.all())


def _ranked(known: Data, unknown: Data) -> tuple[Tensor, Tensor]:
    """Return ranks in [0, 1] and 0/1 targets. torchmetrics would tie large scores by a sigmoid."""
    known, unknown = _pair(known, unknown)
    values, rank = torch.cat([known, unknown]).unique(return_inverse=True)
    return rank.double() / len(values), (torch.arange(len(rank), device="cpu") >= len(known)).long()


def _covering(scores: Tensor, share: float, name: str) -> Tensor:
    """Return the lowest score that at least `share` of `scores` do not exceed."""
    if not 0 < share <= 1:
        raise ValueError(f"{name}={share!r} is not a fraction in (0, 1]; for 95% use {name}=0.95")
    # Rounded, or 0.07 * 100 = 7.000000000000001 would ask for 8 samples.
    return scores.kthvalue(max(1, math.ceil(round(share * len(scores), 6)))).values


def _share(flags: Tensor) -> float:
    return int(flags.sum()) / len(flags)


def _chances_of_at_least(count: int, n: int, alpha: float, m: int) -> list[float]:
    """Return the chance of `count` or more rejections among `n`, under two models.

    One has the exact rate `alpha`. The other has a threshold from `m` calibration rows, and is
    beta-binomial.
    """
    from scipy import stats  # late, as it is slow to import

    chances = [float(stats.binom.sf(count - 1, n, alpha))]
    rank = int(alpha * (m + 1))
    if rank and 0 < count <= n:
        # Then fewer than `rank` calibration rows are among the top scores of both sets together.
        chances.append(float(stats.hypergeom.cdf(rank - 1, m + n, m, count + rank - 1)))
    return chances


def _torchmetrics() -> Any:
    """Return its functions for classification. They load matplotlib, so only on first use."""
    return import_module("torchmetrics.functional.classification")
