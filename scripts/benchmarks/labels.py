"""Measure the labels that are given with no logits, and with the logits of other classes.

Each FOLDER is a task. With --stock, the final layer in that folder takes the place of each task's
own, as when a stock network is used on other classes. The tasks must come from that network.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from torch import Tensor, nn

import evt_torch as evt
from scripts.common import command, stored, suite
from scripts.common.stored import Stored
from scripts.common.table import markdown

Figures = dict[str, float]


def accuracy(labels: Tensor, task: Stored) -> float:
    """Return the percentage of the task's known rows that have these labels."""
    return 100 * float((labels == task.known_labels).float().mean())


def detection(head: evt.Head, task: Stored) -> float:
    """Return the task's AUROC in percent."""
    unknown = {name: head(rows).score for name, rows in task.unknown.items()}
    return suite.task_auroc(head(task.known).score, unknown)


def attached(linear: nn.Linear, task: Stored) -> evt.OpenSetClassifier:
    """Fit a model whose network is only its final layer."""
    model = evt.attach(nn.Sequential(linear), output="logits", labels="data")
    return model.fit((task.train, task.labels), progress=False)


def reads_logits(model: evt.OpenSetClassifier) -> float:
    """Return 100 if the model labels by the logits, so that the mean is a percentage of tasks."""
    return 100 * model.head.parts().labeler().reads_logits


def without_logits(task: Stored) -> Figures:
    """Compare the labels of `Fused()` with those of the nearest row and of the task's own layer."""
    by_row = evt.GEVC().fit(task.train, task.labels, progress=False).classify(task.known)
    by_fused = evt.Fused().fit(task.train, task.labels, progress=False).classify(task.known)
    return {
        "nearest row": accuracy(by_row, task),
        "Fused()": accuracy(by_fused, task),
        "gain": accuracy(by_fused, task) - accuracy(by_row, task),
        "own layer": accuracy(task.linear(task.known).argmax(dim=1), task),
        "attach reads it": reads_logits(attached(task.linear, task)),
    }


def with_stock_layer(task: Stored, linear: nn.Linear) -> Figures:
    """Compare what `attach` does with a head that is made to read the stock layer."""
    model = attached(linear, task)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", evt.DataWarning)  # that the layer is of other classes
        forced = evt.Fused(linear).fit(task.train, task.labels, progress=False)
    return {
        "attach reads it": reads_logits(model),
        "accuracy": accuracy(model.classify(task.known), task),
        "AUROC": detection(model.head, task),
        "AUROC, reading it": detection(forced, task),
    }


def report(arguments: argparse.Namespace) -> None:
    """Print a row for each task, and their mean."""
    stock = stored.read(arguments.stock).linear if arguments.stock else None
    table = {}
    for folder in arguments.folders:
        task = stored.read(folder)
        table[folder.name] = with_stock_layer(task, stock) if stock else without_logits(task)
    rows = list(table.values())
    table["mean"] = {column: float(np.mean([row[column] for row in rows])) for column in rows[0]}
    cells = [
        {"task": name} | {column: f"{value:.1f}" for column, value in row.items()}
        for name, row in table.items()
    ]
    print(markdown(cells))


def main(argv: list[str] | None = None) -> None:
    parser = command.folders_parser("labels", __doc__)
    parser.add_argument("--stock", type=Path, metavar="FOLDER", help="a task with the stock layer")
    command.run(report, parser, argv)


if __name__ == "__main__":
    main()
