"""Why a point got its score, and which of the bank's own rows stand out."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._support import blocks, to_float32, upcast
from ..data import Data, Points
from ..search import Backend
from .bank import in_sample
from .detector import Detector
from .leave_one_out import LEAVE_ONE_OUT_BLOCK, LeaveOneOut, match_bank_rows
from .scoring import Scorer

AUDIT_NEIGHBOUR = 10  # by default, up to this many outliers cannot hide behind one another
ROWS_PER_SKIPPED = 3  # but no more than a third of a class is skipped
LEAST_SHOWN_SHARE = 0.005  # a smaller one would print as 0%
CLUSTERING = 0.5  # of the way from chance to full agreement between neighbours

# The statistics that `Explanation.reason` counts together, under what they mean.
_REASONS = {
    "it is far from every fitted sample": (
        *("nearest distance", "margin", "outside the support", "low density"),
    ),
    "it is not typical of any class": ("far from class centres", "wide angle to class centres"),
    "it lies between the classes": ("between class centres",),
    "the classifier is not confident about it": (
        *("near a decision boundary", "low logits", "flat logits", "no clear top logit"),
    ),
    "it resembles the unknowns seen before": ("like the unknowns seen",),
}
SECOND_REASON_SHARE = 0.25  # a smaller share is not worth a reader's attention


class Explanation(NamedTuple):
    """Holds the `k` nearest fitted samples of each query, `(batch, k)`, and its score's parts.

    Attributes:
        position: The fitted sample's position in all the data given to `fit` and `partial_fit`, in
            order.
        label: Its label.
        distance: The distance to it after normalisation, in ascending order.
        terms: The fraction of the evidence that each statistic gives, `(batch,)`. The fractions add
            up to 1.
    """

    position: Tensor
    label: Tensor
    distance: Tensor
    terms: dict[str, Tensor]

    def describe(self, index: int = 0) -> str:
        """List each statistic's share for one query.

        Args:
            index: The query's place in the batch.

        Returns:
            The shares as text, the largest first.
        """
        shares = sorted(((float(x[index]), name) for name, x in self.terms.items()), reverse=True)
        return ", ".join(
            f"{name} {share:.0%}" for share, name in shares if share >= LEAST_SHOWN_SHARE
        )

    def reason(self, index: int = 0) -> str:
        """Give the main reason why one query looks unknown.

        Args:
            index: The query's place in the batch.

        Returns:
            A sentence with no technical terms.
        """
        meaning = {name: reason for reason, names in _REASONS.items() for name in names}
        shares: dict[str, float] = defaultdict(float)
        for name, values in self.terms.items():
            shares[meaning.get(name, name)] += float(values[index])
        first, *others = sorted(shares, key=shares.__getitem__, reverse=True)
        if others and shares[others[0]] >= SECOND_REASON_SHARE:
            first += f", and {others[0]}"
        return f"{first.capitalize()}."


class Audit(NamedTuple):
    """Says how unusual each fitted sample is among the others, as three tensors `(samples,)`.

    Attributes:
        position: The fitted sample's position in all the data given to `fit` and `partial_fit`.
        score: The novelty score. Higher means more novel.
        p_value: The fraction of fitted samples that score at least as high.
    """

    position: Tensor
    score: Tensor
    p_value: Tensor


def explain(detector: Detector, data: Data, k: int, backend: Backend) -> Explanation:
    """Find the `k` nearest bank rows of each query, and the shares that make up its score."""
    bank = detector.bank
    size = len(detector.whole_bank(backend))
    if k > size:
        raise ValueError(f"k={k} but the bank has {size} distinct samples; lower k")
    queries, local = detector.normalized_blocks(data)
    neighbours = []
    terms = []
    for points in queries:
        neighbours.append(bank.search(points, detector.distinct_rows, k, backend))
        terms.append(_shares(detector, points, backend))
    distance, row = (torch.cat(field)[local] for field in zip(*neighbours, strict=True))
    shares = {name: torch.cat([part[name] for part in terms])[local] for name in terms[0]}
    return Explanation(bank.positions[row], bank.labels[row], to_float32(distance), shares)


def _shares(detector: Detector, points: Points, backend: Backend) -> dict[str, Tensor]:
    """Return each statistic's share of the evidence, by the detector with the lowest score."""
    extra = detector.matcher.extra_statistics(points, detector.bank)
    scores = []
    values = []
    matches_by_detector = detector.match(points, backend)
    for class_detector, matches in zip(detector.each_detector(), matches_by_detector, strict=True):
        scores.append(class_detector.scorer(matches, extra, detector.bank))
        terms = class_detector.scorer.terms(matches, extra, detector.bank)
        values.append(torch.stack(list(terms.values()), dim=1))

    rows = torch.arange(len(points.rows), device=points.rows.device)
    score, lowest = torch.stack(scores).min(dim=0)
    best = upcast(to_float32(torch.stack(values)[lowest, rows]))
    total = best.sum(dim=1, keepdim=True)
    by_term = torch.where(total > 0, best / total, 1 / len(terms))
    shares = dict(zip(terms, by_term.T, strict=True))
    if detector.second_score is not None:
        before = to_float32(score)
        after = to_float32(detector.penalized(score, points))
        own = torch.where(after > 0, before / after, 1)
        shares = {name: own * share for name, share in shares.items()}
        shares["like the unknowns seen"] = 1 - own
    return {name: share.float() for name, share in shares.items()}


