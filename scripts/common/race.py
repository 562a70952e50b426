"""Timing several contenders on one bank, in turns."""

import torch
from torch import Tensor, nn

from .contenders import Contender
from .timing import duration, seconds, seconds_per_batch

TOLERANCE = 1e-3  # the others work in float32
CHECKED = 200

Data = tuple[Tensor, Tensor | None, nn.Linear | None]


def race(
    runners: list[Contender], data: Data, queries: Tensor, sizes: tuple[int, ...], rounds: int
) -> list[dict[str, str]]:
    """Time the `runners` in turns, and return a row for each.

    Each time is the lowest of the rounds, as other load only adds time. The first runner with each
    k is the yardstick for the others with that k.
    """
    fitted = {}
    fits = {}
    for runner in runners:
        runner.fit(data[0][:4096], None, data[2])  # loads its libraries
        fits[runner] = seconds(lambda: fitted.update({runner: runner.fit(*data)}))  # noqa: B023
    times = dict.fromkeys(((runner, size) for size in sizes for runner in runners), torch.inf)
    for runner, size in list(times) * rounds:
        prepare, call, _ = fitted[runner]
        batches = [
            prepare(batch) for batch in queries[: 256 * size].split(size) if len(batch) == size
        ]
        times[runner, size] = min(times[runner, size], seconds_per_batch(call, batches))

    rows = []
    for runner in runners:
        yardstick = next(other for other in runners if other.k == runner.k)
        ours, theirs = (fitted[r].distances(queries[:CHECKED]) for r in (runner, yardstick))
        gap = (ours - theirs).abs().max()
        if not gap < TOLERANCE:
            raise ValueError(f"the distances of {runner} and {yardstick} differ by {gap:.2g}")
        row = {"method": str(runner), "k": str(runner.k), "fit": duration(fits[runner])}
        for size in sizes:
            ratio = times[yardstick, size] / times[runner, size]
            row[f"batch of {size:,}"] = f"{duration(times[runner, size])} ({ratio:.1f}×)"
        rows.append(row)
    return rows
