"""A network with many outputs, fitted on a few of its classes, with and without labels.

Each PATH is a folder of embeddings, or holds train/CLASS/ and val/CLASS/ of ImageNet classes, which
timm's ResNet-18 embeds. The other classes of the known set are the unknowns.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

import evt_torch as evt
from evt_torch.data.images import find_images
from evt_torch.flags import parse_count
from scripts.common import command, stored
from scripts.common.imagenet_cache import Embedder
from scripts.common.table import auroc, markdown
from scripts.tools import imagenet

ALPHA = 0.05
ROWS_PER_CLASS = 100

Labelled = tuple[Tensor, Tensor]


def read(path: Path, cache: Path) -> tuple[Labelled, Labelled, nn.Linear]:
    """Return the training rows, the held-out ones, and the network's whole final layer."""
    if not (path / "train").is_dir():
        data = stored.read(path)
        return (data.train, data.labels), (data.known, data.known_labels), data.linear
    network, preprocessing = imagenet.load("timm:resnet18.a1_in1k", None)
    model = evt.attach(network, preprocessing=preprocessing)
    linear = imagenet.final_linear(model, preprocessing)
    embed = Embedder(model, cache)
    folders = [find_images(path / part) for part in ("train", "val")]
    names = imagenet.class_names(*folders)
    parts = []
    for folder in folders:
        rows, readable = embed.whole(folder)
        parts.append((rows, imagenet.labels_of(folder, names)[readable]))
    return parts[0], parts[1], linear


def trial(train: Labelled, held_out: Labelled, linear: nn.Linear, known: Tensor) -> np.ndarray:
    """Return each head's AUROC, and the unknowns that it catches while rejecting 5% of knowns."""
    rows = torch.cat([(train[1] == label).nonzero()[:ROWS_PER_CLASS, 0] for label in known])
    z = train[0][rows]
    labels = train[1][rows]
    is_known = torch.isin(held_out[1], known)
    results = []
    for head in evt.GEVC().fit(z), evt.Fused(linear).fit(z, labels), evt.Fused(linear).fit(z):
        score = head(held_out[0]).score
        sets = score[is_known], score[~is_known]
        caught = 1 - evt.metrics.fpr95_unknowns_accepted(*sets, kept=1 - ALPHA)
        results.append((auroc(*sets), 100 * caught))
    return np.array(results)


def report(arguments: argparse.Namespace) -> None:
    """Print a row for each data set, as the mean over draws of the known classes."""
    table = []
    for path in arguments.paths:
        train, held_out, linear = read(path, arguments.cache)
        classes = train[1].unique()
        n = max(2, round(arguments.share * len(classes)))
        seeds = (torch.Generator().manual_seed(seed) for seed in range(arguments.repeats))
        draws = (classes[torch.randperm(len(classes), generator=seed)[:n]] for seed in seeds)
        means = np.mean([trial(train, held_out, linear, known) for known in draws], axis=0)
        cells = (f"{area:.1f} / {caught:.0f}%" for area, caught in means)
        row = {"AUROC / detection rate": path.name, "classes": f"{n} of {linear.out_features:,}"}
        table.append(row | dict(zip(("`GEVC`", "`Fused`", "with no labels"), cells, strict=True)))
    print(markdown(table))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("few_classes.py", description=__doc__)
    add = parser.add_argument
    add("paths", type=Path, nargs="+", metavar="PATH")
    add("--share", type=float, default=0.4, help="of the classes to know (default: %(default)s)")
    add("--repeats", type=parse_count, default=5, help="draws of them (default: %(default)s)")
    add("--cache", type=Path, default=Path(".cache/imagenet"), help="default: %(default)s")
    command.run(report, parser, argv)


if __name__ == "__main__":
    main()
