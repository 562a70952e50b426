"""Checking that a head, a network and the labels belong together, and finding where they join."""

from dataclasses import replace
from itertools import zip_longest

import torch
from torch import Tensor, nn

from .._support import has_values, is_close, make_warning, subsample, warn, warn_of
from ..heads import Head
from ..heads.origins import SAME_WEIGHTS, are_same_weights
from ..heads.provenance import Provenance
from ..labels import LabelRule
from ..networks.by_name import each_named
from ..networks.ensemble import Ensemble
from ..networks.joining import LAST, Request
from ..networks.layers import EmbeddingSource, Output, has_matrix, layers_by_name, plain_name
from ..networks.locating import FoundEmbedding
from ..networks.packing import pack
from ..networks.recognition import answers_alike, make_probe, with_answer

SAMPLED_WEIGHTS = 8  # matrices, spread through the network; the last one is always added
VALUES_PER_WEIGHT = 16  # any training moves so many by more than the tolerance


def require_head(head: object) -> None:
    if not (head is None or isinstance(head, Head)):
        raise TypeError(f"head={head!r} is not a head; pass an instance such as evt.GEVC()")


def guess_final_layer(head: Head, network: nn.Module, source: EmbeddingSource | None) -> None:
    """Give an unfitted head the last linear layer listed, until a batch has shown the real one."""
    if not head.is_fitted:
        linears = [layer for layer in network.modules() if isinstance(layer, nn.Linear)]
        is_likely = source is None and isinstance(last_layer(network), nn.Linear)
        head.set_final_layer(linears[-1] if is_likely else None, linears)


def provenance_of(network: nn.Module, found: FoundEmbedding) -> Provenance:
    """Return what a head needs to recognise the network that it is fitted through."""
    probe = None if found.example is None else make_probe(found.example)
    provenance = Provenance(found.source, _fingerprint(network), probe)
    # The answer costs a pass. It can wait for `save`, unless adapters may be merged before that.
    has_adapters = any(hasattr(module, "merge") for module in network.modules())
    return with_probe_answered(provenance, network) if has_adapters else provenance


def with_probe_answered(provenance: Provenance, network: nn.Module) -> Provenance:
    """Return `provenance` with the answer to its probe, if `network` has the fitted weights."""
    if provenance.probe is None or provenance.source is None or "answer" in provenance.probe:
        return provenance
    if not (all(map(_is_readable, network.parameters())) and has_fingerprint(network, provenance)):
        return provenance
    return replace(provenance, probe=with_answer(provenance.probe, network, provenance.source))


def pack_into(head: Head, network: nn.Module) -> None:
    """Give `head` the `network` that it was fitted through, to be saved with it."""
    provenance = head.provenance
    members = list(network) if isinstance(network, Ensemble) else [network]
    names = each_named(provenance.network)
    head.packed_networks = [pack(*pair) for pair in zip_longest(members, names)]
    if provenance.fingerprint is not None and not has_fingerprint(network, provenance):
        raise ValueError("the network's weights have changed since the fit; fit again, then save")
    if provenance.preprocessing is None and any(x.name.startswith("hf:") for x in names):
        raise ValueError(
            "the file cannot hold this network's preprocessing, whose steps are not known; attach "
            "it with preprocessing=evt.Preprocessing(...), and fit again"
        )
    assert provenance.network is not None
    replace(provenance, network=provenance.network.without_paths()).write(head)


def has_fingerprint(network: nn.Module, provenance: Provenance) -> bool:
    return are_same_weights(_fingerprint(network), provenance.fingerprint or ())


def as_requested(source: EmbeddingSource, request: Request | None) -> EmbeddingSource:
    """Return the `source` of earlier embeddings, set to a list of the candidates that they hold."""
    joining = source.joining
    if joining is None or joining.request != "auto" or not source.is_unjoined:
        return source
    held = {LAST, *(part.name for part in source.parts)}
    if request is None or LAST not in request or not held.issuperset(request):
        return source
    return source._replace(joining=joining._replace(request=request))


