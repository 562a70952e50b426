"""The groups of `evt-torch discover`, and their page of contact sheets."""

from html import escape
from typing import NamedTuple

import torch
from torch import Tensor

from ..reading.inputs import Inputs
from ..reading.samples import FileSamples
from .html_parts import thumbnail, whole_page

SHOWN = 32  # of a group's images
SHOWN_LAST = 8  # of those, the least typical, among which strays would be
KNOWN_SHOWN = 4


class Group(NamedTuple):
    """A candidate class.

    Attributes:
        name: Also that of its folder.
        rows: Its samples, the most typical first.
        n_rejected: How many of them the head rejects already.
        nearest_class: The label that most of them would get.
        nearest_positions: The fitted rows of that class that lie nearest to its mean.
    """

    name: str
    rows: list[int]
    n_rejected: int
    nearest_class: int
    nearest_positions: list[int]

    def describe(self, inputs: Inputs) -> str:
        """Return its size and its relation to the known classes, in words."""
        text = f"{len(self.rows):,} samples, of which {self.n_rejected:,} are rejected today"
        if len(inputs.head.classes) < 2:
            return text
        return f"{text}; the nearest known class is {inputs.class_names[self.nearest_class]}"


def list_groups(numbers: Tensor, samples: FileSamples, inputs: Inputs) -> list[Group]:
    """Return the groups that `Head.discover` has given these `numbers`, the clearest first."""
    fitted = inputs.head.require_fitted()
    groups = []
    for number in range(int(numbers.max()) + 1):
        is_member = numbers == number
        members = samples.where(is_member)
        rows = fitted.normalizer(inputs.checked(members)).rows
        centre = rows.mean(dim=0)
        order = (rows - centre).norm(dim=1).argsort(stable=True).cpu()
        label = int(inputs.classify(members).mode().values)
        known = fitted.bank.select(fitted.bank.labels == label)
        nearest = (known.rows.float() - centre).norm(dim=1).argsort()[:KNOWN_SHOWN]
        group = Group(
            name=f"group-{number:02}",
            rows=torch.nonzero(is_member)[order, 0].tolist(),
            n_rejected=int(inputs.judge(members).unknown.sum()),
            nearest_class=label,
            nearest_positions=known.positions[nearest].tolist(),
        )
        groups.append(group)
    return groups


def render(groups: list[Group], samples: FileSamples, inputs: Inputs, lines: list[str]) -> str:
    """Return the whole page as HTML, with these `lines` of text at its top."""
    body = "\n".join(_section(group, samples, inputs) for group in groups)
    return whole_page(f"Candidate classes for {inputs.head_path.name}", lines, body)


def _section(group: Group, samples: FileSamples, inputs: Inputs) -> str:
    """Return the HTML of one group beside the nearest known class."""
    rows = group.rows
    order = "The most typical come first."
    if len(rows) > SHOWN:
        rows = rows[: SHOWN - SHOWN_LAST] + rows[-SHOWN_LAST:]
        order = f"These are the {SHOWN - SHOWN_LAST} most typical, and then the {SHOWN_LAST} least."
    heading = f"<h2>{group.name}</h2><p>{escape(group.describe(inputs))}. {order}</p>"
    if samples.paths is None:
        return f"{heading}<p><code>{escape(', '.join(samples.names[x] for x in rows))}</code></p>"

    members = [thumbnail(samples.paths[row], "", samples.paths[row].name) for row in rows]
    files = (inputs.training_file(at, group.nearest_class) for at in group.nearest_positions)
    known = [thumbnail(*file) for file in files]
    return (
        f'{heading}<div class="pair"><div class="sheet">{"".join(members)}</div>'
        f'<div class="sheet known">{"".join(known)}</div></div>'
    )
