"""What a head and a backbone are told of each other, for a model and for the callback."""

from torch import nn

from .._support import warn
from ..backbone import Recipient
from ..backbone.layers import last_layer
from ..backbone.renaming import as_named_in
from ..data.spec import EmbeddingSource
from ..heads import Head
from ..labels import ClassMap


def require_head(head: object) -> None:
    if not (head is None or isinstance(head, Head)):
        raise TypeError(f"head={head!r} is not a head; pass an instance such as evt.GEVC()")


def as_recipient(head: Head) -> Recipient:
    """Return what a backbone has to know of the `head`."""
    width = None if head.fitted is None else head.fitted.bank.rows.shape[1]
    return Recipient(head.device, head.provenance.backbone, width, head.is_from_file, head.sharded)


def follow_renamed_layers(head: Head, network: nn.Module) -> None:
    """Let a fitted head know its layers by the names that they have in this `network`."""
    saved = head.provenance.backbone.source
    if saved is not None:
        head.remember(head.provenance.with_backbone(source=as_named_in(network, saved)))


def guess_final_layer(head: Head, network: nn.Module, source: EmbeddingSource | None) -> None:
    """Give an unfitted head the last linear layer listed, until a batch has shown the real one."""
    if not head.is_fitted:
        linears = [layer for layer in network.modules() if isinstance(layer, nn.Linear)]
        is_likely = source is None and isinstance(last_layer(network), nn.Linear)
        head.set_final_layer(linears[-1] if is_likely else None, linears)


def warn_of_numbering(classes: ClassMap) -> None:
    """Warn if `label` is an output's index, where `labels="data"` would give something else."""
    match = classes.match
    if match is None or not classes.differs_from_data():
        return
    if match.relation == "single" and not classes.names:
        return  # a dummy label, so the network's own classes are what the user wants
    warn("numbered_by_outputs", relation=classes.describe_match())
