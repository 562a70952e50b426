"""Recognising a network by its answer to a made-up input.

The weights alone do not tell. Merging adapters changes them, but not what the network computes,
and BatchNorm's statistics change what it computes, but no weight.
"""

import math
import warnings
from collections.abc import Iterable
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._support import hash_integers, preserved_randomness, subsample
from ..data import NetworkInputs
from ..data.batches import SETTING
from ..data.spec import EmbeddingSource, plain_name
from .forward_pass import Outputs, device_of, run_network
from .layers import layers_by_name
from .locating import find_embedding

SAVED_VALUES = 256  # of the output, and of the embedding, in which few may be active
SAVED_VALUES_BY_DEFAULT = 64  # in a probe that does not say
# Relative to the answer. On pretrained ResNets, ViT and DINOv2, TF32 moves it by up to 0.006, and
# half precision by up to ten roundings.
LEAST_TOLERANCE = 1e-2
ROUNDINGS = 20
LEVELS = 2**16  # of the made-up floats
MOST_VALUES = 2**23  # of such an input, whose shape a head file states


class Agreement(NamedTuple):
    """Whether a network's `output` and its `embedding` are those that a probe holds."""

    output: bool
    embedding: bool


def make_probe(example: NetworkInputs) -> dict[str, Any] | None:
    """Return, as JSON, how to make up an input like `example`; None if it has other objects."""
    values = *example.args, *example.kwargs.values()
    if not all(isinstance(x, Tensor | SETTING) for x in values):
        return None
    return {
        "args": [_describe(x, example) for x in example.args],
        "kwargs": {name: _describe(x, example) for name, x in example.kwargs.items()},
    }


def with_answer(
    probe: dict[str, Any], network: nn.Module, source: EmbeddingSource
) -> dict[str, Any] | None:
    """Return the `probe` with the network's answer, or None if that would tell nothing."""
    answer = _answer(network, probe, source)
    if answer is None:
        return None
    saved = [subsample(x, SAVED_VALUES) for x in answer]
    if not all(x.isfinite().all() and x.any() for x in saved):
        return None
    rounded = [[float(f"{value:.5g}") for value in x.tolist()] for x in saved]
    tolerance = tolerance_for(weight.dtype for weight in network.parameters())
    return probe | {"answer": rounded, "values": SAVED_VALUES, "tolerance": tolerance}


def compare_answer(
    network: nn.Module, probe: dict[str, Any], source: EmbeddingSource, tolerance: float
) -> Agreement | None:
    """Return what agrees with the `probe`'s answer; None if it has none, or cannot be run."""
    present = layers_by_name(network)
    has_parts = all(plain_name(part.layer) in present for part in source.parts)
    source = source if has_parts else source._replace(joining=None)
    answer = _answer(network, probe, source) if "answer" in probe else None
    if answer is None:
        return None
    n_values = probe.get("values", SAVED_VALUES_BY_DEFAULT)
    tolerance = max(tolerance, probe["tolerance"])

    def agrees(whole: Tensor, saved_values: list[float]) -> bool:
        ours = subsample(whole, n_values)
        saved = torch.tensor(saved_values, device="cpu")
        # The saved values of a sparse embedding may all be near 0, so the whole sets the scale.
        scale = max(_root_mean_square(saved), _root_mean_square(whole))
        return ours.shape == saved.shape and _root_mean_square(ours - saved) <= tolerance * scale

    output, embedding = (agrees(*pair) for pair in zip(answer, probe["answer"], strict=True))
    # The saved embedding has the candidates of layer="auto" too, which may since have been renamed.
    return Agreement(output, embedding if has_parts else output)


def tolerance_for(dtypes: Iterable[torch.dtype]) -> float:
    """Return the relative change of an answer that rounding to these `dtypes` explains."""
    roundings = {torch.finfo(dtype).eps for dtype in dtypes if dtype.is_floating_point}
    return max(LEAST_TOLERANCE, ROUNDINGS * max(roundings, default=0))


def _describe(x: Any, example: NetworkInputs) -> Any:
    """Return how to make up an input like `x`. Masks and the like get their commonest value."""
    if not isinstance(x, Tensor):
        return x
    recipe: dict[str, Any] = {"shape": list(x.shape), "dtype": str(x.dtype).removeprefix("torch.")}
    if x is not example.main:
        return recipe | {"fill": x.cpu().double().flatten().mode().values.item()}
    return recipe if x.is_floating_point() else recipe | {"below": int(x.max()) + 1}


def _make_up(recipe: Any) -> Any:
    """Return the input that `_describe` has described. It is the same on every machine."""
    if not isinstance(recipe, dict):
        return recipe
    shape = torch.Size(recipe["shape"])
    noise = hash_integers(torch.arange(shape.numel(), device="cpu"), seed=0).reshape(shape)
    if "fill" in recipe:
        values = torch.full(shape, recipe["fill"], device="cpu")
    elif "below" in recipe:
        values = noise % recipe["below"]
    else:
        values = noise % LEVELS / LEVELS
    return values.to(getattr(torch, recipe["dtype"]))


def _answer(
    network: nn.Module, probe: dict[str, Any], source: EmbeddingSource
) -> list[Tensor] | None:
    """Return the output and the embedding as vectors, or None if the network refuses the input."""
    device = device_of(network) or torch.device("cpu")
    # The answer must not depend on the caller's autocast.
    has_autocast = torch.amp.is_autocast_available(device.type)
    own_precision = torch.autocast(device.type, enabled=False) if has_autocast else nullcontext()
    try:
        with warnings.catch_warnings(), preserved_randomness(device), own_precision:
            warnings.simplefilter("ignore")
            outputs = _run(network, probe, source)
    except Exception:  # a network may check its inputs in any way
        return None
    return [x.flatten().float().cpu() for x in outputs[:2]]


def _run(network: nn.Module, probe: dict[str, Any], source: EmbeddingSource) -> Outputs:
    described = [x for x in (*probe["args"], *probe["kwargs"].values()) if isinstance(x, dict)]
    if sum(abs(math.prod(x["shape"])) for x in described) > MOST_VALUES:
        raise ValueError("the made-up input is too large")
    args = tuple(map(_make_up, probe["args"]))
    kwargs = {name: _make_up(recipe) for name, recipe in probe["kwargs"].items()}
    inputs = NetworkInputs(args, kwargs, is_one_dict=source.takes_dict)
    if plain_name(source.layer) in layers_by_name(network):
        return run_network(network, inputs, source)
    return find_embedding(network, inputs, output=source.output).outputs  # a wrapper has renamed it


def _root_mean_square(x: Tensor) -> float:
    return float(x.double().square().mean().sqrt())
