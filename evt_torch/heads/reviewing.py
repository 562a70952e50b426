"""`set_review_rule`: making the rule from the calibration samples, and following later changes.

A part of the calibration samples fits the softmax's temperature and places the tests. Only the
others are tested, so what is fitted does not void the guarantee.
"""

import math
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from .._support import from_array, hash_integers, muted, optional, rate, to_float32, warn
from ..analysis.held_out import used_samples
from ..conformal import CalibrationSet, ReviewGoal, ReviewRule, RiskModel
from ..conformal.error_budget import Trials, highest_threshold, samples_needed, smallest_budget
from ..data import Features
from ..detectors.adaptation.learning import find_copies
from ..detectors.bank import in_sample
from ..detectors.class_scores import class_scores
from ..labels import Numbering
from ..search import Request
from .parts import Parts

FITTING_FRACTION = 0.15  # of the calibration samples; one temperature needs few
MOST_FITTING = 300
MOST_EXAMPLES = 5000  # that are kept; they give a fraction to within 0.7 points


class OutOfReach(ValueError):
    """The head's calibration cannot meet the goal."""


class _Rated(NamedTuple):
    """Samples as a `RiskModel` takes them, and which of them the head rejects."""

    x: Tensor
    label: Tensor
    p_value: Tensor
    unknown: np.ndarray

    def risk(self, model: RiskModel) -> np.ndarray:
        return _as_array(model(self.x, self.label, self.p_value))

    def log_odds(self, model: RiskModel) -> np.ndarray:
        return _as_array(model.log_odds(self.x, self.label, self.p_value))


def check_goal(
    max_error: float | None,
    unknown_share: float | None,
    max_review: float | None,
    has_unknown: bool,
    has_traffic: bool,
) -> None:
    """Raise an error unless these arguments of `set_review_rule` go together."""
    rates = {"max_error": max_error, "unknown_share": unknown_share, "max_review": max_review}
    for name, value in rates.items():
        optional(rate)(name, value)
    if (max_error is None) == (max_review is None):
        raise ValueError("a review rule needs either max_error= or max_review=; give one of them")
    if has_traffic != (max_review is not None):
        raise ValueError(
            "max_review= and traffic= go together; give the fraction, and unlabelled inputs to "
            "count it on"
        )
    if has_unknown != (unknown_share is not None) or (has_unknown and max_error is None):
        raise ValueError(
            "unknown= and unknown_share= go together, and need max_error=; give examples of "
            "unknowns, and the fraction of the inputs that such unknowns make up"
        )


@torch.inference_mode(False)
def set_rule(
    parts: Parts, examples: Features | None, numbering: Numbering, **goal: float | None
) -> Parts:
    """Return `parts` with the rule for this `goal`. The `examples` are unknowns or traffic."""
    rows = ranking = None
    if examples is not None:
        if len(examples) == 0:
            raise ValueError(
                "the unknown examples or the unlabelled data are empty; give at least one sample"
            )
        every_row = torch.arange(len(examples), device="cpu")
        is_kept = in_sample(every_row, MOST_EXAMPLES, parts.detector.history.seed)
        examples = examples.select(is_kept).ranked()
        rows = to_float32(parts.detector.check(from_array(examples.embeddings)))
        ranking = None if examples.ranking is None else examples.ranking.to(rows.device)
    numbers = {name: None if x is None else float(x) for name, x in goal.items()}
    wanted = ReviewGoal(**numbers, examples=rows, ranking=ranking, numbering=numbering)  # type: ignore[arg-type]
    rule = _make_rule(parts, wanted)
    if wanted.max_error is not None and parts.calibrator.has_seen_samples:
        warn("budget_not_held_out")
    return replace(parts, review_rule=rule)


@torch.inference_mode(False)
def follow(parts: Parts) -> Parts:
    """Make any rule again for changed `parts`. If that fails, it stays as it was, and says so."""
    rule = parts.review_rule
    if rule is None:
        return parts
    try:
        return replace(parts, review_rule=_make_rule(parts, rule.goal))
    except OutOfReach as error:
        warn("review_rule_lapsed", reason=str(error))
        return replace(parts, review_rule=rule.replace(lapse=str(error)))


