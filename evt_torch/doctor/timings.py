"""Timing the options that a user has on a device: which search, and whether to compile."""

import statistics
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from ..backbone.devices import head_device
from ..search import Request, nearest
from . import made_up
from .checks import (
    Check,
    first_line,
    fitted_model,
    require_same_predictions,
    score_tolerance,
    usable_backends,
)

BANK_SIZES = {"cpu": 20_000, "cuda": 200_000}
WIDTH = 512
SEARCH_BATCHES = (1, 256)
MODEL_BATCH = 8
WARM_UP_CALLS = 3  # CUDA graphs are recorded in the second
ROUNDS = 15
CLEARLY_FASTER = 1.2  # times; a smaller lead may be gone in the next run


@dataclass(frozen=True)
class Timing:
    """The median `milliseconds` of each option, by batch size, and the `advice` that follows."""

    name: str
    milliseconds: dict[str, dict[int, float]]
    advice: str

    def __str__(self) -> str:
        lines = [self.name]
        for option, by_size in self.milliseconds.items():
            times = (f"{x:.2f} ms for a batch of {size}" for size, x in by_size.items())
            lines.append(f"  {option}: {', '.join(times)}")
        return "\n".join([*lines, f"  {self.advice}"])


def time_searches(device: torch.device) -> Timing:
    """Time each backend on a made-up bank."""
    device = head_device(device)
    size = BANK_SIZES.get(device.type, BANK_SIZES["cpu"])
    name = f"Search in {size:,} made-up embeddings of {WIDTH} dimensions"
    backends = usable_backends(device)
    times: dict[str, dict[int, float]] = {backend: {} for backend in backends}
    try:
        bank = made_up.embeddings(size, WIDTH, seed=1)[0].to(device)
        for n in SEARCH_BATCHES:
            request = Request(made_up.embeddings(n, WIDTH, seed=2)[0].to(device), bank, reused=True)
            calls = {x: partial(nearest, request, 1, x) for x in backends}
            for backend, milliseconds in _median_times(calls, device).items():
                times[backend][n] = milliseconds
    except Exception as error:  # the checks report it, unless the GPU is merely full
        return Timing(name, {}, f"Not timed: {first_line(error)}")
    return Timing(name, times, _advice_on_search(times))


def time_compiled(device: torch.device) -> tuple[Timing, list[Check]]:
    """Time a small model in eager mode and as one graph, and compare their results."""
    name = "A small attached CNN"
    mode = "reduce-overhead" if device.type == "cuda" else None
    images, _ = made_up.images(MODEL_BATCH, seed=3)
    pixels = torch.stack(list(map(made_up.PREPROCESSING, images)))
    try:
        model = fitted_model(device)
        pixels = pixels.to(device)
        compiled = torch.compile(model, fullgraph=True, mode=mode)
        calls = {"eager": partial(model, pixels), "compiled": partial(compiled, pixels)}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the compiler's hints are about this made-up model
            times = _median_times(calls, device)
    except Exception as error:  # as with no C++ compiler, or no Triton
        return Timing(name, {}, f"Use eager mode, as compiling fails: {first_line(error)}"), []

    def compare() -> str:
        tolerance = score_tolerance(device)
        require_same_predictions(compiled(pixels), model(pixels), tolerance, "eager mode")
        return "agrees with eager mode"

    check = Check.run("compiled model", compare)
    advice = "Use eager mode, as compiling gains little here."
    if not check.passed:
        advice = "Use eager mode, as the compiled model gives other results."
    elif times["eager"] >= CLEARLY_FASTER * times["compiled"]:
        keywords = "fullgraph=True" + (f", mode={mode!r}" if mode else "")
        advice = f"For small batches, use torch.compile(model, {keywords})."
    by_size = {option: {MODEL_BATCH: milliseconds} for option, milliseconds in times.items()}
    return Timing(name, by_size, advice), [check]


def _advice_on_search(times: Mapping[str, Mapping[int, float]]) -> str:
    """Return which backend to use. Each batch size counts alike."""
    typical = {backend: statistics.geometric_mean(x.values()) for backend, x in times.items()}
    best = min(typical, key=typical.__getitem__)
    gain = typical["auto"] / typical[best]
    advice = "Keep the default, backend='auto'."
    if gain >= CLEARLY_FASTER:
        advice = f"Use backend={best!r}, which is {gain:.1f} times as fast as the default."
    return advice if "faiss" in times else f"{advice} FAISS is not available on this device."


def _median_times(calls: Mapping[Any, Callable[[], Any]], device: torch.device) -> dict[str, float]:
    """Return the milliseconds of each call. They take turns, so that a busy moment hits all."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(WARM_UP_CALLS + ROUNDS):
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            if device.type == "cuda":
                torch.cuda.synchronize(device)
            times[name].append(1000 * (time.perf_counter() - start))
    return {name: round(statistics.median(x[WARM_UP_CALLS:]), 3) for name, x in times.items()}
