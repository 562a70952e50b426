"""`normalize="auto"` tells a table in mixed units from embeddings with dead channels."""

import numpy as np
import pytest
import torch
from samples import assert_same
from sklearn.datasets import load_wine
from sklearn.metrics import roc_auc_score
from warned import warns

import evt_torch as evt
from evt_torch.detectors.normalization_choice import _auroc

RANDOM = np.random.default_rng(0)
Z = RANDOM.normal(size=(300, 40))
NEW = 1.3 * RANDOM.normal(size=(50, 40))


def method(*data, head=evt.GEVC):
    return head().fit(*data).fitted.normalizer.method


def embeddings(labels, width, n_dead, seed=0):
    """Return embeddings whose dead channels hold only heavy-tailed noise, as after weight decay."""
    rng = np.random.default_rng(seed)
    centres = np.random.default_rng(99).normal(size=(8, width))
    rows = 0.7 * centres[labels] + rng.normal(size=(len(labels), width))
    noise = rng.normal(size=(len(labels), n_dead)) * rng.lognormal(size=(len(labels), 1))
    rows[:, :n_dead] = 1e-6 * noise
    return rows


@pytest.mark.parametrize("head", [evt.GEVC, evt.GPDC, evt.Fused])
@pytest.mark.parametrize(("width", "n_dead", "n_classes"), [(128, 42, 6), (64, 16, 2)])
def test_the_labels_show_that_dead_channels_are_no_measurements(head, width, n_dead, n_classes):
    labels = np.arange(600) % n_classes
    assert method(embeddings(labels, width, n_dead), labels, head=head) == "l2"


def test_without_labels_dead_channels_leave_it_in_doubt():
    rows = embeddings(np.arange(600) % 6, 128, 42)
    with warns("unclear_normalization"):
        head = evt.GEVC().fit(rows)
    assert "normalize='l2'" in head.summary()
    evt.GEVC(normalize="l2").fit(rows)


@pytest.mark.filterwarnings("ignore:many fitted samples have near-duplicates")  # at length 1
@pytest.mark.parametrize("units", [np.logspace(-1, 4, 40), np.r_[[1] * 37, [1000] * 3]])
def test_a_table_that_few_columns_would_rule_is_standardised(units):
    head = evt.GEVC().fit(Z * units)
    torch.testing.assert_close(head(NEW * units), evt.GEVC(normalize="standardize").fit(Z)(NEW))
    assert "treated as a table" in " ".join(head.summary().split())
    features = evt.attach(torch.nn.Identity(), output="embedding").fit(torch.tensor(Z * units))
    assert features.head.fitted.normalizer.method == "l2"


def test_a_real_table_is_standardised_with_and_without_labels():
    rows, labels = load_wine(return_X_y=True)
    rows = np.c_[rows, rows**2, np.log(rows)]
    assert method(rows) == method(rows, labels) == "standardize"


def test_the_labels_can_show_a_table_whose_scales_do_not():
    labels = np.arange(300) % 3
    rows = Z + 4 * np.eye(40)[labels]
    rows[:, :3] *= 0.1
    assert (method(rows), method(rows, labels)) == ("l2", "standardize")


def test_labels_that_only_a_few_large_columns_show_do_not_hide_the_small_ones():
    labels = np.arange(300) % 3
    rows = Z + 3 * np.eye(40)[labels]
    rows[:, :3] *= 1000
    with warns("unclear_normalization"):
        assert method(rows, labels) == "standardize"


@pytest.mark.parametrize(
    ("columns", "small", "factor", "is_table"),
    [(40, 10, 0.01, True), (40, 10, 0.1, False), (200, 60, 0.01, True), (200, 20, 0.01, False)],
)
@pytest.mark.filterwarnings("ignore:some features vary far less")
def test_without_labels_it_goes_by_how_many_columns_are_how_small(columns, small, factor, is_table):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(300, columns))
    rows[:, :small] *= factor
    assert (method(rows) == "standardize") == is_table
    rows[:, :small] *= rng.random((300, small)) < 0.2  # now like rarely active units of a network
    assert method(rows) == "l2"


def test_the_trial_does_not_see_the_calibration_samples():
    labels = np.arange(600) % 6
    rows = embeddings(labels, 128, 42)
    head = evt.GEVC().fit(rows, labels, calibration=0.6)
    is_held_out = ~np.isin(np.arange(600), head.audit().position)
    rows[is_held_out, :42] = 1e-4 * np.eye(42)[labels[is_held_out]]  # these speak for a table
    other = evt.GEVC().fit(rows, labels, calibration=0.6)
    assert_same(other.fitted.bank.rows, head.fitted.bank.rows)


def test_the_auroc_of_the_trial_is_that_of_nearest_distances():
    labels = np.arange(300) % 4
    points = Z + np.eye(40)[labels]
    distances = np.linalg.norm(points[:, None] - points, axis=2) + np.diag([np.inf] * 300)
    hidden = np.where(labels[:, None] == labels, np.inf, distances)
    expected = roc_auc_score(np.arange(600) >= 300, np.r_[distances.min(1), hidden.min(1)])
    assert _auroc(torch.tensor(points), torch.tensor(labels)) == pytest.approx(expected, abs=1e-4)
