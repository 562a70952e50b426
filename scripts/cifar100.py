"""Open-set recognition on CIFAR-100, from images to a table.

Trains a backbone on 80 classes, attaches each head, and treats the other 20 as unknown.
"""

import argparse
import sys
from pathlib import Path

import cifar_backbone
import cifar_data
import torch
from cifar_backbone import Backbone
from cifar_data import Split, fingerprint
from table import auroc, markdown, share, softmax_score
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

import evt_torch as evt
from evt_torch._files import replacing
from evt_torch.stats import conformal_p_value, count_at_least

FULL = {"epochs": 15, "width": 32}
QUICK = {"epochs": 4, "width": 8}
QUICK_STRIDE = 5


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, help="a folder with train/CLASS/ and test/CLASS/ (default: download)")
    add("--cache", type=Path, default=Path(".cache/cifar100"), help="default: %(default)s")
    add("--checkpoint", type=Path, help="a backbone from an earlier run, to use without training")
    add("--quick", action="store_true", help="a narrow network on a fifth of the training images")
    add("--epochs", type=int, help=f"default: {FULL['epochs']}, or {QUICK['epochs']} with --quick")
    add("--alpha", type=float, default=0.05, help="the false-rejection rate to aim for")
    add("--seed", type=int, default=0, help="for the choice of classes, splits and training")
    arguments = parser.parse_args(argv)
    if arguments.epochs is not None and arguments.epochs < 1:
        parser.error("--epochs must be at least 1")
    return arguments


def prepare(arguments: argparse.Namespace) -> tuple[Backbone, Split]:
    """The backbone, trained now or earlier, and the split that goes with its classes."""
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
    preset = QUICK if arguments.quick else FULL
    epochs, width, seed = arguments.epochs or preset["epochs"], preset["width"], arguments.seed
    name = f"backbone-{fingerprint(*split.train)}-width{width}-epochs{epochs}-seed{seed}.ckpt"
    if not (path := arguments.cache / name).exists():
        with replacing(path) as draft:
            cifar_backbone.train(
                split.train, split.classes, draft, epochs=epochs, width=width, seed=seed
            )
    print(f"Backbone: {path}")
    return cifar_backbone.load(path)


def cached_embeddings(backbone: Backbone, split: Split, cache: Path) -> dict[str, Tensor]:
    parts = split.parts()
    key = fingerprint(*backbone.state_dict().values(), *(part.pixels for part in parts.values()))
    if not (path := cache / f"embeddings-{key}.pt").exists():
        model = evt.attach(backbone)
        loaders = {name: DataLoader(TensorDataset(*part), 256) for name, part in parts.items()}
        embeddings = {name: model.embed(loader).embeddings for name, loader in loaders.items()}
        with replacing(path) as draft:
            torch.save(embeddings, draft)
    try:
        return torch.load(path, map_location=backbone.device, weights_only=True)
    except Exception as error:  # torch.load raises many types on a damaged file
        raise ValueError(f"the cached {path} is damaged; delete it to embed again") from error


def row(
    name: str, scores: list[Tensor], rejected: list[Tensor], uncalibrated: Tensor | None
) -> dict[str, str]:
    """A table row, from the scores and verdicts of the known and then the unknown images."""
    return {
        "method": name,
        "AUROC": f"{auroc(*scores):.1f}",
        "false rejections": share(rejected[0]),
        "unknowns caught": share(rejected[1]),
        "before calibrate": "" if uncalibrated is None else share(uncalibrated),
    }


def softmax_row(logits: dict[str, Tensor], alpha: float) -> dict[str, str]:
    """The baseline, with a conformal threshold from the same calibration images."""
    held_out, *scores = (softmax_score(logits[n]) for n in ("calibration", "known", "unknown"))
    reference = count_at_least(held_out)
    p_values = [conformal_p_value(score, *reference) for score in scores]
    return row("max softmax", scores, [p <= alpha for p in p_values], None)


def head_row(model: evt.OpenSetClassifier, z: dict[str, Tensor], labels: Tensor) -> dict[str, str]:
    """What `model.fit(train, calibration=...)` does, on embeddings that all heads share."""
    head = model.head.fit(z["train"], labels)
    before = head(z["known"]).unknown
    head.calibrate(z["calibration"])
    verdicts = head(z["known"]), head(z["unknown"])
    scores, rejected = [v.score for v in verdicts], [v.unknown for v in verdicts]
    return row(type(head).__name__, scores, rejected, before)


def report(arguments: argparse.Namespace) -> None:
    alpha = arguments.alpha
    gevc, gpdc, evm = evt.GEVC(alpha=alpha), evt.GPDC(alpha=alpha), evt.EVM(alpha=alpha)
    arguments.cache.mkdir(parents=True, exist_ok=True)
    backbone, split = prepare(arguments)
    backbone.to("cuda" if torch.cuda.is_available() else "cpu").requires_grad_(False)
    z = cached_embeddings(backbone, split, arguments.cache)
    logits = {name: backbone.linear(embeddings) for name, embeddings in z.items()}
    outside_largest_class = len(split.train.labels) - int(split.train.labels.bincount().max())
    evm.k = min(evm.k, outside_largest_class)  # only matters for a small --data

    rows = [softmax_row(logits, alpha)]
    rows += [head_row(evt.attach(backbone, h), z, split.train.labels) for h in (gevc, gpdc, evm)]
    correct = logits["known"].argmax(dim=1).cpu() == split.known.labels
    print("Images: " + ", ".join(f"{len(embeddings):,} {name}" for name, embeddings in z.items()))
    print(f"Closed-set accuracy on {len(split.classes)} classes: {share(correct)}")
    print(f"Rates at alpha = {alpha:g}\n")
    print(markdown(rows))


def main(argv: list[str] | None = None) -> None:
    try:
        report(parse(argv))
    except (OSError, ValueError) as error:
        sys.exit(f"cifar100.py: {error}")


if __name__ == "__main__":
    main()
