"""What `embed` gives, and its file: embeddings that remember their images and their network."""

import json
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support import from_array, linear_from
from ..saving.files import atomic_write
from .arrays import has_several, is_unknown
from .cells import UNKNOWN, require_short
from .features import Features, FinalLayer
from .listed_columns import as_cells, titles_of
from .spec import BackboneSpec
from .titles import Titles

RECORD_KEY = "evt_torch"  # JSON, by which such a file is known
TABLE_KEY = "evt_torch_table"  # JSON: the columns of a table that listed the images
FILE_VERSION = 1


class _Pair(NamedTuple):
    embeddings: Tensor
    labels: Tensor | None


class Embedded(_Pair):
    """Holds what `embed` made of some images. It unpacks as `(embeddings, labels)`.

    Every call takes it in place of those images, and then runs no network. It keeps their names and
    classes, the logits, and the network's name, layer and preprocessing for a head to record.

    Attributes:
        embeddings: `(n, dimensions)`, on the head's device.
        labels: `(n,)`, or None. A class that the head knows by name has its label there.
    """

    # A copy from `_replace`, and one that an earlier release pickled, are only the pair.
    _samples: Features | None = None
    _first_labels: Tensor | None = None

    @classmethod
    def of(cls, samples: Features, labels: Tensor | None) -> "Embedded":
        """Return the pair for these `samples`, which it keeps."""
        embedded = cls(samples.embeddings, labels)
        embedded._samples = samples
        embedded._first_labels = None if labels is None else labels.clone()
        return embedded

    @property
    def names(self) -> list[str]:
        """What `predict` calls each image: its path, or else its position."""
        names = self.as_samples().names
        return list(map(str, range(len(self.embeddings)) if names is None else names))

    def save(self, path: str | PathLike[str]) -> None:
        """Write a .npz file, whose path every call takes in place of the images.

        NumPy reads it too: it has the keys `embeddings` and `names`, and any `labels` and `logits`.

        Args:
            path: The file to write. If writing fails, an existing file is left unchanged.

        Raises:
            ValueError: If its name does not end in .npz.
            OSError: If it cannot be written.
        """
        require_npz(Path(path))
        arrays = _as_arrays(self.as_samples()) | {"names": np.array(self.names, dtype=str)}
        with atomic_write(Path(path)) as draft, draft.open("wb") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]

    def as_samples(self) -> Features:
        """Return all that is known of the images. Labels that were edited replace their classes."""
        samples = self._samples or Features(self.embeddings)
        labels = self.labels
        if labels is None or (self._first_labels is not None and labels.equal(self._first_labels)):
            return samples
        return samples.with_labels(labels)


def require_npz(path: Path) -> None:
    if path.suffix.lower() != ".npz":
        raise ValueError(f"embeddings are saved as .npz; give {path.name} that ending")


def _as_arrays(samples: Features) -> dict[str, np.ndarray]:
    """Return what a file holds of the `samples`, but for their names. None needs pickling."""
    tensors = {"embeddings": samples.embeddings, "logits": samples.logits}
    linear, may_be_projection, _ = samples.final_layer or FinalLayer()
    if linear is not None:
        tensors |= {"final_weight": linear.weight, "final_bias": linear.bias}
    arrays = {key: _as_numpy(x) for key, x in tensors.items() if x is not None}

    targets = samples.targets
    if targets is not None and not has_several(targets):
        if targets.dtype == object:  # each gets the room of the longest
            require_short(list(map(str, targets)), "a label")
        arrays["labels"] = targets.astype(str) if targets.dtype == object else targets
    if titles_of(samples.cells) and samples.cells is not None and samples.names is not None:
        # By name, so that they stay right in a file from which samples have been removed.
        rows = dict(zip(samples.names, samples.cells.tolist(), strict=True))
        arrays[TABLE_KEY] = _as_bytes({"titles": titles_of(samples.cells), "rows": rows})
    if samples.files is not None:
        arrays["files"] = np.array([str(file.absolute()) for file in samples.files])
    if samples.spec is not None:
        record = {
            "version": FILE_VERSION,
            "network": samples.spec.as_json() | {"may_be_projection": may_be_projection},
            "unclear_classes": samples.unclear_classes,
            "root": samples.folder and str(samples.folder.absolute()),
            "input_size": samples.input_size,
            "class_names": _class_names(samples),
            "unreadable": dict(samples.unreadable),
            "unknown_labels": _unknown_labels(samples),
        }
        arrays[RECORD_KEY] = _as_bytes(record)
    return arrays


