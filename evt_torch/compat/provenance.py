"""Reading what heads from before 0.5 remember, in the form that `Provenance` saves.

Python kept its labels in the history's `origin` then. The command line kept its own, with the
network and the preprocessing, in `head.metadata`.
"""

from typing import Any, NamedTuple

from ..detectors import History
from ..stats import LabelMatch

# In `head.metadata`, from any release.
COMMAND_LINE_KEYS = ("classes", "network", "labels_from", "training", "decimal")
_OLD_KEYS = ("tap", "weights", "head")  # of an origin; `set_origin` may have stored any others
_HUB_WEIGHTS = ("DEFAULT", "IMAGENET1K_V1")


class OldLabels(NamedTuple):
    """The labels in an origin of 0.3 or 0.4. `names` holds the label of each name."""

    names: dict[str, int] | None = None
    is_multi_label: bool = False
    match: LabelMatch | None = None
    outputs: int = 0


def listed_names(history: History, metadata: dict[str, Any]) -> dict[int, str]:
    """Return the names that `head.metadata["classes"]` gives to the head's classes."""
    listed = metadata.get("classes")
    if not (isinstance(listed, list) and history.labelled):
        return {}
    labels = [label for label in (*history.classes, *history.forgotten) if label < len(listed)]
    return {label: listed[label] for label in sorted(labels) if isinstance(listed[label], str)}


def upgraded(history: History, metadata: dict[str, Any]) -> dict[str, Any]:
    """Return the origin in a head's `history` in today's form."""
    origin = history.origin or {}
    if "lists_classes" in origin:
        return origin
    saved = {key: origin[key] for key in _OLD_KEYS if key in origin and "tap" in origin}
    labels = origin.get("labels")
    is_ours = isinstance(labels, list | tuple) and len(labels) == 4 and labels[1] in (False, True)
    names, is_multi_label, match, outputs = labels if labels and is_ours else OldLabels()
    classes = {
        "names": [[label, name] for name, label in (names or {}).items()],
        "is_multi_label": is_multi_label,
        "match": match,
        "outputs": outputs,
        "reads_logits": match is not None and _covers_all_outputs(LabelMatch(*match), history),
    }
    is_fitted_in_python = "head" in saved
    if "labels_from" not in metadata or is_fitted_in_python:
        return saved | {"classes": classes}

    if metadata["labels_from"] == "logits":  # the folders were the outputs, in their order
        outputs = len(metadata.get("classes") or history.classes)
        match = LabelMatch("same", list(range(outputs)), accuracy=1.0, chance=0.0)
        classes |= {"match": match, "outputs": outputs, "reads_logits": True}
    network = metadata.get("network", {})
    return saved | {"classes": classes, "lists_classes": True} | _describe_network(network)


def _covers_all_outputs(match: LabelMatch, history: History) -> bool:
    """Return whether classes and outputs pair up, so that the logits surely know the classes."""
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
