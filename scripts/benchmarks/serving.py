"""The time of one call of an attached model, beside that of its network alone. Run it alone.

The default head is fitted and calibrated on FOLDER, which has a subfolder for each class. The
batches are prepared, and on the device, before the clock starts.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from PIL import Image

import evt_torch as evt
from evt_torch.data.images import find_images
from evt_torch.flags import parse_count
from scripts.common import command
from scripts.common.table import markdown
from scripts.common.timing import duration, seconds_per_batch

NETWORKS = "timm:resnet18.a1_in1k", "timm:resnet50.a1_in1k", "hf:facebook/dinov2-small"
BATCH_SIZES = (1, 8, 64)
CALIBRATION_SHARE = 0.2


def time_calls(name: str, folder: Path, device: str, rounds: int) -> dict[str, str]:
    """Return the times of the network and of the model at each batch size, and their ratio."""
    model = evt.attach(name, device=device)
    model.fit(folder, calibration=CALIBRATION_SHARE, progress=False)
    prepare = model.preprocessing
    assert prepare is not None
    paths = find_images(folder).images[: 2 * max(BATCH_SIZES)]
    pixels = torch.stack([prepare(Image.open(path).convert("RGB")) for path in paths]).to(device)

    row = {"network": name}
    calls = torch.no_grad()(model.classifier), model
    for size in BATCH_SIZES:
        batches = [batch for batch in pixels.split(size) if len(batch) == size]
        if not batches:
            continue
        times = [[seconds_per_batch(call, batches) for call in calls] for _ in range(rounds)]
        alone, attached = np.min(times, axis=0)
        cell = f"{duration(alone)} → {duration(attached)} ({attached / alone:.2f}×)"
        row[f"batch of {size}"] = cell
    return row


def report(arguments: argparse.Namespace) -> None:
    """Print the table, with a row for each network."""
    settings = arguments.folder, arguments.device, arguments.rounds
    print(markdown([time_calls(name, *settings) for name in arguments.networks]))


def main(argv: list[str] | None = None) -> None:
    parser = command.folder_parser("serving", __doc__)
    parser.add_argument("--networks", nargs="+", default=NETWORKS, metavar="NAME")
    parser.add_argument("--rounds", type=parse_count, default=3, help="default: %(default)s")
    command.add_device(parser)
    command.run(report, parser, argv)


if __name__ == "__main__":
    main()
