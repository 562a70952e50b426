"""`ReviewRule`: the risk that a prediction is wrong, and the threshold above which it is reviewed.

With e the classifier's probability of any other class, and q the probability of an unknown input,
the risk is q + (1 - q) e. The odds of q are those of `UNKNOWN_PRIOR` times the Bayes factor
1 / (2 √p) of the head's p-value. A logistic map then fits the risk to the errors that were seen.
That map only rises, so it changes no decision.
"""

import math

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from .._support import Wide, in_class_blocks, matmul, upcast
from ..saving.records import Record

UNKNOWN_PRIOR = 0.1  # from 0.05 to 0.2, it moves the coverage by under half a point
TINY = 1e-30  # keeps a logarithm finite in float32
TEMPERATURES = np.geomspace(0.003, 10, 60)  # in deviations of a sample's class scores
SLOPES = (0.5, 3.0)  # of the logistic map; with no errors to go by, it would become flat


class RiskModel(Record):
    """A softmax over the class scores `weight` x + `bias`, and the map from it to a risk.

    Attributes:
        labels: The class of each score.
        reads_layer: Whether the scores are the final layer's, and x is the embedding. Otherwise
            they compare the normalised embedding with the class means.
        temperature: Divides the scores.
        slope, offset: Of the logistic map.
    """

    weight: Tensor
    bias: Tensor
    labels: Tensor
    reads_layer: bool
    temperature: Wide
    slope: Wide
    offset: Wide

    @classmethod
    def of(cls, weight: Tensor, bias: Tensor, labels: Tensor, reads_layer: bool) -> "RiskModel":
        """Return the model of these class scores, with nothing fitted yet."""
        temperature, slope, offset = (bias.new_tensor(value) for value in (1.0, 1.0, 0.0))
        fields = {"weight": weight.float(), "bias": bias.float(), "labels": labels}
        return cls(
            **fields, reads_layer=reads_layer, temperature=temperature, slope=slope, offset=offset
        )

    def forward(self, x: Tensor, label: Tensor, p_value: Tensor) -> Tensor:
        """Return the chance that each `label` is wrong."""
        return torch.sigmoid(self.slope * self.log_odds(x, label, p_value) + self.offset).float()

    def log_odds(self, x: Tensor, label: Tensor, p_value: Tensor) -> Tensor:
        """Return the log odds that each `label` is wrong, before the logistic map."""

        def probabilities(x: Tensor, label: Tensor) -> tuple[Tensor, Tensor]:
            return self._own_and_others(self._scores(x) / self.temperature, label)

        own, others = in_class_blocks(probabilities, self.labels.shape[0], x, label)
        bayes_factor = 0.5 / upcast(p_value).clamp(min=TINY).sqrt()
        odds_of_unknown = UNKNOWN_PRIOR / (1 - UNKNOWN_PRIOR) * bayes_factor
        return (odds_of_unknown + others).log() - own.clamp(min=TINY).log()

    def with_temperature(self, x: Tensor, truth: Tensor) -> Self:
        """Return a copy with the temperature under which the `truth` is likeliest."""
        scores = self._scores(x)
        if len(self.labels) < 2 or not scores.var(dim=1).any():
            return self
        spread = scores.std(dim=1).mean()
        doubt = 1 / (len(truth) + 2)  # or samples that are all right would ask for certainty

        def loss(temperature: float) -> float:
            own, others = self._own_and_others(scores / (spread * temperature), truth)
            own, others = own.clamp(min=TINY), others.clamp(min=TINY)
            return -float(((1 - doubt) * own.log() + doubt * others.log()).sum())

        return self.replace(temperature=spread * float(min(TEMPERATURES, key=loss)))

    def with_map(self, log_odds: np.ndarray, is_wrong: np.ndarray, weight: np.ndarray) -> Self:
        """Return a copy whose risks match these errors, by Platt's scaling."""
        from scipy import optimize  # late, as it is slow to import

        doubt = 1 / (weight.sum() + 2)
        targets = np.where(is_wrong, 1 - doubt, doubt)

        def loss(parameters: np.ndarray) -> float:
            mapped = parameters[0] * log_odds + parameters[1]
            return float(np.average(np.logaddexp(0, mapped) - targets * mapped, weights=weight))

        best = optimize.minimize(loss, [1.0, 0.0], bounds=[SLOPES, (-math.inf, math.inf)])
        slope, offset = self.slope.new_tensor(best.x.tolist())
        return self.replace(slope=slope.clone(), offset=offset.clone())

    def _scores(self, x: Tensor) -> Tensor:
        return upcast(matmul(x, self.weight.T)) + self.bias

    def _own_and_others(self, scores: Tensor, label: Tensor) -> tuple[Tensor, Tensor]:
        """Return the probability of each `label`, and that of the others, which may be tiny."""
        probabilities = scores.softmax(dim=1)
        own = probabilities * (self.labels == label[:, None])
        return own.sum(dim=1), (probabilities - own).sum(dim=1)


class ReviewGoal(Record):
    """What `set_review_rule` was asked for, from which the rule is made again after any change.

    `examples` are the embeddings of the unknowns, or with `max_review` those of the traffic, whose
    best outputs are then in `ranking`. `numbering` is that of the labels that it was set for.
    """

    max_error: float | None
    confidence: float
    unknown_share: float | None
    max_review: float | None
    examples: Tensor | None
    ranking: Tensor | None
    numbering: str


class ReviewRule(Record):
    """Sends a prediction to review if its `risk` is above the `threshold`.

    Attributes:
        coverage: The fraction of the samples that it was set on which it accepts.
        n_tested: How many of those show the budget.
        lapse: Why it no longer meets its `goal`, if it does not.
    """

    goal: ReviewGoal
    risk: RiskModel
    threshold: Tensor
    coverage: float
    n_tested: int
    lapse: str | None

    def forward(
        self, x: Tensor, label: Tensor, p_value: Tensor, unknown: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return each sample's risk, and whether it goes to review. An unknown one does not."""
        risk = self.risk(x, label, p_value)
        return risk, ~(unknown | (risk <= self.threshold))
