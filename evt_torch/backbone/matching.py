"""Whether a network is the one that a `BackboneSpec` describes, and where it has that embedding."""

from dataclasses import replace
from itertools import chain

import torch
from torch import Tensor, nn

from .._support import OpenSetWarning, has_values, is_close, make_warning, subsample
from ..data.spec import SAME_WEIGHTS, BackboneSpec, EmbeddingSource, Fingerprint, Output, plain_name
from ..data.spec.joining import LAST, Request
from .ensemble import Ensemble
from .layers import last_layer, layers_by_name
from .locating import FoundEmbedding
from .options import Recipient
from .recognition import compare_answer, make_probe, tolerance_for, with_answer

SAMPLED_WEIGHTS = 8  # matrices, spread through the network; the last one is always added
VALUES_PER_WEIGHT = 16  # any training moves so many by more than the tolerance


def spec_of(network: nn.Module, found: FoundEmbedding) -> BackboneSpec:
    """Return what it takes to recognise this `network`, and to read the same embedding."""
    probe = None if found.example is None else make_probe(found.example)
    return with_probe_answered(BackboneSpec(found.source, _fingerprint(network), probe), network)


def with_probe_answered(spec: BackboneSpec, network: nn.Module) -> BackboneSpec:
    """Return `spec` with the answer to its probe, if `network` has the fitted weights."""
    if spec.probe is None or spec.source is None or "answer" in spec.probe:
        return spec
    if not (all(map(_is_readable, network.parameters())) and has_fingerprint(network, spec)):
        return spec
    return replace(spec, probe=with_answer(spec.probe, network, spec.source))


def has_fingerprint(network: nn.Module, spec: BackboneSpec) -> bool:
    return spec.has_fingerprint(_fingerprint(network))


def check_unchanged(head: Recipient, network: nn.Module) -> list[OpenSetWarning]:
    """Return a warning if `network` does not compute what it did when `head` was fitted."""
    can_be_run = head.device.type != "meta" and all(map(_is_readable, network.parameters()))
    if not can_be_run or head.spec.fingerprint is None or behaves_as(network, head.spec):
        return []
    return [make_warning("network_changed")]


def behaves_as(network: nn.Module, spec: BackboneSpec) -> bool:
    """Return whether `network` gives the answer to the probe in `spec`.

    Where there is none, the weights have to tell.
    """
    fingerprint = _fingerprint(network)
    has_same_weights = spec.has_fingerprint(fingerprint)
    if spec.probe is None or spec.source is None:
        return has_same_weights
    dtypes = [weight.dtype for weight in network.parameters()]
    if has_same_weights:
        dtypes += _casts_between(fingerprint, spec.fingerprint or [])
    agreement = compare_answer(network, spec.probe, spec.source, tolerance_for(dtypes))
    if agreement is None:
        return has_same_weights
    # With the same weights, another output comes of a softmax or a temperature, which do no harm.
    return agreement.embedding and (agreement.output or has_same_weights)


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
    spec: BackboneSpec,
    network: nn.Module,
    named: EmbeddingSource | None,
    request: Request | None,
    output: Output | None,
) -> None:
    """Raise an error unless embeddings with this `spec` are what a model would make."""
    source = spec.source
    assert source is not None
    if not has_fingerprint(network, spec):
        mismatch = "a network with other weights"
    elif named and named.is_named and (named.layer, named.side) != (source.layer, source.side):
        mismatch = f"the {source.describe()}, and not from layer {named.layer!r}"
    elif request is not None and not source.meets(request):
        mismatch = f"the {source.describe()}, and not from layer={request!r}"
    elif output not in (None, source.output):
        mismatch = f"a model with output={source.output!r}"
    else:
        return
    raise ValueError(f"the embeddings are from {mismatch}; embed the images with this model")


def source_of(
    head: Recipient, network: nn.Module, named: EmbeddingSource | None
) -> EmbeddingSource | None:
    """Return the source that `head` was fitted on if `network` has it, and else the `named` one."""
    saved = head.spec.source
    if saved is None:
        return named
    if named is not None and (named.layer, named.side) != (plain_name(saved.layer), saved.side):
        return named
    return named if _missing_layers(saved, network) else saved


def _missing_layers(source: EmbeddingSource, network: nn.Module) -> list[str]:
    present = layers_by_name(network)
    return [name for name in source.layers if plain_name(name) not in present]


