"""What the classifier says on its own: its labels, and the baselines that read its logits."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from ..._support import in_class_blocks, upcast
from ...data import Features
from ...detectors import Detector
from ...detectors.class_scores import layer_scores
from ...labels import Labeler

ROUNDING = 0.01  # of a sum of probabilities in half precision

Scores = TypeVar("Scores", Tensor, dict[str, Tensor])


def layer_labels(samples: Features, detector: Detector) -> Tensor | None:
    """Return the labels by the detector's final layer, which a bare `Fused(linear)` does not give.

    It is None if there is no layer, or if its outputs are not the fitted classes.
    """
    layer = layer_scores(detector)
    if layer is None:
        return None

    def best_class(embeddings: Tensor) -> Tensor:
        logits = upcast(embeddings) @ upcast(layer.weight).T + layer.bias
        return layer.labels[logits.argmax(dim=1)]

    return in_class_blocks(best_class, len(layer.labels), detector.check(samples.embeddings)).cpu()


def max_softmax_score(samples: Features, labeler: Labeler) -> Tensor | None:
    """Return the MSP score `(n,)`, which falls as the largest softmax rises, if there are logits.

    It is the log odds against the top class, since a confident network's softmax rounds to 1.
    """
    if samples.logits is not None and _are_probabilities(samples.logits):
        return _from_logits(_log_odds_of_probabilities, samples.logits, samples, labeler)
    return _from_logits(_log_odds_against_top, samples.logits, samples, labeler)


def logit_size_scores(samples: Features, labeler: Labeler) -> dict[str, Tensor]:
    """Return the max logit and energy scores by name, or nothing if there are no raw logits.

    These two read the size of the logits. A softmax or a log-softmax has removed that, and a
    single logit never had it, as it is only the difference between two classes.
    """
    logits = samples.logits
    without_size = _are_probabilities, _are_log_probabilities, _are_from_one_logit
    if logits is not None and any(check(logits) for check in without_size):
        logits = None

    def scores(some: Tensor) -> dict[str, Tensor]:
        return {"max_logit": -some.amax(dim=1), "energy": -some.logsumexp(dim=1)}

    return _from_logits(scores, logits, samples, labeler) or {}


def _from_logits(
    score: Callable[[Tensor], Scores], logits: Tensor | None, samples: Features, labeler: Labeler
) -> Scores | None:
    """Return the `score` of these `logits`, or else of those that the head's layer computes.

    With neither it is None. So it is for logits that `fit` has found to be of other classes.
    Where the logits give the label, only the outputs that may be given count.
    """
    layer = labeler.evidence.final_layer
    if layer is None and (logits is None or labeler.classes.has_set_logits_aside):
        return None
    allowed = labeler.classes.allowed_outputs()
    may_restrict = labeler.reads_logits and sum(allowed) > 1

    def of_logits(some: Tensor) -> Scores:
        some = some.cpu().double()
        return score(some[:, allowed] if may_restrict and len(allowed) == some.shape[1] else some)

    if logits is not None:
        return in_class_blocks(of_logits, logits.shape[1], logits)
    embeddings = labeler.evidence.check(samples.embeddings)
    return in_class_blocks(lambda z: of_logits(layer(upcast(z))), len(layer.bias), embeddings)


def _log_odds_against_top(logits: Tensor) -> Tensor:
    top, best = logits.max(dim=1, keepdim=True)
    others = logits.scatter(1, best, -torch.inf)
    return (others.logsumexp(dim=1) - top[:, 0]).nan_to_num()


def _log_odds_of_probabilities(probabilities: Tensor) -> Tensor:
    return _log_odds_against_top(probabilities.log())


def _are_probabilities(outputs: Tensor) -> bool:
    sums = outputs.sum(dim=1, dtype=torch.float32)
    return bool(outputs.min() >= 0 and (sums - 1).abs().max() < ROUNDING)


def _are_log_probabilities(outputs: Tensor) -> bool:
    return bool(outputs.max() <= 0) and _are_probabilities(outputs.float().exp())


def _are_from_one_logit(outputs: Tensor) -> bool:
    """Return whether the first of two columns is constant, as a backbone makes it for one logit."""
    return outputs.shape[1] == 2 and bool((outputs[:, 0] == outputs[0, 0]).all())
