"""Heads that are not made from their class: by name, by default, or from a file."""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from typing_extensions import Unpack

from .._support import muted
from ..saving.head_files import read_head_file
from ..saving.packed_networks import take_entries
from ..search import Backend
from .base import HEAD_TYPES, Head, Options
from .evm import EVM
from .fused import Fused
from .gevc import GEVC
from .gpdc import GPDC

METHODS = {"gevc": GEVC, "gpdc": GPDC, "fused": Fused, "evm": EVM}


def default_head(**options: Unpack[Options]) -> Head:
    """Return a `Fused` that may become `GEVC` when it is fitted, or any kind that it loads."""
    return Fused(**options).as_default()


def head_from_state_dict(state_dict: Mapping[str, Any]) -> Head:
    """Return the head in `state_dict`, of whichever kind it is."""
    head = default_head()
    head.load_state_dict(state_dict)
    return head.mark_as_loaded(None)


def load(
    path: str | PathLike[str], *, device: torch.device | str = "cpu", backend: Backend = "auto"
) -> Head:
    """Read the head that `save` wrote, ready to score and to go on learning.

    Args:
        path: The head file.
        device: Where to put the head.
        backend: As in `Head`.

    Returns:
        The head, of whichever kind was saved. No code from the file is run.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If it is damaged, not a head file, or from a newer release.
    """
    config, state, is_intact = read_head_file(path)
    kind = HEAD_TYPES.get(str(config.get("kind")))
    if kind is None:
        raise ValueError(
            f"{path} holds a head of the unknown kind {config.get('kind')!r}; upgrade evt_torch"
        )
    head = kind(backend=backend).to(device)
    try:
        networks = take_entries(state)
        head.load_state_dict(state)
        if not is_intact:  # only now, as loading names the cause better
            raise ValueError("its contents do not match their checksum")
        with muted("labels_without_logits"):
            head(head.require_fitted().bank.rows[:0])  # a missing field fails here, and not in use
    except Exception as error:  # a damaged layout can fail in any way
        reason = str(error).partition("\n")[0]
        raise ValueError(f"{path} is damaged or too new ({reason}); copy it again") from error
    return head.mark_as_loaded(Path(path), networks)
