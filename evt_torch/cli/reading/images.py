"""Image files for the command line, and the model that the flags and a head file describe."""

import argparse
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import cast

from tqdm import tqdm

from ...classifier import OpenSetClassifier
from ...classifier.attaching import open_network_for
from ...data.batches import NetworkInputs
from ...data.images import IMAGE_SUFFIXES, Folder, ImageSet, Prepare, Preprocessing, find_images
from ...data.images.preprocessing import preprocessing_from
from ...data.options import has_preprocessing_flags
from ...heads import Head
from ...heads.provenance import Origin
from ..messages import note, shows_progress
from .samples import FileSamples


def is_images(path: Path) -> bool:
    return path.is_dir() or path.suffix.lower() in IMAGE_SUFFIXES


def list_images(paths: Sequence[Path], arguments: argparse.Namespace, relative: bool) -> ImageSet:
    """Return the images in files and folders.

    If `relative`, the images of a single folder are named from within it, and have its classes.
    """
    if relative and len(paths) == 1 and paths[0].is_dir():
        images = ImageSet.from_folder(find_images(paths[0]))
    else:
        parts = [find_images(path) if path.is_dir() else Folder(path, [path], []) for path in paths]
        files = [file for part in parts for file in part.images]
        others = [file for part in parts for file in part.others]
        images = ImageSet(files, folder=Folder(Path(), files, others))
    return replace(images, batch_size=arguments.batch_size, workers=arguments.workers, report=note)


def open_model(arguments: argparse.Namespace, head: Head) -> OpenSetClassifier:
    """Attach `head` to its network. The flags overrule what the head remembers."""
    if not arguments.model and Origin.of(head).network is None:
        raise ValueError("images need a network; name it with --model and --weights")
    network = open_network_for(head, arguments.model, arguments.weights, arguments.transform_input)
    return OpenSetClassifier(
        network,
        head,
        output=arguments.returns,
        precision=arguments.precision,
        labels="data" if head.is_fitted else None,  # a new fit has that default, as it is named
        preprocessing=_choose_preprocessing(arguments, head, network.prepare),
    )


def embed_images(model: OpenSetClassifier, images: ImageSet) -> Iterator[FileSamples]:
    """Yield a block for each batch. The last one lists the unreadable images."""
    folder = cast(Folder, images.folder)
    block = None
    reader = model.reader()
    batches = images.batches(reader.preparation.require(), True, pins_memory=reader.pins_memory)
    is_quiet = not shows_progress()
    for batch in tqdm(batches, folder.root.name, images.n_batches, disable=is_quiet, unit="batch"):
        if block is not None:
            yield block
        with explaining_failures(model):
            outputs = model.run(NetworkInputs((batch.pixels,), {}))
        rule, best_output = model.read_logits(outputs)
        logits = outputs.class_scores
        paths = [folder.images[position] for position in batch.positions]
        block = FileSamples(
            source=folder.root,
            embeddings=outputs.embeddings.cpu(),
            names=[folder.name(path) for path in paths],
            labels=None if images.targets is None else images.targets[batch.positions].tolist(),
            best_output=None if best_output is None else best_output.cpu(),
            paths=paths,
            softmax_doubt=None if logits is None else rule.softmax_doubt(logits),
        )
    assert block is not None  # `batches` raises an error if no image can be read
    reasons = {folder.name(folder.images[at]): why for at, why in images.unreadable.items()}
    yield replace(block, unreadable=reasons)


@contextmanager
def explaining_failures(model: OpenSetClassifier) -> Iterator[None]:
    """Name the usual remedies if the network itself fails, since torch's message names none."""
    try:
        yield
    except (AssertionError, RuntimeError) as error:
        recipe = model.preprocessing
        size = ""
        if isinstance(recipe, Preprocessing):
            size = f" of {recipe.crop or recipe.resize} pixels"
        raise ValueError(
            f"the network failed on images{size} ({error}); change --crop, or lower --batch-size"
        ) from error


def _choose_preprocessing(
    arguments: argparse.Namespace, head: Head, default: Prepare | None
) -> Prepare:
    """Return what the head records, or else the network's `default`, changed by any flags."""
    origin = Origin.of(head)
    prepare = origin.preprocessing or default or Preprocessing()
    if has_preprocessing_flags(arguments):
        if not isinstance(prepare, Preprocessing):
            raise ValueError(
                "the network's image processor takes steps that the flags cannot describe; "
                "leave out --resize, --crop, --range, --mean, --std and --interpolation"
            )
        prepare = preprocessing_from(arguments, prepare)

    is_recorded = origin.preprocessing is not None or origin.has_default_preprocessing
    is_spelt_out = (arguments.resize or arguments.crop) and arguments.mean and arguments.std
    is_hubs_own = default is not None and not head.is_fitted
    if not (is_recorded or is_spelt_out or is_hubs_own):
        who = "the head does not record" if head.is_fitted else "the network does not say"
        steps = prepare.describe() if isinstance(prepare, Preprocessing) else "the hub's processor"
        note(
            f"warning: {who} how its images are prepared, so this is assumed: {steps}. If that is "
            "wrong, give --resize, --crop, --mean, --std and --interpolation"
        )
    return prepare
