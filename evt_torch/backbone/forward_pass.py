"""One forward pass that gives the output and the embeddings, and leaves the network as it was.

Its mode and hooks change only for the length of the pass, which any number of threads may make.
"""

import inspect
import sys
import threading
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain
from typing import Any, NamedTuple, TypeAlias, TypeVar

import torch
from torch import Tensor, nn

from .._support import is_exporting, is_one_graph
from ..data import Features, NetworkInputs, Signature
from ..data.spec import EmbeddingSource, Output
from ..data.spec.joining import Part, join_parts
from .layers import get_layer
from .pooling import as_float, pool_input, pool_map, pool_output

T = TypeVar("T")

LOGIT_KEYS = ("logits", "logits_per_image")
EMBEDDING_KEYS = (  # the best first
    *("image_embeds", "text_embeds", "sentence_embedding", "embeddings", "embedding", "features"),
    *("pooler_output", "x_norm_clstoken", "last_hidden_state"),
)


Hooks: TypeAlias = Mapping[nn.Module, Callable[[Any, Any], None]]
"""Each is called with its layer's first input and its output, which is None before the layer."""

_FROM_RESULT = ("result", "class token")  # the poolings that need no hook
_HOOK_TABLES = "_forward_hooks", "_forward_hooks_with_kwargs"
_UNUSED_HOOK_ID = -1
_NETWORK_FAILED = (
    "the network failed on inputs of the shape {}; check the size and the channels that the "
    "preprocessing gives, or lower batch_size="
)
_NOT_PREPARED = (
    "the network failed on uint8 inputs of the shape {}. If they are pixels straight from a "
    "decoder, apply the network's preprocessing first, or pass the paths or PIL images"
)

_lock = threading.Lock()
_active_passes: Counter[nn.Module] = Counter()  # for modules that were in training mode
_eager_passes = 0
_stance = ExitStack()


class Outputs(NamedTuple):
    """The network's `output` and the `embeddings`, both with one row per image.

    `class_scores` has a column for each class, of which the largest wins; None without logits.
    """

    output: Tensor
    embeddings: Tensor
    class_scores: Tensor | None = None

    @classmethod
    def of(cls, output: Tensor, embeddings: Tensor, source: EmbeddingSource) -> "Outputs":
        """Return the outputs of a pass. A single logit stands for two classes."""
        if source.output != "logits":
            return cls(output, embeddings)
        if output.shape[1] > 1:
            return cls(output, embeddings, output)
        scores = torch.cat([torch.full_like(output, source.threshold), output], dim=1)
        return cls(output, embeddings, scores)

    def as_features(self) -> Features:
        """Return the embeddings with any logits, for a head."""
        logits = self.class_scores
        outputs = 0 if logits is None else logits.shape[1]
        return Features(self.embeddings, logits=logits, outputs=outputs)

    @classmethod
    def concatenate(cls, parts: Sequence["Outputs"]) -> "Outputs":
        """Join the outputs of several batches."""
        if len(parts) == 1:
            return parts[0]
        scores = [part.class_scores for part in parts if part.class_scores is not None]
        return cls(
            torch.cat([part.output for part in parts]),
            torch.cat([part.embeddings for part in parts]),
            torch.cat(scores) if scores else None,
        )


class Captured(NamedTuple):
    """What hooks have read in one pass: the `main` embedding at each call, and `parts` by name."""

    main: list[Tensor]
    parts: dict[str, Tensor | None]


def as_joined(outputs: Outputs, source: EmbeddingSource) -> Outputs:
    """Return a pass's `outputs` with the embeddings as a fit has joined them, if one has."""
    if source.joining is None or source.is_unjoined:
        return outputs
    embeddings = join_parts(outputs.embeddings, source.parts, source.joining)
    # Not `_replace`, for the reason in `NetworkInputs.map`.
    return Outputs(outputs.output, embeddings, outputs.class_scores)


def device_of(network: nn.Module) -> torch.device | None:
    return next((t.device for t in chain(network.parameters(), network.buffers())), None)


def signature_of(network: Any) -> Signature:
    """Return the signature of the network's `forward`.

    A wrapper that takes any keyword takes those of its only child too.
    """
    parameters = inspect.signature(network.forward).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    required = sum(p.default is p.empty and p.kind != p.KEYWORD_ONLY for p in named)
    names = tuple(p.name for p in named)
    children = list(network.children())
    if len(children) == 1 and any(p.kind == p.VAR_KEYWORD for p in parameters):
        inner = signature_of(children[0])
        if not names:
            return inner
        names += tuple(name for name in inner.names[1:] if name not in names)
    return Signature(names, required)


