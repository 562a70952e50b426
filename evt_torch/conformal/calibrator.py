"""`Calibrator`: from scores to p-values, and what the guarantee on their rate rests on."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._support import OpenSetWarning, lowest_float32, make_warning
from ..stats import EmpiricalDistribution, count_below
from .by_class import ClassThresholds, rows_needed
from .held_out import CalibrationSet

NOT_HELD_OUT = ("leak", "added", "traffic", "sequence", "shared_groups")
"""The keys of the warnings that void the guarantee, since the head has seen calibration rows."""


@dataclass(frozen=True)
class Calibrator:
    """Turns scores into p-values, by their rank among those of held-out known samples.

    Attributes:
        alpha: A sample whose p-value is at most this is unknown.
        by_bank: Gives the p-values as long as there is no calibration. Those guarantee nothing.
        calibration: The distribution of the held-out samples' scores, if there are any.
        held_out: Those samples. The first release did not keep them.
    """

    alpha: float
    by_bank: Callable[[Tensor], Tensor]
    calibration: EmpiricalDistribution | None = None
    held_out: CalibrationSet | None = None

    @property
    def is_calibrated(self) -> bool:
        return self.calibration is not None

    @property
    def by_class(self) -> ClassThresholds | None:
        """The thresholds of the classes, if they have their own."""
        return None if self.held_out is None else self.held_out.by_class

    def p_value(self, score: Tensor, rows: Tensor | None = None) -> Tensor:
        """Return the p-value of each score.

        With the normalised `rows` behind the scores, any thresholds `by_class` apply.
        """
        if self.calibration is None:
            return self.by_bank(score).float()
        if self.by_class is None or rows is None:
            return self.calibration.p_value(score).float()
        return self.by_class(score, rows, self.calibration).float()

    def threshold(self, device: torch.device) -> float:
        """Return the lowest score that all classes together reject; infinite if there is none."""
        return lowest_float32(lambda score: self.p_value(score.to(device)) <= self.alpha)

    def own_p_values(self, score: Tensor, rows: Tensor) -> Tensor:
        """Return the p-value that the others give each held-out sample, which has this `score`."""
        overall = self.calibration
        assert overall is not None
        if self.by_class is not None:
            return self.by_class(score, rows, overall, leave_out=True)
        knot = count_below(overall.knots, score).clamp(max=len(overall.knots) - 1)
        return overall.at_least[knot] / overall.at_least[0]

    @property
    def counts_groups(self) -> bool:
        """Whether the held-out samples are weighted, so that each of their groups counts as one."""
        return self.calibration is not None and self.calibration.at_least.is_floating_point()

    @property
    def n_counted(self) -> int:
        """How many held-out samples a score is ranked among, or how many groups of them."""
        return 0 if self.calibration is None else int(self.calibration.at_least[0])

    @property
    def n_samples(self) -> int:
        """How many held-out samples are used."""
        used = self.held_out.used if self.held_out is not None else None
        return int(used.sum()) if self.counts_groups and used is not None else self.n_counted

    @property
    def has_seen_samples(self) -> bool:
        """Whether the detector has seen some of those samples, which voids the guarantee."""
        notes = self.held_out.notes if self.held_out is not None else None
        return any(key in (notes or {}) for key in NOT_HELD_OUT)

    def check_alpha(self) -> list[OpenSetWarning]:
        """Return a warning if there is a calibration, but too small a one to guarantee `alpha`."""
        if self.calibration is None:
            return []
        facts = {"alpha": self.alpha, "needed": rows_needed(self.alpha)}
        if self.n_counted < facts["needed"]:
            kind = "few_calibration_groups" if self.counts_groups else "few_calibration_rows"
            return [make_warning(kind, n=self.n_counted, **facts)]
        if self.by_class is not None and self.by_class.smallest_group < facts["needed"]:
            return [make_warning("few_rows_in_a_class", n=self.by_class.smallest_group, **facts)]
        return []
