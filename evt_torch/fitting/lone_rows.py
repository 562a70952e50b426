"""Rows that are alone in their class, as in a gallery with one photo of each person.

Left out, such a row is a stranger to the bank. Its leave-one-out score is that of an unknown, and
tells nothing about the scores of new known inputs.
"""

from torch import Tensor

from ..bank.base import Bank
from .copies import count_occurrences

LONE_ROWS = "lone rows"  # the key of the finding
FEWEST_LONE = 3  # one or two stray labels do not make a gallery
GALLERY_SHARE = 0.5  # from here on, most new known inputs score below all bank rows


def is_alone(bank: Bank) -> Tensor:
    """Return a mask of the rows that have no other of their class."""
    return count_occurrences(bank.labels) == 1


def is_gallery(bank: Bank) -> bool:
    """Return whether most rows are alone in their class."""
    return int(is_alone(bank).sum()) > GALLERY_SHARE * len(bank)


def check_lone_rows(bank: Bank, alpha: float) -> dict[str, str]:
    """Return a finding if there are enough lone rows to set an uncalibrated head's threshold."""
    n_lone = int(is_alone(bank).sum())
    if n_lone < FEWEST_LONE or n_lone <= alpha * len(bank):
        return {}
    return {
        LONE_ROWS: f"{n_lone:,} of the {len(bank):,} fitted rows are alone in their class, so the "
        "head cannot tell how much a class varies, and accepts most unknowns until you calibrate "
        "it on further samples of known classes"
    }
