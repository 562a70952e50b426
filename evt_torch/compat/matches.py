"""Matching classes to outputs for a head that has names but was never matched.

Such heads come from the command line of 0.4 and before. They are matched from their bank.
"""

from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .._support import has_values, warn
from ..backbone.layers import last_layer, layers_by_name
from ..data.spec import EmbeddingSource, plain_name
from ..detectors.bank import in_sample
from ..heads import Head
from ..labels import Numbering
from ..stats import LabelMatch, match_labels

MATCHED_ROWS = 16_384  # over ten for each of ImageNet's classes


def match_named_classes(head: Head, network: nn.Module, numbering: Numbering | None) -> None:
    """Give the outputs their names. If the classes are not the outputs, number by the data.

    `numbering` is the user's choice, if there is one.
    """
    provenance = head.provenance
    classes = provenance.classes
    source = provenance.backbone.source
    has_no_logits = source is not None and source.output == "embedding"
    if not classes.names or classes.match is not None or has_no_logits:
        return
    numbering = numbering or provenance.numbering
    if numbering == "data":
        return
    match = _match_from_bank(head, network, source)
    if match is not None and match.relation not in ("unrelated", "single"):
        classes = replace(classes, match=match, outputs=len(match.label_of))
        head.remember(replace(provenance, classes=classes))
    elif numbering is None:
        if source is not None or match is not None:
            warn("numbered_by_data")
        head.remember(replace(provenance, numbering="data"))


def _match_from_bank(
    head: Head, network: nn.Module, source: EmbeddingSource | None
) -> LabelMatch | None:
    """Match the labels of bank rows to the outputs that the final layer gives them, if known."""
    fitted = head.require_fitted()
    bank = fitted.bank
    layer = _final_layer(head, network, source)
    if layer is None or bank.is_sharded or not has_values(bank.rows):
        return None
    weight, bias = layer
    if weight.shape[1] != bank.rows.shape[1] or len(weight) < 2:
        return None
    rows = in_sample(bank.positions, MATCHED_ROWS, fitted.history.seed).nonzero()[:, 0]
    embeddings = fitted.normalizer.restore(bank.points(rows)).float()
    with torch.no_grad():
        bias = None if bias is None else bias.to(embeddings)
        top_output = F.linear(embeddings, weight.to(embeddings), bias).argmax(dim=1)
    return match_labels(bank.labels[rows], top_output, len(weight), fitted.history.added)


def _final_layer(
    head: Head, network: nn.Module, source: EmbeddingSource | None
) -> tuple[Tensor, Tensor | None] | None:
    """Return the weight and bias that turn the head's embeddings into the logits, if known."""
    if source is not None and head.fitted_layer is not None:
        return head.fitted_layer.weight, head.fitted_layer.bias
    if source is None:
        layer = last_layer(network)
    elif source.side == "input":
        layer = layers_by_name(network).get(plain_name(source.layer))
    else:
        return None
    return (layer.weight, layer.bias) if isinstance(layer, nn.Linear) else None
