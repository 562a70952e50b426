"""`Head`: the calls of every head. It holds its `Parts`, and hands each call to them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal, TypedDict, cast, overload

import torch
from torch import Tensor, nn
from typing_extensions import Self

from .._support import (
    Check,
    HidesMembers,
    OpenSetWarning,
    call_eagerly,
    count,
    muted,
    note,
    one_of,
    optional,
    progress_bars,
    rate,
    rollback_on_error,
    storage_type,
    upcast,
    warn_of,
    whole_number,
    with_submodules,
)
from ..analysis.discovery import find_groups, split_off_shift
from ..analysis.discovery.candidates import Candidates
from ..analysis.evaluation.answers import Answer, RankedAnswer, as_answers
from ..analysis.evaluation.evaluation import Evaluation, name_sets
from ..analysis.evaluation.subject import ReportSubject
from ..analysis.summary import describe_parts, describe_rule, format_lines
from ..compat.layouts import LATER_SETTINGS
from ..compat.provenance import COMMAND_LINE_KEYS
from ..conformal import CalibrationSet, ReviewRule
from ..data import (
    Data,
    EmbeddingData,
    Features,
    FinalLayer,
    Groups,
    TrainingFiles,
    Verdict,
    as_rule,
    as_share,
)
from ..data.spec import BackboneSpec, EmbeddingSource, describe_network
from ..detectors import (
    BankUpdate,
    Detector,
    History,
    LeaveOneOut,
    Matcher,
    Method,
    Scorer,
    check_lone_rows,
)
from ..detectors.adaptation.learning import SIZES
from ..detectors.bank import NORMALIZATIONS, Bank, BankSubset, Normalize
from ..detectors.baselines import Baselines, fit_baselines
from ..detectors.building import fit_detector, with_derived, without_near_duplicates
from ..detectors.fused.logits import LinearLayer
from ..detectors.inspection import Audit, Explanation, audit_scores, explain
from ..detectors.updates import BankSettings
from ..labels import ClassMap, Labeler, Numbering, label_state
from ..saving.head_files import write_head_file
from ..saving.packed_networks import PackedNetwork, as_entries
from ..saving.records import describe
from ..saving.state_dicts import HEADER_KEY, RECORDS, read_header, restore_records, write_header
from ..search import BACKENDS, Backend, choose_backend
from ..stats import EmpiricalDistribution
from . import calibrating, learning, reviewing, teaching
from .parts import Parts
from .planning import Plan, plan_fit
from .provenance import Provenance
from .reading import EmbeddingReader
from .trust import check_final_layer, check_logits

HEAD_TYPES: dict[str, Any] = {}  # by `_kind`; every subclass enters itself
_UNSAVED_SETTINGS = ("sharded", "backend")  # these belong to the machine, not to the fit
_NO_PROVENANCE = Provenance()


class Options(TypedDict, total=False):
    """The keywords of `Head`, for subclasses to pass on."""

    alpha: float
    normalize: Normalize
    backend: Backend
    per_class: bool
    max_bank: int | None
    seed: int
    bank_dtype: torch.dtype | str
    sharded: bool


class Head(HidesMembers, ABC):
    """A head tests whether an embedding is out of distribution (OOD): unlike the known ones.

    This is the base of `Fused`, `GEVC`, `GPDC` and `EVM`. A head stores the embeddings that it is
    fitted on, which are called its *bank*, and scores how far a new one lies from them. A call that
    fails leaves the head as it was. `alpha` and `backend` can be set at any time; the other
    settings take effect at the next `fit`.

    Args:
        alpha: The false-rejection rate: the fraction of known inputs that may be rejected. It lies
            strictly between 0 and 1.
        normalize: "l2" scales each embedding to length 1, "standardize" scales each dimension to a
            standard deviation of 1, and "none" leaves them as they are. "auto" uses "l2" for 32
            dimensions or more, and "standardize" for fewer or for a table of measurements. If it is
            not clear which the data is, both are tried, using the labels.
        backend: The nearest-neighbour search: "torch", "faiss" or "auto". On a CPU, "auto" is the
            package's own fast exact search. On CUDA it is FAISS, if that is installed.
        per_class: Fit one detector per class, and predict unknown when all of them reject. This
            protects a widely spread class among compact ones.
        max_bank: Keep a random subset of at most this many samples, also across calls of
            `partial_fit`. The subset is uniform, except that every class keeps some samples.
        seed: The seed for that subset, and for the samples behind the leave-one-out statistics of a
            large bank.
        bank_dtype: torch.float16 or torch.bfloat16 halves the bank's memory.
        sharded: Each rank of torch.distributed keeps the samples that it gives to `fit`. All ranks
            then make every call together, each with its own shard of the data.

    Attributes:
        metadata: Your own JSON values, which are saved with the head.

    Examples:
        >>> head = evt.GEVC(alpha=0.05).fit(z, labels).calibrate(z_held_out)
        >>> head(z_new[[0, -1]]).unknown
        tensor([False,  True])
    """

    max_leave_one_out: ClassVar[int] = 50_000
    """Above this many samples, leave-one-out statistics come from a subset of this size."""

    _kind: ClassVar[str]
    _settings: ClassVar[dict[str, Check]] = {
        "alpha": rate,
        "normalize": one_of(*NORMALIZATIONS),
        "per_class": one_of(False, True),
        "max_bank": optional(count),
        "seed": whole_number,
        "bank_dtype": storage_type,
        "sharded": one_of(False, True),
        "backend": one_of(*BACKENDS),
    }

    _hidden = frozenset(
        {
            *("fit_features", "calibrate_features", "add_features", "teach_features"),
            *("predict_features", "evaluate_features", "answer_each", "parts", "reader"),
            *("provenance", "require_fitted", "class_map", "add_warnings", "with_records"),
            *("set_final_layer", "take_final_layer", "describe", "report_subject", "fitted_layer"),
            *("is_from_file", "is_default", "packed_networks", "mark_as_loaded", "as_default"),
            *("remember", "file_path", "review_features"),
        }
    )

    fitted: Detector | None
    calibration: EmpiricalDistribution | None
    held_out: CalibrationSet | None
    review_rule: ReviewRule | None
    file_path: Path | None = None  # where `load` read it; its network's weights may lie beside it
    packed_networks: Sequence[PackedNetwork] = ()  # from that file, and saved with the head again
    _anchor: Tensor
    _is_default = False
    _is_from_file = False
    _fell_back = False  # whether it is a default head whose last fit gave way to GEVC
    _takes_tables = True  # and not a network's embeddings only
    _parsed: tuple[History | None, Any, Provenance] = None, None, _NO_PROVENANCE

    def __init__(
        self,
        *,
        alpha: float = 0.05,
        normalize: Normalize = "auto",
        backend: Backend = "auto",
        per_class: bool = False,
        max_bank: int | None = None,
        seed: int = 0,
        bank_dtype: torch.dtype | str = "float32",
        sharded: bool = False,
    ) -> None:
        super().__init__()
        self.alpha = alpha
        self.normalize = normalize
        self.backend = backend
        self.per_class = per_class
        self.max_bank = max_bank
        self.seed = seed
        self.bank_dtype = bank_dtype
        self.sharded = sharded
        self.metadata: dict[str, Any] = {}
        for name in RECORDS:
            self.register_module(name, None)
        # Follows `.to()`, so that the head has a device before it has any state.
        self.register_buffer("_anchor", torch.empty(0, dtype=torch.uint8), persistent=False)

    # Learning.

    def fit(
        self,
        embeddings: EmbeddingData,
        labels: Data | None = None,
        *,
        calibration: EmbeddingData | float | None = None,
        by_class: bool = False,
        groups: Groups | None = None,
        progress: bool = True,
    ) -> Self:
        """Store the known data and learn its typical scores, replacing all that was learnt before.

        Args:
            embeddings: The known samples. An unfitted head on the CPU moves to the device of a
                tensor.
            labels: A class name or a whole number for each sample. Samples with a negative label
                count as unknown, and are left out.
            calibration: Held-out known samples for `calibrate`, or a fraction of `embeddings` to
                hold out, such as 0.2, which is drawn from each class. **The network that made the
                embeddings must not have trained on them.** Without calibration, `alpha` is not
                guaranteed.
            by_class: As in `calibrate`.
            groups: Says which samples come from the same patient, product or clip. Give a table's
                column, a pattern to find in each path or name, or one value for each sample. A
                group is never split between fitting and calibration, and a sample is never compared
                with its own group. Later calls reuse a column or a pattern.
            progress: Show a progress bar if the work takes over a second.

        Returns:
            The head itself.

        Raises:
            ValueError: If the samples are not finite, too few or all alike, or if the head needs
                labels and there are none.
            TypeError: If they are not numbers.

        Examples:
            >>> head = evt.Fused().fit(z, [f"kind {x}" for x in labels], calibration=0.2)
            >>> head.class_names, head.is_calibrated
            ({0: 'kind 0', 1: 'kind 3', 2: 'kind 6'}, True)
        """
        device = self.device
        if isinstance(embeddings, Tensor) and device.type == "cpu" and not self.is_fitted:
            device = embeddings.device
        share = as_share(calibration, by_class)
        with progress_bars(progress), rollback_on_error(self):
            self.to(device)
            samples = EmbeddingReader(None, self.sharded).read(embeddings, labels, groups=groups)
            of_logits = self.fit_features(
                samples,
                numbering="data" if samples.spec else None,
                share=share,
                by_class=by_class,
                will_calibrate=calibration is not None,
                group_rule=as_rule(groups),
            )
            self.add_warnings(of_logits)
            if calibration is not None and share is None:
                self.calibrate(calibration, by_class=by_class, progress=progress)
        return self

    def calibrate(
        self,
        embeddings: EmbeddingData,
        labels: Data | None = None,
        *,
        by_class: bool = False,
        groups: Groups | None = None,
        progress: bool = True,
    ) -> Self:
        """Set the threshold on held-out known data, so that `alpha` is guaranteed.

        This is split conformal prediction. With n samples, new inputs drawn like them are rejected
        with probability at most `alpha`, for any `alpha` ≥ 1 / (n + 1). For a lower `alpha`, the
        threshold is extrapolated with a generalised Pareto distribution.

        Args:
            embeddings: Known samples, seen neither by `fit` nor by the network's training.
            labels: Their classes. Samples with a negative label are left out. `forget` and
                `set_review_rule` use the other labels.
            by_class: Give each class with enough samples a threshold of its own. The rate then also
                holds among the inputs that lie nearest to that class's mean.
            groups: As in `fit`.
            progress: Show a progress bar if the work takes over a second.

        Returns:
            The head itself.

        Raises:
            RuntimeError: If the head is not fitted.
            ValueError: If there are fewer than two different scores, or a class name that was not
                fitted. In the result of `embed`, such a class is left out instead, with a warning.
        """
        reader = self.reader()
        with progress_bars(progress):
            samples = reader.read(embeddings, labels, name="calibration data", groups=groups)
            if samples.spec is None:  # embedded images are treated as a model treats the images
                samples = self.class_map().as_known(samples)
            self.calibrate_features(samples, "data", by_class)
        return self

    def partial_fit(
        self,
        embeddings: EmbeddingData,
        labels: Data | None = None,
        *,
        groups: Groups | None = None,
        progress: bool = True,
    ) -> Self:
        """Add samples of known or new classes. On an unfitted head this is `fit`.

        The result is that of one `fit` on all the data, with the normalisation and k of the first.
        A calibrated head scores its calibration samples again, and so stays calibrated.

        Args:
            embeddings: Further known samples.
            labels: Class names or numbers, which are needed if `fit` had some.
            groups: As in `fit`.
            progress: Show a progress bar if the work takes over a second.

        Returns:
            The head itself.

        Raises:
            ValueError: If the samples are not finite, or have other dimensions than the fitted
                ones.
        """
        if self.fitted is None:
            return self.fit(embeddings, labels, groups=groups, progress=progress)
        self.fitted.require_unsharded("add to")
        with progress_bars(progress):
            samples = self.reader().read(embeddings, labels, groups=groups)
            self.add_features(samples, self._saved_numbering())
        return self

    def teach(
        self,
        embeddings: EmbeddingData,
        labels: Data | None = None,
        *,
        groups: Groups | None = None,
        progress: bool = True,
    ) -> Self:
        """Add classes or samples, and extend the calibration to the new classes.

        Of a new class with 10 or more samples, 30% are held out for calibration, but no more than
        an existing class has there. The guarantee then covers the new class, as far as its later
        inputs are like these samples. The rest goes to the bank, as in `partial_fit`, and so do all
        samples of known classes.

        Args:
            embeddings: The samples to teach.
            labels: The class name or number of each, unless `embeddings` hold them.
            groups: As in `fit`.
            progress: Show a progress bar if the work takes over a second.

        Returns:
            The head itself.

        Raises:
            RuntimeError: If the head is not fitted.
            ValueError: If the samples have no labels, or other dimensions than the fitted ones.

        Examples:
            >>> head = evt.Fused().fit(z, labels, calibration=0.2)
            >>> head.teach(z[:30] + 9, ["comet"] * 30).predict(z[:1] + 9)[0].class_name
            'comet'
        """
        self.require_fitted().require_unsharded("teach")
        with progress_bars(progress):
            samples = self.reader().read(embeddings, labels, groups=groups)
            self.teach_features(samples, self._saved_numbering())
        return self

    def forget(
        self,
        label: int | str | None = None,
        *,
        positions: Data | None = None,
        progress: bool = True,
    ) -> Self:
        """Remove a class from the bank and the calibration, or remove single fitted samples.

        Args:
            label: The class to remove, by its name or its number. It is never predicted again.
            positions: In place of `label`, the positions of the samples to remove, as `audit` and
                `explain` give them. The other samples keep their positions.
            progress: Show a progress bar if the work takes over a second.

        Returns:
            The head itself.

        Raises:
            ValueError: If there is no such class or position, or nothing else would be left.
            TypeError: Unless exactly one of `label` and `positions` is given.
        """
        with progress_bars(progress):
            self._take_on(learning.forget(self.parts(), label, positions))
        return self

    def adapt(
        self,
        *,
        unknown: EmbeddingData | None = None,
        traffic: EmbeddingData | None = None,
        progress: bool = True,
    ) -> Self:
        """Learn to detect unknown inputs like the given ones, at the same false-rejection rate.

        Calls add up: the head keeps a random subset of both kinds of data, and learns a second
        score from them. A calibrated head stays calibrated. `reset_adaptation` undoes it, and so
        does `fit`.

        Args:
            unknown: Examples of inputs that should be rejected. Give at least 20, and 100 if you
                can. All of them are treated as unknown, without a check.
            traffic: Unlabelled data, with both accepted and rejected inputs. It changes nothing
                unless it seems to hold unknown samples. If those look like known ones to a
                calibrated head, the data is not used, with a warning.
            progress: Show a progress bar if the work takes over a second.

        Returns:
            The head itself.

        Raises:
            RuntimeError: If the head is not fitted.
            ValueError: If neither is given.
        """
        pairs = ("unknown", unknown), ("traffic", traffic)
        given = {kind: data for kind, data in pairs if data is not None}
        if not given:
            raise ValueError("adapt has nothing to learn from; pass unknown=, traffic= or both")
        self.require_fitted().require_unsharded("adapt")
        if self.is_calibrated and self.held_out is None:
            raise RuntimeError(
                "this head was saved without its calibration samples, so it cannot be recalibrated "
                "after adapt; call calibrate first"
            )
        with progress_bars(progress):
            read = partial(self.reader().read, reads_labels=False)
            embeddings = {kind: read(data).embeddings for kind, data in given.items()}
            self._take_on(learning.adapt(self.parts(), embeddings))
        return self

    def reset_adaptation(self, only: Literal["unknown", "traffic"] | None = None) -> Self:
        """Undo every call of `adapt`.

        Args:
            only: "unknown" drops only the unknown examples, and "traffic" only the unlabelled data.

        Returns:
            The head itself.
        """
        only = one_of(None, *SIZES)("only", only)
        kinds = list(SIZES) if only is None else [str(only)]
        self._take_on(learning.reset_adaptation(self.parts(), kinds))
        return self

    def set_review_rule(
        self,
        *,
        max_error: float | None = None,
        confidence: float = 0.9,
        unknown: EmbeddingData | None = None,
        unknown_share: float | None = None,
        max_review: float | None = None,
        traffic: EmbeddingData | None = None,
        progress: bool = True,
    ) -> Self:
        """Give each prediction a `risk` of being wrong, and send the risky ones to `review`.

        A sample is accepted if it is neither `unknown` nor `review`. The head must have been
        calibrated with labels. After each change to the head or to `alpha`, the rule is fitted
        again, or a warning says that it no longer holds. `fit` removes it, and so does
        `head.review_rule = None`.

        Args:
            max_error: The fraction of the accepted inputs that may be wrong. Without `unknown`,
                this covers only inputs of known classes.
            confidence: The probability that this limit holds, over the draw of the calibration
                samples.
            unknown: Examples of unknown inputs, which `adapt` has not seen.
            unknown_share: The fraction of all inputs that are such unknowns.
            max_review: In place of `max_error`, the fraction of the inputs that may be unknown or
                reviewed. Nothing is then guaranteed about errors.
            traffic: Unlabelled data, on which that fraction is counted.
            progress: Show a progress bar if the work takes over a second.

        Returns:
            The head itself.

        Raises:
            RuntimeError: If the head is not fitted.
            ValueError: If the calibration has no labels, or is too small to guarantee `max_error`.
                The message says how many samples are needed, and which limit can be guaranteed.

        Examples:
            >>> head = evt.Fused().fit(z, labels).calibrate(z_more, labels_more)
            >>> out = head.set_review_rule(max_error=0.1)(z_new[[0, -1]])
            >>> ~(out.unknown | out.review)
            tensor([ True, False])
        """
        goal = {"max_error": max_error, "unknown_share": unknown_share, "max_review": max_review}
        reviewing.check_goal(
            **goal, has_unknown=unknown is not None, has_traffic=traffic is not None
        )
        data = traffic if unknown is None else unknown
        with progress_bars(progress):
            examples = None if data is None else self.reader().read(data, reads_labels=False)
            self.review_features(examples, "data", confidence, **goal)
        return self

    # Judging.

    if TYPE_CHECKING:  # torch declares the result of calling a module as Any

        def __call__(self, embeddings: Data) -> Verdict: ...

    def forward(self, embeddings: Data) -> Verdict:
        """Score and classify each embedding. To run this, call the head itself, as `head(z)`.

        A head that was fitted through a network gives the class that its model gives the image,
        numbered as in the data. If that needs logits which the head cannot compute, it warns.

        Args:
            embeddings: An array `(batch, dimensions)`.

        Returns:
            The tensors `label`, `score`, `p_value` and `unknown`, with an entry for each sample.

        Raises:
            RuntimeError: If the head is not fitted.
            ValueError: If the samples are not finite, or have other dimensions than the fitted
                ones.
        """
        # The search branches on its data, and gains nothing from a compiler.
        return call_eagerly(self._forward, embeddings)

    @overload
    def predict(self, embeddings: EmbeddingData, *, top: None = None) -> list[Answer]: ...

    @overload
    def predict(self, embeddings: EmbeddingData, *, top: int) -> list[RankedAnswer]: ...

    def predict(self, embeddings: EmbeddingData, *, top: int | None = None) -> list[Any]:
        """Predict a class or unknown for each sample, and return plain Python values.

        Args:
            embeddings: The samples. Any labels are ignored.
            top: Also give this many most likely classes for each sample, in a `RankedAnswer`. Use 1
                to get the nearest class of an unknown sample.

        Returns:
            One `Answer` for each sample, in their order.

        Raises:
            RuntimeError: If the head is not fitted.
            ValueError: If the samples are not finite, or have other dimensions than the fitted
                ones.

        Examples:
            >>> head = evt.Fused().fit(z, labels, calibration=0.2)
            >>> [(row.name, row.class_name, row.unknown) for row in head.predict(z_new[[0, -1]])]
            [('0', '6', False), ('1', None, True)]
        """
        return list(self.predict_iter(embeddings, top=cast(Any, top)))

    @overload
    def predict_iter(self, embeddings: EmbeddingData, *, top: None = None) -> Iterator[Answer]: ...

    @overload
    def predict_iter(self, embeddings: EmbeddingData, *, top: int) -> Iterator[RankedAnswer]: ...

    def predict_iter(self, embeddings: EmbeddingData, *, top: int | None = None) -> Iterator[Any]:
        """Yield what `predict` returns. A file is read in blocks, so memory does not grow with it.

        Args:
            embeddings: The samples.
            top: As in `predict`.

        Returns:
            An iterator with an `Answer` for each sample.
        """
        self.require_fitted().require_unsharded("predict with")
        return self.answer_each(self.reader().blocks(embeddings), "data", top)

    def classify(self, embeddings: Data) -> Tensor:
        """Return the closed-set label of each embedding: its class if nothing were rejected.

        Args:
            embeddings: An array `(batch, dimensions)`.

        Returns:
            The labels `(batch,)`.

        Raises:
            RuntimeError: If the head is not fitted.
        """
        return self.parts().labeler().classify(Features(cast(Tensor, embeddings)))

    def p_value(self, score: Tensor, embeddings: Data | None = None) -> Tensor:
        """Return the p-values of scores that this head gave, under its present calibration.

        Args:
            score: Scores `(n,)` that were computed after the last change to the bank or call of
                `adapt`.
            embeddings: The embeddings of those scores. They are needed only after `calibrate(...,
                by_class=True)`.

        Returns:
            The p-values `(n,)`.

        Raises:
            ValueError: If the embeddings are needed and missing.
        """
        parts = self.parts()
        return parts.p_value(torch.as_tensor(score, device=self.device).contiguous(), embeddings)

    # Looking into it.

    def evaluate(
        self,
        known: EmbeddingData,
        labels: Data | None = None,
        *,
        unknown: EmbeddingData | Mapping[str, EmbeddingData] | None = None,
        baselines: bool = False,
        progress: bool = True,
    ) -> Evaluation:
        """Measure the false-rejection rate, the accuracy, and the detection of any unknown samples.

        Args:
            known: Known samples that neither `fit` nor `calibrate` has seen.
            labels: Their classes, for the accuracy. A negative label marks an unknown sample.
            unknown: Samples of no known class, or a dict of named sets. If they have classes of
                their own, the detection rate is also given for each class.
            baselines: Also measure max softmax, max logit, energy, KNN, Mahalanobis, GEVC and GPDC
                on the same embeddings. The first three need the classifier's final layer or logits.
            progress: Show a progress bar if the work takes over a second.

        Returns:
            The metrics with their confidence intervals. Print the result, or call its `to_dict` or
                `save_report`.

        Raises:
            RuntimeError: If the head is not fitted.
            ValueError: If a set is empty, or `known` has a class name that was not fitted.

        Examples:
            >>> head = evt.Fused().fit(z, labels, calibration=0.2)
            >>> figures = head.evaluate(z_more, labels_more, unknown=z_more + 9).to_dict()
            >>> figures["auroc"], figures["accuracy"], figures["rate_against_alpha"]
            (1.0, 1.0, 'within')
        """
        self.require_fitted().require_unsharded("evaluate")
        reader = self.reader()
        with progress_bars(progress):
            sets = {name: reader.read_unknown(data) for name, data in name_sets(unknown).items()}
            samples = reader.read(
                known, labels, name="known samples", keeps_logits=True, needs_groups=False
            )
            warn_of(samples.warnings)
            return self.evaluate_features(samples, sets, baselines=baselines)

    def discover(self, traffic: EmbeddingData, *, progress: bool = True) -> Tensor:
        """Find groups of unlabelled inputs that may be new classes.

        A group is a region with far more unlabelled samples than the known data would explain. The
        head is not changed. Calibrate it first if its network was trained on the fitted samples.
        Known classes that have shifted together, for example after a change of camera, do not form
        a group. `find_candidates` shows them.

        Args:
            traffic: Unlabelled data, with both accepted and rejected inputs. Samples that are each
                accepted can still stand out as a group.
            progress: Show a progress bar if the work takes over a second.

        Returns:
            A group `(n,)` for each sample: -1 for none, and 0 for the clearest new class.

        Raises:
            RuntimeError: If the head is not fitted.
            ValueError: If the head has too few known samples to compare with.
        """
        with progress_bars(progress):
            numbers, is_shift = self._find_groups(self.reader().read(traffic, reads_labels=False))
        if is_shift.any():
            note("shift", count=int(is_shift.sum()))
        return numbers

    def find_candidates(self, traffic: EmbeddingData, *, progress: bool = True) -> Candidates:
        """Find the groups that `discover` does, and describe them.

        Args:
            traffic: Unlabelled inputs, as for `discover`.
            progress: Show a progress bar if the work takes over a second.

        Returns:
            The groups, with their sizes and their nearest known classes, and any `shift`.

        Raises:
            RuntimeError: If the head is not fitted.
        """
        parts = self.parts()
        samples = self.reader().read(traffic, reads_labels=False)
        with progress_bars(progress):
            numbers, is_shift = self._find_groups(samples)
        labeler = parts.labeler_for(samples, "data")
        return Candidates.of(self.report_subject(), samples, numbers, is_shift, labeler, parts.test)

    def explain(self, embeddings: Data, k: int = 3) -> Explanation:
        """Say why each sample got its score.

        Args:
            embeddings: An array `(batch, dimensions)`.
            k: How many of the nearest fitted samples to give for each embedding.

        Returns:
            The nearest fitted samples of each embedding, and what each term adds to its score.

        Raises:
            RuntimeError: If the head is not fitted.
            ValueError: If the bank has fewer than `k` distinct samples.
        """
        return explain(self.require_fitted(), embeddings, count("k", k), self.backend)

    def audit(self, k: int | None = None, *, progress: bool = True) -> Audit:
        """Score each fitted sample against the others, to find outliers in the fitted data.

        The p-values compare the samples with each other, whatever the calibration.

        Args:
            k: Count each sample's neighbours from the k-th on, so that up to k outliers cannot hide
                behind one another. The default is 10, but less for small classes, and 1 for `EVM`.
            progress: Show a progress bar if the work takes over a second.

        Returns:
            The position, the score and the p-value of each fitted sample.

        Raises:
            RuntimeError: If the head is not fitted.
            ValueError: If `k` is too large for the bank.
        """
        fitted = self.require_fitted()
        k = optional(count)("k", k)
        with progress_bars(progress):
            score = audit_scores(fitted, self._fit_scorer, k, self.max_leave_one_out, self.backend)
        return Audit(fitted.bank.positions.clone(), score, self._p_value(upcast(score)).float())

    def summary(self) -> str:
        """Describe the fit in words: what was chosen, what is guaranteed, and any warnings.

        Returns:
            A few lines of plain text: the classes, the accuracy, the bank, what the calibration
                guarantees, and every warning about the data.
        """
        return format_lines(self.describe())

    @property
    def threshold(self) -> float:
        """The lowest score that is rejected at the present `alpha`; infinite if there is none.

        After `calibrate(..., by_class=True)`, it is the one that all classes together would have.
        """
        return self.parts().calibrator.threshold(self.device)

    @property
    def classes(self) -> list[int]:
        """The labels that the head has learnt, in ascending order."""
        return list(self.require_fitted().history.classes)

    @property
    def class_names(self) -> dict[int, str]:
        """The class name of each `label` except -1. An unnamed class gives its number as text."""
        return self.class_map().class_names()

    @property
    def device(self) -> torch.device:
        """The device that the head is on, to which it moves its input."""
        return self._anchor.device

    @property
    def is_fitted(self) -> bool:
        """Whether the head has been fitted or loaded."""
        return self.fitted is not None

    @property
    def is_calibrated(self) -> bool:
        """Whether its p-values come from held-out samples."""
        return self.calibration is not None

    @property
    def is_calibrated_by_class(self) -> bool:
        """Whether its classes have thresholds of their own."""
        return self.held_out is not None and self.held_out.by_class is not None

    # Saving.

    def save(self, path: str | PathLike[str]) -> None:
        """Write one safetensors file for `evt.load`, with any network that came in its file.

        Args:
            path: The file to write. If writing fails, an existing file is left unchanged.

        Raises:
            RuntimeError: If the head is not fitted, or is sharded.
            OSError: If the file cannot be written.
            TypeError: If `metadata` is not JSON.

        Examples:
            >>> evt.GEVC().fit(z).save("head.safetensors")
            >>> evt.load("head.safetensors").is_fitted
            True
        """
        fitted = self.require_fitted().require_unsharded("save")
        light = fitted.replace(matcher=fitted.matcher.without_derived(fitted.bank))
        state = self.with_records(fitted=light).state_dict()
        write_head_file(state | as_entries(self.packed_networks), path)

    @torch.inference_mode(False)
    def unshard(self) -> Self:
        """Give every rank the whole bank, so that it can save or work alone. All must call it.

        Returns:
            The head itself.
        """
        fitted = self.require_fitted()
        self.fitted = fitted.replace(bank=fitted.bank.unsharded())
        self.sharded = False
        return self

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """Load a saved head's state and settings, except for `backend` and the device.

        Args:
            state_dict: The result of `state_dict()`, from this release or an earlier one.
            strict: As in torch.
            assign: As in torch.

        Returns:
            The missing and unexpected keys, as in torch.

        Raises:
            RuntimeError: If it is of another kind of head or of a newer format, or has been
                changed.
        """
        with rollback_on_error(self):
            return super().load_state_dict(state_dict, strict, assign)

    def get_extra_state(self) -> Tensor:
        return write_header(
            kind=self._kind,
            metadata=self.metadata,
            settings={name: getattr(self, name) for name in self._saved_settings()},
            layout={name: describe(getattr(self, name)) for name in RECORDS},
        )

    def set_extra_state(self, state: Tensor) -> None:
        header = read_header(state, self._kind)
        saved = LATER_SETTINGS | header["settings"]
        for name in self._saved_settings():
            vars(self)[name] = self._settings[name](name, saved[name])
        self.metadata = header.get("metadata", {})

    # The interface for a model and for the package's other tools, which `dir()` leaves out. Each
    # `*_features` does what the public call does once it has read its data. A model makes the same
    # call on what its backbone has embedded, and says in which `numbering` it gives labels.

    @torch.inference_mode(False)
    def fit_features(
        self,
        samples: Features,
        *,
        numbering: Numbering | None,
        share: float | None = None,
        by_class: bool = False,
        will_calibrate: bool,
        group_rule: str | None = None,
    ) -> list[OpenSetWarning]:
        """Fit anew, and calibrate on any `share`. Return what speaks against the network's logits.

        `group_rule` is the column or pattern behind the samples' groups.
        """
        choose_backend(self.backend, self.device)  # raises an error now, if it is not there
        labels_as = numbering or "outputs"
        plan = plan_fit(samples, labels_as, share, self.seed, self.sharded)
        uses_metadata = self.provenance.uses_metadata
        with rollback_on_error(self):
            self._start_over(plan)
            with muted("lone_rows" if will_calibrate else None):
                self.fitted = self._fit_detector(plan)
            self.calibration = self.held_out = self.review_rule = None
            provenance = Provenance(
                backbone=replace(
                    plan.samples.spec or BackboneSpec(), input_size=samples.input_size
                ),
                classes=plan.classes,
                numbering=numbering,
                head_reason=self._reason_for_kind(plan),
                training=TrainingFiles.of(samples),
                groups=group_rule,
                decimal=samples.decimal,
                uses_metadata=uses_metadata,
            )
            self.remember(provenance)
            self._take_on(learning.finish_fit(self.parts(), plan, labels_as, by_class))
        may_be_projection = (samples.final_layer or FinalLayer()).may_be_projection
        return check_logits(self.class_map(labels_as), self.fitted, may_be_projection)

    def calibrate_features(self, samples: Features, numbering: Numbering, by_class: bool) -> None:
        self._take_on(calibrating.calibrate(self.parts(), samples, numbering, by_class))

    def add_features(self, samples: Features, numbering: Numbering) -> None:
        self._take_on(learning.add(self.parts(), samples, numbering))

    def teach_features(self, samples: Features, numbering: Numbering) -> None:
        self._take_on(teaching.teach(self.parts(), samples, numbering, self.seed))

    def review_features(
        self,
        examples: Features | None,
        numbering: Numbering,
        confidence: float,
        **goal: float | None,
    ) -> None:
        self.require_fitted().require_unsharded("set a review rule for")
        confidence = rate("confidence", confidence)
        parts = reviewing.set_rule(self.parts(), examples, numbering, confidence=confidence, **goal)
        self.review_rule = parts.review_rule

    def predict_features(self, samples: Features, numbering: Numbering) -> Verdict:
        """Return the verdict on each sample, with the label that any of its logits give."""
        parts = self.parts()
        labeler = parts.labeler_for(samples, numbering)
        if not labeler.takes_logits_of(samples):
            return self(samples.embeddings)
        if not self._is_forward_customised():
            return parts.predict(samples, labeler)  # which spares the head its own logits
        with muted("labels_without_logits"):
            verdict = self(samples.embeddings)
        return parts.with_label(verdict, labeler.classify(samples), samples, labeler)

    def answer_each(
        self, blocks: Iterable[Features], numbering: Numbering, top: int | None
    ) -> Iterator[Any]:
        """Yield the answer for each sample, one block at a time. With `top`, it is ranked."""
        top = optional(count)("top", top)
        start = 0
        for samples in blocks:
            verdict = self.predict_features(samples, numbering)
            labeler = self.parts().labeler_for(samples, numbering)
            yield from as_answers(samples, verdict, labeler, top, start)
            start += len(samples)

    def evaluate_features(
        self,
        known: Features,
        unknown: Mapping[str, Features],
        numbering: Numbering = "data",
        network: nn.Module | None = None,
        measured: Tensor | None = None,
        baselines: bool = False,
    ) -> Evaluation:
        """Evaluate the head. `measured` flags the known samples that have not calibrated it."""
        parts = self.parts()

        def predict(samples: Features) -> tuple[Verdict, Labeler]:
            return self.predict_features(samples, numbering), parts.labeler_for(samples, numbering)

        subject = self.report_subject(network)
        sets = known, unknown, measured
        fit_others = self._fit_baselines if baselines else None
        return Evaluation.of(
            subject, parts.calibrator, predict, *sets, parts.review_rule, fit_others
        )

    def parts(self) -> Parts:
        """Return the fitted head as one value, which later changes to the head do not reach."""
        records = self.require_fitted(), self.calibration, self.held_out
        return Parts(*records, self.alpha, self.provenance, self._method(), self.review_rule)

    def reader(self) -> EmbeddingReader:
        """Return what reads further embeddings for the fitted head."""
        return EmbeddingReader(self.parts(), self.sharded)

    def report_subject(self, network: nn.Module | None = None) -> ReportSubject:
        """Return what a report needs to know of the head, and of any `network` with no name."""
        named = self.provenance.backbone.network
        return ReportSubject(
            description=repr(self),
            file_name=self.file_path.name if self.file_path else None,
            network=describe_network(named and named.without_paths(), network),
            is_calibrated=self.is_calibrated,
            classes=self.class_map(),
            training=self.provenance.training,
            detector=self.require_fitted(),
            backend=self.backend,
            kind=type(self).__name__,
        )

    def remember(self, provenance: Provenance) -> None:
        """Store the `provenance` in the fitted head."""
        if provenance == self.provenance:
            return
        in_history, in_metadata = provenance.as_json()
        fitted = self.require_fitted()
        origin = (fitted.history.origin or {}) | in_history
        self.fitted = fitted.replace(history=fitted.history.replace(origin=origin))
        if in_metadata:
            self.metadata = self.metadata | in_metadata

    @property
    def provenance(self) -> Provenance:
        """What the head remembers of its network, its data and its classes."""
        if self.fitted is None:
            return _NO_PROVENANCE
        history = self.fitted.history
        listed = self.metadata.get("classes")  # users may name the classes there
        parsed_history, parsed_list, provenance = self._parsed
        if parsed_history is not history or parsed_list != listed:
            provenance = Provenance.parse(history, self.metadata)
            if not torch.compiler.is_compiling():  # a traced call may change nothing
                vars(self)["_parsed"] = history, copy(listed), provenance
        return provenance

    @property
    def fitted_layer(self) -> LinearLayer | None:
        """The head's copy of the network's final layer. Only `Fused` may have one."""
        return self.require_fitted().final_layer

    @property
    def is_from_file(self) -> bool:
        """Whether it was loaded, and not fitted since."""
        return self._is_from_file

    @property
    def is_default(self) -> bool:
        """Whether it came from `default_head`, and not from the user."""
        return self._is_default

    def require_fitted(self) -> Detector:
        """Return the fitted state, or raise an error that says how to get one."""
        if self.fitted is None:
            raise RuntimeError(
                f"this {type(self).__name__} is not fitted; call fit(...) on known data first, "
                "or load a fitted state dict"
            )
        return self.fitted

    def class_map(self, numbering: Numbering = "data") -> ClassMap:
        """Return what translates between the head's class names, labels and outputs."""
        return self.provenance.classes if self.fitted is None else self.parts().classes(numbering)

    def set_final_layer(self, linear: nn.Linear | None, others: Iterable[nn.Linear] = ()) -> None:
        """Name the layer that turns embeddings into logits, if any, and `others` that may."""
        self._takes_tables = False
        linears = [] if self._is_default else list(others)
        if linear is not None:
            linears.append(linear)
        self._use_linears(tuple(linears))

    def take_final_layer(self, linear: nn.Linear | None, source: EmbeddingSource) -> None:
        """Take note of the layer that makes the logits from the embeddings at `source`, if any."""
        saved = self.provenance.backbone.source
        had_no_logits = saved is None or saved.output == "embedding"
        has_probe = self.is_fitted and self.fitted_layer is not None and had_no_logits
        if not (has_probe and source.output == "embedding"):  # a linear probe on features stays
            self.set_final_layer(linear)

    def describe(
        self,
        names: Mapping[int, str] | None = None,
        numbering: Numbering = "data",
        source: EmbeddingSource | None = None,
    ) -> dict[str, str]:
        """Return the lines of `summary` by title.

        Args:
            names: Those of the classes, in place of the saved ones.
            numbering, source: Those of a model that has this head.
        """
        if self.fitted is None:
            return {"Head": f"{type(self).__name__}, not fitted"}
        parts = self.parts()
        provenance = parts.provenance
        source = source or provenance.backbone.source
        lines = {}
        if source is not None and source.joining is not None and source.joining.reason:
            lines["Layers"] = source.joining.reason
        lines["Head"] = ", ".join(filter(None, [type(self).__name__, provenance.head_reason]))
        lines |= self._describe_fit()

        has_logits = source is not None and source.output == "logits"
        # Heads from before 0.3 do not know how many outputs there are, and any number will do here.
        labeler = parts.labeler(numbering, (provenance.classes.outputs or 1) if has_logits else 0)
        state = label_state(labeler.classes, parts.detector.history.n_rows)
        accuracy = provenance.accuracy if provenance.accuracy_state == state else None
        may_be_table = source is None and self.normalize == "auto" and self._may_get_table()
        names = names or provenance.classes.names
        return (
            lines
            | describe_parts(
                parts.detector,
                parts.calibrator,
                labeler,
                self.backend,
                names,
                accuracy,
                may_be_table,
            )
            | describe_rule(parts.review_rule, parts.calibrator, parts.detector.history)
        )

    def add_warnings(self, found: Sequence[OpenSetWarning], in_calibration: bool = False) -> None:
        """Issue warnings about the fitted or calibration data, and save them for `summary`."""
        self._take_on(self.parts().with_warnings(found, in_calibration))

    def with_records(self, **records: nn.Module | None) -> Self:
        """Return a copy with other records. Threads that score with this head are not disturbed."""
        return with_submodules(self, **records)

    def as_default(self) -> Self:
        """Take note that the user has not chosen this kind of head, so that it may change."""
        self._is_default = True
        return self

    def mark_as_loaded(self, path: Path | None, networks: Sequence[PackedNetwork] = ()) -> Self:
        """Take note that the state is from a head file with these `networks`, or a checkpoint."""
        self._is_default = False
        self._is_from_file = True
        self.file_path = path
        self.packed_networks = networks
        return self

    # The steps in which heads differ. Only `_fit_scorer` has no default.

    @abstractmethod
    def _fit_scorer(self, sample: LeaveOneOut) -> Scorer:
        """Fit the distribution of the method's statistics on the bank's own matches."""

    def _fit_matcher(self, update: BankUpdate, whole: BankSubset) -> Matcher:
        """Return what finds a point's best bank rows. By default those are the nearest."""
        return Matcher()

    def _choose_k(self, n: int, k: int | None) -> int:
        """Return how many neighbours the statistic of `n` rows rests on, given the setting `k`."""
        return 1

    def _n_neighbours(self, k: int) -> int:
        """Return how many neighbours to search for, if the statistic rests on `k`."""
        return k

    def _p_value(self, score: Tensor) -> Tensor:
        """Return the p-value before calibration. By default the score is -log of it."""
        return (-score).exp().clamp(max=1)

    def _use_linears(self, linears: tuple[nn.Linear, ...]) -> None:
        """Take note of the classifier's final layer, which is among `linears`, if it is needed."""

    def _may_get_table(self) -> bool:
        """Return whether the rows may be measurements in mixed units, and not embeddings."""
        return self._takes_tables

    def _is_poor_default(self, bank: Bank, fitted: Detector | None) -> bool:
        """Return whether GEVC should serve `bank`. It is asked before the fit, and after."""
        return False

    def _check_fit(self, fitted: Detector) -> list[OpenSetWarning]:
        """Return warnings about the data of a first fit that only this method can see."""
        return []

    def _resolved_settings(self, fitted: Detector) -> dict[str, str]:
        """Return what the fit chose for the settings that were left open, for `repr`."""
        return {"normalize": repr(fitted.normalizer.method)}

    def _describe_fit(self) -> dict[str, str]:
        """Return any lines for `summary` on the parameters that were fitted, by title."""
        return {}

    # The shared machinery.

    def _forward(self, embeddings: Data) -> Verdict:
        parts = self.parts()
        return parts.predict(Features(cast(Tensor, embeddings)), parts.labeler())

    def _find_groups(self, samples: Features) -> tuple[Tensor, Tensor]:
        """Return each sample's group, and whether it is part of a shift instead."""
        fitted = self.require_fitted().require_unsharded("discover with")
        numbers = find_groups(fitted, self.held_out, samples.embeddings, self.backend)
        return split_off_shift(numbers, samples.embeddings, fitted, self.held_out, self.backend)

    def _is_forward_customised(self) -> bool:
        """Return whether a user's hook or subclass expects to see every call `head(embeddings)`."""
        has_hooks = bool(self._forward_hooks or self._forward_pre_hooks)
        return has_hooks or type(self).forward is not Head.forward or "forward" in vars(self)

    def _method(self) -> Method:
        return Method(
            choose_k=self._choose_k,
            n_neighbours=self._n_neighbours,
            fit_matcher=self._fit_matcher,
            fit_scorer=self._fit_scorer,
            p_value=self._p_value,
            max_leave_one_out=self.max_leave_one_out,
            backend=self.backend,
        )

    def _fit_baselines(self) -> Baselines:
        methods = {}
        for kind in "GEVC", "GPDC":
            defaults = HEAD_TYPES[kind](backend=self.backend)
            methods[kind.lower()] = defaults._method()
        return fit_baselines(self.require_fitted(), methods, self.backend)

    def _take_on(self, parts: Parts) -> None:
        """Become what learning has returned."""
        has_new_provenance = parts.provenance is not self.provenance
        if parts.detector is not self.fitted or parts.held_out is not self.held_out:
            parts = reviewing.follow(parts)
        with rollback_on_error(self):
            self.fitted = parts.detector
            self.calibration = parts.calibration
            self.held_out = parts.held_out
            self.review_rule = parts.review_rule
            if has_new_provenance:
                self.remember(parts.provenance)

    def _start_over(self, plan: Plan) -> None:
        """Drop what belongs to an earlier fit, and take note of the new one's final layer."""
        if self._fell_back:
            self._become("Fused")
            self._fell_back = False
        spec = plan.samples.spec
        if spec is not None and spec.source is not None:
            linear = (plan.samples.final_layer or FinalLayer()).linear
            self.take_final_layer(None if plan.sets_logits_aside else linear, spec.source)
        if self.provenance.uses_metadata:
            self.metadata = {k: x for k, x in self.metadata.items() if k not in COMMAND_LINE_KEYS}
        self._is_from_file = False
        self.packed_networks = ()

    def _fit_detector(self, plan: Plan) -> Detector:
        """Fit a new detector, and warn of flaws in its data."""
        settings = BankSettings(
            k=getattr(self, "k", None),
            per_class=self.per_class,
            max_bank=self.max_bank,
            seed=self.seed,
            normalize=self.normalize,
            dtype=getattr(torch, cast(str, self.bank_dtype)),
            is_sharded=self.sharded,
            device=self.device,
            may_be_table=self._may_get_table(),
        )
        update = plan.new_bank(settings)
        detector = self._fit_or_give_way(update)
        detector, update = without_near_duplicates(detector, update, self._method())
        found = [*update.warnings, *self._check_fit(detector)]
        warn_of([*found, *check_lone_rows(detector.bank, self.alpha)])
        warn_of(check_final_layer(detector, plan.samples.final_layer or FinalLayer()))
        return detector.with_warnings(found)

    def _fit_or_give_way(self, update: BankUpdate) -> Detector:
        """Fit this method. A head that the user has not named becomes GEVC if it suits poorly."""
        if not (self._is_default and self._is_poor_default(update.bank, None)):
            detector = fit_detector(update, self._method())
            if not (self._is_default and self._is_poor_default(update.bank, detector)):
                return detector
        self._become("GEVC")
        self._fell_back = True
        return fit_detector(update, self._method())

    def _reason_for_kind(self, plan: Plan) -> str | None:
        """Return why a head that was fitted through a network is of its kind, to end a sentence."""
        source = plan.samples.spec.source if plan.samples.spec else None
        if source is None:
            return None
        if not self._is_default or self._kind not in ("Fused", "GEVC"):
            return "as requested"
        if self._kind == "GEVC":
            return "because there are no logits, and no labels that form clusters"
        if self.fitted_layer:
            return "on the embeddings and the logits of the network's final layer"
        if plan.sets_logits_aside:
            return "on embeddings only (the network's logits are for other classes)"
        if source.output == "embedding":
            return "on embeddings only (the network has no classifier for these classes)"
        return (
            "on embeddings only (the network does not end in a linear layer with several outputs)"
        )

    def _become(self, kind: str) -> None:
        """Turn into this `kind` of head. Settings that only that kind has get their defaults.

        Only the default head does so: it starts every fit as `Fused`, may end it as `GEVC`, and
        takes any kind that it loads. Programs hold on to `model.head` from before a fit, and test
        it with `isinstance`, so it changes in place, as torch's lazy modules do.
        """
        if kind == self._kind:
            return
        defaults = HEAD_TYPES[kind]()
        self.__class__ = type(defaults)
        for name in defaults._settings:
            vars(self).setdefault(name, getattr(defaults, name))

    def _saved_numbering(self) -> Numbering:
        """Return the numbering of the head's model, which a new class's label must not disturb."""
        return self.provenance.numbering or "outputs"

    def _saved_settings(self) -> list[str]:
        return [name for name in self._settings if name not in _UNSAVED_SETTINGS]

    def _warn_if_unreachable(self, alpha: float) -> None:
        """Warn if `alpha` is being lowered beyond what the calibration rows can guarantee."""
        calibration: Any = self._modules.get("calibration")  # absent while the head is built
        if calibration is not None and alpha < self.alpha and not calibration.at_least.is_meta:
            warn_of(replace(self.parts().calibrator, alpha=alpha).check_alpha())

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        """Build the saved records, whose sizes depend on the data, before torch fills them."""
        saved = state_dict.get(prefix + HEADER_KEY)
        if saved is not None:
            header = read_header(saved, None if self._is_default else self._kind)
            records = restore_records(header, state_dict, prefix, self.device, with_derived)
            for name, record in records.items():
                setattr(self, name, record)
            self._become(header["kind"])
            self.packed_networks = ()
            self._fell_back = False  # the kind that was loaded is the user's choice
        elif any(key.startswith(prefix + "fitted.") for key in state_dict):
            raise RuntimeError(
                f"the state dict has a head's tensors but no {prefix + HEADER_KEY!r}; "
                "load it as it was saved, with no entry dropped"
            )
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __init_subclass__(cls) -> None:
        if "_kind" in vars(cls):
            HEAD_TYPES.setdefault(cls._kind, cls)

    def __setattr__(self, name: str, value: Any) -> None:
        """Check a setting before it is stored."""
        if name in self._settings:
            value = self._settings[name](name, value)
        if name == "alpha":
            self._warn_if_unreachable(value)
            if self._modules.get("review_rule") is not None and value != self.alpha:
                self.review_rule = reviewing.follow(replace(self.parts(), alpha=value)).review_rule
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        settings = {name: repr(getattr(self, name)) for name in self._settings}
        for name, default in LATER_SETTINGS.items():
            if getattr(self, name) == default:
                del settings[name]
        state = "not fitted"
        if self.fitted is not None:
            for name, chosen in self._resolved_settings(self.fitted).items():
                if chosen != settings[name]:
                    settings[name] += f" -> {chosen}"
            state = f"bank={len(self.fitted.bank)}x{self.fitted.bank.rows.shape[1]}"
            state += ", calibrated" if self.is_calibrated else ", not calibrated"
        listed = ", ".join(f"{name}={value}" for name, value in settings.items())
        return f"{type(self).__name__}({listed}, {state})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in super().__getstate__().items() if name != "_parsed"}
