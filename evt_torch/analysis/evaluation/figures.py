"""The verdicts of an evaluation, and its figures as JSON data."""

from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ... import metrics
from ...conformal import Calibrator, ReviewRule
from ...data import Features, Verdict, has_several, is_unknown
from ...data.arrays import as_texts
from ...labels import ClassMap, Labeler
from ...stats import auroc_interval, wilson_interval
from .acceptance import Decisions, aurc
from .logits import max_softmax_score
from .subject import ReportSubject

CONFIDENCE = 0.95
ALPHAS = (0.01, 0.02, 0.05, 0.1, 0.2)  # that are compared with the head's own
WANTED_SHARE = 0.95  # of the unknowns, for which the alpha is given

Figures: TypeAlias = dict[str, Any]
"""`Evaluation.to_dict` lists the keys."""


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


def pooled(verdicts: Iterable[Verdict]) -> Verdict:
    """Return the verdicts on several sets as one."""
    return Verdict(*map(torch.cat, zip(*verdicts, strict=True)))


class LabelCheck(NamedTuple):
    """Compares the predicted labels of the known samples with the true ones, before any rejection.

    Attributes:
        truth: The true labels.
        correct: Whether the head's label is right, for each sample.
        labels_from: What gives the head's labels: "logits", "class means" or "nearest sample".
        classifier_correct: Whether the classifier's own label is right, if it has one.
    """

    truth: Tensor
    correct: Tensor
    labels_from: str
    classifier_correct: Tensor | None

    @property
    def correct_for_baselines(self) -> Tensor:
        """The classifier's flags, as papers combine every detector with its labels; else ours."""
        return self.correct if self.classifier_correct is None else self.classifier_correct


class Judged(NamedTuple):
    """Holds one set's `samples`, the head's `verdict`, and the `classes` behind its labels.

    `max_softmax` is the score of that baseline, where there are logits. `measured` flags the
    samples that count for a rate of rejection, as they did not calibrate the head. `risk` and
    `review` are those of any review rule. Known samples with classes have `labels`.
    """

    samples: Features
    verdict: Verdict
    classes: ClassMap
    max_softmax: Tensor | None
    measured: Tensor
    risk: Tensor | None = None
    review: Tensor | None = None
    labels: LabelCheck | None = None

    @classmethod
    def of(cls, samples: Features, verdict: Verdict, labeler: Labeler) -> "Judged":
        """Return one set with its `verdict`, on the CPU. Its logits are not kept."""
        risk, review = (None if x is None else x.cpu() for x in (verdict.risk, verdict.review))
        verdict = Verdict(*(field.cpu() for field in verdict))
        baseline = max_softmax_score(samples, labeler)
        measured = torch.ones_like(verdict.unknown)
        samples = replace(samples, logits=None)
        return cls(samples, verdict, labeler.classes, baseline, measured, risk, review)

    @property
    def accepted(self) -> Tensor:
        """Whether each sample is neither unknown nor for review."""
        known = ~self.verdict.unknown
        return known if self.review is None else known & ~self.review

    @property
    def rejected(self) -> Tensor:
        return self.verdict.unknown[self.measured]


