"""Calibration by class, `audit`, and the checks for flawed data, on folders of embeddings.

The first table is for `Fused`. The second plants far unknowns in the bank, and gives the AUROC with
which `GEVC.audit` finds them. The third counts warnings on the clean data, and times the checks.
"""

import argparse
import pkgutil
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest import mock

import numpy as np
import torch

import evt_torch as evt
from evt_torch import metrics
from scripts.common import command, stored
from scripts.common.stored import Stored
from scripts.common.table import auroc, markdown, share
from scripts.common.timing import seconds

FEWEST_TO_JUDGE = 20
AUDITED_ROWS = 4000
PLANTED = (1, 8, 32)
DRAWS = 5
CHECKS = (
    "detectors.building.find_duplicate_radius",
    "detectors.fused.logits.ClassRule.fit",
    "heads.calibrating.find_leak",
    "heads.calibrating.correct_labels",
)


def by_class(data: Stored) -> dict[str, str]:
    """Return the rates and the unknowns caught, with one threshold and with one for each class."""
    head = evt.Fused(data.linear).fit(data.train, data.labels, progress=False)
    cells = []
    for flag in False, True:
        head.calibrate(data.calibration, data.calibration_labels, by_class=flag)
        rejected = head(data.known).unknown
        rates = metrics.rejection_rate_by_class(rejected, data.known_labels)
        judged = rates.rate[rates.n >= FEWEST_TO_JUDGE]
        caught = np.mean([head(rows).unknown.float().mean() for rows in data.unknown.values()])
        cells.append(
            (share(rejected), f"{judged.max():.0%}" if len(judged) else "-", f"{caught:.0%}")
        )
    titles = "rejected", "worst class", "detection rate"
    sizes = {"rows per class": f"{len(data.calibration) / len(head.classes):.0f}"}
    return sizes | {title: " → ".join(pair) for title, *pair in zip(titles, *cells, strict=True)}


def audit(data: Stored) -> dict[str, str]:
    """Return how well `audit` finds planted strays, by plain leave-one-out and by default."""
    far = data.unknown[min(data.unknown, key=lambda name: ("far" not in name, name))]
    row = {}
    for n in PLANTED:
        areas = []
        for seed in range(DRAWS):
            random = torch.Generator().manual_seed(seed)
            rows = torch.randperm(len(data.train), generator=random)[:AUDITED_ROWS]
            strays = far[torch.randperm(len(far), generator=random)[:n]]
            labels = torch.cat([data.linear(strays).argmax(dim=1), data.labels[rows]])
            head = evt.GEVC().fit(torch.cat([strays, data.train[rows]]), labels, progress=False)
            scores = (head.audit(k, progress=False).score for k in (1, None))
            areas.append([auroc(score[n:], score[:n]) for score in scores])
        row[f"{n} planted"] = " → ".join(f"{area:.0f}" for area in np.mean(areas, axis=0))
    return row


def checks(data: Stored) -> dict[str, str]:
    """Return what the checks for flawed data add to the time of fitting and calibrating."""
    row = {}
    spent = [0.0]

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start = time.perf_counter()
            result = function(*arguments)
            spent[0] += time.perf_counter() - start
            return result

        return call

    def cost(head: evt.Head) -> float:
        spent[0] = 0
        held_out = data.calibration, data.calibration_labels
        total = seconds(
            lambda: head.fit(data.train, data.labels, progress=False).calibrate(*held_out)
        )
        return spent[0] / (total - spent[0])

    with warnings.catch_warnings(record=True) as seen, ExitStack() as stack:
        warnings.simplefilter("always")
        for name in CHECKS:
            original = pkgutil.resolve_name(f"evt_torch.{name}")
            stack.enter_context(mock.patch(f"evt_torch.{name}", timed(original)))
        for head in evt.Fused(data.linear), evt.GEVC(), evt.GPDC():
            row[f"`{type(head).__name__}`"] = f"+{np.median([cost(head) for _ in range(3)]):.0%}"
    return {"warnings": str(sum(issubclass(w.category, evt.DataWarning) for w in seen))} | row


def report(arguments: argparse.Namespace) -> None:
    for measure in by_class, audit, checks:
        rows = [{"data": path.name} | measure(stored.read(path)) for path in arguments.folders]
        print(markdown(rows), end="\n\n")


def main(argv: list[str] | None = None) -> None:
    parser = command.folders_parser("real_data", __doc__)
    command.run(report, parser, argv)


if __name__ == "__main__":
    main()
