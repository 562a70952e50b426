"""`Fused`: which linear layer it uses, if any, and how it is fitted."""

from __future__ import annotations

from copy import deepcopy
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from typing_extensions import Unpack

from .._support import OpenSetWarning, to_float32, upcast
from ..detectors import (
    BankUpdate,
    Detector,
    LeaveOneOut,
    Matcher,
    Scorer,
    is_gallery,
    without_many_copies,
)
from ..detectors.bank import Bank, BankSubset, in_sample
from ..detectors.fused.logits import LinearLayer
from ..detectors.fused.matcher import FusedMatcher
from ..detectors.fused.terms import FusedScorer
from ..search import Backend
from ..stats import LabelMatch, binomial_p_value, check_accuracy
from .base import Head, Options

# The default head gives way to GEVC if the nearest row labels the bank clearly better.
TRIAL_ROWS = 1024
LEAST_LEAD = 0.03  # in accuracy; where classes are single clusters, the row seldom leads at all
SIGNIFICANCE = 0.001  # low, as Fused is the better head when in doubt


class Fused(Head):
    """Rejects a point on the joint evidence of neighbours, class means and logits.

    Each term is a published OOD score, or a close relative of one:

    | name in `explain` | published score |
    |---|---|
    | nearest distance | KNN with k = 1 (Sun et al., 2022) |
    | far from class centres | Mahalanobis (Lee et al., 2018); at length 1, Mahalanobis++ |
    | wide angle to class centres | the maximum cosine with a class mean, here after whitening |
    | between class centres | relative Mahalanobis, RMD (Ren et al., 2021), with one covariance |
    | near a decision boundary | fDBD (Liu and Qin, 2024) |
    | low logits | the energy score (Liu et al., 2020), after ReAct's clipping |
    | flat logits | the energy score of logits less their mean |
    | no clear top logit | MaxLogit (Hendrycks et al., 2022), of standardised logits |

    The last four need a linear layer. Each is standardised to t by its leave-one-out values, and
    adds w log(1 + eᵗ⁺ᵇ). That has no upper limit but is never negative, so one low value cannot
    cancel the others. The p-value is the fraction of fitted samples whose leave-one-out sum is as
    high, and the score is -log of that. From 400 classes up, only KNN, fDBD and the centred energy
    count.

    With no layer, the label is that of the class mean at the smallest angle after whitening, unless
    the nearest neighbour classifies the fitted samples more accurately. With a layer, a bare head
    labels by the nearest neighbour. `attach` gives the classifier's own labels.

    Args:
        linear: The classifier's final layer, whose input the embeddings are. `fit` copies its
            weights. Without one, `fit` needs labels. `attach` finds the layer itself.
        **options: The keywords of `Head`, such as `alpha`.

    Raises:
        TypeError: If `linear` is not an `nn.Linear`.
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
            self._linears = tuple(layer for layer in linears if layer.out_features > 1)
            self._borrows_linear = True

    def _layers(self) -> list[nn.Linear | LinearLayer]:
        """Return the layers that `fit` chooses from: the given ones, or else the saved one."""
        if self._linears or self._borrows_linear or not self.is_fitted:
            return list(self._linears)
        return [self.fitted_layer] if self.fitted_layer else []

    def _may_get_table(self) -> bool:
        return super()._may_get_table() and not self._layers()

    def _is_poor_default(self, bank: Bank, fitted: Detector | None) -> bool:
        if self._layers():
            return False
        if fitted is None:
            sizes = bank.labels.unique(return_counts=True)[1]
            return len(sizes) < 2 or bool(sizes.median() < 2)
        return _neighbours_beat_centres(fitted, self.backend)

    def _fit_matcher(self, update: BankUpdate, whole: BankSubset) -> Matcher:
        """Fit the statistics that need no neighbours, with a copy of the final layer if any."""
        match = update.match
        if update.old and isinstance(update.old.matcher, FusedMatcher):
            return update.old.matcher.updated(update, match)
        layers = self._layers()
        if not layers:
            if not update.history.labelled:
                raise ValueError(
                    "Fused needs the classifier's final layer or labels; pass labels to fit, or "
                    "the layer as in Fused(resnet.fc), or use GEVC, which needs neither"
                )
            return FusedMatcher.fit(update, None, None)
        rows = update.bank.rows
        weights = _weights(layers, rows.shape[1] - update.part_columns)
        weight, bias = (to_float32(upcast(x.detach().to(rows.device))) for x in weights)
        weight = F.pad(weight, (update.part_columns, 0))  # the logits do not depend on those
        normalizer = deepcopy(update.normalizer)  # a saved file cannot share tensors
        layer = LinearLayer(weight=weight, bias=bias, normalizer=normalizer)
        # A layer that the user gave may have other outputs than the network.
        return FusedMatcher.fit(update, layer, match if self._borrows_linear else None)

    def _check_fit(self, fitted: Detector) -> list[OpenSetWarning]:
        rule = cast(FusedMatcher, fitted.matcher).rule
        if rule is None or self._borrows_linear:  # `attach` checks the network itself
            return []
        return check_accuracy(LabelMatch(*rule.match), fitted.bank.labels, "low_accuracy_of_layer")

    def _fit_scorer(self, sample: LeaveOneOut) -> Scorer:
        """Standardise the statistics on the `sample`, and choose how to label."""
        bank, matcher, rows, matches = sample
        assert isinstance(matcher, FusedMatcher)
        rows, matches = without_many_copies(rows, matches)
        extra = matcher.extra_statistics(bank.points(rows), bank)
        tables = matcher.terms, matcher.new_class_terms
        new_labels = matcher.new_labels()
        scorer = FusedScorer.fit(matches, extra, bank, tables, matcher.outputs, new_labels)
        if is_gallery(bank):
            scorer = scorer.replace(falls_below_zero=True)
        if not matcher.may_label_by_centre:
            return scorer

        # The centres label better, unless a class has several clusters, as many tables have.
        by_centre = scorer.replace(centre_labels=matcher.moments.classes.clone())
        row_hits = (scorer.label(matches, extra, bank) == bank.labels[rows]).sum()
        centre_hits = (by_centre.label(matches, extra, bank) == bank.labels[rows]).sum()
        return by_centre if centre_hits > 0 and centre_hits >= row_hits else scorer


def _neighbours_beat_centres(fitted: Detector, backend: Backend) -> bool:
    """Return whether the nearest row classifies clearly better than the nearest centre.

    That happens when a class has several clusters, as with coarse labels.
    """
    bank = fitted.bank
    whole = fitted.whole_bank(backend)
    matcher = cast(FusedMatcher, fitted.matcher)
    rows = whole.index[in_sample(whole.take(bank.positions), TRIAL_ROWS, fitted.history.seed)]
    points = bank.points(rows)
    labels = bank.labels[rows]
    centre = matcher.centres_without(points, bank).nearest
    by_row = bank.labels[matcher.match(whole, points, 1).row] == labels
    by_centre = matcher.moments.classes[centre] == labels
    wins = int((by_row & ~by_centre).sum())
    losses = int((by_centre & ~by_row).sum())
    is_clear = binomial_p_value(wins, wins + losses, 0.5) < SIGNIFICANCE
    return is_clear and wins - losses > LEAST_LEAD * len(rows)


def _weights(layers: list[nn.Linear | LinearLayer], width: int) -> tuple[Tensor, Tensor]:
    """Return the weight and bias of the last layer that takes `width` columns."""
    layer = next((x for x in reversed(layers) if x.weight.shape[1] == width), layers[-1])
    weight = layer.weight
    bias = layer.bias
    if isinstance(layer, LinearLayer) and not weight[:, :-width].any():
        weight = weight[:, -width:]  # an earlier fit has padded it
    if weight.shape[1] != width:
        raise ValueError(
            f"embeddings have {width} dimensions but the linear layer takes {weight.shape[1]}; "
            "fit on that layer's input, or use Fused() with labels and no layer"
        )
    if len(weight) < 2:
        raise ValueError(
            "the linear layer has one output, so no logits to compare; "
            "use Fused() with labels and no layer"
        )
    bias = torch.zeros_like(weight[:, 0]) if bias is None else bias
    if not (weight.isfinite().all() and bias.isfinite().all()):
        raise ValueError("the linear layer's weights are NaN or infinite; load trained ones")
    return weight, bias
