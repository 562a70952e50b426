"""Reading any input for a head, and judging it."""

import argparse
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from pathlib import Path

import torch
from torch import Tensor

from ..._support.extras import import_extra
from ..._support.tensors import upcast
from ...classifier import OpenSetClassifier
from ...data.images import find_images
from ...data.samples import Samples
from ...heads import Fused, Head, Verdict, load
from ...heads.provenance import Origin
from ...labels.rule import LabelRule
from ...saving.files import require_paths, require_writable
from ..messages import note
from .array_files import read_embeddings
from .images import embed_images, is_images, list_images, open_model
from .samples import BLOCK_ROWS, FileSamples, known_targets

TABLES = (".csv", ".tsv", ".parquet", ".pq")
_NO_LABEL = ("na", "n/a", "#n/a", "<na>", "nan", "null", "\\n", "?")  # as R, Excel or SQL write it
_WHOLE_NUMBER = re.compile(r"(0|-?[1-9]\d{0,17})(?:[.,]0+)?")


def check_output(output: Path | None, inputs: Iterable[Path | str | None]) -> None:
    """Raise an error, before the work starts, if the output cannot be written or is an input."""
    if output is None:
        return
    require_writable(output)
    for path in map(Path, filter(None, inputs)):
        if output.is_file() and path.exists() and output.samefile(path):
            raise ValueError(f"the output {output} is also an input; give it another name")


def keys_to_read(path: Path, keys: Sequence[str | None] | None) -> Sequence[str | None]:
    """Return the `keys` under which to read `path`. Images have none, and None is the default."""
    return keys if keys and not is_images(path) else [None]


def _check_missing_labels(path: Path, labels: list[str]) -> None:
    """Refuse a label such as NA among numbers, and warn of it among names, where it may be one."""
    distinct = set(labels)
    missing = {label for label in distinct if label.lower() in _NO_LABEL}
    if not missing:
        return
    row = next(row for row, label in enumerate(labels) if label in missing)
    found = f"{path} has the label {labels[row]!r} in row {row}"
    if all(map(_WHOLE_NUMBER.fullmatch, distinct - missing)):
        raise ValueError(f"{found}, which is a missing value; fill it in, or drop the row")
    note(f"warning: {found}, and it counts as a class; if it is a missing value, drop such rows")


