"""Running the detectors of many classes together, so that the operations do not grow with them."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from ..bank.base import Bank
from ..bank.subset import Matches
from ..search import Backend, Groups, nearest_in_groups
from .scoring import Scorer

if TYPE_CHECKING:
    from .state import Detector

MOST_PADDING = 4  # times the rows of a stack


class Stack(NamedTuple):
    """Detectors of one k: their `places` among all, their rows, and one scorer for them."""

    places: list[int]
    groups: Groups
    scorer: Scorer


def stack_detectors(detectors: Sequence["Detector"]) -> list[Stack]:
    """The stacks of all detectors that can be in one."""
    # The whole bank's detector has several labels, and breaks its ties by them.
    members = {i: d.members for i, d in enumerate(detectors) if d.label >= 0}
    by_k: dict[int, dict[int, Tensor]] = {}
    for place, rows in members.items():
        assert rows is not None
        by_k.setdefault(detectors[place].n_neighbours, {})[place] = rows
    stacks = []
    for k, rows_at in by_k.items():
        for places in _of_like_size({place: len(rows) for place, rows in rows_at.items()}):
            scorers = [detectors[place].scorer for place in places]
            if len(places) > 1 and (scorer := scorers[0].stack(scorers)):
                stacks.append(Stack(places, Groups([rows_at[i] for i in places], k), scorer))
    return stacks


def match_stacks(
    stacks: Sequence[Stack], queries: Tensor, bank: Bank, backend: Backend
) -> list[Matches]:
    """For each stack, matches `(detectors, queries, k)`."""
    found = nearest_in_groups(queries, bank.rows, [stack.groups for stack in stacks], backend)
    return [Matches(distance=distance, row=row[..., 0]) for distance, row in found]


def _of_like_size(sizes: dict[int, int]) -> Iterator[list[int]]:
    run: list[int] = []
    rows = 0
    for place in sorted(sizes, key=lambda place: -sizes[place]):
        if run and (len(run) + 1) * sizes[run[0]] > MOST_PADDING * (rows + sizes[place]):
            yield run
            run, rows = [], 0
        run.append(place)
        rows += sizes[place]
    yield run
