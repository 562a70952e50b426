"""What a head and its model have decided and found, in plain words."""

import math
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor, nn

from .._support import list_some
from ..bank import L2_FROM_COLUMNS, NO_CUTOFF, in_sample
from ..calibration.by_class import rows_needed
from ..calibration.conformal import NOT_HELD_OUT, check_alpha
from ..calibration.held_out import CalibrationSet
from ..data import Prepare, Preprocessing
from ..fitting import (
    Adaptation,
    EmpiricalDistribution,
    FittedState,
    History,
    check_lone_rows,
    is_alone,
)
from ..labels import LabelRule, Numbering
from ..networks.by_name import Named, NamedNetworks, each_named, is_own_network
from ..networks.layers import EmbeddingSource
from ..search import Backend
from ..stats import binomial_p_value

if TYPE_CHECKING:
    from ..heads import Head

TRIED_ROWS = 4096  # enough for a standard error below one point
LINE_WIDTH = 100
COLUMNS_SHOWN = 12
CLASSES_SHOWN = 12  # of those that lose more than alpha
SIGNIFICANCE = 0.05  # for all classes together

_NORMALIZED = {
    "l2": "scaled to length 1",
    "standardize": "standardised by column",
    "none": "not normalised",
}


class Accuracy(NamedTuple):
    """The `share` of `n` samples that got the right label. `samples` says which they were."""

    share: float
    n: int
    samples: str

    @classmethod
    def of(cls, is_right: Tensor, samples: str) -> "Accuracy":
        """Return the accuracy from a flag for each sample."""
        return cls(int(is_right.sum()) / len(is_right), len(is_right), samples)

    def describe(self) -> str:
        """Return the figure in words."""
        return f"{self.share:.1%} get the right label, of {self.n:,} {self.samples}"


def leave_one_out_accuracy(fitted: FittedState, backend: Backend) -> Accuracy | None:
    """Label bank rows as if each had not been fitted. Return None where that cannot be done.

    That is so with one class, and with a sharded bank, whose ranks would all have to take part.
    A row that is alone in its class is not tried, as its class would be gone with it.
    """
    bank = fitted.bank
    detectors = fitted.each_detector()
    if bank.is_sharded or len(fitted.history.classes) < 2 or bank.rows.is_meta:
        return None
    whole = fitted.whole_bank(backend)
    rows = whole.index[in_sample(whole.take(bank.positions), TRIED_ROWS, fitted.history.seed)]
    rows = rows[~is_alone(bank)[rows]]
    if len(rows) == 0:
        return None
    points = bank.points(rows)
    if len(detectors) == 1:
        labels = fitted.score(points, fitted.match(points, backend)).label
    else:
        labels = bank.labels[fitted.matcher.match(whole, points, 1).row]
    left_out = "each left out in turn" if bank.groups is None else "each left out with its group"
    return Accuracy.of(labels == bank.labels[rows], f"fitted samples, {left_out}")


def label_state(rule: LabelRule) -> list[Any]:
    """Return a value that changes whenever the labels of `rule` may change."""
    history = rule.head.require_fitted().history
    return [history.n_rows, len(history.classes), rule.classes.differs_from_data()]


def format_lines(lines: dict[str, str]) -> str:
    """Return `lines` as text, with the titles in a column of their own."""
    indent = " " * (max(map(len, lines)) + 2)
    return "\n".join(
        textwrap.fill(
            text,
            LINE_WIDTH,
            initial_indent=f"{title}:".ljust(len(indent)),
            subsequent_indent=indent,
            break_on_hyphens=False,
        )
        for title, text in lines.items()
    )


