"""Groups: samples of one patient, product or clip, which are never on both sides of a split."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, SequentialSampler

from .._support import list_some, warn_of
from .cells import as_cell, read_groups
from .features import Features
from .images import ImageSet
from .listed_columns import find_column, titles_of
from .patterns import is_quick

Groups: TypeAlias = str | re.Pattern[str] | Sequence[Any] | np.ndarray | Tensor
"""A table's column, a pattern in each sample's path or name, or one value for each sample.

With a pattern, the group is what it matches, or what its parentheses do if it has any.
"""

Grouped = TypeVar("Grouped", ImageSet, Features)

_VARYING = re.compile(r"[\\\[*+?{|]")  # without one of these, a pattern matches one fixed length


def as_rule(groups: Groups | None) -> str | None:
    """Return the column or the pattern, which holds for later data too; None for plain values."""
    if isinstance(groups, re.Pattern):
        is_inline = groups.pattern.startswith("(?i)")
        return ("(?i)" if groups.flags & re.IGNORECASE and not is_inline else "") + groups.pattern
    return groups if isinstance(groups, str) else None


def with_groups(data: Grouped, groups: Groups | None, earlier_rule: str | None = None) -> Grouped:
    """Return `data` with its `groups`. With none, an `earlier_rule` counts if it suits the data."""
    is_earlier = groups is None
    rule = earlier_rule if is_earlier else as_rule(groups)
    values: Any = groups
    if data.groups is not None and (is_earlier or rule):  # as from a table of features
        values = data.groups
    elif rule is not None:
        values = find_column(data.cells, rule)
        if values is None:
            values = (_by_earlier_pattern if is_earlier else _by_pattern)(rule, data)
    if values is None:
        return data
    return replace(data, groups=_checked(values, len(data), may_lack_some=is_earlier))


def require_fixed_order(data: Any, groups: Groups | None) -> None:
    """Raise an error if `groups` go by position, and a loader may shuffle its samples."""
    if groups is None or as_rule(groups) or not isinstance(data, DataLoader):
        return
    sampler = getattr(data.batch_sampler, "sampler", data.sampler)
    if not isinstance(sampler, SequentialSampler):
        raise ValueError(
            "groups gives one value for each sample, but the loader may reorder those; pass its "
            "data set, or a loader with shuffle=False"
        )


def encode_groups(groups: np.ndarray | None, device: torch.device) -> Tensor | None:
    """Return a number for each sample's group, which is the same in every call and not negative."""
    if groups is None:
        return None
    names, index = np.unique(groups, return_inverse=True)
    digests = (hashlib.sha256(name.encode(errors="replace")).digest() for name in names)
    numbers = [int.from_bytes(digest[:8], "big") >> 1 for digest in digests]
    return torch.tensor(numbers, dtype=torch.int64, device=device)[torch.from_numpy(index)]


def _by_pattern(rule: str, data: ImageSet | Features) -> list[str]:
    """Return what `rule` matches in the name of each sample, or raise an error."""
    names = _names_of(data)
    if names is None:
        raise ValueError(
            f"groups={rule!r} needs paths or a table, and these samples have neither; pass one "
            "group for each sample"
        )
    try:
        matches = list(map(re.compile(rule).search, names))
    except (re.error, OverflowError, RecursionError) as error:
        raise ValueError(
            f"groups={rule!r} is neither a column nor a valid pattern ({error})"
        ) from error
    if not all(matches):
        missed = [name for name, match in zip(names, matches, strict=True) if not match]
        columns = titles_of(data.cells)
        titles = f"is none of the columns {list_some(columns)}, and " if columns else ""
        raise ValueError(
            f"groups={rule!r} {titles}does not match {len(missed):,} of the {len(names):,} names, "
            rf"such as {missed[0]!r}; give a pattern that each has, such as 'patient\d+'"
        )
    return ["/".join(x.groups("")) or x[0] for x in matches if x]


def _by_earlier_pattern(rule: str, data: ImageSet | Features) -> list[str] | None:
    """Return the groups by the rule of a fit, or None if it is no pattern for these samples."""
    names = _names_of(data)
    if names is None:
        return None
    may_vary = _VARYING.search(rule) is not None
    if may_vary and not is_quick(rule, names):
        raise ValueError(
            f"the head's pattern for groups, {rule[:100]!r}, takes too long to match these names; "
            "give another with groups="
        )
    try:
        groups = _by_pattern(rule, data)
    except ValueError:
        return None
    # A column's title, such as "patient", may stand in each name, and would make them one group.
    return groups if may_vary or len(set(groups)) > 1 else None


def _names_of(data: ImageSet | Features) -> list[str] | None:
    if isinstance(data, ImageSet):
        return [data.name(at) for at in range(len(data))] if data.has_only_files() else None
    return None if data.names is None else list(data.names)


def _checked(groups: Any, n: int, may_lack_some: bool) -> np.ndarray:
    """Return one group for each of `n` samples, as text, or raise an error."""
    values = groups.tolist() if hasattr(groups, "tolist") else groups
    if not isinstance(values, Sequence) or len(values) != n:
        found = len(values) if isinstance(values, Sequence) else type(groups).__name__
        raise ValueError(f"there are {n:,} samples but groups has {found}; give one for each")
    cells = list(map(as_cell, values))
    if "" in cells and not may_lack_some:
        raise ValueError(
            f"sample {cells.index('')} has no group; give it a group, which may hold only that "
            "sample"
        )
    texts, warnings = read_groups(cells)
    warn_of(warnings)
    return texts
