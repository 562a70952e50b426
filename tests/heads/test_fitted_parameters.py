"""What GEVC and GPDC have fitted, as attributes and in the summary."""

import numpy as np
import pytest
import torch
from samples import blobs, queries
from scipy import stats
from scipy.spatial.distance import cdist

import evt_torch as evt


def weibull_by_scipy(z):
    distances = cdist(z, z) + np.diag(np.full(len(z), np.inf))
    shape, _, scale = stats.weibull_min.fit(distances.min(axis=1), floc=0)
    return shape, scale


def test_the_weibull_is_that_of_scipy():
    z, labels = blobs()
    head = evt.GEVC(normalize="none").fit(z)
    shape, scale = weibull_by_scipy(z)
    assert [head.weibull_shape, head.weibull_scale] == pytest.approx([shape, scale], rel=1e-4)
    assert f"shape {head.weibull_shape:.4g} and scale {head.weibull_scale:.4g}" in head.summary()

    head = evt.GEVC(normalize="none", per_class=True).fit(z, labels)
    expected = {label: weibull_by_scipy(z[labels == label])[0] for label in (0, 3, 6)}
    assert head.weibull_shape == pytest.approx(expected, rel=1e-4)
    assert f"{min(head.weibull_shape.values()):.4g} to " in head.summary()


@pytest.mark.parametrize("is_calibrated", [False, True])
def test_gpdc_rejects_exactly_from_its_thresholds_on(is_calibrated):
    head = evt.GPDC().fit(blobs(400)[0])
    if is_calibrated:
        head.calibrate(blobs(seed=2)[0])
    z = np.concatenate([queries(600), blobs(2000, seed=5)[0]])
    shape, radius = head.statistics(z)
    for head.alpha in 0.01, 0.05, 0.3:
        by_shape = shape >= head.shape_threshold
        by_radius = radius >= head.radius_threshold
        assert (by_shape & ~by_radius).any()
        assert (by_radius & ~by_shape).any()
        assert torch.equal(by_shape | by_radius, head(z).unknown)
    assert (head.k, head.fitted_k) == (None, 10)
    assert f"k = 10; shape threshold {head.shape_threshold:.4g}" in head.summary()


def test_an_unfitted_head_says_so():
    with pytest.raises(RuntimeError, match="not fitted"):
        _ = evt.GPDC().fitted_k
    with pytest.raises(RuntimeError, match="not fitted"):
        _ = evt.GEVC().weibull_shape
