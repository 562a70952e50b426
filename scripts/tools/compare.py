"""From a folder of classes and a network's name to the comparison with all other detectors.

DATA holds train/CLASS/ and test/CLASS/ or val/CLASS/. The word cifar100 downloads that data set.
30% of the classes are held out as unknowns. The network is frozen, and the detectors that need
logits get a logistic regression on the embeddings of the training images.
"""

import argparse
import shutil
from pathlib import Path

import torch
from PIL import Image
from torch import Tensor

import evt_torch as evt
from evt_torch.backbone.by_name import open_network
from evt_torch.data import Preprocessing
from evt_torch.data.images import ImageSet, find_images
from evt_torch.data.preprocessing import preprocessing_from
from evt_torch.flags import add_network_options, has_preprocessing_flags, parse_count
from scripts.benchmarks import peers
from scripts.common import cifar_data, command, stored
from scripts.common.imagenet_cache import Embedder
from scripts.common.stored import Stored, fit_probe

UNKNOWN_SHARE = 0.3
CALIBRATION_SHARE = 0.4
BOOTSTRAP_DRAWS = 1000


def download_cifar100(root: Path) -> Path:
    """Write CIFAR-100 as folders of PNG files, unless that is done, and return their root."""
    if all((root / part).is_dir() for part in ("train", "test")):
        return root
    try:
        names, train, test = cifar_data.download(root)
    except ValueError as error:
        remedy = "give a folder with train/CLASS/ and test/CLASS/"
        raise ValueError(f"cannot download CIFAR-100 ({error.__cause__}); {remedy}") from error
    for part, images in ("train", train), ("test", test):
        draft = root / f"{part}.draft"
        for number, (pixels, label) in enumerate(zip(*images, strict=True)):
            folder = draft / names[label]
            folder.mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels.permute(1, 2, 0).numpy()).save(folder / f"{number:05}.png")
        shutil.rmtree(root / part, ignore_errors=True)
        draft.rename(root / part)
    return root


def first_images(folder: ImageSet, names: list[str], limit: int) -> tuple[ImageSet, Tensor]:
    """Return up to `limit` images of each of these classes, and their places in `names`."""
    by_class: dict[str | None, list[Path]] = {name: [] for name in names}
    for path, name in zip(folder.images, folder.subfolders(), strict=True):
        by_class.get(name, []).append(path)
    chosen = [(x, label) for label, name in enumerate(names) for x in by_class[name][:limit]]
    labels = torch.tensor([label for _, label in chosen])
    return ImageSet([path for path, _ in chosen], root=folder.root), labels


def open_model(arguments: argparse.Namespace) -> evt.OpenSetClassifier:
    """Attach to the named network, with any flags applied to its preprocessing."""
    network = open_network(arguments.model, arguments.weights)
    recipe = network.prepare or Preprocessing()
    if has_preprocessing_flags(arguments) and isinstance(recipe, Preprocessing):
        recipe = preprocessing_from(arguments, recipe)
    batching = {"batch_size": arguments.batch_size, "workers": arguments.workers}
    return evt.OpenSetClassifier(network, preprocessing=recipe, device="auto", **batching)


def build_task(root: Path, arguments: argparse.Namespace) -> Stored:
    """Hold out some classes, and embed the images."""
    train = find_images(root / "train")
    test = find_images(root / ("test" if (root / "test").is_dir() else "val"))
    names = sorted(filter(None, set(train.subfolders())))
    n_known = len(names) - max(round(UNKNOWN_SHARE * len(names)), 1)
    if n_known < 3:
        raise ValueError(f"{root} has {len(names)} classes; give four or more")
    generator = torch.Generator().manual_seed(arguments.seed)
    names = [names[index] for index in torch.randperm(len(names), generator=generator)]
    embedder = Embedder(open_model(arguments), arguments.cache)

    def embed(folder: ImageSet, classes: list[str]) -> tuple[Tensor, Tensor]:
        chosen, labels = first_images(folder, classes, arguments.images)
        rows, readable = embedder.whole(chosen)
        return rows, labels[readable]

    bank = embed(train, names[:n_known])
    rows, labels = embed(test, names)
    unknown = {"near_classes": rows[labels >= n_known]}
    if arguments.far:
        unknown["far_folder"] = embedder.whole(find_images(arguments.far))[0]
    seen = (labels < n_known).nonzero()[:, 0]
    seen = seen[torch.randperm(len(seen), generator=generator)]
    held_out, known = seen.tensor_split([round(CALIBRATION_SHARE * len(seen))])
    return Stored(
        train=bank[0],
        labels=bank[1],
        calibration=rows[held_out],
        calibration_labels=labels[held_out],
        known=rows[known],
        known_labels=labels[known],
        unknown=unknown,
        linear=fit_probe(*bank),
    )


def report(arguments: argparse.Namespace) -> None:
    root = arguments.data
    if root == Path("cifar100") and not root.is_dir():
        root = download_cifar100(arguments.cache / "cifar100")
    task = build_task(root, arguments)
    folder = arguments.export or arguments.cache / "task"
    stored.write(task, folder)
    sizes = task.train, task.calibration, task.known, *task.unknown.values()
    print("Images: {} train, {} calibration, {} known, {} unknown\n".format(*map(len, sizes)))
    peers.report_task(peers.measure(folder), BOOTSTRAP_DRAWS)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="compare", description=__doc__)
    add = parser.add_argument
    add("data", type=Path, metavar="DATA")
    add("--images", type=parse_count, default=30, help="of each class in each part (default: 30)")
    add("--far", type=Path, metavar="FOLDER", help="unknowns from another domain")
    add("--seed", type=int, default=0, help="for the held-out classes and the calibration images")
    add("--cache", type=Path, default=Path(".cache/compare"), help="default: %(default)s")
    add("--export", type=Path, metavar="FOLDER", help="write the task, for the other scripts")
    add_network_options(parser, "a torchvision name, timm:NAME or hf:NAME (default: %(default)s)")
    parser.set_defaults(model="hf:facebook/dinov2-small")
    command.run(report, parser, argv)


if __name__ == "__main__":
    main()
