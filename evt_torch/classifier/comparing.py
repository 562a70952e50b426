"""`compare`: ranking networks, and pairs of them, with no unknowns at hand."""

from __future__ import annotations

import time
import warnings
from collections.abc import Sequence
from itertools import combinations
from typing import Any, Literal, NamedTuple, cast

import torch
from torch import Tensor

from .._support import OpenSetWarning, one_of, progress_bars, subsample, track, whole_number
from ..analysis.evaluation.ranking import RankedNetwork, Ranking, Spread
from ..backbone import Backbone, PassOptions, Recipient
from ..backbone.by_name import LoadedNetwork
from ..backbone.devices import choose_device, move
from ..data import Features, Groups, ImageData, ImageSet, as_source
from ..data.spec import NamedNetwork, describe_network
from ..data.spec.joining import LAST, Joining, Part, join_parts
from ..detectors.hidden_classes import NEEDED, hide_each_class, left_out_accuracy, pick_rows
from ..detectors.layer_choice import choose_layers
from ..labels import ClassMap
from .attaching import Network, Weights, open_each, preprocessing_for_each
from .model import Folder

COMPARED_IMAGES = 1024  # more would hardly change a ranking, whose noise comes from the classes
TIMED_IMAGES = 64
ALPHAS = (0.01, 0.05, 0.1)


class _Entrant(NamedTuple):
    """A `network` or a pair, with its unjoined `rows`, their `parts`, and its time for an image."""

    network: Any
    name: str
    rows: Tensor
    parts: Sequence[Part]
    seconds: float


def compare(
    data: ImageData,
    networks: Sequence[Network | LoadedNetwork],
    *,
    layer: Literal["auto", "last"] | None = "auto",
    preprocessing: Any = None,
    weights: Sequence[Weights | None] | None = None,
    groups: Groups | None = None,
    seed: int = 0,
    cache: Folder | None = None,
    progress: bool = True,
    **options: Any,
) -> Ranking:
    """Rank networks, and each pair of them, by how well they detect held-out classes.

    A quarter of the classes is held out at a time, and plays the unknown classes. That gives a good
    ranking. It says little about the detection rate on real unknown inputs, which depends on how
    much those resemble the known classes.

    Args:
        data: Known images with their classes: a folder, or paths or PIL images with labels. Each
            network runs once, on up to 1,024 of them. An unreadable file is left out.
        networks: Names or modules, as for `attach`.
        layer: "auto" chooses inner layers as a fit would, and "last" or None uses none.
        preprocessing: As in `attach`: one for all, or a list with one for each.
        weights: As in `attach`.
        groups: As in `fit`. One image of each class is taken from each group.
        seed: The seed that picks the images, and the classes that are held out together.
        cache: As in `fit`.
        progress: Show a progress bar if the work takes over a second.
        **options: Further keywords of `attach`: `device`, `precision`, `batch_size`, `workers`,
            `crop` and `output`.

    Returns:
        A list with a row for each network and each pair, best first. Print it for a table.

    Raises:
        ValueError: If there are fewer than 3 classes of 4 images.
        TypeError: If the images are prepared already, as in a loader.

    Examples:
        >>> best = evt.compare("photos/train", [network], preprocessing=transform)[0]
        >>> model = evt.attach(best.network, layer=best.layer, preprocessing=transform)
        >>> best.accuracy
        1.0
    """
    is_auto = one_of("auto", LAST, None)("layer", layer) == "auto"
    seed = whole_number("seed", seed)
    if not isinstance(networks, list | tuple):
        raise TypeError("compare takes a list of networks; put even a single one in brackets")
    images: Any = _pick_images(data, groups, seed)
    members = open_each(None, networks, weights)
    each_preprocessing = preprocessing_for_each(members, preprocessing)
    device = options.pop("device", None)
    options.pop("labels", None)  # a keyword of `attach` that no ranking depends on
    head = Recipient(torch.device("cpu"))
    backbones = [
        Backbone.build(
            member, head, layer="auto" if is_auto else None, preprocessing=own, **options
        )
        for member, own in zip(members, each_preprocessing, strict=True)
    ]
    chosen_device = None if device is None else choose_device(device)
    for backbone in backbones:
        backbone.connect(head)
        move(backbone.network, chosen_device)

    entrants = []
    with progress_bars(progress):
        for given, backbone in zip(networks, backbones, strict=True):
            samples = backbone.embed_to_keep(images, head, PassOptions(cache))
            entrants.append(_enter(given, backbone, samples.embeddings, images))
    labels = cast(Tensor, _labels_of(samples))
    entrants += [_as_pair(first, second) for first, second in combinations(entrants, 2)]
    with progress_bars(progress):
        rows = [_measure(entrant, labels, seed) for entrant in track(entrants, "comparing")]
    return Ranking(sorted(rows, key=lambda row: (row.auroc, row.images_per_second), reverse=True))


