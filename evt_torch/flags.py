"""The flags that say how images become embeddings. They load without torch."""

import argparse
from typing import Any

NO_CROP = "none"
INTERPOLATIONS = ("nearest", "bilinear", "bicubic", "lanczos", "box", "hamming")


def parse_count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not a count; use an integer from 1 up")
    return int(text)


def _parse_crop(text: str) -> int | str:
    return NO_CROP if text.lower() == NO_CROP else parse_count(text)


def add_network_options(
    parser: argparse.ArgumentParser,
    model_help: str,
    takes_several: bool = False,
    model_group: Any = None,
) -> Any:
    """Add the flags to `parser` as a group, and return it. `--model` goes to any `model_group`."""
    hint = "By default, images are preprocessed as the network's hub weights expect."
    group = parser.add_argument_group("reading images", hint)
    add = group.add_argument
    action = "append" if takes_several else "store"
    (model_group or group).add_argument("--model", action=action, metavar="NAME", help=model_help)
    hint = "a checkpoint file, or hub weights such as IMAGENET1K_V1 or DEFAULT"
    add("--weights", action=action, help=hint)
    add("--resize", type=parse_count, metavar="PIXELS", help="scale the short side to this length")
    hint = "then crop a centre square of this size; 'none' keeps the whole image"
    add("--crop", type=_parse_crop, metavar="PIXELS", help=hint)
    hint = "the black and white values of 16-bit and float images (default: chosen by fit)"
    add("--range", type=float, nargs=2, metavar=("BLACK", "WHITE"), help=hint)
    hint = "the mean to subtract from pixels that run from 0 to 1"
    add("--mean", type=float, nargs="+", metavar="X", help=hint)
    hint = "the standard deviation to divide them by"
    add("--std", type=float, nargs="+", metavar="X", help=hint)
    hint = "the filter for resizing, such as bilinear or bicubic"
    add("--interpolation", choices=INTERPOLATIONS, metavar="FILTER", help=hint)
    hint = "the number of images in a batch (default: chosen for the device)"
    add("--batch-size", type=parse_count, metavar="N", help=hint)
    hint = "the number of processes that decode images (default: 0, a thread for each core)"
    add("--workers", type=int, default=0, metavar="N", help=hint)
    return group


def has_preprocessing_flags(arguments: argparse.Namespace) -> bool:
    """Return whether any flag changes the preprocessing."""
    flags = "resize", "crop", "range", "mean", "std", "interpolation"
    return any(getattr(arguments, flag) is not None for flag in flags)
