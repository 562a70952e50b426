"""Calibrating: held-out samples are scored, checked, and given to the calibrator."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from .._support import OpenSetWarning, from_array, make_warning, warn, warn_of, with_warnings
from ..conformal import (
    MIN_CLASS_GROUP,
    NOT_HELD_OUT,
    CalibrationSet,
    ClassThresholds,
    check_coverage,
    rows_needed,
)
from ..data import Data, Features, Points, Split, all_gather, as_labels, encode_groups, sharing
from ..detectors import BankUpdate, Detector, Scores, is_gallery, searchable
from ..detectors.adaptation.learning import (
    check_suspects,
    check_traffic,
    drop_rows,
    is_misled_by_traffic,
    learn,
    without_calibration_rows,
)
from ..detectors.inspection import labels_cluster
from ..detectors.leaks import check_independence, check_shared_groups, find_added_rows, find_leak
from ..detectors.subjects import check_subjects
from ..detectors.updates import match_again
from ..labels import Accuracy, Labeler, Numbering, correct_labels, label_state
from ..stats import EmpiricalDistribution
from .parts import Parts

OUTLIER_LEVEL = 0.05  # of the p-value by the bank; a class that is mostly below it is no known one


class _Context(NamedTuple):
    """What a calibration depends on, beside its rows.

    Attributes:
        notes: The saved warnings that still hold.
        min_class_rows: For a threshold of its own; None for one threshold in all.
        remedy: For when too few rows are left.
        added_positions: Of bank rows that are known to have been calibration rows.
        since: The first position that the present update of the bank has brought, if any.
    """

    notes: dict[str, str] | None
    min_class_rows: int | None
    remedy: str
    added_positions: Tensor | None
    since: int | None = None


@torch.inference_mode(False)
def calibrate(parts: Parts, samples: Features, numbering: Numbering, by_class: bool) -> Parts:
    """Calibrate on held-out `samples`, and measure the labels on them."""
    if parts.detector.bank.is_sharded:
        samples = sharing.own_part(samples)
    classes = parts.classes(numbering)
    if samples.target_names is not None:  # so that a further class counts once it is taught
        classes = classes.with_new_names(samples)
    groups = encode_groups(samples.groups, parts.detector.bank.rows.device)
    labels = classes.encode(samples)
    parts, is_right = _calibrate(parts, samples.embeddings, labels, groups, by_class)
    if labels is not None and parts.labeler_for(samples, numbering).takes_logits_of(samples):
        parts = _with_ranking(parts, cast(Tensor, samples.ranked().ranking)[labels >= 0])

    provenance = replace(parts.provenance, classes=classes)
    if samples.input_size is not None and provenance.backbone.input_size is not None:
        provenance = provenance.with_backbone(input_size=samples.input_size)  # alpha holds for it
    parts = replace(parts, provenance=provenance)
    found = [*samples.warnings, *_check_subjects(parts, samples.warnings)]
    parts = parts.with_warnings(found, in_calibration=True)

    labeler = parts.labeler_for(samples, numbering)
    if is_right is not None and labeler.reads_logits:
        has_logits = samples.outputs > 0 or parts.detector.final_layer is not None
        is_right = are_labelled_rightly(parts, labeler, samples) if has_logits else None
    return with_accuracy(parts, labeler, is_right, "held-out samples")


def calibrate_on_share(
    parts: Parts, samples: Features, split: Split, numbering: Numbering, by_class: bool
) -> Parts:
    """Calibrate on the samples that a fit has held out, and check that they are apart from it."""
    found = check_independence(parts.detector, split.has_overlap, parts.backend)
    held_out = replace(samples.select(split.is_held_out), warnings=found)
    parts = calibrate(parts, held_out, numbering, by_class)
    maybe_trained_on = [make_warning("maybe_trained_on")]
    if parts.provenance.classes.trusts_logits:
        return parts.with_warnings(maybe_trained_on, in_calibration=True)
    if not parts.detector.final_layer:
        return parts
    # Whether the layer knows these samples' classes was not tested, so only the summary says it.
    assert parts.held_out is not None
    notes = with_warnings(parts.held_out.notes, maybe_trained_on)
    return replace(parts, held_out=parts.held_out.replace(notes=notes))


def extend_calibration(parts: Parts, samples: Features, labels: Tensor) -> Parts:
    """Calibrate on the earlier samples, and on these `samples` of classes that were taught."""
    old = parts.held_out
    assert old is not None
    old_rows = parts.detector.normalizer.restore(old.points)
    rows = torch.cat([old_rows, from_array(samples.embeddings).to(old_rows)])
    new_groups = encode_groups(samples.groups, rows.device)
    groups = _joined_groups(old.groups, len(old_rows), new_groups, len(samples))
    all_labels = torch.cat([old.labels, labels.to(rows.device)])
    taught = sorted({*(old.taught or ()), *labels.tolist()})
    parts, _ = _calibrate(parts, rows, all_labels, groups, old.by_class is not None, taught)
    assert parts.held_out is not None
    notes = old.lasting_notes() | (parts.held_out.notes or {})  # the former have been issued
    has_labels = old.has_labels and parts.held_out.has_labels
    held_out = parts.held_out.replace(notes=notes or None, has_labels=has_labels)
    parts = replace(parts, held_out=held_out)
    ranking = samples.ranked().ranking
    if old.ranking is None or ranking is None:
        return parts
    return _with_ranking(parts, torch.cat([old.ranking.cpu(), ranking]))


def recalibrate(parts: Parts, update: BankUpdate | None = None) -> Parts:
    """Calibrate on the same samples again, after `adapt` or after an `update` of the bank.

    Copies and unseen classes are looked for anew.
    """
    old = parts.held_out
    if old is None:
        if parts.calibration is not None:
            warn("stale_calibration")
        return parts
    held_out = old.select(slice(None)).replace(matches=old.matches)
    if update is not None:
        held_out = _following(old, update, parts)
    scores = parts.detector.score(held_out.points, held_out.each_matches())
    min_rows = old.by_class.min_rows if old.by_class else None
    remedy = "first calibrate on samples that stay known and held out"
    since = update.old.history.n_rows if update and update.old else None
    context = _Context(old.lasting_notes(), min_rows, remedy, old.added_positions, since)
    parts, found = _fit(parts, held_out, scores, context)
    warn_of(found, known=old.notes or ())
    return parts


def are_labelled_rightly(parts: Parts, labeler: Labeler, samples: Features) -> Tensor | None:
    """Return whether each sample of a fitted class gets its label, on all ranks."""
    truth = labeler.classes.encode(samples)
    if truth is None:
        return None
    is_fitted_class = torch.isin(truth, truth.new_tensor(labeler.classes.fitted))
    is_right = cast(Tensor, labeler.is_right(samples))[is_fitted_class]
    return torch.cat(all_gather(is_right)) if parts.detector.bank.is_sharded else is_right


def with_accuracy(
    parts: Parts, labeler: Labeler, is_right: Tensor | None, description: str
) -> Parts:
    """Return a copy that remembers how many samples got the right label, for `summary`."""
    if is_right is None or len(is_right) == 0 or len(labeler.classes.fitted) < 2:
        return parts
    state = label_state(labeler.classes, parts.detector.history.n_rows)
    return parts.remembering(accuracy=Accuracy.of(is_right, description), accuracy_state=state)


def _calibrate(
    parts: Parts,
    embeddings: Data,
    labels: Tensor | None,
    groups: Tensor | None,
    by_class: bool,
    taught: list[int] | None = None,
) -> tuple[Parts, Tensor | None]:
    """Replace the calibration samples, which may be the same again.

    Returns:
        The new parts, and whether the bank's labels are right for the samples of fitted classes.
            That is None unless those came with sound labels.
    """
    detector = parts.detector
    history = detector.history
    if by_class and len(history.classes) < 2:
        raise ValueError("by_class=True needs two or more classes; pass labels to fit")
    points, known = _read_rows(detector, embeddings, labels)
    apart = without_calibration_rows(detector, points.rows, parts.backend)
    if apart is not detector:  # `adapt` had some of them as unknowns, and has to unlearn those
        detector = learn(apart, parts.backend)
    if is_misled_by_traffic(points.rows, detector):
        detector = learn(drop_rows(detector, ["traffic"]), parts.backend)
    matches = detector.match_in_blocks(points, parts.backend)
    scores = detector.score(points, matches)

    of_labels: list[OpenSetWarning] = []
    is_right = None
    if known is not None:
        if history.labelled:
            cluster = partial(labels_cluster, detector)
            by_bank = replace(parts, detector=detector).calibrator.by_bank
            is_outlier = by_bank(scores.score) <= OUTLIER_LEVEL
            known, of_labels = correct_labels(
                known, scores.label, is_outlier, history.classes, cluster
            )
        is_fitted_class = torch.isin(known, known.new_tensor(history.classes))
        is_right = None if of_labels else (scores.label == known)[is_fitted_class]
    if groups is not None and labels is not None:
        groups = groups[as_labels(labels, len(groups), groups.device) >= 0]
    held_out = CalibrationSet(
        rows=points.rows,
        lengths=points.lengths,
        labels=scores.label if known is None else known,
        matches=nn.ModuleList(matches),
        groups=groups,
        taught=taught,
        has_labels=known is not None and history.labelled and not of_labels,
    )

    min_rows = max(rows_needed(parts.alpha), MIN_CLASS_GROUP) if by_class else None
    remedy = "pass known data that was held out from fit"
    added = parts.held_out.added_positions if parts.held_out else None
    context = _Context(with_warnings(None, of_labels), min_rows, remedy, added)
    parts, found = _fit(replace(parts, detector=detector), held_out, scores, context)
    warn_of([*of_labels, *found, *parts.calibrator.check_alpha()])
    return parts, is_right


def _with_ranking(parts: Parts, ranking: Tensor) -> Parts:
    """Keep the calibration samples' best outputs, by which a review rule counts their errors."""
    held_out = cast(CalibrationSet, parts.held_out)
    if parts.detector.bank.is_sharded:  # whose ranks each have only their own
        return parts
    return replace(parts, held_out=held_out.replace(ranking=ranking.to(held_out.rows.device)))


