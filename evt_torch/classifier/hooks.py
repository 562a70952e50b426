"""Changing a network's mode and hooks for the length of one pass, from any number of threads."""

import threading
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from typing import Any, TypeAlias

import torch
from torch import nn

Hooks: TypeAlias = Mapping[nn.Module, Callable[[Any, Any], None]]
"""Each is called with its layer's first input and its output."""

_UNUSED_HOOK_ID = -1

_lock = threading.Lock()
_active_passes: Counter[nn.Module] = Counter()  # for modules that were in training mode


def hooked_pass(network: nn.Module, images: torch.Tensor, hooks: Hooks) -> Any:
    """`network(images)` in eval mode and without gradients."""
    with torch.no_grad():
        if torch.compiler.is_compiling():
            return _traced_pass(network, images, hooks)
        with _eval_mode(network), _registered(hooks):
            return network(images)


def _traced_pass(network: nn.Module, images: torch.Tensor, hooks: Hooks) -> Any:
    """The same by plain assignments, since a compiler cannot follow locks and hook handles."""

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
        return network(images)
    finally:
        for module, name, value in originals:
            setattr(module, name, value)


@contextmanager
def _eval_mode(network: nn.Module) -> Iterator[None]:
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
def _registered(hooks: Hooks) -> Iterator[None]:
    """The hooks see this thread's calls only."""
    thread = threading.get_ident()

    def hook(layer: nn.Module, *call: Any) -> None:
        # Another thread can catch this hook half removed, and then passes no kwargs.
        if threading.get_ident() == thread:
            args, kwargs, output = call
            hooks[layer](next(chain(args, kwargs.values()), None), output)

    with _lock:  # torch numbers its hooks with a plain counter
        handles = [layer.register_forward_hook(hook, with_kwargs=True) for layer in hooks]
    try:
        yield
    finally:
        for handle in handles:
            handle.remove()