def run_network(network: nn.Module, inputs: NetworkInputs, source: EmbeddingSource) -> Outputs:
    """Run `network` in eval mode without gradients. Embeddings with parts are left unjoined."""
    if source.takes_dict:
        inputs = inputs.in_one_dict()
    if not is_exporting() and len(inputs.main) == 0:
        dummy = run_network(network, at_least_one(inputs), source)
        return Outputs.of(dummy.output[:0], dummy.embeddings[:0], source)

    if torch.compiler.is_compiling() or is_exporting():
        return _run_once(network, inputs, source)
    outputs = with_batch_axis(lambda x: _run_once(network, x, source), inputs)
    if len(outputs.output) == len(inputs.main):
        return outputs
    return Outputs.of(outputs.output[:1], outputs.embeddings[:1], source)


def with_batch_axis(step: Callable[[NetworkInputs], T], inputs: NetworkInputs) -> T:
    """Call `step`. If it fails on a single sample, call it on two copies of that.

    A `squeeze()` in a network drops the axis of a batch of one.
    """
    try:
        return step(inputs)
    except (IndexError, RuntimeError, ValueError):
        if len(inputs.main) == 1:
            with suppress(Exception):  # then the first error says more
                return step(inputs.map(lambda x: torch.cat([x, x]) if x.shape[:1] == (1,) else x))
        raise


def _run_once(network: nn.Module, inputs: NetworkInputs, source: EmbeddingSource) -> Outputs:
    inputs = to_network(inputs, network)
    captured = Captured([], {})
    result = hooked_pass(network, inputs, embedding_hooks(network, inputs, source, captured))
    return read_outputs(network, inputs, source, result, captured)


def measure_parts(
    network: nn.Module, inputs: NetworkInputs, source: EmbeddingSource
) -> EmbeddingSource:
    """Return `source` with the width of each part. The `inputs` are as the network takes them."""
    assert source.joining is not None
    captured = Captured([], {})
    result = hooked_pass(network, inputs, embedding_hooks(network, inputs, source, captured))
    widths = [_read_part(network, inputs, x, result, captured).shape[1] for x in source.parts]
    parts = [part._replace(width=width) for part, width in zip(source.parts, widths, strict=True)]
    return source._replace(joining=source.joining._replace(parts=parts))


def embedding_hooks(
    network: nn.Module, inputs: NetworkInputs, source: EmbeddingSource, captured: Captured
) -> Hooks:
    """Return the hooks that add the activations at `source` to `captured`, one vector a sample."""
    names = () if source.is_networks_output else (source.layer, *source.more_layers)
    main_layers = [get_layer(network, name) for name in names]
    parts = [
        (get_layer(network, x.layer), x) for x in source.parts if x.pooling not in _FROM_RESULT
    ]

    def pooled(layer: nn.Module, pooling: str, x: Any, y: Any) -> Any:
        if pooling == "input":
            return pool_input(layer, x)
        if pooling == "mean":
            return pool_output(network, layer, y, inputs, source.reads_any_mask)
        return pool_map(network, layer, y, inputs, pooling)

    def hook_for(layer: nn.Module) -> Callable[[Any, Any], None]:
        def hook(x: Any, y: Any) -> None:
            if any(layer is main for main in main_layers):
                pooling = "input" if source.side == "input" else "mean"
                captured.main.append(pooled(layer, pooling, x, y))
            for owner, part in parts:
                if owner is layer:
                    captured.parts[part.name] = pooled(layer, part.pooling, x, y)

        return hook

    return {layer: hook_for(layer) for layer in (*main_layers, *(owner for owner, _ in parts))}


def read_outputs(
    network: nn.Module,
    inputs: NetworkInputs,
    source: EmbeddingSource,
    result: Any,
    captured: Captured,
) -> Outputs:
    """Return the outputs of a pass, from its `result` and what the hooks have `captured`."""
    own_result = result if source.member is None else result[source.member]
    whole_output, _ = main_output(own_result, source.item)
    output = output_rows(network, whole_output, inputs, source.reads_any_mask)
    if source.reads_class_token:
        output = whole_output[:, 0].clone()  # a view would keep all tokens in memory
    if source.is_networks_output:
        embeddings = as_float(output)
    elif captured.main:
        embeddings = torch.cat(captured.main, dim=1) if source.more_layers else captured.main[-1]
        require_batch_first(embeddings, inputs, source.layer)
    else:
        raise not_run(source.layer)
    if source.parts:
        parts = [_read_part(network, inputs, part, result, captured) for part in source.parts]
        embeddings = torch.cat([*parts, embeddings], dim=1)
    return Outputs.of(output, embeddings, source)


