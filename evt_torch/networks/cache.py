"""Keeping the embeddings of image files on disk, so that a pass that was stopped can go on."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor, nn

from .._support.warnings import warn
from ..data.images import ImageSet
from ..data.samples import Samples


class EmbeddingCache:
    """One file for each batch of `images`, in a subfolder of `cache`.

    That is named by a hash of the network, the `settings` and the files' sizes and dates. So
    nothing is ever taken from a pass over other data.
    """

    def __init__(self, cache: Path, images: ImageSet, network: nn.Module, settings: Any) -> None:
        self.images = images
        self.folder = cache / _hash_of(images, network, settings)
        self.n_saved = 0
        self.can_write = True

    def saved(self) -> Iterator[Samples]:
        """Yield the batches that an earlier pass has saved, and mark their images as done."""
        images = self.images
        images.done = 0
        images.unreadable = {}
        for self.n_saved in count():
            try:
                with safe_open(self._path(), "pt") as file:
                    notes = json.loads(file.metadata()["notes"])
                    tensors = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
            except (OSError, SafetensorError):  # this is where it stopped
                return
            images.unreadable |= dict(notes["unreadable"])
            positions = [x for x in range(images.done, notes["done"]) if x not in images.unreadable]
            images.done = notes["done"]
            targets = None if images.targets is None else images.targets[positions]
            yield Samples(tensors["embeddings"], targets, tensors.get("ranking"), notes["outputs"])

    def save(self, samples: Samples, start: int) -> None:
        """Write the batch that reaches from `start` to where the images are done now."""
        if not self.can_write:
            return
        unreadable = [(at, why) for at, why in self.images.unreadable.items() if at >= start]
        notes = {"done": self.images.done, "unreadable": unreadable, "outputs": samples.outputs}
        tensors = {"embeddings": samples.embeddings, "ranking": samples.ranking}
        kept = {key: x.cpu().contiguous() for key, x in tensors.items() if x is not None}
        draft = self._path().with_suffix(".draft")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            save_file(kept, draft, {"notes": json.dumps(notes)})
            draft.replace(self._path())
        except (OSError, SafetensorError) as error:
            warn(f"cannot write to {self.folder} ({error}), so this pass cannot be resumed")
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
