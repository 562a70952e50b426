"""How the labels of the fitted data relate to a network's outputs."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

from torch import Tensor

Relation: TypeAlias = Literal["same", "shifted", "reordered", "grouped", "unrelated", "single"]

NEAR_CHANCE = 0.15  # of the way from chance to full accuracy
FEWEST_TO_WARN = 20
DISTINCT_SHARE = 0.8  # of the classes, whose usual outputs must differ
Counts: TypeAlias = Counter[tuple[int, int]]  # of (label, predicted output)


class LabelMatch(NamedTuple):
    """`label_of` each output, -1 where no label belongs to it, and the `accuracy` that follows.

    Relations: label and output are the "same"; they are "shifted" by a constant; "reordered" one to
    one; several outputs are "grouped" under a label; the labels are "unrelated" to the outputs; or
    there is a "single" label. For the last two, each output is taken for its own label.
    """

    relation: Relation
    label_of: list[int]
    accuracy: float
    chance: float

    @property
    def is_one_to_one(self) -> bool:
        return self.relation in ("same", "shifted", "reordered")

    def output_of(self) -> dict[int, int]:
        """The output of each label, where they match one to one."""
        return {label: output for output, label in enumerate(self.label_of)}

    def describe(self) -> str:
        pairs = [(label, i) for i, label in enumerate(self.label_of) if label not in (-1, i)]
        examples = ", ".join(f"{label} is output {i}" for label, i in sorted(pairs)[:3])
        return {
            "same": "the labels are the numbers of the outputs",
            "shifted": f"the labels are shifted: label {examples}, and so on",
            "reordered": f"the labels are numbered otherwise than the outputs: label {examples}",
            "grouped": "each label stands for several outputs",
            "unrelated": "the labels do not match the outputs",
            "single": "all rows have one label, so the outputs stand in as classes",
        }[self.relation]


def match_labels(
    labels: Tensor, predicted: Tensor, outputs: int, added: Sequence[int] = ()
) -> LabelMatch:
    """From each known row's label and largest output. `added` classes may be new to the network."""
    counts, identity = _count(labels, predicted), list(range(outputs))
    rows = _by_label(counts)
    first = [row for label, row in rows.items() if label not in added]
    is_dummy = len(first) == 1 and 2 * first[0].most_common(1)[0][1] < first[0].total()
    if len(classes := list(rows)) < 2 or is_dummy:
        return LabelMatch("single", identity, *_accuracy(counts, identity))

    # Keep a plain numbering if it explains much, since a fitted one also follows the mistakes.
    free = _assign(counts, [-1] * outputs)
    shifts = dict.fromkeys([0, min(1, classes[0]), classes[0]])
    plain = max(([i + shift for i in identity] for shift in shifts), key=lambda x: _hits(counts, x))
    # A broken network is consistent too, but sends many classes to the same few outputs.
    usual = [row.most_common(1)[0][0] for row in first]
    may_reorder = len(set(usual)) >= DISTINCT_SHARE * len(usual)
    if not may_reorder or 2 * _hits(counts, plain) >= _hits(counts, free) - len(classes):
        stay_new = {label for label in added if label not in plain}
        label_of = _mend(counts, plain, stay_new) if may_reorder else plain
        relation: Relation = "reordered" if label_of != plain else "shifted" if plain[0] else "same"
    else:
        label_of, relation = free, "reordered"

    owned = _owners(counts, outputs)
    used = [label for label in owned if label >= 0]
    is_coarse = _hits(counts, owned) - len(used) > 1.5 * _hits(counts, label_of)
    is_coarse &= len(used) > len(classes) and len(set(used)) >= DISTINCT_SHARE * len(classes)
    judged = Counter(
        {key: n for key, n in counts.items() if key[0] in label_of or key[0] not in added}
    )
    is_related = _is_above_chance(judged, label_of, fitted=relation == "reordered")
    is_plain = is_related and relation != "reordered"
    if is_coarse and not is_plain and _is_above_chance(counts, owned, fitted=True):
        return LabelMatch("grouped", owned, *_accuracy(counts, owned))
    if is_related:
        return LabelMatch(relation, label_of, *_accuracy(judged, label_of))
    return LabelMatch("unrelated", identity, *_accuracy(judged, identity))