def _read_part(
    network: nn.Module, inputs: NetworkInputs, part: Part, result: Any, captured: Captured
) -> Tensor:
    """Return one part of the embeddings. That of a further network may lie in the `result`."""
    if part.pooling in _FROM_RESULT:
        output, _ = main_output(result[int(part.layer)])
        if part.pooling == "class token":
            return as_float(output[:, 0])
        return as_float(output_rows(get_layer(network, part.layer), output, inputs))
    if part.name not in captured.parts:
        raise not_run(part.layer)
    values = captured.parts[part.name]
    if values is None:
        raise ValueError(
            f"layer {part.layer!r} gives no map of these inputs, which {part.name!r} needs; use "
            "images of the fitted size, or fit with the layer's plain name, which averages it"
        )
    return require_batch_first(values, inputs, part.layer)


def main_output(result: Any, item: int | None = None) -> tuple[Any, Output | None]:
    """Return the tensor in what a network returned, and what it is if its name says so.

    Of a tuple or a dict it is the `item`, if that is known.
    """
    if item is not None:
        return items_of(result)[item], None
    if hasattr(result, "logits") and not isinstance(result, Mapping):
        return result.logits, "logits"
    if hasattr(result, "_asdict"):
        result = result._asdict()
    if isinstance(result, Mapping) and len(result) > 0:
        for key in LOGIT_KEYS:
            if key in result:
                return result[key], "logits"
        if next(iter(result)) in EMBEDDING_KEYS or "sentence_embedding" in result:
            keys = [key for key in EMBEDDING_KEYS if result.get(key) is not None]
            return result[keys[0]], "embedding"
        result = list(result.values())
    return result[0] if isinstance(result, tuple | list) and result else result, None


def items_of(result: Any) -> list[Any]:
    if isinstance(result, Mapping):
        return list(result.values())
    return list(result) if isinstance(result, tuple | list) else [result]


def output_rows(
    network: nn.Module, output: Any, inputs: NetworkInputs, reads_any_mask: bool = True
) -> Tensor:
    """Return the output as `(batch, columns)`. Feature maps and token sequences are averaged."""
    if isinstance(output, Tensor) and output.ndim > 2:
        output = pool_output(network, network, output, inputs, reads_any_mask)
    elif isinstance(output, Tensor) and output.ndim < 2:
        output = output.reshape(-1, 1)
    if not isinstance(output, Tensor) or output.shape[0] != inputs.main.shape[0]:
        found = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
        raise ValueError(
            f"the network must return logits or embeddings for {len(inputs.main)} images but gave "
            f"{found}; wrap it so that it returns a tensor with the batch as its first axis"
        )
    return output.dequantize() if output.is_quantized else output


def to_network(inputs: NetworkInputs, network: nn.Module) -> NetworkInputs:
    """Move `inputs` to the network's device, and cast their floats to its dtype."""
    dtype = next((p.dtype for p in network.parameters() if p.is_floating_point()), None)
    device = device_of(network)

    def move(x: Tensor) -> Tensor:
        floats = dtype if x.is_floating_point() else None
        # This waits for the copy, as the caller may write to a pinned batch as soon as we return.
        return x.to(device=device, dtype=floats)

    return inputs.map(move)


def at_least_one(inputs: NetworkInputs) -> NetworkInputs:
    """Return `inputs`, with a dummy sample for an empty batch, which many networks refuse."""
    return inputs.map(lambda x: x.new_ones(1, *x.shape[1:]) if x.shape[:1] == (0,) else x)


def require_batch_first(embeddings: Tensor, inputs: NetworkInputs, layer: str) -> Tensor:
    if embeddings.shape[0] != inputs.main.shape[0]:
        raise ValueError(
            f"layer {layer!r} gives {len(embeddings)} vectors for {len(inputs.main)} images; "
            "name one that keeps the batch as its first axis with layer=, after any crops "
            "are averaged"
        )
    return embeddings


def not_run(layer: str) -> ValueError:
    return ValueError(f"layer {layer!r} did not run in eval mode; name one that does with layer=")


def hooked_pass(
    network: nn.Module, inputs: NetworkInputs, hooks: Hooks, before: bool = False
) -> Any:
    """Call `network` in eval mode and without gradients. The hooks run after or `before` layers."""
    with torch.no_grad():
        if torch.compiler.is_compiling():
            return _traced_pass(network, inputs, hooks)
        with _eval_mode(network), eager_mode(), registered(hooks, before):
            try:
                return call_network(network, inputs)
            except (AssertionError, RuntimeError) as error:
                # torch's message names no remedy. `add_note` would need Python 3.11.
                advice = _NOT_PREPARED if inputs.main.dtype == torch.uint8 else _NETWORK_FAILED
                hint = advice.format(tuple(inputs.main.shape))
                vars(error).setdefault("__notes__", []).append(hint)
                raise