def _as_bytes(value: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def _unknown_labels(samples: Features) -> list[int]:
    """Return the negative numbers that stand among class names, and so are saved as text."""
    if samples.targets is None or samples.targets.dtype != object:
        return []
    return sorted(set(map(int, samples.targets[is_unknown(samples.targets).numpy()])))


def _as_numpy(x: Tensor) -> np.ndarray:
    return x.detach().to("cpu", torch.promote_types(x.dtype, torch.float32)).numpy()


def _class_names(samples: Features) -> list[tuple[int, str]]:
    """Return pairs of a label and its name, where the data set has named its numbers."""
    if samples.targets is None or samples.target_names is None:
        return []
    pairs = set(zip(samples.targets.tolist(), samples.target_names.tolist(), strict=True))
    return sorted((label, name) for label, name in pairs if label >= 0)


class SavedOrigin:
    """Reads what `Embedded.save` has written beside the embeddings, into a file's `arrays`."""

    def __init__(self, arrays: Mapping[str, Any], n: int) -> None:
        self.arrays = arrays
        try:
            record = json.loads(np.asarray(arrays[RECORD_KEY][:]).tobytes())
            if record["version"] > FILE_VERSION:
                raise ValueError("it is from a newer evt_torch; upgrade evt_torch")
            self.class_names = dict(record["class_names"])
            self.input_size = record["input_size"] and tuple(record["input_size"])
            self.unreadable = dict(record["unreadable"])
            self.folder = record["root"] and Path(record["root"])
            self.unclear_classes = record["unclear_classes"]
            unknown = record.get("unknown_labels")
            if unknown is None:  # before 0.9; only a folder could give a class the name "-1"
                unknown = [] if self._has_folder(str(UNKNOWN)) else [UNKNOWN]
            self.unknown_labels = {str(label): int(label) for label in unknown}
            table: dict[str, Any] = {"titles": [], "rows": {}}
            if TABLE_KEY in arrays:
                table = json.loads(np.asarray(arrays[TABLE_KEY][:]).tobytes())
            self.titles = list(map(str, table["titles"]))
            self.rows = dict(table["rows"])
            weight, bias = (self._tensor(x, slice(None)) for x in ("final_weight", "final_bias"))
            self.spec, self.final_layer = read_backbone(dict(record["network"]), weight, bias)
        except (KeyError, RecursionError, TypeError, json.JSONDecodeError) as error:
            raise ValueError(
                f"its key {RECORD_KEY!r} is damaged; embed the images again"
            ) from error
        for key in "logits", "files":
            if key in arrays and len(arrays[key]) != n:
                raise ValueError(
                    f"there are {n} samples but {len(arrays[key])} {key}; keep the same samples in "
                    "each"
                )

    def has_column(self, title: str) -> bool:
        """Return whether the table that listed the images had such a column."""
        return Titles(self.titles).find_first(title) is not None

    def complete(self, samples: Features, block: slice, has_own_labels: bool) -> Features:
        """Return a `block` of the file's samples with all that the file knows of them."""
        logits = self._tensor("logits", block)
        files = self.arrays.get("files")
        samples = replace(
            samples,
            logits=logits,
            outputs=0 if logits is None else logits.shape[1],
            files=None if files is None else np.array(list(map(Path, files[block])), dtype=object),
            input_size=self.input_size,
            unreadable=self.unreadable,
            spec=self.spec,
            final_layer=self.final_layer,
            folder=self.folder,
            unclear_classes=self.unclear_classes,
            cells=self._cells(samples),
        )
        if not has_own_labels:
            return samples
        if samples.targets is not None and samples.targets.dtype == object:
            targets = [self.unknown_labels.get(label, label) for label in samples.targets]
            samples = replace(samples, targets=np.array(targets, dtype=object))
        return samples.with_class_names(self.class_names)

    def _cells(self, samples: Features) -> np.ndarray | None:
        """Return what the table that listed these samples says of them."""
        names = [] if samples.names is None else samples.names.tolist()
        rows = [self.rows.get(name) for name in names]
        if not (self.titles and rows and all(isinstance(row, list) for row in rows)):
            return None
        columns = (list(map(str, cells)) for cells in zip(*rows, strict=True))
        return as_cells(dict(zip(self.titles, columns, strict=True)), len(rows))

    def _has_folder(self, name: str) -> bool:
        files = self.arrays.get("files")
        return files is not None and any(name in Path(str(x)).parts for x in files[:])

    def _tensor(self, key: str, block: slice) -> Tensor | None:
        return from_array(self.arrays[key][block]) if key in self.arrays else None


def read_backbone(
    record: dict[str, Any], weight: Tensor | None, bias: Tensor | None
) -> tuple[BackboneSpec, FinalLayer]:
    """Return the backbone that saved embeddings describe, with its final layer."""
    try:
        spec = BackboneSpec.parse(record)
        linear = None if weight is None else linear_from(weight, bias)
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        raise ValueError("the embeddings' record is damaged; embed the images again") from error
    if spec.source is None:
        raise ValueError("the embeddings' record names no layer; embed the images again")
    return spec, FinalLayer(linear, bool(record.get("may_be_projection")))
