"""The coverage within an error budget, and the error that a review rule then makes, on each FOLDER.

A task's own layer is attached. Unknowns weigh a tenth of the inputs, half near and half far. The
first table has the best coverage of each ranking, with its threshold chosen in hindsight. For the
second, the known samples and the unknowns are split at random, `set_review_rule` gets one part,
and the other part is measured. Where it refuses, nothing is accepted.
"""

import argparse
import warnings
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor, nn

import evt_torch as evt
from evt_torch.flags import parse_count
from scripts.common import command, stored, suite
from scripts.common.stored import Stored
from scripts.common.table import markdown

MAX_ERROR = 0.05
UNKNOWN_SHARE = 0.1
MOST_SAMPLES = 1500  # of each set
SHARES = {"known only": 0.0, "with unknowns": UNKNOWN_SHARE}


def unknown_sets(task: Stored) -> list[Tensor]:
    kinds = sorted(set(map(suite.kind_of, task.unknown)), reverse=True)
    return [task.unknown[suite.first_set(task.unknown, kind)][:MOST_SAMPLES] for kind in kinds]


def weights(sets: list[Tensor], share: float) -> Tensor:
    """Return the weight of each sample of the known set, which is the first, and of the others."""
    totals = [1 - share, *[share / (len(sets) - 1)] * (len(sets) - 1)]
    each = zip(sets, totals, strict=True)
    return torch.cat([torch.full((len(x),), total / len(x)) for x, total in each]).double()


def are_wrong(model: evt.OpenSetClassifier, sets: list[Tensor], labels: Tensor) -> Tensor:
    of_unknowns = torch.ones(sum(map(len, sets[1:])), dtype=torch.bool)
    return torch.cat([model.classify(sets[0]) != labels, of_unknowns])


def best_coverage(ranking: Tensor, is_wrong: Tensor, weight: Tensor) -> float:
    order = ranking.argsort()
    coverage = weight[order].cumsum(dim=0)
    is_within = (weight * is_wrong)[order].cumsum(dim=0) <= MAX_ERROR * coverage
    return float(coverage.where(is_within, 0).max())


def in_hindsight(model: evt.OpenSetClassifier, task: Stored) -> dict[str, float]:
    """Return the best coverage of max softmax, of the novelty score and of the risk."""
    sets = [task.known[:MOST_SAMPLES], *unknown_sets(task)]
    # Any goal gives the same ranking, and this one is always met.
    model.set_review_rule(max_review=0.5, traffic=task.calibration, progress=False)
    out = model(torch.cat(sets))
    assert out.risk is not None
    rankings = {
        "max softmax": -out.logits.double().softmax(dim=1).amax(dim=1),
        "score": out.score,
        "risk": out.risk,
    }
    is_wrong = are_wrong(model, sets, task.known_labels[:MOST_SAMPLES])
    return {
        f"{title}: {name}": best_coverage(ranking, is_wrong, weights(sets, share))
        for title, share in SHARES.items()
        for name, ranking in rankings.items()
    }


def on_one_split(
    model: evt.OpenSetClassifier, task: Stored, seed: int
) -> list[tuple[float, float]]:
    """Return the coverage and the error of the rule, for each of the `SHARES`."""
    assert task.calibration_labels is not None
    generator = torch.Generator().manual_seed(seed)
    samples = torch.cat([task.calibration, task.known])
    labels = torch.cat([task.calibration_labels, task.known_labels])
    order = torch.randperm(len(labels), generator=generator)
    held_out, tested = order[: len(task.calibration)], order[len(task.calibration) :]
    halves = [x[torch.randperm(len(x), generator=generator)].chunk(2) for x in unknown_sets(task)]
    n_examples = min(len(first) for first, _ in halves)
    examples = torch.cat([first[:n_examples] for first, _ in halves])
    sets = [samples[tested], *(second for _, second in halves)]

    model.head.review_rule = None
    model.calibrate((samples[held_out], labels[held_out]), progress=False)
    is_wrong = are_wrong(model, sets, labels[tested])
    found = []
    for share in SHARES.values():
        coverage, error = 0.0, np.nan
        with suppress(ValueError):
            unknown = examples if share else None
            options = {"unknown": unknown, "unknown_share": share or None, "progress": False}
            out = model.set_review_rule(max_error=MAX_ERROR, **options)(torch.cat(sets))  # type: ignore[arg-type]
            assert out.review is not None
            weight = weights(sets, share) * ~(out.unknown | out.review)
            coverage = float(weight.sum())
            error = float(weight[is_wrong].sum() / weight.sum())
        found.append((coverage, error))
    return found


def describe_splits(splits: np.ndarray) -> dict[str, str]:
    """Return the cells for `splits` `(n, shares, 2)`."""
    cells = {}
    for title, (coverage, error) in zip(SHARES, splits.transpose(1, 2, 0), strict=True):
        errors = error[~np.isnan(error)]
        cells[f"{title}: coverage"] = f"{coverage.mean():.0%}"
        cells[f"{title}: error"] = f"{errors.mean():.1%}" if len(errors) else "none"
        cells[f"{title}: refused"] = f"{np.isnan(error).mean():.0%}"
        cells[f"{title}: over"] = f"{(errors > MAX_ERROR).sum() / len(error):.0%}"
    return cells


def report(arguments: argparse.Namespace) -> None:
    """Print both tables. Tasks with no near unknowns are skipped."""
    best = {}
    splits = {}
    for folder in arguments.folders:
        task = stored.read(folder)
        if "near" not in map(suite.kind_of, task.unknown):
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", evt.DataWarning)  # such as of duplicates in a task
            model = evt.attach(nn.Sequential(task.linear), labels="data")
            held_out = task.calibration, task.calibration_labels
            model.fit((task.train, task.labels), calibration=held_out, progress=False)
            best[folder.name] = in_hindsight(model, task)
            seeds = range(arguments.splits)
            splits[folder.name] = np.array([on_one_split(model, task, seed) for seed in seeds])

    titles = next(iter(best.values()))
    best["mean"] = {title: float(np.mean([x[title] for x in best.values()])) for title in titles}
    splits["all"] = np.concatenate(list(splits.values()))
    rows = [{"task": name} | {k: f"{x:.1%}" for k, x in row.items()} for name, row in best.items()]
    print(markdown(rows), end="\n\n")
    print(markdown([{"task": name} | describe_splits(x) for name, x in splits.items()]))


def main(argv: list[str] | None = None) -> None:
    parser = command.folders_parser("error_budget", __doc__)
    parser.add_argument("--splits", type=parse_count, default=20, help="default: %(default)s")
    command.run(report, parser, argv)


if __name__ == "__main__":
    main()
