"""Whether a count of rejections is within sampling noise of alpha."""

from typing import Literal, TypeAlias

from scipy import stats

from ..heads import Head

LEVEL = 0.01  # on each side

Finding: TypeAlias = Literal["above", "within", "below"]


def compare_with_alpha(rejected: int, n: int, head: Head) -> Finding:
    """Allows for the noise of the n samples, and for that of the head's calibration rows."""
    m = 0 if head.calibration is None else int(head.calibration.at_least[0])
    at_least = _chances_of_at_least(rejected, n, head.alpha, m)
    more = _chances_of_at_least(rejected + 1, n, head.alpha, m)
    return "above" if max(at_least) < LEVEL else "below" if 1 - min(more) < LEVEL else "within"


def _chances_of_at_least(count: int, n: int, alpha: float, m: int) -> list[float]:
    """At the rate `alpha`, and at that of a threshold from m rows, which is beta-binomial."""
    chances = [float(stats.binom.sf(count - 1, n, alpha))]
    if (rank := int(alpha * (m + 1))) and 0 < count <= n:
        # Then fewer than `rank` calibration rows are among the top scores of both sets together.
        chances.append(float(stats.hypergeom.cdf(rank - 1, m + n, m, count + rank - 1)))
    return chances
