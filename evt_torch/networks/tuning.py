"""Running a network faster: in half precision, or as a copy with BatchNorm folded in.

The network itself is never changed, so it can still be saved, trained or exported. The copy is
checked against it, and made anew when the weights change. A network with hooks, or one that the
copy does not reproduce, runs as it is.
"""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from copy import deepcopy
from itertools import chain, pairwise
from typing import Any, Literal, NamedTuple, TypeAlias, get_args
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.nn.utils import fuse_conv_bn_eval

from .._support import is_close, warn
from ..data import NetworkInputs
from .forward_pass import Outputs, hooked_pass, run_network, to_network
from .layers import EmbeddingSource

Precision: TypeAlias = Literal["float32", "bfloat16"]
PRECISIONS = get_args(Precision)


FEWEST_CONVOLUTIONS = 8  # a transformer has one, and would gain nothing from a copy
CPU_PIXELS = 8 * 224**2  # at once, so that the activations stay in the processor's cache
TOLERANCE = 1e-3  # relative; folding rounds differently, and TF32 on a GPU more so


def usable_precision(wanted: Precision, device: torch.device) -> Precision:
    """Return `wanted`, or with a warning "float32" if the device could only imitate it."""
    if wanted == "float32" or has_bfloat16(device):
        return wanted
    warn("no_bfloat16", device=device.type)
    return "float32"


def has_bfloat16(device: torch.device) -> bool:
    """Return whether `device` multiplies in bfloat16 with instructions of its own."""
    if device.type == "cuda":
        return torch.version.hip is not None or torch.cuda.get_device_capability(device)[0] >= 8
    if device.type != "cpu":
        return False
    # torch has no public test. Its oneDNN test passes for any AVX-512, which only imitates it.
    if torch.backends.cpu.get_cpu_capability().startswith("AVX"):
        return bool(getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)())
    return torch.backends.mkldnn.is_available() and torch.ops.mkldnn._is_mkldnn_bf16_supported()


def autocast(precision: Precision, device: torch.device) -> AbstractContextManager[Any]:
    """Return the context in which a network runs in this `precision`. Its weights do not change."""
    if precision == "float32":
        return nullcontext()
    return torch.autocast(device.type, torch.bfloat16)


class _Tuned(NamedTuple):
    """This pairs a network's faster `copy` with the `state` that the network had when copied.

    The copy is None if the network has no faster form.
    """

    state: tuple[Any, ...]
    copy: nn.Module | None


_tuned: WeakKeyDictionary[nn.Module, _Tuned] = WeakKeyDictionary()
_lock = threading.Lock()


def run_tuned(
    network: nn.Module, pixels: Tensor, source: EmbeddingSource, precision: Precision
) -> Outputs:
    """Return what `run_network` does for a batch of images, up to rounding."""
    pixels = to_network(NetworkInputs((pixels,), {}), network).main
    copy = _copy_of(network, pixels[:1], source, precision)
    if copy is not None:
        network = copy
        pixels = pixels.contiguous(memory_format=_memory_format(pixels, precision))
    size = max(CPU_PIXELS // pixels.shape[2:].numel(), 1) if pixels.is_cpu else len(pixels)
    with autocast(precision, pixels.device):
        parts = [run_network(network, NetworkInputs((x,), {}), source) for x in pixels.split(size)]
    return Outputs.concatenate(parts)


def _copy_of(
    network: nn.Module, image: Tensor, source: EmbeddingSource, precision: Precision
) -> nn.Module | None:
    """Return the faster copy, which is made anew whenever the network has changed."""
    modules = list(network.modules())
    has_hooks = any(module._forward_hooks or module._forward_pre_hooks for module in modules)
    if has_hooks or sum(isinstance(x, nn.Conv2d) for x in modules) < FEWEST_CONVOLUTIONS:
        return None
    weights = chain(network.parameters(), network.buffers())
    versions = [(x.data_ptr(), 0 if x.is_inference() else x._version) for x in weights]
    state = list(map(id, modules)), versions, source, precision
    with _lock, torch.inference_mode(False), torch.autocast(image.device.type, enabled=False):
        if network not in _tuned or _tuned[network].state != state:
            _tuned[network] = _Tuned(state, _checked_copy(network, image, source, precision))
        return _tuned[network].copy


def _checked_copy(
    network: nn.Module, image: Tensor, source: EmbeddingSource, precision: Precision
) -> nn.Module | None:
    """Return a faster copy, if it gives the network's output and embedding for this `image`."""
    memory_format = _memory_format(image, precision)
    expected = run_network(network, NetworkInputs((image,), {}), source)
    try:
        copy: Any = deepcopy(network).eval()
        _fold_batch_norms(copy, image)
        copy.to(memory_format=memory_format)
        pixels = image.contiguous(memory_format=memory_format)
        found = run_network(copy, NetworkInputs((pixels,), {}), source)
    except Exception:  # its code may need the usual layout, or the very layers that it had
        return None
    is_same = is_close(found.output, expected.output, TOLERANCE)
    is_same &= is_close(found.embeddings, expected.embeddings, TOLERANCE)
    return copy if is_same else None


def _memory_format(pixels: Tensor, precision: Precision) -> torch.memory_format:
    """Return the layout that suits the device. A GPU gains from channels last in half precision."""
    gains = pixels.is_cpu or precision != "float32"
    return torch.channels_last if gains else torch.contiguous_format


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