def extend_match(match: LabelMatch, labels: Tensor, predicted: Tensor) -> LabelMatch:
    """Give further classes any free output that the network clearly prefers for them."""
    label_of = list(match.label_of)
    for label, row in _by_label(_count(labels, predicted)).items():
        (output, n), size = row.most_common(1)[0], row.total()
        if label not in label_of and label_of[output] < 0 and _clearly_more(n, size - n):
            label_of[output] = label
    return match._replace(label_of=label_of)


def check_accuracy(match: LabelMatch, labels: Tensor, remedy: str) -> dict[str, str]:
    if match.relation != "unrelated" or len(labels) < max(FEWEST_TO_WARN, 2 * len(labels.unique())):
        return {}
    return {
        "accuracy": f"the network's accuracy on the fitted data is {match.accuracy:.1%}, near "
        "chance however the labels are numbered; check the preprocessing and the weights. If the "
        f"labels are not the network's classes, {remedy}"
    }


def _count(labels: Tensor, predicted: Tensor) -> Counts:
    return Counter(zip(labels.tolist(), predicted.tolist(), strict=True))


def _by_label(counts: Counts) -> dict[int, Counter[int]]:
    rows: dict[int, Counter[int]] = defaultdict(Counter)
    for (label, output), n in sorted(counts.items()):
        rows[label][output] = n
    return rows


def _hits(counts: Counts, label_of: list[int]) -> int:
    return sum(counts[label, output] for output, label in enumerate(label_of))


def _assign(counts: Counts, label_of: list[int]) -> list[int]:
    """Pair the labels and outputs that are still free, the most frequent pairs first."""
    label_of, taken = list(label_of), set(label_of)
    for (label, output), _ in sorted(counts.items(), key=lambda item: (-item[1], item[0])):
        if label not in taken and label_of[output] < 0:
            label_of[output] = label
            taken.add(label)
    return label_of


def _owners(counts: Counts, outputs: int) -> list[int]:
    """The most frequent label of each output."""
    label_of = [-1] * outputs
    for (label, output), _ in sorted(counts.items(), key=lambda item: (item[1], item[0])):
        label_of[output] = label
    return label_of


def _mend(counts: Counts, plain: list[int], stay_new: set[int]) -> list[int]:
    """Move the classes that do not use their own output, and clearly prefer a free one."""
    rows, own = _by_label(counts), {label: output for output, label in enumerate(plain)}
    staying = {x for x, row in rows.items() if x in own and 10 * row[own[x]] >= row.total()}
    wishes = {}
    for label in rows.keys() - staying:
        (output, n), size = rows[label].most_common(1)[0], rows[label].total()
        rival = rows[label][own[label]] if label in own else size - n
        if _clearly_more(n, rival) and plain[output] not in staying:
            wishes[label] = output
    # A class that may be new to the network takes only an output that another class has left.
    wishes = {x: i for x, i in wishes.items() if x not in stay_new or plain[i] in wishes}
    if not wishes:
        return plain
    label_of = [-1 if x in wishes or i in wishes.values() else x for i, x in enumerate(plain)]
    moved = wishes.keys() | (set(plain) - set(label_of))
    pairs = [(x, i) for x, i in counts if x in moved or (x not in own and plain[i] in wishes)]
    return _assign(Counter({pair: counts[pair] for pair in pairs}), label_of)


def _clearly_more(ours: int, theirs: int) -> bool:
    return ours - theirs > 2 * math.sqrt(ours + theirs)


def _accuracy(counts: Counts, label_of: list[int]) -> tuple[float, float]:
    """And what it would be if labels and predictions were independent, as in Cohen's kappa."""
    n, given = max(counts.total(), 1), Counter[int]()
    for (label, _), size in counts.items():
        given[label] += size
    chance = sum(size * given[label_of[output]] for (_, output), size in counts.items())
    return _hits(counts, label_of) / n, chance / n**2


def _is_above_chance(counts: Counts, label_of: list[int], fitted: bool) -> bool:
    """A `fitted` map has to beat what fitting it to noise would reach."""
    (accuracy, chance), n = _accuracy(counts, label_of), max(counts.total(), 1)
    noise = 2 * math.sqrt(chance * (1 - chance) / n)
    if fitted:
        pairs = sum(counts[label, output] > 0 for output, label in enumerate(label_of))
        accuracy -= max(pairs / n, noise)
    elif label_of[0]:  # the best of a few shifts
        accuracy -= noise
    return accuracy - chance > NEAR_CHANCE * (1 - chance)
