"""The kinds of head by their saved names, and the one place where a head changes its kind.

The default head is `Fused` or `GEVC` by what its first fit finds, and takes any kind that it loads.
It changes its class in place, as torch's lazy modules do. Programs hold on to `model.head` or
`callback.head` from before the fit, and test it with `isinstance`, so it cannot be replaced.
"""

from typing import Any

HEAD_TYPES: dict[str, Any] = {}  # by `_kind`; every subclass enters itself


def become(head: Any, kind: str) -> None:
    """Turn `head` into this `kind`. Settings that only that kind has get their defaults."""
    if kind == head._kind:
        return
    defaults = HEAD_TYPES[kind]()
    head.__class__ = type(defaults)
    for name in defaults._settings:
        vars(head).setdefault(name, getattr(defaults, name))
