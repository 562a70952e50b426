"""The part of an attached model that joins the network to the head, runs it, and saves both."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor, nn
from typing_extensions import Self

from .._support.checks import one_of
from .._support.progress import progress_bars
from .._support.rollback import rollback_on_error
from .._support.tracing import call_eagerly, is_exporting
from ..data.batches import NetworkInputs
from ..data.images import ImageSet, Preparation, Prepare, as_prepare
from ..data.reading import DataReader, LabelledBatch, resolve
from ..data.samples import Samples, join_samples
from ..heads import Head
from ..heads.learning import pass_final_layer
from ..heads.loading import default_head
from ..heads.provenance import Origin
from ..labels.classes import Numbering
from ..labels.rule import LabelRule
from ..networks.by_name import LoadedNetwork, NamedNetwork
from ..networks.cache import EmbeddingCache
from ..networks.forward_pass import Outputs, device_of, run_network, signature_of
from ..networks.layers import EmbeddingSource, Output, named_layer, require_final_layer, unwrap
from ..networks.locating import FoundEmbedding, find_embedding
from ..networks.precision import PRECISIONS, Precision, autocast, usable_precision
from ..networks.tuning import run_tuned
from ..saving.legacy.matches import match_named_classes
from ..saving.state_dicts import read_header, write_header
from .matching import check_network, guess_final_layer, require_head, source_of, unchecked_source
from .numbering import warn_of_numbering
from .preparation import PreprocessingSources

_KIND = "OpenSetClassifier"


class AttachedModule(nn.Module):
    """A `classifier` and a `head`, with the `source` of the embeddings between them."""

    # Defaults for models that earlier releases pickled.
    _output: Output | None = None
    _labels: Numbering | None = None
    _named: NamedNetwork | None = None
    _sources = PreprocessingSources()
    _precision: Precision | None = None
    _usable: Mapping[tuple[Precision, torch.device], Precision] = MappingProxyType({})

    def __init__(
        self,
        classifier: nn.Module | LoadedNetwork,
        head: Head | None = None,
        *,
        layer: str | nn.Module | None = None,
        output: Output | None = None,
        labels: Numbering | None = None,
        preprocessing: Any = None,
        crop: bool = True,
        precision: Precision | None = None,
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
        self._precision = one_of(None, *PRECISIONS)("precision", precision)
        given_preprocessing = None if preprocessing is None else as_prepare(preprocessing)
        self._sources = PreprocessingSources(given_preprocessing, default_preprocessing)
        if not crop:
            self._sources = self._sources.without_crop(head)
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
    def precision(self) -> Precision:
        """Return the precision that the network runs in, by default that of the head's fit."""
        wanted = self._precision or Origin.of(self.head).precision
        key = wanted, self._network_device()
        if key not in self._usable:  # so that a warning comes once, and not with each batch
            self._usable = {key: usable_precision(*key)}
        return self._usable[key]

    @property
    def class_names(self) -> dict[int, str]:
        """The name behind each `label` but -1. Indexing one that has no name gives a stand-in."""
        return self.label_rule().class_names() if self.head.is_fitted else {}

    @property
    def class_outputs(self) -> dict[int, list[int]]:
        """Return a map from each fitted label to the network outputs that stand for it."""
        outputs: dict[int, list[int]] = {label: [] for label in self.head.classes}
        match = Origin.of(self.head).classes.match
        for output, label in enumerate(match.label_of if match else ()):
            outputs.get(label, []).append(output)
        return outputs

    # For the package's other interfaces.

    @property
    def network(self) -> NamedNetwork | None:
        """How to build the classifier again, if this model or its head knows it by a name."""
        return self._named or Origin.of(self.head).network

    def reader(self, may_skip: bool = False) -> DataReader:
        """Return what turns data into the network's inputs."""
        preparation = self._sources.for_new_images(self.head)
        return self._reader_with(preparation, may_skip)

    def _reader_with(self, preparation: Preparation, may_skip: bool) -> DataReader:
        signature = signature_of(unwrap(self.classifier))
        pins_memory = self._network_device().type == "cuda" and torch.cuda.is_available()
        return DataReader(signature, preparation, may_skip, pins_memory=pins_memory)

    def _network_device(self) -> torch.device:
        return device_of(self.classifier) or self.head.device

    def in_float32(self, head: Head) -> Self:
        """Return a copy with this `head`, which runs the same network in float32."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), _modules=self._modules | {"head": head}, _precision="float32")
        return copy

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
                found = call_eagerly(self._first_run, inputs, targets)
                return self._in_precision(found, inputs)
            source = unchecked_source(self.head, network, source)
        elif source is not self.source and not is_exporting():
            self.source = source
        if is_exporting():
            return run_network(network, inputs, source)

        precision = call_eagerly(lambda: self.precision) if self._may_be_half() else "float32"
        is_one_batch = len(inputs.args) == 1 and not inputs.kwargs and not source.takes_dict
        are_images = is_one_batch and inputs.main.ndim == 4 and len(inputs.main) > 0
        if self._named and are_images and not torch.compiler.is_compiling():
            return run_tuned(network, inputs.main, source, precision)
        with autocast(precision, self._network_device()):
            return run_network(network, inputs, source)

    def _may_be_half(self) -> bool:
        """Return whether bfloat16 is asked for. A compiler can follow this, unlike `precision`."""
        origin = None if self.head.fitted is None else self.head.fitted.history.origin
        return (self._precision or (origin or {}).get("precision")) == "bfloat16"

    def _in_precision(self, found: FoundEmbedding, inputs: NetworkInputs) -> Outputs:
        """Return the outputs for the first batch. The embedding is always found in float32."""
        return self.run(inputs) if self._may_be_half() else found.outputs

    def embed_known(self, data: Any, progress: bool, cache: Path | None = None) -> Samples:
        """Return the embeddings of `data`, with its classes and the network's best outputs."""
        with progress_bars(progress):
            reader = self.reader(may_skip=True)
            return self._embed_all(resolve(data), reader, None if cache else torch.inf, cache)

    def read_logits(self, outputs: Outputs) -> tuple[LabelRule, Tensor | None]:
        """Return the rule for these `outputs`, and the best outputs if the logits have a say."""
        scores = outputs.class_scores
        classes = Origin.of(self.head).classes
        rule = LabelRule(self.head, classes, self.labels, 0 if scores is None else scores.shape[1])
        return rule, None if scores is None else rule.best_output(scores)

    def _first_run(self, inputs: NetworkInputs, targets: np.ndarray | None) -> FoundEmbedding:
        """Find the embedding on a first batch, and check it against what a loaded head saved."""
        with rollback_on_error(self, self.head):
            found = self._find_embedding(inputs, targets, keeps_pooler=self.head.is_fitted)
            saved = Origin.of(self.head).source
            if saved and self.head.is_from_file and saved.output != found.source.output:
                raise ValueError(
                    f"the head was fitted on layer {saved.layer!r}, which this network lacks; "
                    "attach it to the network without any wrapper, or fit it again"
                )
            if not self.head.is_fitted:
                pass_final_layer(self.head, found)
        return found

    def _find_embedding(
        self, inputs: NetworkInputs, targets: np.ndarray | None, keeps_pooler: bool = False
    ) -> FoundEmbedding:
        layer = self.source.layer if self.source and self.source.is_named else None
        network = unwrap(self.classifier)
        found = find_embedding(network, inputs, targets, layer, self._output, keeps_pooler)
        self.source = found.source
        return found

    def _embed_all(
        self,
        data: Any,
        reader: DataReader,
        max_bytes: float | None = torch.inf,
        cache: Path | None = None,
    ) -> Samples:
        if cache is not None and isinstance(data, ImageSet) and data.has_only_files():
            return join_samples(self._embed_resuming(data, reader, cache), max_bytes)
        return join_samples(map(self._embed_batch, reader.batches(data)), max_bytes)

    def _embed_resuming(
        self, images: ImageSet, reader: DataReader, cache: Path
    ) -> Iterator[Samples]:
        """Yield the batches that the `cache` has, and then embed and save the others."""
        source = self.source and self.source[:4]
        settings = reader.preparation.require(), source, self.precision
        checkpoints = EmbeddingCache(cache, images, unwrap(self.classifier), settings)
        for samples in checkpoints.saved():
            yield samples._replace(embeddings=samples.embeddings.to(self.head.device))
        start = images.done
        for batch in reader.batches(images, resumes=True):
            samples = self._embed_batch(batch)
            checkpoints.save(samples, start)
            start = images.done
            yield samples

    def _embed_batch(self, batch: LabelledBatch) -> Samples:
        return self._as_samples(self.run(batch.inputs, batch.targets), batch)

    def _as_samples(self, outputs: Outputs, batch: LabelledBatch) -> Samples:
        samples = Samples.of(outputs, batch.targets).named(batch.class_names)
        return samples._replace(embeddings=samples.embeddings.to(self.head.device))

    def _chosen_numbering(self) -> Numbering | None:
        """Return the keyword, or else what the head saved, or else a named network's default."""
        default: Numbering | None = "data" if self._named else None
        return self._labels or Origin.of(self.head).numbering or default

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
        renamed = {"_tap": "source"}  # as earlier releases pickled it
        super().__setstate__({renamed.get(name, name): value for name, value in state.items()})
        self._usable = {}  # this may be another processor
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
