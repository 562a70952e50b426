"""`evt-torch fit`: from known samples to a head file."""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from ..calibration.sequences import COMPARED_ROWS, are_windows
from ..data.images import Folder, ImageSet
from ..data.samples import Samples
from ..heads import Head
from ..heads.learning import calibrate_head, fit_head
from ..heads.loading import METHODS, default_head
from ..heads.provenance import Origin, update_origin
from ..saving.files import require_paths
from .checks import check_counters, check_independence, check_negative_labels
from .messages import note, shows_progress
from .reading.array_files import pick, read_arrays
from .reading.images import explaining_failures, is_images, list_images
from .reading.inputs import Inputs, check_output
from .reading.samples import check_spellings, known_targets
from .reading.splits import choose_held_out, find_train_and_validation
from .resuming import resumable
from .summary import summarize


def run(arguments: argparse.Namespace) -> None:
    """Fit and calibrate a head, save it, and print its summary."""
    read_files = "train", "calibration", "linear", "weights", "labels"
    values = [getattr(arguments, name) for name in read_files]
    check_output(arguments.output, [value for value in values if not isinstance(value, float)])
    require_paths([x for x in (arguments.train, arguments.calibration) if isinstance(x, Path)])
    _enter_splits(arguments)
    if arguments.by_class and not arguments.calibration:
        raise ValueError("--by-class needs held-out samples; give them with --calibration")

    with resumable(arguments.output) as cache:
        _fit_and_save(arguments, cache)


def _fit_and_save(arguments: argparse.Namespace, cache: Path) -> None:
    """Do the work of `run`, once its arguments have been checked."""
    head = _make_head(arguments)
    inputs = Inputs(arguments, head, arguments.output)
    has_images = arguments.train.is_dir()
    if has_images:
        _fit_on_images(inputs, cache)
    else:
        _fit_on_file(inputs)
    if arguments.calibration and not head.is_calibrated:
        # Only now, as a table is read by the columns that the head was fitted on.
        held_out = inputs.read(arguments.calibration, arguments.calibration_key)
        _calibrate(inputs, inputs.as_known(held_out))
    update_origin(head, lists_classes=True)
    head.save(arguments.output)

    print(f"Saved {head!r}")
    print(inputs.model.summary() if has_images else summarize(head))
    if not head.is_calibrated:
        note("without --calibration, the head may reject more known samples than --alpha says")


def _fit_on_images(inputs: Inputs, cache: Path) -> None:
    """Fit the model on a folder, and calibrate it if that is to be done on images too."""
    arguments = inputs.arguments
    model = inputs.model
    train = list_images([arguments.train], arguments, relative=True)
    train.require_clear_classes()
    class_names = check_spellings(train.targets)
    held_out = None
    if isinstance(arguments.calibration, float):
        is_held_out = _hold_out(len(train), train.targets, arguments).numpy()
        held_out = train.select(is_held_out)
        train = train.select(~is_held_out)
    elif arguments.calibration and is_images(arguments.calibration):
        held_out = list_images([arguments.calibration], arguments, relative=True)
        held_out.targets = known_targets(held_out.targets, class_names, arguments.calibration)

    by_class = arguments.by_class and held_out is not None
    progress = shows_progress()
    with explaining_failures(model):
        model.fit(train, calibration=held_out, by_class=by_class, cache=cache, progress=progress)
    inputs.head.metadata["training"] = _describe_files(train)


def _fit_on_file(inputs: Inputs) -> None:
    """Fit the head on embeddings or a table, and calibrate it if a share of them is held out."""
    arguments = inputs.arguments
    train = inputs.read(arguments.train, labels=arguments.labels)
    held_out = None
    check_spellings(train.targets)
    check_counters(train)
    check_negative_labels(train)
    n = len(train.names)
    has_overlap = False
    if isinstance(arguments.calibration, float):
        is_held_out = _hold_out(n, train.targets, arguments)
        has_overlap = are_windows(train.embeddings[:COMPARED_ROWS].double().numpy())
        if has_overlap:
            is_held_out = torch.arange(n) >= n - int(is_held_out.sum())
        held_out = train.where(is_held_out)
        train = train.where(~is_held_out)

    head = inputs.head
    rows: Any = _NamedRows(train.embeddings, train.columns) if train.columns else train.embeddings
    samples = Samples(rows, train.targets)
    will_calibrate = bool(arguments.calibration)
    fit_head(
        head, samples, Origin(), None, will_calibrate=will_calibrate, progress=shows_progress()
    )
    if train.decimal is not None:
        head.metadata["decimal"] = train.decimal
    if held_out is not None:
        _calibrate(inputs, inputs.as_known(held_out))
        check_independence(head, has_overlap)


def _calibrate(inputs: Inputs, held_out: Samples) -> None:
    calibrate_head(inputs.head, held_out, "data", inputs.arguments.by_class, shows_progress())


def _hold_out(n: int, targets: np.ndarray | None, arguments: argparse.Namespace) -> Tensor:
    is_held_out = choose_held_out(n, targets, arguments.calibration, arguments.seed)
    note(
        f"holding out {int(is_held_out.sum()):,} samples to calibrate on. The network must not "
        "have trained on them; if it has, more than --alpha will be rejected"
    )
    return is_held_out


def _describe_files(train: ImageSet) -> dict[str, Any]:
    """Return the file behind each fitted row, for the report to show."""
    root = cast(Folder, train.folder).root
    files = [path.relative_to(root).as_posix() for path in train.readable_files()]
    return {"root": str(root.resolve()), "files": files}


@dataclass(frozen=True)
class _NamedRows:
    """As much of a DataFrame as a head needs to remember its columns."""

    rows: torch.Tensor
    columns: list[str]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return self.rows.numpy()


def _enter_splits(arguments: argparse.Namespace) -> None:
    """Point the arguments at the train and validation folders, if they name a data set's root."""
    splits = find_train_and_validation(arguments.train)
    if splits is None:
        return
    arguments.train, validation = splits
    line = f"fitting on {arguments.train}"
    if validation and not arguments.calibration:
        arguments.calibration = validation
        line += f" and calibrating on {validation}, so evaluate on other images"
    note(line)


def _make_head(arguments: argparse.Namespace) -> Head:
    """Build the unfitted head that the flags describe."""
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
    """Read a final layer's `weight` and any `bias` from a file of arrays."""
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
