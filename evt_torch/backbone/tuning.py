"""A faster copy of a convolutional network, with BatchNorm folded in.

The network itself is never changed, so it can still be saved, trained or exported. A network with
hooks, or one that the copy does not reproduce, runs as it is.

A copy serves one long pass and is then dropped, so it can never lag behind the network.
"""

from collections.abc import Callable
from copy import deepcopy
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import fuse_conv_bn_eval

from .._support import hash_integers, is_close
from ..data import NetworkInputs
from ..data.spec import EmbeddingSource, Precision
from .forward_pass import Outputs, hooked_pass, run_network

FEWEST_CONVOLUTIONS = 8  # a transformer has one, and would gain nothing from a copy
TOLERANCE = 1e-4  # relative; folding rounds differently


def faster_copy(
    network: nn.Module, image: Tensor, source: EmbeddingSource, precision: Precision
) -> nn.Module | None:
    """Return a copy that gives what `network` gives now, or None if there is no faster one.

    `image` is a batch of one. This costs three passes over one such image.
    """
    n_convolutions = sum(isinstance(x, nn.Conv2d) for x in network.modules())
    if _has_hooks(network) or n_convolutions < FEWEST_CONVOLUTIONS:
        return None
    with torch.inference_mode(False), torch.autocast(image.device.type, enabled=False):
        probe = _with_noise(image)
        answer = _run(network, probe, source)
        copy = _checked_copy(network, probe, answer, source, memory_format(image, precision))
    # Another thread may have been in the middle of a pass, whose hooks were then copied.
    return None if copy is None or _has_hooks(copy) else copy


def _has_hooks(network: nn.Module) -> bool:
    return any(x._forward_hooks or x._forward_pre_hooks for x in network.modules())


def memory_format(pixels: Tensor, precision: Precision) -> torch.memory_format:
    """Return the layout that suits the device. A GPU gains from channels last in half precision."""
    gains = pixels.is_cpu or precision != "float32"
    return torch.channels_last if gains else torch.contiguous_format


def _with_noise(image: Tensor) -> Tensor:
    """Return the image with fixed noise, as a blank one would leave many weights unused."""
    levels = 256
    noise = hash_integers(torch.arange(image.numel(), device="cpu"), seed=0) % levels / levels
    return image + (noise - 0.5).reshape(image.shape).to(image.device, image.dtype)


def _checked_copy(
    network: nn.Module,
    image: Tensor,
    answer: Outputs,
    source: EmbeddingSource,
    layout: torch.memory_format,
) -> nn.Module | None:
    """Return a faster copy, if it gives the network's `answer` to this `image`."""
    image = image.contiguous(memory_format=layout)
    try:
        copy = _folded(network, image, layout)
        if _are_close(_run(copy, image, source), answer, TOLERANCE):
            return copy
        # TF32 and half precision round by more than that. Float64 tells them from a fault.
        exact = deepcopy(network).double()
        image = image.double()
        found = _run(_folded(exact, image, layout), image, source)
        expected = _run(exact, image.contiguous(), source)
    except Exception:  # its code may need the usual layout, or the very layers that it had
        return None
    return copy if _are_close(found, expected, TOLERANCE) else None


def _folded(network: nn.Module, image: Tensor, layout: torch.memory_format) -> nn.Module:
    copy: Any = deepcopy(network).eval()
    _fold_batch_norms(copy, image.contiguous())
    return copy.to(memory_format=layout)


def _run(network: nn.Module, image: Tensor, source: EmbeddingSource) -> Outputs:
    return run_network(network, NetworkInputs((image,), {}), source)


def _are_close(found: Outputs, expected: Outputs, tolerance: float) -> bool:
    has_same_output = is_close(found.output, expected.output, tolerance)
    return has_same_output and is_close(found.embeddings, expected.embeddings, tolerance)


def _fold_batch_norms(network: nn.Module, image: Tensor) -> None:
    """Merge each BatchNorm into the convolution whose output it takes."""
    calls: list[tuple[nn.Module, Any, Any]] = []

    def hook_for(module: nn.Module) -> Callable[[Any, Any], None]:
        return lambda x, output: calls.append((module, x, output))

    names = {module: name for name, module in network.named_modules()}
    layers = [x for x in names if isinstance(x, nn.Conv2d | nn.BatchNorm2d)]
    hooked_pass(network, NetworkInputs((image,), {}), {x: hook_for(x) for x in layers})
    for (convolution, _, output), (norm, given, _) in pairwise(calls):
        if not (isinstance(convolution, nn.Conv2d) and isinstance(norm, nn.BatchNorm2d)):
            continue
        if given is output and norm.running_mean is not None:
            fused = fuse_conv_bn_eval(convolution, norm)
            convolution.weight = fused.weight
            convolution.bias = fused.bias
            parent, _, child = names[norm].rpartition(".")
            # timm's BatchNorm may hold the activation.
            setattr(network.get_submodule(parent), child, getattr(norm, "act", nn.Identity()))
