"""What `partial_fit` saves, what `max_bank` costs, and how far sampled statistics move the rate.

FOLDER comes from `--export` of cifar100.py or imagenet.py.
"""

import argparse
import statistics

import torch

from scripts.common import command, comparison, stored
from scripts.common.stored import Stored
from scripts.common.table import auroc, markdown, share
from scripts.common.timing import duration, seconds

ADDED = 100
ROUNDS = 5
BANK_SHARES = (1 / 80, 1 / 20, 1 / 4, 1)
STREAM_BATCHES = 8
SAMPLE_SEEDS = 5


def speed(name: str, data: Stored) -> dict[str, str]:
    """Time `partial_fit` against a new fit. Both leave a calibrated head.

    The rows that are added come from the known set.
    """
    head = comparison.make_head(name, data)
    head.fit(data.train[:4096], data.labels[:4096], progress=False)  # loads the libraries
    again = statistics.median(
        seconds(lambda: head.fit(data.train, data.labels).calibrate(data.calibration))
        for _ in range(1 if name == "EVM" else ROUNDS)
    )
    batches = list(zip(data.known.split(ADDED), data.known_labels.split(ADDED), strict=True))
    adding = statistics.median(
        seconds(lambda: head.partial_fit(*batches.pop(0))) for _ in batches[:ROUNDS]
    )
    times = {"fit and calibrate": duration(again), f"add {ADDED} rows": duration(adding)}
    return {"head": f"`{name}`"} | times | {"ratio": f"{again / adding:.0f}"}


def bounded(most: int, data: Stored) -> dict[str, str]:
    """Measure a head with `max_bank` on a shuffled stream, calibrated after its first batch."""
    order = torch.randperm(len(data.train), generator=torch.Generator().manual_seed(0))
    first, *later = order.chunk(STREAM_BATCHES)
    row = {"`max_bank`": f"{most:,}"}
    for name in "Fused", "GEVC":
        head = comparison.make_head(name, data, max_bank=most)
        head.fit(data.train[first], data.labels[first]).calibrate(data.calibration)
        for rows in later:
            head.partial_fit(data.train[rows], data.labels[rows])
        known = head(data.known)
        area = statistics.mean(auroc(known.score, head(z).score) for z in data.unknown.values())
        row |= {f"`{name}` AUROC": f"{area:.1f}", f"`{name}` rejects": share(known.unknown)}
    return row


def sampled(name: str, data: Stored) -> dict[str, str]:
    """Compare an uncalibrated head whose statistics come from all rows, and from a quarter."""

    def outcome(rows: int, seed: int) -> float:
        head = comparison.make_head(name, data, seed=seed)
        vars(head)["max_leave_one_out"] = rows
        return float(head.fit(data.train, data.labels)(data.known).unknown.float().mean())

    n = len(data.train)
    whole = outcome(n, 0)
    rates = [outcome(n // 4, seed) for seed in range(SAMPLE_SEEDS)]
    spread = f"{min(rates):.1%} to {max(rates):.1%}"
    return {
        "rejected by": f"`{name}`",
        f"all {n:,} rows": f"{whole:.1%}",
        f"{n // 4:,} rows": spread,
    }


def report(arguments: argparse.Namespace) -> None:
    data = stored.read(arguments.folder)
    print(markdown([speed(name, data) for name in comparison.HEADS]), end="\n\n")
    sizes = (round(part * len(data.train)) for part in BANK_SHARES)
    print(markdown([bounded(size, data) for size in sizes if size >= 20]), end="\n\n")
    print(markdown([sampled(name, data) for name in ("GEVC", "GPDC")]))


def main(argv: list[str] | None = None) -> None:
    command.run(report, command.folder_parser("incremental", __doc__), argv)


if __name__ == "__main__":
    main()
