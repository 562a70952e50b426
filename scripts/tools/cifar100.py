"""Open-set recognition on CIFAR-100, from images to a table.

Trains a backbone on 80 classes, attaches each head, and treats the other 20 as unknown.
"""

import argparse
from pathlib import Path

import torch
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

import evt_torch as evt
from evt_torch.flags import parse_count
from evt_torch.saving.files import atomic_write
from scripts.common import cifar_backbone, cifar_data, cifar_new_classes, command, comparison
from scripts.common.cifar_backbone import Backbone
from scripts.common.cifar_data import Split, fingerprint
from scripts.common.stored import Stored

FULL = {"epochs": 15, "width": 32}
QUICK = {"epochs": 4, "width": 8}
QUICK_STRIDE = 5


def make_parser() -> argparse.ArgumentParser:
    """Build the parser of this script's flags."""
    parser = argparse.ArgumentParser("cifar100.py", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, help="a folder with train/CLASS/ and test/CLASS/ (default: download)")
    add("--cache", type=Path, default=Path(".cache/cifar100"), help="default: %(default)s")
    add("--checkpoint", type=Path, help="a backbone from an earlier run, to use without training")
    add("--quick", action="store_true", help="a narrow network on a fifth of the training images")
    add(
        "--epochs",
        type=parse_count,
        help=f"default: {FULL['epochs']}, or {QUICK['epochs']} with --quick",
    )
    add("--seed", type=int, default=0, help="for the choice of classes, splits and training")
    add("--new-classes", action="store_true", help="then teach each held-out class, and test that")
    comparison.add_arguments(parser)
    return parser


def prepare(arguments: argparse.Namespace) -> tuple[Backbone, Split]:
    """Return the backbone, trained now or earlier, and the split that goes with its classes."""
    backbone = cifar_backbone.load(arguments.checkpoint) if arguments.checkpoint else None
    if arguments.data:
        names, train, test = cifar_data.read_folders(arguments.data)
    else:
        names, train, test = cifar_data.download(arguments.cache)
    if arguments.quick:
        train = train.take(torch.arange(0, len(train.labels), QUICK_STRIDE))
    known = cifar_data.choose_known(names, arguments.seed) if backbone is None else backbone.classes
    split = cifar_data.split(names, train, test, known, arguments.seed)
    return cached_backbone(split, arguments) if backbone is None else backbone, split


def cached_backbone(split: Split, arguments: argparse.Namespace) -> Backbone:
    """Load the backbone for this split from the cache, after training it if it is not there."""
    preset = QUICK if arguments.quick else FULL
    epochs = arguments.epochs or preset["epochs"]
    width = preset["width"]
    seed = arguments.seed
    name = f"backbone-{fingerprint(*split.train)}-width{width}-epochs{epochs}-seed{seed}.ckpt"
    path = arguments.cache / name
    if not path.exists():
        with atomic_write(path) as draft:
            logs = arguments.cache / "logs"
            cifar_backbone.train(split, draft, logs=logs, epochs=epochs, width=width, seed=seed)
    print(f"Backbone: {path}")
    return cifar_backbone.load(path)


def cached_embeddings(backbone: Backbone, split: Split, cache: Path) -> dict[str, Tensor]:
    """Load the embeddings of each part from the cache, after making them if they are not there."""
    parts = split.parts()
    key = fingerprint(*backbone.state_dict().values(), *(part.pixels for part in parts.values()))
    path = cache / f"embeddings-{key}.pt"
    if not path.exists():
        model = evt.attach(backbone)
        loaders = {name: DataLoader(TensorDataset(*part), 256) for name, part in parts.items()}
        embeddings = {name: model.embed(loader).embeddings for name, loader in loaders.items()}
        with atomic_write(path) as draft:
            torch.save(embeddings, draft)
    try:
        return torch.load(path, map_location=backbone.device, weights_only=True)
    except Exception as error:  # torch.load raises many types on a damaged file
        raise ValueError(f"the cached {path} is damaged; delete it to embed again") from error


def report(arguments: argparse.Namespace) -> None:
    """Embed the images, and print the table of all heads."""
    arguments.cache.mkdir(parents=True, exist_ok=True)
    backbone, split = prepare(arguments)
    backbone.to("cuda" if torch.cuda.is_available() else "cpu").requires_grad_(False)
    z = cached_embeddings(backbone, split, arguments.cache)
    data = Stored(
        train=z["train"],
        labels=split.train.labels,
        calibration=z["calibration"],
        known=z["known"],
        known_labels=split.known.labels,
        unknown={"cifar100": z["unknown"]},
        linear=backbone.linear,
    )
    comparison.report(data, arguments)
    if arguments.new_classes:
        cifar_new_classes.report(backbone, data, *split.held_out)


def main(argv: list[str] | None = None) -> None:
    command.run(report, make_parser(), argv)


if __name__ == "__main__":
    main()