def unchecked_source(
    head: Recipient, network: nn.Module, named: EmbeddingSource | None
) -> EmbeddingSource:
    """Return a plain classifier's source, for a first pass with no values, as in export."""
    last = last_layer(network)
    if isinstance(last, nn.Linear) and named:
        return named._replace(output="logits")
    if isinstance(last, nn.Linear) and last.in_features == head.width:
        name = next(name for name, layer in layers_by_name(network).items() if layer is last)
        return EmbeddingSource(name, "input")
    raise RuntimeError("the embedding is found on real data; call the model on one batch first")


def find_mismatch(
    head: Recipient,
    network: nn.Module,
    named: EmbeddingSource | None,
    request: Request | None,
    output: Output | None,
    final_weight: Tensor | None,
) -> OpenSetWarning | None:
    """Return a warning if `head` was fitted on another network, or on another part of it.

    `final_weight` is the head's copy of the final layer, which tells where there is no fingerprint.
    """
    if not head.is_fitted:
        return None
    mismatch = (
        _other_parts(head, network, named, request)
        or _other_source(head, network, named, output)
        or _other_weights(head, network, named, output, final_weight)
    )
    return None if mismatch is None else make_warning("other_network", mismatch=mismatch)


def _other_parts(
    head: Recipient, network: nn.Module, named: EmbeddingSource | None, request: Request | None
) -> str | None:
    """Return how several layers or networks differ from the fitted ones, if they do."""
    saved = head.spec.source
    if saved is None:
        return None
    fitted_on = f"it was fitted on the {saved.describe()}"
    if request not in (None, "auto") and not saved.meets(request):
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
    head: Recipient, network: nn.Module, named: EmbeddingSource | None, output: Output | None
) -> str | None:
    """Return how the layer or the kind of output differs from the fitted one, if it does."""
    saved = head.spec.source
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
    head: Recipient,
    network: nn.Module,
    named: EmbeddingSource | None,
    output: Output | None,
    final_weight: Tensor | None,
) -> str | None:
    """Return how the weights differ from the fitted ones, if they do and can be read."""
    if head.device.type == "meta" or not all(map(_is_readable, network.parameters())):
        return None
    ends_in_linear = isinstance(last_layer(network), nn.Linear)
    widths = {size for weight in network.parameters() for size in weight.shape}
    if ends_in_linear and head.width not in widths and not source_of(head, network, named):
        return f"it was fitted on {head.width} dimensions, which no layer of the network takes"

    spec = head.spec
    is_same = True
    if spec.fingerprint is not None:
        is_same = has_fingerprint(network, spec) or behaves_as(network, spec)
    elif (
        final_weight is not None and head.is_from_file and ends_in_linear and output != "embedding"
    ):
        weights = [x.weight for x in network.modules() if isinstance(x, nn.Linear)]
        is_same = any(is_close(weight, final_weight, SAME_WEIGHTS) for weight in weights)
    return None if is_same else "it was fitted on a network with other weights"


def _is_readable(weight: Tensor) -> bool:
    """Return whether `weight` has plain values: not lazy, sparse, quantised or sharded."""
    is_plain = type(weight) in (Tensor, nn.Parameter) and weight.layout == torch.strided
    return is_plain and has_values(weight)


def _casts_between(present: Fingerprint, saved: Fingerprint) -> list[torch.dtype]:
    """Return the half precisions that the weights have been rounded to, since the fit or for it."""
    now, then = (torch.tensor([*chain(*values)], device="cpu") for values in (present, saved))
    halves = [] if now.equal(then) else [torch.float16, torch.bfloat16]
    rounded = {dtype: now.to(dtype).float() for dtype in halves}
    return [dtype for dtype, values in rounded.items() if values.equal(now) or values.equal(then)]


def _fingerprint(network: nn.Module) -> Fingerprint:
    """Return a few values from weights all through the network. A hash would not survive a cast."""
    if isinstance(network, Ensemble):  # so that a small one is not passed over
        return [values for member in network for values in _fingerprint(member)]
    weights = [w for w in network.parameters() if _is_readable(w) and w.ndim > 1 and w.numel()]
    chosen = weights[:: len(weights) // SAMPLED_WEIGHTS + 1] + weights[-1:]
    return [subsample(w.detach().flatten(), VALUES_PER_WEIGHT).float().tolist() for w in chosen]
