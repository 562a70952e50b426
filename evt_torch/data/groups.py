"""Groups: samples of one patient, product or clip, which are never on both sides of a split."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, SequentialSampler

from .._support import list_some
from .features import Features
from .images import ImageSet

Groups: TypeAlias = str | re.Pattern[str] | Sequence[Any] | np.ndarray | Tensor
"""A table's column, a pattern in each sample's path or name, or one value for each sample.

With a pattern, the group is what it matches, or what its parentheses do if it has any.
"""

Grouped = TypeVar("Grouped", ImageSet, Features)


def as_rule(groups: Groups | None) -> str | None:
    """Return the column or the pattern, which holds for later data too; None for plain values."""
    if isinstance(groups, re.Pattern):
        is_inline = groups.pattern.startswith("(?i)")
        return ("(?i)" if groups.flags & re.IGNORECASE and not is_inline else "") + groups.pattern
    return groups if isinstance(groups, str) else None


def with_groups(data: Grouped, groups: Groups | None, earlier_rule: str | None = None) -> Grouped:
    """Return `data` with its `groups`. With none, an `earlier_rule` counts if it suits the data."""
    if data.groups is not None and (groups is None or as_rule(groups)):  # from a table's column
        return replace(data, groups=_checked(data.groups, len(data)))
    if groups is None and earlier_rule is None:
        return data
    rule = earlier_rule if groups is None else as_rule(groups)
    if rule is None:
        return replace(data, groups=_checked(groups, len(data)))
    columns: Mapping[str, Sequence[str]] = {}
    if isinstance(data, ImageSet):
        names = [data.name(at) for at in range(len(data))] if data.has_only_files() else None
        columns = data.columns
    else:
        names = None if data.names is None else list(data.names)
    try:
        return replace(data, groups=_by_rule(rule, names, columns))
    except ValueError:
        if groups is None:
            return data
        raise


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


def _by_rule(
    rule: str, names: list[str] | None, columns: Mapping[str, Sequence[str]]
) -> np.ndarray:
    """Return the column that `rule` names, or else what it matches in each of the `names`."""
    for title, cells in columns.items():
        if title.casefold() == rule.casefold():
            return _checked(cells, len(cells))
    if names is None:
        raise ValueError(
            f"groups={rule!r} needs paths or a table, and these samples have neither; pass one "
            "group for each sample"
        )
    try:
        matches = list(map(re.compile(rule).search, names))
    except re.error as error:
        raise ValueError(f"groups={rule!r} is no column, and no pattern ({error})") from error
    if not all(matches):
        missed = [name for name, match in zip(names, matches, strict=True) if not match]
        titles = f"is none of the columns {list_some(list(columns))}, and " if columns else ""
        raise ValueError(
            f"groups={rule!r} {titles}does not match {len(missed):,} of the {len(names):,} names, "
            rf"such as {missed[0]!r}; give a pattern that each has, such as 'patient\d+'"
        )
    return _checked(["/".join(x.groups("")) or x[0] for x in matches if x], len(names))


def _checked(groups: Any, n: int) -> np.ndarray:
    """Return one group for each of `n` samples, as text, or raise an error."""
    values = groups.tolist() if hasattr(groups, "tolist") else groups
    if not isinstance(values, Sequence) or len(values) != n:
        found = len(values) if isinstance(values, Sequence) else type(groups).__name__
        raise ValueError(f"there are {n:,} samples but groups has {found}; give one for each")
    texts = [str(value) for value in values]
    for row, text in enumerate(texts):
        if text in ("", "None", "nan", "<NA>"):
            raise ValueError(f"sample {row} has no group; give it one, which may be its own")
    return np.array(texts, dtype=object)
