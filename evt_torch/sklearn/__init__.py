"""A head as a scikit-learn estimator."""

from __future__ import annotations

import inspect
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import LabelEncoder
from sklearn.utils import check_consistent_length, check_random_state, validation
from typing_extensions import Self

from .._support import one_of, rollback_on_error, warn, warn_of
from ..data import Verdict, are_descriptive
from ..detectors.bank import Normalize
from ..detectors.leaks import check_independence
from ..heads import EVM, GPDC, Fused, Head
from ..heads.loading import METHODS

__all__ = ["NoveltyDetector"]

AUTO_SHARE = 0.2  # held out by default, which leaves most rows to the bank
AUTO_REJECTED = 2  # held-out rows above the threshold; with fewer it would be too noisy
SCALER_ROUNDING = 1e-3  # of the means and deviations that a `StandardScaler` leaves in float32


class NoveltyDetector(BaseEstimator):  # type: ignore[misc]
    """This estimator detects novelties, with the conventions of `LocalOutlierFactor(novelty=True)`.

    As there, `predict` is for new samples: a fitted sample is its own neighbour.

    Args:
        alpha: The fraction of new inliers that may be called outliers.
        method: "gevc" or "gpdc"; or "fused" or "evm", which need classes as `y`.
        k: The number of neighbours for "gpdc" and "evm". None takes their default.
        normalize: As for a head. "auto" also treats standardised features as a table.
        calibration: The fraction of the samples that `fit` holds out, to guarantee `alpha`. "auto"
            is a fifth if that makes 2 / alpha samples, and else none. None holds out nothing, for
            `calibrate` to follow.
        max_bank: Keep a uniform random subset of at most this many samples.
        random_state: The seed for the held-out samples and for that subset.

    Attributes:
        head_: The fitted head.
        offset_: `decision_function` is `score_samples` minus this.

    Examples:
        >>> from evt_torch.sklearn import NoveltyDetector
        >>> NoveltyDetector().fit(z).predict(z_new[[0, -1]]).tolist()
        [1, -1]
    """

    _estimator_type = "outlier_detector"  # for scikit-learn before 1.6

    def __init__(
        self,
        alpha: float = 0.05,
        *,
        method: str = "gevc",
        k: int | None = None,
        normalize: Normalize = "auto",
        calibration: float | str | None = "auto",
        max_bank: int | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.alpha = alpha
        self.method = method
        self.k = k
        self.normalize = normalize
        self.calibration = calibration
        self.max_bank = max_bank
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike | None = None) -> Self:
        """Learn the inliers.

        Args:
            X: The inliers `(n, dimensions)`.
            y: Their classes. "gevc" and "gpdc" ignore them.

        Returns:
            The estimator itself.

        Raises:
            ValueError: If a setting is not valid, or the method needs `y` and there is none.
        """
        with rollback_on_error(self):  # validation replaces the feature names before the fit
            self.head_ = self._fit_head(self._rows(X, reset=True, ensure_min_samples=3), y)
        self._set_offset()
        return self

    def calibrate(self, X: ArrayLike) -> Self:
        """Set the threshold on inliers `X` that neither `fit` nor any earlier step has seen.

        Use it where a fraction of the fitted samples is not really held out: after a supervised
        step, or if they form a sequence. For a pipeline, pass `pipeline[:-1].transform(X)`.

        Args:
            X: The inliers `(n, dimensions)`.

        Returns:
            The estimator itself.

        Raises:
            NotFittedError: If `fit` has not been called.
        """
        validation.check_is_fitted(self)
        self.head_.calibrate(self._rows(X, reset=False), progress=False)
        self._set_offset()
        return self

    def score_samples(self, X: ArrayLike) -> NDArray[np.float64]:
        """Score each sample.

        Args:
            X: Samples `(n, dimensions)`.

        Returns:
            Minus the head's score: lower is more novel.

        Raises:
            NotFittedError: If `fit` has not been called.
        """
        return -self._verdict(X).score.double().cpu().numpy()

    def decision_function(self, X: ArrayLike) -> NDArray[np.float64]:
        """Score each sample against the threshold.

        Args:
            X: Samples `(n, dimensions)`.

        Returns:
            `score_samples` minus `offset_`, which is negative for outliers.

        Raises:
            NotFittedError: If `fit` has not been called.
        """
        return self.score_samples(X) - self.offset_

    def predict(self, X: ArrayLike) -> NDArray[np.int_]:
        """Predict whether each sample is an inlier.

        Args:
            X: Samples `(n, dimensions)`.

        Returns:
            1 for an inlier, and -1 for an outlier.

        Raises:
            NotFittedError: If `fit` has not been called.
        """
        return np.where(self.decision_function(X) < 0, -1, 1)

    def p_values(self, X: ArrayLike) -> NDArray[np.float32]:
        """Compute the p-value of each sample.

        Args:
            X: Samples `(n, dimensions)`.

        Returns:
            The fraction of inliers that score at least as novel.

        Raises:
            NotFittedError: If `fit` has not been called.
        """
        return self._verdict(X).p_value.cpu().numpy()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.estimator_type = self._estimator_type
        tags.input_tags.sparse = True
        return tags

    def _set_offset(self) -> None:
        # The highest score that is accepted, since scikit-learn counts a decision of 0 as inlier.
        self.offset_ = -float(np.nextafter(np.float32(self.head_.threshold), np.float32(-np.inf)))

    def _verdict(self, X: ArrayLike) -> Verdict:
        validation.check_is_fitted(self)
        return self.head_(self._rows(X, reset=False))

    def _rows(self, X: ArrayLike, **options: Any) -> Any:
        validate = getattr(validation, "validate_data", None) or BaseEstimator._validate_data
        return validate(self, X, accept_sparse="csr", dtype=[np.float64, np.float32], **options)

    def _fit_head(self, rows: Any, y: ArrayLike | None) -> Head:
        """Fit a new head on `rows`, and calibrate it on those that are held out."""
        head = self._make_head(seed=int(check_random_state(self.random_state).randint(2**31 - 1)))
        if self.normalize == "auto" and self._is_table(rows):
            head.normalize = "standardize"
        labels = None
        if isinstance(head, Fused | EVM):
            if y is None:
                raise ValueError(f"method={self.method!r} needs classes; pass y, or use 'gevc'")
            check_consistent_length(rows, y)
            labels = LabelEncoder().fit_transform(y)
        share = self._share(rows.shape[0])
        head.fit(rows, labels, calibration=share, progress=False)
        if self.calibration is None:
            return head

        # The fitted rows set the threshold, so they have to be like new ones.
        step = None if y is None else supervised_step_before(self)
        if step is not None:
            warn("supervised_step", step=step)
        if share is None:  # with one, the head has checked this
            warn_of(check_independence(head.require_fitted(), False, head.backend))
        return head

    def _is_table(self, rows: Any) -> bool:
        """Return whether the columns have names, or have lost them in a `StandardScaler`."""
        if hasattr(self, "feature_names_in_"):
            return are_descriptive(list(self.feature_names_in_))
        if not isinstance(rows, np.ndarray):
            return False
        deviations = rows.std(axis=0, dtype=np.float64)
        is_centred = np.abs(rows.mean(axis=0, dtype=np.float64)) < SCALER_ROUNDING
        is_scaled = (np.abs(deviations - 1) < SCALER_ROUNDING) | (deviations == 0)
        return bool((is_centred & is_scaled).all())

    def _make_head(self, seed: int) -> Head:
        make: Any = METHODS[one_of(*METHODS)("method", self.method)]
        if self.k is not None and make not in (GPDC, EVM):
            raise ValueError(f"method={self.method!r} has no k; leave it out, or use 'gpdc'")
        k = {} if self.k is None else {"k": self.k}
        return make(
            alpha=self.alpha, normalize=self.normalize, max_bank=self.max_bank, seed=seed, **k
        )

    def _share(self, n: int) -> float | None:
        """Return the share of `n` rows that the setting `calibration` holds out, if any."""
        share = self.calibration
        if share == "auto":
            return AUTO_SHARE if AUTO_SHARE * n * self.alpha >= AUTO_REJECTED else None
        if share is not None and not (isinstance(share, Real) and 0 < float(share) < 1):
            raise ValueError(
                f"calibration={share!r} is not valid; "
                "use 'auto', None or a fraction between 0 and 1"
            )
        return None if share is None else float(share)


def supervised_step_before(estimator: Any) -> str | None:
    """Return the name of an earlier step that needs labels, if a `Pipeline` is fitting `estimator`.

    A step is told nothing about the others, so the pipelines are looked for among its callers.
    """
    frame = inspect.currentframe()
    while frame is not None:
        caller = frame.f_locals.get("self") if frame.f_code.co_name == "fit" else None
        if isinstance(caller, Pipeline) and caller.steps[-1][1] is estimator:
            supervised = [name for name, step in caller.steps[:-1] if _needs_labels(step)]
            if supervised:
                return str(supervised[0])
            estimator = caller  # which may be the last step of another
        frame = frame.f_back
    return None


def _needs_labels(step: Any) -> bool:
    """Return whether the step, or any estimator within it, declares that it needs `y`."""
    if not hasattr(step, "get_params"):
        return False
    parts = step, *step.get_params(deep=True).values()
    return any(map(_declares_labels, parts))


def _declares_labels(part: Any) -> bool:
    if isinstance(part, type):
        return False
    try:
        return bool(part.__sklearn_tags__().target_tags.required)
    except AttributeError:  # no estimator, or scikit-learn before 1.6
        return hasattr(part, "_get_tags") and bool(part._get_tags()["requires_y"])
