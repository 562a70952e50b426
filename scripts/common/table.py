"""The cells of the scripts' result tables, and their layout as Markdown."""

from collections.abc import Mapping, Sequence

import numpy as np
from torch import Tensor

from evt_torch import metrics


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
    widths = {
        name: max(3, len(name), *(len(row.get(name, "")) for row in rows)) for name in rows[0]
    }
    first, *others = widths

    def line(row: Mapping[str, str]) -> str:
        cells = {name: row.get(name, "") for name in widths}
        padded = [cells[first].ljust(widths[first]), *(cells[n].rjust(widths[n]) for n in others)]
        return f"| {' | '.join(padded)} |"

    rule = {
        name: "-" * (width - 1) + ("-" if name == first else ":") for name, width in widths.items()
    }
    return "\n".join(map(line, [{name: name for name in widths}, rule, *rows]))
