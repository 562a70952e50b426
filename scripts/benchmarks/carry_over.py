"""Whether `adapt` carries over to other unknowns, and lets go of a class that is taught later.

In each FOLDER, 40% of the classes are hidden from `Fused()`, and `adapt` gets up to 100 calibration
samples of half of those. Then `partial_fit` teaches one of that half with up to 100 training
samples. Each figure is the fraction of the known set's samples that is rejected, averaged over the
draws.
"""

import argparse
from copy import deepcopy

import numpy as np
import torch
from torch import Tensor

import evt_torch as evt
from evt_torch.flags import parse_count
from scripts.common import command, stored
from scripts.common.stored import Stored
from scripts.common.table import markdown

ROWS = 100
MOST_HIDDEN = 20
COLUMNS = "classes seen", "other hidden classes", "the class, once taught"


def measure(data: Stored, seed: int) -> np.ndarray:
    """Return each column's figure without `adapt` and with it, `(columns, 2)` in percent."""
    held_labels = data.calibration_labels
    if held_labels is None:
        held_labels = data.linear(data.calibration).argmax(dim=1)
    generator = torch.Generator().manual_seed(seed)
    classes = data.labels.unique()
    n = min(max(2, round(0.4 * len(classes))), MOST_HIDDEN)
    hidden = classes[torch.randperm(len(classes), generator=generator)[:n]]
    seen, others = hidden.tensor_split(2)

    is_known = ~torch.isin(data.labels, hidden)
    plain = evt.Fused().fit(data.train[is_known], data.labels[is_known], progress=False)
    plain.calibrate(data.calibration[~torch.isin(held_labels, hidden)], progress=False)
    examples = data.calibration[torch.isin(held_labels, seen)]
    examples = examples[torch.randperm(len(examples), generator=generator)[:ROWS]]
    heads = plain, deepcopy(plain).adapt(unknown=examples, progress=False)

    def rejected(labels: Tensor) -> list[float]:
        rows = data.known[torch.isin(data.known_labels, labels)]
        return [100 * float(head(rows).unknown.float().mean()) for head in heads]

    figures = [rejected(seen), rejected(others)]
    lesson = (data.labels == seen[0]).nonzero()[:ROWS, 0]
    for head in heads:
        head.partial_fit(data.train[lesson], data.labels[lesson], progress=False)
    return np.array([*figures, rejected(seen[:1])])


def report(arguments: argparse.Namespace) -> None:
    """Print each task's figures, and their mean."""
    results = {}
    for folder in arguments.folders:
        data = stored.read(folder)
        results[folder.name] = np.nanmean(
            [measure(data, i) for i in range(arguments.draws)], axis=0
        )
    results["mean"] = np.mean(list(results.values()), axis=0)
    rows = [
        {"rejected": name}
        | {c: f"{a:.0f}% → {b:.0f}%" for c, (a, b) in zip(COLUMNS, x, strict=True)}
        for name, x in results.items()
    ]
    print(markdown(rows))


def main(argv: list[str] | None = None) -> None:
    parser = command.folders_parser("carry_over", __doc__)
    parser.add_argument("--draws", type=parse_count, default=5, help="default: %(default)s")
    command.run(report, parser, argv)


if __name__ == "__main__":
    main()
