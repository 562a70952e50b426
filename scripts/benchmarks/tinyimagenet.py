"""The TinyImageNet open-set benchmark: our four heads beside pytorch-ood's detectors.

Each of five splits has 20 known and 180 unknown classes, and a published network. Every method has
its default settings, is fitted on the 10,000 training images of the known classes, and is tested on
all 10,000 validation images. The data is downloaded, unless you give local copies.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from importlib import import_module
from itertools import chain
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple, TypeAlias, cast

import torch
from torch import Tensor, nn

import evt_torch as evt
from evt_torch.analysis.evaluation.baselines import ranking_figures
from evt_torch.analysis.evaluation.text import METRICS
from scripts.benchmarks import peers
from scripts.common import command, tinyimagenet
from scripts.common.comparison import HEADS
from scripts.common.stored import Stored, make_linear
from scripts.common.table import markdown

PUBLISHED = {"closed-set accuracy": 84.2, "AUROC of max logit": 83.0}
TOLERANCE = 0.2  # in points; about what a subset of the unknown images changes
COLUMNS = {key: METRICS[key][0] for key in ("auroc", "fpr95_knowns_rejected", "oscr", "aurc")}

Figures: TypeAlias = dict[str, Any]


class EmbeddedSplit(NamedTuple):
    """Holds what the network makes of a split's images. All methods share it."""

    train: evt.Embedded
    known: evt.Embedded
    unknown: evt.Embedded


def embed_split(network: nn.Module, split: tinyimagenet.Split, cache: Path) -> EmbeddedSplit:
    model = evt.attach(network, preprocessing=tinyimagenet.PREPROCESSING, device="auto")
    return EmbeddedSplit(*(model.embed(images, cache=cache) for images in split))


def measure_heads(network: nn.Module, data: EmbeddedSplit) -> Iterator[tuple[str, Figures]]:
    """Yield the figures of each head, through `attach` and `evaluate`."""
    for name in HEADS:
        model = evt.attach(network, getattr(evt, name)(), labels="outputs", device="auto")
        model.fit(data.train)
        yield f"`{name}`", model.evaluate(data.known, unknown=data.unknown).to_dict()


def measure_peers(final_layer: nn.Linear, data: EmbeddedSplit) -> Iterator[tuple[str, Figures]]:
    """Yield the figures of each other detector, with the classifier's own labels."""
    linear = make_linear(final_layer.weight.detach().cpu(), None)
    train, known, unknown = (part.embeddings.cpu() for part in data)
    train_labels = cast(Tensor, data.train.labels).cpu()
    known_labels = cast(Tensor, data.known.labels).cpu()
    correct = linear(known).argmax(dim=1) == known_labels
    accuracy = float(correct.double().mean())

    ood = import_module("pytorch_ood.detector")
    max_logit = "max logit", lambda z: ood.MaxLogit.score(linear(z))
    task = Stored(train, train_labels, known[:0], known, known_labels, {}, linear)
    for name, score in chain([max_logit], peers.peers(task)):
        figures = ranking_figures(score(known), [score(unknown)], correct)
        yield name, figures | {"accuracy": accuracy}


def check_reproduction(max_logit: list[Figures], has_all_splits: bool) -> None:
    """Print the published figures beside ours, and raise an error if they differ."""
    keys = "accuracy", "auroc"
    for (title, published), key in zip(PUBLISHED.items(), keys, strict=True):
        measured = 100 * mean(figures[key] for figures in max_logit)
        print(f"{title}: {measured:.1f} (published, for all five splits: {published:.1f})")
        if has_all_splits and abs(measured - published) > TOLERANCE:
            raise ValueError(f"the {title} is not the published one; check the images and weights")


def table_row(name: str, splits: list[Figures], max_logit: list[Figures]) -> dict[str, str]:
    """Return the means over the splits, and the worst and best lead in AUROC over max logit."""
    row = {"method": name}
    row |= {title: f"{100 * mean(x[key] for x in splits):.1f}" for key, title in COLUMNS.items()}
    pairs = zip(splits, max_logit, strict=True)
    leads = [100 * (own["auroc"] - other["auroc"]) for own, other in pairs]
    row["AUROC against max logit"] = f"{min(leads):+.1f} to {max(leads):+.1f}"
    return row


@torch.no_grad()
def report(arguments: argparse.Namespace) -> None:
    import_module("pytorch_ood")  # now, and not after the first split
    repository = arguments.repository or tinyimagenet.download_repository(arguments.cache)
    images = arguments.images or tinyimagenet.download_images(arguments.cache)
    known_classes = tinyimagenet.read_known_classes(repository)
    numbers = sorted(set(arguments.splits or range(len(known_classes))))

    results: dict[str, list[Figures]] = defaultdict(list)
    for number in numbers:
        network = tinyimagenet.load_network(repository, number)
        split = tinyimagenet.list_split(images, known_classes[number])
        sizes = len(split.train), len(split.known), len(split.unknown)
        print("Split {}: {:,} training, {:,} known and {:,} unknown images".format(number, *sizes))
        data = embed_split(network, split, arguments.cache / "embeddings")
        final_layer = cast(nn.Linear, network[-1])
        for name, figures in chain(measure_heads(network, data), measure_peers(final_layer, data)):
            results[name].append(figures)

    print()
    check_reproduction(results["max logit"], len(numbers) == len(known_classes))
    rows = [table_row(name, splits, results["max logit"]) for name, splits in results.items()]
    print(f"\n{markdown(rows)}")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("tinyimagenet", description=__doc__)
    add = parser.add_argument
    add("--images", type=Path, metavar="FOLDER", help="an unpacked tiny-imagenet-200")
    hint = "a clone of github.com/sgvaze/osr_closed_set_all_you_need, for the splits and weights"
    add("--repository", type=Path, metavar="FOLDER", help=hint)
    add("--splits", type=int, nargs="+", choices=range(5), help="default: all five")
    hint = "the folder for downloads and embeddings (default: %(default)s)"
    add("--cache", type=Path, default=Path(".cache/tinyimagenet"), help=hint)
    command.run(report, parser, argv)


if __name__ == "__main__":
    main()
