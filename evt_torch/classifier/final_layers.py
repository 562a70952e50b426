"""Which layers made a network's logits, and from what."""

import re
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from .checks import LINKS, as_linear, fit_output, is_close, linear_from
from .layers import layers_by_name, matrices
from .pooling import as_float
from .recording import Call, Recording

MOST_CANDIDATES = 8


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
    """The simplest account of the output as that of layers with weights, if there is one."""
    output, tolerance = recording.output, recording.tolerance
    widths = (1, 2) if output.shape[1] == 2 else (output.shape[1],)
    layers = [call for call in recording.layers if _can_be_final(call)]
    fitting = [call for call in layers if call.width in widths][-MOST_CANDIDATES:]

    for call in reversed(fitting):
        for pooled in call.outputs:
            if fit := fit_output([pooled], output, tolerance):
                return FinalLayers([call], *fit)
    # A linear module made of several layers, such as one with LoRA. The innermost ends first.
    for call in recording.calls:
        is_candidate = call.takes_vectors and call.input is not None and call.width in widths
        if is_candidate and (fit := fit_output(call.outputs[:1], output, tolerance)):
            if not has_feature_ending(recording) and as_linear(call):
                return FinalLayers([call], *fit)
            break
    heads = [call for call in fitting if call.width == fitting[-1].width]
    return _find_average(heads, recording) or (
        _find_subset(layers[-1], recording) if layers else None
    )


def _can_be_final(call: Call) -> bool:
    is_layer = hasattr(call.module, "out_features") or hasattr(call.module, "kernel_size")
    return call.input is not None and bool(call.outputs) and (is_layer or call.takes_vectors)


def _find_average(heads: list[Call], recording: Recording) -> FinalLayers | None:
    for name in ("none", "softmax", "sigmoid") if len(heads) > 1 else ():
        parts = [LINKS[name].apply(call.outputs[0]) for call in heads]
        if fit := fit_output(parts, recording.output, recording.tolerance):
            calls = [call for call, weight in zip(heads, fit[0], strict=True) if weight]
            link = fit[1] if name == "none" else name
            return FinalLayers(calls, [w for w in fit[0] if w], link, sums_logits=name == "none")
    return None


def _find_subset(call: Call, recording: Recording) -> FinalLayers | None:
    """For a wrapper that keeps some of the classes, or reorders them."""
    ours, theirs = (
        x.double().nan_to_num().T for x in (recording.output.cpu(), call.outputs[0].cpu())
    )
    if len(ours) > len(theirs) or not call.gives_vectors:
        return None
    columns = torch.cdist(ours, theirs, p=1).argmin(dim=1)
    is_subset = is_close(theirs[columns], ours, recording.tolerance)
    return FinalLayers([call], [1.0], "none", columns) if is_subset else None


def has_feature_ending(recording: Recording) -> bool:
    """Whether the output was rectified or normalised, which is seldom done to logits."""
    output = as_float(recording.output)
    makers = (call for call in recording.calls if call.gives_vectors and call.outputs)
    maker = next((call for call in makers if is_close(call.outputs[0], output, 0)), None)
    if maker and re.search(r"Norm|LU|Tanh|Swish|Mish|Act", type(maker.module).__name__):
        return True
    is_rectified = output.min() == 0 and output.max() > 0
    lengths = output.norm(dim=1)
    has_length_one = is_close(lengths, torch.ones_like(lengths), recording.tolerance)
    return output.shape[1] > 1 and bool(is_rectified or has_length_one)


def shares_input(final: FinalLayers) -> bool:
    first, *others = (cast(Tensor, call.input) for call in final.calls)
    return all(is_close(x, first, 0) for x in others)


def final_linear(final: FinalLayers) -> nn.Linear | None:
    """One linear layer from the final layers' inputs to the logits, if they are all linear."""
    linears = [x for call in final.calls if final.sums_logits and (x := as_linear(call))]
    if len(linears) < len(final.calls):
        return None
    if len(linears) == 1 and final.columns is None:
        return linears[0]
    scales = final.weights if len(linears) > 1 else [1.0]
    weights = [scale * x.weight.float() for scale, x in zip(scales, linears, strict=True)]
    biases = [
        scale * x.bias for scale, x in zip(scales, linears, strict=True) if x.bias is not None
    ]
    weight = torch.stack(weights).sum(dim=0) if shares_input(final) else torch.cat(weights, dim=1)
    bias = sum(biases, torch.zeros_like(weight[:, 0]))
    columns = slice(None) if final.columns is None else final.columns
    return linear_from(weight[columns], bias[columns])


def find_free_matrix(recording: Recording) -> tuple[str, Call] | None:
    """A weight that is applied outside any layer, as in `F.linear(x, self.weight)`.

    Returns its name and the last call before it, whose output it takes to the output's width.
    """
    width, layers = recording.output.shape[1], {call.module for call in recording.layers}
    call = next((c for c in reversed(recording.calls) if width not in c.shape[1:]), None)
    if call is None or any(c.module in layers for c in calls_after(recording, call)):
        return None
    for prefix, module in layers_by_name(recording.network).items():
        for name, matrix in () if module in layers else matrices(module).items():
            if any(sorted(matrix.shape) == sorted((width, size)) for size in call.shape[1:]):
                return f"{prefix}.{name}".lstrip("."), call
    return None


def calls_after(recording: Recording, call: Call) -> list[Call]:
    index = next(i for i, other in enumerate(recording.calls) if other is call)
    return recording.calls[index + 1 :]
