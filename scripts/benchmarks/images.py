"""`layer="auto"` against the last layer and pytorch-ood's detectors, on folders of images.

Each FOLDER holds train/CLASS/ and test/CLASS/, or else CLASS/, whose first 40 images are fitted and
whose next 30 are tested. 30% of the classes are hidden, and their test images are the near
unknowns. Test images of the next FOLDER are the far ones. "Caught" is at the threshold that keeps
95% of the known test images. The last two figures are from a fit with calibration=0.2, at its own
threshold. The peers get the last layer, and a logistic regression on it for their logits.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import evt_torch as evt
from evt_torch.backbone.by_name import open_network
from evt_torch.data import Features
from evt_torch.data.images import find_images
from evt_torch.flags import parse_count
from scripts.benchmarks.peers import peers
from scripts.common import command
from scripts.common.stored import Stored, fit_probe
from scripts.common.table import auroc, markdown

FITTED, TESTED = 40, 30  # images of a class, at most
HIDDEN_SHARE = 0.3
ALPHA = 0.05
CALIBRATION_SHARE = 0.2

Figures = dict[str, float]


class Embedded(NamedTuple):
    """The embedded images of a folder: those to fit, and those to test."""

    train: Features
    test: Features


class Draw(NamedTuple):
    """The samples for one choice of hidden classes."""

    train: Features
    known: Features
    near: Features
    far: Features


def embed_set(model: evt.OpenSetClassifier, folder: Path, cache: Path) -> Embedded:
    """Embed the folder's images with all that "auto" can choose from."""

    def embed(root: Path, start: int, count: int) -> Features:
        images = find_images(root)
        names = np.array(images.subfolders())
        each_class = [np.flatnonzero(names == x)[start : start + count] for x in np.unique(names)]
        chosen: Any = images.select(np.concatenate(each_class).tolist())
        return model.embed(chosen, cache=cache).as_samples()

    if (folder / "test").is_dir():
        return Embedded(embed(folder / "train", 0, FITTED), embed(folder / "test", 0, TESTED))
    return Embedded(embed(folder, 0, FITTED), embed(folder, FITTED, TESTED))


def classes_of(samples: Features) -> np.ndarray:
    return np.asarray(samples.targets)


def draw(images: Embedded, other: Embedded, seed: int) -> Draw:
    """Hide some classes. The far unknowns are from the `other` set."""
    names = np.unique(classes_of(images.train))
    order = torch.randperm(len(names), generator=torch.Generator().manual_seed(seed))
    hidden = names[order[: round(HIDDEN_SHARE * len(names))].numpy()]
    in_train, in_test = (torch.from_numpy(np.isin(classes_of(x), hidden)) for x in images)
    test = images.test
    return Draw(
        images.train.select(~in_train), test.select(~in_test), test.select(in_test), other.test
    )


def figures(known: Tensor, near: Tensor, far: Tensor) -> Figures:
    caught = 100 * float((near > known.quantile(1 - ALPHA)).float().mean())
    return {
        "near AUROC": auroc(known, near),
        "detection rate": caught,
        "far AUROC": auroc(known, far),
    }


def measure_model(model: Any, images: Draw) -> Figures:
    """Fit the model twice: on all the training images, and with a share of them held out."""
    model.fit(images.train, progress=False)
    found = figures(*(model(samples).score for samples in images[1:]))
    model.fit(images.train, calibration=CALIBRATION_SHARE, progress=False)
    lost, rejected = (100 * float(model(x).unknown.float().mean()) for x in images[1:3])
    return found | {"false-rejection rate": lost, "detection rate, calibrated": rejected}


@torch.no_grad()
def measure_peers(images: Draw, width: int) -> dict[str, Figures]:
    """Run the peers on the last layer, which is the last `width` columns."""
    train, known, near, far = (x.embeddings[:, -width:].cpu() for x in images)
    labels = torch.from_numpy(np.unique(classes_of(images.train), return_inverse=True)[1])
    task = Stored(train, labels, known, known, labels, {}, fit_probe(train, labels))
    scores = {name: [score(x).float() for x in (known, near, far)] for name, score in peers(task)}
    return {name: figures(*found) for name, found in scores.items()}


def attach(arguments: argparse.Namespace, layer: str) -> evt.OpenSetClassifier:
    """Attach to the networks, each at its own `--size` if there are any."""
    recipes: list[Any] = [open_network(name).prepare for name in arguments.model]
    if arguments.size:
        if len(arguments.size) != len(recipes):
            raise ValueError("give --size once for each --model, or not at all")
        sized = zip(recipes, arguments.size, strict=True)
        recipes = [recipe.overridden(size, size, None, None) for recipe, size in sized]
    return evt.attach(arguments.model, layer=layer, preprocessing=recipes, device="auto")


def measure(arguments: argparse.Namespace) -> Iterator[tuple[str, Path, Figures]]:
    """Yield each method's figures on each draw of each folder."""
    last, auto = attach(arguments, "last"), attach(arguments, "auto")
    sets = [embed_set(auto, folder, arguments.cache) for folder in arguments.folders]
    for index, folder in enumerate(arguments.folders):
        for seed in range(arguments.draws):
            images = draw(sets[index], sets[(index + 1) % len(sets)], seed)
            yield '`layer="auto"`', folder, measure_model(auto, images)
            yield "last layer", folder, measure_model(last, images)
            if len(arguments.model) == 1:
                width = last.head.require_fitted().bank.rows.shape[1]
                yield from ((name, folder, x) for name, x in measure_peers(images, width).items())


def report(arguments: argparse.Namespace) -> None:
    """Print the means over the folders, and then the near AUROC and the catch on each."""
    if len(arguments.folders) < 2:
        raise ValueError("give two or more folders, as each is the far unknowns of another")
    results: dict[str, dict[Path, list[Figures]]] = defaultdict(lambda: defaultdict(list))
    for method, folder, found in measure(arguments):
        results[method][folder].append(found)

    def mean(draws: list[Figures], figure: str) -> float:
        return float(np.mean([found[figure] for found in draws]))

    def cell(draws: list[Figures]) -> str:
        return f"{mean(draws, 'near AUROC'):.1f} / {mean(draws, 'detection rate'):.0f}%"

    overall, by_folder = [], []
    for method, folders in results.items():
        every = [found for draws in folders.values() for found in draws]
        overall.append({"method": method} | {x: f"{mean(every, x):.1f}" for x in every[0]})
        cells = {"/".join(folder.parts[-2:]): cell(draws) for folder, draws in folders.items()}
        by_folder.append({"near AUROC / detection rate": method} | cells)
    print(markdown(overall), markdown(by_folder), sep="\n\n")


def main(argv: list[str] | None = None) -> None:
    parser = command.folders_parser("images", __doc__)
    add = parser.add_argument
    add("--model", action="append", required=True, metavar="NAME", help="repeat it for a pair")
    add("--size", action="append", type=parse_count, help="in pixels (default: the network's own)")
    add("--draws", type=parse_count, default=3, help="of hidden classes (default: %(default)s)")
    add("--cache", type=Path, default=Path(".cache/images"), help="default: %(default)s")
    command.run(report, parser, argv)


if __name__ == "__main__":
    main()
