"""`Evaluation`: how a head does on known samples, and on any out-of-distribution ones."""

import json
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor

from ..._support import muted, warn
from ...conformal import Calibrator, ReviewRule
from ...data import ARRAY_SUFFIXES, FeatureFile, Features, ImageTable, Verdict, is_table
from ...detectors import Detector
from ...detectors.baselines import Baselines
from ...labels import Labeler
from ...saving.files import require_writable, write_text
from .baselines import baseline_figures, baseline_scores
from .figures import Figures, Judged, LabelCheck, Results, compute_figures
from .html import FittedImages
from .logits import layer_labels
from .subject import ReportSubject
from .text import as_text, baselines_as_markdown


class Evaluation:
    """Holds the rates, the accuracy and the OOD metrics from `evaluate`. Print it to read them.

    Later changes to the head do not show here. The confidence intervals are at 95%. A rate has
    Wilson's interval, and the AUROC has Wilson's interval with DeLong's variance.

    Attributes:
        results: The scores and labels of the `known` samples and of each `unknown` set, which the
            functions in `plots` take.
    """

    results: Results
    _subject: ReportSubject
    _known: Judged
    _unknown: dict[str, Judged]
    _figures: Figures

    @classmethod
    def of(
        cls,
        subject: ReportSubject,
        calibrator: Calibrator,
        predict: Callable[[Features], tuple[Verdict, Labeler]],
        known: Features,
        unknown: Mapping[str, Features],
        measured: Tensor | None = None,
        rule: ReviewRule | None = None,
        fit_baselines: Callable[[], Baselines] | None = None,
    ) -> "Evaluation":
        """Measure what `predict` gives, which is the results and the labeler behind them.

        `measured` flags the known samples that have not calibrated the head, if some have.
        """
        known, negative = known.known_and_unknown()
        unknown = {**unknown, "negative labels": negative} if negative else unknown
        if not all(map(len, (known, *unknown.values()))):
            raise ValueError("a set to evaluate on is empty; give it at least one sample")
        verdict, labeler = predict(known)
        of_known = Judged.of(known, verdict, labeler)
        if measured is not None:
            of_known = of_known._replace(measured=measured)
        predicted = {name: predict(samples) for name, samples in unknown.items()}
        of_unknown = {name: Judged.of(x, *predicted[name]) for name, x in unknown.items()}
        labels = _check_labels(known, labeler, subject.detector)
        of_known = of_known._replace(labels=labels)

        figures = compute_figures(subject, calibrator, of_known, of_unknown, rule)
        if fit_baselines is not None and not unknown:
            warn("baselines_without_unknowns")
        elif fit_baselines is not None:
            baselines = fit_baselines()
            known_scores = baseline_scores(known, labeler, of_known.max_softmax, baselines)
            unknown_scores = {
                name: baseline_scores(
                    unknown[name], own_labeler, of_unknown[name].max_softmax, baselines
                )
                for name, (_, own_labeler) in predicted.items()
            }
            correct = None if labels is None else labels.correct_for_baselines
            figures |= baseline_figures(known_scores, unknown_scores, correct, baselines)

        evaluation = cls.__new__(cls)
        evaluation._subject = subject
        evaluation._known = of_known
        evaluation._unknown = of_unknown
        evaluation._figures = figures
        evaluation.results = Results(
            known=of_known.verdict,
            unknown={name: judged.verdict for name, judged in of_unknown.items()},
            correct=None if labels is None else labels.correct,
            measured=of_known.measured,
            threshold=None if calibrator.by_class else calibrator.threshold(verdict.score.device),
        )
        return evaluation

    def to_dict(self) -> dict[str, Any]:
        """Return the figures as JSON data, which is what `evt-torch evaluate --json` prints.

        Returns:
            The metrics of `metrics.summary` for all unknown samples together, and the keys below.
                A key that needs unknown samples, labels or logits is missing without them.

        | key | value |
        |---|---|
        | `known`, `unknown` | the number of samples |
        | `head`, `network`, `alpha`, `is_calibrated` | what was evaluated |
        | `labels_from` | what `accuracy` scores: "logits", "class means" or "nearest sample" |
        | `classifier_accuracy` | the closed-set accuracy of the classifier's own labels |
        | `intervals` | `[low, high]` for `auroc`, `accuracy` and the two rates |
        | `rate_against_alpha` | the result of `metrics.compare_with_alpha` |
        | `rates_within_alpha` | the lowest and the highest rate that it calls "within" |
        | `coverage`, `accepted_error` | the fraction accepted, and the error rate among those |
        | `acceptance` | the same two for the known samples alone, and at an `unknown_share` |
        | `aurc`, `max_softmax_aurc` | the area under the risk-coverage curve |
        | `review_rule` | its arguments and whether it `holds`, or None |
        | `by_alpha` | the false-rejection rate and the detection rate at several alphas |
        | `alpha_to_catch_95` | from `metrics.alpha_to_catch`; None with under 59 unknown samples |
        | `max_softmax_auroc` | the AUROC of max softmax |
        | `max_softmax_caught` | its detection rate, at the head's false-rejection rate |
        | `classes` | each known class's `known` samples, `false_rejection_rate` and `interval` |
        | `sets` | each unknown set's metrics, with the `unknowns_caught` of its `classes` |
        | `baselines` | with `baselines=True`: each baseline's metrics, and its `sets` |
        | `baselines_fitted_on` | the number of `samples` and `classes` that they were fitted on |
        | `baselines_left_out` | the reason for each baseline that could not be computed |
        | `unreadable` | the reason for each file that could not be read |
        """
        return json.loads(json.dumps(self._figures))

    def save_report(
        self, path: str | PathLike[str], *, train: str | PathLike[str] | None = None
    ) -> None:
        """Write the evaluation as one HTML page, which has no script and no outside link.

        The page adds plots. For images, it also shows the worst mistakes beside their nearest
        fitted images.

        Args:
            path: The file to write. If writing fails, an existing file is left unchanged. After
                `baselines=True`, a path that ends in ".md" gets the baseline tables in Markdown.
            train: The folder of training images. It is needed only if that has moved, or the head
                does not record it.

        Raises:
            ValueError: If `train` holds another number of images than the head was given.
        """
        require_writable(Path(path))
        if Path(path).suffix.lower() == ".md" and "baselines" in self._figures:
            write_text(Path(path), baselines_as_markdown(self._figures) + "\n")
            return

        from .page import render  # late, as it loads matplotlib

        judged = self._known, list(self._unknown.values())
        fitted_images = FittedImages(self._subject, train)
        page = render(self._subject, self._figures, self.results, *judged, fitted_images)
        write_text(Path(path), page)

    def __repr__(self) -> str:
        return as_text(self._figures)


