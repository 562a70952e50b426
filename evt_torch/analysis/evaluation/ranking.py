"""What `compare` has found: a row for each network and pair, as values and as text."""

import textwrap
from typing import Any, NamedTuple

from ..summary import LINE_WIDTH
from .text import aligned

CAUTION = (
    "This ranks the networks, and does not predict the detection rate on real unknown inputs. Each "
    "known class was held out in turn, and played the unknown class. The brackets give the hardest "
    "and the easiest class, and real unknown inputs may lie outside that range. Logits were not "
    "used. A network that was trained on these classes looks better than it is."
)


class Spread(NamedTuple):
    """A figure's `mean` over the hidden classes, and its `lowest` and `highest` for any of them."""

    mean: float
    lowest: float
    highest: float

    @classmethod
    def of(cls, values: list[float]) -> "Spread":
        return cls(sum(values) / len(values), min(values), max(values))


class RankedNetwork(NamedTuple):
    """Describes how well one network, or a pair, detects known classes that are held out in turn.

    `evt.attach(row.network, layer=row.layer)` gives the model. Fractions run from 0 to 1.

    Attributes:
        network: As it was given to `compare`. For a pair, a list of both.
        layer: The layers that were chosen, as `layer=` takes them.
        auroc: The mean over the held-out classes, by which the rows are ranked.
        auroc_range: The AUROC of the hardest class, and that of the easiest.
        accuracy: The closed-set accuracy of labels from the embeddings, with each image left out in
            turn.
        images_per_second: The speed from file to embedding, on this machine. For a pair it is
            computed from the two networks' speeds.
        caught: For each `alpha`, the detection rate of a held-out class: its `mean`, `lowest` and
            `highest`. It does not predict the rate on real unknown inputs.
        name: The network in words.
    """

    network: Any
    layer: str | list[str]
    auroc: float
    auroc_range: tuple[float, float]
    accuracy: float
    images_per_second: float
    caught: dict[float, Spread]
    name: str


class Ranking(list[RankedNetwork]):
    """This list holds the rows of `compare`, best first. Printing it gives a table."""

    def to_dicts(self) -> list[dict[str, Any]]:
        """Return the rows as JSON data, which is what `evt-torch compare --json` prints.

        Returns:
            The fields of each row. A network that is an `nn.Module` is given by its class's name.
        """
        return [
            row._asdict()
            | {"network": _as_text(row.network), "auroc_range": list(row.auroc_range)}
            | {"caught": {f"{alpha:g}": x._asdict() for alpha, x in row.caught.items()}}
            for row in self
        ]

    def __str__(self) -> str:
        alphas = self[0].caught if self else ()
        caught_titles = [f"detected at {100 * alpha:g}%" for alpha in alphas]
        table = [["rank", "AUROC", "accuracy", "images/s", *caught_titles]]
        legend = []
        for rank, row in enumerate(self, start=1):
            auroc = _in_percent(Spread(row.auroc, *row.auroc_range), digits=1)
            caught = [_in_percent(spread, digits=0) for spread in row.caught.values()]
            speed = f"{row.images_per_second:,.0f}"
            table.append([str(rank), auroc, f"{row.accuracy:.1%}", speed, *caught])
            layers = row.layer if isinstance(row.layer, str) else ", ".join(row.layer)
            legend.append(f"{rank}: {row.name}")
            legend.append(_wrapped(f"layers: {layers}", indent="   "))
        return "\n\n".join(["\n".join(legend), aligned(table), _wrapped(CAUTION)])


def _as_text(network: Any) -> Any:
    if isinstance(network, list):
        return list(map(_as_text, network))
    return network if isinstance(network, str) else type(network).__name__


def _in_percent(spread: Spread, digits: int) -> str:
    return f"{spread.mean:.{digits}%} ({100 * spread.lowest:.0f} to {100 * spread.highest:.0f})"


def _wrapped(text: str, indent: str = "") -> str:
    return textwrap.fill(text, LINE_WIDTH, initial_indent=indent, subsequent_indent=indent)
