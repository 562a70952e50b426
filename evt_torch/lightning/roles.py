"""Which of the evaluation loaders are known, and which are unknown."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

from torch import Tensor

from .._support import OpenSetWarning, make_warning, one_of
from ..stats import auroc_interval
from .loaders import have_same_samples

Role: TypeAlias = Literal["known", "unknown", "ignore"]
Roles: TypeAlias = Sequence[Role] | Mapping[str | int, Role]
"""One role for each loader, or those of some loaders by their keys or positions."""

# Two draws of one kind of data give an AUROC of 0.5, and look-alike classes about 0.75.
PLAINLY_UNLIKE = 0.6
CONFIDENCE = 0.999  # as it is tested at every evaluation


class EvaluationLoader(NamedTuple):
    """One of the trainer's loaders. Its `name` is its key in a dict, or else says its position."""

    name: str
    data: Any
    role: Role


def checked_roles(keyword: str, roles: Roles | None) -> Roles | None:
    """Return `roles`, or raise an error if one of them is not a role."""
    if isinstance(roles, str):
        raise TypeError(f"{keyword}={roles!r} is not a list or dict; give one role for each loader")
    for role in roles.values() if isinstance(roles, Mapping) else roles or ():
        one_of(*get_args(Role))(f"a role in {keyword}", role)
    return roles


def with_roles(
    given: Any, keyword: str, roles: Roles | None, unknown_sets: Iterable[Any]
) -> list[EvaluationLoader]:
    """Return the loaders in what a `*_dataloader` hook gave, each with its role.

    A loader that is among the `unknown_sets` is read as that, and so is ignored here.
    """
    loaders = _leaves(given)
    given = getattr(given, "iterables", given)  # of a CombinedLoader
    has_keys = isinstance(given, Mapping) and len(given) == len(loaders)
    names = list(map(str, given)) if has_keys else [f"loader_{n}" for n in range(len(loaders))]
    chosen = _by_position(roles, names, keyword)
    unknown_sets = list(unknown_sets)

    found = []
    for position, (name, data) in enumerate(zip(names, loaders, strict=True)):
        is_given_twice = any(have_same_samples(data, other) for other in unknown_sets)
        role = "ignore" if is_given_twice else chosen.get(position, "known")
        found.append(EvaluationLoader(name, data, role))
    if found and not any(loader.role == "known" for loader in found):
        raise ValueError(
            f"none of the evaluation loaders is known; check {keyword}, and give other data as the "
            "unknowns than as the evaluation data"
        )
    return found


def check_pooled(scores: Mapping[str, Tensor], keyword: str) -> list[OpenSetWarning]:
    """Return a warning if one of the known loaders `scores` plainly higher than another."""
    by_median = sorted((x for x in scores if len(scores[x]) > 1), key=lambda x: scores[x].median())
    for name in reversed(by_median[1:]):
        usual = by_median[0]
        lowest_auroc, _ = auroc_interval(scores[usual], scores[name], CONFIDENCE)
        if lowest_auroc > PLAINLY_UNLIKE:
            return [make_warning("pooled_loaders", odd=name, usual=usual, keyword=keyword)]
    return []


def _leaves(given: Any) -> list[Any]:
    """Return the loaders, of whatever type, in the order in which Lightning numbers them."""
    given = getattr(given, "flattened", given)
    parts = list(given.values()) if isinstance(given, Mapping) else given
    if isinstance(parts, list | tuple):
        return [loader for part in parts for loader in _leaves(part)]
    return [] if given is None else [given]


def _by_position(roles: Roles | None, names: list[str], keyword: str) -> dict[int, Role]:
    if roles is None or not names:
        return {}
    if not isinstance(roles, Mapping):
        if len(roles) != len(names):
            raise ValueError(
                f"{keyword} has {len(roles)} roles for {len(names)} loaders; give one for each"
            )
        return dict(enumerate(roles))
    positions: dict[str | int, int] = {position: position for position in range(len(names))}
    positions |= {name: position for position, name in enumerate(names)}
    for key in roles.keys() - positions.keys():
        raise ValueError(f"{keyword} names {key!r}, but the loaders are {names}; use one of those")
    return {positions[key]: role for key, role in roles.items()}
