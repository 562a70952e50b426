"""The figures of the usual OOD detectors on the samples of an evaluation, as JSON data."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ... import metrics
from ...data import Features
from ...detectors.baselines import Baselines
from ...labels import Labeler
from .acceptance import Decisions, aurc
from .logits import logit_size_scores

# The key of each baseline, and its name in a table.
BASELINE_NAMES = {
    "msp": "max softmax",
    "max_logit": "max logit",
    "energy": "energy",
    "knn": "KNN",
    "mahalanobis": "Mahalanobis",
    "gevc": "GEVC",
    "gpdc": "GPDC",
}
_NO_LOGITS = "there are no logits for these classes"
_NO_RAW_LOGITS = (
    "they need a logit for each class, and the network gives probabilities or one logit"
)


def baseline_scores(
    samples: Features, labeler: Labeler, max_softmax: Tensor | None, fitted: Baselines
) -> dict[str, Tensor]:
    """Return the scores `(n,)` of each baseline that can score these `samples`, by its key.

    Every evaluation has any `max_softmax` scores already.
    """
    scores = {} if max_softmax is None else {"msp": max_softmax}
    scores |= logit_size_scores(samples, labeler)
    return scores | {key: score(samples.embeddings) for key, score in fitted.functions.items()}


def baseline_figures(
    known: Mapping[str, Tensor],
    unknown: Mapping[str, Mapping[str, Tensor]],
    correct: Tensor | None,
    fitted: Baselines,
) -> dict[str, Any]:
    """Return the figures of the `baselines`, and the reason for each of the `baselines_left_out`.

    Args:
        known: What `baseline_scores` gave for the known samples.
        unknown: What it gave for each set of unknown samples.
        correct: Whether each known sample has the right label, if they have labels.
    """
    every_set = known, *unknown.values()
    keys = [key for key in BASELINE_NAMES if all(key in scores for scores in every_set)]
    figures = {}
    for key in keys:
        sets = {name: scores[key] for name, scores in unknown.items()}
        by_set = {name: ranking_figures(known[key], [x], correct) for name, x in sets.items()}
        figures[key] = ranking_figures(known[key], list(sets.values()), correct) | {"sets": by_set}

    logits_reason = _NO_RAW_LOGITS if "msp" in keys else _NO_LOGITS
    missing = [key for key in BASELINE_NAMES if key not in keys]
    left_out = {key: fitted.left_out.get(key, logits_reason) for key in missing}
    return {
        "baselines": figures,
        "baselines_left_out": left_out,
        "baselines_fitted_on": fitted.fitted_on,
    }


def ranking_figures(
    known: Tensor, unknown_sets: Sequence[Tensor], correct: Tensor | None
) -> dict[str, float]:
    """Return the metrics that need scores only, and no threshold."""
    unknown = torch.cat(list(unknown_sets))
    figures = {
        "auroc": metrics.auroc(known, unknown),
        "fpr95_unknowns_accepted": metrics.fpr95_unknowns_accepted(known, unknown),
        "fpr95_knowns_rejected": metrics.fpr95_knowns_rejected(known, unknown),
        "aupr": metrics.aupr(known, unknown),
    }
    if correct is None:
        return figures
    scores = torch.cat([known, unknown])
    decisions = Decisions.of([torch.ones_like(scores, dtype=torch.bool)], correct)
    figures["oscr"] = metrics.oscr(known, unknown, correct)
    figures["aurc"] = aurc(decisions.risk_coverage_curve(scores))
    return figures