def compute_figures(
    subject: ReportSubject,
    calibrator: Calibrator,
    known: Judged,
    unknown: dict[str, Judged],
    rule: ReviewRule | None,
) -> Figures:
    """Return the metrics of all unknowns together, and under "sets" those of each set."""
    labels = known.labels
    truth = None if labels is None else labels.truth
    correct = None if labels is None else labels.correct
    rejected = known.rejected
    sets = list(unknown.values())
    figures: Figures = {"alpha": calibrator.alpha, "is_calibrated": calibrator.is_calibrated}
    figures["network"] = subject.network
    figures["head"] = subject.kind
    figures["known"] = len(rejected)
    figures |= _against(known, sets, truth, correct)
    figures["rate_against_alpha"] = metrics.compare_with_alpha(
        int(rejected.sum()), len(rejected), calibrator
    )
    figures["rates_within_alpha"] = _rates_within_alpha(len(rejected), calibrator)
    figures["review_rule"] = None if rule is None else _describe_rule(rule)
    if labels is not None:
        figures["acceptance"] = _acceptance(known, sets, labels.correct, rule)
        figures["labels_from"] = labels.labels_from
    if labels is not None and labels.classifier_correct is not None:
        figures["classifier_accuracy"] = float(labels.classifier_correct.double().mean())
    figures["sets"] = {
        name: _against(known, [judged], truth, correct) | {"classes": _caught_by_class(judged)}
        for name, judged in unknown.items()
    }
    measured_truth = None if truth is None else truth[known.measured]
    figures["classes"] = _rejected_by_class(rejected, measured_truth, subject.classes.class_names())
    every_set = (judged.samples for judged in (known, *sets))
    figures["unreadable"] = {path: why for x in every_set for path, why in x.unreadable.items()}

    p_values = {"false_rejection_rate": known.verdict.p_value[known.measured]}
    if sets:
        p_values["unknowns_caught"] = torch.cat([judged.verdict.p_value for judged in sets])
        figures["alpha_to_catch_95"] = _alpha_to_catch(p_values["unknowns_caught"])
    figures["by_alpha"] = [
        {"alpha": alpha} | {key: float((p <= alpha).double().mean()) for key, p in p_values.items()}
        for alpha in sorted({*ALPHAS, calibrator.alpha})
    ]
    return figures


def _against(
    known: Judged, sets: list[Judged], truth: Tensor | None, correct: Tensor | None
) -> Figures:
    """Return the metrics of the known samples against these unknown `sets`, with intervals."""
    flags = {"false_rejection_rate": known.rejected, "accuracy": correct}
    figures: Figures = {key: float(x.double().mean()) for key, x in flags.items() if x is not None}
    intervals = {key: _interval(x) for key, x in flags.items() if x is not None}
    if correct is not None:
        figures |= Decisions.of([x.accepted for x in (known, *sets)], correct).figures()
        curves = risk_coverage_curves(known, sets, correct)
        figures |= {key: aurc(curve) for key, curve in curves.items()}
    if not sets:
        return figures | {"intervals": intervals}

    unknown = pooled(judged.verdict for judged in sets)
    summary = metrics.summary(known.verdict, unknown, correct)
    figures = {"unknown": len(unknown.label)} | summary | figures
    if truth is not None:
        predicted = torch.cat([x.classes.as_data_labels(x.verdict.label) for x in (known, *sets)])
        true = torch.cat([truth, torch.full_like(unknown.label, -1)])
        figures["f_measure"] = metrics.f_measure(predicted, true)
    intervals["auroc"] = auroc_interval(known.verdict.score, unknown.score, CONFIDENCE)
    intervals["unknowns_caught"] = _interval(unknown.unknown)
    return figures | {"intervals": intervals} | _baseline(known, sets)


def risk_coverage_curves(
    known: Judged, sets: Sequence[Judged], correct: Tensor
) -> dict[str, metrics.Curve]:
    """Return the curves of the head and of any max softmax, by the keys of their areas.

    The head ranks the samples by their risk, or with no review rule by their score. Max softmax
    goes with the classifier's own labels.
    """
    judged = known, *sets
    accepted = [x.accepted for x in judged]
    ranking = torch.cat([x.verdict.score if x.risk is None else x.risk for x in judged])
    curves = {"aurc": Decisions.of(accepted, correct).risk_coverage_curve(ranking)}
    baseline = [x.max_softmax for x in judged if x.max_softmax is not None]
    if len(baseline) == len(judged):
        own_correct = correct if known.labels is None else known.labels.correct_for_baselines
        decisions = Decisions.of(accepted, own_correct)
        curves["max_softmax_aurc"] = decisions.risk_coverage_curve(torch.cat(baseline))
    return curves


