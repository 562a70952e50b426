"""Running the detectors of many classes together, so that the operations do not grow with them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from ..search import Backend, Groups, nearest_in_groups
from .bank import Bank, Matches
from .scoring import ClassDetector, Scorer

MOST_PADDING = 4  # times the rows of a stack


class Stack(NamedTuple):
    """Detectors of one k: their `places` among all, their rows, and one scorer for them."""

    places: list[int]
    groups: Groups
    scorer: Scorer


def stack_detectors(detectors: Sequence[ClassDetector]) -> list[Stack]:
    """Group the detectors that can run together. Those in no stack have to run alone."""
    members_by_k: dict[int, dict[int, Tensor]] = defaultdict(dict)
    for place, class_detector in enumerate(detectors):
        # The whole bank's detector has several labels, and breaks its ties by them.
        if class_detector.label >= 0 and class_detector.members is not None:
            members_by_k[class_detector.n_neighbours][place] = class_detector.members

    stacks = []
    for k, members in members_by_k.items():
        for places in _of_like_size({place: len(rows) for place, rows in members.items()}):
            scorers = [detectors[place].scorer for place in places]
            scorer = scorers[0].stack(scorers) if len(scorers) > 1 else None
            if scorer is not None:
                groups = Groups([members[place] for place in places], k)
                stacks.append(Stack(places, groups, scorer))
    return stacks


def match_stacks(
    stacks: Sequence[Stack], queries: Tensor, bank: Bank, backend: Backend
) -> list[Matches]:
    """Return the matches `(detectors, queries, k)` of each stack."""
    found = nearest_in_groups(queries, bank.rows, [stack.groups for stack in stacks], backend)
    return [Matches(distance=distance, row=row[..., 0]) for distance, row in found]


def _of_like_size(sizes: dict[int, int]) -> Iterator[list[int]]:
    """Yield the keys of `sizes` in runs that need little padding to reach their largest size."""
    run: list[int] = []
    rows = 0
    for place in sorted(sizes, key=lambda place: -sizes[place]):
        if run and (len(run) + 1) * sizes[run[0]] > MOST_PADDING * (rows + sizes[place]):
            yield run
            run = []
            rows = 0
        run.append(place)
        rows += sizes[place]
    yield run
