"""Embedding batches as the trainer would run them: on its device, in its precision."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from .._support.randomness import preserved_randomness
from ..classifier.checks import linear_from
from ..classifier.discovery import Discovery, discover
from ..classifier.forward_pass import (
    Outputs,
    predicted_classes,
    require_no_labels,
    run_network,
    signature_of,
)
from ..classifier.layers import (
    Output,
    has_matrix,
    layers_by_name,
    named_layer,
    require_final_layer,
    unwrap,
)
from ..classifier.samples import Samples, join_samples
from ..inputs.batches import iterate_batches
from ..inputs.distributed import all_gather
from ..inputs.targets import is_unknown
from .flavours import has_own_forward
from .gathering import gather_samples
from .loaders import local_share


def network_name(module: nn.Module, name: str | None) -> str:
    """The name of the submodule that maps images to logits; empty for the module itself."""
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
        self.trainer, self.module, self.output = trainer, module, output
        self.network = unwrap(module.get_submodule(network))
        self.signature = require_no_labels(signature_of(self.network))
        if isinstance(layer, str):  # a name in the module will do as well as one in the network
            layer = (dict(module.named_modules()) | layers_by_name(module)).get(layer, layer)
        self.layer = None if layer is None else named_layer(self.network, layer).layer
        if layer is None and output != "embedding":
            require_final_layer(self.network)
        self.found: Discovery | None = None

    def embed(self, batch: Any) -> Samples:
        """Embed a batch that the trainer has already moved and cast."""
        ((inputs, targets),) = iterate_batches([batch], self.signature)
        inputs, precision = inputs.map(torch.clone), self.trainer.precision_plugin
        with preserved_randomness(self.module.device), precision.forward_context():
            if self.found is None:
                self.found = discover(self.network, inputs, targets, self.layer, self.output)
                output, embeddings = self.found.outputs
            else:
                output, embeddings = run_network(self.network, inputs, self.found.source)
        return Samples(embeddings.cpu(), targets, predicted_classes(output, self.found.source))

    def agree_on_embedding(self) -> Discovery:
        """What all ranks found. One that had no batch takes it from the others."""
        every = [x for x in all_gather(self.found and _on_cpu(self.found)) if x]
        if len({found.source[:3] for found in every}) > 1:
            raise ValueError(
                "the ranks' first batches disagree on whether the network returns logits; "
                "pass output='logits' or output='embedding'"
            )
        self.found = self.found or every[0]
        return self.found

    def read(self, sources: list[Any], name: str, limit: int | None, seed: int = 0) -> Samples:
        """Up to `limit` samples of each source, of which every rank embeds its share."""
        parts = []
        for data in sources:
            with preserved_randomness(self.module.device, getattr(data, "dataset", data)):
                batches, size = local_share(data, limit, seed)
                samples, count = [], 0
                for batch in self._prepared(batches):
                    samples.append(self.embed(batch))
                    if (count := count + len(samples[-1].embeddings)) >= (limit or torch.inf):
                        break
            if (part := gather_samples(samples, size)) is not None:
                parts.append(part.select(torch.arange(len(part.embeddings))[:limit]))
        if not parts:
            raise ValueError(f"{name} gave no samples; pass a loader that can be read repeatedly")
        return join_samples(parts)

    def has_negative_label(self, data: Any) -> bool:
        """Whether this rank's share of `data` has one."""
        with preserved_randomness(self.module.device, getattr(data, "dataset", data)):
            batches = iterate_batches(
                self._prepared(local_share(data, None).batches), self.signature
            )
            return any(targets is not None and is_unknown(targets).any() for _, targets in batches)

    def _prepared(self, batches: Any) -> Iterator[Any]:
        for batch in batches:
            batch = self.trainer.precision_plugin.convert_input(batch)
            batch = self.module._on_before_batch_transfer(batch)
            yield self.trainer.strategy.batch_to_device(batch)


def _on_cpu(found: Discovery) -> Discovery:
    """Small enough to send to other ranks."""
    outputs = Outputs(*(x[:1].cpu().clone() for x in found.outputs))
    linear = found.linear and linear_from(found.linear.weight.cpu(), found.linear.bias)
    return Discovery(found.source, outputs, linear)
