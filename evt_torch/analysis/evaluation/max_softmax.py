"""The baseline MSP, which rejects where the network's largest softmax is low."""

import torch
from torch import Tensor

from ..._support import in_class_blocks, upcast
from ...data import Features
from ...labels import Labeler

ROUNDING = 0.01  # of a sum of probabilities in half precision


def max_softmax_score(samples: Features, labeler: Labeler) -> Tensor | None:
    """Return a score `(n,)` that falls as the largest softmax rises.

    The logits are the network's, or else those of the head's layer. With neither it is None, and
    so it is for logits that `fit` has set aside, since those are of other classes.
    """
    layer = labeler.evidence.final_layer
    if layer is None and labeler.classes.has_set_logits_aside:
        return None

    def log_odds(logits: Tensor) -> Tensor:
        return _log_odds_against_top(logits.cpu().double(), labeler)

    if samples.logits is not None:
        return in_class_blocks(log_odds, samples.logits.shape[1], samples.logits)
    if layer is None:
        return None
    rows = labeler.evidence.check(samples.embeddings)
    return in_class_blocks(lambda z: log_odds(layer(upcast(z))), len(layer.bias), rows)


def _log_odds_against_top(scores: Tensor, labeler: Labeler) -> Tensor:
    """Return the log odds against the top class, since a sure network's softmax rounds to 1.

    Where the logits give the label, only the outputs that may be given count.
    """
    are_probabilities = (scores >= 0).all() and (scores.sum(dim=1) - 1).abs().max() < ROUNDING
    logits = scores.log() if are_probabilities else scores
    allowed = labeler.classes.allowed_outputs()
    if labeler.reads_logits and sum(allowed) > 1 and len(allowed) == scores.shape[1]:
        logits = logits[:, allowed]
    top, best = logits.max(dim=1, keepdim=True)
    return (logits.scatter(1, best, -torch.inf).logsumexp(dim=1) - top[:, 0]).nan_to_num()
