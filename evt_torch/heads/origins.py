"""Embeddings that `embed` made earlier: what they tell a new head, and whether they suit one."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from .._support import is_close, warn
from ..data import ImageSet, Origin, Samples, are_same_steps
from ..networks.forward_pass import Outputs
from ..networks.layers import EmbeddingSource
from ..networks.locating import FoundEmbedding
from ..networks.locating.final_layers import linear_from
from .layer_choice import join_samples
from .provenance import Provenance, network_fields

SAME_WEIGHTS = 0.02  # relative; lets a cast to bfloat16 pass


def origin_of(provenance: Provenance, found: FoundEmbedding, data: object) -> Origin:
    """Return all that a fit on this `data` would learn from the network, apart from its outputs."""
    record = provenance.network_record() | {"may_be_projection": found.may_be_projection}
    origin = Origin(record)
    if found.linear is not None:
        weight, bias = (
            None if x is None else x.detach().to("cpu", copy=True)
            for x in (found.linear.weight, found.linear.bias)
        )
        origin = origin._replace(weight=weight, bias=bias)
    if isinstance(data, ImageSet):
        origin = origin._replace(root=data.root, unclear_classes=data.unclear_classes)
    return origin


def read_origin(origin: Origin, device: torch.device) -> tuple[Provenance, FoundEmbedding]:
    """Return what `origin_of` was given, for a head on `device`, but for the first batch."""
    provenance = _provenance(origin)
    assert provenance.source is not None
    linear = None if origin.weight is None else linear_from(origin.weight, origin.bias).to(device)
    no_outputs = Outputs(torch.empty(0, 0, device="cpu"), torch.empty(0, 0, device="cpu"))
    may_be_projection = bool(origin.record.get("may_be_projection"))
    return provenance, FoundEmbedding(provenance.source, no_outputs, linear, may_be_projection)


def check_origin(fitted: Provenance, samples: Samples) -> Samples:
    """Return the samples with their layers joined as a head's are, and warn of differences.

    Those from another network or layer are refused.
    """
    assert samples.origin is not None
    theirs = _provenance(samples.origin)
    remedy = "embed the images again with the head's own model, or fit a new head on these"
    if fitted.fingerprint and not are_same_weights(theirs.fingerprint or (), fitted.fingerprint):
        raise ValueError(f"the embeddings are from another network than the head's; {remedy}")
    if fitted.source and theirs.source:
        samples = _as_from(samples, theirs.source, fitted.source, remedy)
    given = theirs.preprocessing
    recorded = fitted.preprocessing
    if given and recorded and not are_same_steps(given, recorded):
        warn("other_preprocessing", given=given.describe(), recorded=recorded.describe())
    else:
        check_input_size(fitted, samples.input_size)
    return samples


def _as_from(
    samples: Samples, theirs: EmbeddingSource, ours: EmbeddingSource, remedy: str
) -> Samples:
    """Return samples from the source `theirs` as `ours` would give them, or raise an error."""
    assert samples.origin is not None
    if theirs.columns() == ours.columns():
        return samples
    has_every_part = {x.name for x in ours.used_parts} <= {x.name for x in theirs.parts}
    if theirs.is_unjoined and has_every_part and theirs.main_place() == ours.main_place():
        origin = samples.origin._replace(record=samples.origin.record | {"tap": list(ours)})
        return replace(join_samples(samples, theirs, ours), origin=origin)
    difference = f"the {theirs.describe()}, but the head was fitted on the {ours.describe()}"
    if theirs.describe() == ours.describe():
        difference = "from the head's layers, but joined by another fit or prepared otherwise"
    raise ValueError(f"the embeddings are {difference}; {remedy}")


def check_input_size(fitted: Provenance, size: tuple[int, ...] | None) -> None:
    """Warn if the network gets images of another size than all those that set the threshold."""
    if size and fitted.input_size and size != fitted.input_size:
        warn(
            "other_size", size="{} x {}".format(*size), fitted="{} x {}".format(*fitted.input_size)
        )


def are_same_weights(ours: Sequence[Sequence[float]], theirs: Sequence[Sequence[float]]) -> bool:
    """Return whether two fingerprints are of one network."""
    return len(ours) == len(theirs) and all(
        is_close(torch.tensor(a, device="cpu"), torch.tensor(b, device="cpu"), SAME_WEIGHTS)
        for a, b in zip(ours, theirs, strict=True)
    )


def _provenance(origin: Origin) -> Provenance:
    try:
        provenance = Provenance(**network_fields(origin.record), numbering="data")
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError("the embeddings' record is damaged; embed the images again") from error
    if provenance.source is None:
        raise ValueError("the embeddings' record names no layer; embed the images again")
    return provenance