def call_network(network: Any, inputs: NetworkInputs) -> Any:
    """Call the network. An image-text model, such as CLIP, needs another method without text."""
    if inputs.is_one_dict:
        result = network(dict(inputs.kwargs))  # a copy, as the network may add its results to it
        if not isinstance(result, dict):
            return result
        return {key: value for key, value in result.items() if key not in inputs.kwargs}
    is_image_only = len(inputs.args) + len(inputs.kwargs) == 1 and inputs.main.ndim == 4
    if is_image_only and all(hasattr(network, f"get_{x}_features") for x in ("image", "text")):
        return network.get_image_features(inputs.main)
    return network(*inputs.args, **inputs.kwargs)


def _traced_pass(network: nn.Module, inputs: NetworkInputs, hooks: Hooks) -> Any:
    """Do the pass by plain assignments, since a compiler cannot follow locks and hook handles."""

    def hook(layer: nn.Module, args: Any, kwargs: Any, output: Any) -> None:
        hooks[layer](args[0] if args else next(iter(kwargs.values())), output)

    training = [module for module in network.modules() if module.training]
    # One graph cannot write to a layer's tables of hooks, so it gets copies.
    swapped = list(hooks) if is_one_graph() else []
    tables = [(layer, name, getattr(layer, name)) for layer in swapped for name in _HOOK_TABLES]
    try:
        for module in training:
            module.training = False
        for layer, name, table in tables:
            setattr(layer, name, {**table})
        for layer in hooks:
            layer._forward_hooks[_UNUSED_HOOK_ID] = hook
            layer._forward_hooks_with_kwargs[_UNUSED_HOOK_ID] = True
        return call_network(network, inputs)
    finally:
        for module in training:
            module.training = True
        for layer in hooks:
            layer._forward_hooks.pop(_UNUSED_HOOK_ID, None)
            layer._forward_hooks_with_kwargs.pop(_UNUSED_HOOK_ID, None)
        for layer, name, table in tables:
            # torch 2.11 takes an empty table for a plain dict, which could never hold a hook again.
            setattr(layer, name, table if isinstance(table, OrderedDict) else OrderedDict(table))


@contextmanager
def _eval_mode(network: nn.Module) -> Iterator[None]:
    """Keep the network in eval mode until the last pass of any thread has ended."""
    # Flag by flag: `train()` would flatten a mix of modes, and overrides of it can edit weights.
    with _lock:
        switched = [m for m in _all_modules(network) if m.training or m in _active_passes]
        _active_passes.update(switched)
    try:
        for module in switched:
            module.training = False
        yield
    finally:
        with _lock:
            _active_passes.subtract(switched)
            for module in switched:
                if _active_passes[module] == 0:  # the last pass to end restores it
                    del _active_passes[module]
                    module.training = True


def _all_modules(network: nn.Module) -> set[nn.Module]:
    """Return what `modules()` gives. That builds each one's name, and takes five times as long."""
    found = {network}
    waiting = [network]
    while waiting:
        for child in waiting.pop()._modules.values():
            if child is not None and child not in found:
                found.add(child)
                waiting.append(child)
    return found


@contextmanager
def eager_mode() -> Iterator[None]:
    """Bypass `torch.compile`, whose graphs would skip new hooks. The switch is process-wide."""
    global _eager_passes
    if "torch._dynamo" not in sys.modules or not hasattr(torch.compiler, "set_stance"):
        yield  # nothing is compiled, or torch is older than 2.6
        return
    with _lock:
        if not _eager_passes:
            _stance.enter_context(torch.compiler.set_stance("force_eager"))
        _eager_passes += 1
    try:
        yield
    finally:
        with _lock:
            _eager_passes -= 1
            if not _eager_passes:
                _stance.close()


@contextmanager
def registered(hooks: Hooks, before: bool) -> Iterator[None]:
    """Register the `hooks` within this block. They see this thread's calls only."""
    thread = threading.get_ident()

    def hook(layer: nn.Module, *call: Any) -> None:
        # Another thread can catch this hook half removed, and then passes no kwargs.
        if threading.get_ident() == thread:
            first_input = next(chain(call[0], call[1].values()), None)
            hooks[layer](first_input, None if before else call[2])

    register = nn.Module.register_forward_pre_hook if before else nn.Module.register_forward_hook
    with _lock:  # torch numbers its hooks with a plain counter
        handles = [register(layer, hook, with_kwargs=True) for layer in hooks]
    try:
        yield
    finally:
        for handle in handles:
            handle.remove()