def audit_scores(
    detector: Detector,
    fit_scorer: Callable[[LeaveOneOut], Scorer],
    k: int | None,
    max_rows: int,
    backend: Backend,
) -> Tensor:
    """Return each bank row's leave-one-out score, under a scorer that is fitted on those rows.

    A row's neighbours count from the `k`-th on.
    """
    bank = detector.bank
    matcher = detector.matcher
    whole = detector.whole_bank(backend)
    n = max(d.n_neighbours - d.k for d in detector.each_detector()) + detector.k
    # Outliers of one kind are each other's nearest neighbours, so the first few are left out too.
    if not matcher.finds_nearest and k not in (None, 1):
        raise ValueError("this head does not use the nearest neighbours; leave out k")
    if k is None:
        class_size = len(whole) // len(detector.history.classes) if matcher.finds_nearest else 0
        k = max(1, min(AUDIT_NEIGHBOUR, class_size // ROWS_PER_SKIPPED, len(whole) - n))
    if k + n > len(whole):
        raise ValueError(f"k={k} but the bank has {len(whole)} distinct samples; lower k")
    matches = match_bank_rows(whole, matcher, whole.index, n + k - 1)
    matches = matches.replace(distance=matches.distance[:, k - 1 :])

    sampled = in_sample(whole.take(bank.positions), max_rows, detector.history.seed)
    scorer = fit_scorer(LeaveOneOut(bank, matcher, whole.index[sampled], matches.select(sampled)))
    parts = []
    for block in blocks(len(whole), LEAVE_ONE_OUT_BLOCK):
        extra = matcher.extra_statistics(bank.points(whole.index[block]), bank)
        parts.append(to_float32(scorer(matches.select(block), extra, bank)))
    scores = torch.cat(parts)
    if detector.distinct_rows is None:
        return scores
    hashes, order = whole.take(bank.hashes).sort()  # copies share the score of the one that counts
    return scores[order[torch.searchsorted(hashes, bank.hashes)]]


def labels_cluster(detector: Detector) -> bool:
    """Return whether bank rows mostly have their best match's label, so that others should too."""
    class_detector, *others = detector.each_detector()
    if others or class_detector.sample_rows is None or class_detector.sample_matches is None:
        return False
    labels = detector.bank.labels
    is_same = labels[class_detector.sample_rows] == labels[class_detector.sample_matches.row]
    agreement = is_same.float().mean()
    chance = (labels.unique(return_counts=True)[1] / len(labels)).square().sum()
    return bool(agreement - chance > CLUSTERING * (1 - chance))
