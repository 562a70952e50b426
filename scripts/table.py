"""Result tables in Markdown that also reads well in a terminal."""

from collections.abc import Mapping, Sequence

import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor


def auroc(known: Tensor, unknown: Tensor) -> float:
    """In percent, for scores that are higher on unknowns."""
    is_unknown = [False] * len(known) + [True] * len(unknown)
    return 100 * roc_auc_score(is_unknown, torch.cat([known, unknown]).cpu())


def share(flags: Tensor) -> str:
    return f"{flags.float().mean():.1%}"


def markdown(rows: Sequence[Mapping[str, str]]) -> str:
    """The rows under their keys. The first column is aligned left and the others right."""
    widths = {name: max(len(name), *(len(row[name]) for row in rows)) for name in rows[0]}
    first, *others = widths

    def line(cells: Mapping[str, str]) -> str:
        padded = [cells[first].ljust(widths[first]), *(cells[n].rjust(widths[n]) for n in others)]
        return f"| {' | '.join(padded)} |"

    rule = {
        name: "-" * (width - 1) + ("-" if name == first else ":") for name, width in widths.items()
    }
    return "\n".join(map(line, [{name: name for name in widths}, rule, *rows]))
