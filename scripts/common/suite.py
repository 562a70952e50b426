"""One figure for a task, in which near and far unknowns count equally."""

from collections import Counter
from collections.abc import Iterable, Mapping

from torch import Tensor

from .table import auroc


def kind_of(name: str) -> str:
    """Return "far" for an unknown set whose name starts so, and else "near"."""
    return "far" if name.startswith("far") else "near"


def set_weights(names: Iterable[str]) -> dict[str, float]:
    """Return each unknown set's share of a task's figure."""
    kinds = {name: kind_of(name) for name in names}
    sizes = Counter(kinds.values())
    return {name: 1 / (len(sizes) * sizes[kind]) for name, kind in kinds.items()}


def task_auroc(known: Tensor, unknown: Mapping[str, Tensor]) -> float:
    return sum(share * auroc(known, unknown[name]) for name, share in set_weights(unknown).items())


def of_kind(figures: Mapping[str, float], kind: str) -> list[float]:
    return [figure for name, figure in figures.items() if kind_of(name) == kind]


def first_set(names: Iterable[str], kind: str) -> str:
    return min(name for name in names if kind_of(name) == kind)
