"""Running a network on batch after batch: as fast as it can go, in parts that fit in memory."""

import time
from collections.abc import Callable
from typing import TypeVar

from torch import nn

from .._support import blocks, note
from ..data import NetworkInputs
from ..data.spec import EmbeddingSource, Precision
from .devices import LONG_PASS, is_out_of_memory, warn_of_idle_gpu
from .forward_pass import Outputs, device_of, run_network, to_network
from .precision import autocast
from .tuning import faster_copy, memory_format

T = TypeVar("T")

CPU_PIXELS = 8 * 224**2  # at once, so that the activations stay in the processor's cache
# From so many pixels on, a pass is long enough to pay for making a faster copy of the network.
FEWEST_FOR_COPY = 32 * 224**2
FEWEST_FOR_COPY_ON_GPU = 2048 * 224**2


class Runner:
    """Runs `network` for the length of one call, and keeps what that shows for its later batches.

    Args:
        may_tune: Whether the network is known to treat each image apart, and may be copied.
    """

    def __init__(self, network: nn.Module, may_tune: bool) -> None:
        self.network = network
        self.may_tune = may_tune
        self._most_rows: int | None = None  # that fit in memory, once more have not
        self._pixels_seen = 0
        self._has_sought_copy = False
        self._copy: nn.Module | None = None
        self._seconds = 0.0

    def __call__(
        self, inputs: NetworkInputs, source: EmbeddingSource, precision: Precision
    ) -> Outputs:
        """Return what `run_network` does, up to rounding."""
        if source.takes_dict:
            inputs = inputs.in_one_dict()
        is_plain = len(inputs.args) == 1 and not inputs.kwargs and not source.takes_dict
        are_images = is_plain and inputs.main.ndim == 4 and len(inputs.main) > 0
        run = self._run_tuned if self.may_tune and are_images else self._run_plainly

        def run_parts(size: int) -> Outputs:
            parts = inputs.split(size)
            return Outputs.concatenate([run(part, source, precision) for part in parts])

        start = time.monotonic()
        outputs = self.within_memory(run_parts, inputs)
        self._seconds += time.monotonic() - start
        if self._seconds > LONG_PASS and outputs.embeddings.is_cpu:
            warn_of_idle_gpu(self.network)
        return outputs

    def within_memory(self, step: Callable[[int], T], inputs: NetworkInputs) -> T:
        """Call `step` with how many `inputs` to take at once, and halve that while memory fails."""
        size = len(inputs.main)
        if not inputs.can_be_split():
            return step(size)
        size = min(size, self._most_rows or size)
        while True:
            try:
                return step(size)
            except RuntimeError as error:
                if size <= 1 or not is_out_of_memory(error):
                    raise
            # Outside the handler, whose traceback holds the activations.
            size = self._most_rows = (size + 1) // 2
            note("smaller_batches", size=size)

    def _run_plainly(
        self, inputs: NetworkInputs, source: EmbeddingSource, precision: Precision
    ) -> Outputs:
        with autocast(precision, device_of(self.network) or inputs.main.device):
            return run_network(self.network, inputs, source)

    def _run_tuned(
        self, inputs: NetworkInputs, source: EmbeddingSource, precision: Precision
    ) -> Outputs:
        """Run a batch of images through any faster copy, and on a CPU a few at a time."""
        pixels = to_network(inputs, self.network).main
        self._pixels_seen += pixels[:, 0].numel()
        fewest = FEWEST_FOR_COPY if pixels.is_cpu else FEWEST_FOR_COPY_ON_GPU
        if not self._has_sought_copy and self._pixels_seen >= fewest:
            self._copy = faster_copy(self.network, pixels[:1], source, precision)
            self._has_sought_copy = True
        network = self.network
        if self._copy is not None:
            network = self._copy
            pixels = pixels.contiguous(memory_format=memory_format(pixels, precision))
        size = CPU_PIXELS // pixels.shape[2:].numel() if pixels.is_cpu else len(pixels)
        parts = [NetworkInputs((pixels[block],), {}) for block in blocks(len(pixels), size)]
        with autocast(precision, pixels.device):
            return Outputs.concatenate([run_network(network, part, source) for part in parts])
