"""`evt-torch fit`: from known samples to a head file."""

import argparse
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..classifier.matching import describe_origin
from ..heads import Head
from ..heads.loading import METHODS, default_head
from ..saving.files import require_paths
from .messages import note, shows_progress
from .reading.array_files import pick, read_arrays
from .reading.images import is_images
from .reading.inputs import Inputs, check_output
from .reading.samples import Samples
from .reading.splits import find_splits, hold_out
from .summary import summarize

AGREEMENT = 0.5


def run(arguments: argparse.Namespace) -> None:
    read_files = "train", "calibration", "linear", "weights", "labels"
    paths = [x for name in read_files if not isinstance(x := getattr(arguments, name), float)]
    check_output(arguments.output, paths)
    require_paths([x for x in (arguments.train, arguments.calibration) if isinstance(x, Path)])
    _enter_splits(arguments)
    if arguments.by_class and not arguments.calibration:
        raise ValueError("--by-class needs held-out samples; give them with --calibration")
    head, progress = _make_head(arguments), shows_progress()
    inputs, held_out = Inputs(arguments, head, arguments.output), None
    if isinstance(arguments.calibration, Path) and is_images(arguments.calibration):
        held_out = inputs.read(arguments.calibration)  # first, so that a fault in it shows early
    train = _read_train(inputs)
    if isinstance(arguments.calibration, float):
        train, held_out = hold_out(train, arguments.calibration, arguments.seed)
        note(
            f"holding out {len(held_out.names):,} samples to calibrate on. The network must not "
            "have trained on them; if it has, more than --alpha will be rejected"
        )

    classes = train.class_names()
    rows: Any = _NamedRows(train.embeddings, train.columns) if train.columns else train.embeddings
    head.fit(rows, train.numbers(classes), progress=progress)
    head.metadata = {"classes": classes} if classes else {}
    if arguments.calibration:  # a table only now, as the head knows its columns
        held_out = held_out or inputs.read(arguments.calibration, arguments.calibration_key)
        rows, labels = inputs.checked(held_out), held_out.numbers(classes)
        head.calibrate(rows, labels, by_class=arguments.by_class, progress=progress)
    if train.paths:
        _remember_images(inputs, train)
    head.save(arguments.output)

    print(f"Saved {head!r}", summarize(inputs, has_network=bool(train.paths)), sep="\n")
    if not held_out:
        note("without --calibration, the head may reject more known samples than --alpha says")


@dataclass(frozen=True)
class _NamedRows:
    """As much of a DataFrame as a head needs to remember its columns."""

    rows: torch.Tensor
    columns: list[str]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return self.rows.numpy()


def _enter_splits(arguments: argparse.Namespace) -> None:
    if (splits := find_splits(arguments.train)) is None:
        return
    arguments.train, validation = splits
    line = f"fitting on {arguments.train}"
    if validation and not arguments.calibration:
        arguments.calibration = validation
        line += f" and calibrating on {validation}, so evaluate on other images"
    note(line)


def _read_train(inputs: Inputs) -> Samples:
    train = inputs.read(inputs.arguments.train, labels=inputs.arguments.labels)
    if train.paths and train.labels is None and any("/" in name for name in train.names):
        raise ValueError(
            f"{train.source} holds images both in subfolders and beside them; "
            "put each in its class's folder"
        )
    spellings: dict[str, str] = {}
    for name in train.class_names() or ():
        plain = unicodedata.normalize("NFKC", name).casefold().strip(" .")
        if (other := spellings.setdefault(plain, name)) != name:
            note(f"{other!r} and {name!r} count as two classes; if they are one, spell them alike")
    return train


def _make_head(arguments: argparse.Namespace) -> Head:
    has_images = arguments.train.is_dir()
    if is_images(arguments.train) and not has_images:
        raise ValueError(f"{arguments.train} is one image; give a folder of them")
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
    make: Any = default_head if not (arguments.head or arguments.linear) else METHODS[name]
    return make(**options).to(arguments.device)


def _read_linear(path: Path) -> nn.Linear:
    arrays = read_arrays(path)
    weight = torch.tensor(pick(arrays, "weight", path)[:].tolist())
    bias = torch.tensor(arrays["bias"][:].tolist()) if "bias" in arrays else weight[..., 0] * 0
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
    # The logits name classes better than neighbours do, but only if the folders are the network's.
    is_its_own = (
        labels is not None
        and train.predicted is not None
        and inputs.images.outputs == len(head.classes)
        and (train.predicted == labels).float().mean() > AGREEMENT
    )
    files = [path.relative_to(train.source).as_posix() for path in train.paths]
    head.metadata |= {
        "network": inputs.images.description,
        "labels_from": "logits" if is_its_own else "neighbours",
        "training": {"root": str(train.source.resolve()), "files": files},
    }
