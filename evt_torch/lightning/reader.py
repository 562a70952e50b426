"""Embedding data as the module's own evaluation does: through its hooks and its step."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._support import OpenSetWarning, is_close, linear_from, preserved_randomness, warn
from ..backbone import Backbone, Recipient
from ..backbone.devices import keep_in_place
from ..backbone.embedding import Embedder, embed_batches
from ..backbone.forward_pass import Outputs, hooked_pass, signature_of, to_network
from ..backbone.layers import Layers, layers_by_name, unwrap
from ..backbone.locating import FoundEmbedding
from ..backbone.reading import Batch, DataReader
from ..data import (
    Features,
    ImageSet,
    NetworkInputs,
    Preparation,
    all_gather,
    as_image_set,
    check_label_entry,
    check_numbering,
    class_names_of,
    sharing,
    split_batch,
)
from ..data.spec import EmbeddingSource, Output
from .batches import first_view, layout_of, map_tensors, shaped_like
from .loaders import first_batch, gather_samples, plan_batches, sample_of
from .steps import Arrival, Watch, arrival_of, call_step, is_compiled, undisturbed, unwatched

_CHANGING_HOOKS = ("on_before_batch_transfer", "on_after_batch_transfer")
_MOVING_HOOK = "transfer_batch_to_device"
_CPU = torch.device("cpu")

TRIED_IMAGES = 8  # of a folder, before training
SAME_OUTPUTS = 1e-2  # relative; lets half precision pass, but no margin or temperature
# Augmentation moves the mean and the spread of a batch by less, and normalisation by more.
OTHER_SPREAD = 1.5  # as a ratio
OTHER_MEAN = 0.75  # in spreads


class Reader:
    """Brings the module's evaluation batches to a backbone, and other data in the same way.

    Attributes:
        backbone: The module's network.
        found: The embedding, as the first batch of this evaluation showed it.
        follows_step: Whether the step changes the images, so that all data has to go through it.
        preparation: For folders. The callback sets it at each evaluation.
    """

    def __init__(
        self,
        trainer: Any,
        module: Any,
        network: str,
        layer: Layers | None,
        output: Output | None,
    ) -> None:
        self.trainer = trainer
        self.module = module
        self.network = unwrap(module.get_submodule(network))
        self.signature = signature_of(self.network).without_labels()
        in_module = dict(module.named_modules()) | layers_by_name(module)

        def located(item: Any) -> Any:  # a name in the module will do as well as one in the network
            return in_module.get(item, item) if isinstance(item, str) else item

        layer = list(map(located, layer)) if isinstance(layer, list | tuple) else located(layer)
        self.backbone = Backbone.build(self.network, Recipient(_CPU), layer=layer, output=output)
        self.backbone.connect(Recipient(_CPU))
        keep_in_place(self.network)  # the trainer has chosen the device
        self.preparation = Preparation()
        self.start("validation_step", [], 0)

    def start(self, step: str, loaders: Sequence[Any], known_index: int) -> None:
        """Begin an evaluation of these `loaders`, of which the one at `known_index` is known."""
        self._step = step
        self._loaders = loaders
        self._known_index = known_index
        self._runner = self.backbone.runner()
        self._example: Any = None  # a batch of that loader, as it gives it
        self._axes: int | None = None  # of its images
        self._may_watch = not is_compiled(self.module)
        self._is_watch_checked = False
        self._watch: Watch | None = None
        self._batch: Any = None
        self.found: FoundEmbedding | None = None
        self.follows_step = False

    # The trainer's own batches.

    def before_step(self, batch: Any) -> None:
        """Start to watch the step on a batch that the trainer has already moved and cast."""
        self._batch = map_tensors(batch, torch.clone)  # the step may change it in place
        if self._may_watch and self.found is not None:
            self._watch = Watch(self.network, self.found, self._split(self._batch).inputs)

    def after_step(self, index: int) -> Features:
        """Return the samples of that batch: from the step if it showed them, or by another pass."""
        seen = self.stop_watching()
        batch, self._batch = self._batch, None
        if seen is not None and self._is_watch_checked:
            (samples,) = embed_batches([self._split(batch)], lambda *_: seen)
            if self.follows_step:  # the network has got other pixels than the batch's
                samples = replace(samples, pixel_scale=None)
            return samples.to(_CPU)
        quiet = undisturbed(self.module) if self.follows_step else unwatched()
        with quiet, preserved_randomness(self.module.device):
            (samples,) = embed_batches([self._as_step_gives(batch, index)], self._run)
        if not self._is_watch_checked:
            self._is_watch_checked = self._may_watch = _agree(seen, samples)
        return samples.to(_CPU)

    def stop_watching(self) -> Outputs | None:
        watch, self._watch = self._watch, None
        if watch is None:
            return None
        with self.trainer.precision_plugin.forward_context():
            return watch.close()

    def probe(self, batch: Any, index: int) -> None:
        """Find out whether the step changes this batch's images, and then find the embedding."""
        with undisturbed(self.module):
            own = self._split(batch)
            self._axes = own.inputs.main.ndim
            seen = self._arrival_in_step(self._step, batch, index)
            plain = self._arrival_of(own.inputs)
            # Where they reach different layers, or the step reaches none, nothing can be compared.
            if seen is not None and (plain is None or seen.layer is plain.layer):
                self.follows_step = plain is None or not seen.is_like(plain)
            inputs, samples = self._as_step_gives(batch, index)
            self.found = self._find(inputs.map(torch.clone), samples.targets)
        if not self.has_hooks and index == self._known_index:
            self._example = map_tensors(batch, torch.clone)

    def read_at(self, source: EmbeddingSource) -> None:
        """Read the embedding where a fitted head did, should that be elsewhere."""
        if self.found is not None and self.found.source.place() != source.place():
            self.found = self.found._replace(source=source, linear=None)

    def agree_on_embedding(self) -> FoundEmbedding:
        """Return the embedding that all ranks found. One that had no batch takes the others'."""
        findings = all_gather((self.found and _on_cpu(self.found), self.follows_step))
        every = [found for found, _ in findings if found]
        sources = {(x.source.layer, x.source.side, x.source.output) for x in every}
        if len(sources) > 1:
            raise ValueError(
                "the ranks' first batches disagree on whether the network returns logits; "
                "pass output='logits' or output='embedding'"
            )
        self.follows_step = any(follows for _, follows in findings)
        self.found = self.found or every[0]
        return self.found

    def with_spec(self, samples: Features, knows_preprocessing: bool) -> Features:
        """Return `samples` with all that a fit on them has to know of the backbone."""
        assert self.found is not None
        preparation = self.preparation if knows_preprocessing else Preparation()
        return self.backbone.with_spec(samples, self.found, preparation, Recipient(_CPU))

    # Other data.

    def read(
        self,
        sources: list[Any],
        name: str,
        limit: int | None,
        seed: int = 0,
        keeps_logits: bool = False,
    ) -> Features:
        """Embed up to `limit` samples of each source. Every rank does its share, and gets all."""
        parts = []
        for data in sources:
            with self._reading(data):
                images = as_image_set(data)
                if images is None:
                    part = self._read_loader(data, limit, seed, keeps_logits)
                else:
                    part = self._read_images(sample_of(images, limit, seed), keeps_logits)
            if part is not None:
                parts.append(self.named(part, data))
        if not parts:
            raise ValueError(f"{name} gave no samples; pass a loader that can be read repeatedly")
        return Features.join(parts)

    def try_first_batches(self, sources: Iterable[tuple[str, Any]]) -> None:
        """Take one batch of each named source on its whole way, so that a fault shows early."""
        for name, data in sources:
            try:
                with self._reading(data):
                    images = as_image_set(data)
                    if images is not None:
                        self._read_images(sample_of(images, TRIED_IMAGES, seed=0))
                    else:
                        batch = first_batch(data)
                        list(self._embed([] if batch is None else [batch]))
            except Exception as error:  # the module's own hooks and step may raise anything
                raise ValueError(
                    f"OpenSetCallback cannot embed {name} ({type(error).__name__}: {error}); its "
                    f"batches go through the module's transfer hooks and {self._step}, so give it "
                    "as the validation data is given. For the training data, pass bank="
                ) from error

    def probe_before_training(self, training_data: Any) -> bool:
        """Probe a validation batch ahead of time. Return False if only a real validation can."""
        if any(map(nn.parameter.is_lazy, self.module.parameters())):
            return False  # this pass would draw their first values
        try:
            with self._reading(self._loaders[self._known_index]):
                batch = self._transferred(self._raw_example())
                is_reached = self._arrival_in_step(self._step, batch, self._known_index) is not None
        except Exception:  # the module may set up what they need only as a validation starts
            return False
        self.probe(batch, self._known_index)
        if not is_reached:
            self._compare_with_training_step(training_data)
        return True

    @property
    def has_hooks(self) -> bool:
        """Whether a transfer hook may change images or labels after the loader."""
        return self._overrides(*_CHANGING_HOOKS, _MOVING_HOOK)

    def changer_of_images(self) -> str | None:
        """Return what changes the images between the loader and the network, if anything does."""
        if self.follows_step:
            return self._step
        if not self.has_hooks:
            return None
        with self._reading(self._loaders[self._known_index]):
            example = self._raw_example()
            if example is None:
                return "a transfer hook"
            after = self._split(self._transferred(example)).inputs.main
            before = self._split(self.trainer.precision_plugin.convert_input(example)).inputs.main
        is_same = before.dtype == after.dtype and is_close(before, after, 0)
        return None if is_same else "a transfer hook"

    def named(self, samples: Features, data: Any) -> Features:
        """Return `samples` with the class names of their `data`, unless a hook may relabel them."""
        may_relabel = self._overrides(*_CHANGING_HOOKS)
        return samples if may_relabel else samples.with_class_names(class_names_of(data))

    def check_labels(
        self, sources: list[Any], samples: Features, name: str
    ) -> list[OpenSetWarning]:
        """Return a warning if the labels of the `samples` of these `sources` are not classes."""
        found = check_label_entry(samples, name)
        if self._overrides(*_CHANGING_HOOKS):  # they may number the classes anew
            return found
        return found + [warning for data in sources for warning in check_numbering(data, name)]

    def _overrides(self, *names: str) -> bool:
        owners = filter(None, (self.module, self.trainer.datamodule))
        hooks = [getattr(owner, name) for owner in owners for name in names]
        return any(not getattr(x, "__qualname__", "").startswith("DataHooks.") for x in hooks)

    def _read_loader(
        self, data: Any, limit: int | None, seed: int, keeps_logits: bool
    ) -> Features | None:
        loader, batches = plan_batches(data, limit, seed)
        if batches is not None:

            def embed(own: Sequence[Sequence[int]]) -> Iterator[Features]:
                return self._embed(sharing.loader_of(loader, own), keeps_logits)

            return Features.join(sharing.in_turns(embed, batches)) if batches else None

        # A stream cannot be dealt out, so each rank reads what it gives there.
        blocks = []
        count = 0
        for block in self._embed(loader, keeps_logits):
            blocks.append(block)
            count += len(block)
            if limit is not None and count >= limit:
                break
        samples = gather_samples(blocks, None)
        return samples and samples.select(slice(limit))

    def _read_images(self, images: ImageSet, keeps_logits: bool = False) -> Features:
        """Embed image files, which join the module's way where a loader would hand them over."""

        def run(inputs: NetworkInputs, _: np.ndarray | None) -> Outputs:
            outputs = self._run(self._as_network_gets(inputs.main).inputs)
            if len(outputs.embeddings) != len(inputs.main):
                raise ValueError(
                    "a transfer hook drops or adds samples; pass a loader, not a folder"
                )
            return outputs

        reader = DataReader(self.signature, self.preparation, on_unreadable="warn")
        embedder = Embedder(reader, run, _CPU, keeps_logits=keeps_logits)
        with sharing.expecting_all_ranks():
            return Features.join(embedder.embed(images)).ranked(keeps_logits)

    def _embed(self, batches: Iterable[Any], keeps_logits: bool = False) -> Iterator[Features]:
        blocks = embed_batches(map(self._as_network_gets, batches), self._run)
        return (samples.ranked(keeps_logits).to(_CPU) for samples in blocks)

    @contextmanager
    def _reading(self, data: Any) -> Iterator[None]:
        """Leave no trace of reading `data`. Hooks often augment while `trainer.training` is set."""
        stage = self.trainer.state.stage
        holder = getattr(data, "dataset", data)
        try:
            if self.trainer.training:
                self.trainer.validating = True
            with undisturbed(self.module), preserved_randomness(self.module.device, holder):
                yield
        finally:
            self.trainer.state.stage = stage

    # The way of one batch.

    def _as_network_gets(self, batch: Any) -> Batch:
        """Return a loader's batch after the transfer hooks, and after the step if that matters."""
        example = self._raw_example() if self.has_hooks or self.follows_step else None
        index = self._known_index
        if example is None or layout_of(batch) == layout_of(example):
            return self._as_step_gives(self._transferred(batch), index)

        view = first_view(batch, self.signature, self._split(example).inputs.main.ndim)
        inputs, labels = split_batch(view, self.signature, self.preparation)
        if len(inputs.args) + len(inputs.kwargs) > 1:  # the example's masks would not suit these
            return self._as_step_gives(self._transferred(batch), index)
        shaped = shaped_like(example, inputs.main, labels, self.signature)
        result = self._as_step_gives(self._transferred(shaped), index)
        has_own_labels = isinstance(labels, Tensor) and result.samples.targets is not None
        return result if has_own_labels else result._replace(samples=self._split(view).samples)

    def _transferred(self, batch: Any) -> Any:
        batch = map_tensors(batch, torch.clone)  # the hooks may work in place
        batch = self.trainer.precision_plugin.convert_input(batch)
        batch = self.module._on_before_batch_transfer(batch, dataloader_idx=self._known_index)
        return self.trainer.strategy.batch_to_device(batch, dataloader_idx=self._known_index)

    def _as_step_gives(self, batch: Any, index: int) -> Batch:
        """Return what the step would give to the network, with the batch's labels."""
        own = self._split(batch)
        if not self.follows_step:
            return own
        seen = self._arrival_in_step(self._step, batch, index)
        if seen is None or seen.inputs is None or len(seen.inputs.main) != len(own.inputs.main):
            raise ValueError(
                f"{self._step} changes the images before they reach the network, in a way that "
                "OpenSetCallback cannot repeat for other data; normalise them in forward or in "
                "the loaders, or name the submodule that the step calls with network="
            )
        return own._replace(inputs=seen.inputs)

    def _split(self, batch: Any) -> Batch:
        view = first_view(batch, self.signature, self._axes)
        return next(DataReader(self.signature, self.preparation).batches([view]))

    def _raw_example(self) -> Any:
        if self._example is None:
            self._example = first_batch(self._loaders[self._known_index])
        return self._example

    def _arrival_in_step(self, step: str, batch: Any, index: int | None) -> Arrival | None:
        index = index if len(self._loaders) > 1 else None
        call = partial(call_step, self.module, step, map_tensors(batch, torch.clone), index)
        with self.trainer.precision_plugin.forward_context():
            return arrival_of(self.network, self.signature, call)

    def _arrival_of(self, inputs: NetworkInputs) -> Arrival | None:
        """Return how the batch's own `inputs` arrive, or None if `forward` refuses them."""
        for form in inputs, inputs.in_one_dict():
            call = partial(
                hooked_pass, self.network, to_network(form.map(torch.clone), self.network), {}
            )
            try:
                with self.trainer.precision_plugin.forward_context():
                    return arrival_of(self.network, self.signature, call)
            except Exception:  # whatever its code raises
                continue
        return None

    def _compare_with_training_step(self, data: Any) -> None:
        """Warn if training rescales the images, where the evaluation step has shown nothing."""
        try:
            with self._reading(data):
                batch = self._transferred(first_batch(data))
                seen = self._arrival_in_step("training_step", batch, None)
                plain = self._arrival_of(self._split(batch).inputs)
        except Exception:  # it may need gradients or its optimizers; this is only a further check
            return
        if (
            seen
            and plain
            and seen.layer is plain.layer
            and _differ_in_scale(seen.given, plain.given)
        ):
            warn("rescaled_in_training", step=self._step)

    def _find(self, inputs: NetworkInputs, targets: np.ndarray | None) -> FoundEmbedding:
        with self.trainer.precision_plugin.forward_context():
            return self.backbone.find(inputs, targets)

    def _run(self, inputs: NetworkInputs, _: np.ndarray | None = None) -> Outputs:
        assert self.found is not None
        with self.trainer.precision_plugin.forward_context():
            return self._runner(inputs, self.found.source, "float32")  # the trainer's, that is


def _agree(seen: Outputs | None, samples: Features) -> bool:
    """Return whether what a step showed is what a pass of our own gave for the same batch."""
    if seen is None or not is_close(seen.embeddings, samples.embeddings, SAME_OUTPUTS):
        return False
    logits = samples.logits
    return logits is None or is_close(seen.class_scores, logits, SAME_OUTPUTS)  # type: ignore[arg-type]


def _differ_in_scale(first: Any, second: Any) -> bool:
    if not all(isinstance(x, Tensor) and x.is_floating_point() for x in (first, second)):
        return False
    narrow, wide = sorted(float(x.float().std()) for x in (first, second))
    shift = abs(float(first.float().mean() - second.float().mean()))
    return wide > OTHER_SPREAD * narrow or shift > OTHER_MEAN * wide


def _on_cpu(found: FoundEmbedding) -> FoundEmbedding:
    """Return a copy that is small enough to send to other ranks."""
    output, embeddings = (x[:1].cpu().clone() for x in found.outputs[:2])
    outputs = Outputs.of(output, embeddings, found.source)
    linear = found.linear and linear_from(found.linear.weight.cpu(), found.linear.bias)
    return FoundEmbedding(found.source, outputs, linear)
