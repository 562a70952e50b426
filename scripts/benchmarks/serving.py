"""The time of one call of an attached model, beside that of its network alone. Run it alone.

The default head is fitted and calibrated on FOLDER, which has a subfolder for each class. The
batches are prepared, and on the device, before the clock starts.
"""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

import evt_torch as evt
from evt_torch.data.images import find_images
from evt_torch.flags import parse_count
from scripts.common import command
from scripts.common.table import markdown
from scripts.common.timing import duration, seconds

NETWORKS = "timm:resnet18.a1_in1k", "timm:resnet50.a1_in1k", "hf:facebook/dinov2-small"
BATCH_SIZES = (1, 8, 64)
CALIBRATION_SHARE = 0.2
WARM_UP_ROUNDS = 2
SECONDS_A_ROUND = 0.5  # at least, so that quick calls are timed many times


def fitted(name: str, arguments: argparse.Namespace) -> evt.OpenSetClassifier:
    """Return the model of this network, for images of its usual size or of `--side`."""
    model = evt.attach(name, device=arguments.device)
    if arguments.side:
        assert isinstance(model.preprocessing, evt.Preprocessing)
        smaller = replace(model.preprocessing, resize=arguments.side, crop=arguments.side)
        model = evt.attach(name, preprocessing=smaller, device=arguments.device)
    return model.fit(arguments.folder, calibration=CALIBRATION_SHARE, progress=False)


def time_in_turns(
    calls: list[Callable[[Tensor], Any]], batches: list[Tensor], rounds: int
) -> list[float]:
    """Return the median time of each call. They take turns, so that a busy moment hits both."""
    times: list[list[float]] = []
    for batch in cycle(batches):
        times.append([seconds(partial(call, batch)) for call in calls])
        timed = times[WARM_UP_ROUNDS:]
        if len(timed) >= rounds and np.sum(timed) >= rounds * SECONDS_A_ROUND:
            break
    return list(np.median(timed, axis=0))


def time_calls(name: str, arguments: argparse.Namespace) -> dict[str, str]:
    """Return the times of the network and of the model at each batch size, and their ratio."""
    model = fitted(name, arguments)
    prepare = model.preprocessing
    assert prepare is not None
    paths = find_images(arguments.folder).images[: 2 * max(BATCH_SIZES)]
    pixels = torch.stack([prepare(Image.open(path).convert("RGB")) for path in paths])
    calls: list[Any] = [model.classifier, model]
    if arguments.compile:
        torch.compiler.reset()
        mode = "reduce-overhead" if model.head.device.type == "cuda" else None
        calls = [torch.compile(call, fullgraph=True, dynamic=False, mode=mode) for call in calls]

    row = {"network": name}
    for size in BATCH_SIZES:
        batches = [x.to(model.head.device) for x in pixels.split(size) if len(x) == size]
        if batches:
            with torch.no_grad():
                alone, attached = time_in_turns(calls, batches, arguments.rounds)
            cell = f"{duration(alone)} → {duration(attached)} ({attached / alone:.2f}×)"
            row[f"batch of {size}"] = cell
    return row


def report(arguments: argparse.Namespace) -> None:
    """Print the table, with a row for each network."""
    print(markdown([time_calls(name, arguments) for name in arguments.networks]))


def main(argv: list[str] | None = None) -> None:
    parser = command.folder_parser("serving", __doc__)
    parser.add_argument("--networks", nargs="+", default=NETWORKS, metavar="NAME")
    parser.add_argument("--rounds", type=parse_count, default=3, help="default: %(default)s")
    parser.add_argument("--side", type=parse_count, help="default: the network's own")
    parser.add_argument("--compile", action="store_true", help="compile each as one graph")
    command.add_device(parser)
    command.run(report, parser, argv)


if __name__ == "__main__":
    main()
