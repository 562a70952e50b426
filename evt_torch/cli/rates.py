"""Whether a count of rejections is within sampling noise of alpha."""

from typing import Literal, TypeAlias

from scipy import stats

from ..heads import Head

LEVEL = 0.01  # on each side; low, as `score` may run every day

Finding: TypeAlias = Literal["above", "within", "below"]


def compare_with_alpha(rejected: int, n: int, head: Head) -> Finding:
    """Return whether `rejected` of `n` is clearly above or below the head's alpha.

    It allows for the noise of the n samples, and for that of the head's calibration rows.
    """
    m = 0 if head.calibration is None else int(head.calibration.at_least[0])
    chance_of_as_many = max(_chances_of_at_least(rejected, n, head.alpha, m))
    chance_of_as_few = 1 - min(_chances_of_at_least(rejected + 1, n, head.alpha, m))
    if chance_of_as_many < LEVEL:
        return "above"
    return "below" if chance_of_as_few < LEVEL else "within"


def _chances_of_at_least(count: int, n: int, alpha: float, m: int) -> list[float]:
    """Return the chance of `count` or more rejections among `n`, under two models.

    One has the exact rate `alpha`. The other has a threshold from `m` calibration rows, and is
    beta-binomial.
    """
    chances = [float(stats.binom.sf(count - 1, n, alpha))]
    rank = int(alpha * (m + 1))
    if rank and 0 < count <= n:
        # Then fewer than `rank` calibration rows are among the top scores of both sets together.
        chances.append(float(stats.hypergeom.cdf(rank - 1, m + n, m, count + rank - 1)))
    return chances
