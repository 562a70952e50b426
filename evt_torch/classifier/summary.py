"""What `attach` decided, in plain words."""

from pathlib import Path

from ..data.images import Prepare, Preprocessing
from ..diagnostics.summary import describe_normalization
from ..heads import Head
from ..heads.provenance import Origin, label_state
from ..labels.classes import Numbering
from ..labels.rule import LabelRule
from ..networks.by_name import NamedNetwork, is_own_network
from ..networks.layers import EmbeddingSource
from .numbering import describe_match


def describe_model(
    head: Head,
    numbering: Numbering,
    source: EmbeddingSource | None,
    network: NamedNetwork | None,
    prepare: Prepare | None,
) -> dict[str, str]:
    """Return the lines of a model's summary by title: those on the network, then the head's."""
    source = source or Origin.of(head).source
    lines = {}
    if network is not None:
        lines["Network"] = _describe_network(network)
    if prepare is not None:
        lines["Images"] = _describe_images(prepare, network)
    lines["Embedding"] = _describe_embedding(head, source)
    if Origin.of(head).precision != "float32":
        lines["Precision"] = f"fitted in {Origin.of(head).precision}"
    return lines | describe_head(head, numbering, source)


def describe_head(
    head: Head, numbering: Numbering, source: EmbeddingSource | None = None
) -> dict[str, str]:
    """Return the head's lines, with its class names and the labels that are really given."""
    origin = Origin.of(head)
    lines = head.describe(origin.classes.names)
    if head.fitted is None:
        return lines
    if origin.head_reason:
        lines["Head"] += f", {origin.head_reason}"
    if origin.classes.is_multi_label:
        lines["Classes"] = "none, as samples have several labels"

    source = source or origin.source
    if source is not None:  # a loaded head does not know that a network made its rows
        lines["Bank"] = lines["Bank"].removesuffix(describe_normalization(head.fitted))
    has_logits = source is not None and source.output == "logits"
    # Heads from before 0.3 do not know how many outputs there are, and any number will do here.
    outputs = (origin.classes.outputs or 1) if has_logits else 0
    rule = LabelRule(head, origin.classes, numbering, outputs)
    own_labels = lines.pop("Labels", None)
    own_accuracy = lines.pop("Accuracy", None)
    first = {title: lines.pop(title) for title in ("Head", "Classes")}
    first["Labels"] = _describe_labels(rule, own_labels)
    if origin.accuracy is not None and origin.accuracy_state == label_state(rule):
        first["Accuracy"] = origin.accuracy.describe()
    elif own_accuracy is not None and not rule.reads_logits:
        first["Accuracy"] = own_accuracy
    elif own_accuracy is not None:
        first["Accuracy"] = "not measured for the present labels; calibrate on labelled images"
    return first | lines


def _describe_network(network: NamedNetwork) -> str:
    name, weights, transform_input, averaged = network
    if weights != "DEFAULT":
        kind = "averaged weights (EMA) of" if averaged else "weights"
        name += f" with the {kind} {Path(weights).name}"
    if transform_input is not None:
        name += ", as with --transform-input" if transform_input else ", with --no-transform-input"
    return name


def _describe_images(prepare: Prepare, network: NamedNetwork | None) -> str:
    if not isinstance(prepare, Preprocessing):
        return "prepared by a function, which a head file cannot hold"
    if network is not None and network.weights == "DEFAULT" and not is_own_network(network.name):
        return prepare.describe()
    return f"{prepare.describe()}; this must be as in training"


def _describe_embedding(head: Head, source: EmbeddingSource | None) -> str:
    """Return where the embedding is read, and why there."""
    if source is None:
        return "not found yet; the first batch will show it"
    text = f"the {source.describe()}"
    if head.fitted is not None:
        text += f", {head.fitted.bank.rows.shape[1]:,} columns"
    reason = "as named with layer=" if source.is_named else source.reason
    return f"{text}: {reason}" if reason else text


def _describe_labels(rule: LabelRule, own_labels: str | None) -> str:
    """Return where labels come from. `own_labels` is the head's way, or None with one class."""
    has_match = rule.outputs > 0 and rule.classes.match is not None
    if rule.gives_outputs:
        text = "the index of the network's top output"
        return f"{text}; {describe_match(rule)}" if has_match else text
    if rule.reads_logits:
        return "the fitted class that the network rates highest"
    if own_labels is None:
        label = rule.head.classes[0]
        return f"always {rule.class_names()[label]}, as there is no other class"
    if has_match:
        return f"{own_labels}; the network's own classes are not used"
    return own_labels