def _following(old: CalibrationSet, update: BankUpdate, parts: Parts) -> CalibrationSet:
    """Match the samples in the updated bank, and drop those of forgotten classes."""
    forgotten = update.history.forgotten
    keep = ~torch.isin(old.labels, old.labels.new_tensor(forgotten))
    kept = old.select(keep)
    before = [matches.select(keep) for matches in old.each_matches()]
    matches = match_again(kept.points, before, update, parts.detector, parts.backend)
    taught = [label for label in old.taught or () if label not in forgotten]
    return kept.replace(matches=nn.ModuleList(matches), taught=taught or None)


def _check_subjects(parts: Parts, found: Sequence[OpenSetWarning]) -> list[OpenSetWarning]:
    """Return a warning of siblings in the bank, unless groups or another finding cover that."""
    held_out = parts.held_out
    assert held_out is not None
    is_told = "leak" in (held_out.notes or ()) or any(x.key in NOT_HELD_OUT for x in found)
    if is_told or held_out.groups is not None:
        return []
    return check_subjects(parts.detector, held_out.points, parts.backend)


def _read_rows(detector: Detector, data: Data, labels: Data | None) -> tuple[Points, Tensor | None]:
    """Return the known rows of all processes that share the bank, and labels if all gave some."""

    def read() -> tuple[Tensor, Tensor]:
        rows = detector.check(data)
        if labels is None:
            return rows, torch.full((len(rows),), -1, device=rows.device)
        given = as_labels(labels, len(rows), rows.device)
        return rows[given >= 0], given[given >= 0]

    rows, known = (detector.bank.gather(x)[0] for x in detector.bank.run_together(read))
    return detector.normalizer(rows), None if (known < 0).any() else known


