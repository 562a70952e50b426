"""The cells of the scripts' result tables, and their layout as Markdown."""

from collections.abc import Mapping, Sequence

import numpy as np
from torch import Tensor

from evt_torch import metrics
from evt_torch.analysis.evaluation.text import markdown_table


def auroc(known: Tensor, unknown: Tensor) -> float:
    """Return the AUROC in percent, for scores that are higher on unknowns."""
    return 100 * metrics.auroc(known, unknown)


def spread(values: Sequence[float] | np.ndarray) -> str:
    """Return the mean and the standard deviation over repeats, as text."""
    return f"{np.mean(values):.3f} ± {np.std(values, ddof=len(values) > 1):.3f}"


def softmax_score(logits: Tensor) -> Tensor:
    """Return minus the top probability, in float64 so that confident predictions do not tie."""
    return -logits.double().softmax(dim=1).amax(dim=1)


def share(flags: Tensor) -> str:
    return f"{flags.float().mean():.1%}"


def markdown(rows: Sequence[Mapping[str, str]]) -> str:
    """Return a table of `rows` under the first one's keys. Later columns are aligned right."""
    titles = list(rows[0])
    return markdown_table([titles, *([row.get(title, "") for title in titles] for row in rows)])
