"""What `attach` decided, in plain words."""

from ..fitting.summary import list_some
from ..heads import Head
from .labels import Labels
from .layers import EmbeddingSource


def describe_model(head: Head, source: EmbeddingSource | None) -> dict[str, str]:
    """The head's lines, and those on the network."""
    lines, labels = head.describe(), Labels.of(head)
    embedding = "not found yet; the first batch will show it"
    if source is not None:
        width = f", {head.fitted.bank.rows.shape[1]:,} columns" if head.fitted else ""
        reason = "as named with layer=" if source.is_named else source.reason
        embedding = f"the {source.describe()}{width}" + (f": {reason}" if reason else "")
    if head.fitted is None or source is None:
        return {"Embedding": embedding} | lines

    if why := head.origin.get("head"):
        lines["Head"] += f", {why}"
    if labels.names:
        names = [repr(name) for name, label in labels.names.items() if label in head.classes]
        lines["Classes"] += f", named {list_some(names)}"
    elif labels.is_multi_label:
        lines["Classes"] = "none, as samples have several labels"
    ours = {"Labels": _where_from(head, source, labels)}
    if (match := labels.match) and match.relation != "single":
        ours["Accuracy"] = (
            f"{match.accuracy:.1%} on the data given to fit; chance is {match.chance:.1%}"
        )
    first = {"Embedding": embedding, "Head": lines["Head"], "Classes": lines["Classes"]}
    return first | ours | {title: text for title, text in lines.items() if title not in ours}


def _where_from(head: Head, source: EmbeddingSource, labels: Labels) -> str:
    if source.output == "embedding":
        if len(head.classes) == 1:
            return f"always {head.classes[0]}, as there are no logits and fit had no other labels"
        return "that of the nearest fitted sample, as there are no logits"
    rule = "the index of the network's top class"
    if labels.match is None:
        return rule
    is_named = labels.names and labels.match.is_one_to_one
    return f"{rule}; " + (
        "each name was matched to its output" if is_named else labels.match.describe()
    )
