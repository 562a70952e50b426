"""Heads that are not made from their class: by name, by default, or from a file."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from typing_extensions import Unpack

from ..saving.head_files import read_head_file
from ..search import Backend
from .base import HEAD_TYPES, Head, Options
from .evm import EVM
from .fused import Fused
from .gevc import GEVC
from .gpdc import GPDC

METHODS = {"gevc": GEVC, "gpdc": GPDC, "fused": Fused, "evm": EVM}


def default_head(**options: Unpack[Options]) -> Head:
    """`Fused`, which becomes `GEVC` with neither logits nor clusters, or any head that it loads."""
    head = Fused(**options)
    head._is_default = True
    return head


def head_from_state_dict(state_dict: Mapping[str, Any]) -> Head:
    """The head of whichever kind was saved."""
    head = default_head()
    head.load_state_dict(state_dict)
    head._is_default, head._is_from_file = False, True
    return head


def load(
    path: str | PathLike[str], *, device: torch.device | str = "cpu", backend: Backend = "auto"
) -> Head:
    """The head that `head.save` wrote to `path`, ready to score and to go on learning."""
    config, state, is_intact = read_head_file(path)
    if (kind := HEAD_TYPES.get(str(config.get("kind")))) is None:
        raise ValueError(
            f"{path} holds a head of the unknown kind {config.get('kind')!r}; upgrade evt_torch"
        )
    head = kind(backend=backend).to(device)
    try:
        head.load_state_dict(state)
        if not is_intact:  # only now, as loading names the cause better
            raise ValueError("its contents do not match their checksum")
        head(head.require_fitted().bank.rows[:0])  # a missing field fails here, and not in use
    except Exception as error:  # a damaged layout can fail in any way
        reason = str(error).partition("\n")[0]
        raise ValueError(f"{path} is damaged or too new ({reason}); copy it again") from error
    head._is_from_file = True
    head.file_path = Path(path)
    return head
