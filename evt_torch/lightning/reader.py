"""Embedding batches as the trainer would run them: on its device, in its precision."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from ..classifier.forward_pass import run_network
from ..classifier.layers import linear_layers, named_layer, require_final_layer, unwrap
from ..inputs.batches import iterate_batches
from .flavours import has_own_forward
from .gathering import Samples, concatenate, gather_samples
from .loaders import local_share
from .randomness import preserved_randomness


def network_name(module: nn.Module, name: str | None) -> str:
    """The name of the submodule that maps images to logits; empty for the module itself."""
    if name is not None or has_own_forward(module):
        if (name or "") not in dict(module.named_modules()):
            raise ValueError(f"the module has no submodule {name!r}; check network=")
        return name or ""
    names = [name for name, child in module.named_children() if linear_layers(child)]
    if len(names) != 1:
        raise ValueError(
            f"{type(module).__name__} has no forward method; add one that maps images to logits, "
            f"or name the submodule that does with network=, such as one of {names}"
        )
    return names[0]


class Reader:
    def __init__(self, trainer: Any, module: Any, network: str, layer: str | nn.Module | None):
        self.trainer, self.module = trainer, module
        self.network = unwrap(module.get_submodule(network))
        if isinstance(layer, str):  # a name in the module will do as well as one in the network
            layer = dict(module.named_modules()).get(layer, layer)
        self.source = None if layer is None else named_layer(self.network, layer)
        if layer is None:
            require_final_layer(self.network)

    def embed(self, batch: Any) -> Samples:
        """Embed a batch that the trainer has already moved and cast."""
        ((images, labels),) = iterate_batches([batch])
        precision = self.trainer.precision_plugin
        with preserved_randomness(self.module.device), precision.forward_context():
            logits, embeddings, self.source = run_network(self.network, images.clone(), self.source)
        labels = None if labels is None else labels.cpu()
        return Samples(embeddings.cpu(), labels, logits.argmax(dim=1).cpu())

    def read(self, sources: list[Any], name: str, limit: int | None, seed: int = 0) -> Samples:
        """Up to `limit` samples of each source, of which every rank embeds its share."""
        parts = []
        for data in sources:
            with preserved_randomness(self.module.device, getattr(data, "dataset", data)):
                batches, size = local_share(data, limit, seed)
                samples, count = [], 0
                for batch in self._prepared(batches):
                    samples.append(self.embed(batch))
                    if (count := count + len(samples[-1].predicted)) >= (limit or torch.inf):
                        break
            if (part := gather_samples(samples, size)) is not None:
                parts.append(part.select(slice(limit)))
        if not parts:
            raise ValueError(f"{name} gave no samples; pass a loader that can be read repeatedly")
        return concatenate(parts)

    def has_negative_label(self, data: Any) -> bool:
        """Whether this rank's share of `data` has one."""
        with preserved_randomness(self.module.device, getattr(data, "dataset", data)):
            batches = iterate_batches(self._prepared(local_share(data, None).batches))
            return any(labels is not None and bool((labels < 0).any()) for _, labels in batches)

    def _prepared(self, batches: Any) -> Iterator[Any]:
        for batch in batches:
            batch = self.trainer.precision_plugin.convert_input(batch)
            batch = self.module._on_before_batch_transfer(batch)
            yield self.trainer.strategy.batch_to_device(batch)
