"""The classifier's final layer: how sure it is of an embedding, and which output a bank row has.

As in ReAct (Sun, Guo and Li, 2021), the logits come from a clipped embedding: each value is kept
within a high quantile of the bank's deviations from the column medians.

Only the logits of the bank's classes count. Without labels, or with ones that do not match outputs
one to one, the largest logit gives each row its class.
"""

import math
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._support import (
    Wide,
    hash_integers,
    in_class_blocks,
    matmul,
    rank_among_equals,
    ratio,
    squared_distances,
    to_float32,
    upcast,
)
from ...saving.records import Record
from ...stats import LabelMatch, match_labels
from ..bank import Bank, Normalizer
from ..updates import BankUpdate
from .mahalanobis import ClassMoments
from .terms import CENTRED_ENERGY, ENERGY, FDBD, MAX_LOGIT

CLIP_QUANTILE = 0.98  # the few largest activations make unknowns look sure
LARGEST_VALUE = 1e30  # leaves a float32 product room for its sum
MOST_STORED_GAPS = 2048  # classes, whose pairs take 16 MB
CLIP_AGREEMENT = 0.8  # of the predictions must survive clipping, or it is left off


SAMPLE_ROWS = 4096  # whose logits are computed at each change of the bank
ROWS_PER_OUTPUT = 16  # at least, without labels, so that each known output shows
ROWS_PER_LABEL = 10  # at least, so that each label's usual output shows
# Without labels, an output counts as known if it has this share of a typical class's rows ...
COMMON_SHARE = 2 / 3
# ... or this many rows, whose mean margin over the common classes reaches this quantile of theirs.
RARE_ROWS = 3
RARE_MARGIN = 0.25


class LinearLayer(Record):
    """A copy of the final linear layer, and the `normalizer` that leads back to its input."""

    weight: Tensor
    bias: Tensor
    normalizer: Normalizer

    def forward(self, embeddings: Tensor) -> Tensor:
        return embeddings @ upcast(self.weight).T + self.bias

    def top_output(self, embeddings: Tensor, allowed: Tensor | None = None) -> Tensor:
        """Return each row's output with the largest logit, among any that a mask has `allowed`."""
        weight = upcast(self.weight)
        bias = self.bias if allowed is None else self.bias.masked_fill(~allowed, -torch.inf)
        return in_class_blocks(lambda z: (z @ weight.T + bias).argmax(dim=1), len(bias), embeddings)