def describe_head(
    head: "Head",
    numbering: Numbering,
    source: EmbeddingSource | None,
    may_be_table: bool = False,
    names: Mapping[int, str] | None = None,
) -> dict[str, str]:
    """Return the lines of a head's summary by title.

    Args:
        head: The head, fitted or not.
        numbering: That of the labels which are given.
        source: Where a network's embeddings are read, if they are a network's.
        may_be_table: Whether the normalisation was chosen between embeddings and a table.
        names: Those of the classes, in place of the saved ones.
    """
    fitted = head.fitted
    if fitted is None:
        return {"Head": f"{type(head).__name__}, not fitted"}
    provenance = head.provenance
    names = names or provenance.classes.names
    lines = {}
    if source is not None and source.joining is not None and source.joining.reason:
        lines["Layers"] = source.joining.reason
    lines["Head"] = ", ".join(filter(None, [type(head).__name__, provenance.head_reason]))
    lines["Classes"] = _describe_classes(fitted.history, names)
    if provenance.classes.is_multi_label:
        lines["Classes"] = "none, as samples have several labels"

    has_logits = source is not None and source.output == "logits"
    # Heads from before 0.3 do not know how many outputs there are, and any number will do here.
    rule = LabelRule(head, numbering, (provenance.classes.outputs or 1) if has_logits else 0)
    lines["Labels"] = _describe_labels(rule)
    lines |= _describe_accuracy(rule) | fitted.matcher.describe()
    lines["Bank"] = _describe_bank(fitted)
    if may_be_table and source is None:
        lines["Bank"] += _describe_normalization(fitted)
    if fitted.history.columns:
        lines["Bank"] += f"; the columns are {list_some(fitted.history.columns, COLUMNS_SHOWN)}"
    lines |= _describe_adaptation(fitted.adaptation)
    return lines | _describe_calibration(fitted, head.calibration, head.held_out, head.alpha, names)


def _describe_labels(rule: LabelRule) -> str:
    """Return where the labels come from."""
    classes = rule.classes
    own = rule.head.require_fitted().each_detector()[0].scorer.describe_label()
    has_match = classes.outputs > 0 and classes.match is not None
    if classes.gives_outputs:
        text = "the index of the network's top output"
        return f"{text}; {classes.describe_match()}" if has_match else text
    if rule.reads_logits:
        text = "the fitted class that the network rates highest"
        if rule.head.fitted_layer is None:
            text += f"; an embedding alone has no logits, and gets {own}"
        return text
    if len(classes.fitted) == 1:
        return f"always {classes.class_names()[classes.fitted[0]]}, as there is no other class"
    return f"{own}; the network's own classes are not used" if has_match else own


def _describe_accuracy(rule: LabelRule) -> dict[str, str]:
    """Return a line on how often the labels are right, if there are several classes."""
    head = rule.head
    accuracy = head.provenance.accuracy
    if accuracy is None or head.provenance.accuracy_state != label_state(rule):
        if rule.reads_logits and len(rule.classes.fitted) > 1:
            return {"Accuracy": "not measured for the present labels; calibrate on labelled images"}
        accuracy = leave_one_out_accuracy(head.require_fitted(), head.backend)
    return {} if accuracy is None else {"Accuracy": accuracy.describe()}


def _describe_classes(history: History, names: Mapping[int, str]) -> str:
    """Return the classes by name or number, with those that were added or forgotten."""

    def listed(labels: list[int]) -> str:
        return list_some([names.get(label, label) for label in labels])

    if not history.labelled:
        text = "none were given to fit"
    elif names:
        text = f"{len(history.classes):,}, named {listed(history.classes)}"
    else:
        text = f"{len(history.classes):,} ({listed(history.classes)})"
    if history.added:
        text += f"; added: {listed(history.added)}"
    if history.forgotten:
        text += f"; forgotten: {listed(history.forgotten)}"
    return text


def _describe_bank(fitted: FittedState) -> str:
    """Return the bank's size and normalisation, and whether all rows given count."""
    history = fitted.history
    rows = fitted.bank.rows
    bank = f"{len(fitted.bank):,} rows of {rows.shape[1]:,} columns"
    bank += f", {_NORMALIZED[fitted.normalizer.method]}; {rows.nbytes / 1e6:.3g} MB"
    if history.n_negative:
        bank += f"; {history.n_negative:,} rows with a negative label were left out as unknown"
    if history.cutoff != NO_CUTOFF:
        bank += f"; a sample of the {history.n_rows:,} rows given"
    if fitted.distinct_rows is not None:
        bank += f"; only its {len(fitted.distinct_rows):,} distinct rows count"
    return bank