class Inputs:
    """Reads inputs for `head`, which is or will be saved at `head_path`."""

    def __init__(self, arguments: argparse.Namespace, head: Head, head_path: Path) -> None:
        self.arguments = arguments
        self.head = head
        self.head_path = head_path

    @classmethod
    def for_saved_head(cls, arguments: argparse.Namespace) -> "Inputs":
        head = load(arguments.head, device=arguments.device)
        if arguments.alpha is not None:
            head.alpha = arguments.alpha
        return cls(arguments, head, arguments.head)

    @cached_property
    def model(self) -> OpenSetClassifier:
        """The head with its network, which is built only once there are images."""
        return open_model(self.arguments, self.head)

    @property
    def rule(self) -> LabelRule:
        """How the fitted head labels samples."""
        classes = Origin.of(self.head).classes
        return LabelRule(self.head, classes, "data", classes.outputs)

    @property
    def class_names(self) -> dict[int, str]:
        """The name of each class. Where classes have none, indexing gives the number as text."""
        return self.rule.class_names() if self.head.is_fitted else {}

    @cached_property
    def training_files(self) -> tuple[Path, list[str]]:
        """The folder of the fitted images, and the file in it behind each fitted row, if known."""
        recorded = self.head.metadata.get("training")
        given = self.arguments.train
        if recorded:
            return given or Path(recorded["root"]), recorded["files"]
        if given is None:
            return Path(), []
        # A head from Python records no files, but reads a folder in this same order.
        files = [path.relative_to(given).as_posix() for path in find_images(given).images]
        n_rows = self.head.require_fitted().history.n_rows
        if len(files) != n_rows:
            raise ValueError(
                f"{given} holds {len(files):,} images but the head was given {n_rows:,}; "
                "give --train the very folder that was fitted, or leave it out"
            )
        return given, files

    def training_file(self, position: int, label: int) -> tuple[Path | None, str, str]:
        """Return a fitted row's file, or None if that is not known, with its class and its name."""
        root, names = self.training_files
        if position >= len(names):
            return None, self.class_names[label], f"row {position}"
        file = Path(names[position])  # that of a taught image is whole
        name = file.name if file.is_absolute() else names[position]
        return root / file, self.class_names[label], name

    def read(
        self, path: Path, key: str | None = None, labels: str | None = None, labelled: bool = True
    ) -> FileSamples:
        """Read one whole input.

        Args:
            key: Of the embeddings in a file, in place of `--key`.
            labels: Their key, or another file.
            labelled: Whether a file's labels are needed.
        """
        require_paths([path])
        if is_images(path):
            return FileSamples.join(
                embed_images(self.model, list_images([path], self.arguments, True))
            )
        samples = FileSamples.join(self._read_file(path, key, labels, labelled))
        is_table = path.suffix.lower() in TABLES
        if isinstance(samples.labels, list) and not self.class_names:
            _check_missing_labels(path, samples.labels)
        if is_table and samples.labels is not None and not self.class_names:
            numbers = [_WHOLE_NUMBER.fullmatch(label) for label in samples.labels]
            if all(numbers):
                return replace(samples, labels=torch.tensor([int(x[1]) for x in numbers if x]))
        return samples

    def stream(self, paths: Sequence[Path]) -> Iterator[FileSamples]:
        """Yield the samples in blocks. With several inputs, their names say which they are from."""
        require_paths(paths)
        for are_images, group in groupby(paths, is_images):
            if are_images:
                model = self.model  # first, so that a missing network is named before all else
                images = list_images(list(group), self.arguments, relative=len(paths) == 1)
                yield from embed_images(model, images)
                continue
            for path in group:
                prefix = f"{path.as_posix()}:" if len(paths) > 1 else ""
                for block in self._read_file(path, None, None, False):
                    yield replace(block, names=[prefix + name for name in block.names])

    def _read_file(
        self, path: Path, key: str | None, labels: str | None, labelled: bool
    ) -> Iterator[FileSamples]:
        """Return the blocks of a file of embeddings, or of a table."""
        key = key or self.arguments.key
        fitted = self.head.fitted
        if path.suffix.lower() not in TABLES:
            return read_embeddings(path, key, labels, labelled)
        import_extra("pyarrow", "tables")
        from .tables import read_table

        state = {"key": key, "is_fitted": fitted is not None, "needs_labels": labelled}
        state["fitted_decimal"] = self.head.metadata.get("decimal")
        flags = argparse.Namespace(**vars(self.arguments) | state)
        return read_table(path, fitted.history.columns if fitted else None, flags)

    def checked(self, samples: FileSamples) -> Tensor:
        """Return the embeddings of `samples` on the head's device. An error names the input."""
        try:
            return self.head.require_fitted().check(samples.embeddings)
        except ValueError as error:
            raise ValueError(f"{samples.source}: {error}") from error

    def judge(self, samples: FileSamples) -> Verdict:
        """Return the verdicts on the CPU."""
        verdict = self.rule.judge(self.checked(samples), samples.best_output)
        return Verdict(*(field.cpu() for field in verdict))

    def classify(self, samples: FileSamples) -> Tensor:
        """Return the labels that the samples would get if nothing were rejected, on the CPU."""
        return self.rule.classify(self.checked(samples), samples.best_output).cpu()

    def softmax_doubt(self, samples: FileSamples) -> Tensor | None:
        """Return max softmax's scores, from the network or the head's layer; None with neither."""
        layer = self.head.fitted_layer if isinstance(self.head, Fused) else None
        if samples.softmax_doubt is not None or layer is None:
            return samples.softmax_doubt
        parts = self.checked(samples).split(BLOCK_ROWS)
        return torch.cat([self.rule.softmax_doubt(layer(upcast(part))) for part in parts])

    def as_known(self, samples: FileSamples) -> Samples:
        """Return known samples as the library takes them. A class of no fitted name is an error."""
        targets = known_targets(samples.targets, self.class_names.values(), samples.source)
        return Samples(self.checked(samples), targets)
