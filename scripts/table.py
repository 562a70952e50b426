"""Markdown tables that also read well in a terminal."""

from collections.abc import Mapping, Sequence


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
