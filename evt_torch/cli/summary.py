"""A head's summary, with what the command line adds to it."""

from ..classifier.summary import describe_model
from ..fitting.summary import format_lines, list_some
from .reading.inputs import Inputs


def summarize(inputs: Inputs, has_network: bool) -> str:
    head = inputs.head
    lines = head.describe()
    if has_network:
        lines = _describe_network(inputs) | describe_model(head, inputs.images.model.source)
        is_own = head.metadata["labels_from"] == "logits"
        lines["Labels"] = (
            "the network's top class" if is_own else "that of the nearest fitted image"
        )
    if inputs.classes:
        lines["Classes"] += f", named {list_some(inputs.classes)}"
    if columns := head.require_fitted().history.columns:
        lines["Bank"] += f"; the columns are {list_some(columns, 12)}"
    return format_lines(lines)


def _describe_network(inputs: Inputs) -> dict[str, str]:
    network, recipe = inputs.images.description, inputs.images.preprocessing
    mean, std = (" ".join(f"{x:g}" for x in values) for values in (recipe.mean, recipe.std))
    flags = f"--resize {recipe.resize} --crop {recipe.crop} --mean {mean} --std {std}"
    if "transform_input" in network:
        flags += " --transform-input" if network["transform_input"] else " --no-transform-input"
    return {"Network": network["model"], "Images": f"{flags}; this must be as in training"}
