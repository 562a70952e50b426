"""Recognising a network by its answer to a made-up input.

Merging adapters or folding BatchNorm changes the weights, but not what the network computes.
"""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from .._support import hash_integers, is_close, preserved_randomness, subsample
from ..data import NetworkInputs
from ..data.batches import SETTING
from ..data.spec import EmbeddingSource
from .forward_pass import Outputs, device_of, run_network
from .layers import layers_by_name
from .locating import find_embedding

SAVED_VALUES = 64  # of the output, and of the embedding
LEAST_TOLERANCE = 5e-3  # relative; TF32 on a GPU errs by a fifth of this
ROUNDINGS = 4  # that are tolerated in half precision
LEVELS = 2**16  # of the made-up floats
MOST_VALUES = 2**26  # of such an input, whose shape a head file states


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
    if answer is None or not all(x.isfinite().all() and x.any() for x in answer):
        return None
    return probe | {"answer": [x.tolist() for x in answer], "tolerance": _tolerance(network)}


def answers_alike(network: nn.Module, probe: dict[str, Any], source: EmbeddingSource) -> bool:
    """Return whether `network` gives the output and the embedding that the `probe` holds."""
    answer = _answer(network, probe, source) if "answer" in probe else None
    if answer is None:
        return False
    tolerance = max(probe["tolerance"], _tolerance(network))
    pairs = zip(answer, probe["answer"], strict=True)
    return all(
        is_close(ours, torch.tensor(saved, device="cpu"), tolerance) for ours, saved in pairs
    )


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
    if shape.numel() > MOST_VALUES:
        raise ValueError("the made-up input is too large")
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
    """Return some of the output and of the embedding, or None if the network refuses the input."""
    device = device_of(network) or torch.device("cpu")
    try:
        with warnings.catch_warnings(), preserved_randomness(device):
            warnings.simplefilter("ignore")
            outputs = _run(network, probe, source)
    except Exception:  # a network may check its inputs in any way
        return None
    return [subsample(x.flatten(), SAVED_VALUES).float().cpu() for x in outputs[:2]]


def _run(network: nn.Module, probe: dict[str, Any], source: EmbeddingSource) -> Outputs:
    args = tuple(map(_make_up, probe["args"]))
    kwargs = {name: _make_up(recipe) for name, recipe in probe["kwargs"].items()}
    inputs = NetworkInputs(args, kwargs, is_one_dict=source.takes_dict)
    if source.layer in layers_by_name(network):
        return run_network(network, inputs, source)
    return find_embedding(
        network, inputs, output=source.output
    ).outputs  # a wrapper has come or gone


def _tolerance(network: nn.Module) -> float:
    dtypes = {weight.dtype for weight in network.parameters() if weight.is_floating_point()}
    return max([LEAST_TOLERANCE, *(ROUNDINGS * torch.finfo(dtype).eps for dtype in dtypes)])
