"""Choose the weights and offsets of `Fused`'s terms, and measure them leaving each network out.

Each FOLDER is a task. Its figure comes from weights that were chosen without its network. Tasks
with many classes have terms of their own, and are kept apart. The weights from all tasks come last.
"""

import argparse
import re
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

import evt_torch as evt
from evt_torch.detectors.fused.terms import FusedScorer
from scripts.common import command, stored, suite
from scripts.common.stored import Stored
from scripts.common.table import markdown

PAIRS = 6000  # of a known and an unknown row, from each task
TEMPERATURE = 0.1
# The suite's tasks that share a network. Any other task counts as a network of its own.
SHARED_NETWORKS = r".*-dinov2", r".*-probe|imagenet-1k|imagenet-70|clothing-tuned"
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


def network_of(task: str) -> str:
    return next((pattern for pattern in SHARED_NETWORKS if re.fullmatch(pattern, task)), task)


def left_out(tasks: dict[str, Task]) -> dict[str, float]:
    """Return each task's AUROC with weights from the other networks."""
    areas: dict[str, float] = {}
    for network in set(map(network_of, tasks)):
        others = [task for name, task in tasks.items() if network_of(name) != network]
        if not others:
            raise ValueError(f"leaving out {network} leaves no task like it; give more folders")
        weights = choose(others)
        areas |= {x: weights.auroc(task) for x, task in tasks.items() if network_of(x) == network}
    return areas


def report(arguments: argparse.Namespace) -> None:
    """Print the figures with each network left out, and then the weights from all tasks."""
    if len(arguments.folders) < 2:
        raise ValueError("leaving one network out takes two or more folders")
    areas = {}
    tables = []
    for title, with_logits in ("with logits", True), ("without logits", False):
        tasks = {x.name: measure(stored.read(x), with_logits) for x in arguments.folders}
        without: dict[str, float] = {}
        within: dict[str, float] = {}
        for term_names in dict.fromkeys(tuple(task.names) for task in tasks.values()):
            alike = {x: task for x, task in tasks.items() if tuple(task.names) == term_names}
            final = choose(list(alike.values()))
            without |= left_out(alike)
            within |= {name: final.auroc(task) for name, task in alike.items()}
            terms = zip(term_names, *final, strict=True)
            rows = [{title: x, "weight": f"{w:.2f}", "offset": f"{b:.1f}"} for x, w, b in terms]
            tables.append(rows)
        areas[f"{title}, left out"] = [without[name] for name in tasks]
        areas[f"{title}, all tasks"] = [within[name] for name in tasks]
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
