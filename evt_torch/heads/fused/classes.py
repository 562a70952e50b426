"""Which of the final layer's outputs each bank row belongs to."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._support.hashing import hash_integers
from ..._support.tensors import to_float32
from ...bank.base import Bank
from ...fitting.leave_one_out import row_chunks
from ...fitting.updates import BankUpdate
from ...labels.matching import LabelMatch, match_labels
from ...saving.records import Record
from .logits import LinearLayer

SAMPLE_ROWS = 4096  # whose logits are computed at each change of the bank
ROWS_PER_OUTPUT = 16  # at least, without labels, so that each known output shows
ROWS_PER_LABEL = 10  # at least, so that each label's usual output shows
# Without labels, an output counts as known if it has this share of a typical class's rows ...
COMMON_SHARE = 2 / 3
# ... or this many rows, whose mean margin over the common classes reaches this quantile of theirs.
RARE_ROWS = 3
RARE_MARGIN = 0.25


class ClassRule(Record):
    """The `classes` of the ascending `labels`: an output, a number beyond them, or -1.

    Rows with -1 belong to the largest of the `known_outputs`. `match` is a `LabelMatch`. It
    `is_given` if an attached classifier found it, and else found here.
    """

    labels: Tensor
    classes: Tensor
    known_outputs: Tensor
    match: Sequence[Any]
    is_given: bool | None = None

    @classmethod
    def fit(cls, update: BankUpdate, layer: LinearLayer, given: LabelMatch | None) -> "ClassRule":
        """Find each label's output from a sample of the bank, unless the match is `given`."""
        bank = update.bank
        added = update.history.added
        outputs = len(layer.bias)
        rows = _sample(bank, outputs, update.history.seed)

        def logits(rows: Tensor) -> Iterator[Tensor]:
            for some in row_chunks(rows):  # in float32, and in place to keep autocast out
                z = to_float32(layer.normalizer.restore(bank.points(some)))
                yield layer.bias.repeat(len(z), 1).addmm_(z, layer.weight.T)

        predicted = torch.cat([block.argmax(dim=1) for block in logits(rows)])
        match = given or match_labels(bank.labels[rows], predicted, outputs, added)

        labels = bank.labels.unique()
        output_of = match.output_of()
        if match.is_one_to_one:
            classes = [output_of.get(label, outputs + label) for label in labels.tolist()]
        else:
            is_new = set(added) - output_of.keys()
            classes = [outputs + label if label in is_new else -1 for label in labels.tolist()]
        by_label = labels.new_tensor(classes)
        asked = by_label[torch.searchsorted(labels, bank.labels[rows])] < 0
        known = _known_outputs(predicted[asked], logits(rows[asked]), outputs)
        is_given = given is not None
        return cls(
            labels=labels, classes=by_label, known_outputs=known, match=match, is_given=is_given
        )

    def forward(self, embeddings: Tensor, labels: Tensor, layer: LinearLayer) -> Tensor:
        """Return the class of each bank row, from its label or else from its logits."""
        classes = self.classes[torch.searchsorted(self.labels, labels)]
        if not (classes < 0).any():
            return classes
        logits = layer(embeddings).masked_fill(~self.known_outputs, -torch.inf)
        return classes.where(classes >= 0, logits.argmax(dim=1))

    def agrees_with(self, other: "ClassRule") -> bool:
        """Return whether both rules give the same classes to the labels that both know."""
        ours = self.classes[torch.isin(self.labels, other.labels)]
        theirs = other.classes[torch.isin(other.labels, self.labels)]
        return torch.equal(ours, theirs) and torch.equal(self.known_outputs, other.known_outputs)


def _sample(bank: Bank, outputs: int, seed: int) -> Tensor:
    """Return some rows of every label, the same whichever way the data was split into batches."""
    order = hash_integers(bank.positions, seed).argsort()
    labels, by_label = bank.labels[order].sort(stable=True)
    rank = torch.arange(len(bank), device=labels.device) - torch.searchsorted(labels, labels)
    n_labels = int((rank == 0).sum())
    size = SAMPLE_ROWS // n_labels if n_labels > 1 else max(SAMPLE_ROWS, ROWS_PER_OUTPUT * outputs)
    return order[by_label][rank < max(size, ROWS_PER_LABEL)]


def _known_outputs(predicted: Tensor, logits: Iterator[Tensor], outputs: int) -> Tensor:
    """Return a mask of the outputs whose classes the unlabelled rows come from.

    A few mistakes must not count: they fall on the classes that look most alike, whose logits
    would then make exactly the hardest unknowns look known.
    """
    counts = predicted.bincount(minlength=outputs)
    if len(predicted) == 0:
        return torch.ones_like(counts, dtype=torch.bool)
    typical_count = counts[predicted].sort().values[len(predicted) // 2]
    is_common = counts >= COMMON_SHARE * typical_count
    rivals = is_common | (is_common.sum() < 2)  # a single class has to be compared with all
    margin = torch.cat([_margin(block, rivals) for block in logits])
    mean_margin = margin.new_zeros(outputs).index_add_(0, predicted, margin) / counts
    is_sure = mean_margin >= margin[is_common[predicted]].quantile(RARE_MARGIN)
    return is_common | ((counts >= RARE_ROWS) & is_sure)


def _margin(logits: Tensor, rivals: Tensor) -> Tensor:
    """Return each row's margin: its top logit minus the best other logit among `rivals`."""
    top, index = logits.max(dim=1, keepdim=True)
    others = logits.masked_fill(~rivals, -torch.inf).scatter(1, index, -torch.inf)
    return top[:, 0] - others.amax(dim=1)
