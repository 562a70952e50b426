"""Adding members to the package's classes from here, so that those show only today's design."""

from collections.abc import Callable

from .._support import HidesMembers


def extends(target: type) -> Callable[[type], type]:
    """Return a decorator that gives `target` the members of a class. `dir()` does not list them."""

    def extend(source: type) -> type:
        members = {
            name: member
            for name, member in vars(source).items()
            if name in ("__init__", "__setstate__") or not name.startswith("__")
        }
        for name, member in members.items():
            setattr(target, name, member)
        if issubclass(target, HidesMembers):
            target._hidden |= {name for name in members if not name.startswith("__")}
        return source

    return extend
