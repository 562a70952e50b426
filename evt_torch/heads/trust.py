"""Whether a network's logits know the data's classes, or only its embeddings do.

The logits are set aside if the class centres label a sample of the fitted rows clearly better, by a
sign test. Where the classes' outputs were picked from among more, the lead alone decides, since
some output suits any class.
"""

import math
from typing import cast

import torch
from torch import Tensor
from torch.nn import functional as F

from .._support import OpenSetWarning, from_array, is_close, make_warning, upcast
from ..backbone.locating.final_layers import LINEAR_TOLERANCE, fit_output
from ..data import Features, FinalLayer, all_gather
from ..detectors import Detector
from ..detectors.bank import in_sample
from ..detectors.fused.mahalanobis import ClassMoments, Mahalanobis
from ..labels import ClassMap, best_ranked
from ..stats import LabelMatch, binomial_p_value, check_accuracy

# These two keep the trial under a second.
TRIAL_ROWS = 2048
TRIAL_COLUMNS = 2048
# A smaller lead of the centres is not worth giving up logits that help to detect unknowns. It is
# the same margin by which the default head gives way to GEVC.
LEAST_LEAD = 0.03
SIGNIFICANCE = 0.05


def logits_know_classes(
    samples: Features, labels: Tensor, match: LabelMatch, is_sharded: bool
) -> bool:
    """Return whether every class has an output, and the outputs tell the classes well.

    Well means not clearly worse than the classes' centres among the embeddings do.

    Args:
        samples: The fitted data; this rank's share of it if the head `is_sharded`.
        labels: Their labels `(n,)`.
        match: How those relate to the outputs.
    """
    rows, ranking, truth, classes = _trial_set(samples, labels, is_sharded)
    if len(classes) < 2 or not classes <= set(match.label_of):
        return False
    if match.relation in ("unrelated", "single") and len(classes) != samples.outputs:
        return False

    by_logits = _logits_are_right(ranking, truth, match, classes)
    if by_logits.float().mean() >= 1 - LEAST_LEAD:
        return True
    by_centres = _centres_are_right(rows, truth)
    wins = int((by_centres & ~by_logits).sum())
    losses = int((by_logits & ~by_centres).sum())
    if wins - losses <= LEAST_LEAD * len(truth):
        return True
    # Among many outputs some will suit any class, so a choice of them gets no benefit of the doubt.
    is_choice = match.relation in ("grouped", "reordered") and len(classes) < samples.outputs
    is_chance = binomial_p_value(wins, wins + losses, 0.5) >= SIGNIFICANCE
    return is_chance and not is_choice


def _trial_set(
    samples: Features, labels: Tensor, is_sharded: bool
) -> tuple[Tensor, Tensor, Tensor, set[int]]:
    """Return the rows, rankings and labels of some known samples, and all the classes."""
    known = (labels >= 0).nonzero()[:, 0]
    chosen = known[in_sample(torch.arange(len(known), device="cpu"), TRIAL_ROWS, seed=0)]
    trial = samples.select(chosen)
    rows = from_array(trial.embeddings).cpu()
    rows = rows[:, :: math.ceil(rows.shape[1] / TRIAL_COLUMNS)].clone()
    share = rows, cast(Tensor, trial.ranking), labels[chosen], labels[known].unique()
    shares = all_gather(share) if is_sharded else [share]
    rows, ranking, truth, classes = (torch.cat(parts) for parts in zip(*shares, strict=True))
    return rows, ranking, truth, set(classes.tolist())


def _logits_are_right(
    ranking: Tensor, truth: Tensor, match: LabelMatch, classes: set[int]
) -> Tensor:
    """Return whether the logits give each sample its class, choosing among the `classes`."""
    label_of = torch.tensor(match.label_of, device="cpu")
    if match.relation != "grouped":
        output = best_ranked(
            ranking, torch.isin(label_of, torch.tensor(sorted(classes), device="cpu"))
        )
        return (output >= 0) & (label_of[output] == truth)
    # The groups were made from these very samples. One that alone won its output proves nothing.
    output = ranking[:, 0].long()
    is_right = label_of[output] == truth
    hits = output[is_right].bincount(minlength=len(label_of))
    return is_right & (hits[output] > 1)


def _centres_are_right(rows: Tensor, truth: Tensor) -> Tensor:
    """Label each row as `Fused` would with no logits, as if the row were not among the others."""
    rows = F.normalize(upcast(rows).nan_to_num(0, 0, 0))  # the head reports such values itself
    if not rows.any():
        return torch.zeros_like(truth, dtype=torch.bool)
    moments = ClassMoments.of(rows, rows, truth)
    centres = Mahalanobis.fit(moments, corrects_noise=False).left_out(rows, truth, moments)
    return moments.classes[centres.most_aligned] == truth


def check_logits(
    classes: ClassMap, detector: Detector, may_be_projection: bool
) -> list[OpenSetWarning]:
    """Return a warning if the labels speak against the network, or against its being logits."""
    match = classes.match
    if match is None:
        return []
    if may_be_projection and match.relation in ("reordered", "grouped") and classes.gives_outputs:
        return [make_warning("flat_logits")]
    if not classes.gives_outputs and len(classes.fitted) != classes.outputs:
        return []  # a stock network on other classes, which is a common and sound use
    kind = "low_accuracy_of_outputs" if classes.gives_outputs else "low_accuracy"
    return check_accuracy(match, detector.bank.labels, kind)


def check_final_layer(detector: Detector, network: FinalLayer) -> list[OpenSetWarning]:
    """Return a warning if a layer that the user gave to `Fused` is not the `network`'s own."""
    layer = detector.final_layer
    if layer is None or network.example is None or len(network.example[0]) == 0:
        return []
    if network.linear and is_close(network.linear.weight, layer.weight, 0):
        return []
    logits, embeddings = network.example
    # The layer ignores any columns of inner layers, which come first.
    padding = layer.weight.shape[1] - embeddings.shape[1]
    own_logits = layer(F.pad(upcast(embeddings.to(layer.weight.device)), (padding, 0)))
    is_same = fit_output([own_logits], logits, LINEAR_TOLERANCE)
    return [] if is_same else [make_warning("other_final_layer")]
