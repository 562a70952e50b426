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
    parser: argparse.ArgumentParser, model_help: str, takes_several: bool = False
) -> Any:
    """Add the flags to `parser` as a group, and return that group."""
    hint = "Preprocessing defaults to that of the model's hub weights."
    group = parser.add_argument_group("images", hint)
    add = group.add_argument
    action = "append" if takes_several else "store"
    add("--model", action=action, metavar="NAME", help=model_help)
    hint = "a checkpoint file, or hub weights such as IMAGENET1K_V1 or DEFAULT"
    add("--weights", action=action, help=hint)
    add("--resize", type=parse_count, metavar="PIXELS", help="scale the short side to this")
    hint = "then keep a centre square of this side; 'none' squeezes in the whole image"
    add("--crop", type=_parse_crop, metavar="PIXELS", help=hint)
    hint = "of 16-bit and float images (default: chosen by fit)"
    add("--range", type=float, nargs=2, metavar=("BLACK", "WHITE"), help=hint)
    add("--mean", type=float, nargs="+", metavar="X", help="subtracted from pixels in [0, 1]")
    add("--std", type=float, nargs="+", metavar="X", help="then divides them")
    add("--interpolation", choices=INTERPOLATIONS, metavar="FILTER", help="such as bicubic")
    add("--batch-size", type=parse_count, metavar="N", help="default: as suits the device")
    hint = "processes that decode images (default: 0, which uses a thread for each core)"
    add("--workers", type=int, default=0, metavar="N", help=hint)
    return group


def has_preprocessing_flags(arguments: argparse.Namespace) -> bool:
    """Return whether any flag changes the preprocessing."""
    flags = "resize", "crop", "range", "mean", "std", "interpolation"
    return any(getattr(arguments, flag) is not None for flag in flags)
