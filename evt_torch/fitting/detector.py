"""A fitted scorer, together with the bank rows that it covers."""

from torch import Tensor

from ..bank.subset import Matches
from ..saving.records import Record
from .scoring import Scorer


class Detector(Record):
    """The `scorer` of one class or of the whole bank; see `DetectorPlan` for the first fields.

    It was fitted on the leave-one-out `sample_matches` of the bank rows `sample_rows`. Only
    `partial_fit` needs those two, and computes them again if they are None.
    """

    label: int
    members: Tensor | None
    k: int
    n_neighbours: int
    scorer: Scorer
    sample_rows: Tensor | None
    sample_matches: Matches | None
