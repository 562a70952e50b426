"""The one loop that runs a network over data, and a cache from which a stopped pass goes on."""

import hashlib
import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor, nn

from .._support import warn
from ..data import Batch, ImageSet, NetworkInputs, Samples
from .forward_pass import Outputs

Run: TypeAlias = Callable[[NetworkInputs, np.ndarray | None], Outputs]
"""Runs the network on one batch. The targets help a first pass to find the embedding."""


def embed_batches(batches: Iterable[Batch], run: Run, device: torch.device) -> Iterator[Samples]:
    """Yield the samples of each batch with their logits, and their embeddings on `device`."""
    for inputs, samples in batches:
        _, embeddings, logits = run(inputs, samples.targets)
        outputs = 0 if logits is None else logits.shape[1]
        yield replace(samples, embeddings=embeddings.to(device), logits=logits, outputs=outputs)


class EmbeddingCache:
    """Keeps one file for each batch of `images`, in a subfolder of `cache`.

    That is named by a hash of the network, the `settings` and the files' sizes and dates. So
    nothing is ever taken from a pass over other data.
    """

    def __init__(self, cache: Path, images: ImageSet, network: nn.Module, settings: Any) -> None:
        self.images = images
        self.folder = cache / _hash_of(images, network, settings)
        self.n_saved = 0
        self.can_write = True

    def resumed(
        self, whole: Iterator[Samples], rest: Iterator[Samples], device: torch.device
    ) -> Iterator[Samples]:
        """Yield the saved batches and then the `rest`, or with none saved the `whole` pass.

        Both are lazy passes over the images. Whatever they embed is saved.
        """
        fresh = whole
        start = 0
        if self._path().exists():
            yield from self._saved(device)
            fresh = rest
            start = self.images.done
        for samples in map(Samples.ranked, fresh):
            self._save(samples, start)
            start = self.images.done
            yield samples

    def _saved(self, device: torch.device) -> Iterator[Samples]:
        """Yield the batches that an earlier pass has saved, and mark their images as done."""
        images = self.images
        images.start_pass()
        for self.n_saved in count():
            try:
                with safe_open(self._path(), "pt") as file:
                    notes = json.loads(file.metadata()["notes"])
                    tensors = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
            except (OSError, SafetensorError):  # this is where it stopped
                return
            images.unreadable |= dict(notes["unreadable"])
            images.losses = Counter(notes.get("losses"))
            positions = [x for x in range(images.done, notes["done"]) if x not in images.unreadable]
            images.done = notes["done"]
            yield replace(
                images.describe(positions),
                embeddings=tensors["embeddings"].to(device),
                ranking=tensors.get("ranking"),
                outputs=notes["outputs"],
            )

    def _save(self, samples: Samples, start: int) -> None:
        """Write the batch that reaches from `start` to where the images are done now."""
        if not self.can_write:
            return
        unreadable = [(at, why) for at, why in self.images.unreadable.items() if at >= start]
        notes = {"done": self.images.done, "unreadable": unreadable, "outputs": samples.outputs}
        notes["losses"] = self.images.losses
        tensors = {"embeddings": samples.embeddings, "ranking": samples.ranking}
        kept = {key: x.cpu().contiguous() for key, x in tensors.items() if x is not None}
        draft = self._path().with_suffix(".draft")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            save_file(kept, draft, {"notes": json.dumps(notes)})
            draft.replace(self._path())
        except (OSError, SafetensorError) as error:
            warn("cache_not_written", folder=self.folder, error=error)
            self.can_write = False
        self.n_saved += 1

    def _path(self) -> Path:
        return self.folder / f"{self.n_saved:07}.safetensors"


def _hash_of(images: ImageSet, network: nn.Module, settings: Any) -> str:
    digest = hashlib.sha256(f"{network}{settings}".encode())
    for weight in network.state_dict().values():
        if isinstance(weight, Tensor):
            plain = weight.dequantize() if weight.is_quantized else weight
            digest.update(plain.cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    for image in images.images:
        path = Path(image)  # type: ignore[arg-type]
        digest.update(ascii(path.absolute()).encode())
        with suppress(OSError):  # a broken link
            status = path.stat()
            digest.update(f"{status.st_size} {status.st_mtime_ns}".encode())
    return digest.hexdigest()[:16]
