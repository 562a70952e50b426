"""Time `evt-torch score` from folder to prediction, and measure head files and ONNX. Run it alone.

With --images, the command races a plain PyTorch loop: float32, batches of 64, and the network
alone. Both times include building the network, and are the lowest of the rounds. With
--tasks, each folder of embeddings gets a `Fused` head, which is saved and exported.
"""

import argparse
import contextlib
import io
import runpy
import sys
import warnings
from functools import partial
from importlib import import_module
from itertools import cycle, islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from PIL import Image
from torch.utils.data import DataLoader

import evt_torch as evt
from evt_torch.backbone.by_name import open_network
from evt_torch.backbone.precision import has_bfloat16
from evt_torch.data.images import find_images
from evt_torch.data.spec import PRECISIONS
from scripts.common import command, stored
from scripts.common.table import markdown, share
from scripts.common.timing import seconds, seconds_per_batch

NETWORKS = "timm:resnet50.a1_in1k", "hf:google/vit-base-patch16-224", "hf:facebook/dinov2-small"
PLAIN_BATCH = 64
FITTED_IMAGES = 8  # the head's own time is measured by real_banks.py
TIMED_BATCHES = (1, 64)
SMALL_BANK = 500


def plain_loop(name: str, paths: list[Path], device: str, workers: int) -> None:
    network, _, prepare = open_network(name)
    network.to(device)
    files: Any = paths
    collate = partial(read_batch, prepare)
    options: Any = {"num_workers": workers, "pin_memory": device == "cuda"}
    with torch.no_grad():
        for pixels in DataLoader(files, PLAIN_BATCH, collate_fn=collate, **options):
            network(pixels.to(device, non_blocking=True))


def read_batch(prepare: Any, paths: list[Path]) -> torch.Tensor:
    return torch.stack([prepare(Image.open(path).convert("RGB")) for path in paths])


def score(*flags: object) -> None:
    """Run the command in this process, whose imports are done, as they are for the loop."""
    with (
        patch.object(sys, "argv", ["evt-torch", "score", *map(str, flags)]),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()) as errors,
    ):
        try:
            runpy.run_module("evt_torch", run_name="__main__")
        except SystemExit as stop:
            if stop.code:
                raise ValueError(errors.getvalue()) from None


def race_network(
    name: str, paths: list[Path], arguments: argparse.Namespace, folder: Path
) -> dict[str, str]:
    """Return the images a second of the plain loop and of `score`."""
    head = folder / "head.safetensors"
    evt.attach(name, evt.GEVC()).fit(paths[:FITTED_IMAGES], progress=False).save(head)
    device = arguments.device
    workers = arguments.workers
    run = partial(score, head, *paths, "--device", device)
    runners = {"plain loop": partial(plain_loop, name, paths, device, workers), "`score`": run}
    if workers:
        run = runners["with workers"] = partial(run, "--workers", workers)
    if has_bfloat16(torch.device(device)):
        runners["in bfloat16"] = partial(run, "--precision", "bfloat16")
    rounds = range(arguments.rounds)
    times = np.min([[seconds(x) for x in runners.values()] for _ in rounds], axis=0)
    cells = (f"{len(paths) / time:.1f} ({times[0] / time:.2f}×)" for time in times)
    return {"images a second": name} | dict(zip(runners, cells, strict=True))


def compare_precisions(name: str, root: Path, side: int, device: str) -> list[dict[str, str]]:
    """Return how a head that was fitted in one precision fares on images that are run in another.

    Of each four images, two are fitted, one calibrates and one is scored. A cell has the fraction
    that is rejected, and in brackets the fraction of decisions that the change of precision flips.
    """
    images = find_images(root)
    labels = torch.from_numpy(np.unique(np.array(images.subfolders(), str), return_inverse=True)[1])
    part = torch.arange(len(labels)) % 4
    settings: list[tuple[str, Any]] = [("cpu", "float32"), *((device, x) for x in PRECISIONS)]
    embeddings = {}
    for place, precision in dict.fromkeys(settings):
        preprocessing = evt.Preprocessing(side, side)
        model = evt.attach(name, precision=precision, preprocessing=preprocessing, device=place)
        # A processor with no such instructions gives the same values, only slowly.
        with patch("evt_torch.backbone.precision.has_bfloat16", lambda _: True):
            embedded = model.embed(images.images, progress=False)
        embeddings[f"{precision} on {place}"] = embedded.embeddings.cpu()

    rows = []
    for fitted, z in embeddings.items():
        head = evt.Fused().fit(z[part < 2], labels[part < 2]).calibrate(z[part == 2])
        expected = head(z[part == 3]).unknown
        row = {"fitted with": f"{name}, {fitted}"}
        for scored, new in embeddings.items():
            unknown = head(new[part == 3]).unknown
            row[scored] = f"{share(unknown)} ({share(unknown != expected)})"
        rows.append(row)
    return rows


