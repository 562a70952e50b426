"""How the labels of the fitted data relate to a network's outputs.

All of it works on the table of how often each label meets each predicted output. A *map* is a list
with the label of each output, or -1. Its *hits* are the rows whose output maps to their label.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from torch import Tensor

from .._support import OpenSetWarning, make_warning

Relation: TypeAlias = Literal["same", "shifted", "reordered", "grouped", "unrelated", "single"]
Counts: TypeAlias = Counter[tuple[int, int]]  # of (label, predicted output)

NEAR_CHANCE = 0.15  # of the way from chance to full accuracy; even a weak network gets further
CLEAR_DEVIATIONS = 2  # chance seldom goes this many standard deviations beyond its mean
DISTINCT_SHARE = 0.8  # of the classes, whose usual outputs differ unless the network is broken
PLAIN_ADVANTAGE = 2  # a fitted map follows the mistakes too, so needs this many times the hits
GROUPED_ADVANTAGE = 1.5  # groups of outputs always gain some hits, so need this many times as many
STAYS_ONE_IN = 10  # a class keeps its own output if one in this many of its rows goes there
FEWEST_TO_WARN = 20  # rows; with fewer, a sound network can seem near chance
ROWS_PER_CLASS_TO_WARN = 2  # with fewer, the labels may name single images
EXAMPLES_SHOWN = 3


class LabelMatch(NamedTuple):
    """How labels relate to outputs.

    Attributes:
        relation: Label and output are the "same", "shifted" by a constant, or "reordered" one to
            one; or several outputs are "grouped" under a label; or the labels are "unrelated"; or
            there is a "single" label. For the last two, each output is taken for its own label.
        label_of: The label of each output, or -1 where none belongs to it.
        accuracy: What follows from that map.
        chance: What the accuracy would be if labels and outputs were independent.
    """

    relation: Relation
    label_of: list[int]
    accuracy: float
    chance: float

    @property
    def is_one_to_one(self) -> bool:
        return self.relation in ("same", "shifted", "reordered")

    def output_of(self) -> dict[int, int]:
        """Return the output of each label, where they match one to one."""
        return {label: output for output, label in enumerate(self.label_of)}

    def describe(self) -> str:
        """Return the relation in words."""
        moved = [(label, i) for i, label in enumerate(self.label_of) if label not in (-1, i)]
        shown = sorted(moved)[:EXAMPLES_SHOWN]
        examples = ", ".join(f"{label} is output {output}" for label, output in shown)
        return {
            "same": "the labels are the numbers of the outputs",
            "shifted": f"the labels are shifted: label {examples}, and so on",
            "reordered": f"the labels are numbered differently from the outputs: label {examples}",
            "grouped": "each label stands for several outputs",
            "unrelated": "the labels do not match the outputs",
            "single": "all samples have one label, so the outputs stand in as classes",
        }[self.relation]


def match_labels(
    labels: Tensor, predicted: Tensor, outputs: int, added: Sequence[int] = ()
) -> LabelMatch:
    """Find how labels relate to outputs.

    Args:
        labels: Of known rows, `(n,)`.
        predicted: The largest output for each row, `(n,)`.
        outputs: How many outputs there are.
        added: Labels that came later, and may be new to the network.
    """
    counts = _count(labels, predicted)
    by_label = _by_label(counts)
    identity = list(range(outputs))
    first_classes = [row for label, row in by_label.items() if label not in added]
    if len(by_label) < 2 or _is_dummy(first_classes):
        return LabelMatch("single", identity, *_accuracy(counts, identity))

    relation, label_of = _match_one_to_one(counts, outputs, first_classes, added)
    # A class that is new to the network says nothing against it.
    judged = Counter(
        {pair: n for pair, n in counts.items() if pair[0] in label_of or pair[0] not in added}
    )
    is_related = _is_above_chance(judged, label_of, is_fitted=relation == "reordered")
    is_plainly_related = is_related and relation != "reordered"
    owners = _owners(counts, outputs)
    if not is_plainly_related and _are_groups(counts, owners, label_of):
        return LabelMatch("grouped", owners, *_accuracy(counts, owners))
    if is_related:
        return LabelMatch(relation, label_of, *_accuracy(judged, label_of))
    return LabelMatch("unrelated", identity, *_accuracy(judged, identity))


def extend_match(match: LabelMatch, labels: Tensor, predicted: Tensor) -> LabelMatch:
    """Give further classes any free output that the network clearly prefers for them."""
    label_of = list(match.label_of)
    for label, row in _by_label(_count(labels, predicted)).items():
        output, n = _usual(row)
        is_free = label not in label_of and label_of[output] < 0
        if is_free and _clearly_more(n, row.total() - n):
            label_of[output] = label
    return match._replace(label_of=label_of)


def check_accuracy(match: LabelMatch, labels: Tensor, kind: str) -> list[OpenSetWarning]:
    """Return a warning of this `kind` if enough rows show the labels unrelated to the outputs."""
    fewest_rows = max(FEWEST_TO_WARN, ROWS_PER_CLASS_TO_WARN * len(labels.unique()))
    if match.relation != "unrelated" or len(labels) < fewest_rows:
        return []
    return [make_warning(kind, accuracy=match.accuracy)]


def _is_dummy(classes: list[Counter[int]]) -> bool:
    """Return whether there is one class, and no output has the majority of its rows."""
    return len(classes) == 1 and 2 * _usual(classes[0])[1] < classes[0].total()


def _match_one_to_one(
    counts: Counts, outputs: int, first_classes: list[Counter[int]], added: Sequence[int]
) -> tuple[Relation, list[int]]:
    """Return the likeliest map with one output for each label, and its relation."""
    classes = sorted({label for label, _ in counts})
    plain = _plain_map(counts, outputs, lowest_label=classes[0])
    plain_relation: Relation = "shifted" if plain[0] else "same"
    # A broken network is consistent too, but sends many classes to the same few outputs.
    usual_outputs = [_usual(row)[0] for row in first_classes]
    if len(set(usual_outputs)) < DISTINCT_SHARE * len(usual_outputs):
        return plain_relation, plain

    hits_to_beat = PLAIN_ADVANTAGE * _hits(counts, plain) + len(classes)  # each pair has one free
    if counts.total() > hits_to_beat:  # or no map could
        fitted = _assign(counts, [-1] * outputs)
        if _hits(counts, fitted) > hits_to_beat:
            return "reordered", fitted
    new_labels = {label for label in added if label not in plain}
    label_of = _reassign_labels(counts, plain, new_labels)
    return plain_relation if label_of == plain else "reordered", label_of


def _plain_map(counts: Counts, outputs: int, lowest_label: int) -> list[int]:
    """Return the best of the maps that count from 0, from 1, and from the lowest label."""
    shifts = dict.fromkeys([0, min(1, lowest_label), lowest_label])
    maps = [[output + shift for output in range(outputs)] for shift in shifts]
    return max(maps, key=lambda label_of: _hits(counts, label_of))


def _reassign_labels(counts: Counts, plain: list[int], new_labels: set[int]) -> list[int]:
    """Return the `plain` map, but with the classes moved that clearly prefer another output."""
    own_output = {label: output for output, label in enumerate(plain)}
    preferred_output = _preferred_outputs(counts, plain, own_output)
    # A class that may be new to the network takes only an output that another class has left.
    preferred_output = {
        label: output
        for label, output in preferred_output.items()
        if label not in new_labels or plain[output] in preferred_output
    }
    if not preferred_output:
        return plain

    # Free the outputs that are left or wanted, and pair them again with the classes concerned.
    wanted = set(preferred_output.values())
    label_of = [
        -1 if label in preferred_output or output in wanted else label
        for output, label in enumerate(plain)
    ]
    displaced = preferred_output.keys() | (set(plain) - set(label_of))
    open_pairs: Counts = Counter()
    for (label, output), n in counts.items():
        fills_a_gap = label not in own_output and plain[output] in preferred_output
        if label in displaced or fills_a_gap:
            open_pairs[label, output] = n
    return _assign(open_pairs, label_of)


def _preferred_outputs(
    counts: Counts, plain: list[int], own_output: dict[int, int]
) -> dict[int, int]:
    """Return the output that each class clearly prefers, if neither it nor the owner stays."""
    by_label = _by_label(counts)
    staying = {
        label
        for label, row in by_label.items()
        if label in own_output and STAYS_ONE_IN * row[own_output[label]] >= row.total()
    }
    preferred = {}
    for label in by_label.keys() - staying:
        row = by_label[label]
        output, n = _usual(row)
        rival = row[own_output[label]] if label in own_output else row.total() - n
        if _clearly_more(n, rival) and plain[output] not in staying:
            preferred[label] = output
    return preferred


def _assign(counts: Counts, label_of: list[int]) -> list[int]:
    """Pair the labels and outputs that are still free, so that the hits are as many as can be."""
    # Late, as SciPy is slow to import. This is its `linear_sum_assignment` for sparse tables.
    from scipy.sparse import csr_matrix, hstack, identity
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    label_of = list(label_of)
    taken = set(label_of)
    pairs = sorted(pair for pair in counts if pair[0] not in taken and label_of[pair[1]] < 0)
    if not pairs:
        return label_of
    labels, outputs = zip(*pairs, strict=True)
    free_labels, rows = np.unique(labels, return_inverse=True)
    # Every label has to be paired, so each gets a spare column of its own, which stands for no
    # output. A weight of 0 would be no entry, so all weights are one more than their hits.
    weights = [counts[pair] + 1 for pair in pairs]
    table = csr_matrix((weights, (rows, outputs)), shape=(len(free_labels), len(label_of)))
    table = hstack([table, identity(len(free_labels))], format="csr")
    for row, output in zip(*min_weight_full_bipartite_matching(table, maximize=True), strict=True):
        if output < len(label_of):
            label_of[output] = int(free_labels[row])
    return label_of


def _owners(counts: Counts, outputs: int) -> list[int]:
    """Return the map that gives each output its most frequent label."""
    label_of = [-1] * outputs
    for label, output in sorted(counts, key=lambda pair: (counts[pair], pair)):
        label_of[output] = label
    return label_of


def _are_groups(counts: Counts, owners: list[int], one_to_one: list[int]) -> bool:
    """Return whether the map of `owners` explains the labels far better than `one_to_one` does."""
    n_classes = len({label for label, _ in counts})
    owning = [label for label in owners if label >= 0]
    has_groups = len(owning) > n_classes
    covers_classes = len(set(owning)) >= DISTINCT_SHARE * n_classes
    hits = _hits(counts, owners) - len(owning)  # each output has one hit for nothing
    is_better = hits > GROUPED_ADVANTAGE * _hits(counts, one_to_one)
    if not (has_groups and covers_classes and is_better):
        return False
    return _is_above_chance(counts, owners, is_fitted=True)


def _is_above_chance(counts: Counts, label_of: list[int], is_fitted: bool) -> bool:
    """Return whether the map is clearly better than chance.

    One that `is_fitted` to the counts has to beat what fitting it to noise would reach.
    """
    accuracy, chance = _accuracy(counts, label_of)
    n = max(counts.total(), 1)
    noise = CLEAR_DEVIATIONS * math.sqrt(chance * (1 - chance) / n)
    if is_fitted:
        pairs = sum(counts[label, output] > 0 for output, label in enumerate(label_of))
        accuracy -= max(pairs / n, noise)
    elif label_of[0]:  # the best of a few shifts
        accuracy -= noise
    return accuracy - chance > NEAR_CHANCE * (1 - chance)


def _accuracy(counts: Counts, label_of: list[int]) -> tuple[float, float]:
    """Return the accuracy, and the accuracy expected by chance (as in Cohen's kappa)."""
    n = max(counts.total(), 1)
    class_size = Counter[int]()
    for (label, _), size in counts.items():
        class_size[label] += size
    chance = sum(size * class_size[label_of[output]] for (_, output), size in counts.items())
    return _hits(counts, label_of) / n, chance / n**2


def _clearly_more(ours: int, theirs: int) -> bool:
    return ours - theirs > CLEAR_DEVIATIONS * math.sqrt(ours + theirs)


def _count(labels: Tensor, predicted: Tensor) -> Counts:
    return Counter(zip(labels.tolist(), predicted.tolist(), strict=True))


def _by_label(counts: Counts) -> dict[int, Counter[int]]:
    """Return for each label, in ascending order, how often each output was predicted."""
    rows: dict[int, Counter[int]] = defaultdict(Counter)
    for (label, output), n in sorted(counts.items()):
        rows[label][output] = n
    return rows


def _usual(row: Counter[int]) -> tuple[int, int]:
    """Return the most frequent output of one class, and its count."""
    return row.most_common(1)[0]


def _hits(counts: Counts, label_of: list[int]) -> int:
    return sum(counts[label, output] for output, label in enumerate(label_of))
