"""The one loop that runs a network over data, with any cache, and shared among any processes."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice, tee
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch

from .._support import map_ahead, subsample, thread_count, thread_pool, track, warn
from ..data import DecodedBatch, Features, ImageSet, NetworkInputs, Positions, sharing
from ..data.images.contents import key_of, read_content
from ..data.spec import PixelScale
from .cache import CHECKED_IMAGES, EmbeddingCache, Entry, Keys, Stored
from .forward_pass import Outputs
from .reading import Batch, DataReader

Run: TypeAlias = Callable[[NetworkInputs, np.ndarray | None], Outputs]
"""Runs the network on one batch. The targets help a first pass to find the embedding."""

READ_AHEAD = 2  # batches of the cache, so that one is ready while another waits behind a write
FIRST_IMAGES = 8  # show the embedding as well as a whole batch, and are never taken from a cache


def embed_batches(batches: Iterable[Batch], run: Run) -> Iterator[Features]:
    """Yield the samples of each batch with their embeddings and logits."""
    for inputs, samples in batches:
        scale = PixelScale.of(inputs.main)  # first, as the network may work in place
        yield _with_outputs(replace(samples, pixel_scale=scale), inputs, run)


def _with_outputs(samples: Features, inputs: NetworkInputs, run: Run) -> Features:
    _, embeddings, logits = run(inputs, samples.targets)
    outputs = 0 if logits is None else logits.shape[1]
    return replace(
        samples, embeddings=embeddings, logits=logits, outputs=outputs, input_size=inputs.image_size
    )


class _EmbeddedImages(NamedTuple):
    """A `DecodedBatch` whose pixels have become `samples`, which have no names or classes yet."""

    samples: Features
    positions: list[int]
    failed: dict[int, str]
    losses: list[list[Any]]
    keys: Keys

    @classmethod
    def of(cls, entries: Mapping[int, Entry], failed: dict[int, str]) -> "_EmbeddedImages":
        """Join single images, in the order of their positions."""
        positions = sorted(entries)
        if not positions:
            return cls(Features(), [], failed, [], {})
        embeddings, logits, losses, sizes = zip(*(entries[at] for at in positions), strict=True)
        size = sizes[0] if len(set(sizes)) == 1 else None
        samples = Features(torch.stack(embeddings), input_size=size)
        if logits[0] is not None:
            samples = replace(samples, logits=torch.stack(logits), outputs=len(logits[0]))
        return cls(samples, positions, failed, list(losses), {})

    def entries(self) -> dict[int, Entry]:
        """Return each image on its own, by its position."""
        samples = self.samples.to(torch.device("cpu"))
        logits = [None] * len(samples) if samples.logits is None else samples.logits
        rows = zip(self.positions, samples.embeddings, logits, self.losses, strict=True)
        size = samples.input_size
        return {at: Entry(embedding, own, lost, size) for at, embedding, own, lost in rows}


@dataclass
class Embedder:
    """Embeds the data of one call.

    Attributes:
        device: Where the embeddings are wanted.
        keeps_logits: If not, only the ranking of the best outputs is kept.
        identify: Returns what `hash_network` does, once the embedding has been found. Without it
            there is no cache, and all ranks are taken to have the same network.
        tolerance: By how much two passes over one image may differ.
        cache_folder: Where to keep the embeddings of image files, if anywhere.
        is_sharded: Whether the head joins what the ranks give it, whatever their networks.
    """

    reader: DataReader
    run: Run
    device: torch.device
    keeps_logits: bool = False
    identify: Callable[[], str] | None = None
    tolerance: float = 0.0
    cache_folder: Path | None = None
    is_sharded: bool = False

    def embed(self, data: Any, first_run: Run | None = None) -> Iterator[Features]:
        """Yield the samples of a source block by block, in their order, on every rank.

        Any `first_run` takes the first batch, on all ranks alike, so as to find the embedding.
        """
        if isinstance(data, ImageSet):
            blocks = self._of_images(data, first_run)
        elif sharing.is_dealt_out(data):
            blocks = self._of_dealt_loader(data, first_run)
        else:
            blocks = self._of_batches(data, first_run)
        return (self._thinned(samples).to(self.device) for samples in blocks)

    def _of_batches(self, data: Any, first_run: Run | None) -> Iterator[Features]:
        if sharing.gives_one_share(data) and self.reader.reads_labels and not self.is_sharded:
            warn("one_share")
        batches = self.reader.batches(data)
        if first_run is not None:
            yield from embed_batches(islice(batches, 1), first_run)
        yield from embed_batches(batches, self.run)

    def _of_dealt_loader(self, loader: Any, first_run: Run | None) -> Iterator[Features]:
        """Yield the loader's whole data set, of which its sampler would give one rank's share."""

        def embed(batches: Sequence[Positions], run: Run = self.run) -> Iterator[Features]:
            return embed_batches(self.reader.batches(sharing.loader_of(loader, batches)), run)

        batches = sharing.all_batches(loader)
        if first_run is not None:
            yield from embed(batches[:1], first_run)
            batches = batches[1:]
        if self._is_shared(batches, lambda: None):
            yield from sharing.in_turns(lambda own: map(self._to_send, embed(own)), batches)
        else:
            yield from embed(batches)

    def _of_images(self, images: ImageSet, first_run: Run | None) -> Iterator[Features]:
        """Yield the readable images, and keep `images` informed of what the pass has found."""
        outputs = ("embeddings", "logits", "ranking", "outputs", "input_size")
        batches = (batch[:4] for batch in self._image_batches(images, first_run))
        for embedded, samples in images.in_one_pass(batches, self.reader.on_unreadable):
            yield replace(samples, **{name: getattr(embedded, name) for name in outputs})

    def _image_batches(self, images: ImageSet, first_run: Run | None) -> Iterator[_EmbeddedImages]:
        """Yield any first batch, and then the others from the cache, this rank or another."""
        rest = range(len(images))
        first = _EmbeddedImages.of({}, {})
        # Labels that are numbers help to tell logits from features, the more the better.
        has_numbers = images.targets is not None and images.targets.dtype != object
        size = self.reader.image_batch_size
        first_size = size if has_numbers else min(size, FIRST_IMAGES)
        while first_run is not None and rest and not first.positions:
            first = self._run_once(images, rest[:first_size], first_run)
            rest = rest[first_size:]
            yield first

        embed = partial(self._run_on, images)
        if self.cache_folder is not None:
            self._start_cache(images, rest, first)
            embed = partial(self._run_with_cache, images)
        batches = sharing.in_batches(rest, size)
        is_shared = images.has_only_files() and self._is_shared(batches, lambda: _hash(images))

        def to_send(own: Sequence[Positions]) -> Iterator[_EmbeddedImages]:
            return (x._replace(samples=self._to_send(x.samples)) for x in embed(own))

        embedded = sharing.in_turns(to_send, batches) if is_shared else embed(batches)
        yield from track(embedded, "embedding", len(batches))

    def _run_on(self, images: ImageSet, batches: Iterable[Positions]) -> Iterator[_EmbeddedImages]:
        """Decode and run each of these `batches`."""
        for decoded in self.reader.decode(images, batches, self.cache_folder is not None):
            yield _run_decoded(images, decoded, self.run)

    def _run_once(self, images: ImageSet, positions: Positions, run: Run) -> _EmbeddedImages:
        (decoded,) = self.reader.decode(images, [positions], self.cache_folder is not None)
        return _run_decoded(images, decoded, run)

    # The cache.

    @cached_property
    def _cache(self) -> EmbeddingCache:
        assert self.cache_folder is not None
        return EmbeddingCache(self.cache_folder, self._identity, self.tolerance)

    def _start_cache(self, images: ImageSet, rest: range, first: _EmbeddedImages) -> None:
        """Check the cache on images from all over the `rest`, and add the `first` batch to it."""
        self._verified(images, self._cache.read(_keys(images, subsample(rest, CHECKED_IMAGES))))
        self._cache.save(first.keys, first.entries())
        self._cache.warn_of_failure()

    def _verified(self, images: ImageSet, stored: Mapping[int, Stored]) -> dict[int, Entry]:
        def run_again(positions: Positions) -> dict[int, Entry]:
            # One by one, as images from far apart may differ in size.
            each = (self._run_once(images, [at], self.run).entries() for at in positions)
            return {at: entry for entries in each for at, entry in entries.items()}

        return self._cache.verified(stored, run_again)

    def _run_with_cache(
        self, images: ImageSet, batches: Iterable[Positions]
    ) -> Iterator[_EmbeddedImages]:
        """Yield each of these `batches`, for which only the images that the cache lacks are run."""
        cache = self._cache
        threads = thread_count()
        # The disk's one thread finishes its writes, even after an error.
        with thread_pool(threads) as hashers, ThreadPoolExecutor(1, "evt_torch") as disk:
            all_keys = map_ahead(hashers, partial(_keys, images), batches, threads)
            read = map_ahead(disk, lambda keys: (keys, cache.read(keys)), all_keys, READ_AHEAD)
            # Decoding reads a few batches further than this loop.
            looked_up, ahead = tee((keys, self._verified(images, stored)) for keys, stored in read)
            missing = ([at for at in keys if at not in found] for keys, found in ahead)
            saving = None
            for (_, found), fresh in zip(looked_up, self._run_on(images, missing), strict=True):
                entries = fresh.entries()
                if saving is not None:
                    saving.result()
                saving = disk.submit(cache.save, fresh.keys, entries)
                cache.warn_of_failure()
                yield _EmbeddedImages.of(found | entries, fresh.failed)
            if saving is not None:
                saving.result()
        cache.warn_of_failure()

    # Several processes.

    @cached_property
    def _identity(self) -> str:
        return self.identify() if self.identify else ""

    def _is_shared(self, batches: Sequence[Positions], describe_data: Callable[[], Any]) -> bool:
        """Return whether the ranks take these `batches` in turns. One is not worth the wait."""

        def describe() -> tuple[Any, Any]:
            data = describe_data(), batches[0], batches[-1]
            return data, None if self.is_sharded else self._identity

        return len(batches) > 1 and sharing.ranks_share(describe)

    def _thinned(self, samples: Features) -> Features:
        return samples if self.keeps_logits else samples.ranked()

    def _to_send(self, samples: Features) -> Features:
        return self._thinned(samples).to(torch.device("cpu"))


def _run_decoded(images: ImageSet, decoded: DecodedBatch, run: Run) -> _EmbeddedImages:
    pixels, positions, failed, losses, keys = decoded
    samples = Features()
    if positions:
        targets = None if images.targets is None else images.targets[positions]
        samples = _with_outputs(Features(targets=targets), NetworkInputs((pixels,), {}), run)
    return _EmbeddedImages(samples, positions, failed, losses, keys)


def _keys(images: ImageSet, positions: Positions) -> Keys:
    return {position: key_of(read_content(images.file(position))) for position in positions}


def _hash(images: ImageSet) -> bytes:
    """Return a hash of all the paths, and of a few files: machines may keep others under them."""
    digest = hashlib.sha256(ascii([str(path) for path in images.images]).encode())
    for position in subsample(range(len(images)), CHECKED_IMAGES):
        digest.update(key_of(read_content(images.file(position))) or b"")
    return digest.digest()


def collect(data: Any, blocks: Iterable[Features], max_bytes: float | None) -> Features:
    """Return the `blocks` of a pass over `data` as one, with the files that it could not read."""
    samples = Features.join(blocks, max_bytes)
    if not isinstance(data, ImageSet):
        return samples
    unreadable = {str(data.file(at) or at): why for at, why in data.unreadable.items()}
    return replace(samples, unreadable=unreadable)
