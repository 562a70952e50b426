"""The outcome of one evaluation, and the metrics that are logged of it."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import metrics
from ..heads import Verdict


class Results(NamedTuple):
    """The verdicts on the `known` evaluation samples and on each `unknown` set.

    `correct` flags the knowns that would get the right label if none were rejected, and `measured`
    those that did not calibrate the head. There is no one `threshold` after calibration by class.
    """

    known: Verdict
    unknown: dict[str, Verdict]
    correct: Tensor | None
    measured: Tensor
    threshold: float | None

    def metrics(self, per_set: bool) -> dict[str, float]:
        """Return the metrics of all unknowns together, and if asked those of each set too.

        Calibration leaves scores as they are, so only the rejection rate needs other samples.
        """
        found = {}
        if self.unknown:
            pooled = Verdict(*map(torch.cat, zip(*self.unknown.values(), strict=True)))
            found = metrics.summary(self.known, pooled, self.correct)
        if per_set:
            for name, verdict in self.unknown.items():
                for key, value in metrics.summary(self.known, verdict, self.correct).items():
                    if key not in ("accuracy", "false_rejection_rate"):
                        found[f"{name}/{key}"] = value
        rate = metrics.false_rejection_rate(self.known.unknown[self.measured])
        return found | {"false_rejection_rate": rate}
