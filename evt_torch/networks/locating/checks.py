"""Numerical checks that a network's output is computed from a given layer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ...data.batches import NetworkInputs
from ..forward_pass import main_output, output_rows, to_network
from ..hooks import hooked_pass
from ..pooling import as_float
from .recording import Call, Recording

LINEAR_TOLERANCE = 0.03  # for a quantised or half-precision layer against its float32 weights
PROBE_ROWS = 1024  # unit vectors that a layer is given at once
PROBE_LENGTH = 16  # times the largest activation, so that a half-precision bias cannot drown them
NEGLIGIBLE_WEIGHT = 1e-3  # of the largest; a part with less is only fitted to rounding
SMALLEST_PROBABILITY = 1e-4  # below it, half precision leaves the logarithm too rough


class Link(NamedTuple):
    """A function that may follow the logits. `ignores_shift` if a row's mean is lost in it."""

    apply: Callable[[Tensor], Tensor]
    invert: Callable[[Tensor], Tensor]
    ignores_shift: bool


def _reliable(p: Tensor) -> Tensor:
    return p.where(p > SMALLEST_PROBABILITY, torch.nan)


LINKS = {
    "none": Link(lambda x: x, lambda y: y, False),
    "sigmoid": Link(torch.sigmoid, lambda p: _reliable(p).log() - _reliable(1 - p).log(), False),
    "softmax": Link(lambda x: x.softmax(dim=1), lambda p: _reliable(p).log(), True),
    "shift": Link(lambda x: x - x.mean(dim=1, keepdim=True), lambda y: y, True),  # log_softmax
}


def is_close(found: Tensor, expected: Tensor, tolerance: float) -> bool:
    """Return whether `found` is within `tolerance` of `expected`, relative to its whole norm.

    NaN counts as 0 here. The head reports such rows later.
    """
    if found.shape != expected.shape:
        return False
    found, expected = (x.detach().cpu().double().nan_to_num(0, 0, 0) for x in (found, expected))
    return bool((found - expected).norm() <= tolerance * expected.norm())


def fit_output(
    parts: list[Tensor], output: Tensor, tolerance: float
) -> tuple[list[float], str] | None:
    """Return weights w ≥ 0 and a link by which `output` = link(Σ wᵢ partsᵢ), or None."""
    stack = torch.stack(parts, dim=2).cpu().double()
    output = output.cpu().double()
    if stack.shape[1] == 1 and output.shape[1] == 2:  # one logit, spread over two columns
        stack = torch.cat([-stack, stack], dim=1)
    if stack.shape[:2] != output.shape:
        return None
    equal_weights = stack.new_full((len(parts),), 1 / len(parts))
    for name, link in LINKS.items():
        if link.ignores_shift and output.shape[1] == 1:
            continue
        expected = link.apply(output) if name == "shift" else output
        fitted_weights = _least_squares(stack, link.invert(output), link.ignores_shift)
        for weights in equal_weights, fitted_weights:
            weights = weights.where(weights > NEGLIGIBLE_WEIGHT * weights.max(), 0)
            if weights.max() > 0 and is_close(link.apply(stack @ weights), expected, tolerance):
                return weights.tolist(), name
    return None


def _least_squares(stack: Tensor, target: Tensor, centre: bool) -> Tensor:
    """Return the weights of the parts in `stack` that best give `target`, where that is finite."""
    both = torch.cat([stack, target[:, :, None]], dim=2)
    both = both.where(both.isfinite().all(dim=2, keepdim=True), torch.nan)
    if centre:
        both = both - both.nanmean(dim=1, keepdim=True)
    both = both.nan_to_num(0).flatten(0, 1)
    return torch.linalg.lstsq(both[:, :-1], both[:, -1:], driver="gelsd").solution[:, 0]


def as_linear(call: Call) -> nn.Linear | None:
    """Return a linear layer that gives the call's output, or None if there is none.

    An adapter or a quantised layer keeps its weights in its own way, so they are read off its
    answers to unit vectors.
    """
    x = call.input
    module = call.module
    if x is None or not call.outputs or hasattr(module, "kernel_size"):
        return None

    shape = call.width, x.shape[1]

    def is_right(weight: Tensor, bias: Tensor | None) -> bool:
        found = F.linear(x, weight.to(x), None if bias is None else bias.to(x))
        return is_close(found, call.outputs[0], LINEAR_TOLERANCE)

    with torch.no_grad():
        is_plain = isinstance(module, nn.Linear) and type(module.weight) is nn.Parameter
        if is_plain and module.weight.shape == shape and is_right(module.weight, module.bias):
            return module
        try:
            weight, bias = _probe(module, x)
        except (AssertionError, IndexError, RuntimeError, TypeError, ValueError):
            return None  # it needs other inputs than plain vectors
        is_linear = weight.shape == shape and is_right(weight, bias)
    return linear_from(weight, bias) if is_linear else None


def _probe(module: nn.Module, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the weight and bias of a linear `module`, from its answers to unit vectors."""

    def answer(rows: Tensor) -> Tensor:
        inputs = to_network(NetworkInputs((rows,), {}), module)
        return as_float(main_output(hooked_pass(module, inputs, {}))[0])

    width = x.shape[1]
    length = PROBE_LENGTH * float(x.nan_to_num(0, 0, 0).abs().max()) or 1.0
    bias = answer(torch.zeros_like(x[:1]))
    columns = []
    for some in torch.arange(width, device=x.device).split(PROBE_ROWS):
        columns.append(answer(length * F.one_hot(some, width).to(x)) - bias)
    return torch.cat(columns).T / length, bias[0]


def linear_from(weight: Tensor, bias: Tensor | None) -> nn.Linear:
    """Return a frozen `nn.Linear` with copies of these weights."""
    bias = torch.zeros_like(weight[:, 0]) if bias is None else bias.to(weight.device)
    linear = nn.Linear(weight.shape[1], len(weight), device="meta")  # draws no random numbers
    linear.weight, linear.bias = (nn.Parameter(x.detach().clone(), False) for x in (weight, bias))
    return linear


def determines_output(recording: Recording, module: nn.Module, side: str) -> bool:
    """Return whether the output depends on the images only through this `side` of `module`.

    The network runs on other images, with that activation put back to its former values.
    """
    network = recording.network
    inputs = recording.inputs
    before = side == "input"
    saved: list[Tensor] = []

    def activation(x: Any, result: Any) -> Tensor:
        return x if before else main_output(result)[0]

    def restore(x: Any, result: Any) -> None:
        activation(x, result).copy_(saved.pop(0))  # in place, for the other layers that read it

    hooked_pass(network, inputs, {module: lambda *x: saved.append(activation(*x).clone())}, before)
    try:
        result = hooked_pass(network, inputs.map(_altered), {module: restore}, before)
    except (IndexError, RuntimeError):
        return False
    output = output_rows(network, main_output(result)[0], inputs)
    return is_close(output, recording.output, recording.tolerance)


def _altered(x: Tensor) -> Tensor:
    """Return other images of the same shape and of a plausible range."""
    x = x.roll(1, 0).flip(-1) if x.ndim else x
    return x / 2 + 0.25 if x.is_floating_point() else x
