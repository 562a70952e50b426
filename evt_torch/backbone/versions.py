"""Noticing, at nearly no cost, that a network may have changed."""

from itertools import chain
from operator import is_
from typing import Any

from torch import Tensor, nn


class Versions:
    """A network's layers and tensors at one moment, with torch's count of the writes to each.

    An optimiser's step, `load_state_dict` and a pass in train mode all show. A write to `.data`
    does not, and neither does one to a tensor that was made under inference mode.
    """

    def __init__(self, network: nn.Module) -> None:
        self._network = network
        tables = (x for m in network.modules() for x in (m._parameters, m._buffers, m._modules))
        self._tables = [x for x in tables if isinstance(x, dict) and x]  # TorchScript's are not
        self._entries = self._read_entries()
        tensors = (x for x in self._entries if isinstance(x, Tensor))
        self._counted = [x for x in tensors if not (nn.parameter.is_lazy(x) or x.is_inference())]
        self._counts = self._read_counts()

    def are_current(self, network: nn.Module) -> bool:
        """Return whether `network` is the same one, with nothing replaced or written to."""
        entries = self._read_entries()
        has_same_entries = len(entries) == len(self._entries) and all(
            map(is_, entries, self._entries)
        )
        return network is self._network and has_same_entries and self._read_counts() == self._counts

    def _read_entries(self) -> list[Any]:
        return list(chain.from_iterable([table.values() for table in self._tables]))

    def _read_counts(self) -> list[int]:
        return [tensor._version for tensor in self._counted]
