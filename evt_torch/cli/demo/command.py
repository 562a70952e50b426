"""`evt-torch demo`: the whole workflow on handwritten digits, with no download."""

import argparse

import torch
from torch import Tensor

from ...classifier import attach
from ...heads.loading import default_head
from ...saving.files import require_writable

PICTURE_TYPES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


def run(arguments: argparse.Namespace) -> None:
    """Train a small CNN, attach a head, print how it does and draw the picture."""
    head = default_head(alpha=arguments.alpha)
    require_writable(arguments.output)
    if arguments.output.suffix.lower() not in PICTURE_TYPES:
        raise ValueError(f"cannot draw to {arguments.output}; use {', '.join(PICTURE_TYPES)}")

    # Imported late, so that --help and bad arguments answer at once.
    from .digits import KNOWN_DIGITS, load_splits, train_cnn
    from .picture import draw

    torch.manual_seed(arguments.seed)
    splits = load_splits()
    print(f"Training a CNN on {len(splits.train.labels)} images of digits 0-{KNOWN_DIGITS - 1} ...")
    cnn = train_cnn(splits.train)

    model = attach(cnn, head).fit(splits.train, calibration=splits.calibration)
    known = model(splits.known.images)
    unknown = model(splits.unknown.images)

    correct = known.logits.argmax(dim=1) == splits.known.labels
    print(f"Alone, it gets {_share(correct)} new known digits right, and every unknown one wrong.")
    print(f"With the default head, {type(head).__name__}, at alpha = {head.alpha:g}:")
    print(f"  known digits (0-{KNOWN_DIGITS - 1}) kept:      {_share(~known.unknown)}")
    print(f"  unknown digits ({KNOWN_DIGITS}-9) caught:  {_share(unknown.unknown)}")
    draw(splits, known, unknown, head.threshold, arguments.output)
    print(f"Picture: {arguments.output}")


def _share(flags: Tensor) -> str:
    return f"{int(flags.sum())} of {len(flags)} ({flags.float().mean():.1%})"
