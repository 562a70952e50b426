"""Finding the unknowns in unlabelled traffic, if there are any."""

import torch
from torch import Tensor

from ..._support.tensors import upcast
from ...bank.normalizer import Points
from ...bank.subset import BankSubset
from ...search import Backend
from ...stats import binomial_p_value
from ..distribution import EmpiricalDistribution
from ..state import FittedState
from .regression import KernelRidge
from .taught import BankSample

MOST_NOVEL = 0.75  # the test compares the rows above this quantile of the head's score
STANDS_OUT = 0.95
# Known traffic differs a little from the data that the network was trained on, so this share of
# it may stand out, where chance would give 5%.
TOLERATED_SHARE = 0.075
SIGNIFICANCE = 0.003
ROUNDS = 3
EVEN_ODDS = 4  # the evidence at which a row is as likely unknown as known


def unknown_probabilities(
    fitted: FittedState, sample: BankSample, gamma: Tensor, traffic: Points, backend: Backend
) -> Tensor | None:
    """For each row of `traffic`; None unless it clearly holds unknowns.

    Being traffic is regressed on the rows. Each class's share of traffic is taken off first, since
    a known class that is merely frequent would stand out too.
    """
    n = len(sample.rows)
    found = fitted.score(traffic, fitted.match(traffic, backend))
    novelty, bank_novelty = _ranks(found.score), _ranks(_left_out(fitted, sample.indices, backend))
    labels = fitted.bank.labels[torch.cat([sample.indices, found.row])]
    _, classes, sizes = labels.unique(return_inverse=True, return_counts=True)
    shares = upcast(classes[n:].bincount(minlength=len(sizes))) / sizes
    is_traffic = upcast(torch.arange(len(labels), device=labels.device) >= n)

    ridge = KernelRidge(torch.cat([sample.rows, traffic.rows]), gamma)
    _, values = ridge.fit(is_traffic - shares[classes])
    if not _stands_out(values[n:][novelty > MOST_NOVEL], values[:n][bank_novelty > MOST_NOVEL]):
        return None
    for _ in range(ROUNDS):  # self-training, which drops the known traffic from the targets
        surprise = EmpiricalDistribution.fit(values[:n]).neg_log_survival(values[n:])
        probabilities = torch.sigmoid(surprise - (1 - novelty).log() / 2 - EVEN_ODDS)
        targets = torch.cat([probabilities.new_zeros(n), probabilities])
        _, values = ridge.fit(targets - targets.mean())
    return probabilities


def _stands_out(traffic: Tensor, bank: Tensor) -> bool:
    if len(traffic) == 0 or len(bank) == 0:
        return False
    share = float((traffic > bank.quantile(STANDS_OUT)).float().mean())
    n = round(1 / (1 / len(traffic) + 1 / len(bank)))  # the bank's quantile is noisy too
    return binomial_p_value(round(share * n), n, TOLERATED_SHARE) < SIGNIFICANCE


def _ranks(scores: Tensor) -> Tensor:
    """In (0, 1). Scores of training data and of new data are only comparable so."""
    return (upcast(scores.argsort(stable=True).argsort()) + 0.5) / len(scores)


def _left_out(fitted: FittedState, index: Tensor, backend: Backend) -> Tensor:
    """The leave-one-out score of these bank rows, by the detectors that hold them."""
    bank, matcher = fitted.bank, fitted.matcher
    scores = upcast(torch.full_like(index, 2**62))
    for detector in fitted.each_detector():
        subset = BankSubset(bank, detector.members, backend)
        points = bank.points(index[is_member := torch.isin(index, subset.index)])
        matches = matcher.match(subset, points, detector.n_neighbours)
        score = detector.scorer(matches, matcher.extra_statistics(points, bank), bank)
        scores[is_member] = scores[is_member].minimum(upcast(score))
    return scores
