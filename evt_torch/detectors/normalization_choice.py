"""What `normalize="auto"` takes: "l2" for embeddings, or "standardize" for a table.

The scales of the columns cannot always tell. A table has tiny columns that matter, and a network
has dead channels that do not. So where there are labels, both normalisations are tried.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from .._support import (
    OpenSetWarning,
    hash_integers,
    make_warning,
    rank_among_equals,
    ratio,
    squared_distances,
    subsample,
    upcast,
)
from ..data import LabelledRows, are_descriptive
from .bank import Normalize

L2_FROM_COLUMNS = 32  # networks give wider embeddings, and most tables are narrower
READ_SAMPLES = 1024  # whose scales are read
FEWEST_FLAGS = 10  # ones in a column of flags; a nearly dead unit may hit 1.0 by chance

# Columns that are tiny beside the others.
UNIT_RATIO = 30  # a column this much smaller adds a thousandth to a squared distance
MEASURED_SHARE = 0.9  # of non-zero values; a network's rarely active units have far fewer
NARROW_TABLE = 128
SMALL_SHARE_IF_NARROW = 0.05
SMALL_SHARE_IF_WIDE = 0.25  # a wide layer may have many units that are nearly dead
FEWEST_LIVE_CHANNELS = 16  # a network spreads its variance over more, however many are dead

# The trial on the labels.
TRIAL_SAMPLES = 512
TRIAL_CLASSES = 32
LEAST_LEAD = 0.05  # in AUROC; about three standard errors for so many samples


def choose_normalization(
    data: LabelledRows, index: Tensor, columns: list[str] | None, may_be_table: bool
) -> tuple[Normalize, list[OpenSetWarning]]:
    """Return the normalisation for the samples at `index`, and a warning if it is in doubt."""
    if data.rows.width < L2_FROM_COLUMNS or (may_be_table and are_descriptive(columns)):
        return "standardize", []
    if not may_be_table:
        return "l2", []
    sample = upcast(data.rows.take(subsample(index, READ_SAMPLES)))
    if _has_flags_beside_measurements(sample):
        return "standardize", []

    spread = (sample - sample.mean(dim=0)).square().mean(dim=0).sqrt()
    winner = _winner_of_trial(data, index)
    if winner == "standardize" or not _has_tiny_columns(sample, spread):
        return winner or "l2", []
    may_be_embeddings = _effective_width(spread) >= FEWEST_LIVE_CHANNELS
    if winner == "l2" and may_be_embeddings:
        return "l2", []
    is_in_doubt = winner == "l2" or may_be_embeddings
    return "standardize", [make_warning("unclear_normalization")] if is_in_doubt else []


def _winner_of_trial(data: LabelledRows, index: Tensor) -> Normalize | None:
    """Return the normalisation under which a hidden class stands out clearly better, if any."""
    index = _trial_samples(index, data.labels[index])
    labels = data.labels[index].cpu()
    if len(labels.unique()) < 2:
        return None
    rows = upcast(data.rows.take(index).cpu())
    centred = rows - rows.mean(dim=0)
    standardized = ratio(centred, centred.square().mean(dim=0).sqrt())
    lead = _auroc(standardized, labels) - _auroc(F.normalize(rows), labels)
    if abs(lead) <= max(LEAST_LEAD, 1 / math.sqrt(len(labels))):  # the latter for a small sample
        return None
    return "standardize" if lead > 0 else "l2"


def _trial_samples(index: Tensor, labels: Tensor) -> Tensor:
    """Return equally many random samples of each of a few classes that have several."""
    order = hash_integers(index, seed=0).argsort()
    labels, by_class = labels[order].sort(stable=True)
    rank = rank_among_equals(labels)
    classes = labels[rank == 1]
    classes = classes[hash_integers(classes, seed=0).argsort()][:TRIAL_CLASSES]
    is_picked = torch.isin(labels, classes) & (rank < TRIAL_SAMPLES // max(len(classes), 1))
    return index[order][by_class][is_picked]


def _auroc(points: Tensor, labels: Tensor) -> float:
    """Return how well the nearest distance tells a sample whose class is hidden from the others."""
    distances = squared_distances(points, points).fill_diagonal_(torch.inf)
    as_known = distances.amin(dim=1)
    as_unknown = distances.masked_fill(labels[:, None] == labels, torch.inf).amin(dim=1)
    return float((as_unknown[:, None] - as_known).sign().mean() + 1) / 2


def _has_flags_beside_measurements(sample: Tensor) -> bool:
    """Return whether some columns hold only 0 and 1, as one-hot codes do, and others fractions."""
    is_one = sample == 1
    is_flag = (is_one | (sample == 0)).all(dim=0) & (is_one.sum(dim=0) >= FEWEST_FLAGS)
    is_flag &= ~is_one.all(dim=0)
    return bool(is_flag.any() and (sample != sample.round()).any())


def _has_tiny_columns(sample: Tensor, spread: Tensor) -> bool:
    """Return whether many columns vary so little that distances would ignore them."""
    width = sample.shape[1]
    typical_spread = spread.square().mean().sqrt()
    is_small = (spread > 0) & (spread < typical_spread / UNIT_RATIO)
    is_mostly_set = (sample != 0).float().mean(dim=0) > MEASURED_SHARE
    is_whole_numbers = (sample == sample.round()).all(dim=0)
    n_small = int((is_small & (is_mostly_set | is_whole_numbers)).sum())
    least_share = SMALL_SHARE_IF_NARROW if width < NARROW_TABLE else SMALL_SHARE_IF_WIDE
    return n_small >= width * least_share


def _effective_width(spread: Tensor) -> float:
    """Return how many columns of one size would share the variance as evenly as these do."""
    variance = (spread / spread.max()).square()
    return float(variance.sum().square() / variance.square().sum())
