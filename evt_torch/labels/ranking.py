"""The classes that a sample is nearest to, in their order."""

import torch
from torch import Tensor

from ..data import Features
from .labeler import Labeler


def rank_classes(labeler: Labeler, samples: Features, top: int) -> list[list[int]]:
    """Return up to `top` labels for each sample. The first is the one that it gets if known.

    The others go by the logits where those give the label, and else by each class's nearest row.
    """
    if labeler.reads_logits and samples.logits is not None:
        labels, merit = _by_logits(labeler, samples.logits.cpu())
    else:
        labels, merit = (x.cpu() for x in labeler.evidence.closeness_to_classes(samples.embeddings))
    runners_up = labels[merit.argsort(dim=1, descending=True, stable=True)[:, :top]]
    pairs = zip(labeler.classify(samples).tolist(), runners_up.tolist(), strict=True)
    return [[first, *(x for x in others if x != first)][:top] for first, others in pairs]


def _by_logits(labeler: Labeler, logits: Tensor) -> tuple[Tensor, Tensor]:
    """Return the labels that may be given, and each sample's largest logit for each of them."""
    classes = labeler.classes
    is_allowed = torch.tensor(classes.allowed_outputs(), device="cpu")
    outputs = range(classes.outputs)
    given = torch.tensor(
        outputs if classes.gives_outputs else classes.label_of_outputs(), device="cpu"
    )
    without_logit = list(classes.taught().values())
    taught = torch.tensor(without_logit, dtype=torch.int64, device="cpu")
    labels = torch.cat([given[is_allowed], taught]).unique()
    merit = torch.full((len(logits), len(labels)), -torch.inf, device="cpu")
    place = torch.searchsorted(labels, given[is_allowed]).expand(len(logits), -1)
    return labels, merit.scatter_reduce(1, place, logits[:, is_allowed].float(), "amax")
