"""`NoveltyDetector` follows scikit-learn's conventions, and gives the head's verdicts."""

import numpy as np
import pandas as pd
import pytest
from samples import blobs, queries
from sklearn.base import clone, is_outlier_detector
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import evt_torch as evt
from evt_torch.sklearn import NoveltyDetector


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::evt_torch.DataWarning", "ignore:Skipping check")
@pytest.mark.parametrize("method", ["gevc", "gpdc"])
def test_scikit_learns_checks(method):
    check_estimator(NoveltyDetector(method=method))


@pytest.mark.parametrize("method", ["gevc", "gpdc", "fused", "evm"])
def test_it_gives_the_heads_verdicts(method):
    (z, labels), new = blobs(), queries()
    detector = NoveltyDetector(0.1, method=method, calibration=None).fit(z, labels.astype(str))
    kind = {"gevc": evt.GEVC, "gpdc": evt.GPDC, "fused": evt.Fused, "evm": evt.EVM}[method]
    verdict = kind(alpha=0.1).fit(z, labels)(new)
    np.testing.assert_array_equal(detector.predict(new), 1 - 2 * verdict.unknown.numpy())
    np.testing.assert_allclose(detector.score_samples(new), -verdict.score, rtol=1e-6)
    np.testing.assert_allclose(detector.p_values(new), verdict.p_value, rtol=1e-5)


def test_a_tie_with_the_threshold_is_judged_as_by_the_head():
    detector = NoveltyDetector().fit(z := blobs()[0])
    assert (detector.predict(z) == -1).tolist() == detector.head_(z).unknown.tolist()
    assert len(detector.head_.fitted.bank) == 240


def test_the_rate_holds_in_a_pipeline():
    pipeline = clone(make_pipeline(StandardScaler(), NoveltyDetector(alpha=0.1)))
    pipeline.fit(blobs(5000)[0])
    assert is_outlier_detector(pipeline)
    assert not hasattr(pipeline, "fit_predict")
    assert (pipeline.predict(blobs(5000, seed=1)[0]) == -1).mean() == pytest.approx(0.1, abs=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 5}, "alpha"),
        ({"method": "svm"}, "method"),
        ({"method": "fused"}, "pass y"),
        ({"k": 5}, "has no k"),
        ({"calibration": 1}, "fraction between"),
    ],
)
def test_a_failed_fit_changes_nothing(options, message):
    table = pd.DataFrame(blobs()[0]).add_prefix("f")
    detector = NoveltyDetector().fit(table)
    before = detector.decision_function(table + 1)
    with pytest.raises(ValueError, match=message):
        detector.set_params(**options).fit(table.iloc[:, :3])
    np.testing.assert_array_equal(detector.decision_function(table + 1), before)
