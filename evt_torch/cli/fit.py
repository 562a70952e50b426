"""`evt-torch fit`: from known samples to a head file."""

import argparse
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..bank.normalizer import NORMALIZATIONS
from ..classifier.matching import describe_origin
from ..heads import EVM, GEVC, GPDC, Fused, Head
from ..heads.loading import default_head
from ..inputs.images.options import parse_count
from .embedding_files import pick, read_arrays
from .inputs import INPUT_HELP, Inputs, add_input_options, check_output
from .messages import note, shows_progress
from .samples import Samples

HEADS = {"fused": Fused, "gevc": GEVC, "gpdc": GPDC, "evm": EVM}
AGREEMENT = 0.5


def register(commands: Any) -> None:
    summary = "fit a head on known samples, and save it"
    parser = commands.add_parser("fit", help=summary, description=summary)
    add = parser.add_argument
    add("train", type=Path, metavar="TRAIN", help=f"{INPUT_HELP}; subfolders are classes")
    add("-o", "--output", type=Path, required=True, metavar="HEAD", help="the file to write")
    add("--calibration", type=Path, metavar="HELD_OUT", help="other known samples; recommended")
    add(
        "--head",
        type=str.lower,
        choices=HEADS,
        help="default: fused where it suits, else gevc",
    )
    add("--linear", type=Path, metavar="FILE", help="for fused on embeddings: weight and bias")
    add("--alpha", type=float, default=0.05, help="the false-rejection rate (default: %(default)s)")
    add("--k", type=parse_count, help="the neighbours of gpdc and evm")
    add("--normalize", choices=NORMALIZATIONS, default="auto")
    add("--per-class", action="store_true", help="one detector for each class")
    add("--by-class", action="store_true", help="one calibrated threshold for each class")
    add("--max-bank", type=parse_count, metavar="N", help="keep a sample of at most N rows")
    add("--seed", type=int, default=0, help="for that sample")
    add_input_options(parser, "calibration")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    read_files = "train", "calibration", "linear", "weights", "labels"
    check_output(arguments.output, (getattr(arguments, name) for name in read_files))
    if arguments.by_class and not arguments.calibration:
        raise ValueError("--by-class needs held-out samples; give them with --calibration")
    head, progress = _make_head(arguments), shows_progress()
    inputs, held_out = Inputs(arguments, head, arguments.output), None
    if arguments.calibration:  # the smaller input first, so that a fault in it shows early
        held_out = inputs.read(arguments.calibration, arguments.calibration_key)
    train = inputs.read(arguments.train, labels=arguments.labels)
    if train.paths and train.labels is None and any("/" in name for name in train.names):
        raise ValueError(
            f"{train.source} holds images both in subfolders and beside them; "
            "put each in its class's folder"
        )

    classes = sorted(set(train.labels)) if isinstance(train.labels, list) else None
    held_out_labels = held_out.numbers(classes) if held_out else None
    head.fit(train.embeddings, train.numbers(classes), progress=progress)
    if held_out:
        head.calibrate(
            held_out.embeddings, held_out_labels, by_class=arguments.by_class, progress=progress
        )
    head.metadata = {"classes": classes} if classes else {}
    if train.paths:
        _remember_images(inputs, train)
    head.save(arguments.output)

    print(f"Saved {head!r}")
    if not held_out:
        note("without --calibration, the head may reject more known samples than --alpha says")


def _make_head(arguments: argparse.Namespace) -> Head:
    has_images = arguments.train.is_dir()
    name = arguments.head or "fused"
    keys = "alpha", "normalize", "per_class", "max_bank", "seed"
    options = {key: getattr(arguments, key) for key in keys}
    if arguments.k and name not in ("gpdc", "evm"):
        raise ValueError(
            f"{arguments.head or 'the default head'} has no k; leave out --k, or add --head gpdc"
        )
    if arguments.linear and (has_images or name != "fused"):
        raise ValueError("--linear is only for --head fused on embeddings; leave it out")
    if arguments.k:
        options["k"] = arguments.k
    if arguments.linear:
        options["linear"] = _read_linear(arguments.linear)
    make: Any = default_head if not (arguments.head or arguments.linear) else HEADS[name]
    return make(**options).to(arguments.device)


def _read_linear(path: Path) -> nn.Linear:
    arrays = read_arrays(path)
    weight = torch.tensor(pick(arrays, "weight", path).tolist())
    bias = torch.tensor(arrays["bias"].tolist()) if "bias" in arrays else weight[..., 0] * 0
    if weight.ndim != 2 or bias.shape != weight.shape[:1]:
        raise ValueError(
            f"{path} has a weight {tuple(weight.shape)} and a bias {tuple(bias.shape)}; "
            "they must be (classes, columns) and (classes,)"
        )
    linear = nn.Linear(weight.shape[1], len(weight))
    linear.load_state_dict({"weight": weight, "bias": bias})
    return linear


def _remember_images(inputs: Inputs, train: Samples) -> None:
    head, model, labels = inputs.head, inputs.images.model, train.numbers(inputs.classes)
    head.set_origin(describe_origin(model.classifier, model.source))
    assert train.paths
    assert train.predicted is not None
    # The logits name classes better than neighbours do, but only if the folders are the network's.
    agree = labels is not None and (train.predicted == labels).float().mean() > AGREEMENT
    is_its_own = agree and inputs.images.outputs == len(head.classes)
    files = [path.relative_to(train.source).as_posix() for path in train.paths]
    head.metadata |= {
        "network": inputs.images.description,
        "labels_from": "logits" if is_its_own else "neighbours",
        "training": {"root": str(train.source.resolve()), "files": files},
    }
