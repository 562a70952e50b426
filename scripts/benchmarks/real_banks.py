"""The heads' speed against FAISS on each FOLDER, and what a GPU would be asked to do. Run it alone.

Half of the queries are known, and half from the last unknown set whose name starts with "far".
The last table is for the last FOLDER, on a simulated GPU with TF32 allowed. With --device cuda the
heads run on a real GPU, against one matrix product and `topk` in plain torch.
"""

import argparse

import torch

import evt_torch as evt
from evt_torch.backbone.devices import choose_device
from evt_torch.flags import parse_count
from scripts.common import command, stored, suite
from scripts.common.contenders import GPDC_K, Contender, cuda_contenders
from scripts.common.race import race
from scripts.common.simulated_gpu import DEVICE, SimulatedGpu, count
from scripts.common.stored import Stored
from scripts.common.table import markdown

BATCH_SIZES = (1, 64, 2000)
COUNTED_BATCH = 64
RUNNERS = [
    *map(Contender, ("FAISS", "Panorama", "GEVC", "Fused")),
    *(Contender(kind, GPDC_K + 1) for kind in ("FAISS", "GPDC")),
]


def mixed_queries(data: Stored) -> torch.Tensor:
    unknown = data.unknown[max(data.unknown, key=lambda x: (suite.kind_of(x) == "far", x))]
    n = min(len(data.known), len(unknown), max(BATCH_SIZES) // 2)
    return torch.stack([data.known[:n], unknown[:n]], dim=1).flatten(0, 1)


def gpu_work(name: str, head: evt.Head, data: Stored) -> dict[str, str]:
    """Count the operations and synchronisations of one call, on a simulated GPU."""
    head.fit(data.train, data.labels, progress=False).calibrate(data.calibration, progress=False)
    head.backend = "torch"
    before = torch.get_float32_matmul_precision()
    with SimulatedGpu():
        head = head.to(DEVICE)
        batch = mixed_queries(data)[:COUNTED_BATCH].to(DEVICE)
    torch.set_float32_matmul_precision("high")
    try:
        count(lambda: head(batch))  # which computes what later calls keep
        counts = count(lambda: head(batch))
    finally:
        torch.set_float32_matmul_precision(before)
    share = counts.float64 / max(counts.float64 + counts.float32, 1)
    return {
        "head": f"`{name}`",
        "operations": f"{counts.operations:,}",
        "synchronisations": str(counts.synchronisations),
        "products in float64": f"{share:.0%}",
    }


def report(arguments: argparse.Namespace) -> None:
    """Print the tables of speed, and of the work for a GPU."""
    is_on_gpu = choose_device(arguments.device).type == "cuda"
    runners = cuda_contenders() if is_on_gpu else RUNNERS
    for folder in arguments.folders:
        data = stored.read(folder)
        queries = mixed_queries(data)
        bank = (data.train, data.labels, data.linear)
        sizes = tuple(sorted({min(size, len(queries)) for size in BATCH_SIZES}))
        table = markdown(race(runners, bank, queries, sizes, arguments.rounds))
        print(
            "{}, {:,} x {:,}:".format(folder.name, *data.train.shape), table, sep="\n\n", end="\n\n"
        )
    if is_on_gpu:
        return
    data = stored.read(arguments.folders[-1])
    heads = {
        "GEVC": evt.GEVC(),
        f"GPDC({GPDC_K})": evt.GPDC(GPDC_K),
        "Fused": evt.Fused(data.linear),
        "Fused(per_class=True)": evt.Fused(data.linear, per_class=True),
    }
    print(markdown([gpu_work(name, head, data) for name, head in heads.items()]))


def main(argv: list[str] | None = None) -> None:
    parser = command.folders_parser("real_banks", __doc__)
    parser.add_argument("--rounds", type=parse_count, default=3, help="default: %(default)s")
    command.add_device(parser)
    command.run(report, parser, argv)


if __name__ == "__main__":
    main()
