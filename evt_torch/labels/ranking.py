"""The classes that a sample is nearest to, in their order."""

import torch
from torch import Tensor

from .._support import blocks, squared_distances
from ..data import Samples
from .rule import LabelRule

PAIRS_AT_ONCE = 2**22  # of a sample and a bank row


def rank_classes(rule: LabelRule, samples: Samples, top: int) -> list[list[int]]:
    """Return up to `top` labels for each sample. The first is the one that it gets if known.

    The others go by the logits where those give the label, and else by each class's nearest row.
    """
    if rule.reads_logits and samples.logits is not None:
        labels, merit = _by_logits(rule, samples.logits.cpu())
    else:
        labels, merit = _by_nearest_row(rule, samples.embeddings)
    runners_up = labels[merit.argsort(dim=1, descending=True, stable=True)[:, :top]]
    pairs = zip(rule.classify_samples(samples).tolist(), runners_up.tolist(), strict=True)
    return [[first, *(x for x in others if x != first)][:top] for first, others in pairs]


def _by_logits(rule: LabelRule, logits: Tensor) -> tuple[Tensor, Tensor]:
    """Return the labels that may be given, and each sample's largest logit for each of them."""
    classes = rule.classes
    is_allowed = torch.tensor(classes.allowed_outputs(), device="cpu")
    outputs = range(classes.outputs)
    given = torch.tensor(
        outputs if classes.gives_outputs else classes.label_of_outputs(), device="cpu"
    )
    taught = torch.tensor(
        list(classes.taught().values()), dtype=torch.int64, device="cpu"
    )  # they have no logit
    labels = torch.cat([given[is_allowed], taught]).unique()
    merit = torch.full((len(logits), len(labels)), -torch.inf, device="cpu")
    place = torch.searchsorted(labels, given[is_allowed]).expand(len(logits), -1)
    return labels, merit.scatter_reduce(1, place, logits[:, is_allowed].float(), "amax")


def _by_nearest_row(rule: LabelRule, embeddings: Tensor) -> tuple[Tensor, Tensor]:
    """Return the bank's labels, and minus each sample's squared distance to each of them."""
    fitted = rule.head.require_fitted()
    bank = fitted.bank
    rows = fitted.normalizer(fitted.check(embeddings)).rows
    labels, place = bank.labels.unique(return_inverse=True)
    merit = rows.new_full((len(rows), len(labels)), -torch.inf)
    for block in blocks(len(bank), PAIRS_AT_ONCE // max(len(rows), bank.rows.shape[1])):
        closeness = -squared_distances(rows, bank.rows[block]).float()
        merit = merit.scatter_reduce(1, place[block].expand(len(rows), -1), closeness, "amax")
    return labels.cpu(), merit.cpu()