def require_own_embeddings(
    provenance: Provenance,
    network: nn.Module,
    named: EmbeddingSource | None,
    request: Request | None,
    output: Output | None,
) -> None:
    """Raise an error unless embeddings with this `provenance` are what a model would make."""
    source = provenance.source
    assert source is not None
    if not has_fingerprint(network, provenance):
        mismatch = "a network with other weights"
    elif named and named.is_named and (named.layer, named.side) != (source.layer, source.side):
        mismatch = f"the {source.describe()}, and not from layer {named.layer!r}"
    elif request is not None and not _meets(source, request):
        mismatch = f"the {source.describe()}, and not from layer={request!r}"
    elif output not in (None, source.output):
        mismatch = f"a model with output={source.output!r}"
    else:
        return
    raise ValueError(f"the embeddings are from {mismatch}; embed the images with this model")


def _meets(source: EmbeddingSource, request: Request) -> bool:
    """Return whether `source` is what this request has given, or names what it has chosen."""
    if source.joining is not None and source.joining.request == request:
        return True
    return not source.is_unjoined and sorted(source.layer_names()) == sorted(request)


def source_of(
    head: Head, network: nn.Module, named: EmbeddingSource | None
) -> EmbeddingSource | None:
    """Return the source that `head` was fitted on if `network` has it, and else the `named` one."""
    saved = head.provenance.source
    if saved is None:
        return named
    if named is not None and (named.layer, named.side) != (plain_name(saved.layer), saved.side):
        return named
    return named if _missing_layers(saved, network) else saved


def _missing_layers(source: EmbeddingSource, network: nn.Module) -> list[str]:
    layers = source.layer, *source.more_layers, *(part.layer for part in source.parts)
    present = layers_by_name(network)
    return [name for name in layers if plain_name(name) not in present]


def unchecked_source(
    head: Head, network: nn.Module, named: EmbeddingSource | None
) -> EmbeddingSource:
    """Return a plain classifier's source, for a first pass with no values, as in export."""
    last = last_layer(network)
    if isinstance(last, nn.Linear) and named:
        return named._replace(output="logits")
    if isinstance(last, nn.Linear) and last.in_features == head.require_fitted().bank.rows.shape[1]:
        name = next(name for name, layer in layers_by_name(network).items() if layer is last)
        return EmbeddingSource(name, "input")
    raise RuntimeError("the embedding is found on real data; call the model on one batch first")


def check_network(
    head: Head,
    network: nn.Module,
    named: EmbeddingSource | None,
    request: Request | None,
    output: Output | None,
) -> None:
    """Raise an error or warn if `head` was fitted on another network, or on another part of it."""
    if not head.is_fitted:
        return
    mismatch = (
        _other_parts(head, network, named, request)
        or _other_source(head, network, named, output)
        or _other_weights(head, network, named, output)
    )
    if mismatch is None:
        return
    warning = make_warning("other_network", mismatch=mismatch)
    if head.is_from_file:
        raise ValueError(str(warning))
    warn_of([warning])  # a head at hand may be attached in order to be fitted again


def _other_parts(
    head: Head, network: nn.Module, named: EmbeddingSource | None, request: Request | None
) -> str | None:
    """Return how several layers or networks differ from the fitted ones, if they do."""
    saved = head.provenance.source
    if saved is None:
        return None
    fitted_on = f"it was fitted on the {saved.describe()}"
    if request not in (None, "auto") and not _meets(saved, request):
        return f"{fitted_on}, not with layer={request!r}"
    n_networks = len(network) if isinstance(network, Ensemble) else 1
    n_fitted = 1 + len({x.layer.partition(".")[0] for x in saved.parts if not x.is_inner})
    if n_networks != n_fitted:
        return f"it was fitted on {n_fitted} network(s), not {n_networks}"
    if not saved.used_parts:
        return None
    if named is not None:
        return f"{fitted_on}, not on layer {named.layer!r} alone"
    if missing := _missing_layers(saved, network):
        return f"the network has no layer {missing[0]!r}"
    if isinstance(network, Ensemble) and list(network.views) != list(saved.views):
        return "it was fitted with another size, mean or std for one of the networks"
    return None


