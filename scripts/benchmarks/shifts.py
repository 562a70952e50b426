"""How often `find_candidates` and `teach` tell a changed camera from a new class, on each FOLDER.

A FOLDER has a subfolder of images for each class. A fifth of the classes are hidden. Of each other
class, up to 40 images fit and calibrate, and up to 30 more are the unlabelled data, which is then
damaged.
"""

import argparse
import copy
import io
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageFilter
from torch import Tensor

import evt_torch as evt
from scripts.common import command
from scripts.common.table import markdown

FITTED, TESTED = 40, 30
HIDDEN_FRACTION = 0.2
SIDE = 128
SEEDS = (10, 11, 12)


def blurred(image: Image.Image) -> Image.Image:
    return image.filter(ImageFilter.GaussianBlur(min(image.size) / 45))


def compressed(image: Image.Image) -> Image.Image:
    file = io.BytesIO()
    image.save(file, "JPEG", quality=6)
    return Image.open(file).convert("RGB")


def noisy(image: Image.Image) -> Image.Image:
    pixels = np.asarray(image)
    pixels = np.random.default_rng(int(pixels.sum())).normal(pixels, 25)
    return Image.fromarray(pixels.clip(0, 255).astype(np.uint8))


DAMAGES: tuple[Callable[[Image.Image], Image.Image], ...] = blurred, compressed, noisy


def split(folder: Path) -> list[tuple[list[Image.Image], Tensor]]:
    """Return the images and labels to fit on, and those of the traffic."""
    parts: list[list[tuple[Path, int]]] = [[], []]
    for label, subfolder in enumerate(sorted(folder.iterdir())):
        files = sorted(subfolder.iterdir())[: FITTED + TESTED]
        n_fitted = len(files) * FITTED // (FITTED + TESTED)
        parts[0] += [(file, label) for file in files[:n_fitted]]
        parts[1] += [(file, label) for file in files[n_fitted:]]
    return [
        ([Image.open(file).convert("RGB") for file, _ in part], torch.tensor([y for _, y in part]))
        for part in parts
    ]


def teach_warns(head: evt.Head, samples: Tensor) -> bool:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        copy.deepcopy(head).teach(samples, [max(head.classes) + 1] * len(samples), progress=False)
    return any(getattr(x.message, "kind", None) == "taught_shift" for x in caught)


def trials(folder: Path, model: evt.OpenSetClassifier) -> Iterator[tuple[str, bool]]:
    """Yield the name and the outcome of each trial."""
    (fitted_images, fitted_labels), (images, labels) = split(folder)
    sets = [fitted_images, images, *([damage(x) for x in images] for damage in DAMAGES)]
    fitted, clean, *damaged = (model.embed(x, progress=False).embeddings for x in sets)
    n_classes = int(labels.max()) + 1
    for seed in SEEDS:
        order = torch.randperm(n_classes, generator=torch.Generator().manual_seed(seed))
        hidden = order[: max(round(HIDDEN_FRACTION * n_classes), 1)]
        is_fitted, is_known = (~torch.isin(x, hidden) for x in (fitted_labels, labels))
        head = evt.Fused(seed=seed)
        head.fit(fitted[is_fitted], fitted_labels[is_fitted], calibration=0.3, progress=False)

        def has_shift(traffic: Tensor, head: evt.Head = head) -> bool:
            return head.find_candidates(traffic, progress=False).shift is not None

        yield "new classes: shift", has_shift(clean)
        for label in hidden:
            own = torch.cat([fitted[fitted_labels == label], clean[labels == label]])
            yield "new class: teach warns", teach_warns(head, own)
        is_third = (torch.arange(len(labels)) % 3 == 0)[:, None]
        for samples in damaged:
            yield "all damaged: shift", has_shift(samples[is_known])
            yield "a third damaged: shift", has_shift(samples.where(is_third, clean)[is_known])
            yield "damaged: teach warns", teach_warns(head, samples[is_known])


def report(arguments: argparse.Namespace) -> None:
    """Print the table, with a row for each folder."""
    model = evt.attach(arguments.network, preprocessing=evt.Preprocessing(SIDE, SIDE))
    rows = []
    for folder in arguments.folders:
        outcomes = defaultdict(list)
        for name, outcome in trials(folder, model):
            outcomes[name].append(outcome)
        cells = {name: f"{sum(x)} of {len(x)}" for name, x in outcomes.items()}
        rows.append({"images": f"{folder.parent.name}/{folder.name}"} | cells)
    print(markdown(rows))


def main(argv: list[str] | None = None) -> None:
    parser = command.folders_parser("shifts", __doc__)
    parser.add_argument("--network", default="timm:resnet50.a1_in1k", help="default: %(default)s")
    command.run(report, parser, argv)


if __name__ == "__main__":
    main()
