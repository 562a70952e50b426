"""Keeping the members that only the package calls out of tab completion."""

from typing import ClassVar

from torch import nn


class HidesMembers(nn.Module):
    """A module whose `dir()` lists the user's calls, and leaves out the names in `_hidden`."""

    _hidden: ClassVar[frozenset[str]] = frozenset()

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if name not in self._hidden]