def _make_rule(parts: Parts, goal: ReviewGoal) -> ReviewRule:
    held_out = _labelled_calibration(parts, goal)
    model = RiskModel.of(*class_scores(parts.detector))
    used = torch.ones_like(held_out.labels, dtype=torch.bool)
    used = used if held_out.used is None else held_out.used
    known, truth = _rate_calibration(parts, goal, model, used)
    is_fitting = _fitting_part(held_out, used, parts.detector.history.seed)
    model = model.with_temperature(known.x[is_fitting], truth[is_fitting])

    group_weights = held_out.weights(used)
    weight = np.ones(len(truth)) if group_weights is None else _as_array(group_weights)
    is_wrong = _as_array(known.label != truth)
    examples = None
    if goal.examples is not None:
        examples = _rate(parts, goal, model, goal.examples, goal.ranking)
    if goal.max_error is None:
        model = model.with_map(known.log_odds(model), is_wrong, weight)
        return _for_capacity(goal, model, cast(_Rated, examples))

    weight = weight * ~_as_array(is_fitting)
    sets = [known]
    if examples is not None:
        _require_unlearnt(parts, goal)
        sets.append(examples)
        weight = _as_mix(weight, len(examples.unknown), cast(float, goal.unknown_share))
        is_wrong = np.concatenate([is_wrong, np.ones_like(examples.unknown)])
    model = model.with_map(np.concatenate([x.log_odds(model) for x in sets]), is_wrong, weight)
    risk = np.concatenate([x.risk(model) for x in sets])
    is_passed = ~np.concatenate([x.unknown for x in sets])

    is_trial = is_passed & (weight > 0)
    other_risks = risk[is_passed & (weight == 0)]
    trials = Trials(risk[is_trial], is_wrong[is_trial], weight[is_trial], other_risks)
    threshold = highest_threshold(trials, goal.max_error, goal.confidence)
    if threshold is None:
        raise OutOfReach(_explain_shortfall(parts, goal, trials, weight.sum()))
    coverage = np.average(is_passed & (risk <= threshold), weights=weight)
    return _rule(goal, model, threshold, coverage, int((weight[: len(truth)] > 0).sum()))


def _for_capacity(goal: ReviewGoal, model: RiskModel, traffic: _Rated) -> ReviewRule:
    """Return the rule under which `max_review` of the `traffic` is unknown or reviewed."""
    n = len(traffic.unknown)
    n_accepted = n - math.floor(round(cast(float, goal.max_review) * n, 6))
    risks = np.sort(traffic.risk(model)[~traffic.unknown])
    if n_accepted > len(risks):
        raise OutOfReach(
            f"{traffic.unknown.mean():.1%} of the unlabelled data is unknown already, which is "
            f"more than max_review={goal.max_review:g}; raise that limit, or lower alpha"
        )
    threshold = float(risks[n_accepted - 1])
    return _rule(goal, model, threshold, (risks <= threshold).sum() / n, n)


def _rule(
    goal: ReviewGoal, model: RiskModel, threshold: float, coverage: float, n_tested: int
) -> ReviewRule:
    return ReviewRule(
        goal=goal,
        risk=model,
        threshold=model.bias.new_tensor(min(threshold, 1.0)),
        coverage=float(coverage),
        n_tested=n_tested,
        lapse=None,
    )


def _labelled_calibration(parts: Parts, goal: ReviewGoal) -> CalibrationSet:
    """Return the calibration samples, or raise an error if their errors cannot be counted."""
    held_out = parts.held_out
    if held_out is None or not held_out.has_labels:
        raise OutOfReach(
            "a review rule needs calibration samples with their labels, and the head has none; "
            "calibrate it on labelled samples of the fitted classes"
        )
    has_logits = held_out.ranking is not None or parts.detector.final_layer is not None
    if parts.labeler(cast(Numbering, goal.numbering)).reads_logits and not has_logits:
        raise OutOfReach(
            "the labels come from the network's logits, which the calibration samples lack; "
            "calibrate the model on images, or on what embed gave"
        )
    return held_out


def _rate_calibration(
    parts: Parts, goal: ReviewGoal, model: RiskModel, used: Tensor
) -> tuple[_Rated, Tensor]:
    """Return the calibration samples that are `used`, each ranked among the others, and labels."""
    held_out = cast(CalibrationSet, parts.held_out)
    points, score, truth = used_samples(parts.detector, held_out)
    embeddings = to_float32(parts.detector.normalizer.restore(points))
    ranking = None if held_out.ranking is None else held_out.ranking[used]
    rated = _rate(parts, goal, model, embeddings, ranking)
    p_value = parts.calibrator.own_p_values(score, points.rows)
    return rated._replace(p_value=p_value, unknown=_as_array(p_value <= parts.alpha)), truth


