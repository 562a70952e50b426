"""`attach`: from a network or its name to an `OpenSetClassifier`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike, fspath
from typing import Any, TypeAlias

import torch
from torch import nn

from ..backbone.by_name import LoadedNetwork, open_network
from ..backbone.ensemble import Ensemble, share_preprocessing
from ..backbone.layers import Layers, unwrap
from ..backbone.packing import unpack
from ..data import Preprocessing, as_prepare
from ..data.spec import NamedNetwork, NamedNetworks, Output, Precision, each_named
from ..data.spec.joining import View
from ..heads import Head
from ..labels import Numbering
from .model import OpenSetClassifier
from .pairing import require_head

Network: TypeAlias = nn.Module | str
Weights: TypeAlias = str | PathLike[str]


def attach(
    classifier: Network | Sequence[Network] | None = None,
    head: Head | None = None,
    *,
    layer: Layers | None = None,
    output: Output | None = None,
    labels: Numbering | None = None,
    preprocessing: Any = None,
    crop: bool = True,
    precision: Precision | None = None,
    weights: Weights | Sequence[Weights | None] | None = None,
    device: str | torch.device | None = None,
    batch_size: int | None = None,
    workers: int = 0,
    allow_truncated: bool = False,
) -> OpenSetClassifier:
    """Let a trained network answer "unknown" for out-of-distribution inputs, with no retraining.

    Args:
        classifier: A network that maps a batch of images to logits or to features. You can also
            give a network's name, which brings its preprocessing: a torchvision name, "timm:NAME"
            or "hf:NAME". Leave it out to build the network that `head` names. With a list, the
            networks' embeddings are joined, and the logits are those of the first that has any.
        head: The OOD detector, which is moved to the classifier's device. The default is `Fused`,
            or `GEVC` where there is neither a final linear layer nor labels.
        layer: A submodule, or its name, whose output is the embedding. Feature maps and token
            sequences are averaged. The default is the input of the final layer, or the output of a
            feature extractor. "auto" adds inner layers to that, where they clearly help on the
            fitted classes. A list joins its layers; in it, "last" is the default, and a name may
            end in ":std" or ":quadrants" for another pooling.
        output: "logits" or "embedding": what the network returns. By default it is detected on the
            first batch, with a warning if it is not clear.
        labels: With "data", `label` is one of the fitted classes, numbered as in the data. With
            "outputs" it is the index of the largest logit. The default is what `head` was saved
            with, or else "data" for a name or a list, and "outputs" for an `nn.Module`.
        preprocessing: For paths and PIL images: a torchvision transform, a transformers image
            processor, or a function from a PIL image to a tensor. By default it is what the head
            was fitted with, or else the named network's own. With several networks, one
            preprocessing sets the size, and each named network keeps its own mean and standard
            deviation. You can also pass a list, with one for each network.
        crop: False squeezes the whole image into the network's input, in place of the centre crop
            of that preprocessing. Use it for long images.
        precision: "bfloat16" runs the network under autocast, where the device has instructions for
            that. The default is what `head` was fitted in, or else "float32".
        weights: For a named network: a checkpoint file, or the name of torchvision's weights.
            "FILE:KEY" picks one of several networks in a file. With several networks, a list.
        device: Where to move the network and the head. "auto" takes CUDA, or else MPS, or else the
            CPU; under torchrun, each process's own GPU. With MPS the head stays on the CPU. By
            default the network stays where it is.
        batch_size: How many images the network gets at once. By default it suits the device, and a
            loader keeps its own. Any batch is halved until it fits in memory.
        workers: The number of processes that decode image files. With 0, they are decoded by one
            thread for each core.
        allow_truncated: Read a JPEG that ends early, with grey for the rest. By default it counts
            as unreadable.

    Returns:
        The model. Fit it, unless `head` is fitted already.

    Raises:
        ValueError: If the network cannot be built, has no such layer, or does not belong to a head
            from a file, or if the device is not available.
        TypeError: If it is neither a name nor an `nn.Module`, or is TorchScript.

    Examples:
        >>> model = evt.attach(network, preprocessing=transform, labels="data")
        >>> model = model.fit("photos/train", calibration="photos/val")
        >>> model.predict("photos/test/moss/00.png")[0].class_name
        'moss'
    """
    require_head(head)
    network: Any = classifier
    if classifier is None and head is not None:
        network = [None] * max(len(each_named(head.provenance.backbone.network)), 1)
    if isinstance(network, list | tuple):
        members = open_each(head, network, weights)
        network, preprocessing = as_one_network(members, head, preprocessing)
    else:
        network = _open(head, classifier, weights)
    return OpenSetClassifier(
        network,
        head,
        layer=layer,
        output=output,
        labels=labels,
        preprocessing=preprocessing,
        crop=crop,
        precision=precision,
        device=device,
        batch_size=batch_size,
        workers=workers,
        allow_truncated=allow_truncated,
    )


def open_each(
    head: Head | None, networks: Sequence[Any], weights: Any, transform_input: bool | None = None
) -> list[LoadedNetwork]:
    """Build those of the `networks` that are names, or None for the one that `head` names."""
    weights = weights or [None] * len(networks)
    weights = weights if isinstance(weights, list | tuple) else [weights]
    if not networks:
        raise ValueError("the list of networks is empty; give at least one")
    if len(weights) != len(networks):
        raise ValueError(
            f"there are {len(networks)} networks; give weights for each, in their order, with "
            "DEFAULT for a network's own"
        )
    places = range(len(networks)) if len(networks) > 1 else [None]
    return [
        _as_loaded(_open(head, network, own_weights, transform_input, place))
        for network, own_weights, place in zip(networks, weights, places, strict=True)
    ]


def as_one_network(
    members: Sequence[LoadedNetwork], head: Head | None, preprocessing: Any
) -> tuple[LoadedNetwork, Any]:
    """Return the `members` as one network, and the argument `preprocessing` as one for it."""
    has_one_each = isinstance(preprocessing, list | tuple)
    if has_one_each:
        _require_one_each(members, preprocessing)
    if len(members) == 1:
        return members[0], preprocessing[0] if has_one_each else preprocessing
    modules = [unwrap(member.module) for member in members]
    if len(set(modules)) < len(modules):
        raise ValueError("a network is in the list twice; to read more of its layers, use layer=")

    own = [member.prepare for member in members]
    saved = head.provenance.backbone.source if head is not None else None
    default = None
    views: Sequence[View | None]
    if has_one_each:
        preprocessing, views = share_preprocessing(list(map(as_prepare, preprocessing)), None)
    elif preprocessing is not None:
        preprocessing, views = share_preprocessing(own, as_prepare(preprocessing))
    elif saved is not None and len(saved.views) == 1 + len(members):
        views = saved.views  # the head has the shared preprocessing too
    else:
        default, views = share_preprocessing(own, None)
    names = [x.description for x in members if isinstance(x.description, NamedNetwork)]
    description = NamedNetworks(names) if len(names) == len(members) else None
    return LoadedNetwork(Ensemble(modules, views), description, default), preprocessing


def preprocessing_for_each(members: Sequence[LoadedNetwork], preprocessing: Any) -> list[Any]:
    """Return the argument `preprocessing` for each member alone, as it holds for them together."""
    if isinstance(preprocessing, list | tuple):
        _require_one_each(members, preprocessing)
        return list(preprocessing)
    if preprocessing is None:
        return [None] * len(members)
    own = [member.prepare for member in members]
    shared, views = share_preprocessing(own, as_prepare(preprocessing))
    if not isinstance(shared, Preprocessing):
        return [shared] * len(members)
    return [shared if x is None else replace(shared, mean=x.mean, std=x.std) for x in views[1:]]


def _require_one_each(members: Sequence[LoadedNetwork], preprocessings: Sequence[Any]) -> None:
    if len(preprocessings) != len(members):
        raise ValueError(
            f"there are {len(members)} networks and {len(preprocessings)} preprocessings; give "
            "one for all, or one for each"
        )


def _as_loaded(network: Any) -> LoadedNetwork:
    if isinstance(network, LoadedNetwork):
        return network
    if not isinstance(network, nn.Module):
        raise TypeError(f"the list holds {type(network).__name__}; list names and nn.Modules")
    return LoadedNetwork(network, None, None)


def _open(
    head: Head | None,
    network: Any,
    weights: Any,
    transform_input: bool | None = None,
    place: int | None = None,
) -> Any:
    """Build a network on the head's device. What is None is taken from a head that knows it.

    `place` is its index among several. What is neither a name nor None is returned as it is.
    """
    if not (network is None or isinstance(network, str)):
        if weights not in (None, "DEFAULT"):
            raise ValueError("weights= is for a named network; load them into this one yourself")
        return network
    weights = None if weights is None else fspath(weights)
    if head is None:
        if network is None:
            raise TypeError("attach needs a network, its name, or a saved head that names one")
        return open_network(network, weights, transform_input)

    named = each_named(head.provenance.backbone.network)
    is_alike = len(named) == 1 if place is None else len(named) > max(place, 1)
    saved = named[place or 0] if is_alike else None
    if saved is not None and not head.is_from_file and network not in (None, saved.name):
        saved = None  # a head at hand is about to be fitted on another network
    is_packed = saved is not None and len(head.packed_networks) == len(named)
    if saved is not None and is_packed and weights is None and network in (None, saved.name):
        loaded = unpack(head.packed_networks[place or 0], saved, transform_input)
    else:
        # Earlier releases took only raw weights under one prefix, so a head has to ask for more.
        is_new = not head.is_from_file or (saved is None and place is not None)
        averaged = is_new if saved is None else saved.averaged
        options = head.file_path, averaged, is_new
        loaded = open_network(network, weights, transform_input, saved, *options)
    loaded.module.to(head.device)
    return loaded
