"""Which layers made a network's logits and from what, as numerical checks show."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ..._support import is_close, linear_from
from ...data import NetworkInputs
from ..forward_pass import hooked_pass, main_output, output_rows, to_network
from ..layers import layers_by_name, matrices
from ..pooling import as_float
from .recording import Call, Recording

MOST_CANDIDATES = 8  # of the last layers; trying one may cost two passes of the network
_FEATURE_ENDING = re.compile(r"Norm|LU|Tanh|Swish|Mish|Act")  # in the names of their classes


LINEAR_TOLERANCE = 0.03  # for a quantised or half-precision layer against its float32 weights
PROBE_ROWS = 1024  # unit vectors that a layer is given at once
PROBE_LENGTH = 16  # times the largest activation, so that a half-precision bias cannot drown them
NEGLIGIBLE_WEIGHT = 1e-3  # of the largest; a part with less is only fitted to rounding
SMALLEST_PROBABILITY = 1e-4  # below it, half precision leaves the logarithm too rough


class FreeMatrix(NamedTuple):
    """A weight that is applied outside any layer, and the `call` whose output it is applied to."""

    name: str
    call: Call


class FinalLayers(NamedTuple):
    """The output is `link` of the sum of the `calls`' outputs, with these `weights`.

    Attributes:
        columns: The columns of the one layer that the network returns, if not all.
        sums_logits: False if a softmax or sigmoid comes before the sum.
    """

    calls: list[Call]
    weights: list[float]
    link: str
    columns: Tensor | None = None
    sums_logits: bool = True


def find_final_layers(recording: Recording) -> FinalLayers | None:
    """Return the simplest account of the output as that of layers with weights, or None."""
    width = recording.output.shape[1]
    widths = (1, 2) if width == 2 else (width,)  # one logit may be spread over two columns
    layers = [call for call in recording.layers if _can_be_final(call)]
    fitting = [call for call in layers if call.width in widths][-MOST_CANDIDATES:]
    heads = [call for call in fitting if call.width == fitting[-1].width]
    return (
        _find_single(fitting, recording)
        or _find_composite(widths, recording)
        or _find_average(heads, recording)
        or _find_subset(layers, recording)
    )


def _find_single(layers: list[Call], recording: Recording) -> FinalLayers | None:
    """Find one of the `layers` that gives the output, the latest first."""
    for call in reversed(layers):
        for pooled in call.outputs:
            fit = fit_output([pooled], recording.output, recording.tolerance)
            if fit is not None:
                return FinalLayers([call], *fit)
    return None


def _find_composite(widths: tuple[int, ...], recording: Recording) -> FinalLayers | None:
    """Find a linear module that is made of several layers, such as one with LoRA."""
    for call in recording.calls:  # the innermost ends first
        if not (call.takes_vectors and call.input is not None and call.width in widths):
            continue
        fit = fit_output(call.outputs[:1], recording.output, recording.tolerance)
        if fit is not None:
            is_linear = not has_feature_ending(recording) and as_linear(call) is not None
            return FinalLayers([call], *fit) if is_linear else None
    return None


def _can_be_final(call: Call) -> bool:
    is_layer = hasattr(call.module, "out_features") or hasattr(call.module, "kernel_size")
    return call.input is not None and bool(call.outputs) and (is_layer or call.takes_vectors)


def _find_average(heads: list[Call], recording: Recording) -> FinalLayers | None:
    """Find a weighted mean of several `heads`, of their logits or of their probabilities."""
    if len(heads) < 2:
        return None
    for inner_link in "none", "softmax", "sigmoid":
        parts = [LINKS[inner_link].apply(call.outputs[0]) for call in heads]
        fit = fit_output(parts, recording.output, recording.tolerance)
        if fit is None:
            continue
        weights, outer_link = fit
        calls = [call for call, weight in zip(heads, weights, strict=True) if weight]
        sums_logits = inner_link == "none"
        link = outer_link if sums_logits else inner_link
        return FinalLayers(calls, [w for w in weights if w], link, sums_logits=sums_logits)
    return None


def _find_subset(layers: list[Call], recording: Recording) -> FinalLayers | None:
    """Find the output among the last layer's columns, as where a wrapper keeps some classes."""
    if not layers:
        return None
    call = layers[-1]
    ours = recording.output.cpu().double().nan_to_num().T
    theirs = call.outputs[0].cpu().double().nan_to_num().T
    if len(ours) > len(theirs) or not call.gives_vectors:
        return None
    columns = torch.cdist(ours, theirs, p=1).argmin(dim=1)
    is_subset = is_close(theirs[columns], ours, recording.tolerance)
    return FinalLayers([call], [1.0], "none", columns) if is_subset else None


