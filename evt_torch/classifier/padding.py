"""Which positions of a layer's output are real, and which are padding."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn

from .._support.warnings import warn
from ..inputs.batches import NetworkInputs

_MARKS_REAL = "attention_mask"  # as in transformers
_MARK_PADDING = ("src_key_padding_mask", "key_padding_mask")  # as in torch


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
        warn(
            "the layer gives more positions than the mask has, so padding enters their mean; "
            "name a layer that gives one vector for each sample with layer="
        )
        return None

    positions = torch.arange(length, device=mask.device)
    shorten: Any = getattr(network, "_get_feat_extract_output_lengths", None)
    if shorten is not None and int(shorten(torch.tensor(n_inputs))) == length:
        return positions < shorten(mask.sum(dim=1)).clamp(min=1)[:, None]
    warn(
        "the layer gives fewer positions than the mask has, and they are assumed to be spread "
        "evenly over the input, to leave out padding; if they are not, name a layer that gives one "
        "vector for each sample with layer="
    )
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
