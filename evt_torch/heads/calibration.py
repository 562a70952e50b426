"""Whether held-out scores can deliver the conformal guarantee."""

import math
import warnings

from torch import Tensor


def check_calibration(score: Tensor, in_bank: Tensor, alpha: float) -> None:
    """Raise if the scores are useless, and warn if the guarantee is in doubt."""
    n, copies = len(score), int(in_bank.sum())
    if len(score.unique()) < 2:
        cause = f"{n} known rows" if n < 2 else f"{n} rows with one score, {copies} from the bank"
        raise ValueError(
            f"calibration needs at least two different scores but got {cause}; "
            "pass known data that was held out from fit"
        )
    if copies > n / 2:
        _warn(
            f"{copies} of the {n} calibration rows are in the bank, so too many new inputs may "
            "be rejected; pass data that was held out from fit"
        )
    elif alpha < 1 / (n + 1):
        _warn(
            f"with {n} calibration rows, alpha={alpha:g} rests on an approximate tail; "
            f"pass at least {math.ceil(1 / alpha) - 1} rows for a guarantee"
        )


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=5)  # whoever called `Head.calibrate`, past its decorator
