"""Reading what heads from before 0.5 remember, in the form that `Origin` saves.

Python kept its labels in the origin then. The command line kept its own, with the network and the
preprocessing, in `head.metadata`.
"""

from typing import Any, NamedTuple

from ...heads import Head
from ...labels.matching import LabelMatch

COMMAND_LINE_KEYS = ("network", "labels_from", "training", "decimal")  # in `head.metadata`
_HUB_WEIGHTS = ("DEFAULT", "IMAGENET1K_V1")


class OldLabels(NamedTuple):
    """The labels in an origin of 0.3 or 0.4. `names` holds the label of each name."""

    names: dict[str, int] | None = None
    is_multi_label: bool = False
    match: LabelMatch | None = None
    outputs: int = 0


def listed_names(head: Head) -> dict[int, str]:
    """Return the names that `head.metadata["classes"]` gives to the head's classes."""
    listed = head.metadata.get("classes")
    history = head.require_fitted().history
    if not (isinstance(listed, list) and history.labelled):
        return {}
    labels = [label for label in (*history.classes, *history.forgotten) if label < len(listed)]
    return {label: listed[label] for label in sorted(labels) if isinstance(listed[label], str)}


def upgraded(saved: dict[str, Any], head: Head) -> dict[str, Any]:
    """Return the `saved` origin of `head` in today's form."""
    if "classes" in saved:
        return saved
    names, is_multi_label, match, outputs = saved.get("labels", OldLabels())
    classes = {
        "names": [[label, name] for name, label in (names or {}).items()],
        "is_multi_label": is_multi_label,
        "match": match,
        "outputs": outputs,
        "reads_logits": match is not None and _covers_all_outputs(LabelMatch(*match), head),
    }
    is_fitted_in_python = "head" in saved
    if "labels_from" not in head.metadata or is_fitted_in_python:
        return saved | {"classes": classes}

    if head.metadata["labels_from"] == "logits":  # the folders were the outputs, in their order
        outputs = len(head.metadata.get("classes") or head.classes)
        match = LabelMatch("same", list(range(outputs)), accuracy=1.0, chance=0.0)
        classes |= {"match": match, "outputs": outputs, "reads_logits": True}
    network = head.metadata.get("network", {})
    return saved | {"classes": classes, "lists_classes": True} | _describe_network(network)


def _covers_all_outputs(match: LabelMatch, head: Head) -> bool:
    """Return whether classes and outputs pair up, so that the logits surely know the classes."""
    history = head.require_fitted().history
    ever_fitted = {*history.classes, *history.forgotten}
    first_fitted = ever_fitted - set(history.added)
    return match.is_one_to_one and first_fitted <= set(match.label_of) <= ever_fitted


def _describe_network(old: dict[str, Any]) -> dict[str, Any]:
    if "model" not in old:
        return {}
    weights = old.get("weights", "DEFAULT")
    # Before 0.4, GoogLeNet and Inception from a checkpoint were fitted without their own scaling.
    transform_input = old.get("transform_input", weights in _HUB_WEIGHTS)
    network = {"name": old["model"], "weights": weights, "transform_input": transform_input}
    return {"network": network, "preprocessing": old.get("preprocessing")}