def _other_source(
    head: Head, network: nn.Module, named: EmbeddingSource | None, output: Output | None
) -> str | None:
    """Return how the layer or the kind of output differs from the fitted one, if it does."""
    saved = head.provenance.source
    if saved is None:
        return None
    if saved.is_named and source_of(head, network, named) != saved:
        if named:
            return f"it was fitted on layer {saved.layer!r}, not {named.layer!r}"
        if head.is_from_file:  # any other layer can be found again if a wrapper has renamed it
            return f"the network has no layer {saved.layer!r}"
    if output not in (None, saved.output):
        return f"it was fitted with output={saved.output!r}"
    return None


def _other_weights(
    head: Head, network: nn.Module, named: EmbeddingSource | None, output: Output | None
) -> str | None:
    """Return how the weights differ from the fitted ones, if they do and can be read."""
    rows = head.require_fitted().bank.rows
    if not all(map(_is_readable, [*network.parameters(), rows])):
        return None
    ends_in_linear = isinstance(last_layer(network), nn.Linear)
    widths = {size for weight in network.parameters() for size in weight.shape}
    if ends_in_linear and rows.shape[1] not in widths and not source_of(head, network, named):
        return f"it was fitted on {rows.shape[1]} columns, which no layer of the network takes"

    provenance = head.provenance
    layer = head.fitted_layer if head.is_from_file else None
    is_same = True
    if provenance.fingerprint is not None:
        is_same = has_fingerprint(network, provenance)
    elif layer is not None and ends_in_linear and output != "embedding":
        weights = [x.weight for x in network.modules() if isinstance(x, nn.Linear)]
        is_same = any(is_close(weight, layer.weight, SAME_WEIGHTS) for weight in weights)
    if not is_same and provenance.probe is not None and provenance.source is not None:
        is_same = answers_alike(network, provenance.probe, provenance.source)
    return None if is_same else "it was fitted on a network with other weights"


def last_layer(network: nn.Module) -> nn.Module | None:
    """Return the last layer listed that has weights, or that stands in place of such a layer."""
    layers = [x for x in network.modules() if has_matrix(x) or isinstance(x, nn.Identity)]
    return layers[-1] if layers else None


def _is_readable(weight: Tensor) -> bool:
    """Return whether `weight` has plain values: not lazy, sparse, quantised or sharded."""
    is_plain = type(weight) in (Tensor, nn.Parameter) and weight.layout == torch.strided
    return is_plain and has_values(weight)


def _fingerprint(network: nn.Module) -> list[list[float]]:
    """Return a few values from weights all through the network. A hash would not survive a cast."""
    if isinstance(network, Ensemble):  # so that a small one is not passed over
        return [values for member in network for values in _fingerprint(member)]
    weights = [w for w in network.parameters() if _is_readable(w) and w.ndim > 1 and w.numel()]
    chosen = weights[:: len(weights) // SAMPLED_WEIGHTS + 1] + weights[-1:]
    return [subsample(w.detach().flatten(), VALUES_PER_WEIGHT).float().tolist() for w in chosen]


def warn_of_numbering(rule: LabelRule) -> None:
    """Warn if `label` is an output's index, where `labels="data"` would give something else."""
    match = rule.classes.match
    if match is None or not rule.classes.differs_from_data():
        return
    if match.relation == "single" and not rule.classes.names:
        return  # a dummy label, so the network's own classes are what the user wants
    warn("numbered_by_outputs", relation=rule.classes.describe_match())
