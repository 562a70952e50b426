"""A folder of embeddings: what `--export` writes, and the comparison scripts read.

`*train.npz` holds `embeddings` and `labels`. `*eval.npz` holds `calibration`, `known`,
any number of `unknown_NAME`, and the final layer's `weight` and `bias`. Without `known_labels`,
the layer's own answers stand in. `calibration_labels` are optional.
"""

from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from torch import Tensor, nn

from evt_torch.saving.files import atomic_write


class Stored(NamedTuple):
    train: Any  # a tensor, or a mapped file
    labels: Tensor
    calibration: Tensor
    known: Tensor
    known_labels: Tensor
    unknown: dict[str, Tensor]
    linear: nn.Linear
    calibration_labels: Tensor | None = None


def make_linear(weight: Tensor, bias: Tensor | None) -> nn.Linear:
    linear = nn.Linear(weight.shape[1], len(weight), device=weight.device).requires_grad_(False)
    linear.weight.copy_(weight)
    linear.bias.copy_(torch.zeros(()) if bias is None else bias)
    return linear


def fit_probe(rows: Tensor, labels: Tensor) -> nn.Linear:
    """Return a logistic regression as a linear layer."""
    scale = float(rows.std())
    probe = LogisticRegression(max_iter=1000).fit(rows.numpy() / scale, labels.numpy())
    weight = torch.tensor(probe.coef_ / scale, dtype=torch.float32)
    return make_linear(weight, torch.tensor(probe.intercept_, dtype=torch.float32))


def read(folder: Path) -> Stored:
    """Read a folder of embeddings."""
    train, held = (_arrays(folder, part) for part in ("train", "eval"))
    unknown = {k.removeprefix("unknown_"): v for k, v in held.items() if k.startswith("unknown_")}
    try:
        linear = make_linear(held["weight"], held["bias"])
        held.setdefault("known_labels", linear(held["known"]).argmax(dim=1))
        parts = held["calibration"], held["known"], held["known_labels"]
        labels = held.get("calibration_labels")
        stored = Stored(train["embeddings"], train["labels"], *parts, unknown, linear, labels)
    except KeyError as error:
        raise ValueError(f"the files in {folder} lack {error}; write them with --export") from error
    if not unknown:
        raise ValueError(f"the files in {folder} hold no unknown_*; write them with --export")
    return stored


def write(stored: Stored, folder: Path) -> None:
    """Write a folder of embeddings, without the training rows that are marked unknown."""
    known = stored.labels >= 0
    held = {key: getattr(stored, key) for key in ("calibration", "known", "known_labels")}
    if stored.calibration_labels is not None:
        held["calibration_labels"] = stored.calibration_labels
    held |= {f"unknown_{name}": rows for name, rows in stored.unknown.items()}
    parts = {
        "train": {
            "embeddings": torch.as_tensor(stored.train[known.numpy()]),
            "labels": stored.labels[known],
        },
        "eval": held | stored.linear.state_dict(),
    }
    folder.mkdir(parents=True, exist_ok=True)
    with (
        atomic_write(folder / "train.npz") as train,
        atomic_write(folder / "eval.npz") as evaluation,
    ):
        for draft, tensors in zip((train, evaluation), parts.values(), strict=True):
            np.savez(draft, **{key: x.cpu().numpy() for key, x in tensors.items()})


def _arrays(folder: Path, part: str) -> dict[str, Tensor]:
    """Return the tensors in the folder's one file of this `part`."""
    paths = list(folder.glob(f"[!.]*_{part}.npz")) + list(folder.glob(f"{part}.npz"))
    if len(paths) != 1:
        raise ValueError(
            f"{folder} must hold one *{part}.npz but has {len(paths)}; write it with --export"
        )
    try:
        with np.load(paths[0]) as file:
            tensors = {key: torch.from_numpy(array) for key, array in file.items()}
    except (BadZipFile, EOFError, TypeError, ValueError) as error:
        raise ValueError(f"{paths[0]} is damaged ({error}); write it again") from error
    return {key: x.float() if x.is_floating_point() else x.long() for key, x in tensors.items()}
