"""Three measures of how sure the classifier's final layer is of an embedding."""

import torch
from torch import Tensor

from ..._support.tensors import upcast
from ...bank.normalizer import Normalizer
from ...saving.records import Record
from .mahalanobis import ClassMoments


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
    """

    weight: Tensor
    bias: Tensor
    weight_gaps: Tensor
    mean: Tensor

    @classmethod
    def fit(cls, layer: LinearLayer, moments: ClassMoments) -> "LogitStatistics":
        # The classes' own outputs, and those predicted for their means, as for a new class.
        named = moments.classes[moments.classes < len(layer.bias)]
        predicted = layer(moments.raw_sums / moments.counts[:, None]).argmax(dim=1)
        outputs = torch.cat([named, predicted]).unique()
        weight = upcast(layer.weight[outputs])
        gaps = torch.cdist(weight, weight).fill_diagonal_(0).float()
        gaps = gaps.where(gaps > 0, torch.inf)
        mean = moments.raw_sums.sum(dim=0) / moments.counts.sum()
        return cls(weight=weight, bias=layer.bias[outputs], weight_gaps=gaps, mean=mean)

    def forward(self, embeddings: Tensor) -> list[Tensor]:
        """The margin (fDBD), the log-sum-exp and the top logit's z-score, each `(batch,)`."""
        logits = embeddings @ self.weight.T + self.bias
        top, predicted = logits.max(dim=1, keepdim=True)
        below_top, centred = top - logits, logits - logits.mean(dim=1, keepdim=True)
        to_boundaries = (below_top / self.weight_gaps[predicted[:, 0]]).mean(dim=1)
        margin = _ratio(to_boundaries, torch.linalg.vector_norm(embeddings - self.mean, dim=1))
        log_sum_exp = top[:, 0] + (-below_top).exp().sum(dim=1).log()
        z_score = _ratio(below_top.mean(dim=1), (centred * centred).mean(dim=1).sqrt())
        return [margin, log_sum_exp, z_score]


def _ratio(above: Tensor, below: Tensor) -> Tensor:
    return torch.where(below > 0, above / below, 0)
