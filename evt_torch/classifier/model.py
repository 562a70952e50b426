"""A trained classifier and a head, joined into a model that can answer "unknown"."""

from dataclasses import replace
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from torch import Tensor
from typing_extensions import Self

from .._support.progress import progress_bars
from .._support.rollback import rollback_on_error
from .._support.tracing import call_eagerly
from ..data.datasets import check_depth
from ..data.images import ImageSet
from ..data.reading import DataReader, resolve, tensor_inputs
from ..data.samples import Samples, join_samples
from ..data.streams import EMPTY_DATA
from ..diagnostics.inspection import Audit, Explanation
from ..diagnostics.summary import format_lines
from ..heads import Verdict
from ..heads.learning import calibrate_head, extend_head, fit_head
from ..heads.provenance import Origin
from ..networks.forward_pass import Outputs
from ..networks.layers import unwrap
from ..networks.locating import FoundEmbedding
from .matching import origin_of, with_probe_answered
from .module import AttachedModule
from .numbering import check_logits
from .preparation import check_transform
from .results import Embedded, Prediction
from .summary import describe_model


class OpenSetClassifier(AttachedModule):
    """What `attach` returns. `classifier` and `head` are its two submodules."""

    def fit(
        self,
        data: Any,
        *,
        calibration: Any = None,
        by_class: bool = False,
        cache: str | PathLike[str] | None = None,
        progress: bool = True,
    ) -> Self:
        """Fit the head on the classifier's embeddings. The classifier is left as it was.

        Args:
            data: Known images, best without augmentation: a folder of class folders, paths or PIL
                images, a loader of tuples, dicts or bare tensors, a dataset, or tensors. Images
                with a negative label are left out.
            calibration: Held-out known images in the same forms. Without them, more than `alpha`
                of new images are rejected, as a network's training images lie close together.
            by_class: As in `Head.calibrate`.
            cache: A folder for the embeddings of image files. A fit that was stopped goes on from
                there, and another on the same files and network reads them again.
            progress: Show a bar if the work is long.
        """
        if by_class and calibration is None:
            raise ValueError("by_class=True needs calibration data; pass it as calibration=")
        data = resolve(data, needs_classes=True)
        calibration = resolve(calibration)
        # Calibration data lead, as training data may be augmented.
        preparation = self._sources.for_fit(self.head, calibration, data)
        if isinstance(data, ImageSet):
            preparation.choose_range(data.images)
        reader = self._reader_with(preparation, may_skip=True)
        folder = None if cache is None else Path(cache)
        with progress_bars(progress), rollback_on_error(self, self.head):
            batches = reader.batches(data)
            first = next(batches, None)
            if first is None:
                raise ValueError(EMPTY_DATA)
            found = self._find_embedding(first.inputs, first.targets)
            # The smaller set goes next, so that a fault in it shows before the long pass.
            held_out = None
            if calibration is not None:
                held_out = self._embed_all(calibration, reader, cache=folder)
            if folder is not None and isinstance(data, ImageSet):
                train = self._embed_all(data, reader, None, folder)
            else:  # a stream cannot start again
                first_samples = self._as_samples(self._in_precision(found, first.inputs), first)
                rest = map(self._embed_batch, batches)
                train = join_samples(chain([first_samples], rest), max_bytes=None)

            origin = self._sources.record(self._new_origin(found, train), preparation)
            has_held_out = held_out is not None
            fit_head(
                self.head, train, origin, found, will_calibrate=has_held_out, progress=progress
            )
            self._check_data(data, "fitted data", reader)
            doubts = check_logits(self.label_rule(), found.may_be_projection)
            self.head.add_findings(doubts)
            if not doubts:  # they name the keyword too
                self._warn_of_numbering()
            if held_out is not None:
                calibrate_head(self.head, held_out, self.labels, by_class, progress)
                self._check_data(calibration, "calibration data", reader)
        return self

    def partial_fit(self, data: Any, *, progress: bool = True) -> Self:
        """Add known images; see `Head.partial_fit`. The network is not trained.

        A name or label that was not fitted is a new class, which `forward` gives from then on.
        """
        if not self.head.is_fitted:
            return self.fit(data, progress=progress)
        data = resolve(data, needs_classes=True)
        reader = self.reader(may_skip=True)
        with progress_bars(progress), rollback_on_error(self, self.head):
            differed = self.label_rule().differs_from_data()
            samples = self._embed_all(data, reader, max_bytes=None)
            extend_head(self.head, samples, self.labels, progress)
            self._check_data(data, "fitted data", reader)
            if not differed:
                self._warn_of_numbering()
        return self

    def forget(
        self, label: int | str | None = None, *, positions: Any = None, progress: bool = True
    ) -> Self:
        """Remove a class, by its name or its label in the data. It is never given again.

        Or remove the images at these `positions`, as `audit` and `explain` count them.
        """
        number = Origin.of(self.head).classes.number(label)
        if isinstance(label, str) and number not in self.head.classes:
            raise ValueError(f"the head has no class {label!r}; see class_names for those it has")
        self.head.forget(number, positions=positions, progress=progress)
        return self

    def adapt(self, *, unknown: Any = None, traffic: Any = None, progress: bool = True) -> Self:
        """Learn from `unknown` images and from unlabelled `traffic`; see `Head.adapt`.

        Both come in any form that `fit` takes, and their labels are ignored.
        """
        self.head.require_fitted()
        reader = replace(self.reader(may_skip=True), reads_labels=False)
        with progress_bars(progress), rollback_on_error(self, self.head):
            rows = {
                kind: self._embed_all(resolve(data), reader, max_bytes=None).embeddings
                for kind, data in {"unknown": unknown, "traffic": traffic}.items()
                if data is not None
            }
            self.head.adapt(**rows, progress=progress)
        return self

    def discover(self, traffic: Any, *, progress: bool = True) -> Tensor:
        """Return a group `(n,)` for each image: -1 for none, and 0 for the clearest new class.

        `traffic` comes in any form that `fit` takes, and its labels are ignored. See
        `Head.discover`.
        """
        self.head.require_fitted()
        reader = replace(self.reader(), reads_labels=False)
        with progress_bars(progress):
            samples = self._embed_all(resolve(traffic), reader, max_bytes=None)
        return self.head.discover(samples.embeddings, progress=progress)

    def reset_adaptation(self, only: Literal["unknown", "traffic"] | None = None) -> Self:
        """Undo `adapt`; see `Head.reset_adaptation`."""
        self.head.reset_adaptation(only)
        return self

    def calibrate(self, data: Any, *, by_class: bool = False, progress: bool = True) -> Self:
        """Calibrate the fitted head on held-out known images; see `Head.calibrate`."""
        self.head.require_fitted()
        data = resolve(data)
        reader = self.reader(may_skip=True)
        with progress_bars(progress), rollback_on_error(self, self.head):
            held_out = self._embed_all(data, reader)
            calibrate_head(self.head, held_out, self.labels, by_class, progress)
            self._sources.complete(self.head, data)
            self._check_data(data, "calibration data", reader)
        return self

    def save(self, path: str | PathLike[str]) -> None:
        """Write the head, with its class names and preprocessing, but not the network's weights.

        `evt.attach(classifier, evt.load(path))` gives this model back.
        """
        self.head.require_fitted()
        with rollback_on_error(self.head):
            self._sources.complete(self.head)
            origin = with_probe_answered(Origin.of(self.head), unwrap(self.classifier))
            numbering = self._labels or origin.numbering
            replace(origin, numbering=numbering, network=self.network).write(self.head)
            self.head.save(path)

    def embed(self, data: Any, *, progress: bool = True) -> Embedded:
        """Return the embeddings of `data`, in any form that `fit` takes, on the head's device."""
        with progress_bars(progress), rollback_on_error(self, self.head):
            samples = self._embed_all(resolve(data), self.reader())
            classes = Origin.of(self.head).classes
            earlier = self.head.classes if classes.names else []
            labels = classes.with_new_names(samples, earlier, "data").encode(samples)
        return Embedded(samples.embeddings, None if labels is None else labels.to(self.head.device))

    def forward(self, images: Any = None, /, *more: Any, **named: Any) -> Prediction:
        """Classify images in eval mode and without gradients, and return a `Prediction`.

        `images` is a batch as the network takes it, or a folder, paths or PIL images. Any further
        arguments go to the network, except for labels.
        """
        self.head.require_fitted()
        return self._predict(self._run_call(images, more, named))

    def classify(self, images: Any = None, /, *more: Any, **named: Any) -> Tensor:
        """Return the label `(batch,)` that each image would get if nothing were rejected."""
        self.head.require_fitted()
        outputs = self._run_call(images, more, named)
        rule, best_output = self.read_logits(outputs)
        return rule.classify(outputs.embeddings, best_output)

    def explain(self, images: Any, k: int = 3) -> Explanation:
        """Return why each image of a batch got its score; see `Head.explain`."""
        self.head.require_fitted()
        return self.head.explain(self._run_call(images, (), {}).embeddings, k)

    def audit(self, k: int | None = None, *, progress: bool = True) -> Audit:
        """Score each fitted image against the others; see `Head.audit`."""
        return self.head.audit(k, progress=progress)

    def summary(self) -> str:
        """Return what was decided and found, in a few lines of plain text."""
        return format_lines(
            describe_model(self.head, self.labels, self.source, self.network, self.preprocessing)
        )

    def predict_and_embed(
        self, args: tuple[Tensor, ...], named: dict[str, Any]
    ) -> tuple[Prediction, Tensor]:
        """Return what `forward` does, and the embeddings, for the export to check the head."""
        outputs = self._run_call(args[0] if args else None, args[1:], named)
        return self._predict(outputs), outputs.embeddings

    def _predict(self, outputs: Outputs) -> Prediction:
        verdict = call_eagerly(self._judge, outputs)
        return Prediction(outputs.output.to(verdict.score.device), *verdict)

    def _judge(self, outputs: Outputs) -> Verdict:
        rule, best_output = self.read_logits(outputs)
        return rule.judge(outputs.embeddings, best_output)

    def _run_call(self, images: Any, more: tuple[Any, ...], named: dict[str, Any]) -> Outputs:
        """Run the network on the arguments of `forward`."""
        if isinstance(images, Tensor):
            return self.run(tensor_inputs(images, more, named))
        reader = self.reader()
        images = resolve(images)
        if not isinstance(images, ImageSet):
            return self.run(reader.call_inputs(images, more, named))
        return Outputs.concatenate([self.run(batch.inputs) for batch in reader.batches(images)])

    def _check_data(self, data: Any, name: str, reader: DataReader) -> None:
        """Warn of random augmentation, and of a transform that is not the model's."""
        findings = reader.check_repeatable(data, name)
        findings |= check_transform(data, name, self.preprocessing)
        findings |= check_depth(data, name)
        self.head.add_findings(findings, in_calibration=name == "calibration data")

    def _new_origin(self, found: FoundEmbedding, train: Samples) -> Origin:
        # With no labels, the default must not make another interface drop the network's classes.
        numbering = self._labels if train.targets is None else self._chosen_numbering()
        origin = origin_of(unwrap(self.classifier), found)
        return replace(origin, network=self._named, numbering=numbering, precision=self.precision)
