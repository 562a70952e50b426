"""Which of the parts that a network has read go into a head's embedding."""

import math

import torch
from torch import Tensor

from .._support import from_array, subsample
from ..data import Features
from ..data.spec import CANDIDATES
from ..data.spec.joining import Joining, Part
from .hidden_classes import NEEDED, hide_each_class, pick_rows

TRIAL_ROWS = 512  # which keeps the choice to a small share of a fit's time
CENTRE_ROWS = 4096  # give a mean that is off by under a sixtieth of a row's deviation
# A candidate has to gain this much AUROC, and more than the gain's standard error over the hidden
# classes. Smaller gains came and went with the classes.
LEAST_GAIN = 0.005


def choose_layers(
    joining: Joining, samples: Features, labels: Tensor | None, is_fitted: Tensor, seed: int
) -> Joining:
    """Return `joining` with the parts chosen and centred, by the unjoined rows that `is_fitted`."""
    if labels is not None:
        is_fitted = is_fitted & (labels >= 0)
    rows = _rows_at(samples, subsample(is_fitted.nonzero()[:, 0], CENTRE_ROWS))
    if joining.request != "auto":
        return joining.fitted(rows, [x for x in joining.parts if x.name in joining.request])

    last_alone = joining.fitted(rows, [])
    candidates = {name: _parts_of(name, joining) for name in CANDIDATES}
    candidates = {name: parts for name, parts in candidates.items() if parts}
    if not candidates:
        return last_alone._replace(reason="Last layer only. No inner layers were found to try.")

    labels = torch.zeros_like(is_fitted, dtype=torch.int64) if labels is None else labels
    picked = pick_rows(labels.masked_fill(~is_fitted, -1), TRIAL_ROWS, seed, samples.groups)
    if len(picked) == 0:
        return last_alone._replace(reason=f"Last layer only. Trying inner layers needs {NEEDED}.")
    trial_rows = _rows_at(samples, picked)

    def aurocs(chosen: list[Part]) -> Tensor:
        hidden = hide_each_class(trial_rows, labels[picked], joining, chosen, seed)
        return torch.tensor([x.auroc() for x in hidden], dtype=torch.float64, device="cpu")

    baseline = aurocs([])
    gains = {name: aurocs(parts) - baseline for name, parts in candidates.items()}
    best = max(gains, key=lambda name: (_is_clear(gains[name]), float(gains[name].mean())))
    margin = _describe_margin(baseline, gains[best])
    if not _is_clear(gains[best]):
        return last_alone._replace(
            reason=f"Last layer only. Inner layers did not clearly help: {margin}"
        )
    reason = f"Inner layers for {best} were added: {margin}"
    return joining.fitted(rows, candidates[best])._replace(reason=reason)


def _parts_of(candidate: str, joining: Joining) -> list[Part]:
    poolings = CANDIDATES[candidate]
    return [x for x in joining.parts if x.stage and x.pooling in poolings.get(x.stage, ())]


def _rows_at(samples: Features, index: Tensor) -> Tensor:
    """Return some rows on the CPU, so that the choice is the same wherever the head is."""
    rows = from_array(samples.select(index).embeddings).cpu()
    return rows.nan_to_num(0, 0, 0)  # the head reports such values itself


def _standard_error(gains: Tensor) -> float:
    return float(gains.std()) / math.sqrt(len(gains))


def _is_clear(gains: Tensor) -> bool:
    return float(gains.mean()) > max(LEAST_GAIN, _standard_error(gains))


def _describe_margin(baseline: Tensor, gains: Tensor) -> str:
    before = 100 * float(baseline.mean())
    gain = 100 * float(gains.mean())
    return (
        f"cross-validated AUROC {before + gain:.1f} with them, {before:.1f} without ({len(gains)} "
        f"classes held out in turn; standard error {100 * _standard_error(gains):.1f})."
    )
