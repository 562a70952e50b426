"""A linear score for each class, whose softmax says how sure a label is."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support import blocks, ratio, upcast
from ..stats import LabelMatch
from .detector import Detector
from .fused.mahalanobis import ClassMoments, Mahalanobis, is_wide
from .fused.matcher import BLOCK, FusedMatcher


class ClassScores(NamedTuple):
    """The scores `weight` x + `bias` of the classes in `labels`, which may repeat.

    If it `reads_layer`, x is an embedding. Otherwise x is a normalised one.
    """

    weight: Tensor
    bias: Tensor
    labels: Tensor
    reads_layer: bool


def class_scores(detector: Detector) -> ClassScores:
    """Return the final layer's logits if each class has an output, and else the class means'."""
    by_layer = layer_scores(detector)
    if by_layer is not None and set(detector.history.classes) <= set(by_layer.labels.tolist()):
        return by_layer
    return _by_class_means(detector)


def layer_scores(detector: Detector) -> ClassScores | None:
    """Return the final layer's logits for the fitted classes, if the detector has such a layer."""
    matcher = detector.matcher
    if not isinstance(matcher, FusedMatcher) or matcher.layer is None or matcher.rule is None:
        return None
    match = LabelMatch(*matcher.rule.match)
    classes = detector.history.classes
    if match.relation in ("unrelated", "single") or set(classes).isdisjoint(match.label_of):
        return None
    labels = detector.bank.labels.new_tensor(match.label_of)
    is_fitted = torch.isin(labels, labels.new_tensor(classes))
    layer = matcher.layer
    return ClassScores(layer.weight[is_fitted], layer.bias[is_fitted], labels[is_fitted], True)


def _by_class_means(detector: Detector) -> ClassScores:
    """Score a class by the whitened sample's length in its direction, as `Fused` labels."""
    moments = _moments(detector)
    means = Mahalanobis.fit(moments, corrects_noise=False)
    directions = ratio(means.centres, means.sizes.sqrt()[:, None])
    weight, bias = means.as_linear(directions)
    return ClassScores(weight, bias, moments.classes, False)


def _moments(detector: Detector) -> ClassMoments:
    """Return the moments of the bank by label."""
    matcher = detector.matcher
    if isinstance(matcher, FusedMatcher) and matcher.layer is None:
        return matcher.moments
    bank = detector.bank
    if is_wide(bank.rows):
        return ClassMoments.of(bank.rows, upcast(bank.rows), bank.labels)
    moments = ClassMoments.empty(bank.rows)
    for block in blocks(len(bank), BLOCK):
        rows = upcast(bank.rows[block])
        moments = moments.add(rows, rows, bank.labels[block])
    return moments
