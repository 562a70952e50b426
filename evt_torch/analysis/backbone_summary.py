"""What a backbone does, in plain words."""

from ..data import Prepare, Preprocessing
from ..data.spec import (
    BackboneSpec,
    EmbeddingSource,
    Named,
    describe_network,
    each_named,
    is_own_network,
)


def describe_backbone(
    spec: BackboneSpec, prepare: Prepare | None, width: int | None
) -> dict[str, str]:
    """Return the lines of a model's summary on its network, by title.

    Args:
        prepare: The preprocessing, also if it is one that `spec` cannot hold.
        width: That of the fitted embeddings, if there are any.
    """
    lines = {}
    if name := describe_network(spec.network):
        lines["Network"] = name
    if prepare is not None:
        lines["Images"] = _describe_images(prepare, spec.network) + _describe_views(spec.source)
    lines["Embedding"] = _describe_embedding(spec.source, width)
    if spec.precision != "float32":
        lines["Precision"] = f"fitted in {spec.precision}"
    return lines


def _describe_images(prepare: Prepare, network: Named | None) -> str:
    if not isinstance(prepare, Preprocessing):
        return "preprocessed by a function, which a head file cannot store"
    each = each_named(network)
    if each and all(x.weights == "DEFAULT" and not is_own_network(x.name) for x in each):
        return prepare.describe()
    return f"{prepare.describe()}; this must be the same as in training"


def _describe_views(source: EmbeddingSource | None) -> str:
    """Return what several networks get in place of the shared image, as the end of a line."""
    if source is None or source.joining is None or not source.joining.views:
        return ""
    shared, *views = source.joining.views
    text = ""
    for index, view in enumerate(views):
        if view is not None and view != shared:
            mean, std = (" ".join(f"{x:g}" for x in values) for values in (view.mean, view.std))
            size = "" if view.size is None else ", at {} x {}".format(*view.size)
            text += f"; network {index} gets mean {mean}, std {std}{size}"
    return text


def _describe_embedding(source: EmbeddingSource | None, width: int | None) -> str:
    """Return where the embedding is read, and why there."""
    if source is None:
        return "not found yet; the first batch will show it"
    text = f"the {source.describe()}"
    if width is not None:
        text += f", {width:,} dimensions"
    reason = "as named with layer=" if source.is_named else source.reason
    if source.used_parts:  # the reason is that for the main embedding alone
        reason = ""
    return f"{text}: {reason}" if reason else text
