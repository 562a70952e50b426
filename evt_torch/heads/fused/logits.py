"""Four measures of how sure the classifier's final layer is of an embedding."""

import math
from collections.abc import Collection

import torch
from torch import Tensor

from ..._support.tensors import Wide, matmul, ratio, upcast
from ...bank.normalizer import Normalizer
from ...saving.records import Record
from .mahalanobis import ClassMoments

CLIP_QUANTILE = 0.98  # the few largest activations make unknowns look sure
LARGEST_VALUE = 1e30  # leaves a float32 product room for its sum
CLIP_AGREEMENT = 0.8  # of the predictions must survive clipping, or it is left off


class LinearLayer(Record):
    """A copy of the final linear layer, and the `normalizer` that leads back to its input."""

    weight: Tensor
    bias: Tensor
    normalizer: Normalizer

    def forward(self, embeddings: Tensor) -> Tensor:
        return embeddings @ upcast(self.weight).T + self.bias


class LogitStatistics(Record):
    """The layer's `weight` and `bias` for the bank's classes, and the `mean` embedding.

    `weight_gaps` holds ‖wᵢ - wⱼ‖, which turns a gap in logits into a distance to the boundary.
    Embeddings are first clipped to `limits` `(2, columns)`, if any, as in Sun, Guo and Li's ReAct.
    """

    weight: Tensor
    bias: Tensor
    weight_gaps: Tensor
    mean: Wide
    limits: Wide | None = None

    @classmethod
    def fit(cls, layer: LinearLayer, moments: ClassMoments) -> "LogitStatistics":
        """Keep the outputs of the bank's classes, and measure the gaps between their weights."""
        # The classes' own outputs, and those predicted for their means, as for a new class.
        named = moments.classes[moments.classes < len(layer.bias)]
        predicted = layer(moments.raw_sums / moments.counts[:, None]).argmax(dim=1)
        outputs = torch.cat([named, predicted]).unique()
        weight = upcast(layer.weight[outputs])
        gaps = torch.cdist(weight, weight).fill_diagonal_(0).float()
        gaps = gaps.where(gaps > 0, torch.inf)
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

        They are the negatives of fDBD's margin, of the log-sum-exp, of its lead over the mean
        logit, and of the top logit's z-score. The last is left out if it is not among any `names`.
        """
        if self.limits is not None:
            embeddings = embeddings.clamp(*self.limits.unbind())
        logits = self._logits(embeddings)
        top, predicted = logits.max(dim=1)
        to_top = logits - top[:, None]
        to_boundaries = (to_top / self.weight_gaps[predicted]).mean(dim=1)
        from_mean = torch.linalg.vector_norm(embeddings - self.mean, dim=1)
        log_sum = to_top.exp().sum(dim=1).log()
        mean = to_top.mean(dim=1)
        statistics = {
            "near a decision boundary": ratio(to_boundaries, from_mean),
            "low logits": -(top + log_sum),
            "flat logits": mean - log_sum,
        }
        if not names or "no clear top logit" in names:
            deviations = torch.linalg.vector_norm(to_top - mean[:, None], dim=1)
            statistics["no clear top logit"] = ratio(mean, deviations / math.sqrt(len(self.bias)))
        return statistics

    def _logits(self, embeddings: Tensor) -> Tensor:
        if self.limits is None and self.weight.dtype != embeddings.dtype:
            embeddings = embeddings.clamp(-LARGEST_VALUE, LARGEST_VALUE)
        return upcast(matmul(embeddings, self.weight.T)) + self.bias
