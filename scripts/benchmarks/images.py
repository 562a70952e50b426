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
from evt_torch.data.images import find_images
from evt_torch.flags import parse_count
from evt_torch.networks.by_name import open_network
from scripts.benchmarks.peers import peers
from scripts.common import command
from scripts.common.stored import Stored, fit_probe
from scripts.common.table import auroc, markdown

FITTED, TESTED = 40, 30  # images of a class, at most
HIDDEN_SHARE = 0.3
FAR_IMAGES = 100
ALPHA = 0.05
CALIBRATION_SHARE = 0.2

Classes = dict[str, list[Path]]
Figures = dict[str, float]


class Draw(NamedTuple):
    """The images for one choice of hidden classes. `train` are paths and class names."""

    train: tuple[list[Path], list[str]]
    known: list[Path]
    near: list[Path]
    far: list[Path]


def read_classes(folder: Path) -> Classes:
    images = find_images(folder)
    classes = defaultdict(list)
    for path, name in zip(images.images, images.subfolders(), strict=True):
        classes[str(name)].append(path)
    return classes


def read_set(folder: Path) -> tuple[Classes, Classes]:
    """Return the images to fit and those to test, by class."""
    if (folder / "test").is_dir():
        train, test = read_classes(folder / "train"), read_classes(folder / "test")
    else:
        train = read_classes(folder)
        test = {name: paths[FITTED:] for name, paths in train.items()}
    return {x: train[x][:FITTED] for x in train}, {x: test[x][:TESTED] for x in train}


def draw(train: Classes, test: Classes, other: Classes, seed: int) -> Draw:
    """Hide some classes. The far unknowns are from the `other` set."""
    order = torch.randperm(len(train), generator=torch.Generator().manual_seed(seed))
    names = sorted(train)
    hidden = [names[index] for index in order[: round(HIDDEN_SHARE * len(names))]]
    known = [name for name in names if name not in hidden]
    far = [path for paths in other.values() for path in paths]
    return Draw(
        ([x for name in known for x in train[name]], [x for x in known for _ in train[x]]),
        [x for name in known for x in test[name]],
        [x for name in hidden for x in test[name]],
        far[:: len(far) // FAR_IMAGES or 1],
    )


def figures(known: Tensor, near: Tensor, far: Tensor) -> Figures:
    caught = 100 * float((near > known.quantile(1 - ALPHA)).float().mean())
    return {"near AUROC": auroc(known, near), "caught": caught, "far AUROC": auroc(known, far)}


def measure_model(model: evt.OpenSetClassifier, images: Draw, cache: Path) -> Figures:
    """Fit the model twice: on all the training images, and with a share of them held out."""
    options: Any = {"cache": cache, "progress": False}

    def judged(field: str, sets: tuple[list[Path], ...]) -> list[Tensor]:
        rows = [model.predict(paths, **options) for paths in sets]
        return [torch.tensor([float(getattr(row, field)) for row in part]) for part in rows]

    model.fit(images.train, **options)
    found = figures(*judged("score", images[1:]))
    model.fit(images.train, calibration=CALIBRATION_SHARE, **options)
    lost, caught = (100 * float(x.mean()) for x in judged("unknown", images[1:3]))
    return found | {"knowns lost": lost, "unknowns rejected": caught}


@torch.no_grad()
def measure_peers(model: evt.OpenSetClassifier, images: Draw, cache: Path) -> dict[str, Figures]:
    embedded = [model.embed(data, cache=cache, progress=False) for data in images]
    train, known, near, far = (x.embeddings.cpu() for x in embedded)
    labels = torch.from_numpy(np.unique(images.train[1], return_inverse=True)[1])
    task = Stored(train, labels, known, known, labels, {}, fit_probe(train, labels))
    scores = {name: [score(x).float() for x in (known, near, far)] for name, score in peers(task)}
    return {name: figures(*found) for name, found in scores.items()}


def attach(arguments: argparse.Namespace, layer: str | None) -> evt.OpenSetClassifier:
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
    sets = [read_set(folder) for folder in arguments.folders]
    last, auto = attach(arguments, None), attach(arguments, "auto")
    for index, folder in enumerate(arguments.folders):
        for seed in range(arguments.draws):
            images = draw(*sets[index], sets[(index + 1) % len(sets)][1], seed)
            yield '`layer="auto"`', folder, measure_model(auto, images, arguments.cache)
            yield "last layer", folder, measure_model(last, images, arguments.cache)
            if len(arguments.model) == 1:
                for name, found in measure_peers(last, images, arguments.cache).items():
                    yield name, folder, found


def report(arguments: argparse.Namespace) -> None:
    """Print the means over the folders, and then the near AUROC and the catch on each."""
    if len(arguments.folders) < 2:
        raise ValueError("give two or more folders, as each is the far unknowns of another")
    results: dict[str, dict[Path, list[Figures]]] = defaultdict(lambda: defaultdict(list))
    for method, folder, found in measure(arguments):
        results[method][folder].append(found)

    def mean(draws: list[Figures], figure: str) -> float:
        return float(np.mean([found[figure] for found in draws]))

    overall, by_folder = [], []
    for method, folders in results.items():
        every = [found for draws in folders.values() for found in draws]
        overall.append({"method": method} | {x: f"{mean(every, x):.1f}" for x in every[0]})
        cells = {
            "/".join(folder.parts[-2:]): f"{mean(x, 'near AUROC'):.1f} / {mean(x, 'caught'):.0f}%"
            for folder, x in folders.items()
        }
        by_folder.append({"near AUROC / caught": method} | cells)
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
