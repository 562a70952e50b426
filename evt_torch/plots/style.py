"""The look that all plots share."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from matplotlib.axes import Axes

from ..data import Data

# Okabe and Ito's palette, which survives colour blindness.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
GUIDE: dict[str, Any] = {"color": "0.45", "linestyle": ":", "linewidth": 1}

Sets: TypeAlias = Data | Mapping[str, Data]
"""One set of samples, or several by name."""


def named(sets: Sets, default: str) -> dict[str, Data]:
    if not isinstance(sets, Mapping):
        return {default: sets}
    if not sets:
        raise ValueError(f"the dict of {default} sets is empty; give it at least one")
    return dict(sets)


def known_first(known: Data, unknown: Sets | None) -> list[tuple[str, Data]]:
    return [("known", known), *({} if unknown is None else named(unknown, "unknown")).items()]


def colour(number: int) -> str:
    """Return the colour of the set with this `number`. 0 is for known samples."""
    return PALETTE[number % len(PALETTE)]


def percent(share: float, _position: float) -> str:
    return f"{100 * share:g}%"


def axes(ax: Axes | None, xlabel: str, ylabel: str, size: tuple[float, float] = (5, 4)) -> Axes:
    """Return `ax`, or the axes of a new figure of this `size`, with these labels."""
    if ax is None:
        from matplotlib import pyplot  # only here, as it picks a backend and keeps its figures

        ax = pyplot.figure(figsize=size, layout="constrained").subplots()
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Axes, place: Any) -> Axes:
    """Add a legend whose names stay text. matplotlib would hide "_old", and typeset "$5$"."""
    handles = [artist for artist in ax.get_children() if artist.get_gid() == "named"]
    labels = [str(handle.get_label()).replace("$", r"\$") for handle in handles]
    box = ax.legend(handles, [" "] * len(labels), loc=place, fontsize="small", edgecolor="none")
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(label)
    return ax


def entry(label: str) -> dict[str, Any]:
    """Return the keywords that put an artist in the legend."""
    return {"label": label, "gid": "named"}
