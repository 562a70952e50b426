"""A head's summary, for when its network is not at hand."""

from ..classifier.summary import describe_head
from ..diagnostics.summary import format_lines, list_some
from ..heads import Head

COLUMNS_SHOWN = 12


def summarize(head: Head) -> str:
    """Return the head's summary, with its class names and the names of any columns."""
    lines = describe_head(head, "data")
    columns = head.require_fitted().history.columns
    if columns:
        lines["Bank"] += f"; the columns are {list_some(columns, COLUMNS_SHOWN)}"
    return format_lines(lines)
