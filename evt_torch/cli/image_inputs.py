"""Samples from a folder of images, through the network that a head file remembers."""

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from ..classifier import OpenSetClassifier, attach
from ..classifier.forward_pass import Outputs, run_network
from ..heads import Head
from ..inputs.batches import NetworkInputs
from ..inputs.images import Preprocessing, find_images, load_network, read_batches
from ..inputs.images.options import preprocessing_from
from .messages import note, shows_progress
from .samples import Samples


class ImageReader:
    """The flags overrule what `head.metadata` says. `model` has the network and `head`."""

    def __init__(self, arguments: argparse.Namespace, head: Head, beside: Path) -> None:
        saved = head.metadata.get("network", {})
        if not (name := arguments.model or saved.get("model")):
            raise ValueError(
                "a folder of images needs a network; name it with --model and --weights"
            )
        weights = arguments.weights or _find(saved.get("weights", "DEFAULT"), beside)
        network, preprocessing = load_network(name, weights)
        if "preprocessing" in saved:
            preprocessing = Preprocessing(**saved["preprocessing"])
        self.preprocessing = preprocessing_from(arguments, preprocessing)
        self.model: OpenSetClassifier = attach(network.to(arguments.device), head)
        self.batching = arguments.batch_size, arguments.workers
        self.description: dict[str, Any] = {
            "model": name,
            "weights": str(Path(weights).resolve()) if Path(weights).is_file() else weights,
            "preprocessing": asdict(self.preprocessing),
        }
        side = self.preprocessing.crop
        try:
            self.model.embed(blank := torch.zeros(1, 3, side, side))
            self.outputs = self._run(blank).output.shape[1]
        except (AssertionError, RuntimeError) as error:
            raise ValueError(
                f"{name} cannot take {side} pixels ({error}); change --crop"
            ) from error

    def _run(self, pixels: Tensor) -> Outputs:
        assert self.model.source is not None
        return run_network(self.model.classifier, NetworkInputs((pixels,), {}), self.model.source)

    def __call__(self, root: Path) -> Samples:
        folder = find_images(root)
        embeddings, predicted, read = [], [], []
        unreadable: dict[str, str] = {}
        with tqdm(desc=root.name, total=len(folder.images), disable=not shows_progress()) as bar:
            for batch in read_batches(folder.images, self.preprocessing, *self.batching):
                logits, rows = self._run(batch.pixels)
                embeddings.append(rows.cpu())
                predicted.append(logits.argmax(dim=1).cpu())
                read += batch.positions
                unreadable |= {
                    folder.name(folder.images[i]): why for i, why in batch.failed.items()
                }
                bar.update(len(batch.positions) + len(batch.failed))

        for name, reason in unreadable.items():
            note(f"cannot read {root / name}: {reason}")
        if count := len(folder.others):
            examples = ", ".join(map(folder.name, folder.others[:3]))
            note(f"passed over {count} file(s) in {root} that are no images: {examples}")
        if not read:
            raise ValueError(f"none of the {len(unreadable)} images in {root} can be read")
        if unreadable:
            note(f"{len(unreadable)} of {len(folder.images)} images in {root} are unreadable")
        paths, classes = [folder.images[i] for i in read], folder.classes()
        labels = [label for i in read if (label := classes[i]) is not None]
        return Samples(
            source=root,
            embeddings=torch.cat(embeddings),
            names=list(map(folder.name, paths)),
            labels=labels if len(labels) == len(read) else None,
            predicted=torch.cat(predicted),
            paths=paths,
            unreadable=unreadable,
        )


def _find(weights: str, beside: Path) -> str:
    """A head file and its weights may have moved together."""
    neighbour = beside.with_name(Path(weights).name)
    return str(neighbour) if not Path(weights).is_file() and neighbour.is_file() else weights
