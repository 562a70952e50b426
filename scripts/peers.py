"""pytorch-ood's detectors and our heads on the same embeddings.

FOLDER comes from `--export` of cifar100.py or imagenet.py. The second table gives Fused's lead
in AUROC over each method, with a 95% interval from a paired bootstrap of the test samples.
"""

import argparse
from collections.abc import Callable, Iterator
from importlib import import_module

import numpy as np
import torch
from common import command, comparison, stored
from common.stored import Stored
from common.table import auroc, markdown
from torch import Tensor

from evt_torch.inputs.images.options import parse_count
from evt_torch.stats import conformal_p_value, count_at_least

ALPHA = 0.05

Scorer = Callable[[Tensor], Tensor]


def peers(data: Stored) -> Iterator[tuple[str, Scorer]]:
    """At their defaults. ViM has none for `d`, and gets half the columns."""
    ood, linear = import_module("pytorch_ood.detector"), data.linear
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
        ood.ViM(None, linear.in_features // 2, linear.weight, linear.bias),
        ood.NCI(None, linear),
        ood.fDBD(None, linear),
    ):
        detector.fit_features(data.train, data.labels)
        yield type(detector).__name__, detector.predict_features


def heads(data: Stored, names: list[str]) -> Iterator[tuple[str, Scorer]]:
    def scorer(name: str) -> Scorer:
        head = comparison.make_head(name, data).fit(data.train, data.labels)
        return lambda z: head(z).score

    return ((f"`{name}`", scorer(name)) for name in names)


def bootstrap(known: np.ndarray, unknown: list[np.ndarray], draws: int) -> np.ndarray:
    """AUROC in percent `(draws, sets)`. The seed is fixed, so all methods get the same draws."""
    rng, areas = np.random.default_rng(0), np.empty((draws, len(unknown)))
    for draw in range(draws):
        ranked = np.sort(rng.choice(known, len(known)))
        for column, scores in enumerate(unknown):
            sample = rng.choice(scores, len(scores))
            wins = ranked.searchsorted(sample, "left") + ranked.searchsorted(sample, "right")
            areas[draw, column] = 50 * wins.mean() / len(known)
    return areas


def with_mean(areas: np.ndarray) -> np.ndarray:
    return np.concatenate([areas, areas.mean(-1, keepdims=True)], axis=-1)


@torch.no_grad()
def report(arguments: argparse.Namespace) -> None:
    data = stored.read(arguments.folder)
    columns = [*data.unknown, "mean"] if len(data.unknown) > 1 else list(data.unknown)
    areas, draws, caught = {}, {}, {}
    for name, scorer in (*peers(data), *heads(data, ["GEVC", "GPDC", "Fused"])):
        parts = data.calibration, data.known, *data.unknown.values()
        held_out, known, *unknown = (scorer(rows).double() for rows in parts)
        if any(scores.isnan().any() for scores in (held_out, known, *unknown)):
            print(f"{name} gives NaN on these embeddings, and is left out.")
            continue
        areas[name] = with_mean(np.array([auroc(known, scores) for scores in unknown]))
        arrays = [scores.numpy() for scores in unknown]
        draws[name] = with_mean(bootstrap(known.numpy(), arrays, arguments.draws))
        p_values = (conformal_p_value(scores, *count_at_least(held_out)) for scores in unknown)
        caught[name] = np.mean([(p <= ALPHA).double().mean() for p in p_values])

    def result(name: str) -> dict[str, str]:
        cells = {column: f"{area:.1f}" for column, area in zip(columns, areas[name], strict=False)}
        return {"AUROC": name} | cells | {f"caught at α = {ALPHA:.0%}": f"{caught[name]:.1%}"}

    def lead(name: str) -> dict[str, str]:
        ends = np.quantile(draws["`Fused`"] - draws[name], [0.025, 0.975], axis=0)
        cells = zip(columns, areas["`Fused`"] - areas[name], *ends, strict=False)
        texts = {key: f"{gap:+.1f} ({low:+.1f}, {high:+.1f})" for key, gap, low, high in cells}
        return {"lead of `Fused` over": name} | texts

    order = sorted(areas, key=lambda name: -areas[name][-1])
    print(markdown([result(name) for name in order]), end="\n\n")
    print(markdown([lead(name) for name in order if name != "`Fused`"]))


def main(argv: list[str] | None = None) -> None:
    parser = command.folder_parser("peers", __doc__)
    parser.add_argument("--draws", type=parse_count, default=1000, help="default: %(default)s")
    command.run(report, parser, argv)


if __name__ == "__main__":
    main()
