"""`Fused`: its five statistics, and their sum."""

from copy import deepcopy
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn
from typing_extensions import Unpack

from ..._support.tensors import is_among, softplus, to_float32, upcast
from ...bank.base import Bank
from ...bank.subset import BankSubset, Matches
from ...fitting.distribution import EmpiricalDistribution
from ...fitting.label_matching import LabelMatch, check_accuracy
from ...fitting.leave_one_out import LeaveOneOut
from ...fitting.scoring import Matcher, Scorer
from ...fitting.state import FittedState
from ...fitting.updates import BankUpdate
from ..base import Head, Options
from .logits import LinearLayer
from .matcher import FusedMatcher

MOST_COPIES = 0.1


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
    _takes_tables = False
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

    def _findings(self, fitted: FittedState) -> dict[str, str]:
        rule = cast(FusedMatcher, fitted.matcher).rule
        if rule is None or self._borrows_linear:  # `attach` checks the network itself
            return {}
        return check_accuracy(LabelMatch(*rule.match), fitted.bank.labels, "use GEVC")

    @property
    def fitted_layer(self) -> LinearLayer:
        """The copy of the linear layer, which `attach` checks against the network."""
        return cast(FusedMatcher, self.require_fitted().matcher).layer

    def _weights(self, width: int) -> tuple[Tensor, Tensor]:
        """The weight and bias of the layer that takes `width` columns; or else the saved ones."""
        layers: list[nn.Linear | LinearLayer] = list(self._linears)
        if not layers and self._borrows_linear:
            raise ValueError(
                "Fused needs a linear layer that makes the logits from the embeddings, and this "
                "network has none; use GEVC, or pass a linear probe, as in Fused(probe)"
            )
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
        # Many exact copies would make every new row's nearest distance look large.
        is_distinct = matches.distance[:, 0] > 0
        if is_distinct.float().mean() < 1 - MOST_COPIES and is_distinct.sum() > 2:
            rows, matches = rows[is_distinct], matches.select(is_distinct)
        extra = matcher.extra_statistics(bank.points(rows), bank)
        values = _statistics(matches, extra)
        mean, std = values.mean(dim=0), values.std(dim=0)
        # A statistic that is constant but for rounding says nothing.
        inverse_std = torch.where(std > 8 * torch.finfo(torch.float32).eps * mean.abs(), 1 / std, 0)
        outputs, new = len(matcher.layer.weight), matcher.new_labels()
        is_new = _is_new(bank.labels[matches.row], outputs, new)
        total = EmpiricalDistribution.fit(
            _sum(*_terms((values - mean) * inverse_std, extra, is_new))
        )
        return FusedScorer(
            mean=mean, inverse_std=inverse_std, outputs=outputs, total=total, new_labels=new
        )


class _Terms(NamedTuple):
    neighbour: Tensor
    centre: Tensor
    logits: Tensor
    is_new: Tensor


class FusedScorer(Scorer):
    """Standardises the statistics and ranks their sum. See `FusedMatcher.new_labels`."""

    mean: Tensor
    inverse_std: Tensor
    outputs: int
    total: EmpiricalDistribution
    new_labels: list[int] | None = None

    def forward(self, matches: Matches, extra: Tensor | None, bank: Bank) -> Tensor:
        return self.total.neg_log_survival(_sum(*self._terms(matches, extra, bank)))

    def terms(self, matches: Matches, extra: Tensor | None, bank: Bank) -> dict[str, Tensor]:
        neighbour, centre, logits, is_new = self._terms(matches, extra, bank)
        names = "near a decision boundary", "low logits", "no clear top logit"
        distances = {
            "nearest distance": neighbour * (1 + 3 * is_new),
            "far from class centres": centre,
        }
        return distances | dict(zip(names, (logits * ~is_new[:, None]).T, strict=True))

    def _terms(self, matches: Matches, extra: Tensor | None, bank: Bank) -> _Terms:
        assert extra is not None
        t = (_statistics(matches, extra) - self.mean) * self.inverse_std
        return _terms(t, extra, _is_new(bank.labels[matches.row], self.outputs, self.new_labels))


def _is_new(labels: Tensor, outputs: int, new_labels: list[int] | None) -> Tensor:
    return labels >= outputs if new_labels is None else is_among(labels, new_labels)


def _terms(t: Tensor, extra: Tensor, neighbour_is_new: Tensor) -> _Terms:
    is_new = neighbour_is_new | (extra[:, -1] > 0)
    return _Terms(softplus(t[:, 0] + 1), 2 * softplus(t[:, 1] - 1), softplus(t[:, 2:] + 1), is_new)


def _sum(neighbour: Tensor, centre: Tensor, logits: Tensor, is_new: Tensor) -> Tensor:
    # For a class that the network never had, the neighbour's term replaces those of the logits.
    return neighbour + centre + torch.where(is_new[:, None], neighbour[:, None], logits).sum(dim=1)


def _statistics(matches: Matches, extra: Tensor) -> Tensor:
    return torch.cat([matches.distance, extra[:, :-1]], dim=1)