def has_feature_ending(recording: Recording) -> bool:
    """Return whether the output was rectified or normalised, which is seldom done to logits."""
    output = as_float(recording.output)
    makers = (call for call in recording.calls if call.gives_vectors and call.outputs)
    maker = next((call for call in makers if is_close(call.outputs[0], output, 0)), None)
    if maker and _FEATURE_ENDING.search(type(maker.module).__name__):
        return True
    is_rectified = output.min() == 0 and output.max() > 0
    lengths = output.norm(dim=1)
    has_length_one = is_close(lengths, torch.ones_like(lengths), recording.tolerance)
    return output.shape[1] > 1 and bool(is_rectified or has_length_one)


def shares_input(final: FinalLayers) -> bool:
    """Return whether all the final layers read the same activation."""
    first, *others = (cast(Tensor, call.input) for call in final.calls)
    return all(is_close(x, first, 0) for x in others)


def final_linear(final: FinalLayers) -> nn.Linear | None:
    """Return one linear layer from the final layers' inputs to the logits, if all are linear."""
    if not final.sums_logits:
        return None
    linears = [linear for linear in map(as_linear, final.calls) if linear is not None]
    if len(linears) < len(final.calls):
        return None
    if len(linears) == 1 and final.columns is None:
        return linears[0]
    scales = final.weights if len(linears) > 1 else [1.0]
    scaled = list(zip(scales, linears, strict=True))
    weights = [scale * linear.weight.float() for scale, linear in scaled]
    biases = [scale * linear.bias for scale, linear in scaled if linear.bias is not None]
    weight = torch.stack(weights).sum(dim=0) if shares_input(final) else torch.cat(weights, dim=1)
    bias = sum(biases, torch.zeros_like(weight[:, 0]))
    columns = slice(None) if final.columns is None else final.columns
    return linear_from(weight[columns], bias[columns])


def find_free_matrix(recording: Recording) -> FreeMatrix | None:
    """Find a weight that makes the output outside any layer, as in `F.linear(x, self.weight)`."""
    width = recording.output.shape[1]
    layers = {call.module for call in recording.layers}
    # The last activation that does not have the output's width yet.
    call = next((c for c in reversed(recording.calls) if width not in c.shape[1:]), None)
    if call is None or any(later.module in layers for later in calls_after(recording, call)):
        return None
    for prefix, module in layers_by_name(recording.network).items():
        if module in layers:
            continue
        for name, matrix in matrices(module).items():
            if any(sorted(matrix.shape) == sorted((width, size)) for size in call.shape[1:]):
                return FreeMatrix(f"{prefix}.{name}".lstrip("."), call)
    return None


def calls_after(recording: Recording, call: Call) -> list[Call]:
    index = next(i for i, other in enumerate(recording.calls) if other is call)
    return recording.calls[index + 1 :]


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
    output = output_rows(network, main_output(result, recording.item)[0], inputs)
    return is_close(output, recording.output, recording.tolerance)


def _altered(x: Tensor) -> Tensor:
    """Return other images of the same shape and of a plausible range."""
    x = x.roll(1, 0).flip(-1) if x.ndim else x
    return x / 2 + 0.25 if x.is_floating_point() else x
