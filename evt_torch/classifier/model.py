"""A trained classifier and a head, joined into a model that can answer "unknown"."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import chain
from os import PathLike
from typing import Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor, nn
from typing_extensions import Self

from .._support.checks import one_of
from .._support.progress import progress_bars
from .._support.rollback import rollback_on_error
from .._support.tracing import call_eagerly, is_exporting
from ..fitting.inspection import Audit, Explanation
from ..fitting.summary import format_lines
from ..heads import Head, Verdict
from ..heads.loading import default_head
from ..inputs.batches import NetworkInputs
from ..inputs.images import ImageSet, LoadedNetwork, NamedNetwork, Prepare, as_prepare
from ..inputs.reading import DataReader, LabelledBatch, resolve, tensor_inputs
from ..inputs.streams import EMPTY_DATA
from ..saving.names import saved_names
from ..saving.state_dicts import read_header, write_header
from .discovery import Discovery, discover
from .forward_pass import Outputs, device_of, run_network, signature_of
from .head_fitting import calibrate_head, extend_head, fit_head, pass_final_layer
from .labels import LabelRule, Numbering
from .labels.findings import check_logits, warn_of_numbering
from .layers import EmbeddingSource, Output, named_layer, require_final_layer, unwrap
from .origin import Origin
from .origin.matching import (
    check_network,
    fingerprint,
    guess_final_layer,
    require_head,
    source_of,
    unchecked_source,
)
from .origin.old_matches import match_named_classes
from .origin.preparation import PreprocessingSources, check_transform
from .results import Embedded, Prediction
from .samples import Samples, join_samples
from .summary import describe_model

_KIND = "OpenSetClassifier"


class OpenSetClassifier(nn.Module):
    """What `attach` returns. `classifier` and `head` are its two submodules."""

    # Defaults for models that earlier releases pickled.
    _output: Output | None = None
    _labels: Numbering | None = None
    _named: NamedNetwork | None = None
    _sources = PreprocessingSources()

    def __init__(
        self,
        classifier: nn.Module | LoadedNetwork,
        head: Head | None = None,
        *,
        layer: str | nn.Module | None = None,
        output: Output | None = None,
        labels: Numbering | None = None,
        preprocessing: Any = None,
    ) -> None:
        super().__init__()
        default_preprocessing = None
        if isinstance(classifier, LoadedNetwork):
            classifier, self._named, default_preprocessing = classifier
        if not isinstance(classifier, nn.Module):
            raise TypeError(
                f"the classifier is {type(classifier).__name__}, not an nn.Module; "
                "build the network and load its weights first, or pass its name to attach"
            )
        require_head(head)
        network = unwrap(classifier)
        head = head or default_head()
        self._output = one_of(None, *get_args(Output))("output", output)
        self._labels = one_of(None, *get_args(Numbering))("labels", labels)
        given_preprocessing = None if preprocessing is None else as_prepare(preprocessing)
        self._sources = PreprocessingSources(given_preprocessing, default_preprocessing)
        self.source = None if layer is None else named_layer(classifier, layer)
        check_network(head, network, self.source, output)
        if head.is_from_file:
            self.source = source_of(head, network, self.source)
        if self.source is None and output != "embedding":
            require_final_layer(network)
        self.classifier = classifier
        self.head = head.to(device=device_of(classifier))
        guess_final_layer(self.head, network, self.source)
        if head.is_from_file:
            self._take_on_saved_classes()

    @property
    def alpha(self) -> float:
        """The head's `alpha`. Setting it takes effect with no refit."""
        return self.head.alpha

    @alpha.setter
    def alpha(self, value: float) -> None:
        self.head.alpha = value

    @property
    def layer(self) -> str | None:
        """The name of the layer in use; "" for the network's output; None before the first pass."""
        return None if self.source is None else self.source.layer

    @property
    def labels(self) -> Numbering:
        """Whose numbering `label` has: that of the "data", or of the network's "outputs"."""
        return self._chosen_numbering() or "outputs"

    @property
    def preprocessing(self) -> Prepare | None:
        """What turns a PIL image into the network's input, if that is known."""
        return self._sources.for_new_images(self.head).prepare

    @property
    def class_names(self) -> dict[int, str]:
        """The name behind each `label` but -1. Indexing one that has no name gives a stand-in."""
        return self.label_rule().class_names() if self.head.is_fitted else {}

    @property
    def class_outputs(self) -> dict[int, list[int]]:
        """For each label that was fitted, the outputs of the network that stand for it."""
        outputs: dict[int, list[int]] = {label: [] for label in self.head.classes}
        match = Origin.of(self.head).classes.match
        for output, label in enumerate(match.label_of if match else ()):
            outputs.get(label, []).append(output)
        return outputs

    def fit(
        self, data: Any, *, calibration: Any = None, by_class: bool = False, progress: bool = True
    ) -> Self:
        """Fit the head on the classifier's embeddings. The classifier is left as it was.

        Args:
            data: Known images, best without augmentation: a folder of class folders, paths or PIL
                images, a loader of tuples, dicts or bare tensors, a dataset, or tensors. Images
                with a negative label are left out.
            calibration: Held-out known images in the same forms. Without them, more than `alpha`
                of new images are rejected, as a network's training images lie close together.
            by_class: As in `Head.calibrate`.
            progress: Show a bar if the work is long.
        """
        if by_class and calibration is None:
            raise ValueError("by_class=True needs calibration data; pass it as calibration=")
        data = resolve(data, needs_classes=True)
        calibration = resolve(calibration)
        # Calibration data lead, as training data may be augmented.
        preparation = self._sources.for_fit(self.head, calibration, data)
        reader = DataReader(signature_of(unwrap(self.classifier)), preparation, may_skip=True)
        with progress_bars(progress), rollback_on_error(self, self.head):
            batches = reader.batches(data)
            first = next(batches, None)
            if first is None:
                raise ValueError(EMPTY_DATA)
            found = self._discover(first.inputs, first.targets)
            # The smaller set goes next, so that a fault in it shows before the long pass.
            held_out = None if calibration is None else self._embed_all(calibration, reader)
            first_samples = self._as_samples(found.outputs, first)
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

    def forget(self, label: int | str, *, progress: bool = True) -> Self:
        """Remove a class, by its name or its label in the data. It is never given again."""
        number = Origin.of(self.head).classes.number(label)
        if isinstance(label, str) and number not in self.head.classes:
            raise ValueError(f"the head has no class {label!r}; see class_names for those it has")
        self.head.forget(number, progress=progress)
        return self

    def adapt(self, *, unknown: Any = None, traffic: Any = None, progress: bool = True) -> Self:
        """Learn from `unknown` images and from unlabelled `traffic`; see `Head.adapt`.

        Both come in any form that `fit` takes, and their labels are ignored.
        """
        self.head.require_fitted()
        reader = self.reader(may_skip=True)
        with progress_bars(progress), rollback_on_error(self, self.head):
            rows = {
                kind: self._embed_all(resolve(data), reader, max_bytes=None).embeddings
                for kind, data in {"unknown": unknown, "traffic": traffic}.items()
                if data is not None
            }
            self.head.adapt(**rows, progress=progress)
        return self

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
            origin = Origin.of(self.head)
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
        outputs = self._run_call(images, more, named)
        verdict = call_eagerly(self._judge, outputs)
        return Prediction(outputs.output.to(verdict.score.device), *verdict)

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

    # For the package's other interfaces.

    @property
    def network(self) -> NamedNetwork | None:
        """How to build the classifier again, if this model or its head knows it by a name."""
        return self._named or Origin.of(self.head).network

    def reader(self, may_skip: bool = False) -> DataReader:
        """Return what turns data into the network's inputs."""
        preparation = self._sources.for_new_images(self.head)
        return DataReader(signature_of(unwrap(self.classifier)), preparation, may_skip)

    def label_rule(self) -> LabelRule:
        """Return the rule that labels this model's images."""
        classes = Origin.of(self.head).classes
        has_no_logits = self.source is not None and self.source.output == "embedding"
        return LabelRule(self.head, classes, self.labels, 0 if has_no_logits else classes.outputs)

    def run(self, inputs: NetworkInputs, targets: np.ndarray | None = None) -> Outputs:
        """Run the network once. The first pass finds the embedding, unless the head knows it."""
        network = unwrap(self.classifier)
        source = self.source
        if source is None or source.output is None:
            source = source_of(self.head, network, source)
        if source is None or source.output is None:
            if not is_exporting() and self.head.device.type != "meta":
                return call_eagerly(self._first_run, inputs, targets).outputs
            source = unchecked_source(self.head, network, source)
        elif source is not self.source and not is_exporting():
            self.source = source
        return run_network(network, inputs, source)

    def read_logits(self, outputs: Outputs) -> tuple[LabelRule, Tensor | None]:
        """Return the rule for these `outputs`, and the best outputs if the logits have a say."""
        scores = outputs.class_scores
        classes = Origin.of(self.head).classes
        rule = LabelRule(self.head, classes, self.labels, 0 if scores is None else scores.shape[1])
        return rule, None if scores is None else rule.best_output(scores)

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

    def _first_run(self, inputs: NetworkInputs, targets: np.ndarray | None) -> Discovery:
        """Find the embedding on a first batch, and check it against what a loaded head saved."""
        with rollback_on_error(self, self.head):
            found = self._discover(inputs, targets)
            saved = Origin.of(self.head).source
            if saved and self.head.is_from_file and saved.output != found.source.output:
                raise ValueError(
                    f"the head was fitted on layer {saved.layer!r}, which this network lacks; "
                    "attach it to the network without any wrapper, or fit it again"
                )
            if not self.head.is_fitted:
                pass_final_layer(self.head, found)
        return found

    def _discover(self, inputs: NetworkInputs, targets: np.ndarray | None) -> Discovery:
        layer = self.source.layer if self.source and self.source.is_named else None
        found = discover(unwrap(self.classifier), inputs, targets, layer, self._output)
        self.source = found.source
        return found

    def _embed_all(
        self, data: Any, reader: DataReader, max_bytes: float | None = torch.inf
    ) -> Samples:
        return join_samples(map(self._embed_batch, reader.batches(data)), max_bytes)

    def _embed_batch(self, batch: LabelledBatch) -> Samples:
        return self._as_samples(self.run(batch.inputs, batch.targets), batch)

    def _as_samples(self, outputs: Outputs, batch: LabelledBatch) -> Samples:
        samples = Samples.of(outputs, batch.targets).named(batch.class_names)
        return samples._replace(embeddings=samples.embeddings.to(self.head.device))

    def _check_data(self, data: Any, name: str, reader: DataReader) -> None:
        """Warn of random augmentation, and of a transform that is not the model's."""
        findings = reader.check_repeatable(data, name)
        findings |= check_transform(data, name, self.preprocessing)
        self.head.add_findings(findings, in_calibration=name == "calibration data")

    def _chosen_numbering(self) -> Numbering | None:
        """Return the keyword, or else what the head saved, or else a named network's default."""
        default: Numbering | None = "data" if self._named else None
        return self._labels or Origin.of(self.head).numbering or default

    def _new_origin(self, found: Discovery, train: Samples) -> Origin:
        # With no labels, the default must not make another interface drop the network's classes.
        numbering = self._labels if train.targets is None else self._chosen_numbering()
        weights = fingerprint(unwrap(self.classifier))
        return Origin(found.source, weights, self._named, numbering=numbering)

    def _take_on_saved_classes(self) -> None:
        match_named_classes(self.head, unwrap(self.classifier), self._chosen_numbering())
        self._warn_of_numbering()

    def _warn_of_numbering(self) -> None:
        if self._chosen_numbering() is None:
            warn_of_numbering(self.label_rule())

    def extra_repr(self) -> str:
        source = self.source
        return "" if source is None else f"embeddings: {source.describe()}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        renamed = {saved: name for name, saved in saved_names(OpenSetClassifier)[1].items()}
        super().__setstate__({renamed.get(name, name): value for name, value in state.items()})
        match_named_classes(self.head, unwrap(self.classifier), self._chosen_numbering())

    def get_extra_state(self) -> Tensor:
        return write_header(kind=_KIND, tap=self.source)

    def set_extra_state(self, state: Tensor) -> None:
        source = read_header(state, _KIND)["tap"]
        self.source = None if source is None else EmbeddingSource(*source)

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """Load the classifier's weights, the choice of layer and the head, or none of them."""
        # torch copies weights in one by one, and reports a mismatch only at the end.
        weights = [*self.classifier.parameters(), *self.classifier.buffers()]
        weights = [w for w in weights if not nn.parameter.is_lazy(w) and not w.is_meta]
        before = [weight.detach().to("cpu", copy=True) for weight in weights]
        try:
            with rollback_on_error(*self.modules()):
                result = super().load_state_dict(state_dict, strict, assign)
                match_named_classes(self.head, unwrap(self.classifier), self._chosen_numbering())
                return result
        except BaseException:
            for weight, value in zip(weights, before, strict=True):
                weight.data.copy_(value)
            raise
