"""Whether the calibration samples cover the fitted classes, as a fair sample would."""

from collections.abc import Mapping

import torch
from torch import Tensor

from .._support import OpenSetWarning, list_some, make_warning
from ..stats import binomial_p_value

SIGNIFICANCE = 1e-3  # low, as a warning on a fair sample is a fault too
# Of the classes that a fair sample would cover. Real sets are a little uneven, and do no harm so.
LEAST_COVERED = 0.8


def check_coverage(
    labels: Tensor, n_independent: int, fitted_labels: Tensor, names: Mapping[int, str]
) -> list[OpenSetWarning]:
    """Return a warning if the calibration lacks classes, and chance does not explain that.

    A small calibration set of a thousand classes lacks many of them, and is still a fair sample.

    Args:
        labels: Those of the calibration samples.
        n_independent: How many those are, or how many groups they form.
        fitted_labels: Those of the fitted samples, which say how common each class is.
    """
    classes, counts = fitted_labels.cpu().unique(return_counts=True)
    is_missing = ~torch.isin(classes, labels.cpu())
    if not is_missing.any() or len(classes) < 2:
        return []
    chance_to_miss = (1 - counts.double() / counts.sum()) ** n_independent
    lacks_common_class = chance_to_miss[is_missing].min() < SIGNIFICANCE / len(classes)
    n_missing = int(is_missing.sum())
    if not lacks_common_class:
        mean_chance = float(chance_to_miss.mean())
        covers_most = 1 - n_missing / len(classes) >= LEAST_COVERED * (1 - mean_chance)
        if covers_most or binomial_p_value(n_missing, len(classes), mean_chance) >= SIGNIFICANCE:
            return []
    missing = list_some([names.get(label, label) for label in classes[is_missing].tolist()])
    return [make_warning("missing_classes", count=n_missing, n=len(classes), classes=missing)]
