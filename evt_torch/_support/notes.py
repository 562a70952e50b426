"""Notes: what a call has done that needs no remedy, told through `logging`."""

import logging
from typing import Any

from .messages import in_english

LOGGER = logging.getLogger("evt_torch")

# Python prints these even where logging has not been set up. Each says that a result covers less
# than it seems to.
_SHOWN_BY_DEFAULT = (
    *("unreadable_count", "other_files", "other_folder", "shift"),
    *("negative_labels", "taught_not_covered", "traffic_unlike_bank"),
)


def note(kind: str, **facts: Any) -> None:
    """Log the note of this `kind`. Its record has `kind` and `facts`, as a warning does."""
    level = logging.WARNING if kind in _SHOWN_BY_DEFAULT else logging.INFO
    if LOGGER.isEnabledFor(level):
        LOGGER.log(level, in_english(kind, facts), extra={"kind": kind, "facts": facts})
