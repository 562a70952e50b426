"""Finding the trainer's data, and embedding it with its device, its precision and its weights.

Callbacks such as `WeightAveraging` swap other weights in for validation, and may have swapped them
out again by the time that this one fits its head.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._support import preserved_randomness
from ..data import (
    DataReader,
    NetworkInputs,
    Preparation,
    Samples,
    all_gather,
    as_image_set,
    class_names_of,
    is_unknown,
)
from ..networks.embedding import embed_batches
from ..networks.forward_pass import Outputs, run_network, signature_of
from ..networks.layers import (
    Output,
    has_matrix,
    layers_by_name,
    named_layer,
    require_final_layer,
    unwrap,
)
from ..networks.locating import FoundEmbedding, find_embedding
from ..networks.locating.final_layers import linear_from
from .loaders import flatten_loaders, gather_samples, local_share

_BATCH_HOOKS = ("on_before_batch_transfer", "on_after_batch_transfer")


def network_name(module: nn.Module, name: str | None) -> str:
    """Return the name of the submodule that maps images to logits, or "" for the module itself."""
    if name is not None or has_own_forward(module):
        if (name or "") not in dict(module.named_modules()):
            raise ValueError(f"the module has no submodule {name!r}; check network=")
        return name or ""
    names = [
        name for name, child in module.named_children() if any(map(has_matrix, child.modules()))
    ]
    if len(names) != 1:
        raise ValueError(
            f"{type(module).__name__} has no forward method; add one that maps images to logits, "
            f"or name the submodule that does with network=, such as one of {names}"
        )
    return names[0]


class Reader:
    """Runs the module's network. `found` is what the first batch of this evaluation showed."""

    def __init__(
        self,
        trainer: Any,
        module: Any,
        network: str,
        layer: str | nn.Module | None,
        output: Output | None,
    ) -> None:
        self.trainer = trainer
        self.module = module
        self.output = output
        self.network = unwrap(module.get_submodule(network))
        self._source = DataReader(signature_of(self.network).without_labels(), Preparation())
        if isinstance(layer, str):  # a name in the module will do as well as one in the network
            layer = (dict(module.named_modules()) | layers_by_name(module)).get(layer, layer)
        self.layer = None if layer is None else named_layer(self.network, layer).layer
        if layer is None and output != "embedding":
            require_final_layer(self.network)
        self.found: FoundEmbedding | None = None
        self.preparation = Preparation()  # for folders; the callback sets it at each evaluation

    def embed(self, batches: Iterable[Any]) -> Iterator[Samples]:
        """Embed batches that the trainer has already moved and cast, to samples on the CPU."""
        blocks = embed_batches(self._source.batches(batches), self._run)
        return (samples.ranked().to(torch.device("cpu")) for samples in blocks)

    def _run(self, inputs: NetworkInputs, targets: np.ndarray | None) -> Outputs:
        """Run the network on one batch, which also finds the embedding if that is not known."""
        inputs = inputs.map(torch.clone)
        precision = self.trainer.precision_plugin
        with preserved_randomness(self.module.device), precision.forward_context():
            if self.found is not None:
                return run_network(self.network, inputs, self.found.source)
            self.found = find_embedding(self.network, inputs, targets, self.layer, self.output)
        return self.found.outputs

    def agree_on_embedding(self) -> FoundEmbedding:
        """Return the embedding that all ranks found. One that had no batch takes the others'."""
        every = [x for x in all_gather(self.found and _on_cpu(self.found)) if x]
        sources = {(x.source.layer, x.source.side, x.source.output) for x in every}
        if len(sources) > 1:
            raise ValueError(
                "the ranks' first batches disagree on whether the network returns logits; "
                "pass output='logits' or output='embedding'"
            )
        self.found = self.found or every[0]
        return self.found

    def read(self, sources: list[Any], name: str, limit: int | None, seed: int = 0) -> Samples:
        """Embed up to `limit` samples of each source. Every rank does its share, and gets all."""
        parts = []
        for source in sources:
            data = self._as_dataset(source)
            with preserved_randomness(self.module.device, getattr(data, "dataset", data)):
                batches, size = local_share(data, limit, seed)
                samples = []
                count = 0
                for block in self.embed(self._prepared(batches)):
                    samples.append(block)
                    count += len(block)
                    if limit is not None and count >= limit:
                        break
            part = gather_samples(samples, size)
            if part is not None:
                part = part.select(torch.arange(len(part.embeddings))[:limit])
                parts.append(self.named(part, data))
        if not parts:
            raise ValueError(f"{name} gave no samples; pass a loader that can be read repeatedly")
        return Samples.join(parts)

    @property
    def changes_batches(self) -> bool:
        """Whether a hook may change images or labels after the loader, out of our sight."""
        owners = filter(None, (self.module, self.trainer.datamodule))
        hooks = [getattr(type(owner), name) for owner in owners for name in _BATCH_HOOKS]
        return any(not hook.__qualname__.startswith("DataHooks.") for hook in hooks)

    def named(self, samples: Samples, data: Any) -> Samples:
        """Return `samples` with the class names of the `data` that they come from."""
        return samples if self.changes_batches else samples.with_class_names(class_names_of(data))

    def has_negative_label(self, data: Any) -> bool:
        """Return whether this rank's share of `data` has a sample that is marked unknown."""
        with preserved_randomness(self.module.device, getattr(data, "dataset", data)):
            batches = self._source.batches(self._prepared(local_share(data, None).batches))
            each = (batch.samples.targets for batch in batches)
            return any(targets is not None and is_unknown(targets).any() for targets in each)

    def _as_dataset(self, data: Any) -> Any:
        images = as_image_set(data)
        return data if images is None else images.as_dataset(self.preparation.require())

    def _prepared(self, batches: Any) -> Iterator[Any]:
        for batch in batches:
            batch = self.trainer.precision_plugin.convert_input(batch)
            batch = self.module._on_before_batch_transfer(batch)
            yield self.trainer.strategy.batch_to_device(batch)


