"""Finding all that is read for several layers or networks: the main embedding, and its parts."""

from collections.abc import Sequence
from functools import partial
from typing import Any, cast

import numpy as np
from torch import nn

from ...data import NetworkInputs
from ...data.spec import EmbeddingSource, Output
from ...data.spec.joining import LAST, Joining, Part, Pooling, Request
from ..ensemble import Ensemble
from ..forward_pass import (
    at_least_one,
    measure_parts,
    not_run,
    run_network,
    to_network,
    with_batch_axis,
)
from ..layers import layers_by_name, named_layer, unwrap
from .finding import FoundEmbedding, find_embedding
from .stages import Ending, candidate_parts, trace

POOLINGS_BY_NAME = ("std", "quadrants")  # as in "layer3:std"; a plain name is averaged


def read_layer_argument(
    classifier: nn.Module, layer: Any
) -> tuple[EmbeddingSource | None, Request | None]:
    """Return the source if the argument `layer` names one layer, and else any request."""
    if layer is None:
        return None, None
    network = unwrap(classifier)
    if layer == "auto" and layer not in layers_by_name(network):
        return None, "auto"
    items = list(layer) if isinstance(layer, list | tuple) else [layer]
    names = list(dict.fromkeys(_checked_name(classifier, item) for item in items))
    is_plain = [_as_part(network, name).pooling == "mean" for name in names]
    if len(names) == 1 and is_plain[0] and not _means_last(network, names[0]):
        return named_layer(classifier, items[0]), None
    if not any(is_plain):
        raise ValueError(
            f"layer={layer!r} has no layer to join the others to; add {LAST!r} to the list"
        )
    return None, names


def find_requested(
    network: nn.Module,
    inputs: NetworkInputs,
    targets: np.ndarray | None,
    layer: str | None,
    request: Request | None,
    output: Output | None,
    keeps_pooler: bool = False,
) -> FoundEmbedding:
    """Do what `find_embedding` does, for one `layer` or a `request`. The rows are unjoined."""
    if request is None and not isinstance(network, Ensemble):
        return find_embedding(network, inputs, targets, layer, output, keeps_pooler)
    request = request or [LAST if layer is None else layer]
    names = [] if request == "auto" else request
    listed = [_as_part(network, name) for name in names if not _means_last(network, name)]
    if isinstance(network, Ensemble):
        found, parts = _find_in_each(network, inputs, targets, request == "auto", output)
    elif len(listed) == len(names) > 0:
        found, listed = _find_at_deepest(network, inputs, targets, listed, output)
        parts = []
    else:
        found = find_embedding(network, inputs, targets, None, output, keeps_pooler)
        parts = candidate_parts(_trace(network, found), found.source) if request == "auto" else []
    parts = [*listed, *parts]
    if not parts and request != "auto":
        return found

    views = network.views if isinstance(network, Ensemble) else ()
    unmeasured = found.source._replace(joining=Joining(request, parts, views))
    example = cast(NetworkInputs, found.example)
    source = with_batch_axis(lambda x: measure_parts(network, x, unmeasured), example)
    return found._replace(source=source, outputs=run_network(network, inputs, source))


def _checked_name(classifier: nn.Module, item: Any) -> str:
    """Return an item of `layer=` as a request names it, or raise an error if there is no such."""
    network = unwrap(classifier)
    if not isinstance(item, str):
        return named_layer(classifier, item).layer
    if _means_last(network, item):
        return item
    part = _as_part(network, item)
    return part._replace(layer=named_layer(classifier, part.layer).layer).name


def _means_last(network: nn.Module, name: str) -> bool:
    return name == LAST and name not in layers_by_name(network)


def _as_part(network: nn.Module, name: str) -> Part:
    layer, colon, pooling = name.rpartition(":")
    if colon and pooling in POOLINGS_BY_NAME and name not in layers_by_name(network):
        return Part(layer, cast(Pooling, pooling))
    return Part(name, "mean")


def _trace(network: nn.Module, found: FoundEmbedding) -> list[Ending]:
    example = cast(NetworkInputs, found.example)
    return with_batch_axis(partial(trace, network), example)


def _find_at_deepest(
    network: nn.Module,
    inputs: NetworkInputs,
    targets: np.ndarray | None,
    listed: Sequence[Part],
    output: Output | None,
) -> tuple[FoundEmbedding, list[Part]]:
    """Take the deepest averaged layer as the main embedding. Return it, and the other parts."""
    averaged = [part for part in listed if part.pooling == "mean"]
    found = find_embedding(network, inputs, targets, averaged[-1].layer, output)
    order = {ending.name: place for place, ending in enumerate(_trace(network, found))}
    for part in averaged:
        if part.layer not in order:
            raise not_run(part.layer)
    deepest = max(averaged, key=lambda part: order[part.layer])
    if deepest != averaged[-1]:
        found = find_embedding(network, inputs, targets, deepest.layer, found.source.output)
    return found, [part for part in listed if part != deepest]


def _find_in_each(
    networks: Ensemble,
    inputs: NetworkInputs,
    targets: np.ndarray | None,
    has_candidates: bool,
    output: Output | None,
) -> tuple[FoundEmbedding, list[Part]]:
    """Return the embedding of the first network with logits, or else the first, and the parts."""
    images = to_network(at_least_one(inputs), networks).main
    targets = targets if len(inputs.main) else None
    each = [
        find_embedding(network, own_inputs, targets, None, None if output == "logits" else output)
        for network, own_inputs in zip(networks, networks.inputs_of_each(images), strict=True)
    ]
    lead = next((i for i, found in enumerate(each) if found.source.output == "logits"), 0)
    if output not in (None, each[lead].source.output):
        raise ValueError("none of the networks returns logits; leave out output=")

    parts = []
    for index, (network, found) in enumerate(zip(networks, each, strict=True)):
        own = candidate_parts(_trace(network, found), found.source) if has_candidates else []
        own += [] if index == lead else _usual_parts(found.source)
        parts += [part._replace(layer=_within(index, part.layer)) for part in own]
    source = each[lead].source
    source = source._replace(
        layer=source.layer and _within(lead, source.layer),
        more_layers=[_within(lead, name) for name in source.more_layers],
        member=lead,
    )
    example = NetworkInputs((images[:1].clone(),), {})
    return each[lead]._replace(source=source, example=example), parts


def _usual_parts(source: EmbeddingSource) -> list[Part]:
    """Return the parts that read what a further network's own `source` does."""
    if source.is_networks_output:
        return [Part("", "class token" if source.reads_class_token else "result", is_inner=False)]
    pooling: Pooling = "input" if source.side == "input" else "mean"
    return [Part(name, pooling, is_inner=False) for name in (source.layer, *source.more_layers)]


def _within(index: int, name: str) -> str:
    return f"{index}.{name}" if name else str(index)
