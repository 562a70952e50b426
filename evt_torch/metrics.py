"""Open-set metrics, as plain floats in [0, 1].

`known` and `unknown` are the scores `(n,)` of known and of unknown samples: tensors on any
device, arrays or lists, higher for more novel samples. Equal scores are always accepted or
rejected together.
"""

import math
from bisect import bisect_left
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torchmetrics.functional import classification

from .classifier import Prediction
from .data.arrays import Data, as_flags, as_labels, as_scores
from .heads import Verdict
from .stats import binomial_p_value, wilson_interval

__all__ = [
    "ClassRates",
    "Curve",
    "alpha_to_catch",
    "aupr",
    "auroc",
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


class Curve(NamedTuple):
    """One point per threshold, in order of `x`."""

    x: Tensor
    y: Tensor


class ClassRates(NamedTuple):
    """The rate of each class, as tensors `(classes,)`.

    Attributes:
        label: The classes, ascending.
        n: How many samples each has.
        rate: The share of them that is rejected.
        low, high: The ends of that share's confidence interval.
    """

    label: Tensor
    n: Tensor
    rate: Tensor
    low: Tensor
    high: Tensor


def auroc(known: Data, unknown: Data) -> float:
    """Return the chance that an unknown sample outscores a known one. A tie counts half."""
    return float(classification.binary_auroc(*_ranked(known, unknown)))


def aupr(known: Data, unknown: Data, *, positive: Literal["unknown", "known"] = "unknown") -> float:
    """Return the average precision of finding the `positive` samples. It depends on their share."""
    if positive not in ("unknown", "known"):
        raise ValueError(f"positive={positive!r} is not valid; use 'unknown' or 'known'")
    rank, is_unknown = _ranked(known, unknown)
    if positive == "known":
        rank = 1 - rank
        is_unknown = 1 - is_unknown
    return float(classification.binary_average_precision(rank, is_unknown))


def roc_curve(known: Data, unknown: Data) -> Curve:
    """Return the share of unknowns caught (`y`) against the share of knowns rejected (`x`)."""
    rejected, caught, _ = classification.binary_roc(*_ranked(known, unknown))
    return Curve(rejected, caught)


def fpr95_unknowns_accepted(known: Data, unknown: Data, *, kept: float = 0.95) -> float:
    """Return the share of unknowns accepted at the strictest threshold that keeps 95% of knowns."""
    known, unknown = _pair(known, unknown)
    return _share(unknown <= _covering(known, kept, "kept"))


def fpr95_knowns_rejected(known: Data, unknown: Data, *, caught: float = 0.95) -> float:
    """Return the share of knowns rejected at the mildest threshold that catches 95% of unknowns."""
    known, unknown = _pair(known, unknown)
    return _share(-known <= _covering(-unknown, caught, "caught"))


def alpha_to_catch(
    unknown_p_values: Data, share: float = 0.95, *, confidence: float | None = 0.95
) -> float:
    """Return the lowest `alpha` that catches a `share` of new unknowns like those given.

    It is also the share of known inputs that this loses. 1 means that no threshold will do.

    Args:
        unknown_p_values: From a calibrated head, for unknowns that `adapt` has not seen.
        share: Of the unknowns.
        confidence: With which the share is reached, given that these are only a sample. None
            catches that share of the sample itself, and new unknowns as often less as more.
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
            f"{n} unknowns cannot show that {share:.4g} of them are caught with confidence "
            f"{confidence:g}; pass at least {needed}, or lower share or confidence"
        )
    return max(float(p_values.kthvalue(ranks[index]).values), _LOWEST_ALPHA)


def oscr_curve(known: Data, unknown: Data, correct: Data) -> Curve:
    """Return the share of knowns accepted and right (`y`) against unknowns accepted (`x`).

    `correct` says for each known sample whether its label is right if nothing is rejected.
    """
    known, unknown = _pair(known, unknown)
    right = known[as_flags(correct, "correct", len(known))]
    thresholds = torch.cat([known, unknown]).unique()

    def accepted(scores: Tensor) -> Tensor:
        counts = torch.searchsorted(scores.sort().values, thresholds, right=True)
        return torch.cat([counts.new_zeros(1), counts]).double()

    return Curve(accepted(unknown) / len(unknown), accepted(right) / len(known))


def oscr(known: Data, unknown: Data, correct: Data) -> float:
    """Return the area under `oscr_curve`. It reaches the closed-set accuracy at best."""
    x, y = oscr_curve(known, unknown, correct)
    return float(torch.trapezoid(y, x))


def f_measure(
    predicted: Data, true: Data, *, average: Literal["micro", "macro"] = "micro"
) -> float:
    """Return F₁ over the known classes, for labels `(n,)` that are negative for unknowns.

    "Unknown" is no class: an accepted unknown costs precision, a rejected known costs recall,
    and a confusion of two classes costs both. "macro" is the mean F₁ of the classes that occur.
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
    """Return 1 - √(2K / (2K + U)), for K classes in training and U more in testing."""
    if known_classes < 1 or unknown_classes < 0:
        raise ValueError(
            f"openness needs at least 1 known and 0 unknown classes but got {known_classes} "
            f"and {unknown_classes}; pass the two counts"
        )
    return 1 - math.sqrt(2 * known_classes / (2 * known_classes + unknown_classes))


def false_rejection_rate(rejected: Data, labels: Data | None = None) -> float:
    """Return the share of known samples that are flagged in `rejected` `(n,)`.

    With `labels`, the samples with a negative label are left out.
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
        confidence: Of the interval.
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


def summary(
    known: Verdict | Prediction, unknown: Verdict | Prediction, correct: Data | None = None
) -> dict[str, float]:
    """Return the usual metrics by name, from the results for known and for unknown samples.

    With `correct`, as in `oscr_curve`, they include "accuracy" and "oscr".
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
    return as_scores(known, "known"), as_scores(unknown, "unknown")


def _ranked(known: Data, unknown: Data) -> tuple[Tensor, Tensor]:
    """Return ranks in [0, 1] and 0/1 targets. torchmetrics would tie large scores by a sigmoid."""
    known, unknown = _pair(known, unknown)
    values, rank = torch.cat([known, unknown]).unique(return_inverse=True)
    return rank.double() / len(values), (torch.arange(len(rank), device="cpu") >= len(known)).long()


def _covering(scores: Tensor, share: float, name: str) -> Tensor:
    """Return the lowest score that at least `share` of `scores` do not exceed."""
    if not 0 < share <= 1:
        raise ValueError(f"{name}={share!r} is not a share in (0, 1]; for 95% use {name}=0.95")
    # Rounded, or 0.07 * 100 = 7.000000000000001 would ask for 8 samples.
    return scores.kthvalue(max(1, math.ceil(round(share * len(scores), 6)))).values


def _share(flags: Tensor) -> float:
    return int(flags.sum()) / len(flags)