def _on_cpu(found: FoundEmbedding) -> FoundEmbedding:
    """Return a copy that is small enough to send to other ranks."""
    output, embeddings = (x[:1].cpu().clone() for x in found.outputs[:2])
    outputs = Outputs.of(output, embeddings, found.source)
    linear = found.linear and linear_from(found.linear.weight.cpu(), found.linear.bias)
    return FoundEmbedding(found.source, outputs, linear)


def validation_loaders(trainer: Any) -> list[Any]:
    """Return the validation loaders of `fit`, even before Lightning has set them up."""
    if trainer.val_dataloaders is not None:
        return flatten_loaders(trainer.val_dataloaders)
    with preserved_randomness(trainer.lightning_module.device):
        return flatten_loaders(trainer.fit_loop.epoch_loop.val_loop._data_source.dataloader())


def training_loaders(trainer: Any, remembered: list[Any]) -> list[Any]:
    """Return the training loaders of the data module, of the module, or of an earlier fit."""
    cause = None
    for owner in filter(None, (trainer.datamodule, trainer.lightning_module)):
        try:
            with preserved_randomness(trainer.lightning_module.device):
                return flatten_loaders(owner.train_dataloader())
        except Exception as error:  # the hook is missing, or its data was not set up
            cause = cause or error
    if not remembered:
        raise ValueError(
            "OpenSetCallback has no bank, as no training data is set up; "
            "pass a loader of known images as bank="
        ) from cause
    return remembered


def require_negative_labels(reader: Reader, loaders: list[Any]) -> None:
    # One loader at a time on all ranks, which have to stay in step.
    if not any(any(all_gather(reader.has_negative_label(loader))) for loader in loaders):
        raise ValueError(
            "OpenSetCallback has no unknowns; pass a loader of them as unknown=, "
            "or give them a negative label in the evaluation data"
        )


def has_own_forward(module: Any) -> bool:
    return not type(module).forward.__module__.startswith(("lightning.", "pytorch_lightning."))


def copy_weights(network: nn.Module) -> list[Tensor]:
    return [weight.detach().to("cpu", copy=True) for weight in _weights(network)]


@contextmanager
def using_weights(network: nn.Module, weights: list[Tensor] | None) -> Iterator[None]:
    """Put `weights` into the network for a while. A rank that has none takes another's."""
    if any(all_gather(weights is None)):
        weights = next(other for other in all_gather(weights) if other is not None)
    pairs = zip(_weights(network), weights or (), strict=False)
    swapped = [(ours, ours.detach().clone(), x) for ours, x in pairs if _differs(ours, x)]
    try:
        for ours, _, wanted in swapped:
            ours.data.copy_(wanted)
        yield
    finally:
        for ours, former, _ in swapped:
            ours.data.copy_(former)


def _weights(network: nn.Module) -> list[Tensor]:
    """Return the parameters, and the buffers that are saved. Others may change their shape."""
    state = network.state_dict(keep_vars=True).values()
    plain = {id(x): x for x in state if type(x) in (Tensor, nn.Parameter) and not x.is_quantized}
    return list(plain.values())


def _differs(ours: Tensor, theirs: Tensor) -> bool:
    return ours.shape == theirs.shape and not torch.equal(ours.cpu(), theirs)
