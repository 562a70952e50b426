"""What modules with fitted state share: a header in the state dict, and all-or-nothing change."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from typing import Any

import torch
from torch import Tensor, nn

FORMAT_VERSION = 1
HEADER_KEY = "_extra_state"  # where torch puts the result of `get_extra_state`
_REGISTRIES = ("_modules", "_buffers", "_parameters")


def write_header(**fields: Any) -> Tensor:
    """JSON in a uint8 tensor, so that a state dict holds nothing but tensors."""
    text = json.dumps({"format": FORMAT_VERSION, **fields})
    return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8).clone()


def read_header(header: Tensor, kind: str) -> dict[str, Any]:
    try:
        fields = json.loads(bytes(header.tolist()))
        version, saved_kind = fields["format"], fields["kind"]
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise RuntimeError(
            f"{HEADER_KEY!r} in the state dict is damaged or not from evt_torch; "
            "load the state dict as it was saved, with no entry cast or changed"
        ) from error
    if version > FORMAT_VERSION:
        raise RuntimeError(
            f"the state dict has format {version} but this evt_torch reads up to "
            f"{FORMAT_VERSION}; upgrade evt_torch"
        )
    if saved_kind != kind:
        raise RuntimeError(
            f"the state dict is from {saved_kind} but this is {kind}; load it into {saved_kind}"
        )
    return fields


@contextmanager
def all_or_nothing(*modules: nn.Module) -> Iterator[None]:
    """Undo assignments to `modules` if the block fails. Tensors edited in place are not covered."""
    saved = [
        (m, {name: copy(v) if name in _REGISTRIES else v for name, v in vars(m).items()})
        for m in modules
    ]
    try:
        yield
    except BaseException:
        for module, attributes in saved:
            vars(module).clear()
            vars(module).update(attributes)
        raise
