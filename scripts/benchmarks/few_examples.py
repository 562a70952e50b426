"""Measure how well a class is recognised after `partial_fit` on 1, 5 or 25 examples of it.

One class of a task is hidden from the fit, and then taught. A sample is recognised if it is
accepted and gets its own label. The cost is the fall in that fraction among the old classes, in
points.
"""

import argparse
import warnings
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import evt_torch as evt
from scripts.common.stored import Stored, make_linear, read

EXAMPLES = (1, 5, 25)
BANK_ROWS = 5000
KNOWN_ROWS = 1500  # for the calibration, and for the cost
HEADS = ("GEVC", "Fused, no layer", "Fused, attached")


def fit_heads(stored: Stored, hidden: int, sample: Callable[..., Any]) -> list[Any]:
    """Fit and calibrate each of the `HEADS` without the class, which the layer loses too."""
    train = sample(stored.train, stored.labels, BANK_ROWS)
    held_out = sample(stored.calibration, stored.calibration_labels, KNOWN_ROWS)
    heads = [x.fit(*train, progress=False) for x in (evt.GEVC(), evt.Fused())]
    heads = [x.calibrate(*held_out, progress=False) for x in heads]
    others = torch.arange(stored.linear.out_features) != hidden
    network = nn.Sequential(make_linear(stored.linear.weight[others], stored.linear.bias[others]))
    model = evt.attach(network, labels="data", output="logits")
    return [*heads, model.fit([train], calibration=[held_out], progress=False)]


def recognised(head: Any, rows: Tensor, labels: Tensor) -> float:
    return float((head(rows).label == labels).float().mean())


def measure(stored: Stored, seed: int) -> np.ndarray:
    """Return the share recognised and the cost `(2, heads, numbers of examples)`."""
    assert stored.calibration_labels is not None
    generator = torch.Generator().manual_seed(seed)
    classes = stored.labels.unique()
    hidden = int(classes[torch.randint(len(classes), (), generator=generator)])

    def sample(rows: Tensor, labels: Tensor, limit: int) -> tuple[Tensor, Tensor]:
        index = (labels != hidden).nonzero()[:, 0]
        index = index[torch.randperm(len(index), generator=generator)[:limit]]
        return rows[index], labels[index]

    old = sample(stored.known, stored.known_labels, KNOWN_ROWS)
    new = stored.known[stored.known_labels == hidden]
    # Rows that the network has not trained on come first.
    examples = stored.calibration[stored.calibration_labels == hidden]
    examples = torch.cat([examples, stored.train[stored.labels == hidden]])
    figures = np.zeros((2, len(HEADS), len(EXAMPLES)))
    for i, head in enumerate(fit_heads(stored, hidden, sample)):
        before = recognised(head, *old)
        for j, n in enumerate(EXAMPLES):
            given = examples[:n], torch.full((len(examples[:n]),), hidden)
            arguments = given if isinstance(head, evt.Head) else ([given],)
            taught = deepcopy(head).partial_fit(*arguments, progress=False)
            figures[0, i, j] = recognised(taught, new, torch.tensor(hidden))
            figures[1, i, j] = before - recognised(taught, *old)
    return 100 * figures


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("folders", type=Path, nargs="+", help="of embeddings; those with 1,000 classes are skipped")
    add("--seeds", type=int, nargs="+", default=[10, 11, 12, 13], help="each hides another class")
    arguments = parser.parse_args(argv)
    warnings.simplefilter("ignore", evt.DataWarning)

    by_task = []
    for folder in arguments.folders:
        stored = read(folder)
        if len(stored.labels.unique()) < 1000:
            by_task.append(np.mean([measure(stored, seed) for seed in arguments.seeds], axis=0))
    shares, costs = np.stack(by_task, axis=1)
    print("| head | examples | recognised | against GEVC, worst task | cost | cost, worst task |")
    print("|---" * 6 + "|")
    for i, name in enumerate(HEADS):
        for j, n in enumerate(EXAMPLES):
            lead = (shares[:, i, j] - shares[:, 0, j]).min()
            cells = f"{shares[:, i, j].mean():.0f}% | {lead:+.0f} | {costs[:, i, j].mean():.1f}"
            print(f"| {name} | {n} | {cells} | {costs[:, i, j].max():.1f} |")


if __name__ == "__main__":
    main()
