"""Choose the weights and offsets of `Fused`'s terms, and measure them leave-one-task-out.

Each FOLDER is a task. Its figure comes from weights that were chosen on the other tasks only.
The weights from all tasks are printed last, and are those in evt_torch/heads/fused/terms.py.
"""

import argparse
from typing import NamedTuple

import numpy as np
import torch
from common import command, stored, suite
from common.stored import Stored
from common.table import markdown
from torch import Tensor
from torch.nn.functional import softplus

import evt_torch as evt
from evt_torch.heads.fused.terms import FusedScorer

PAIRS = 6000  # of a known and an unknown row, from each task
TEMPERATURE = 0.1
PENALTY = 0.003  # towards equal weights and no offsets


class Task(NamedTuple):
    """The standardised statistics `(rows, terms)` of the known rows and of each unknown set."""

    names: list[str]
    known: Tensor
    unknown: dict[str, Tensor]


class Weights(NamedTuple):
    weights: Tensor
    offsets: Tensor

    def __call__(self, statistics: Tensor) -> Tensor:
        return softplus(statistics + self.offsets) @ self.weights

    def auroc(self, task: Task) -> float:
        unknown = {name: self(rows) for name, rows in task.unknown.items()}
        return suite.task_auroc(self(task.known), unknown)


def measure(data: Stored, with_logits: bool) -> Task:
    """Fit `Fused` on a task, and return the standardised statistics of its test rows."""
    head = evt.Fused(data.linear if with_logits else None).fit(data.train, data.labels)
    fitted = head.require_fitted()
    scorer = fitted.each_detector()[0].scorer
    assert isinstance(scorer, FusedScorer)

    def statistics(rows: Tensor) -> Tensor:
        points = fitted.normalizer(rows)
        extra = fitted.matcher.extra_statistics(points, fitted.bank)
        assert extra is not None
        return scorer.standardize(next(fitted.match(points, head.backend)), extra).float()

    unknown = {name: statistics(rows) for name, rows in data.unknown.items()}
    return Task(scorer.names, statistics(data.known), unknown)


def draw_pairs(task: Task) -> Tensor:
    """Draw pairs of a known and an unknown row, `(2, pairs, terms)`.

    Each unknown set has the weight that it has in the AUROC.
    """
    generator = torch.Generator().manual_seed(0)

    def draw(rows: Tensor, n: int) -> Tensor:
        return rows[torch.randint(len(rows), (n,), generator=generator)]

    shares = suite.set_weights(task.unknown).items()
    unknown = torch.cat([draw(task.unknown[name], round(PAIRS * share)) for name, share in shares])
    return torch.stack([draw(task.known, len(unknown)), unknown])


def choose(tasks: list[Task]) -> Weights:
    """Return the weights with the highest smoothed AUROC, on average over the `tasks`."""
    pairs = torch.cat([draw_pairs(task) for task in tasks], dim=1)
    parameters = torch.zeros(2, pairs.shape[2], requires_grad=True)
    optimizer = torch.optim.LBFGS([parameters], max_iter=100, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        known, unknown = Weights(parameters[0].softmax(dim=0), parameters[1])(pairs).log()
        misordered = torch.sigmoid((known - unknown) / TEMPERATURE).mean()
        total = 100 * (misordered + PENALTY * parameters.square().mean(dim=1).sum())
        total.backward()
        return total.detach()

    optimizer.step(loss)
    weights, offsets = parameters.detach()
    return Weights(weights.softmax(dim=0).round(decimals=2), offsets.round(decimals=1))


def report(arguments: argparse.Namespace) -> None:
    """Print the leave-one-task-out figures, and then the weights from all tasks."""
    if len(arguments.folders) < 2:
        raise ValueError("leaving one task out takes two or more folders")
    areas = {}
    tables = []
    for title, with_logits in ("with logits", True), ("without logits", False):
        tasks = [measure(stored.read(folder), with_logits) for folder in arguments.folders]
        areas[f"{title}, left out"] = [
            choose([other for other in tasks if other is not task]).auroc(task) for task in tasks
        ]
        final = choose(tasks)
        areas[f"{title}, all tasks"] = [final.auroc(task) for task in tasks]
        terms = zip(tasks[0].names, *final, strict=True)
        tables.append([{title: x, "weight": f"{w:.2f}", "offset": f"{b:.1f}"} for x, w, b in terms])
    names = [*(folder.name for folder in arguments.folders), "mean"]
    columns = {title: [*values, np.mean(values)] for title, values in areas.items()}
    rows = [
        {"AUROC": name} | {title: f"{values[i]:.2f}" for title, values in columns.items()}
        for i, name in enumerate(names)
    ]
    print("\n\n".join(map(markdown, (rows, *tables))))


def main(argv: list[str] | None = None) -> None:
    command.run(report, command.folders_parser("fused_weights", __doc__), argv)


if __name__ == "__main__":
    main()