def _fit(
    parts: Parts, held_out: CalibrationSet, scores: Scores, context: _Context
) -> tuple[Parts, list[OpenSetWarning]]:
    """Fit the distribution of the `scores`, without the rows that would break the guarantee."""
    detector = parts.detector
    backend = parts.backend
    points = held_out.points
    score = scores.score
    distances = scores.log_distance.exp()
    if not detector.matcher.finds_nearest:
        distances = searchable(detector, backend).nearest(points, 1).distance[:, 0]
    found = check_traffic(held_out.rows, detector, backend) + check_suspects(
        held_out.rows, detector
    )

    earlier = context.added_positions
    added = find_added_rows(points, distances, earlier, context.since, detector, backend)
    if added is not None:
        is_added = added.scores.isfinite()
        found.append(make_warning("added", count=int(is_added.sum()), n=len(score)))
        score = score.maximum(added.scores)
        distances = distances.masked_fill(is_added, torch.inf)  # they are no leak
        held_out = held_out.replace(added_positions=added.positions, left_out_scores=added.scores)

    is_copy, leak = find_leak(distances, detector, backend)
    is_foreign = ~torch.isin(held_out.labels, held_out.labels.new_tensor(detector.history.classes))
    is_foreign &= detector.history.labelled
    found += leak + check_shared_groups(held_out.groups, detector.bank)
    if is_foreign.any():
        found.append(make_warning("foreign", count=int(is_foreign.sum()), n=len(score)))

    used = ~(is_copy | is_foreign)
    if is_foreign.any() and used.sum() < 2:
        raise ValueError(
            f"{int(is_foreign.sum())} of the {len(score)} calibration samples are of classes that "
            "the head was not fitted on; give samples of the fitted classes, labelled as for fit "
            "or not at all"
        )
    score = score[used]
    _require_spread(score, distances[used], detector, context.remedy)
    if held_out.taught:
        score = held_out.with_taught_raised(score, used)
    weights = held_out.weights(used)
    overall = EmpiricalDistribution.fit(score, weights)
    # Samples that came without labels have the head's own, which tell little if classes overlap.
    if not held_out.labels.equal(scores.label) or labels_cluster(detector):
        found += _check_classes(parts, held_out.labels[used], int(overall.at_least[0]))
    by_class = None
    if context.min_class_rows is not None:
        rows = held_out.rows[used]
        centres = detector.bank.class_centres()
        min_rows = context.min_class_rows
        by_class = ClassThresholds.fit(centres, rows, score, overall, min_rows, weights)
    notes = with_warnings(context.notes, found)
    held_out = held_out.replace(used=used, by_class=by_class, notes=notes)
    return replace(parts, calibration=overall, held_out=held_out), found


