"""The report's worst mistakes, each beside its nearest training images."""

from html import escape
from typing import NamedTuple

from torch import Tensor

from ...diagnostics.inspection import Explanation
from ..reading.inputs import Inputs
from .evaluation import Evaluation, ScoredSamples
from .html_parts import thumbnail

SHOWN = 6
NEIGHBOURS = 3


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


def _flagged(scored: ScoredSamples, flags: Tensor) -> list[Mistake]:
    rows = flags.nonzero()[:, 0].tolist() if scored.samples.paths else []
    return [Mistake(scored, row) for row in rows]


def _strip(mistake: Mistake, inputs: Inputs) -> str:
    """Return the HTML of one mistake beside its nearest training images."""
    (samples, verdict), row = mistake
    assert samples.paths
    answer = "unknown" if verdict.unknown[row] else inputs.class_names[int(verdict.label[row])]
    title = f"→ {answer}, p = {verdict.p_value[row]:.2g}"
    cells = [thumbnail(samples.paths[row], title, samples.names[row])]
    why = inputs.head.explain(samples.embeddings[row : row + 1], NEIGHBOURS)
    cells += [thumbnail(*inputs.training_file(*x)) for x in _neighbours(why)]
    is_explained = verdict.unknown[row] and len(why.terms) > 1  # an accepted image needs no reason
    reason = f'<p class="why">{escape(why.reason())}</p>' if is_explained else ""
    return f'<div><div class="strip">{"".join(cells)}</div>{reason}</div>'


def _neighbours(why: Explanation) -> list[tuple[int, int]]:
    """Return the position and the label of each neighbour."""
    return list(zip(why.position[0].tolist(), why.label[0].tolist(), strict=True))
