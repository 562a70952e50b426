"""`Fused`: its five statistics, and their sum."""

from copy import deepcopy
from typing import cast

import torch
from torch import Tensor, nn
from typing_extensions import Unpack

from ..._support.tensors import blocks, softplus, to_float32, upcast
from ...bank.base import Bank
from ...bank.normalizer import Points
from ...bank.subset import BankSubset, Matches
from ...fitting.distribution import EmpiricalDistribution
from ...fitting.leave_one_out import LeaveOneOut
from ...fitting.scoring import Matcher, Scorer
from ...fitting.updates import BankUpdate
from ..base import Head, Options
from .logits import LinearLayer, LogitStatistics
from .mahalanobis import ClassMoments, Mahalanobis

BLOCK = 4096


class Fused(Head):
    """Rejects a point on the joint evidence of five statistics, each high for a novel one.

    They are the distance to the nearest bank row, the Mahalanobis distance to the nearest class
    centre, and three readings of the logits, negated: the margin to the decision boundaries, their
    log-sum-exp, and the top one's z-score among all of them. Each is standardised to t by its
    leave-one-out values, and adds log(1 + eᵗ⁺¹), which has no upper limit but is never negative, so
    one low value cannot cancel the others. The Mahalanobis distance detects only far unknowns, and
    adds 2 log(1 + eᵗ⁻¹), which is little until it is extreme. The p-value is the share of bank
    rows whose leave-one-out sum is as high, and the score is -log of that.

    Args:
        linear: The classifier's final layer, whose input the embeddings are. `fit` copies its
            weights. It can be None for a head that will be attached or loaded.

    See `Head` for the other arguments.
    """

    _kind = "Fused"
    max_leave_one_out = 4096  # every change to the bank computes their statistics again
    _linears: tuple[nn.Linear, ...] = ()  # in a tuple, so as not to become submodules
    _borrows_linear = False  # whether they came from `set_final_layer`

    def __init__(self, linear: nn.Linear | None = None, **options: Unpack[Options]) -> None:
        super().__init__(**options)
        if not (linear is None or isinstance(linear, nn.Linear)):
            raise TypeError(
                f"linear is {type(linear).__name__}, not an nn.Linear; "
                "pass the classifier's final layer, such as resnet.fc"
            )
        self._linears = () if linear is None else (linear,)

    def _use_linears(self, linears: tuple[nn.Linear, ...]) -> None:
        if self._borrows_linear or not self._linears:
            self._linears, self._borrows_linear = linears, True

    def _fit_matcher(self, update: BankUpdate, whole: BankSubset) -> Matcher:
        if update.old and isinstance(update.old.matcher, FusedMatcher):
            return FusedMatcher.fit(update, update.old.matcher.layer)
        width, device = update.bank.rows.shape[1], update.bank.rows.device
        weight, bias = (to_float32(upcast(x.detach().to(device))) for x in self._weights(width))
        normalizer = deepcopy(update.normalizer)  # a saved file cannot share tensors
        layer = LinearLayer(weight=weight, bias=bias, normalizer=normalizer)
        return FusedMatcher.fit(update, layer)

    @property
    def fitted_weight(self) -> Tensor:
        """The copy of the linear layer's weight, by which `attach` recognises the network."""
        return cast(FusedMatcher, self.require_fitted().matcher).layer.weight

    def _weights(self, width: int) -> tuple[Tensor, Tensor]:
        """The weight and bias of the layer that takes `width` columns; or else the saved ones."""
        layers: list[nn.Linear | LinearLayer] = list(self._linears)
        if not layers and self.fitted and isinstance(self.fitted.matcher, FusedMatcher):
            layers = [self.fitted.matcher.layer]
        if not layers:
            raise ValueError(
                "Fused needs the classifier's final layer; pass it, as in Fused(resnet.fc), "
                "or use GEVC, which needs none"
            )
        layer = next((x for x in reversed(layers) if x.weight.shape[1] == width), layers[-1])
        weight, bias = layer.weight, layer.bias
        if weight.shape[1] != width:
            raise ValueError(
                f"embeddings have {width} columns but the linear layer takes {weight.shape[1]}; "
                "fit on that layer's input, or use GEVC"
            )
        if len(weight) < 2:
            raise ValueError("the linear layer has one output, so no classes to compare; use GEVC")
        bias = torch.zeros_like(weight[:, 0]) if bias is None else bias
        if not (weight.isfinite().all() and bias.isfinite().all()):
            raise ValueError("the linear layer's weights are NaN or infinite; load trained ones")
        return weight, bias

    def _fit_scorer(self, sample: LeaveOneOut) -> Scorer:
        bank, matcher, rows, matches = sample
        assert isinstance(matcher, FusedMatcher)
        extra = matcher.extra_statistics(bank.points(rows), bank)
        values = _statistics(matches, extra)
        mean, std = values.mean(dim=0), values.std(dim=0)
        # A statistic that is constant but for rounding says nothing.
        inverse_std = torch.where(std > 8 * torch.finfo(torch.float32).eps * mean.abs(), 1 / std, 0)
        outputs = len(matcher.layer.weight)
        sums = _sum((values - mean) * inverse_std, extra, bank.labels[matches.row] >= outputs)
        total = EmpiricalDistribution.fit(sums)
        return FusedScorer(mean=mean, inverse_std=inverse_std, outputs=outputs, total=total)


