import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

from evt_torch import stats


@pytest.mark.parametrize("shape", [0.4, 1, 3, 40, 400])
def test_weibull_fit_matches_scipy(shape):
    x = scipy.stats.weibull_min(shape, scale=2.5).rvs(500, random_state=0)
    expected, _, scale = scipy.stats.weibull_min.fit(x, floc=0)
    fitted = stats.fit_weibull(torch.from_numpy(x))
    assert [float(value) for value in fitted] == pytest.approx([expected, scale], rel=1e-4)


def test_weibull_fit_is_batched_and_skips_zeros():
    x = torch.rand(2, 3, 40, dtype=torch.float64)
    x[1, 2, :15] = 0
    shape, scale = stats.fit_weibull(x)
    for index in np.ndindex(2, 3):
        expected = scipy.stats.weibull_min.fit(x[index][x[index] > 0].numpy(), floc=0)
        assert [shape[index].item(), scale[index].item()] == pytest.approx(expected[::2], rel=1e-3)


@given(st.integers(-30, 30), st.integers(0, 1000))
def test_weibull_fit_follows_a_change_of_unit(exponent, seed):
    x = torch.from_numpy(np.random.default_rng(seed).weibull(50, size=30))
    shape, scale = stats.fit_weibull(x)
    scaled_shape, scaled = stats.fit_weibull(x * 10.0**exponent)
    torch.testing.assert_close((scaled_shape, scaled / 10.0**exponent), (shape, scale))


def test_weibull_fit_of_equal_values_is_a_finite_step():
    shape, scale = stats.fit_weibull(torch.full((9,), 3.0, dtype=torch.float64))
    assert [shape.item(), scale.item()] == pytest.approx([1e5, 3])


def test_weibull_hazard_matches_scipy():
    x = torch.tensor([0, 0.1, 2, 5, 1e30], dtype=torch.float64)
    log_hazard = stats.weibull_log_hazard(x, torch.tensor(3.0), torch.tensor(2.0))
    np.testing.assert_allclose(-log_hazard.exp(), scipy.stats.weibull_min(3, scale=2).logsf(x))


def test_hill_statistics_by_hand():
    distances = torch.tensor([[1.0, 2, 4], [0, 2, 4]])
    shape = stats.hill_shape(distances)
    expected = np.log([1 / 8, 1 / 2]) / [2, 1]
    np.testing.assert_allclose(shape, expected, rtol=1e-6)
    np.testing.assert_allclose(stats.ball_radius(distances, shape), 4 * 2**expected, rtol=1e-6)


def test_a_point_with_k_copies_looks_known():
    distances = torch.tensor([[0.0, 0, 0], [0, 0, 4]])
    shape = stats.hill_shape(distances)
    assert shape.isfinite().all()
    assert (shape < -10).all()
    assert (stats.ball_radius(distances, shape) < 1e-3).all()


@pytest.mark.parametrize("shape", [0, 0.1, 0.3])
def test_gpd_agrees_with_scipy(shape):
    law = scipy.stats.genpareto(shape, scale=2)
    x = torch.from_numpy(np.sort(law.rvs(20000, random_state=0)))
    assert [float(value) for value in stats.fit_gpd(x)] == pytest.approx([shape, 2], abs=0.05)
    log_survival = stats.gpd_log_survival(x, *torch.tensor([shape, 2], dtype=torch.float64))
    np.testing.assert_allclose(log_survival, law.logsf(x))


def test_upper_tail_has_the_scale_of_the_excess_over_the_maximum():
    quantiles = scipy.stats.genpareto(0.2).ppf(np.arange(1, 40000) / 40000)
    shape, scale = stats.fit_upper_tail(torch.from_numpy(quantiles))
    assert shape.item() == pytest.approx(0.2, abs=0.03)
    assert scale.item() == pytest.approx(1 + 0.2 * quantiles[-1], rel=0.15)


def test_a_bounded_sample_gets_a_tail_without_an_end():
    shape, scale = stats.fit_upper_tail(torch.linspace(0, 1, 100))
    assert stats.gpd_log_survival(torch.tensor(1e6), shape, scale).isfinite()


@given(st.lists(st.integers(-5, 5), min_size=1, max_size=30))
def test_p_values_count_ties(values):
    sample, x = torch.tensor(values).double(), torch.arange(-6, 6.5, 0.5).double()
    table = stats.count_at_least(sample)
    counts = (sample >= x[:, None]).sum(dim=1).double()
    torch.testing.assert_close(stats.conformal_p_value(x, *table), (1 + counts) / (1 + len(sample)))
    survival = stats.interpolated_log_survival(x, *table).exp()
    at_knot = torch.isin(x, sample)
    torch.testing.assert_close(survival[at_knot], counts[at_knot] / len(sample))
    assert (survival.diff() <= 0).all()


@pytest.mark.parametrize(("hits", "n"), [(0, 5), (9, 37), (37, 37), (600, 10_000)])
def test_the_binomial_tail_equals_scipys(hits, n):
    expected = scipy.stats.binom.sf(hits - 1, n, 0.05)
    assert stats.binomial_p_value(hits, n, 0.05) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(("sizes", "shift"), [((200, 100), 0), ((300, 300), 1.5), ((50, 4), 3)])
def test_the_interval_of_an_auroc_holds_the_true_one(sizes, shift):
    true = torch.special.ndtr(torch.tensor(shift / 2**0.5))
    draws = ((torch.randn(sizes[0]), torch.randn(sizes[1]) + shift) for _ in range(400))
    low, high = torch.tensor([stats.auroc_interval(*draw, 0.95) for draw in draws]).T
    assert ((low < true) & (true < high)).float().mean() > 0.92
    assert (high - low).mean() < 1.6 / min(sizes) ** 0.5
