"""The report's worst mistakes, each beside its nearest training images."""

from base64 import b64encode
from html import escape
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

from PIL import ImageOps
from torch import Tensor

from ...fitting.inspection import Explanation
from ...inputs.images import UnreadableImage, read_for_display
from ..reading.inputs import Inputs
from .evaluation import Evaluation, ScoredSamples

SHOWN = 6
NEIGHBOURS = 3
THUMBNAIL = (192, 192)


class Mistake(NamedTuple):
    """One `row` of an input that got a wrong answer."""

    scored: ScoredSamples
    row: int

    @property
    def score(self) -> float:
        return float(self.scored.verdict.score[self.row])


def gallery(evaluation: Evaluation, inputs: Inputs) -> str:
    """Return the HTML of the worst mistakes of each kind. It is empty unless there are images."""
    known = evaluation.known
    correct = evaluation.correct
    accepted = [m for u in evaluation.unknown.values() for m in _flagged(u, ~u.verdict.unknown)]
    kinds = {
        "Unknown, but accepted": sorted(accepted, key=lambda m: m.score),
        "Known, but rejected": sorted(
            _flagged(known, known.verdict.unknown), key=lambda m: -m.score
        ),
    }
    if correct is not None:
        confused = _flagged(known, ~correct & ~known.verdict.unknown)
        kinds["Accepted, but given another class"] = sorted(confused, key=lambda m: m.score)
    return "\n".join(
        f"<h2>{title}</h2><p>The worst {min(SHOWN, len(mistakes))} of {len(mistakes):,}, framed, "
        "each with its nearest training images.</p>"
        f'<div class="grid">{"".join(_strip(m, inputs) for m in mistakes[:SHOWN])}</div>'
        for title, mistakes in kinds.items()
        if mistakes
    )


def picture(data: BytesIO, kind: str, description: str) -> str:
    source = f"data:image/{kind};base64,{b64encode(data.getvalue()).decode()}"
    return f'<img src="{source}" alt="{escape(description)}">'


def _flagged(scored: ScoredSamples, flags: Tensor) -> list[Mistake]:
    rows = flags.nonzero()[:, 0].tolist() if scored.samples.paths else []
    return [Mistake(scored, row) for row in rows]


def _strip(mistake: Mistake, inputs: Inputs) -> str:
    """Return the HTML of one mistake beside its nearest training images."""
    (samples, verdict), row = mistake
    assert samples.paths
    answer = "unknown" if verdict.unknown[row] else inputs.class_names[int(verdict.label[row])]
    title = f"→ {answer}, p = {verdict.p_value[row]:.2g}"
    cells = [_cell(samples.paths[row], title, samples.names[row])]
    why = inputs.head.explain(samples.embeddings[row : row + 1], NEIGHBOURS)
    cells += [_cell(*neighbour) for neighbour in _neighbours(why, inputs)]
    is_explained = verdict.unknown[row] and len(why.terms) > 1  # an accepted image needs no reason
    reason = f'<p class="why">{escape(why.reason())}</p>' if is_explained else ""
    return f'<div><div class="strip">{"".join(cells)}</div>{reason}</div>'


def _neighbours(why: Explanation, inputs: Inputs) -> list[tuple[Path | None, str, str]]:
    """Return the file, class and name of each neighbour. The file is None if it is not known."""
    root, names = inputs.training_files
    return [
        (root / names[at], inputs.class_names[label], names[at])
        if at < len(names)
        else (None, inputs.class_names[label], f"row {at}")
        for at, label in zip(why.position[0].tolist(), why.label[0].tolist(), strict=True)
    ]


def _cell(path: Path | None, title: str, name: str) -> str:
    """Return the HTML of one thumbnail with its caption, or of a box if the file is missing."""
    shown = '<div class="missing">not found; see --train</div>'
    try:
        if path is not None:
            jpeg = BytesIO()
            ImageOps.pad(read_for_display(path), THUMBNAIL, color="#eee").save(jpeg, "JPEG")
            shown = picture(jpeg, "jpeg", name)
    except (UnreadableImage, ValueError):  # the latter for a strip too thin to scale
        pass
    return f"<figure>{shown}<figcaption><b>{escape(title)}</b>{escape(name)}</figcaption></figure>"
