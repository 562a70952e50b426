"""The passes that one call of a model makes over its data."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..data import (
    EMPTY_DATA,
    DataReader,
    FeatureFile,
    ImageSet,
    NetworkInputs,
    Preprocessing,
    Samples,
)
from ..heads import Head
from ..heads.layer_choice import join_samples
from ..heads.origins import check_input_size
from ..heads.reading import blocks_for, read_for
from ..networks.cache import hash_network
from ..networks.embedding import Embedder, Run
from ..networks.forward_pass import Outputs
from ..networks.layers import EmbeddingSource
from ..networks.locating import FoundEmbedding
from ..networks.precision import HALF_ROUNDING, Precision, rounding

Find = Callable[[NetworkInputs, np.ndarray | None], FoundEmbedding]


def is_embedded(data: Any) -> bool:
    """Return whether a source holds embeddings already, so that no network has to run."""
    return isinstance(data, FeatureFile | Samples)


class Passes:
    """Turns sources, as `as_source` gives them, into samples for a `head`.

    Args:
        run: Runs the `network` in this `precision`.
        known_source: Returns where the embedding is, or None until a first batch has shown it.
        keeps_logits: If not, only the ranking of the best outputs is kept.
    """

    def __init__(
        self,
        head: Head,
        reader: DataReader,
        network: torch.nn.Module,
        precision: Precision,
        run: Run,
        known_source: Callable[[], EmbeddingSource | None],
        cache: Path | None,
        keeps_logits: bool,
    ) -> None:
        self.head = head
        self.reader = reader
        self._network = network
        self._precision = precision
        self._known_source = known_source
        self._embedder = Embedder(
            reader,
            run,
            head.device,
            identify=self._identify,
            tolerance=rounding(network, reader.device, precision),
            cache_folder=cache,
            keeps_logits=keeps_logits,
            is_sharded=head.sharded,
        )

    def blocks(self, data: Any) -> Iterator[Samples]:
        """Yield the samples block by block, and warn if they are unlike those of the head's fit."""
        if is_embedded(data):
            yield from blocks_for(self.head, data)
            return
        first_run = self._embedder.run if self._known_source() is None else None
        sizes = set()
        for samples in self._embedder.embed(data, first_run):
            if samples.input_size not in sizes:
                check_input_size(self.head.provenance, samples.input_size)
                sizes.add(samples.input_size)
            yield self._as_fitted(samples)

    def samples(self, data: Any, max_bytes: float | None = torch.inf) -> Samples:
        """Return the `blocks` as one. `max_bytes` is as in `Samples.join`."""
        if not is_embedded(data):
            return joined(data, self.blocks(data), max_bytes)
        reads_labels = self.reader.reads_labels
        keeps_logits = self._embedder.keeps_logits
        return read_for(self.head, data, reads_labels=reads_labels, keeps_logits=keeps_logits)

    def samples_for_fit(self, data: Any) -> Samples:
        """Return all the samples, which need not suit the head's last fit."""
        return joined(data, self._embedder.embed(data))

    def start(self, data: Any, find: Find) -> tuple[FoundEmbedding, Iterator[Samples]]:
        """Let `find` take the first batch. Return what it found, and the pass that has begun."""
        found = []

        def first_run(inputs: NetworkInputs, targets: np.ndarray | None) -> Outputs:
            found.append(find(inputs, targets))
            return outputs_of(found[0], inputs, self._precision, self._embedder.run)

        blocks = self._embedder.embed(data, first_run)
        first = next(blocks, None)
        if first is None:
            raise ValueError(EMPTY_DATA)
        return found[0], map(self._as_fitted, chain([first], blocks))

    def _as_fitted(self, samples: Samples) -> Samples:
        """Join the layers, if a fit has said how. A cache holds them unjoined, for any fit."""
        source = self._known_source()
        if source is None or source.is_unjoined:
            return samples
        return join_samples(samples, source, source)

    def _identify(self) -> str:
        """Return a hash of all that is known to decide an image's embedding."""
        source = self._known_source()
        prepare = self.reader.preparation.prepare
        settings = {
            "source": source and [*source.place(), source.output],
            "recipe": asdict(prepare) if isinstance(prepare, Preprocessing) else None,
            "is_half": self._embedder.tolerance == HALF_ROUNDING,
        }
        if self.reader.allow_truncated:  # other calls must not be served such images
            settings["allow_truncated"] = True
        return hash_network(self._network, settings)


def outputs_of(
    found: FoundEmbedding, inputs: NetworkInputs, precision: Precision, run: Run
) -> Outputs:
    """Return a first batch's outputs. It was `found` in float32, and perhaps on a part of it."""
    is_whole = len(found.outputs.embeddings) == len(inputs.main)
    return found.outputs if is_whole and precision == "float32" else run(inputs, None)


def joined(data: Any, blocks: Iterator[Samples], max_bytes: float | None = torch.inf) -> Samples:
    """Return the `blocks` of a pass over `data` as one, with the files that it could not read."""
    samples = Samples.join(blocks, max_bytes)
    if not isinstance(data, ImageSet):
        return samples
    unreadable = {
        str(data.file(position) or position): why for position, why in data.unreadable.items()
    }
    return replace(samples, unreadable=unreadable)