def _acceptance(
    known: Judged, sets: list[Judged], correct: Tensor, rule: ReviewRule | None
) -> list[Figures]:
    """Return the coverage and its error for the known samples, and for a mix with any unknowns.

    The mix is that of the `rule`, or else that of the samples.
    """
    found = [{"unknown_share": 0.0} | Decisions.of([known.accepted], correct).figures()]
    if not sets:
        return found
    accepted = [x.accepted for x in (known, *sets)]
    share = (rule and rule.goal.unknown_share) or 1 - len(correct) / sum(map(len, accepted))
    return [*found, {"unknown_share": share} | Decisions.of(accepted, correct, share).figures()]


def _describe_rule(rule: ReviewRule) -> Figures:
    goal = rule.goal
    names = "max_error", "confidence", "unknown_share", "max_review"
    return {name: getattr(goal, name) for name in names} | {"holds": rule.lapse is None}


def _rates_within_alpha(n: int, calibrator: Calibrator) -> tuple[float, float]:
    """Return the lowest and the highest rate among `n` that `compare_with_alpha` calls "within"."""

    def first_count(*findings: str) -> int:
        def is_found(count: int) -> bool:
            return metrics.compare_with_alpha(count, n, calibrator) in findings

        return bisect_left(range(n + 1), True, key=is_found)

    return first_count("within", "above") / n, (first_count("above") - 1) / n


def _baseline(known: Judged, sets: list[Judged]) -> Figures:
    """Return the figures of max softmax on these unknown `sets`, if all have logits."""
    scores = [judged.max_softmax for judged in sets if judged.max_softmax is not None]
    if known.max_softmax is None or len(scores) < len(sets):
        return {}
    unknown = torch.cat(scores)
    n_kept = max(int((~known.verdict.unknown).sum()), 1)  # as many as the head keeps
    kept = n_kept / len(known.max_softmax)
    accepted = metrics.fpr95_unknowns_accepted(known.max_softmax, unknown, kept=kept)
    area = metrics.auroc(known.max_softmax, unknown)
    return {"max_softmax_auroc": area, "max_softmax_caught": 1 - accepted}


def _rejected_by_class(rejected: Tensor, truth: Tensor | None, names: Mapping[int, str]) -> Figures:
    """Return the false-rejection rate of each known class by its name, the highest first."""
    if truth is None:
        return {}
    return {
        names[label]: {"known": n, "false_rejection_rate": rate, "interval": bounds}
        for label, n, rate, *bounds in sorted(_rates(rejected, truth), key=lambda row: -row[2])
    }


def _caught_by_class(unknown: Judged) -> Figures:
    """Return the share that is caught of each class of unknowns by its name, the lowest first."""
    samples = unknown.samples
    targets = samples.targets if samples.target_names is None else samples.target_names
    if targets is None or has_several(targets) or is_unknown(targets).all():
        return {}
    names, index = np.unique(as_texts(targets), return_inverse=True)
    rates = _rates(unknown.verdict.unknown, torch.from_numpy(index))
    return {
        str(names[place]): {"unknown": n, "unknowns_caught": rate, "interval": bounds}
        for place, n, rate, *bounds in sorted(rates, key=lambda row: row[2])
    }


def _rates(rejected: Tensor, labels: Tensor) -> list[tuple[Any, ...]]:
    """Return the label, the count, the share rejected and its interval's ends, for each class."""
    rates = metrics.rejection_rate_by_class(rejected, labels, confidence=CONFIDENCE)
    return list(zip(*(field.tolist() for field in rates), strict=True))


def _alpha_to_catch(p_values: Tensor) -> float | None:
    """Return the alpha that catches the `WANTED_SHARE`, or None if there are too few to tell."""
    try:
        return metrics.alpha_to_catch(p_values, WANTED_SHARE, confidence=CONFIDENCE)
    except ValueError:
        return None


def _interval(flags: Tensor) -> tuple[float, float]:
    hits, n = torch.tensor([int(flags.sum()), len(flags)], dtype=torch.float64, device="cpu")
    low, high = wilson_interval(hits, n, CONFIDENCE)
    return float(low), float(high)