class FusedMatcher(Matcher):
    """Adds the four statistics that need no neighbours."""

    layer: LinearLayer
    labelled: bool
    moments: ClassMoments
    mahalanobis: Mahalanobis
    logit_statistics: LogitStatistics

    @classmethod
    def fit(cls, update: BankUpdate, layer: LinearLayer) -> "FusedMatcher":
        bank, change, labelled = update.bank, update.change, update.history.labelled
        moments, parts = ClassMoments.empty(bank.rows), [(bank.local(), 1)]
        if update.old and change and isinstance(old := update.old.matcher, FusedMatcher):
            moments = old.moments
            parts = [(bank.select(slice(change.first_new, None)), 1), (change.removed, -1)]
        for part, sign in parts:
            for block in blocks(len(part), BLOCK) if len(part) else ():
                z = layer.normalizer.restore(Points(part.rows[block], part.lengths[block]))
                classes = _classes(z, part.labels[block], layer, labelled)
                moments = moments.add(part.rows[block], z, classes, sign)
        moments = moments.gathered(bank)
        return cls(
            layer=layer,
            labelled=labelled,
            moments=moments,
            mahalanobis=Mahalanobis.fit(moments),
            logit_statistics=LogitStatistics.fit(layer, moments),
        )

    def extra_statistics(self, points: Points, bank: Bank) -> Tensor:
        """The distance to the nearest class centre, the negated logit statistics, and a flag.

        The flag is 1 where that centre is of a class that the layer does not have.
        """
        z, rows = self.layer.normalizer.restore(points), points.rows
        if points.leave_out is None:
            squares = self.mahalanobis.squared_distances(rows)
        else:
            classes = _classes(z, bank.labels[points.leave_out], self.layer, self.labelled)
            squares = self.mahalanobis.squared_distances_left_out(rows, classes, self.moments)
        square, centre = squares.min(dim=1)
        is_new = upcast(self.moments.classes[centre] >= len(self.layer.bias))
        return torch.stack([square.sqrt(), *(-x for x in self.logit_statistics(z)), is_new], dim=1)


class FusedScorer(Scorer):
    """Standardises the statistics and ranks their sum. Labels from `outputs` up are new classes."""

    mean: Tensor
    inverse_std: Tensor
    outputs: int
    total: EmpiricalDistribution

    def forward(self, matches: Matches, extra: Tensor | None, bank: Bank) -> Tensor:
        assert extra is not None
        t = (_statistics(matches, extra) - self.mean) * self.inverse_std
        return self.total.neg_log_survival(_sum(t, extra, bank.labels[matches.row] >= self.outputs))


def _sum(t: Tensor, extra: Tensor, neighbour_is_new: Tensor) -> Tensor:
    neighbour, logits = softplus(t[:, :1] + 1), softplus(t[:, 2:] + 1)
    # For a class that the network never had, the neighbour's term replaces those of the logits.
    logits = torch.where((neighbour_is_new | (extra[:, -1] > 0))[:, None], neighbour, logits)
    return neighbour[:, 0] + 2 * softplus(t[:, 1] - 1) + logits.sum(dim=1)


def _statistics(matches: Matches, extra: Tensor) -> Tensor:
    return torch.cat([matches.distance, extra[:, :-1]], dim=1)


def _classes(embeddings: Tensor, labels: Tensor, layer: LinearLayer, labelled: bool) -> Tensor:
    """Where `fit` had no labels, the layer's predictions stand in."""
    return labels if labelled else layer(embeddings).argmax(dim=1).where(labels == 0, labels)
