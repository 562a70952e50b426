"""Networks as the entries of a head file."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .head_files import NETWORK_PREFIX
from .state_dicts import as_header, header_text


class PackedNetwork(NamedTuple):
    """A network's `weights`, and any `configuration` that its name does not imply."""

    configuration: dict[str, Any] | None
    weights: dict[str, Tensor]


def as_entries(networks: Sequence[PackedNetwork]) -> dict[str, Tensor]:
    """Return the networks as the entries of a head file."""
    entries = {}
    for place, (configuration, weights) in enumerate(networks):
        prefix = f"{NETWORK_PREFIX}{place}."
        entries[f"{prefix}configuration"] = as_header(json.dumps(configuration))
        entries |= {f"{prefix}weights.{name}": x for name, x in weights.items()}
    return entries


def take_entries(state: dict[str, Tensor]) -> list[PackedNetwork]:
    """Remove what `as_entries` gave from a head file's `state`, and return those networks."""
    networks: list[PackedNetwork] = []
    while (key := f"{NETWORK_PREFIX}{len(networks)}.configuration") in state:
        prefix = f"{NETWORK_PREFIX}{len(networks)}.weights."
        names = [name for name in state if name.startswith(prefix)]
        # Copies, since Windows refuses to replace a file that is still mapped.
        weights = {name.removeprefix(prefix): state.pop(name).clone() for name in names}
        networks.append(PackedNetwork(json.loads(header_text(state.pop(key))), weights))
    return networks
