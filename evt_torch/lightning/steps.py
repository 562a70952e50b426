"""Watching the module's own evaluation step, to see what really reaches the network."""

import inspect
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import ContextVar
from copy import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._support import is_close, preserved_randomness, setting
from ..backbone.forward_pass import (
    Captured,
    Outputs,
    eager_mode,
    embedding_hooks,
    read_outputs,
    registered,
)
from ..backbone.layers import has_matrix
from ..backbone.locating import FoundEmbedding
from ..data import LABEL_KEYS, NetworkInputs, Signature

SAME_INPUTS = 1e-5  # relative; a step may prepare them by other arithmetic than `forward` does
_CONTAINERS = list, dict, defaultdict, OrderedDict

_is_own_pass: ContextVar[bool] = ContextVar("evt_torch_is_own_pass", default=False)


class Arrival(NamedTuple):
    """The first `layer` with weights that a pass reached, and the tensor that it was `given`.

    `inputs` are those of the network's `forward`, if the pass went through that.
    """

    layer: nn.Module
    given: Any
    inputs: NetworkInputs | None

    def is_like(self, other: "Arrival") -> bool:
        """Return whether both brought the same samples. One may have added views after those."""
        if not (isinstance(self.given, Tensor) and isinstance(other.given, Tensor)):
            return True  # there is nothing to compare
        n = min(len(self.given), len(other.given))
        is_same_type = self.given.dtype == other.given.dtype
        return is_same_type and is_close(self.given[:n], other.given[:n], SAME_INPUTS)


class _Stop(BaseException):
    """Ends a step early. It is no `Exception`, which the step might catch."""


