"""Time and memory of the heads, beside other exact searches in the same run. Run it alone.

FOLDER comes from `--export` of cifar100.py or imagenet.py. A head's time is its whole call, and
FAISS's that of the bare search. The ratios say how many times as fast as FAISS each one is.
"""

import argparse
from pathlib import Path

import torch

import evt_torch as evt
from evt_torch.flags import parse_count
from scripts.common import command, stored
from scripts.common.contenders import Contender, contenders
from scripts.common.race import race
from scripts.common.synthetic import Clusters
from scripts.common.table import markdown
from scripts.common.timing import duration, in_new_process, peak_bytes, seconds, seconds_per_batch

BATCH_SIZES = (1, 64, 5000)
GROWTH = (40_000, 130_000, 400_000)
IMAGENET = (1_281_167, 2048, 1000)


def peak_of(runner: Contender, folder: Path) -> str:
    data = stored.read(folder)
    prepare, call, _ = runner.fit(data.train, data.labels, data.linear)
    call(prepare(data.known[: max(BATCH_SIZES)]))
    return f"{peak_bytes() / 1e9:.2f} GB"


def on_embeddings(folder: Path, rounds: int) -> None:
    """Race all contenders on the folder's bank, and then two of them on noise of its size."""
    data = stored.read(folder)
    runners = contenders()
    sizes = tuple(sorted({min(size, len(data.known)) for size in BATCH_SIZES}))
    rows = race(runners, (data.train, data.labels, data.linear), data.known, sizes, rounds)
    peaks = [{"peak memory": in_new_process(peak_of, runner, folder)} for runner in runners]
    print(markdown([row | peak for row, peak in zip(rows, peaks, strict=True)]), end="\n\n")

    torch.manual_seed(0)
    noise = torch.randn(data.train.shape)
    queries = torch.randn(data.known.shape)
    rows = race(
        [Contender("FAISS"), Contender("GEVC")], (noise, None, None), queries, sizes, rounds
    )
    print("Gaussian noise of the same size:", markdown(rows), sep="\n\n", end="\n\n")


def growth(rounds: int) -> None:
    """Race the heads against FAISS on synthetic banks of growing size."""
    clusters = Clusters(512, 80)
    rows = []
    for n in GROWTH:
        runners = [Contender("FAISS"), Contender("GEVC"), Contender("Fused")]
        data = clusters.rows(n, seed=1), None, clusters.linear
        found = race(runners, data, clusters.rows(1000, seed=2), (1, 1000), rounds)
        rows += [{"rows": f"{n:,}"} | row for row in found]
    print("Synthetic clusters, 512 columns:", markdown(rows), sep="\n\n", end="\n\n")


def at_scale(kind: str, n: int, columns: int, classes: int) -> dict[str, str]:
    """Time one head on a huge synthetic bank. Making its batches counts in the time of `fit`."""
    clusters = Clusters(columns, classes)
    head = getattr(evt, kind)(*[clusters.linear] * (kind == "Fused"), bank_dtype=torch.float16)
    head.to("cuda" if torch.cuda.is_available() else "cpu")
    row = {"head": f"`{kind}`", "fit": duration(seconds(lambda: head.fit(clusters.batches(n, 1))))}
    queries = clusters.rows(max(BATCH_SIZES), seed=2)
    for size in BATCH_SIZES:
        row[f"batch of {size:,}"] = duration(seconds_per_batch(head, list(queries.split(size))))
    screened = head(queries[:16]).score
    head.backend = "torch"
    torch.testing.assert_close(screened, head(queries[:16]).score)
    row["peak memory"] = f"{peak_bytes() / 1e9:.1f} GB"
    if head.device.type == "cuda":
        row["on the GPU"] = f"{torch.cuda.max_memory_allocated() / 1e9:.1f} GB"
    return row


def report(arguments: argparse.Namespace) -> None:
    """Run the benchmarks that the flags ask for."""
    if not (arguments.folder or arguments.growth or arguments.imagenet):
        raise ValueError("nothing to time; give FOLDER, --growth or --imagenet")
    if arguments.folder:
        on_embeddings(arguments.folder, arguments.rounds)
    if arguments.growth:
        growth(arguments.rounds)
    if arguments.imagenet:
        rows = [in_new_process(at_scale, kind, *IMAGENET) for kind in arguments.imagenet]
        print("Synthetic clusters, {:,} x {:,} in float16:".format(*IMAGENET), end="\n\n")
        print(markdown(rows))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("benchmark.py", description=__doc__)
    add = parser.add_argument
    add("folder", type=Path, nargs="?", metavar="FOLDER")
    add("--growth", action="store_true", help="synthetic banks of 40,000 to 400,000 rows")
    add("--imagenet", nargs="+", choices=("Fused", "GEVC", "GPDC"), help="on a bank of that size")
    add("--rounds", type=parse_count, default=3, help="default: %(default)s")
    command.run(report, parser, argv)


if __name__ == "__main__":
    main()