def _check_classes(parts: Parts, labels: Tensor, n_independent: int) -> list[OpenSetWarning]:
    """Return a warning if the calibration lacks classes of the fit. `summary` names later ones."""
    fitted = parts.detector.bank.labels
    fitted = fitted[~torch.isin(fitted, fitted.new_tensor(parts.detector.history.added))]
    return check_coverage(labels, n_independent, fitted, parts.provenance.classes.names)


def _require_spread(score: Tensor, distances: Tensor, detector: Detector, remedy: str) -> None:
    """Raise an error unless the scores of the calibration rows can set a threshold."""
    if len(score.unique()) >= 2:
        return
    n = len(score)
    copies = int((distances == 0).sum())
    if n >= 2 and copies == 0 and is_gallery(detector.bank):
        return  # all score below the bank's own rows, and whatever does not is rejected
    cause = f"{n} samples with one score, {copies} from the bank"
    if n < 2:
        cause = f"{n} known samples"
    raise ValueError(f"calibration needs at least two different scores but got {cause}; {remedy}")


def _joined_groups(old: Tensor | None, n_old: int, new: Tensor | None, n_new: int) -> Tensor | None:
    """Return the groups of old and new calibration rows. A row with none gets one of its own."""
    given = old if old is not None else new
    if given is None:
        return None
    own = -1 - torch.arange(n_old + n_new, device=given.device)
    groups = torch.cat([own[:n_old] if old is None else old, own[n_old:] if new is None else new])
    return groups.where(groups >= 0, own)
