"""A head's results on known and unknown samples, as figures and as a table."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import metrics
from ..heads import Verdict
from .samples import Samples

TITLES = {
    "auroc": "AUROC",
    "aupr": "AUPR of finding unknowns",
    "oscr": "OSCR",
    "unknowns_caught": "unknowns caught",
    "fpr95_unknowns_accepted": "unknowns accepted at 95% of knowns kept",
    "fpr95_knowns_rejected": "knowns rejected at 95% of unknowns caught",
    "f_measure": "open-set F-measure",
}


class ScoredSamples(NamedTuple):
    """`closed_set_label` is each sample's label if nothing is rejected."""

    samples: Samples
    verdict: Verdict
    closed_set_label: Tensor


@dataclass(frozen=True)
class Evaluation:
    """`truth` holds the labels of the known samples, if they have any."""

    alpha: float
    known: ScoredSamples
    truth: Tensor | None
    unknown: dict[str, ScoredSamples]

    @property
    def correct(self) -> Tensor | None:
        return None if self.truth is None else self.known.closed_set_label == self.truth

    def unreadable(self) -> dict[str, str]:
        every = (scored.samples for scored in (self.known, *self.unknown.values()))
        return {str(s.source / name): why for s in every for name, why in s.unreadable.items()}

    def figures(self) -> dict[str, Any]:
        """The metrics of all unknowns together, and under "sets" those of each set."""
        verdicts = {name: scored.verdict for name, scored in self.unknown.items()}
        pooled = Verdict(*map(torch.cat, zip(*verdicts.values(), strict=True)))
        return (
            {"alpha": self.alpha, "known": len(self.known.closed_set_label)}
            | self._against(pooled)
            | {"sets": {name: self._against(verdict) for name, verdict in verdicts.items()}}
            | {"unreadable": self.unreadable()}
        )

    def headline(self) -> str:
        rate = metrics.false_rejection_rate(self.known.verdict.unknown)
        line = f"At alpha = {self.alpha:g}, {rate:.1%} of {len(self.known.verdict.label):,} known "
        line += "samples are rejected."
        if self.correct is not None:
            line += f" With none rejected, {self.correct.float().mean():.1%} get the right label."
        return line

    def table(self) -> list[list[str]]:
        """A header, and then a row for each metric with a column for each unknown set."""
        figures = self.figures()
        columns = [*figures["sets"].items(), *[("together", figures)] * (len(self.unknown) > 1)]
        rows = [["", *(name for name, _ in columns)]]
        rows.append(["unknown samples", *(f"{found['unknown']:,}" for _, found in columns)])
        for key in filter(figures.__contains__, TITLES):
            rows.append([TITLES[key], *(f"{found[key]:.1%}" for _, found in columns)])
        return rows

    def _against(self, unknown: Verdict) -> dict[str, float]:
        found = metrics.summary(self.known.verdict, unknown, self.correct)
        if self.truth is not None:
            true = torch.cat([self.truth, torch.full_like(unknown.label, -1)])
            predicted = torch.cat([self.known.verdict.label, unknown.label])
            found["f_measure"] = metrics.f_measure(predicted, true)
        return {"unknown": len(unknown.label), **found}
