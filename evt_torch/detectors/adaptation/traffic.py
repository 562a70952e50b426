"""Finding the unknowns in unlabelled traffic, if there are any.

Each row needs a target, the probability that it is unknown. Let u be the rank of its score in the
traffic, from 0 to 1; bank rows are ranked among themselves. A row is *novel* if u > 3/4, and
*familiar* if u < 1/2.

1. Find where traffic gathers. Regress [is traffic] - (the share of traffic in the row's nearest
   class), and let v be the leave-one-out value. The share keeps a frequent class from standing out.
2. Set a limit, from quantiles Q of v in which each bank row weighs as much as that share:
   Q95(novel bank rows) + max(0, Q75(familiar traffic) - Q75(familiar bank rows)).
   The second part allows for drift that moves all inputs.
3. Go on only if clearly too many novel traffic rows exceed the limit, by a binomial test. Stop too
   if even the least novel traffic stands out, since known inputs would then pass for unknowns.
4. With s the -log of the share of bank rows whose v is as high, the target is
   sigmoid(s - log(1 - u) / 2 - EVEN_ODDS). Regress that for a new v, and repeat.

A kept row has raised its own score, directly and through its neighbours' targets. So steps 1 and 4
are also run without each fold of the traffic, and a kept row is scored by the run that lacked it.
"""

import torch
from torch import Tensor

from ..._support import note, upcast
from ...data import Points
from ...search import Backend
from ...stats import EmpiricalDistribution, binomial_p_value
from ..detector import Detector
from ..leave_one_out import score_left_out
from .regression import KernelRidge
from .taught import BankSample

# Quantiles of the head's own score. Unknowns gather above the second, and are rare below the first.
FAMILIAR = 0.5
MOST_NOVEL = 0.75
ORDINARY = 0.25  # below which a row is known, unless nearly all the traffic is unknown
# Quantiles of the regression's values.
DRIFT_QUANTILE = 0.75  # at which familiar traffic is compared with familiar bank rows
NOVEL_QUANTILE = 0.95  # of the novel bank rows, above which a traffic row stands out
# Known traffic differs a little from the data that the network was trained on, so this share of
# it may stand out, where chance would give 5%.
TOLERATED_SHARE = 0.075
# Chance gives 5%. On the suite it is at most 16% with half of the traffic unknown, and from 25% on
# the ImageNet ResNets, where all new inputs differ from the few training images of each class.
MOST_ORDINARY_STANDING_OUT = 0.2
SIGNIFICANCE = 0.003  # low, as learning from clean traffic costs the other unknowns their alpha
SMOOTHING = 10  # since whether a known row is traffic is pure noise
ROUNDS = 3  # of self-training
FOLDS = 16  # of the traffic; a run without one fold still has nearly all rows
EVEN_ODDS = 4  # the evidence at which a row is as likely unknown as known


