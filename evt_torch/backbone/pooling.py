"""From a layer's activations to one vector per image, leaving out padding.

The channel axis is the one that matches the width of the nearest convolution, norm or linear layer.
Where that is ambiguous, maps are read as `(batch, channels, height, width)`. If a sequence is
shorter than its mask, as for sound, the network's own rule shortens the mask; without one it is
scaled, with a warning.
"""

import inspect
import math
from typing import Any

import torch
from torch import Tensor, nn

from .._support import warn
from ..data import NetworkInputs

_CHANNELS_FIRST = ("out_channels", "num_features", "num_channels")

MOST_EXTRA_TOKENS = 8  # before the patches: a class token, and registers
LARGEST_PATCH = 64  # pixels
# Of a part that is pooled from a map. Averaging channels down to this lost nothing on eight image
# sets, and spares a ResNet-50 over half of its columns.
MOST_COLUMNS = 512

_MARKS_REAL = "attention_mask"  # as in transformers
_MARK_PADDING = ("src_key_padding_mask", "key_padding_mask")  # as in torch


def as_float(x: Tensor) -> Tensor:
    """Return `x` in at least float32. That may be `x` itself."""
    return x.dequantize() if x.is_quantized else x.to(torch.promote_types(x.dtype, torch.float32))


def pool(activations: Tensor, channels_last: bool) -> Tensor:
    """Return the mean `(batch, channels)` over positions or tokens, as a new float tensor."""
    x = as_float(activations)
    if x.ndim <= 2:
        return x.reshape(x.shape[0], -1).clone()  # a later in-place layer may overwrite `x`
    return (x.movedim(-1, 1) if channels_last else x).flatten(2).mean(dim=2)


def pool_input(layer: nn.Module, x: Tensor) -> Tensor:
    """Return the input of a final layer as `(batch, channels)`."""
    is_map = hasattr(layer, "in_channels") or (x.ndim > 3 and not hasattr(layer, "in_features"))
    return pool(x, channels_last=not is_map)


def pool_output(
    network: nn.Module,
    layer: nn.Module,
    output: Any,
    inputs: NetworkInputs,
    reads_any_mask: bool = True,
) -> Tensor:
    """Return any layer's output as `(batch, channels)`, leaving out padding.

    `reads_any_mask` is as in `EmbeddingSource`.
    """
    output, channels_last = _batch_first(network, layer, output, inputs)
    mask = inputs.kwargs.get("attention_mask")
    if channels_last and isinstance(mask, Tensor) and mask.shape == output.shape[:-1]:
        return _masked_mean(output, mask)
    if reads_any_mask and output.ndim == 3:
        sequence = output if channels_last else output.transpose(1, 2)
        mask = real_positions(network, inputs, sequence.shape[1])
        if mask is not None and mask.shape == sequence.shape[:-1]:
            return _masked_mean(sequence, mask)
    return pool(output, channels_last)


def pool_map(
    network: nn.Module, layer: nn.Module, output: Any, inputs: NetworkInputs, pooling: str
) -> Tensor | None:
    """Return each channel's "std" over the image, or its means in the "quadrants".

    That is None if the layer's output is no map.
    """
    x = as_map(network, layer, output, inputs)
    if x is None:
        return None
    x = as_float(x)
    if pooling == "std":
        centred = x - x.mean(dim=(2, 3), keepdim=True)
        values = centred.square().mean(dim=(2, 3)).sqrt()[..., None]
    else:
        quadrants = [x[:, :, y, z] for y in _halves(x.shape[2]) for z in _halves(x.shape[3])]
        values = torch.stack([quadrant.mean(dim=(2, 3)) for quadrant in quadrants], dim=2)
    _, channels, each = values.shape
    group = math.ceil(channels * each / MOST_COLUMNS)
    groups = channels // group
    return values[:, : groups * group].unflatten(1, (groups, group)).mean(dim=2).flatten(1)


def as_map(
    network: nn.Module, layer: nn.Module, output: Any, inputs: NetworkInputs
) -> Tensor | None:
    """Return a layer's output for images as `(batch, channels, height, width)`, if it has those."""
    if inputs.image_size is None:
        return None
    x, channels_last = _batch_first(network, layer, output, inputs)
    x = x.movedim(-1, 1) if channels_last else x
    grid = _grid(x.shape[2], *inputs.image_size) if x.ndim == 3 else None
    if grid is not None:
        x = x[:, :, -math.prod(grid) :].unflatten(2, grid)
    return x if x.ndim == 4 and x.shape[2] * x.shape[3] > 1 else None