def _describe_normalization(fitted: FittedState) -> str:
    """Return what "auto" has taken wide rows for, as the end of the line on the bank."""
    if fitted.bank.rows.shape[1] < L2_FROM_COLUMNS:
        return ""
    if fitted.normalizer.method == "standardize":
        return "; taken for a table, so use normalize='l2' if they are embeddings"
    return "; taken for embeddings, so use normalize='standardize' if they are measurements"


def _describe_adaptation(kept: Adaptation | None) -> dict[str, str]:
    """Return a line on the examples and one on the traffic, if `adapt` was given any."""
    lines: dict[str, str] = {}
    if kept is None:
        return lines
    if kept.unknown.n_given:
        text = f"learnt from {kept.n_examples:,} of the {kept.unknown.n_given:,} examples given"
        if kept.n_taught:
            text += f"; {kept.n_taught:,} resemble what partial_fit taught later"
        lines["Unknowns"] = text
    if kept.traffic.n_given:
        text = f"{kept.traffic.n_given:,} rows given"
        if len(kept.traffic.rows) < kept.traffic.n_given:
            text += f", {len(kept.traffic.rows):,} kept"
        if kept.n_suspects:
            text += f"; learnt from about {kept.n_suspects:,} that stand out as unknowns"
        else:
            text += "; no unknowns stand out clearly, so they change nothing"
        lines["Traffic"] = text
    return lines


def _describe_calibration(
    fitted: FittedState,
    overall: EmpiricalDistribution | None,
    held_out: CalibrationSet | None,
    alpha: float,
    names: Mapping[int, str],
) -> dict[str, str]:
    """Return lines on what is guaranteed, the classes that fare worse, and every flaw found."""
    lines = {"Calibration": _guarantee(overall, held_out, alpha)}
    notes = [*(fitted.history.notes or {}).values()]
    if overall is None:
        notes += map(str, check_lone_rows(fitted.bank, alpha))
    if overall is not None and held_out is not None:
        lines["Calibration"] += _uncovered_classes(fitted.history, held_out, names)
        notes += (held_out.notes or {}).values()
        rejected, labels = held_out.rejected(fitted, overall, alpha)
        worse = _classes_above(rejected, labels, alpha, names)
        if len(worse) > CLASSES_SHOWN:
            worse = [*worse[:CLASSES_SHOWN], "..."]
        if worse:
            remedy = "" if held_out.by_class else "; see calibrate(..., by_class=True)"
            lines["Above alpha"] = ", ".join(worse) + remedy
    return lines | {f"Warning {number}": text for number, text in enumerate(notes, start=1)}


def _guarantee(
    overall: EmpiricalDistribution | None, held_out: CalibrationSet | None, alpha: float
) -> str:
    """Return in words what the calibration promises at this `alpha`."""
    rate = f"{100 * alpha:g}%"
    if overall is None:
        return (
            f"none, so rejecting {rate} of known inputs is an aim and no guarantee; call calibrate"
        )
    n = int(overall.at_least[0])
    if held_out is not None and any(key in (held_out.notes or {}) for key in NOT_HELD_OUT):
        return (
            f"{n:,} rows, but not all were held out, so rejecting {rate} of known inputs is an aim "
            "and no guarantee; calibrate on new rows"
        )
    needed = rows_needed(alpha)
    if n < needed:
        return f"{n:,} held-out rows, too few to guarantee {rate}, which takes {needed:,}"
    problem = check_alpha(alpha, overall, held_out)
    if problem:
        return str(problem[0])
    rows = f"{n:,} held-out rows"
    n_groups_worth: float = n
    if held_out is not None and (counts := held_out.count_groups()):
        n_groups, n_groups_worth = counts
        rows += f" in {n_groups:,} groups"
    n_independent = n_groups_worth
    if held_out is not None and held_out.taught:  # whose rows partly repeat the others' scores
        n_independent *= 1 - float(held_out.is_taught().float().mean()) or 1
    noise = f"give or take {100 * math.sqrt(alpha * (1 - alpha) / n_independent):.2g} points"
    if n_groups_worth < needed:
        return (
            f"{rows}, too few to guarantee {rate}, which takes {needed:,} of one size. "
            f"Expect about that rate, {noise} for this set"
        )
    text = f"{rows}. On average at most {rate} of inputs like them are rejected, {noise}"
    text += " for this set"
    by_class = held_out and held_out.by_class
    if by_class:
        text += f". {by_class.n_own} of {len(by_class.group)} classes have a threshold of their own"
        text += ", which keeps that rate among the inputs nearest to their centre"
    return text


