"""Changing a network's mode and hooks for the length of one pass, from any number of threads."""

import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import Any, TypeAlias

import torch
from torch import nn

from ..data.batches import NetworkInputs

Hooks: TypeAlias = Mapping[nn.Module, Callable[[Any, Any], None]]
"""Each is called with its layer's first input and its output, which is None before the layer."""

_UNUSED_HOOK_ID = -1

_lock = threading.Lock()
_active_passes: Counter[nn.Module] = Counter()  # for modules that were in training mode
_eager_passes = 0
_stance = ExitStack()


def hooked_pass(
    network: nn.Module, inputs: NetworkInputs, hooks: Hooks, before: bool = False
) -> Any:
    """Call `network` in eval mode and without gradients. The hooks run after or `before` layers."""
    with torch.no_grad():
        if torch.compiler.is_compiling():
            return _traced_pass(network, inputs, hooks)
        with _eval_mode(network), _eager_mode(), _registered(hooks, before):
            return _call(network, inputs)


def _call(network: Any, inputs: NetworkInputs) -> Any:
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

    changes: list[tuple[nn.Module, str, Any]] = [
        (module, "training", False) for module in network.modules() if module.training
    ]
    for layer in hooks:
        for name, value in ("_forward_hooks", hook), ("_forward_hooks_with_kwargs", True):
            changes.append((layer, name, {**getattr(layer, name), _UNUSED_HOOK_ID: value}))
    originals = [(module, name, getattr(module, name)) for module, name, _ in changes]
    try:
        for module, name, value in changes:
            setattr(module, name, value)
        return _call(network, inputs)
    finally:
        for module, name, value in originals:
            setattr(module, name, value)


@contextmanager
def _eval_mode(network: nn.Module) -> Iterator[None]:
    """Keep the network in eval mode until the last pass of any thread has ended."""
    # Flag by flag: `train()` would flatten a mix of modes, and overrides of it can edit weights.
    with _lock:
        switched = [m for m in network.modules() if m.training or m in _active_passes]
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


@contextmanager
def _eager_mode() -> Iterator[None]:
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
def _registered(hooks: Hooks, before: bool) -> Iterator[None]:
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
