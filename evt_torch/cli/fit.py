"""`evt-torch fit`, `embed` and `compare`: the commands that start from known samples."""

import argparse
import json
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from .._support import linear_from
from ..backbone.devices import head_device
from ..classifier import OpenSetClassifier, comparing
from ..classifier.attaching import open_each
from ..data import (
    ImageSet,
    ImageTable,
    as_source,
    find_train_and_validation,
    is_table,
    pick,
    read_arrays,
    require_npz,
)
from ..data.spec import is_own_network
from ..heads import Head
from ..heads.loading import METHODS, default_head
from ..labels import require_no_unseen_classes
from ..saving.files import require_paths
from ..saving.locking import changing
from .console import print_after_saving, say, shows_progress
from .inputs import Inputs, check_output
from .ranks import is_writer, wait_for_ranks
from .review import set_rule, wants_rule
from .signals import finish_whatever_comes
from .wording import in_flags

WORTH_RESUMING = 30  # seconds; an error that comes sooner leaves nothing behind


def fit(arguments: argparse.Namespace) -> None:
    """Fit and calibrate a head, save it, and print its summary."""
    read_files = "train", "calibration", "linear", "labels", "unknown", "traffic"
    values = [getattr(arguments, name) for name in read_files] + arguments.weights
    check_output(arguments.output, [value for value in values if not isinstance(value, float)])
    require_paths([x for x in (arguments.train, arguments.calibration) if isinstance(x, Path)])
    _enter_splits(arguments)
    if arguments.by_class and not arguments.calibration:
        raise ValueError("--by-class needs held-out samples; give them with --calibration")
    has_rule = wants_rule(arguments)
    if has_rule and not arguments.calibration:
        raise ValueError("a review rule needs held-out samples; give them with --calibration")

    has_images = Inputs(arguments, default_head()).is_images(arguments.train)
    head = _make_head(arguments, has_images)
    inputs = Inputs(arguments, head)
    with _cache_for(arguments) as cache:
        fitted = _fit_images(inputs, cache) if has_images else _fit_file(inputs)
        head.remember(replace(head.provenance, uses_metadata=True))
        if has_rule:
            set_rule(inputs)
        wait_for_ranks()
        if not is_writer():
            return
        summary = fitted.summary()  # first, so that nothing can fail once the file has changed
        with changing(arguments.output):  # or a command that has read the old head would undo this
            finish_whatever_comes()
            if arguments.with_network:
                inputs.model.save(arguments.output, with_network=True)
            else:
                head.save(arguments.output)
    print_after_saving(f"Saved {type(head).__name__} in {arguments.output}", in_flags(summary))
    if not head.is_calibrated:
        say("without --calibration, the false-rejection rate may be above --alpha")


def embed(arguments: argparse.Namespace) -> None:
    """Embed images, and save them with their names, their classes and their network's record."""
    require_npz(arguments.output)
    check_output(arguments.output, [arguments.head, *arguments.weights])
    require_paths(arguments.images)
    inputs = (
        Inputs.for_saved_head(arguments) if arguments.head else Inputs(arguments, default_head())
    )
    images = arguments.images
    if len(images) == 1 and inputs.is_images(images[0]):
        images = inputs.source(images[0], has_labels=True)
    inputs.model.head.cpu()  # where the embeddings gather, which a GPU may have no room for
    with _cache_for(arguments) as cache:
        options = {"skip_unreadable": True, "progress": shows_progress()}
        embedded = inputs.model.embed(images, cache=cache, **options)
        wait_for_ranks()
        if not is_writer():
            return
        finish_whatever_comes()
        embedded.save(arguments.output)
    n, columns = embedded.embeddings.shape
    print_after_saving(f"Saved {n:,} embeddings of {columns:,} dimensions in {arguments.output}")


def compare(arguments: argparse.Namespace) -> None:
    """Rank the networks and their pairs on known images, and print the table."""
    require_paths([arguments.images])
    if not arguments.model:
        raise ValueError("there is nothing to compare; name each network with --model")
    inputs = Inputs(arguments, default_head())
    weights = inputs.weights(len(arguments.model))
    members = open_each(None, arguments.model, weights, arguments.transform_input)
    splits = find_train_and_validation(arguments.images)
    ranking = comparing.compare(
        inputs.source(arguments.images if splits is None else splits[0], has_labels=True),
        members,
        layer=inputs.layer or "auto",
        preprocessing=inputs.preprocessings(members),
        groups=arguments.groups,
        seed=arguments.seed,
        cache=arguments.cache,
        progress=shows_progress(),
        **inputs.network_options(),
    )
    if is_writer():
        print(json.dumps(ranking.to_dicts(), indent=2) if arguments.json else ranking)