def measure_task(task: Path, folder: Path, has_openvino: bool) -> dict[str, str]:
    """Return the sizes of a task's head files, and how its ONNX graph compares with the head."""
    data = stored.read(task)
    few = torch.randperm(len(data.labels), generator=torch.Generator().manual_seed(0))[:SMALL_BANK]
    warnings.filterwarnings("ignore", ".*alone in their class")  # of those few rows
    head = evt.Fused(data.linear)
    row = {"task": task.name}
    for title, rows in (f"file / bank, {SMALL_BANK} rows", few), ("all rows", slice(None)):
        head.fit(data.train[rows], data.labels[rows], progress=False).save(folder / "head")
        ratio = (folder / "head").stat().st_size / head.require_fitted().bank.rows.nbytes
        row[title] = f"{ratio:.1f}×"

    head.calibrate(data.calibration, progress=False)
    queries = torch.cat([data.known[:1000], *(x[:500] for x in data.unknown.values())])
    evt.export_onnx(head, queries[:1], folder / "head.onnx")
    session = import_module("onnxruntime").InferenceSession(folder / "head.onnx")
    runtimes = {"onnxruntime": lambda x: session.run(["label"], {"embeddings": x.numpy()})[0]}
    if has_openvino:
        exact = {"INFERENCE_PRECISION_HINT": "f32"}  # it would choose bfloat16 where there is some
        model = import_module("openvino").compile_model(folder / "head.onnx", "CPU", exact)
        runtimes["OpenVINO"] = lambda x: model(x.numpy())["label"]
    expected = head(queries).label.numpy()
    for name, run in runtimes.items():
        same = np.concatenate([run(x) for x in queries.split(256)]) == expected
        row[f"same in {name}"] = f"{same.mean():.2%}"
    for size in TIMED_BATCHES:
        batches = list(queries[torch.randperm(len(queries))].split(size))[:-1]
        calls: list[Any] = [runtimes["onnxruntime"], head]
        graph, eager = np.min([[seconds_per_batch(x, batches) for x in calls] for _ in "abc"], 0)
        row[f"time, batch of {size}"] = f"{graph / eager:.1f}×"
    return row


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--images", type=Path, metavar="FOLDER", help="--count are scored, if need be repeated")
    add("--count", type=int, default=192, help="default: %(default)s")
    add("--networks", nargs="+", default=NETWORKS, metavar="NAME")
    add("--rounds", type=int, default=2, help="default: %(default)s")
    add("--workers", type=int, default=0, help="of the loop's loader, and of a further `score`")
    add("--precisions", type=Path, metavar="FOLDER", help="of class folders, to compare them on")
    add("--side", type=int, default=56, help="of those images (default: %(default)s)")
    add("--tasks", type=Path, nargs="+", default=[], metavar="FOLDER", help="of embeddings")
    add("--openvino", action="store_true", help="run the graphs in it too")
    command.add_device(parser)
    arguments = parser.parse_args(argv)

    print(f"{torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads\n")
    with TemporaryDirectory() as folder:
        if arguments.images:
            paths = list(islice(cycle(find_images(arguments.images).images), arguments.count))
            race = partial(race_network, paths=paths, arguments=arguments, folder=Path(folder))
            print(markdown([race(name) for name in arguments.networks]), end="\n\n")
        if arguments.precisions:
            settings = arguments.precisions, arguments.side, arguments.device
            rows = [x for name in arguments.networks for x in compare_precisions(name, *settings)]
            print(markdown(rows), end="\n\n")
        if arguments.tasks:
            print(
                markdown(
                    [measure_task(x, Path(folder), arguments.openvino) for x in arguments.tasks]
                )
            )


if __name__ == "__main__":
    main()