class LogitStatistics(Record):
    """The layer's `weight` and `bias` for the bank's classes, and the `mean` embedding.

    `weight_gaps` holds ‖wᵢ - wⱼ‖, which turns a gap in logits into a distance to the boundary.
    With thousands of classes it is None, and computed as needed.
    Embeddings are first clipped to `limits` `(2, columns)`, if any, as in Sun, Guo and Li's ReAct.
    """

    weight: Tensor
    bias: Tensor
    weight_gaps: Tensor | None
    mean: Wide
    limits: Wide | None = None

    @classmethod
    def fit(cls, layer: LinearLayer, moments: ClassMoments) -> "LogitStatistics":
        """Keep the outputs of the bank's classes, and measure the gaps between their weights."""
        # The classes' own outputs, and those predicted for their means, as for a new class.
        named = moments.classes[moments.classes < len(layer.bias)]
        predicted = layer.top_output(moments.raw_sums / moments.counts[:, None])
        outputs = torch.cat([named, predicted]).unique()
        weight = upcast(layer.weight[outputs])
        every_output = torch.arange(len(outputs), device=outputs.device)
        gaps = _gaps(weight, every_output) if len(outputs) <= MOST_STORED_GAPS else None
        mean = moments.raw_sums.sum(dim=0) / moments.counts.sum()
        return cls(weight=weight, bias=layer.bias[outputs], weight_gaps=gaps, mean=mean)

    def with_limits(self, sample: Tensor, quantile: float) -> "LogitStatistics":
        """Clip at this `quantile` of the `sample`'s deviations from its columns' medians."""
        median = sample.sort(dim=0).values[len(sample) // 2]  # CUDA may refuse `median`
        deviations = (sample - median).abs().flatten()
        tail = deviations.topk(int((1 - quantile) * len(deviations)) + 1, sorted=False).values
        limits = torch.stack([median - tail.min(), median + tail.min()])
        before, after = (self._logits(z).argmax(dim=1) for z in (sample, sample.clamp(*limits)))
        # In a very sparse embedding, the few large values are all that tells the classes apart.
        keeps_classes = (before == after).float().mean() >= CLIP_AGREEMENT
        return self.replace(limits=limits) if keeps_classes else self

    def in_float32(self) -> "LogitStatistics":
        """Return a copy with a float32 `weight`."""
        return self.replace(weight=self.weight.float())

    def forward(self, embeddings: Tensor, names: Collection[str] = ()) -> dict[str, Tensor]:
        """Return four statistics `(points,)` by name, each higher where the layer is less sure.

        They are minus fDBD's margin, the energy score, the energy of the centred logits, and minus
        the top logit's z-score. The last is left out if it is not among any `names`.
        """
        step = partial(self._statistics, has_max_logit=not names or MAX_LOGIT in names)
        return in_class_blocks(step, self.bias.shape[0], embeddings)

    def _statistics(self, embeddings: Tensor, has_max_logit: bool) -> dict[str, Tensor]:
        limits = self.limits
        if limits is not None:
            embeddings = embeddings.clamp(limits[0], limits[1])
        logits = self._logits(embeddings)
        top, predicted = logits.max(dim=1)
        to_top = logits - top.unsqueeze(1)
        stored = self.weight_gaps
        gaps = _gaps(self.weight, predicted) if stored is None else stored[predicted]
        to_boundaries = (to_top / gaps).mean(dim=1)
        from_mean = torch.linalg.vector_norm(embeddings - self.mean, dim=1)
        log_sum = to_top.exp().sum(dim=1).log_()
        mean = to_top.mean(dim=1)
        statistics = {
            FDBD: ratio(to_boundaries, from_mean),
            ENERGY: -(top + log_sum),
            CENTRED_ENERGY: mean - log_sum,
        }
        if has_max_logit:
            deviations = torch.linalg.vector_norm(to_top - mean.unsqueeze(1), dim=1)
            statistics[MAX_LOGIT] = ratio(mean, deviations / math.sqrt(logits.shape[1]))
        return statistics

    def _logits(self, embeddings: Tensor) -> Tensor:
        if self.limits is None and self.weight.dtype != embeddings.dtype:
            embeddings = embeddings.clamp(-LARGEST_VALUE, LARGEST_VALUE)
        return upcast(matmul(embeddings, self.weight.T)) + self.bias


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

        def logits(rows: Tensor) -> Tensor:
            z = to_float32(layer.normalizer.restore(bank.points(rows)))
            # In float32, and in place to keep autocast out.
            return layer.bias.repeat(len(z), 1).addmm_(z, layer.weight.T)

        predicted = in_class_blocks(lambda some: logits(some).argmax(dim=1), outputs, rows)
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
        known = _known_outputs(predicted[asked], rows[asked], logits, outputs)
        is_given = given is not None
        return cls(
            labels=labels, classes=by_label, known_outputs=known, match=match, is_given=is_given
        )

    def forward(self, embeddings: Tensor, labels: Tensor, layer: LinearLayer) -> Tensor:
        """Return the class of each bank row, from its label or else from its logits."""
        classes = self.classes[torch.searchsorted(self.labels, labels)]
        if not (classes < 0).any():
            return classes
        return classes.where(classes >= 0, layer.top_output(embeddings, self.known_outputs))

    def agrees_with(self, other: "ClassRule") -> bool:
        """Return whether both rules give the same classes to the labels that both know."""
        ours = self.classes[torch.isin(self.labels, other.labels)]
        theirs = other.classes[torch.isin(other.labels, self.labels)]
        return torch.equal(ours, theirs) and torch.equal(self.known_outputs, other.known_outputs)


def _gaps(weight: Tensor, outputs: Tensor) -> Tensor:
    """Return the distances from the weights of these `outputs` to all. To their own it is inf."""
    gaps = squared_distances(weight[outputs], weight).sqrt().float()
    is_own = outputs[:, None] == torch.arange(len(weight), device=weight.device)
    return gaps.where((gaps > 0) & ~is_own, torch.inf)


def _sample(bank: Bank, outputs: int, seed: int) -> Tensor:
    """Return some rows of every label, the same whichever way the data was split into batches."""
    order = hash_integers(bank.positions, seed).argsort()
    labels, by_label = bank.labels[order].sort(stable=True)
    rank = rank_among_equals(labels)
    n_labels = int((rank == 0).sum())
    size = SAMPLE_ROWS // n_labels if n_labels > 1 else max(SAMPLE_ROWS, ROWS_PER_OUTPUT * outputs)
    return order[by_label][rank < max(size, ROWS_PER_LABEL)]


def _known_outputs(
    predicted: Tensor, rows: Tensor, logits: Callable[[Tensor], Tensor], outputs: int
) -> Tensor:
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
    margin = in_class_blocks(lambda some: _margin(logits(some), rivals), outputs, rows)
    mean_margin = margin.new_zeros(outputs).index_add_(0, predicted, margin) / counts
    is_sure = mean_margin >= margin[is_common[predicted]].quantile(RARE_MARGIN)
    return is_common | ((counts >= RARE_ROWS) & is_sure)


def _margin(logits: Tensor, rivals: Tensor) -> Tensor:
    """Return each row's margin: its top logit minus the best other logit among `rivals`."""
    top, index = logits.max(dim=1, keepdim=True)
    others = logits.masked_fill(~rivals, -torch.inf).scatter(1, index, -torch.inf)
    return top[:, 0] - others.amax(dim=1)