def _fit_images(inputs: Inputs, cache: Path) -> OpenSetClassifier:
    """Fit the model on a folder."""
    arguments = inputs.arguments
    model = inputs.model
    given = inputs.source(arguments.train, has_labels=True)
    train = as_source(given, needs_classes=True, groups=arguments.groups)
    calibration = as_source(_calibration(inputs), earlier_rule=arguments.groups)
    are_labelled = isinstance(calibration, ImageSet) and calibration.targets is not None
    if are_labelled and train.targets is not None:  # now, and not after the long pass
        names = [set(map(str, x.targets)) - {"-1"} for x in (calibration, train)]
        require_no_unseen_classes(names[0] - names[1], calibration.root)
    options = {"by_class": arguments.by_class, "progress": shows_progress()}
    return model.fit(
        train, calibration=calibration, groups=arguments.groups, cache=cache, **options
    )


def _fit_file(inputs: Inputs) -> Head:
    """Fit the bare head on embeddings or a table."""
    arguments = inputs.arguments
    train = inputs.source(arguments.train, has_labels=True)
    calibration = _calibration(inputs)
    options = {"by_class": arguments.by_class, "progress": shows_progress()}
    if not isinstance(calibration, Path | ImageTable):
        return inputs.head.fit(train, calibration=calibration, groups=arguments.groups, **options)
    inputs.head.fit(train, groups=arguments.groups, progress=shows_progress())
    inputs.labels = "data"
    return inputs.model.calibrate(calibration, cache=arguments.cache, **options).head


def _calibration(inputs: Inputs) -> Any:
    """Return `--calibration` as Python takes it: None, a share or a source."""
    given = inputs.arguments.calibration
    return (
        inputs.source(given, inputs.arguments.calibration_key) if isinstance(given, Path) else given
    )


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
    say(line)


def _make_head(arguments: argparse.Namespace, has_images: bool) -> Head:
    """Build the unfitted head that the flags describe."""
    if has_images and not (arguments.train.is_dir() or is_table(arguments.train)):
        raise ValueError(f"{arguments.train} is one image; give a folder of them")
    if arguments.with_network and any(map(is_own_network, arguments.model or ())):
        raise ValueError("--with-network is not for a network in your own code; use export for it")
    if arguments.layer and not has_images:
        raise ValueError("--layer is for images; give it to the command embed, which made these")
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
    return make(**options).to(head_device(arguments.device))


def _read_linear(path: Path) -> nn.Linear:
    """Read a final layer's `weight` and any `bias` from a file of arrays."""
    arrays = read_arrays(path)
    weight = torch.tensor(pick(arrays, "weight", path)[:].tolist(), device="cpu")
    bias = (
        torch.tensor(arrays["bias"][:].tolist(), device="cpu")
        if "bias" in arrays
        else weight[..., 0] * 0
    )
    if weight.ndim != 2 or bias.shape != weight.shape[:1]:
        raise ValueError(
            f"{path} has a weight {tuple(weight.shape)} and a bias {tuple(bias.shape)}; "
            "they must be (classes, dimensions) and (classes,)"
        )
    return linear_from(weight.float(), bias.float())


@contextmanager
def _cache_for(arguments: argparse.Namespace) -> Iterator[Path]:
    """Yield `--cache`, or else a folder beside the output, which stays if long work was in vain."""
    if arguments.cache is not None:
        yield arguments.cache
        return
    output = arguments.output
    cache = output.with_name(f".{output.name}.resume")
    was_there = cache.exists()
    wait_for_ranks()  # or a quicker one might just have made it
    if was_there:
        say(f"resuming with the embeddings in {cache}, for the images that have not changed")
    start = time.monotonic()
    try:
        yield cache
    except BaseException as error:
        is_worth_keeping = was_there or time.monotonic() - start > WORTH_RESUMING
        if cache.exists() and (is_worth_keeping or not isinstance(error, Exception)):
            say(f"run the command again to resume from here, or delete {cache}")
        else:
            shutil.rmtree(cache, ignore_errors=True)
        raise
    if is_writer():  # the other ranks end before it knows that the output has been written
        shutil.rmtree(cache, ignore_errors=True)