def _rate(
    parts: Parts, goal: ReviewGoal, model: RiskModel, embeddings: Tensor, ranking: Tensor | None
) -> _Rated:
    """Return these samples with the labels and the p-values that a call would give them."""
    samples = Features(embeddings)
    if ranking is not None:
        samples = replace(samples, ranking=ranking.cpu(), outputs=parts.provenance.classes.outputs)
    labeler = parts.labeler_for(samples, cast(Numbering, goal.numbering))
    verdict, nearest = parts.test_and_classify(embeddings)
    with muted("labels_without_logits"):
        label = labeler.by_logits(samples)
    label = nearest if label is None else labeler.in_data_numbering(label, samples)
    x = parts.class_score_input(embeddings, model)
    return _Rated(x, label.to(x.device), verdict.p_value, _as_array(verdict.unknown))


def _fitting_part(held_out: CalibrationSet, used: Tensor, seed: int) -> Tensor:
    """Return a mask of the samples that are not tested. Groups stay whole."""
    units = torch.arange(len(used), device=used.device)
    units = units if held_out.groups is None else held_out.groups
    units, place = units[used].unique(return_inverse=True)
    size = min(math.ceil(FITTING_FRACTION * len(units)), MOST_FITTING, len(units) - 1)
    return (hash_integers(units, seed).argsort().argsort() < size)[place]


def _as_mix(known: np.ndarray, n_unknown: int, share: float) -> np.ndarray:
    """Return the weights of the `known` and the unknown samples in a mix, with none above 1."""
    size = min(known.sum() / (1 - share), n_unknown / share)
    of_unknown = np.full(n_unknown, share * size / n_unknown)
    return np.concatenate([known * (1 - share) * size / known.sum(), of_unknown])


def _require_unlearnt(parts: Parts, goal: ReviewGoal) -> None:
    """Raise an error if `adapt` has learnt from the examples, which are then detected too well."""
    kept = parts.detector.adaptation
    if kept is None or len(kept.unknown.rows) == 0:
        return
    rows = parts.detector.normalizer(goal.examples).rows
    is_learnt = find_copies(Request(rows, kept.unknown.rows), parts.detector, parts.backend)
    if is_learnt.any():
        raise OutOfReach(
            f"adapt has learnt from {int(is_learnt.sum()):,} of the rule's {len(rows):,} examples "
            "of unknowns; give set_review_rule other examples"
        )


def _explain_shortfall(parts: Parts, goal: ReviewGoal, trials: Trials, total: float) -> str:
    """Return why the budget cannot be shown, and what can be in its place."""
    max_error = cast(float, goal.max_error)
    share = goal.unknown_share or 0
    n_accepted = samples_needed(max_error, goal.confidence)
    n_mixed = (n_accepted + 1) / ((1 - parts.alpha) * (1 - share))
    needed = f"{math.ceil((1 - share) * n_mixed / (1 - FITTING_FRACTION)):,} calibration samples"
    given = f"{parts.calibrator.n_counted:,}"
    if parts.calibrator.counts_groups:
        needed = needed.replace("samples", "groups")
    if goal.examples is not None:
        needed += f" and {math.ceil(share * n_mixed):,} examples of unknowns"
        given += f" and {len(goal.examples):,}"

    cause = f"it takes at least {needed}, more if any are wrong, and there are {given}"
    if trials.weight.sum() >= n_accepted:
        cause = (
            f"even among the least risky samples, too many are wrong; {needed} would do if none "
            f"were, and there are {given}. Give more, or improve the classifier"
        )
    text = (
        f"max_error={max_error:g} cannot be guaranteed at confidence={goal.confidence:g}: {cause}"
    )
    budget = smallest_budget(trials, goal.confidence)
    if budget is None:
        return f"{text}. No error budget can be guaranteed with these samples"
    threshold = highest_threshold(trials, budget, goal.confidence)
    coverage = trials.weight[trials.risk <= threshold].sum() / total
    return (
        f"{text}. max_error={budget:g} can be guaranteed with these samples, and accepts "
        f"{coverage:.0%}"
    )


def _as_array(values: Tensor) -> np.ndarray:
    return values.cpu().numpy()