def _pick_images(data: ImageData, groups: Groups | None, seed: int) -> ImageSet:
    """Return the images to compare on, or raise an error if they cannot serve."""
    images = as_source(data, needs_classes=True, groups=groups)
    if not isinstance(images, ImageSet):
        raise TypeError(
            "compare prepares the images for each network itself; pass a folder, or paths or PIL "
            "images with their labels"
        )
    labels = _labels_of(Features(torch.empty(len(images), 0, device="cpu"), images.targets))
    return images.select(_pick(labels, seed, images.groups).tolist())


def _labels_of(samples: Features) -> Tensor | None:
    return ClassMap().with_new_names(samples).encode(samples)


def _pick(labels: Tensor | None, seed: int, groups: Any = None) -> Tensor:
    picked = None if labels is None else pick_rows(labels, COMPARED_IMAGES, seed, groups)
    if picked is None or len(picked) == 0:
        raise ValueError(
            f"compare hides known classes in turn, which takes {NEEDED}; give a folder with a "
            "subfolder for each class"
        )
    return picked


def _enter(given: Any, backbone: Backbone, rows: Tensor, images: ImageSet) -> _Entrant:
    """Time a `backbone` that has just given these `rows`, and so is warmed up."""
    readable = [position for position in range(len(images)) if position not in images.unreadable]
    timed = images.select(subsample(readable, TIMED_IMAGES))
    with warnings.catch_warnings(), progress_bars(False):
        warnings.simplefilter("ignore", OpenSetWarning)  # they were given for all the images
        start = time.perf_counter()
        # The rows go to the CPU, so this waits for a GPU.
        backbone.embed(timed, Recipient(rows.device), PassOptions())
        seconds = (time.perf_counter() - start) / len(timed)

    named = backbone.named
    if isinstance(given, LoadedNetwork):
        given = named.name if isinstance(named, NamedNetwork) else given.module
    name = cast(str, describe_network(named, backbone.module))
    assert backbone.source is not None
    return _Entrant(given, name, rows, backbone.source.parts, seconds)


def _as_pair(first: _Entrant, second: _Entrant) -> _Entrant:
    """Return both as one, from the rows that each has given alone."""
    width = first.rows.shape[1] - sum(part.width for part in first.parts)
    parts = [
        *(part._replace(layer=f"0.{part.layer}") for part in first.parts),
        Part("0", "result", is_inner=False, width=width),
        *(part._replace(layer=f"1.{part.layer}") for part in second.parts),
    ]
    rows = torch.cat([first.rows, second.rows], dim=1)
    name = f"{first.name} and {second.name}"
    seconds = first.seconds + second.seconds
    return _Entrant([first.network, second.network], name, rows, parts, seconds)


def _measure(entrant: _Entrant, labels: Tensor, seed: int) -> RankedNetwork:
    """Choose among the entrant's parts as a fit would, and hide each class in turn."""
    if not entrant.rows.isfinite().all():
        raise ValueError(f"{entrant.name} gives NaN or infinite embeddings; check its weights")
    unjoined = Joining("auto", entrant.parts)
    joining = choose_layers(unjoined, Features(entrant.rows), labels, labels >= 0, seed)
    picked = _pick(labels, seed)  # again, as unreadable images may have left a class too small
    rows = entrant.rows[picked]
    hidden = hide_each_class(rows, labels[picked], unjoined, joining.used(), seed)
    auroc = Spread.of([x.auroc() for x in hidden])
    inner = [part.name for part in joining.used() if part.is_inner]
    return RankedNetwork(
        network=entrant.network,
        layer=[*inner, LAST] if inner else LAST,
        auroc=auroc.mean,
        auroc_range=(auroc.lowest, auroc.highest),
        accuracy=left_out_accuracy(join_parts(rows, entrant.parts, joining), labels[picked]),
        images_per_second=1 / entrant.seconds,
        caught={alpha: Spread.of([x.caught(alpha) for x in hidden]) for alpha in ALPHAS},
        name=entrant.name,
    )
