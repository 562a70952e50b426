"""From a layer's activations to one vector per image."""

from typing import Any

import torch
from torch import Tensor, nn

_CHANNELS_FIRST = ("out_channels", "num_features", "num_channels")


def pool(activations: Tensor, channels_last: bool) -> Tensor:
    """The mean `(batch, channels)` over positions or tokens, as a copy in at least float32."""
    x = activations.to(torch.promote_types(activations.dtype, torch.float32))
    if x.ndim <= 2:
        return x.reshape(x.shape[0], -1).clone()  # a later in-place layer may overwrite `x`
    return (x.movedim(-1, 1) if channels_last else x).flatten(2).mean(dim=2)


def pool_output(network: nn.Module, layer: nn.Module, output: Any, batch_size: int) -> Tensor:
    """The pooled output of any layer, for any order of its axes."""
    if isinstance(output, dict):
        output = list(output.values())
    if isinstance(output, tuple | list) and output:
        output = output[0]
    if not isinstance(output, Tensor):
        raise TypeError(
            f"the layer gives {type(output).__name__} and no tensor; name another with layer="
        )
    if output.ndim == 3 and output.shape[1] == batch_size and _is_sequence_first(layer, output):
        return pool(output.transpose(0, 1), channels_last=True)
    return pool(output, output.ndim > 2 and _is_channels_last(network, layer, output))


def _is_sequence_first(layer: nn.Module, output: Tensor) -> bool:
    flags = [m.batch_first for m in layer.modules() if hasattr(m, "batch_first")]
    return output.shape[0] != output.shape[1] or (bool(flags) and not any(flags))


def _is_channels_last(network: nn.Module, layer: nn.Module, output: Tensor) -> bool:
    """Decide by the channel count of the nearest earlier layer, or else by convention."""
    modules = list(network.modules())
    *_, last = layer.modules()
    for module in reversed(modules[: modules.index(last) + 1]):
        width, acts_on_last = _stated_width(module)
        first_fits, last_fits = output.shape[1] == width, output.shape[-1] == width
        if first_fits and last_fits:
            return acts_on_last and output.ndim == 3
        if first_fits or last_fits:
            return last_fits
        if width is not None:
            break
    return output.ndim == 3


def _stated_width(module: nn.Module) -> tuple[int | None, bool]:
    if isinstance(module, nn.Linear):
        return module.out_features, True
    if isinstance(module, nn.LayerNorm) and len(module.normalized_shape) == 1:
        return module.normalized_shape[0], True
    widths = (getattr(module, name) for name in _CHANNELS_FIRST if hasattr(module, name))
    return next(widths, None), False
