"""Keeping a network that a head file describes within the size of the weights that it holds."""

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torch import Tensor
from torch.nn.modules import module as hooks

TIMES_THE_WEIGHTS = 4  # a network may be built twice, and its weights be set anew
SPARE_VALUES = 2**23  # for a stock classifier or a pooler that the file lacks
LAYER_VALUES = 512  # take about as much memory as an empty layer does


class TooLarge(Exception):
    """A network is larger than its weights. Loaders that try alternatives must not catch this."""


@contextmanager
def within_size_of(weights: Mapping[str, Tensor]) -> Iterator[None]:
    """Raise an error as soon as the layers built within the block far outgrow the `weights`.

    A layer registers each tensor before it fills it, so no memory has been touched by then.
    """
    n_saved = sum(weight.numel() for weight in weights.values())
    left = TIMES_THE_WEIGHTS * n_saved + SPARE_VALUES
    thread = threading.get_ident()  # the hooks are the whole process's

    def count(_module: Any, _name: str, part: Any) -> None:
        nonlocal left
        if threading.get_ident() == thread:
            left -= part.numel() if isinstance(part, Tensor) else LAYER_VALUES
            if left < 0:
                raise TooLarge(f"it is far larger than the file's {n_saved:,} weights")

    with (
        hooks.register_module_parameter_registration_hook(count),
        hooks.register_module_buffer_registration_hook(count),
        hooks.register_module_module_registration_hook(count),
    ):
        yield
