"""What the plots draw, read back from their axes."""

import io

import brute_force
import numpy as np
import pytest
import scipy.stats
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure
from samples import blobs, pictures, queries, small_cnn
from scipy.spatial.distance import cdist
from sklearn.metrics import roc_auc_score

import evt_torch as evt
from evt_torch import plots

KNOWN, UNKNOWN = np.random.default_rng(0).normal([[0], [1.5]], size=(2, 400))


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO())


def drawn(ax):
    return {artist.get_label(): artist for artist in ax.get_children() if artist.get_gid()}


def area(line):
    return float(torch.trapezoid(*torch.tensor(line.get_xydata()).T.flip(0)))


def test_roc_and_oscr_enclose_their_areas(ax):
    expected = roc_auc_score(np.arange(800) >= 400, [*KNOWN, *UNKNOWN])
    plots.roc(KNOWN, {"near": UNKNOWN}, ax=ax)
    plots.oscr(KNOWN, UNKNOWN + 99, np.arange(400) < 300, label="far", ax=ax)
    lines = drawn(ax)
    assert list(lines) == [f"near (AUROC {expected:.1%})", "far (OSCR 75.0%)"]
    assert list(map(area, lines.values())) == pytest.approx([expected, 0.75], abs=1e-6)
    assert len({line.get_color() for line in lines.values()}) == 2


def test_a_histogram_holds_every_score_and_shrugs_off_a_far_one(ax):
    found = drawn(plots.histogram(KNOWN, [*UNKNOWN, 1e30], threshold=1.6, ax=ax))
    assert [found[name].get_data().values.sum() for name in ("known", "unknown")] == [
        pytest.approx(1)
    ] * 2
    assert found["threshold"].get_xdata() == [1.6, 1.6]
    assert ax.get_xlim()[1] < 6


def test_names_stay_text(ax):
    plots.histogram([0.0], {"_old": [1.0], r"$\oops$": [2.0]}, threshold=np.inf, ax=ax)
    assert [text.get_text() for text in ax.get_legend().texts] == ["known", "_old", r"\$\oops\$"]


def test_rejection_rate(ax):
    p_values = np.random.default_rng(0).random(500) ** 2
    alphas, rates = drawn(plots.rejection_rate(p_values, ax=ax))["known"].get_data()
    np.testing.assert_allclose(rates, (p_values <= alphas[:, None]).mean(1), rtol=1e-6)


def test_hill(ax):
    head = evt.GPDC(k=9, normalize="none").fit(*blobs())
    found = drawn(plots.hill(head, blobs(seed=2)[0], queries(), ax=ax))
    ks, medians = found["unknown"].get_data()
    distances = cdist(queries(), blobs()[0])
    expected = [8 * np.median(brute_force.hill(distances, k)[0]) for k in ks]
    np.testing.assert_allclose(medians, expected, rtol=1e-4)
    assert (ks[-1], list(found)) == (299, ["known", "unknown", "k = 9"])


def test_the_qq_plot_of_gevc_shows_scipys_weibull(ax):
    z = blobs()[0]
    nearest = np.sort(brute_force.others(z).min(1))
    weibull = scipy.stats.weibull_min(*scipy.stats.weibull_min.fit(nearest, floc=0))
    expected = np.array([weibull.ppf((np.arange(300) + 0.5) / 300), nearest]) / nearest.mean()
    (line,) = drawn(plots.tail_qq(evt.GEVC(normalize="none").fit(z), ax=ax)).values()
    np.testing.assert_allclose(line.get_data(), expected, rtol=1e-3)


@pytest.mark.parametrize("shape", [0.0, 0.3])
def test_a_true_gpd_tail_lies_on_the_diagonal(shape):
    sample = scipy.stats.genpareto(shape).ppf((np.arange(10_000) + 0.5) / 10_000)
    fitted, observed = evt.stats.tail_quantiles(torch.tensor(sample))
    np.testing.assert_allclose(fitted, observed, rtol=0.06, atol=0.02)


def test_every_head_has_a_qq_plot(make_head, ax):
    head = make_head().fit(*blobs())
    assert drawn(plots.tail_qq(head, ax=ax))
    assert "calibration scores" in drawn(plots.tail_qq(head.calibrate(blobs(seed=2)[0]), ax=ax))


def test_a_boundary_runs_where_the_p_value_is_alpha(ax):
    z = blobs(columns=2)[0]
    head = evt.GEVC().fit(z)
    plots.boundary(head, z, alphas=[0.01, 0.1], ax=ax)
    assert list(drawn(ax)) == ["GEVC, α = 0.01", "GEVC, α = 0.1"]
    for alpha, contour in zip([0.01, 0.1], ax.collections[1:], strict=True):
        vertices = np.concatenate([path.vertices for path in contour.get_paths()])
        assert head(vertices).p_value.median() == pytest.approx(alpha, rel=0.15)


def test_without_axes_a_plot_gets_a_figure_unless_it_fails():
    pyplot.switch_backend("agg")
    pyplot.close("all")
    head = evt.GEVC(per_class=True).fit(*blobs())
    for message, call in {
        "NaN": lambda: plots.roc([np.nan], [1]),
        "is empty": lambda: plots.roc([1], {}),
        "not its score": lambda: plots.rejection_rate(KNOWN),
        "needs 2 dimensions": lambda: plots.boundary(head, queries()),
        "calibrate the head first": lambda: plots.tail_qq(head),
        "known is empty": lambda: plots.hill(head, queries()[:0]),
        r"pass model\.head": lambda: plots.tail_qq(torch.nn.Identity()),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    assert pyplot.get_fignums() == []
    assert evt.plots.roc(KNOWN, UNKNOWN).figure is pyplot.gcf()
    pyplot.close()


def test_an_image_beside_its_neighbours():
    images, labels = pictures()
    model = evt.attach(small_cnn()).fit((images, labels))
    why = model.explain(images[:2] + 0.001, k=2)
    data = torch.utils.data.TensorDataset(images, labels)
    ax = plots.neighbours(
        images[1], why, data, index=1, names=["a", "$b$", "c"], ax=Figure().subplots()
    )
    query, nearest, _ = (image.get_array() for image in ax.images)
    np.testing.assert_array_equal(query, nearest)
    assert ax.texts[1].get_text().startswith("$b$\n#1,")
    with pytest.raises(ValueError, match="pass all that were given"):
        plots.neighbours(images[1], why, images[:1], index=1)
