"""The head file: safetensors, with a version and the configuration in its metadata.

In version 2, which only a long configuration needs, that is a tensor of bytes instead. Version 3
also holds networks, whose entries start with `NETWORK_PREFIX`.
"""

import json
import zlib
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from .files import atomic_write, is_lightning_checkpoint, refuse_program
from .state_dicts import HEADER_KEY, as_header, header_text

FILE_FORMAT = "evt_torch head"
FILE_VERSION = 3
NETWORK_PREFIX = "network."
LONGEST_CONFIG = 2**24  # bytes; the metadata holds 100 MB, and escaping can double a text


def write_head_file(state: dict[str, Tensor], path: str | PathLike[str]) -> None:
    """Write a head's state dict to `path`, atomically and with a checksum."""
    is_long = len(state[HEADER_KEY]) > LONGEST_CONFIG
    has_network = any(key.startswith(NETWORK_PREFIX) for key in state)
    metadata = {
        "format": FILE_FORMAT,
        "format_version": "3" if has_network else "2" if is_long else "1",
        "config": "" if is_long else header_text(state[HEADER_KEY]),
    }
    tensors = {}
    storages = set()
    for key, tensor in state.items():
        if is_long or key != HEADER_KEY:
            # safetensors refuses tensors that share memory.
            storage = tensor.untyped_storage().data_ptr()
            tensors[key] = (tensor.clone() if storage in storages else tensor).contiguous()
            storages.add(storage)
    metadata["checksum"] = _checksum(metadata["config"], tensors)
    with atomic_write(Path(path)) as draft:
        try:
            save_file(tensors, draft, metadata)
        except SafetensorError as error:
            is_disk = "I/O" in str(error) or "IoError" in str(error)
            remedy = "check the disk's free space" if is_disk else "use torch.save on state_dict()"
            raise OSError(f"cannot write {path} ({error}); {remedy}") from error


def read_head_file(path: str | PathLike[str]) -> tuple[dict[str, Any], dict[str, Tensor], bool]:
    """Return the configuration, the state dict, and whether they agree with the checksum."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"the head file {path} does not exist; check the path")
    Path(path).open("rb").close()  # safetensors would call a file that may not be read missing
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            _check_format(metadata, path)
            state = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
    except (RuntimeError, SafetensorError, TypeError) as error:
        refuse_program(Path(path))
        if is_lightning_checkpoint(Path(path)):
            raise ValueError(
                f"{path} is a Lightning checkpoint, and not a head file; write one with "
                "evt_torch.lightning.load_classifier(path, Module).save('head.safetensors'). Its "
                f"network's weights stay in {path}"
            ) from error
        raise ValueError(
            f"{path} is truncated, damaged or not a safetensors file ({error}); copy it again, "
            "or use load_state_dict for a file from torch.save"
        ) from error
    text = metadata.get("config", "")
    checksum = metadata.get("checksum")  # files from before version 0.4 have none
    is_intact = checksum is None or checksum == _checksum(text, state)
    if text:
        state[HEADER_KEY] = as_header(text)
    return _read_config(state, path), state, is_intact


def _checksum(config: str, tensors: dict[str, Tensor]) -> str:
    """Return the CRC-32 of `config`, and then of the tensors in the order of their names."""
    value = zlib.crc32(config.encode())
    for key in sorted(key for key in tensors if tensors[key].numel()):
        value = zlib.crc32(tensors[key].cpu().flatten().view(torch.uint8).numpy().data, value)
    return f"{value:08x}"


def _check_format(metadata: dict[str, str], path: str | PathLike[str]) -> None:
    """Raise an error unless a file's metadata is a head's, and not too new."""
    if metadata.get("format") != FILE_FORMAT:
        raise ValueError(f"{path} is not an evt_torch head; give a file that head.save wrote")
    version = metadata.get("format_version", "")
    if not version.isdecimal():
        raise ValueError(f"the configuration in {path} is damaged; copy the file again")
    if int(version) > FILE_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FILE_VERSION} that this "
            "evt_torch reads; upgrade evt_torch"
        )


def _read_config(state: dict[str, Tensor], path: str | PathLike[str]) -> dict[str, Any]:
    try:
        return dict(json.loads(header_text(state[HEADER_KEY])))
    except RecursionError:
        raise ValueError(
            f"the configuration in {path} is nested deeper than head.save can write; "
            "copy the file again"
        ) from None
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"the configuration in {path} is damaged; copy the file again") from error
