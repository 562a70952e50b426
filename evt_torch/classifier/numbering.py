"""What to tell the user when the labels and the network's outputs do not simply agree."""

from .._support.warnings import warn
from ..labels.matching import check_accuracy
from ..labels.rule import LabelRule


def check_logits(rule: LabelRule, may_be_projection: bool) -> dict[str, str]:
    """Return any doubt that the labels cast on the network, or on its output being logits."""
    match = rule.classes.match
    head = rule.head
    if match is None:
        return {}
    if may_be_projection and match.relation in ("reordered", "grouped") and rule.gives_outputs:
        return {
            "output": "cannot tell whether the network returns logits or an embedding, and took it "
            "for logits, though they are flat and not numbered like the labels; pass "
            "output='logits' or output='embedding' to settle it. labels='data' makes each label "
            "one of your classes either way"
        }
    if rule.gives_outputs:
        remedy = "pass labels='data', or output='embedding' if its final layer is a projection"
    elif len(head.classes) == rule.outputs:
        remedy = "there is nothing to do"
    else:
        return {}  # a stock network on other classes, which is a common and sound use
    return check_accuracy(match, head.require_fitted().bank.labels, remedy)


def warn_of_numbering(rule: LabelRule) -> None:
    """Warn if `label` is an output's index, where `labels="data"` would give something else."""
    match = rule.classes.match
    if match is None or not rule.differs_from_data():
        return
    if match.relation == "single" and not rule.classes.names:
        return  # a dummy label, so the network's own classes are what the user wants
    warn(
        f"label is the index of the network's top output, but {describe_match(rule)}; pass "
        "labels='data' to get one of your classes, or labels='outputs' to keep the index"
    )


def describe_match(rule: LabelRule) -> str:
    """Return in words how the classes relate to the outputs."""
    match = rule.classes.match
    n_classes = len(rule.head.classes)
    assert match is not None
    if match.relation != "same":
        return match.describe()
    if n_classes < rule.outputs:
        return f"only {n_classes:,} of the {rule.outputs:,} outputs are fitted classes"
    if not rule.classes.reads_logits:
        return "the embeddings tell the classes better than the outputs do"
    return match.describe()