def drawings_of(evaluation: Evaluation) -> dict[str, Callable[..., object]]:
    """Return the plots of the report, by name. Each draws on the axes `ax=`."""
    from .page import drawings  # late, as it loads matplotlib

    return drawings(evaluation.results, evaluation._known, list(evaluation._unknown.values()))


def name_sets(unknown: Any, are_sets: bool = False) -> dict[str, Any]:
    """Return the argument `unknown` as sets, under the shortest names that tell them apart.

    A list of folders or of files of embeddings has one set for each, and so has any list of
    paths that `are_sets`.
    """
    if unknown is None:
        return {}
    if isinstance(unknown, Mapping):
        return {str(name): data for name, data in unknown.items()}
    parts = unknown if isinstance(unknown, list | tuple) else [unknown]
    if not (are_sets or (parts and all(map(_is_whole_set, parts)))):
        return {"unknown": unknown}
    paths = [
        Path(part.path if isinstance(part, FeatureFile | ImageTable) else part) for part in parts
    ]
    short = {path: path.resolve().name for path in paths}
    are_distinct = len(set(short.values())) == len(short)
    sets = {}
    for path, part in zip(paths, parts, strict=True):
        name = short[path] if are_distinct else str(path)
        if isinstance(part, FeatureFile) and part.key is not None:
            name = part.key if len(short) == 1 else f"{name}: {part.key}"
        sets[name.encode(errors="backslashreplace").decode()] = part
    return sets


def _is_whole_set(data: Any) -> bool:
    """Return whether `data` is a folder or a file of embeddings, and not one sample."""
    if isinstance(data, str | PathLike):
        return Path(data).is_dir() or is_table(data) or Path(data).suffix.lower() in ARRAY_SUFFIXES
    return isinstance(data, FeatureFile | ImageTable)


def _check_labels(known: Features, labeler: Labeler, detector: Detector) -> LabelCheck | None:
    """Compare the predicted labels with those of the `known` samples, if they have any."""
    classes = labeler.classes
    if not classes.labelled:
        return None
    truth = classes.encode(classes.as_known(known))
    if truth is None:
        return None
    unseen = truth[~torch.isin(truth, truth.new_tensor(classes.fitted))]
    if len(unseen):
        warn("foreign_known", count=len(unseen), n=len(truth), label=int(unseen[0]))
    with muted("labels_without_logits"):  # the prediction has warned of that
        correct = cast(Tensor, labeler.is_right(known))
        of_classifier = labeler.by_logits_alone(known)
    labels_from = "logits"
    if of_classifier is None:
        labels_from = detector.labels_from
        of_classifier = layer_labels(known, detector)
    classifier_correct = None if of_classifier is None else of_classifier == truth
    return LabelCheck(truth, correct, labels_from, classifier_correct)
