"""The accuracy of each head on a folder of embeddings, and its rate at a very small alpha.

FOLDER comes from `--export` of cifar100.py or imagenet.py.
"""

import argparse
import statistics
from collections.abc import Callable

import torch
from torch import Tensor

import evt_torch as evt
from scripts.common import command, stored
from scripts.common.stored import Stored
from scripts.common.table import auroc, markdown, share, softmax_score

SMALL_CALIBRATION = 200


def aurocs(known: Tensor, score: Callable[[Tensor], Tensor], data: Stored) -> dict[str, str]:
    areas = {name: auroc(known, score(rows)) for name, rows in data.unknown.items()}
    areas["mean"] = statistics.mean(areas.values())
    return {key: f"{area:.1f}" for key, area in areas.items()}


def accuracy(name: str, head: evt.Head, data: Stored) -> dict[str, str]:
    before = head(data.known)
    after = head.calibrate(data.calibration).p_value(before.score) <= head.alpha
    rates = {"false-rejection rate": share(after), "before calibrate": share(before.unknown)}
    return {"method": name} | aurocs(before.score, lambda rows: head(rows).score, data) | rates


def baseline(data: Stored) -> dict[str, str]:
    def score(rows: Tensor) -> Tensor:
        return softmax_score(data.linear(rows))

    return {"method": "max softmax"} | aurocs(score(data.known), score, data)


def small_alphas(name: str, head: evt.Head, data: Stored) -> dict[str, str]:
    """Return the rate on `known` at small alphas, over calibration sets that need the tail."""
    scores = head(data.known).score
    sets = data.calibration.split(SMALL_CALIBRATION)
    p_values = torch.cat([head.calibrate(rows).p_value(scores) for rows in sets])
    rates = {f"α = {a:.2%}": f"{(p_values <= a).float().mean():.3%}" for a in (1e-2, 1e-3, 1e-4)}
    return {"head": name} | rates


def report(arguments: argparse.Namespace) -> None:
    """Print the table of the heads' variants, and that of small alphas."""
    data = stored.read(arguments.folder)
    heads = {
        "Fused(linear)": evt.Fused(data.linear),
        "GEVC()": evt.GEVC(),
        "GPDC()": evt.GPDC(),
        "EVM()": evt.EVM(),
        "Fused(linear, bank_dtype=float16)": evt.Fused(data.linear, bank_dtype=torch.float16),
        "GEVC(per_class=True)": evt.GEVC(per_class=True),
        "GPDC(per_class=True)": evt.GPDC(per_class=True),
    }
    rows = [accuracy(name, head.fit(data.train, data.labels), data) for name, head in heads.items()]
    print(markdown([*rows, baseline(data)]), end="\n\n")
    print(markdown([small_alphas(name, heads[name], data) for name in list(heads)[:3]]))


def main(argv: list[str] | None = None) -> None:
    command.run(report, command.folder_parser("embeddings", __doc__), argv)


if __name__ == "__main__":
    main()