def _uncovered_classes(history: History, held_out: CalibrationSet, names: Mapping[int, str]) -> str:
    """Return sentences on the later classes that the calibration may not cover, if any."""
    covered = set(held_out.labels.unique().tolist())
    uncovered = [names.get(label, label) for label in history.added if label not in covered]
    taught = [names.get(label, label) for label in held_out.taught or ()]
    text = ""
    if uncovered:
        text += f". This does not cover the added {list_some(uncovered)}, "
        text += "of which there are no rows"
    if taught:
        text += (
            f". It covers the taught {list_some(taught)} only if taught from a fair sample; a "
            "group from discover has only the typical inputs, and others are then rejected more"
        )
    return text and f"{text}. To cover every class, calibrate on new samples of all"


def _classes_above(
    rejected: Tensor, labels: Tensor, alpha: float, names: Mapping[int, str]
) -> list[str]:
    """Return the classes that lose more than `alpha` beyond chance, in words and worst first."""
    classes, index, sizes = labels.unique(return_inverse=True, return_counts=True)
    hits = index[rejected].bincount(minlength=len(classes))
    found = [
        (hit / size, label)
        for label, hit, size in zip(classes.tolist(), hits.tolist(), sizes.tolist(), strict=True)
        if hit > alpha * size and binomial_p_value(hit, size, alpha) < SIGNIFICANCE / len(classes)
    ]
    return [
        f"{names.get(label, f'class {label}')} loses {rate:.0%}"
        for rate, label in sorted(found, reverse=True)
    ]


def describe_model(
    head: "Head",
    numbering: Numbering,
    source: EmbeddingSource | None,
    network: Named | None,
    prepare: Prepare | None,
) -> dict[str, str]:
    """Return the lines of a model's summary by title: those on the network, then the head's."""
    source = source or head.provenance.source
    lines = {}
    if name := describe_network(network):
        lines["Network"] = name
    if prepare is not None:
        lines["Images"] = _describe_images(prepare, network) + _describe_views(source)
    lines["Embedding"] = _describe_embedding(head, source)
    if head.provenance.precision != "float32":
        lines["Precision"] = f"fitted in {head.provenance.precision}"
    return lines | describe_head(head, numbering, source)


def describe_network(network: Named | None, module: nn.Module | None = None) -> str | None:
    """Return a named `network` with its weights, or else the class of any `module`."""
    if network is None:
        return None if module is None else f"a {type(module).__name__}"
    if isinstance(network, NamedNetworks):
        return "; ".join(f"{index}: {describe_network(x)}" for index, x in enumerate(network))
    name, weights, transform_input, averaged = network
    if weights != "DEFAULT":
        kind = "averaged weights (EMA) of" if averaged else "weights"
        name += f" with the {kind} {Path(weights).name}"
    if transform_input is not None:
        name += ", as with --transform-input" if transform_input else ", with --no-transform-input"
    return name


def _describe_images(prepare: Prepare, network: Named | None) -> str:
    if not isinstance(prepare, Preprocessing):
        return "prepared by a function, which a head file cannot hold"
    each = each_named(network)
    if each and all(x.weights == "DEFAULT" and not is_own_network(x.name) for x in each):
        return prepare.describe()
    return f"{prepare.describe()}; this must be as in training"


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


def _describe_embedding(head: "Head", source: EmbeddingSource | None) -> str:
    """Return where the embedding is read, and why there."""
    if source is None:
        return "not found yet; the first batch will show it"
    text = f"the {source.describe()}"
    if head.fitted is not None:
        text += f", {head.fitted.bank.rows.shape[1]:,} columns"
    reason = "as named with layer=" if source.is_named else source.reason
    if source.used_parts:  # the reason is that for the main embedding alone
        reason = ""
    return f"{text}: {reason}" if reason else text
