"""How GPDC's AUROC depends on k, and which rule for choosing k works.

A FOLDER comes from `--export` of the tools. Near and far unknowns count equally. No rule sees any
unknown sample of the task that it is measured on.
"""

import argparse
from pathlib import Path
from statistics import mean, median
from typing import NamedTuple

import torch

import evt_torch as evt
from scripts.common import command, stored, suite
from scripts.common.table import markdown

KS = (2, 5, 10, 20, 50, 100, 200)


class Task(NamedTuple):
    """Holds the AUROC at each k, and the k that each rule chooses from known samples alone."""

    auroc: dict[int, float]
    chosen: dict[str, int]


def measure(folder: Path) -> Task:
    """Fit GPDC on a task at each of the `KS`, and at the k of each rule."""
    data = stored.read(folder)
    auroc = {}
    median_shape = {}

    def try_k(k: int | None) -> int:
        head = evt.GPDC(k, normalize="l2").fit(data.train, progress=False)
        k = head.require_fitted().k
        unknown = {name: head(samples).score for name, samples in data.unknown.items()}
        auroc[k] = suite.task_auroc(head(data.known).score, unknown)
        median_shape[k] = float(head.statistics(data.calibration).shape.median())
        return k

    ks = [try_k(k) for k in KS if k + 2 <= len(data.train)]
    class_size = int(data.labels.unique(return_counts=True)[1].median())
    default = try_k(None)
    within_class = try_k(max(2, min(default, class_size // 2)))
    chosen = {
        "the default, √n / 2": default,
        "the default, but at most half a class": within_class,
        "where the Hill plot is most level": most_level(ks, median_shape),
    }
    return Task(auroc, chosen)


def most_level(ks: list[int], median_shape: dict[int, float]) -> int:
    """Return the k at which the known samples' median shape changes least with log k."""
    shapes = torch.tensor([median_shape[k] for k in ks])
    (slopes,) = torch.gradient(shapes, spacing=[torch.tensor(ks).log()])
    return ks[int(slopes.abs().argmin())]


def best_on_other_tasks(tasks: list[Task], own: Task, ks: list[int]) -> int:
    """Return the k with the best mean AUROC on all tasks but `own`."""
    others = [task for task in tasks if task is not own]
    return max(ks, key=lambda k: mean(task.auroc[k] for task in others))


def table_row(rule: str, ks: list[int], tasks: list[Task]) -> dict[str, str]:
    """Return the figures of a `rule` that has chosen these `ks`, one for each task."""
    areas = [task.auroc[k] for task, k in zip(tasks, ks, strict=True)]
    losses = [max(task.auroc.values()) - area for task, area in zip(tasks, areas, strict=True)]
    return {
        "k": rule,
        "mean AUROC": f"{mean(areas):.1f}",
        "median loss": f"{median(losses):.1f}",
        "worst loss": f"{max(losses):.1f}",
    }


def report(arguments: argparse.Namespace) -> None:
    tasks = [measure(folder) for folder in arguments.folders]
    common_ks = [k for k in KS if all(k in task.auroc for task in tasks)]
    rules = {str(k): [k] * len(tasks) for k in common_ks}
    rules |= {rule: [task.chosen[rule] for task in tasks] for rule in tasks[0].chosen}
    if len(tasks) > 1:
        rules["the best k on the other tasks"] = [
            best_on_other_tasks(tasks, task, common_ks) for task in tasks
        ]
    print(markdown([table_row(rule, ks, tasks) for rule, ks in rules.items()]))
    print("\nThe loss is in points of AUROC, against the task's best k in hindsight.\n")
    by_task = [
        {"task": folder.name} | {f"k = {k}": f"{task.auroc[k]:.1f}" for k in common_ks}
        for folder, task in zip(arguments.folders, tasks, strict=True)
    ]
    print(markdown(by_task))


def main(argv: list[str] | None = None) -> None:
    command.run(report, command.folders_parser("gpdc_k", __doc__), argv)


if __name__ == "__main__":
    main()