def arrival_of(network: nn.Module, signature: Signature, call: Callable[[], Any]) -> Arrival | None:
    """Run `call` only until it reaches the network's weights. Return None if it never does."""
    inputs: list[NetworkInputs | None] = []
    arrivals: list[Arrival] = []

    def note_inputs(forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        inputs.append(_as_inputs(args, kwargs, signature))
        return forward(*args, **kwargs)

    def stop_at(layer: nn.Module) -> Callable[[Any, Any], None]:
        def stop(given: Any, _: Any) -> None:
            arrivals.append(Arrival(layer, given, inputs[0] if inputs else None))
            raise _Stop

        return stop

    layers = [x for x in network.modules() if has_matrix(x) and _takes_hooks(x)]
    hooks = registered({layer: stop_at(layer) for layer in layers}, before=True)
    with suppress(_Stop), eager_mode(), _around_forward(network, note_inputs), hooks:
        call()
    return arrivals[0] if arrivals else None


def call_step(module: Any, name: str, batch: Any, loader_index: int | None) -> None:
    """Call a step as Lightning would. `loader_index` is None if there is only one loader."""
    step = getattr(module, name)
    arguments = [batch, 0] if loader_index is None else [batch, 0, loader_index]
    parameters = inspect.signature(step).parameters.values()
    if not any(x.kind == x.VAR_POSITIONAL for x in parameters):
        arguments = arguments[: sum(x.kind != x.VAR_KEYWORD for x in parameters)]
    step(*arguments)


class Watch:
    """Reads the embeddings from the first pass that a real step makes, until it is closed.

    `inputs` are those of the batch, for any mask among them.
    """

    def __init__(self, network: nn.Module, found: FoundEmbedding, inputs: NetworkInputs) -> None:
        self._network = network
        self._found = found
        self._inputs = inputs
        self._captured = Captured([], {})
        self._outputs: Outputs | None = None
        self._stack = ExitStack()
        hooks = embedding_hooks(network, inputs, found.source, self._captured)
        quiet_hooks = {layer: _for_the_step(hook) for layer, hook in hooks.items()}
        self._stack.enter_context(registered(quiet_hooks, before=False))
        self._stack.enter_context(_around_forward(network, self._read_pass))

    def close(self) -> Outputs | None:
        """Stop watching. Return the batch's outputs, or None if the step did not show them."""
        self._stack.close()
        linear = self._found.linear
        if self._outputs is not None or not self._captured.main or linear is None:
            return self._outputs
        if self._found.source.parts:
            return None
        # The step has called the network's parts, and not its `forward`.
        embeddings = self._captured.main[0].detach()
        if embeddings.shape != (len(self._inputs.main), linear.in_features):
            return None
        with torch.no_grad():
            logits = linear(embeddings.to(linear.weight.dtype))
        return Outputs.of(logits, embeddings, self._found.source)

    def _read_pass(self, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        result = forward(*args, **kwargs)
        if self._outputs is None and not _is_own_pass.get():
            source = self._found.source
            with suppress(Exception):  # as for a pass over other samples; the step must go on
                seen = read_outputs(self._network, self._inputs, source, result, self._captured)
                output, embeddings = (x.detach().clone() for x in seen[:2])  # it may edit them
                self._outputs = Outputs.of(output, embeddings, source)
        return result


def unwatched() -> AbstractContextManager[None]:
    """Hide the passes within this block from another callback's `Watch`."""
    return setting(_is_own_pass, True)


def is_compiled(module: nn.Module) -> bool:
    """Return whether any part is compiled. New hooks would be skipped, or have it compiled anew."""
    return bool(getattr(module, "_compiler_ctx", None)) or any(
        "_orig_mod" in part._modules
        or getattr(part, "_compiled_call_impl", None)
        or hasattr(part.forward, "_torchdynamo_orig_callable")
        for part in module.modules()
    )


@contextmanager
def undisturbed(module: Any) -> Iterator[None]:
    """Let the module's hooks and steps run as in an evaluation, and undo what they note down.

    That covers random generators, logging, attributes, lists of outputs, buffers and metrics.
    """
    with ExitStack() as stack:
        stack.enter_context(preserved_randomness(module.device))
        stack.enter_context(torch.no_grad())
        stack.enter_context(unwatched())
        for part in filter(_takes_hooks, module.modules()):
            stack.enter_context(_restoring(part))
            part.training = False
        vars(module).update(log=lambda *_, **__: None, log_dict=lambda *_, **__: None)
        yield


@contextmanager
def _restoring(part: nn.Module) -> Iterator[None]:
    """Give one module back its attributes, and the contents of its lists, dicts and tensors."""
    attributes = dict(vars(part))
    public = [value for name, value in attributes.items() if not name.startswith("_")]
    values: list[Any] = [*public, part._buffers, *part._buffers.values()]
    containers = [(x, copy(x)) for x in values if type(x) in _CONTAINERS]
    tensors = [(x, x.clone()) for x in values if type(x) is Tensor and x.layout == torch.strided]
    try:
        yield
    finally:
        vars(part).clear()
        vars(part).update(attributes)
        for container, contents in containers:
            container.clear()
            (container.extend if isinstance(container, list) else container.update)(contents)
        with torch.inference_mode():  # which may write to tensors of both kinds
            for tensor, before in tensors:
                if tensor.shape == before.shape and not tensor.equal(before):
                    tensor.copy_(before)


@contextmanager
def _around_forward(network: nn.Module, wrapper: Callable[..., Any]) -> Iterator[None]:
    """Pass each call of `forward` through `wrapper`. A hook would miss `self.forward(x)`."""
    wrapped = vars(network)["forward"] = _Forward(network, wrapper)
    try:
        yield
    finally:
        # Two callbacks do not end in the reverse order of their starts.
        wrapped.wrapper = None
        top = vars(network).get("forward")
        while isinstance(top, _Forward) and top.wrapper is None:
            del vars(network)["forward"]
            top = top.replaced
            if top is not None:
                vars(network)["forward"] = top


class _Forward:
    """Stands in for a network's `forward`. It has `replaced` any that was set on the instance."""

    def __init__(self, network: nn.Module, wrapper: Callable[..., Any]) -> None:
        self.replaced = vars(network).get("forward")
        self.__wrapped__ = network.forward  # by which `inspect` finds the signature
        self.wrapper: Callable[..., Any] | None = wrapper

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self.wrapper is None:
            return self.__wrapped__(*args, **kwargs)
        return self.wrapper(self.__wrapped__, *args, **kwargs)


def _as_inputs(
    args: tuple[Any, ...], kwargs: dict[str, Any], signature: Signature
) -> NetworkInputs | None:
    """Return copies of a call's arguments without any labels, or None if it has no images."""
    by_name = dict(zip(signature.names[1:], args[1:], strict=False)) | kwargs
    if len(args) > max(len(signature.names), 1):
        return None
    by_name = {name: x for name, x in by_name.items() if name not in LABEL_KEYS}
    inputs = NetworkInputs(args[:1], by_name)
    has_images = (args or by_name) and isinstance(inputs.main, Tensor)
    return inputs.map(lambda x: x.detach().clone()) if has_images else None


def _for_the_step(hook: Callable[[Any, Any], None]) -> Callable[[Any, Any], None]:
    """Return a hook that sees only the step's passes, and never makes one fail."""

    def quiet(given: Any, output: Any) -> None:
        with suppress(Exception):  # the step may run the layer on anything
            if not _is_own_pass.get():
                hook(given, output)

    return quiet


def _takes_hooks(module: nn.Module) -> bool:
    return not isinstance(module, torch.jit.ScriptModule)
