"""A head's results on known and unknown samples, as figures."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import metrics
from ...heads import Verdict
from ...stats import auroc_interval, wilson_interval
from ..rates import compare_with_alpha
from ..reading.inputs import Inputs
from ..reading.samples import FileSamples

CONFIDENCE = 0.95
ALPHAS = (0.01, 0.02, 0.05, 0.1, 0.2)  # that are compared with the head's own
WANTED_SHARE = 0.95  # of the unknowns, for which the alpha is given


class ScoredSamples(NamedTuple):
    """One input's samples, and the head's verdict on them."""

    samples: FileSamples
    verdict: Verdict


@dataclass(frozen=True)
class Evaluation:
    """A head's verdicts on the `known` samples and on each `unknown` set.

    If the known samples have labels, `truth` holds those, and `correct` flags the samples that
    would get theirs if nothing were rejected.
    """

    inputs: Inputs
    known: ScoredSamples
    truth: Tensor | None
    correct: Tensor | None
    unknown: dict[str, ScoredSamples]

    def unreadable(self) -> dict[str, str]:
        every = (scored.samples for scored in (self.known, *self.unknown.values()))
        return {str(s.source / name): why for s in every for name, why in s.unreadable.items()}

    @cached_property
    def figures(self) -> dict[str, Any]:
        """The metrics of all unknowns together, and under "sets" those of each set."""
        verdicts = {name: scored.verdict for name, scored in self.unknown.items()}
        pooled = Verdict(*map(torch.cat, zip(*verdicts.values(), strict=True)))
        sets = {x: self._against(y.verdict) | self._baseline(y) for x, y in self.unknown.items()}
        head = self.inputs.head
        rejected = self.known.verdict.unknown
        return (
            {"alpha": head.alpha, "known": len(rejected)}
            | self._against(pooled)
            | self._baseline(*self.unknown.values())
            | {"rate_against_alpha": compare_with_alpha(int(rejected.sum()), len(rejected), head)}
            | {"sets": sets}
            | {"classes": self._by_class(), "unreadable": self.unreadable()}
            | {"by_alpha": [self._at(alpha, pooled) for alpha in sorted({*ALPHAS, head.alpha})]}
            | {"alpha_to_catch_95": _alpha_to_catch(pooled)}
        )

    @cached_property
    def _known_doubt(self) -> Tensor | None:
        """Return max softmax's score of the known samples, which every unknown set is held to."""
        return self.inputs.softmax_doubt(self.known.samples)

    def _baseline(self, *sets: ScoredSamples) -> dict[str, float]:
        """Return the figures of max softmax on these unknown `sets`, if there are logits."""
        known = self._known_doubt
        found = [self.inputs.softmax_doubt(scored.samples) for scored in sets]
        scores = [x for x in found if x is not None]
        if known is None or len(scores) < len(found):
            return {}
        unknown = torch.cat(scores)
        n_kept = max(int((~self.known.verdict.unknown).sum()), 1)  # as many as the head keeps
        accepted = metrics.fpr95_unknowns_accepted(known, unknown, kept=n_kept / len(known))
        area = metrics.auroc(known, unknown)
        return {"max_softmax_auroc": area, "max_softmax_caught": 1 - accepted}

    def _at(self, alpha: float, unknown: Verdict) -> dict[str, float]:
        """Return what this `alpha` would lose and catch."""
        return {
            "alpha": alpha,
            "false_rejection_rate": float((self.known.verdict.p_value <= alpha).double().mean()),
            "unknowns_caught": float((unknown.p_value <= alpha).double().mean()),
        }

    def _by_class(self) -> dict[str, dict[str, Any]]:
        """Return the false-rejection rate of each class by its name, the highest first."""
        if self.truth is None:
            return {}
        rejected = self.known.verdict.unknown
        names = self.inputs.class_names
        rates = metrics.rejection_rate_by_class(rejected, self.truth, confidence=CONFIDENCE)
        rows = sorted(zip(*(field.tolist() for field in rates), strict=True), key=lambda x: -x[2])
        return {
            names[label]: {
                "known": n,
                "false_rejection_rate": rate,
                "interval": bounds,
            }
            for label, n, rate, *bounds in rows
        }

    def _against(self, unknown: Verdict) -> dict[str, Any]:
        """Return the metrics of the known samples against these unknowns, with intervals."""
        found = metrics.summary(self.known.verdict, unknown, self.correct)
        if self.truth is not None:
            true = torch.cat([self.truth, torch.full_like(unknown.label, -1)])
            predicted = torch.cat([self.known.verdict.label, unknown.label])
            found["f_measure"] = metrics.f_measure(predicted, true)
        known = self.known.verdict
        intervals = {
            "auroc": auroc_interval(known.score, unknown.score, CONFIDENCE),
            "false_rejection_rate": _interval(known.unknown),
            "unknowns_caught": _interval(unknown.unknown),
        }
        return {"unknown": len(unknown.label), **found, "intervals": intervals}


def _alpha_to_catch(unknown: Verdict) -> float | None:
    """Return the alpha that catches the `WANTED_SHARE`, or None if there are too few to tell."""
    try:
        return metrics.alpha_to_catch(unknown.p_value, WANTED_SHARE, confidence=CONFIDENCE)
    except ValueError:
        return None


def _interval(flags: Tensor) -> tuple[float, float]:
    hits, n = torch.tensor([int(flags.sum()), len(flags)], dtype=torch.float64)
    low, high = wilson_interval(hits, n, CONFIDENCE)
    return float(low), float(high)
