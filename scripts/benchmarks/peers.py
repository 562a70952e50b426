"""pytorch-ood's detectors and our heads on the same embeddings.

A FOLDER comes from `--export` of cifar100.py or imagenet.py. With several, near and far unknowns
count equally, and the tables go by task and by method. With one, they go by unknown set, and give
Fused's lead over each method with a 95% interval from a paired bootstrap of the test samples.
"""

import argparse
from collections.abc import Callable, Iterator, Mapping
from importlib import import_module
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

import evt_torch as evt
from evt_torch.flags import parse_count
from evt_torch.stats import conformal_p_value, count_at_least
from scripts.common import command, comparison, stored, suite
from scripts.common.stored import Stored
from scripts.common.table import auroc, markdown

ALPHA = 0.05
RIDGE = 0.001  # of the mean variance

Scorer = Callable[[Tensor], Tensor]


def peers(data: Stored) -> Iterator[tuple[str, Scorer]]:
    """Yield the peers at their defaults. ViM has no `d`, and gets half the bank's short side."""
    ood = import_module("pytorch_ood.detector")
    linear = data.linear
    yield "max softmax", lambda z: ood.MaxSoftmax.score(linear(z).double())
    yield "energy", lambda z: ood.EnergyBased.score(linear(z))
    yield "GEN", lambda z: ood.GEN.score(linear(z))
    scale = ood.SCALE(None, lambda maps: linear(maps.flatten(1)))
    yield "SCALE", lambda z: scale.predict_feature_maps(z[:, :, None, None])
    for detector in (
        ood.KNN(None),
        ood.NNGuide(None, linear),
        ood.Mahalanobis(None),
        ood.RMD(None),
        ood.ViM(None, min(data.train.shape) // 2, linear.weight, linear.bias),
        ood.NCI(None, linear),
        ood.fDBD(None, linear),
    ):
        detector.fit_features(data.train, data.labels)
        yield type(detector).__name__, detector.predict_features
    yield "Mahalanobis++", mahalanobis_plus_plus(data)


def mahalanobis_plus_plus(data: Stored) -> Scorer:
    """Return Müller and Hein's score: the distance of a unit row to the nearest class centre."""
    rows = normalize(data.train.double())
    _, classes, sizes = data.labels.unique(return_inverse=True, return_counts=True)
    centres = (
        rows.new_zeros(len(sizes), rows.shape[1]).index_add_(0, classes, rows) / sizes[:, None]
    )
    variances, axes = torch.linalg.eigh((rows - centres[classes]).T.cov())
    whitening = axes / (variances + RIDGE * variances.mean()).sqrt()
    return lambda z: torch.cdist(normalize(z.double()) @ whitening, centres @ whitening).amin(dim=1)


def heads(data: Stored) -> Iterator[tuple[str, Scorer]]:
    def scorer(head: evt.Head) -> Scorer:
        head.fit(data.train, data.labels, progress=False)
        return lambda z: head(z).score

    for name in "GEVC", "GPDC", "Fused":
        yield f"`{name}`", scorer(comparison.make_head(name, data))
    yield "`Fused`, no layer", scorer(evt.Fused())


class Result(NamedTuple):
    """One method's scores, and the share of each unknown set that it catches at `ALPHA`."""

    known: Tensor
    unknown: dict[str, Tensor]
    caught: dict[str, float]


@torch.no_grad()
def measure(folder: Path) -> dict[str, Result]:
    """Score a task's known and unknown rows with every peer and head."""
    data = stored.read(folder)
    results = {}
    for name, scorer in chain(peers(data), heads(data)):
        parts = data.calibration, data.known, *data.unknown.values()
        held_out, known, *others = (scorer(rows).double() for rows in parts)
        if any(scores.isnan().any() for scores in (held_out, known, *others)):
            print(f"{name} gives NaN on {folder.name}, and is left out.")
            continue
        unknown = dict(zip(data.unknown, others, strict=True))
        reference = count_at_least(held_out)
        caught = {
            key: float((conformal_p_value(scores, *reference) <= ALPHA).double().mean())
            for key, scores in unknown.items()
        }
        results[name] = Result(known, unknown, caught)
    return results


def bootstrap(known: np.ndarray, unknown: list[np.ndarray], draws: int) -> np.ndarray:
    """Return resampled AUROCs `(draws, sets)` in percent. All methods get the same draws."""
    rng = np.random.default_rng(0)
    areas = np.empty((draws, len(unknown)))
    for draw in range(draws):
        ranked = np.sort(rng.choice(known, len(known)))
        for column, scores in enumerate(unknown):
            sample = rng.choice(scores, len(scores))
            wins = ranked.searchsorted(sample, "left") + ranked.searchsorted(sample, "right")
            areas[draw, column] = 50 * wins.mean() / len(known)
    return areas


def with_mean(areas: np.ndarray) -> np.ndarray:
    return np.concatenate([areas, areas.mean(-1, keepdims=True)], axis=-1)


def report_task(results: dict[str, Result], n_draws: int) -> None:
    """Print each method's figures on one task, and the lead of `Fused` with its interval."""
    sets = list(results["`Fused`"].unknown)
    columns = [*sets, "mean"] if sets[1:] else sets
    areas = {}
    draws = {}
    caught = {}
    for name, (known, unknown, shares) in results.items():
        areas[name] = with_mean(np.array([auroc(known, scores) for scores in unknown.values()]))
        arrays = [scores.numpy() for scores in unknown.values()]
        draws[name] = with_mean(bootstrap(known.numpy(), arrays, n_draws))
        caught[name] = np.mean(list(shares.values()))

    def result(name: str) -> dict[str, str]:
        cells = {column: f"{area:.1f}" for column, area in zip(columns, areas[name], strict=False)}
        return (
            {"AUROC": name} | cells | {f"detection rate at α = {ALPHA:.0%}": f"{caught[name]:.1%}"}
        )

    def lead(name: str) -> dict[str, str]:
        ends = np.quantile(draws["`Fused`"] - draws[name], [0.025, 0.975], axis=0)
        cells = zip(columns, areas["`Fused`"] - areas[name], *ends, strict=False)
        texts = {key: f"{gap:+.1f} ({low:+.1f}, {high:+.1f})" for key, gap, low, high in cells}
        return {"lead of `Fused` over": name} | texts

    order = sorted(areas, key=lambda name: -areas[name][-1])
    print(markdown([result(name) for name in order]), end="\n\n")
    print(markdown([lead(name) for name in order if name != "`Fused`"]))


def report_suite(tasks: dict[str, dict[str, Result]]) -> None:
    """Print the heads against each task's best peer, and every method's mean over the tasks."""
    areas = {
        task: {name: suite.task_auroc(x.known, x.unknown) for name, x in results.items()}
        for task, results in tasks.items()
    }
    best = {
        task: max((x for x in row if "`" not in x), key=row.__getitem__)
        for task, row in areas.items()
    }
    methods = [
        name for name in next(iter(areas.values())) if all(name in x for x in areas.values())
    ]
    ours = [name for name in methods if "`" in name]
    for task, row in areas.items():
        row["best peer"] = row[best[task]]
    means = {
        name: np.mean([row[name] for row in areas.values()]) for name in (*methods, "best peer")
    }

    def by_task(task: str, row: Mapping[str, Any]) -> dict[str, str]:
        cells = {name: f"{row[name]:.1f}" for name in (*ours, "best peer")}
        lead = f"{row['`Fused`'] - row['best peer']:+.1f}"
        return {"AUROC": task} | cells | {"which": best.get(task, ""), "lead of `Fused`": lead}

    def by_method(name: str) -> dict[str, str]:
        worst = min(row[name] - row["best peer"] for row in areas.values())
        cells = {"mean AUROC": f"{means[name]:.1f}", "worst against the best peer": f"{worst:+.1f}"}
        for kind in "near", "far":
            sets = [suite.of_kind(results[name].caught, kind) for results in tasks.values()]
            shares = [np.mean(x) for x in sets if x]
            cells[f"{kind} detected"] = f"{np.mean(shares):.0%}" if shares else "-"
        return {"method": name} | cells

    print(markdown([*map(by_task, areas, areas.values()), by_task("mean", means)]), end="\n\n")
    print(markdown([by_method(name) for name in sorted(methods, key=lambda x: -means[x])]))


def report(arguments: argparse.Namespace) -> None:
    if len(arguments.folders) == 1:
        report_task(measure(arguments.folders[0]), arguments.draws)
    else:
        report_suite({folder.name: measure(folder) for folder in arguments.folders})


def main(argv: list[str] | None = None) -> None:
    parser = command.folders_parser("peers", __doc__)
    parser.add_argument("--draws", type=parse_count, default=1000, help="default: %(default)s")
    command.run(report, parser, argv)


if __name__ == "__main__":
    main()
