"""The JSON header in a state dict, and rebuilding a head's fitted state from it."""

import json
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..compat.layouts import upgrade
from .records import describe, rebuild

FORMAT_VERSION = 8
HEADER_KEY = "_extra_state"  # where torch puts the result of `get_extra_state`
RECORDS = ("fitted", "calibration", "held_out", "review_rule")  # the submodules of a head


def write_header(**fields: Any) -> Tensor:
    """Return `fields` as JSON in a uint8 tensor, so that a state dict holds only tensors."""
    try:
        text = json.dumps({"format": FORMAT_VERSION, **fields})
    except TypeError as error:
        raise TypeError(
            f"cannot save the head's metadata ({error}); use only strings, numbers, lists and dicts"
        ) from error
    return as_header(text)


def as_header(text: str) -> Tensor:
    return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8).clone()


def header_text(header: Tensor) -> str:
    """Return the text that `as_header` was given."""
    if header.dtype == torch.uint8:
        return header.cpu().numpy().tobytes().decode()  # a list would take eight times the memory
    return bytes(header.tolist()).decode()


def read_header(header: Tensor, kind: str | None) -> dict[str, Any]:
    """Return the fields of a header, which has to be of `kind` unless that is None."""
    try:
        fields = json.loads(header_text(header))
        version = fields["format"]
        saved_kind = fields["kind"]
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError) as error:
        raise RuntimeError(
            f"{HEADER_KEY!r} in the state dict is damaged or not from evt_torch; "
            "load the state dict as it was saved, with no entry cast or changed"
        ) from error
    if version > FORMAT_VERSION:
        raise RuntimeError(
            f"the state dict has format {version} but this evt_torch reads up to "
            f"{FORMAT_VERSION}; upgrade evt_torch"
        )
    if kind not in (None, saved_kind):
        raise RuntimeError(
            f"the state dict is from {saved_kind} but this is {kind}; load it into {saved_kind}"
        )
    return fields


def restore_records(
    header: dict[str, Any],
    state_dict: dict[str, Any],
    prefix: str,
    device: torch.device,
    complete: Callable[[Any], Any],
) -> dict[str, Any]:
    """Rebuild a head's `RECORDS`, by name.

    An old format is upgraded, and `complete` adds what a file leaves out, in `state_dict` too.
    """
    records = {
        name: rebuild(header["layout"].get(name, describe(None)), state_dict, prefix + name, device)
        for name in RECORDS
    }
    old = records["fitted"]
    if old is None:
        return records
    new = complete(upgrade(old, header["settings"]))
    records["fitted"] = new
    if new is not old:  # torch goes on to fill the records from its own copy of the dict
        for key in old.state_dict(prefix=f"{prefix}fitted."):
            del state_dict[key]
        state_dict.update(new.state_dict(prefix=f"{prefix}fitted."))
    return records
