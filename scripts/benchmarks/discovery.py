"""Measure how many held-out classes `discover` finds, and how many false groups it gives.

30% of a task's classes are hidden, and at most 5. The unlabelled data is up to 1,500 known samples
and 25 of each hidden class. A class is found if it has 5 samples in a group, and 70% of that group.
A group is false if over half of it is known.
"""

import argparse
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from sklearn.cluster import HDBSCAN
from torch import Tensor
from torch.nn import functional as F

import evt_torch as evt
from evt_torch.analysis.discovery import groups, pool
from scripts.common.stored import Stored, read

HIDDEN_SHARE = 0.3
MOST_HIDDEN = 5
NEW_ROWS = 25
BANK_ROWS = 5000
KNOWN_ROWS = 1500  # for the calibration, and for the traffic
FEWEST_FOUND = 5
LEAST_PURITY = 0.7
KEPT_BESIDE_FREQUENT = 10  # one in this many rows of the other classes
FIGURES = ("found", "false groups", "clean", "frequent")
SETTINGS = list(product((0.3, 1.0), (4, 7), (11.0, 12.0, 13.0, 14.0)))  # ridge, purity, strength
MOST_CLEAN_ALARMS = 0.1  # among the settings that --left-out may choose


class Trial(NamedTuple):
    """A `head` that lacks the `hidden` classes, and `traffic` with its `labels`."""

    head: evt.Head
    traffic: Tensor
    labels: Tensor
    hidden: Tensor


def make_trial(stored: Stored, seed: int, calibrates: bool) -> Trial:
    """Hide some classes, and fit and calibrate a head on the others."""
    assert stored.calibration_labels is not None
    generator = torch.Generator().manual_seed(seed)
    classes = stored.labels.unique()
    n_hidden = min(MOST_HIDDEN, round(HIDDEN_SHARE * len(classes)))
    hidden = classes[torch.randperm(len(classes), generator=generator)[:n_hidden]]

    def others(rows: Tensor, labels: Tensor, limit: int) -> tuple[Tensor, Tensor]:
        index = (~torch.isin(labels, hidden)).nonzero()[:, 0]
        index = index[torch.randperm(len(index), generator=generator)[:limit]]
        return rows[index], labels[index]

    head = evt.Fused().fit(*others(stored.train, stored.labels, BANK_ROWS), progress=False)
    held_out = others(stored.calibration, stored.calibration_labels, KNOWN_ROWS)
    if calibrates:
        head.calibrate(*held_out, progress=False)
    known, known_labels = others(stored.known, stored.known_labels, KNOWN_ROWS)
    unseen = torch.cat([stored.known, stored.calibration])
    unseen_labels = torch.cat([stored.known_labels, stored.calibration_labels])
    new = torch.cat([(unseen_labels == label).nonzero()[:NEW_ROWS, 0] for label in hidden])
    labels = torch.cat([known_labels, unseen_labels[new]])
    return Trial(head, torch.cat([known, unseen[new]]), labels, hidden)


def by_discover(head: evt.Head, traffic: Tensor) -> Tensor:
    return head.discover(traffic, progress=False)


def by_hdbscan(head: evt.Head, traffic: Tensor) -> Tensor:
    """Cluster the rejected rows, as one would without `discover`."""
    rejected = head(traffic).unknown
    numbers = torch.full((len(traffic),), -1)
    if rejected.sum() > FEWEST_FOUND:
        clusters = HDBSCAN(FEWEST_FOUND, copy=True).fit_predict(F.normalize(traffic[rejected]))
        numbers[rejected] = torch.from_numpy(clusters).long().clamp(min=-1)
    return numbers


def measure(trial: Trial, is_baseline: bool) -> list[float]:
    """Return the `FIGURES` of one trial. The last two are 1 if known traffic gives any group."""
    head, traffic, labels, hidden = trial
    group = by_hdbscan if is_baseline else by_discover
    numbers = group(head, traffic)
    found = set()
    n_false = 0
    for number in range(int(numbers.max()) + 1):
        members = labels[numbers == number]
        counts = (members[:, None] == hidden).sum(dim=0)
        is_found = counts >= max(FEWEST_FOUND, LEAST_PURITY * len(members))
        found |= set(hidden[is_found].tolist())
        n_false += int(2 * counts.sum() < len(members))

    is_known = ~torch.isin(labels, hidden)
    is_kept = (labels == labels[0]) | (torch.arange(len(labels)) % KEPT_BESIDE_FREQUENT == 0)
    alarms = [group(head, traffic[x]).max() >= 0 for x in (is_known, is_known & is_kept)]
    return [len(found) / len(hidden), n_false, *map(float, alarms)]


def each_setting() -> Iterator[None]:
    """Yield once under each of the `SETTINGS`. Those with the same ridge share their searches."""
    pools: dict[tuple[int, int, float], pool.Pool | None] = {}

    def build_once(fitted: Any, calibration: Any, source: Any, backend: Any) -> pool.Pool | None:
        key = id(fitted), len(source), pool.RIDGE
        if key not in pools:
            pools[key] = pool.build_pool(fitted, calibration, source, backend)
        return pools[key]

    for ridge, purity, strength in SETTINGS:
        with (
            patch.object(groups, "build_pool", build_once),
            patch.object(pool, "RIDGE", ridge),
            patch.object(groups, "PURITY", purity),
            patch.object(groups, "LEAST_STRENGTH", strength),
        ):
            yield


def choose_left_out(figures: np.ndarray) -> np.ndarray:
    """Return each task's figures under the setting that suits the other tasks best."""
    chosen = []
    for task in range(len(figures)):
        found, _, clean, _ = np.delete(figures, task, axis=0).mean(axis=0).T
        is_allowed = clean <= max(MOST_CLEAN_ALARMS, clean.min())
        chosen.append(figures[task, np.where(is_allowed, found, -1).argmax()])
    return np.array(chosen)


def print_row(title: str, figures: np.ndarray) -> None:
    found, n_false, clean, frequent = figures
    print(f"| {title} | {found:.0%} | {n_false:.2f} | {clean:.0%} | {frequent:.0%} |", flush=True)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("folders", type=Path, nargs="+", help="of embeddings; those with 1,000 classes are skipped")
    add("--seeds", type=int, nargs="+", default=[10, 11, 12], help="each hides other classes")
    add("--baseline", action="store_true", help="measure HDBSCAN on the rejected rows instead")
    add("--uncalibrated", action="store_true", help="do not calibrate the heads")
    add("--left-out", action="store_true", help="choose the settings without each task")
    arguments = parser.parse_args(argv)

    print("| task | " + " | ".join(FIGURES) + " |\n" + "|---" * (len(FIGURES) + 1) + "|")
    by_task = []
    by_setting = []
    for folder in arguments.folders:
        stored = read(folder)
        if len(stored.labels.unique()) >= 1000:
            continue
        trials = [make_trial(stored, x, not arguments.uncalibrated) for x in arguments.seeds]
        by_task.append(np.mean([measure(x, arguments.baseline) for x in trials], axis=0))
        print_row(folder.name, by_task[-1])
        if arguments.left_out:
            runs = [[measure(trial, False) for trial in trials] for _ in each_setting()]
            by_setting.append(np.mean(runs, axis=1))
    print_row("mean", np.mean(by_task, axis=0))
    if arguments.left_out:
        print_row("mean, each task left out", choose_left_out(np.array(by_setting)).mean(axis=0))


if __name__ == "__main__":
    main()
