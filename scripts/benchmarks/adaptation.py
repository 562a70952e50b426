"""What `adapt` gains and costs, on each FOLDER that has near and far unknowns.

The first near set and the known samples are shuffled and halved. `adapt` sees samples of the first
halves, and all figures come from the second. Changes are in points, and averaged over the draws.
"""

import argparse
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch
from torch import Tensor

import evt_torch as evt
from evt_torch.detectors.adaptation import learning, regression
from evt_torch.flags import parse_count
from scripts.common import command, comparison, stored, suite
from scripts.common.stored import Stored
from scripts.common.table import auroc, markdown

MOST_KNOWN_TRAFFIC = 2000
FIGURES = "near detected", "near AUROC", "far detected", "far AUROC", "false-rejection rate"
MAIN_CASES = "100 examples", "20 examples", "unlabelled, a fifth unknown"
SETTINGS = list(product((4.5, 5.0, 5.5), (0.1, 0.3, 1.0)))  # offsets and ridges
MOST_FAR_LOSS = 0.75


class Split(NamedTuple):
    """The arguments of `adapt` for each of the `cases`, and the rows to measure on."""

    cases: dict[str, dict[str, Tensor]]
    known: Tensor
    near: Tensor
    far: Tensor


def split(data: Stored, seed: int) -> Split:
    """Split a task at random into what `adapt` is given in each case, and the rows to test on."""
    generator = torch.Generator().manual_seed(seed)

    def halves(n: int) -> tuple[Tensor, ...]:
        return torch.randperm(n, generator=generator).tensor_split([n // 2])

    near, far = (data.unknown[suite.first_set(data.unknown, kind)] for kind in ("near", "far"))
    seen, unseen = halves(len(data.known))
    seen_near, unseen_near = halves(len(near))
    seen = seen[: min(4 * len(seen_near), MOST_KNOWN_TRAFFIC)]
    known = data.known[seen]
    examples = near[seen_near]
    n = len(seen)
    classes = data.known_labels.unique()
    frequent = classes[halves(len(classes))[0][: max(1, len(classes) // 5)]]
    is_kept = torch.isin(data.known_labels[seen], frequent) | (torch.arange(n) % 4 == 0)
    cases = {f"{size} examples": {"unknown": examples[:size]} for size in (100, 20, 5)} | {
        "unlabelled, a fifth unknown": {"traffic": torch.cat([known, examples[: n // 4]])},
        "unlabelled, a twentieth unknown": {"traffic": torch.cat([known, examples[: n // 19]])},
        "unlabelled, all known": {"traffic": known},
        "unlabelled, all known, skewed classes": {"traffic": known[is_kept]},
    }
    return Split(cases, data.known[unseen], near[unseen_near], far)


def measure(head: evt.Head, rows: Split) -> np.ndarray:
    """Return the head's `FIGURES` on these rows, in percent."""
    known = head(rows.known)
    near = head(rows.near)
    far = head(rows.far)
    rates = [100 * float(verdict.unknown.float().mean()) for verdict in (near, far, known)]
    areas = [auroc(known.score, verdict.score) for verdict in (near, far)]
    return np.array([rates[0], areas[0], rates[1], areas[1], rates[2]])


def adapted(head: evt.Head, rows: Split, case: str) -> np.ndarray:
    figures = measure(head.adapt(**rows.cases[case], progress=False), rows)
    head.reset_adaptation()
    return figures


def tasks(arguments: argparse.Namespace) -> Iterator[tuple[Path, Stored, evt.Head]]:
    """Yield each folder that has near and far unknowns, with its data and a calibrated head."""
    found = False
    for folder in arguments.folders:
        data = stored.read(folder)
        if {"near", "far"} <= set(map(suite.kind_of, data.unknown)):
            head = comparison.make_head(arguments.head, data)
            head.fit(data.train, data.labels, progress=False)
            found = True
            yield folder, data, head.calibrate(data.calibration, progress=False)
    if not found:
        raise ValueError("no folder has both near unknowns and an unknown_far* set")


def report(arguments: argparse.Namespace) -> None:
    """Print what adapting changes, by case and by task."""
    by_task = []
    before = []
    after = []
    for folder, data, head in tasks(arguments):
        splits = [split(data, seed) for seed in range(arguments.draws)]
        cases = list(splits[0].cases)
        before.append(np.mean([measure(head, rows) for rows in splits], axis=0))
        after.append(np.mean([[adapted(head, x, case) for case in cases] for x in splits], axis=0))
        caught = {case: f"{after[-1][cases.index(case), 0]:.0f}%" for case in MAIN_CASES}
        by_task.append({"near detected": folder.name, "before": f"{before[-1][0]:.0f}%"} | caught)

    changes = np.array(after) - np.array(before)[:, None]
    by_case = []
    for i, case in enumerate(cases):
        cells = [f"{x.mean():+.1f} ({x.min():+.1f}, {x.max():+.1f})" for x in changes[:, i, :4].T]
        rate = f"{np.array(after)[:, i, 4].mean():.1f}%"
        by_case.append({"given": case} | dict(zip(FIGURES, [*cells, rate], strict=True)))
    start = [
        f"{x:.1f}{'%' * ('AUROC' not in f)}"
        for f, x in zip(FIGURES, np.mean(before, 0), strict=True)
    ]
    first = {"given": "nothing"} | dict(zip(FIGURES, start, strict=True))
    print(markdown([first, *by_case]), markdown(by_task), sep="\n\n")


def report_left_out(arguments: argparse.Namespace) -> None:
    """Measure each task with the settings that do best on the other tasks, and print that."""
    results = []
    for _, data, head in tasks(arguments):
        rows = split(data, seed=0)
        changes = []
        before = measure(head, rows)
        for offset, ridge in SETTINGS:
            with (
                mock.patch.object(learning, "OFFSET", offset),
                mock.patch.object(regression, "RIDGE", ridge),
            ):
                changes.append([adapted(head, rows, case) - before for case in MAIN_CASES])
        results.append(changes)
    if len(results) < 2:
        raise ValueError("leaving one task out takes two or more folders")
    chosen = [choose(np.delete(results, task, axis=0)) for task in range(len(results))]
    means = np.mean([changes[i] for changes, i in zip(results, chosen, strict=True)], axis=0)
    table = [
        {"left out": case} | {name: f"{x:+.1f}" for name, x in zip(FIGURES, figures, strict=True)}
        for case, figures in zip(MAIN_CASES, means, strict=True)
    ]
    print(markdown(table), f"Offsets and ridges: {[SETTINGS[i] for i in chosen]}", sep="\n\n")


def choose(changes: np.ndarray) -> int:
    """Return the index of the settings that catch most, at a small loss of far AUROC.

    `changes` is `(tasks, settings, cases, figures)`.
    """
    means = changes.mean(axis=0)
    excess = (-means[..., 3].min(axis=1) - MOST_FAR_LOSS).clip(min=0)
    return int(np.lexsort((-means[..., 0].mean(axis=1), excess))[0])


def main(argv: list[str] | None = None) -> None:
    parser = command.folders_parser("adaptation", __doc__)
    add = parser.add_argument
    add("--head", choices=comparison.HEADS, default="Fused")
    add("--draws", type=parse_count, default=3, help="default: %(default)s")
    add("--left-out", action="store_true", help="choose the offset and ridge leave-one-task-out")
    command.run(lambda x: (report_left_out if x.left_out else report)(x), parser, argv)


if __name__ == "__main__":
    main()
