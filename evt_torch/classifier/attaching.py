"""`attach`: from a network or its name to an `OpenSetClassifier`."""

from os import PathLike, fspath
from typing import Any

import torch
from torch import nn

from ..heads import Head
from ..labels import Numbering
from ..networks.by_name import LoadedNetwork, open_network
from ..networks.layers import Output
from ..networks.precision import Precision
from .matching import require_head
from .model import OpenSetClassifier


def attach(
    classifier: nn.Module | str | None = None,
    head: Head | None = None,
    *,
    layer: str | nn.Module | None = None,
    output: Output | None = None,
    labels: Numbering | None = None,
    preprocessing: Any = None,
    crop: bool = True,
    precision: Precision | None = None,
    weights: str | PathLike[str] | None = None,
    device: str | torch.device | None = None,
    batch_size: int | None = None,
    workers: int = 0,
) -> OpenSetClassifier:
    """Let a trained network answer "unknown" for out-of-distribution inputs, with no retraining.

    Args:
        classifier: A network from a batch of images to logits, or to features. Or the name of one,
            which brings its preprocessing: a torchvision name, "timm:NAME" or "hf:NAME". Leave it
            out to build the network that `head` names.
        head: The test to apply, which is moved to the classifier's device. The default is `Fused`,
            or `GEVC` where there is neither a final linear layer nor labels.
        layer: A submodule, or its name, whose output is the embedding. Feature maps and token
            sequences are averaged. By default it is what the logits are made from, or the features.
        output: "logits" or "embedding": what the network returns. By default that is found out on
            the first batch, with a warning if it cannot be told.
        labels: With "data", `label` is one of the fitted classes, numbered as in the data. With
            "outputs" it is the index of the largest logit. The default is what `head` was saved
            with, or else "data" for a name and "outputs" for an `nn.Module`.
        preprocessing: For paths and PIL images: a torchvision transform, a transformers image
            processor, or a function from a PIL image to a tensor. By default it is what the head
            was fitted with, or else the named network's own.
        crop: False squeezes the whole image into the network's input, in place of the centre crop
            of that preprocessing. Use it for long images.
        precision: "bfloat16" runs the network under autocast, where the device has instructions for
            that. The default is what `head` was fitted in, or else "float32".
        weights: For a named network: a checkpoint file, or the name of torchvision's weights.
        device: Where to move the network and the head. "auto" takes CUDA, or else MPS, or else the
            CPU; under torchrun, each process's own GPU. With MPS the head stays on the CPU. By
            default the network stays where it is.
        batch_size: How many images the network gets at once. By default it suits the device, and a
            loader keeps its own. Any batch is halved until it fits in memory.
        workers: The number of processes that decode image files. With 0, a thread for each core
            does.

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
    if classifier is None or isinstance(classifier, str):
        network = open_network_for(head, classifier, None if weights is None else fspath(weights))
    elif weights is not None:
        raise ValueError("weights= is for a named network; load them into this one yourself")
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
    )


def open_network_for(
    head: Head | None, name: str | None, weights: str | None, transform_input: bool | None = None
) -> LoadedNetwork:
    """Build a network on the head's device. What is None is taken from a head that knows it."""
    if head is None:
        if name is None:
            raise TypeError("attach needs a network, its name, or a saved head that names one")
        return open_network(name, weights, transform_input)
    saved = head.provenance.network
    if saved is not None and not head.is_from_file and name not in (None, saved.name):
        saved = None  # a head at hand is about to be fitted on another network
    # Earlier releases knew only the raw weights, so a fitted head has to ask for the averaged.
    averaged = saved.averaged if saved is not None else not head.is_from_file
    network = open_network(name, weights, transform_input, saved, head.file_path, averaged)
    network.module.to(head.device)
    return network
