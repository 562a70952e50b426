"""Restoring random generators, so that an evaluation does not change the training run."""

import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch

GENERATORS = torch.Generator, np.random.Generator, np.random.RandomState, random.Random
DEPTH = 6  # reaches from a wrapped dataset through its transforms to their generators
LONGEST_LIST = 64  # longer ones hold samples, not transforms


def loader_generator() -> torch.Generator:
    """Return a generator that keeps a loader off the global one.

    It lies on the default device, where a loader draws its seed.
    """
    device = torch.empty(0).device
    return torch.Generator("cpu" if device.type == "meta" else device)


@contextmanager
def preserved_randomness(device: torch.device, *holders: Any) -> Iterator[None]:
    """Restore the global generators after this block, and those in `holders`, such as a dataset."""
    with ExitStack() as stack:
        stack.enter_context(torch.random.fork_rng([device] if device.type == "cuda" else []))
        for generator in random, np.random, *_reachable(holders, DEPTH, set()):
            if generator is random or isinstance(generator, random.Random):
                stack.callback(generator.setstate, generator.getstate())
            elif isinstance(generator, np.random.Generator):
                bits = generator.bit_generator
                stack.callback(setattr, bits, "state", bits.state)
            else:
                stack.callback(generator.set_state, generator.get_state())
        yield


def _reachable(holder: Any, depth: int, visited: set[int]) -> Iterator[Any]:
    """Yield the generators among the attributes and items of `holder`, down to this `depth`."""
    if depth < 0 or id(holder) in visited or isinstance(holder, random.SystemRandom | type):
        return
    visited.add(id(holder))
    if isinstance(holder, GENERATORS):
        yield holder
        return
    parts = holder if isinstance(holder, list | tuple | dict) else getattr(holder, "__dict__", ())
    if len(parts) <= LONGEST_LIST:
        for part in parts.values() if isinstance(parts, dict) else parts:
            yield from _reachable(part, depth - 1, visited)