def unknown_probabilities(
    detector: Detector, sample: BankSample, gamma: Tensor, traffic: Points, backend: Backend
) -> Tensor | None:
    """Return each traffic row's probability of being unknown, or None unless some clearly are.

    Being traffic is regressed on the rows. Each class's share of traffic is taken off first, since
    a known class that is merely frequent would stand out too.

    The result is `(traffic, FOLDS + 1)`. The last column is learnt from all rows, and column i
    without those whose index leaves the remainder i. A row raises the probabilities of its
    neighbours, so it can be scored fairly only with those of its own fold.
    """
    n = len(sample.rows)
    rows = torch.cat([sample.rows, traffic.rows])
    score, _, traffic_labels = detector.score(traffic, detector.match(traffic, backend))
    bank_score, bank_labels = score_left_out(detector, sample.indices, backend)
    labels = torch.cat([bank_labels, traffic_labels])
    _, classes, sizes = labels.unique(return_inverse=True, return_counts=True)
    shares = (upcast(classes[n:].bincount(minlength=len(sizes))) / sizes)[classes]
    is_traffic = upcast(torch.arange(len(rows), device=rows.device) >= n)
    indices = torch.arange(n, len(rows), device=rows.device)
    folds = [indices[fold::FOLDS] for fold in range(min(FOLDS, len(indices)))]
    targets = (is_traffic - shares)[:, None].expand(-1, FOLDS + 1)
    values = KernelRidge(rows, gamma, SMOOTHING).values_without(targets, folds)

    novelty = _ranks(score)
    if not _stands_out(values[n:, -1], novelty, values[:n, -1], _ranks(bank_score), shares[:n]):
        return None
    fraction = _ordinary_standing_out(values[n:, -1], novelty, values[:n, -1], shares[:n])
    if fraction > MOST_ORDINARY_STANDING_OUT:
        note("traffic_unlike_bank", share=fraction)
        return None
    ridge = KernelRidge(rows, gamma)
    for _ in range(ROUNDS):  # self-training, which drops the known traffic from the targets
        probabilities = torch.stack([_probabilities(x[:n], x[n:], novelty) for x in values.T], 1)
        targets = torch.cat([probabilities.new_zeros(n, FOLDS + 1), probabilities])
        values = ridge.values_without(targets - targets.mean(dim=0), folds)
    return probabilities


def _probabilities(bank: Tensor, traffic: Tensor, novelty: Tensor) -> Tensor:
    """Return the probability that each traffic row is unknown, from the regression's values."""
    surprise = EmpiricalDistribution.fit(bank.contiguous()).neg_log_survival(traffic.contiguous())
    return torch.sigmoid(surprise - (1 - novelty).log() / 2 - EVEN_ODDS)


def _stands_out(
    traffic: Tensor, novelty: Tensor, bank: Tensor, bank_novelty: Tensor, weights: Tensor
) -> bool:
    """Return whether too many novel traffic rows have higher values than novel bank rows.

    The bank's `weights` keep out the classes that the traffic lacks.
    """
    novel = traffic[novelty > MOST_NOVEL]
    familiar = traffic[novelty < FAMILIAR]
    familiar_weights = weights * (bank_novelty < FAMILIAR)
    weights = weights * (bank_novelty > MOST_NOVEL)
    if not (len(novel) and weights.any() and familiar_weights.any()):
        return False
    # Drift, such as another camera, raises the values of familiar rows too.
    drift = familiar.quantile(DRIFT_QUANTILE) - _quantile(bank, familiar_weights, DRIFT_QUANTILE)
    limit = _quantile(bank, weights, NOVEL_QUANTILE) + drift.clamp(min=0)
    share = float((novel > limit).float().mean())
    # The limit is noisy too, so both sets count towards the sample size.
    n = round(1 / (1 / len(novel) + float(weights.square().sum() / weights.sum() ** 2)))
    return binomial_p_value(round(share * n), n, TOLERATED_SHARE) < SIGNIFICANCE


def _ordinary_standing_out(
    traffic: Tensor, novelty: Tensor, bank: Tensor, weights: Tensor
) -> float:
    """Return the fraction of the most ordinary traffic whose values stand out from the bank's."""
    ordinary = traffic[novelty <= novelty.quantile(ORDINARY)]
    return float((ordinary > _quantile(bank, weights, NOVEL_QUANTILE)).float().mean())


def _quantile(values: Tensor, weights: Tensor, level: float) -> Tensor:
    """Return the weighted quantile of `values` at this `level`."""
    values, order = values.sort()
    so_far = weights[order].cpu().cumsum(dim=0)  # which CUDA may refuse for floats
    return values[int((so_far < level * float(weights.sum())).sum())]


def _ranks(scores: Tensor) -> Tensor:
    """Return the ranks in (0, 1). Only so can scores of training data and new data be compared."""
    return (upcast(scores.argsort(stable=True).argsort()) + 0.5) / len(scores)
