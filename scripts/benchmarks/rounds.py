"""The false-rejection rate of a head that goes through rounds of discover, teach, forget and adapt.

A head starts with half of a FOLDER's classes. In each round, unlabelled data brings one more. It is
taught from its group without the strays, or with --random from as many random samples. Every fourth
round adapts to that data first, and every fifth forgets one of the first classes. In the end the
head is calibrated on new samples of all its classes.

All samples come from the task's calibration and known sets, apart from the first bank. The rates
are on test samples that the head never gets. A false rejection counts for the first classes, which
the summary always covers, and for the taught ones, which it covers only after a random sample.
"""

import argparse
import math
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import evt_torch as evt
from evt_torch.flags import parse_count
from scripts.common import command, stored
from scripts.common.table import markdown

ALPHA = 0.05
BANK_ROWS = 4000
KNOWN_TRAFFIC = 300
FEWEST_TAUGHT = 5
ADAPT_EVERY = 4
FORGET_EVERY = 5


class Rows(NamedTuple):
    rows: Tensor
    labels: Tensor

    def select(self, which: Tensor) -> "Rows":
        return Rows(self.rows[which], self.labels[which])

    def of(self, classes: list[int]) -> "Rows":
        return self.select(torch.isin(self.labels, torch.tensor(classes, dtype=torch.int64)))


def split(task: stored.Stored, generator: torch.Generator) -> list[Rows]:
    """Return rows for the first calibration, the traffic, the last calibration and the test."""
    if task.calibration_labels is None:
        raise ValueError("the task has no calibration_labels; export it again")
    rows = torch.cat([task.calibration, task.known])
    unseen = Rows(rows, torch.cat([task.calibration_labels, task.known_labels]))
    order = torch.randperm(len(rows), generator=generator)
    ends = [round(share * len(rows)) for share in (0.15, 0.6, 0.75)]
    return [unseen.select(part) for part in order.tensor_split(ends)]


def one_run(
    task: stored.Stored, seed: int, rounds: int, is_random: bool
) -> Iterator[tuple[str, float]]:
    """Yield the figures of one head."""
    generator = torch.Generator().manual_seed(seed)
    held_out, traffic, later, test = split(task, generator)
    classes = task.labels.unique()
    classes = classes[torch.randperm(len(classes), generator=generator)].tolist()
    first, coming = classes[: len(classes) // 2], classes[len(classes) // 2 :][:rounds]

    def some(rows: Rows, limit: int) -> Rows:
        return rows.select(torch.randperm(len(rows.rows), generator=generator)[:limit])

    def rate(classes: list[int]) -> float:
        return float(head(test.of(classes).rows).unknown.float().mean())

    head = evt.Fused(alpha=ALPHA).fit(*some(Rows(task.train, task.labels).of(first), BANK_ROWS))
    head.calibrate(*held_out.of(first))
    yield "at the start", rate(first)
    yield (
        "noise",
        math.sqrt(ALPHA * (1 - ALPHA) * sum(1 / len(x.of(first).rows) for x in (held_out, test))),
    )
    taught = []
    each_round = []
    for number, label in enumerate(coming, start=1):
        new = traffic.of([label]).rows
        inputs = torch.cat([new, some(traffic.of(first), KNOWN_TRAFFIC).rows])
        if number % ADAPT_EVERY == 0:
            head.adapt(traffic=inputs)
        groups = head.discover(inputs)[: len(new)]
        picked = new[groups == groups.where(groups >= 0, len(inputs)).min()]
        if len(picked) >= FEWEST_TAUGHT:
            head.teach(new[: len(picked)] if is_random else picked, [label] * len(picked))
            taught.append(label)
        if number % FORGET_EVERY == 0:
            head.forget(first.pop())
        each_round.append(rate(first))
    yield "first classes", each_round[-1]
    yield "their mean over the rounds", float(np.mean(each_round))
    if taught:
        yield "taught classes", rate(taught)
    yield "all", rate(head.classes)
    head.calibrate(*later.of(head.classes))
    yield "all, calibrated again", rate(head.classes)


def measure(folder: Path, arguments: argparse.Namespace) -> dict[str, str]:
    task = stored.read(folder)
    figures = defaultdict(list)
    for seed in range(arguments.draws):
        for name, value in one_run(task, seed, arguments.rounds, arguments.random):
            figures[name].append(value)
    noise = np.mean(figures.pop("noise")) / math.sqrt(arguments.draws)
    means = {name: f"{np.mean(values):.1%}" for name, values in figures.items()}
    return {"task": folder.name, **means, "standard error": f"{noise:.1%}"}


def report(arguments: argparse.Namespace) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", evt.OpenSetWarning)  # the traffic repeats its known rows
        print(markdown([measure(folder, arguments) for folder in arguments.folders]))


def main(argv: list[str] | None = None) -> None:
    parser = command.folders_parser("rounds", __doc__)
    add = parser.add_argument
    add("--rounds", type=parse_count, default=20, help="default: %(default)s")
    add("--draws", type=parse_count, default=5, help="of classes and rows (default: %(default)s)")
    add("--random", action="store_true", help="teach random samples in place of the groups")
    command.run(report, parser, argv)


if __name__ == "__main__":
    main()
