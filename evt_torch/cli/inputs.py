"""From paths and flags to what Python takes: a head, its model, and sources of samples."""

import argparse
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any

from .._support import warn
from ..backbone.by_name import LoadedNetwork
from ..backbone.devices import head_device
from ..classifier import OpenSetClassifier
from ..classifier.attaching import as_one_network, open_each
from ..data import (
    IMAGE_SUFFIXES,
    FeatureFile,
    Features,
    ImageTable,
    Prepare,
    Preprocessing,
    is_table,
    lists_images,
    preprocessing_from,
)
from ..data.spec import each_named
from ..flags import has_preprocessing_flags
from ..heads import Head, load
from ..labels import Numbering
from ..saving.files import require_paths, require_writable
from .console import shows_progress


class Inputs:
    """Translates the `arguments` of one command, for this `head`."""

    def __init__(self, arguments: argparse.Namespace, head: Head) -> None:
        self.arguments = arguments
        self.head = head
        self.labels: Numbering | None = "data" if head.is_fitted else None  # a new fit's default

    @classmethod
    def for_saved_head(cls, arguments: argparse.Namespace) -> "Inputs":
        head = load(arguments.head, device=head_device(arguments.device))
        if arguments.alpha is not None:
            head.alpha = arguments.alpha
        return cls(arguments, head)

    @cached_property
    def model(self) -> OpenSetClassifier:
        """The head with its network, which is built only once there are images."""
        flags = self.arguments
        names = flags.model or [None] * len(each_named(self.head.provenance.backbone.network))
        if not names:
            raise ValueError("images need a network; name it with --model and --weights")
        members = open_each(self.head, names, self.weights(len(names)), flags.transform_input)
        preprocessing = None  # several networks then go by what the head records of each
        if len(members) == 1 or not self.head.is_fitted or has_preprocessing_flags(flags):
            preprocessing = self.preprocessings(members)
        network, preprocessing = as_one_network(members, self.head, preprocessing)
        return OpenSetClassifier(
            network,
            self.head,
            layer=self.layer,
            labels=self.labels,
            preprocessing=preprocessing,
            **self.network_options(),
        )

    @property
    def layer(self) -> Any:
        """`--layer` as Python takes it."""
        names = self.arguments.layer
        return names[0] if names and len(names) == 1 else names

    def weights(self, n_networks: int) -> list[str]:
        """Return `--weights`. For one network, the last counts, as with any other flag."""
        weights = self.arguments.weights
        return weights[-1:] if n_networks == 1 else weights

    def network_options(self) -> dict[str, Any]:
        """Return the keywords of `attach` that say how a network is run."""
        flags = self.arguments
        names = "precision", "device", "batch_size", "workers", "allow_truncated"
        return {"output": flags.returns} | {name: getattr(flags, name) for name in names}

    def preprocessings(self, members: Sequence[LoadedNetwork]) -> list[Prepare]:
        """Return each network's preprocessing: what the head records, or else its own."""
        recorded = self.head.provenance.backbone.preprocessing if len(members) == 1 else None
        return [self._preprocessing(recorded, member.prepare) for member in members]

    def model_or_head(self, *paths: Path) -> Any:
        """Return the model if any of the `paths` holds images, and else the bare head."""
        require_paths(paths)
        return self.model if any(map(self.is_images, paths)) else self.head

    def options(self, judge: Any) -> dict[str, Any]:
        """Return the keywords for a call of what `model_or_head` gave."""
        options: dict[str, Any] = {"progress": shows_progress()}
        return options if judge is self.head else options | {"cache": self.arguments.cache}

    def source(self, path: Path, key: str | None = None, has_labels: bool = False) -> Any:
        """Return `path` itself, or how the flags say to read it.

        `key` takes the place of `--key`. `--labels` is meant for the input that `has_labels`.
        """
        flags = self.arguments
        labels = flags.labels if has_labels else None
        if path.is_dir() and labels and is_table(labels):
            return self._image_table(Path(labels), folder=path)
        if self.is_images(path):
            return self._image_table(path) if is_table(path) else path
        return FeatureFile(
            path,
            key=key or flags.key,
            labels=flags.label_column or flags.labels if is_table(path) else labels,
            name_column=flags.name_column,
            ignore_columns=flags.ignore_columns,
            decimal=flags.decimal,
            encoding=flags.encoding,
        )

    def is_images(self, path: Path) -> bool:
        """Return whether `path` holds images. A table may, if there is a network for them."""
        if not is_table(path):
            return path.is_dir() or path.suffix.lower() in IMAGE_SUFFIXES
        has_network = self.arguments.model or self.head.provenance.backbone.source
        return bool(has_network) and lists_images(self._image_table(path))

    def _image_table(self, path: Path, folder: Path | None = None) -> ImageTable:
        flags = self.arguments
        # As for a table of features, --labels may name the column.
        column = None if is_table(flags.labels or "") else flags.labels
        return ImageTable(
            path,
            labels=flags.label_column or column,
            name_column=flags.name_column,
            folder=folder,
            ignore_columns=flags.ignore_columns,
            encoding=flags.encoding,
        )

    def each_key(self, paths: Sequence[Path], keys: Sequence[str] | None) -> list[Any]:
        """Return the sources in `paths`, one for each of any `keys` where a path has keys."""
        return [
            self.source(path, key)
            for path in paths
            for key in (keys if keys and not self.is_images(path) else [None])
        ]

    def runs(self, paths: Sequence[Path]) -> Iterator[tuple[str, Any]]:
        """Yield the sources in `paths`, each with a prefix that tells its rows' names apart.

        Images that follow each other form one source, in which they are named as they were given.
        """
        require_paths(paths)
        for are_images, run in groupby(paths, lambda x: not is_table(x) and self.is_images(x)):
            if len(paths) == 1:
                yield "", self.source(paths[0])
            elif are_images:
                yield "", list(run)
            else:
                yield from ((f"{path.as_posix()}:", self.source(path)) for path in run)

    def unlabelled(self, source: Any) -> Features:
        """Return the embedded samples of a source, without their classes."""
        if isinstance(source, FeatureFile):
            return self.head.reader().read(source, reads_labels=False)
        samples = self.model.embed_known(source, shows_progress(), self.arguments.cache)
        return replace(samples, targets=None)

    def _preprocessing(self, recorded: Prepare | None, default: Prepare | None) -> Prepare:
        """Return what is `recorded`, or else the network's `default`, changed by any flags."""
        arguments = self.arguments
        head = self.head
        prepare = recorded or default or Preprocessing()
        is_spelt_out = (arguments.resize or arguments.crop) and arguments.mean and arguments.std
        if has_preprocessing_flags(arguments):
            if not (isinstance(prepare, Preprocessing) or is_spelt_out):
                raise ValueError(
                    "the network's image processor takes steps that the flags cannot describe; "
                    "leave out --resize, --crop, --range, --mean, --std and --interpolation, or "
                    "give a size, --mean and --std in its place"
                )
            prepare = prepare if isinstance(prepare, Preprocessing) else Preprocessing()
            prepare = preprocessing_from(arguments, prepare)

        is_recorded = head.provenance.backbone.knows_preprocessing
        is_hubs_own = default is not None and not head.is_fitted
        if not (is_recorded or is_spelt_out or is_hubs_own):
            silent = "head" if head.is_fitted else "network"
            steps = (
                prepare.describe()
                if isinstance(prepare, Preprocessing)
                else "the hub's image processor"
            )
            warn("assumed_preprocessing", silent=silent, steps=steps)
        return prepare


def check_output(output: Path | None, inputs: Iterable[Path | str | None]) -> None:
    """Raise an error, before the work starts, if the output cannot be written or is an input."""
    if output is None:
        return
    require_writable(output)
    for path in map(Path, filter(None, inputs)):
        if output.is_file() and path.exists() and output.samefile(path):
            raise ValueError(f"the output {output} is also an input; give it another name")
