"""Samples from image files, through the network that a head file remembers."""

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torch import Tensor
from tqdm import tqdm

from ...classifier import OpenSetClassifier, attach
from ...classifier.forward_pass import predicted_classes, run_network
from ...heads import Head
from ...inputs.batches import NetworkInputs
from ...inputs.images import (
    IMAGE_SUFFIXES,
    Folder,
    Preprocessing,
    find_images,
    is_own_network,
    load_network,
    read_batches,
)
from ...inputs.options import preprocessing_from
from ..messages import note, shows_progress
from .samples import Samples


def is_images(path: Path) -> bool:
    return path.is_dir() or path.suffix.lower() in IMAGE_SUFFIXES


def list_images(paths: Sequence[Path], relative: bool) -> Folder:
    """Those of files and folders. If `relative`, one folder's images are named from within it."""
    if relative and len(paths) == 1 and paths[0].is_dir():
        return find_images(paths[0])
    parts = [find_images(x) if x.is_dir() else Folder(x, [x], []) for x in paths]
    images = [path for part in parts for path in part.images]
    return Folder(Path(), images, [path for part in parts for path in part.others])


class ImageReader:
    """The flags overrule what `head.metadata` says. `model` has the network and `head`."""

    def __init__(self, arguments: argparse.Namespace, head: Head, beside: Path) -> None:
        saved = head.metadata.get("network", {})
        name = _model_name(arguments, saved)
        weights = arguments.weights or _find(saved.get("weights", "DEFAULT"), beside)
        network, preprocessing = load_network(name, weights)
        if "preprocessing" in saved:
            preprocessing = Preprocessing(**saved["preprocessing"])
        self.preprocessing = preprocessing_from(arguments, preprocessing)
        self.description: dict[str, Any] = {
            "model": name,
            "weights": str(Path(weights).resolve()) if Path(weights).is_file() else weights,
            "preprocessing": asdict(self.preprocessing),
        }
        if hasattr(network, "transform_input"):
            wanted = _transforms_input(arguments, saved, bool(network.transform_input))
            vars(network)["transform_input"] = self.description["transform_input"] = wanted
        network.to(arguments.device)
        self.model: OpenSetClassifier = attach(network, head, output=arguments.returns)
        self.batching = arguments.batch_size, arguments.workers
        self.outputs: int | None = None  # of the network, once it has run

    def __call__(self, folder: Folder, has_classes: bool) -> Iterator[Samples]:
        """A block for each batch. The last one lists the unreadable images."""
        root, classes = folder.root, folder.classes()
        unreadable: dict[str, str] = {}
        block = None
        with tqdm(desc=root.name, total=len(folder.images), disable=not shows_progress()) as bar:
            for batch in read_batches(folder.images, self.preprocessing, *self.batching):
                unreadable |= {folder.name(folder.images[i]): x for i, x in batch.failed.items()}
                bar.update(len(batch.positions) + len(batch.failed))
                if not batch.positions:
                    continue
                if block is not None:
                    yield block
                paths = [folder.images[i] for i in batch.positions]
                labels = [x for i in batch.positions if has_classes and (x := classes[i])]
                rows, predicted = self._run(batch.pixels)
                names, known = list(map(folder.name, paths)), len(labels) == len(paths)
                block = Samples(root, rows, names, labels if known else None, predicted, paths)
        _report_skipped(folder, unreadable, any_read=block is not None)
        assert block is not None
        block.unreadable.update(unreadable)
        yield block

    def _run(self, pixels: Tensor) -> tuple[Tensor, Tensor | None]:
        """The embeddings, and the classes that any logits predict."""
        try:
            if self.model.source is None or self.model.source.output is None:
                self.model.embed(pixels)  # finds the embedding, unless the head remembers it
            source = self.model.source
            assert source is not None
            output, rows = run_network(self.model.classifier, NetworkInputs((pixels,), {}), source)
        except (AssertionError, RuntimeError) as error:
            raise ValueError(
                f"{self.description['model']} failed on images of {pixels.shape[-1]} pixels "
                f"({error}); change --crop, or lower --batch-size"
            ) from error
        self.outputs = output.shape[1]
        return rows.cpu(), predicted_classes(output, source)


def _model_name(arguments: argparse.Namespace, saved: dict[str, Any]) -> str:
    if not (name := arguments.model or saved.get("model")):
        raise ValueError("images need a network; name it with --model and --weights")
    if is_own_network(name) and not arguments.model:
        raise ValueError(
            f"a head file never causes code to run; if you trust that code, add --model {name}"
        )
    return name


def _transforms_input(arguments: argparse.Namespace, saved: dict[str, Any], default: bool) -> bool:
    if arguments.transform_input is not None:
        return arguments.transform_input
    if saved and "transform_input" not in saved:  # before 0.4, checkpoints were fitted without it
        return saved.get("weights", "DEFAULT") in ("DEFAULT", "IMAGENET1K_V1")
    return saved.get("transform_input", default)


def _report_skipped(folder: Folder, unreadable: dict[str, str], any_read: bool) -> None:
    root, total = folder.root, len(folder.images)
    where = f"in {root}" if root.parts else "given"
    if len(unreadable) == total == 1:
        raise ValueError(f"cannot read {folder.images[0]}: {next(iter(unreadable.values()))}")
    for name, reason in unreadable.items():
        note(f"cannot read {root / name}: {reason}")
    if count := len(folder.others):
        examples = ", ".join(map(folder.name, folder.others[:3]))
        note(f"passed over {count} file(s) {where} that are no images: {examples}")
    if not any_read:
        raise ValueError(f"none of the {total} images {where} can be read")
    if unreadable:
        note(f"{len(unreadable)} of {total} images {where} are unreadable")


def _find(weights: str, beside: Path) -> str:
    """A head file and its weights may have moved together."""
    neighbour = beside.with_name(Path(weights).name)
    return str(neighbour) if not Path(weights).is_file() and neighbour.is_file() else weights