def _grid(tokens: int, height: int, width: int) -> tuple[int, int] | None:
    """Return the rows and columns of the patches among so many tokens of such an image."""
    grids = [(height // side, width // side) for side in range(1, LARGEST_PATCH + 1)]
    if height == width:  # the network may have resized it
        grids = [(math.isqrt(tokens), math.isqrt(tokens))]
    fitting = [grid for grid in grids if 0 <= tokens - math.prod(grid) <= MOST_EXTRA_TOKENS]
    return fitting[0] if fitting and min(fitting[0]) > 0 else None


def _halves(length: int) -> tuple[slice, slice]:
    """Return the two halves of an axis. The middle of an odd length is in both."""
    return slice((length + 1) // 2), slice(length // 2, None)


def _batch_first(
    network: nn.Module, layer: nn.Module, output: Any, inputs: NetworkInputs
) -> tuple[Tensor, bool]:
    """Return a layer's activations with the batch first, and whether the channels are last."""
    x = _first_tensor(output)
    if x.ndim == 3 and x.shape[1] == inputs.main.shape[0] and _is_sequence_first(layer, x):
        return x.transpose(0, 1), True
    return x, x.ndim > 2 and _is_channels_last(network, layer, x)


def activations_in(output: Any) -> Tensor | None:
    """Return what would be pooled of a layer's output, or None if that is no batch of floats."""
    try:
        x = _first_tensor(output)
    except TypeError:
        return None
    is_dense = not x.is_nested and x.layout == torch.strided
    return x if is_dense and x.ndim > 1 and (x.is_floating_point() or x.is_quantized) else None


def _first_tensor(output: Any) -> Tensor:
    """Return the activations in what a layer gave. A dict may repeat the token ids before them."""
    if isinstance(output, dict):
        tensors = [x for x in output.values() if isinstance(x, Tensor) and x.is_floating_point()]
        output = output.get("sentence_embedding", tensors or list(output.values()))
    if isinstance(output, tuple | list) and output:
        output = output[0]
    if not isinstance(output, Tensor):
        raise TypeError(
            f"the layer gives {type(output).__name__} and no tensor; name another with layer="
        )
    return output


def _masked_mean(output: Tensor, mask: Tensor) -> Tensor:
    """Return the mean over the positions in `mask`, for an output with its channels last."""
    weight = as_float(mask)[..., None]
    return pool(as_float(output) * weight, channels_last=True) / pool(weight, channels_last=True)


def _is_sequence_first(layer: nn.Module, output: Tensor) -> bool:
    flags = [m.batch_first for m in layer.modules() if hasattr(m, "batch_first")]
    return output.shape[0] != output.shape[1] or (bool(flags) and not any(flags))


def _is_channels_last(network: nn.Module, layer: nn.Module, output: Tensor) -> bool:
    """Return whether the last axis holds the channels.

    The channel count of the nearest earlier layer decides, or else convention.
    """
    modules = list(network.modules())
    *_, last = layer.modules()
    for module in reversed(modules[: modules.index(last) + 1]):
        width, acts_on_last = _stated_width(module)
        first_fits = output.shape[1] == width
        last_fits = output.shape[-1] == width
        if first_fits and last_fits:
            return acts_on_last and output.ndim == 3
        if first_fits or last_fits:
            return last_fits
        if width is not None:
            break
    return output.ndim == 3


def _stated_width(module: nn.Module) -> tuple[int | None, bool]:
    """Return the channels that a layer gives, if it says, and whether they are its last axis."""
    if isinstance(module, nn.Linear):
        return module.out_features, True
    if isinstance(module, nn.LayerNorm) and len(module.normalized_shape) == 1:
        return module.normalized_shape[0], True
    widths = (getattr(module, name) for name in _CHANNELS_FIRST if hasattr(module, name))
    return next(widths, None), False


def real_positions(network: nn.Module, inputs: NetworkInputs, length: int) -> Tensor | None:
    """Return a mask `(batch, length)` of an output's real positions; None if all count as real.

    A network for sound has fewer positions in its output than in its input and its mask.
    """
    mask = _find_mask(network, inputs)
    if mask is None or mask.shape[1] == length:
        return mask
    n_inputs = mask.shape[1]
    if n_inputs not in inputs.main.shape[1:]:
        return None  # it belongs to another input
    if length > n_inputs:
        warn("mask_too_short")
        return None

    positions = torch.arange(length, device=mask.device)
    shorten: Any = getattr(network, "_get_feat_extract_output_lengths", None)
    if shorten is not None and int(shorten(torch.tensor(n_inputs, device="cpu"))) == length:
        return positions < shorten(mask.sum(dim=1)).clamp(min=1)[:, None]
    warn("mask_too_long")
    return mask[:, positions * n_inputs // length]


def _find_mask(network: nn.Module, inputs: NetworkInputs) -> Tensor | None:
    """Return the mask of the real positions `(batch, positions)` among the inputs, if any."""
    named = dict(inputs.kwargs)
    if len(inputs.args) > 1:
        named |= zip(inspect.signature(network.forward).parameters, inputs.args, strict=False)
    for name in _MARKS_REAL, *_MARK_PADDING:
        mask = named.get(name)
        if isinstance(mask, Tensor) and mask.ndim == 2:
            return mask != 0 if name == _MARKS_REAL else mask == 0
    return None
