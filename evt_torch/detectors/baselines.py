"""The baselines that need fitted embeddings: KNN, Mahalanobis, and the paper's two tests.

All are fitted on the bank of an existing detector, so no image is embedded again. KNN and
Mahalanobis have the default settings of pytorch-ood 0.4.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.nn import functional as F

from .._support import blocks, in_class_blocks, row_blocks, to_float32, track, upcast
from ..data import Points
from ..search import Backend, Request, nearest
from .building import Method, fit_detector
from .detector import QUERY_BLOCK, Detector
from .updates import BankUpdate

KNN_NEIGHBOURS = 50  # pytorch-ood's default
MAHALANOBIS_RIDGE = 1e-6  # which pytorch-ood adds to the diagonal of the scatter matrix

ScoreFunction: TypeAlias = Callable[[Tensor], Tensor]


class Baselines(NamedTuple):
    """Holds the fitted baselines.

    Attributes:
        functions: For each baseline's key, the function from embeddings to scores.
        left_out: The reason for each baseline that could not be fitted.
        fitted_on: The number of "samples" and of "classes" in the bank.
    """

    functions: dict[str, ScoreFunction]
    left_out: dict[str, str]
    fitted_on: dict[str, int]


def fit_baselines(detector: Detector, methods: Mapping[str, Method], backend: Backend) -> Baselines:
    """Fit KNN, Mahalanobis and each of the further `methods` on the bank of this `detector`."""
    fits: dict[str, Callable[[], ScoreFunction]] = {
        "knn": partial(_fit_knn, detector, backend),
        "mahalanobis": partial(_fit_mahalanobis, detector),
    }
    for name, method in methods.items():
        fits[name] = partial(_fit_method, detector, method)

    fitted_on = {"samples": len(detector.bank), "classes": len(detector.history.classes)}
    baselines = Baselines({}, {}, fitted_on)
    for name, fit in fits.items():
        try:
            baselines.functions[name] = partial(_score_in_blocks, fit(), detector)
        except ValueError as error:  # too few samples for one baseline must not cost the others
            baselines.left_out[name] = str(error)
    return baselines


def _fit_knn(detector: Detector, backend: Backend) -> ScoreFunction:
    """Fit KNN (Sun et al., 2022): the distance to the k-th neighbour, at length 1."""
    bank = detector.bank
    if len(bank) < KNN_NEIGHBOURS:
        raise ValueError(f"it needs {KNN_NEIGHBOURS} fitted samples, and there are {len(bank)}")
    fitted = torch.empty_like(bank.rows, dtype=torch.float32)
    for block, embeddings in _fitted_embeddings(detector):
        fitted[block] = F.normalize(embeddings)

    def score(embeddings: Tensor) -> Tensor:
        queries = to_float32(F.normalize(upcast(embeddings)))
        request = Request(queries, fitted, reused=True)
        return nearest(request, KNN_NEIGHBOURS, backend).distance[:, -1]

    return score


def _fit_mahalanobis(detector: Detector) -> ScoreFunction:
    """Fit the Mahalanobis distance (Lee et al., 2018) to the nearest class mean, unnormalised."""
    bank = detector.bank
    _, class_index, class_sizes = bank.labels.unique(return_inverse=True, return_counts=True)
    width = bank.rows.shape[1]
    sums = upcast(bank.rows.new_zeros(len(class_sizes), width))
    for block, embeddings in _fitted_embeddings(detector):
        sums.index_add_(0, class_index[block], embeddings)
    means = sums / class_sizes[:, None]

    scatter = sums.new_zeros(width, width)
    for block, embeddings in _fitted_embeddings(detector):
        residuals = embeddings - means[class_index[block]]
        scatter.addmm_(residuals.T, residuals)
    variances, axes = torch.linalg.eigh(scatter)
    whitening = axes / (variances.clamp(min=0) + MAHALANOBIS_RIDGE).sqrt()

    # Around the overall mean, so that a large offset does not cancel in the distances.
    origin = means.mean(dim=0)
    whitened_means = (means - origin) @ whitening

    def nearest_mean(embeddings: Tensor) -> Tensor:
        whitened = (upcast(embeddings) - origin) @ whitening
        return torch.cdist(whitened, whitened_means).amin(dim=1)

    return partial(in_class_blocks, nearest_mean, len(means))


def _fit_method(detector: Detector, method: Method) -> ScoreFunction:
    """Fit a head's `method` with its default settings, but with the normalisation of the bank."""
    history = detector.history.replace(k=None, per_class=False, added=[])
    fitted = fit_detector(BankUpdate(detector.normalizer, history, detector.bank), method)
    return lambda embeddings: fitted(embeddings, method.backend).score


def _fitted_embeddings(detector: Detector) -> Iterator[tuple[slice, Tensor]]:
    """Yield each block of the bank, with its embeddings as they were before normalisation."""
    bank = detector.bank
    for block in row_blocks(len(bank), bank.rows.shape[1], bank.rows.device):
        yield block, detector.normalizer.restore(Points(bank.rows[block], bank.lengths[block]))


def _score_in_blocks(score: ScoreFunction, detector: Detector, embeddings: Tensor) -> Tensor:
    parts = track(blocks(len(embeddings), QUERY_BLOCK), "baselines")
    return torch.cat([score(detector.check(embeddings[block])).cpu() for block in parts])
