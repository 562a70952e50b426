"""A calibration has to be a fair sample of the fitted classes, and of those alone."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from warned import warns

import evt_torch as evt
from evt_torch.conformal import check_coverage

CENTRES = 4 * np.random.default_rng(99).normal(size=(12, 10))


def sample(classes, each=40, seed=0):
    labels = np.repeat(classes, each)
    return CENTRES[labels] + np.random.default_rng(seed).normal(size=(len(labels), 10)), labels


@pytest.mark.parametrize("has_labels", [True, False])
def test_a_missing_class_ends_the_promise_until_it_is_forgotten(has_labels):
    head = evt.GEVC().fit(*sample([0, 1, 2]))
    z, labels = sample([0, 1], seed=1)
    with warns("missing_classes", count=1, classes="2"):
        head.calibrate(z, labels if has_labels else None)
    assert "not guaranteed" in " ".join(head.summary().split())
    assert "On average at most" in " ".join(head.forget(2).summary().split())


@pytest.mark.parametrize(("n_classes", "n", "tail"), [(3, 20, 0), (100, 200, 1), (1000, 500, 0)])
def test_a_fair_sample_may_lack_classes(n_classes, n, tail):
    weights = 1 / torch.arange(1.0, n_classes + 1) ** tail
    fitted = weights.multinomial(30 * n_classes, replacement=True)
    draws = (weights.multinomial(n, replacement=True) for _ in range(200))
    assert sum(bool(check_coverage(labels, n, fitted, {})) for labels in draws) <= 1


def test_the_first_batches_of_sorted_data_are_no_fair_sample_of_many_classes():
    fitted = torch.arange(1000).repeat_interleave(50)
    (warning,) = check_coverage(fitted[:500], 500, fitted, {})
    assert warning.facts["count"] == 990
    assert not check_coverage(torch.arange(1000) % 570, 1000, fitted, {})  # chance covers 632


@pytest.mark.parametrize("n_unseen", [2, 9])
def test_unseen_classes_never_calibrate_however_many_they_are(n_unseen):
    head = evt.Fused().fit(*sample([0, 1, 2]))
    z, labels = sample(range(3 + n_unseen), seed=1)
    expected = head.calibrate(z[:120], labels[:120]).threshold
    with warns("foreign", count=40 * n_unseen):
        assert head.calibrate(z, labels).threshold == pytest.approx(expected)


@pytest.mark.parametrize("unseen", [[5], [3, 4, 5], range(3, 12)])
def test_unseen_classes_alone_are_refused(unseen):
    head = evt.Fused().fit(*sample([0, 1, 2]))
    with pytest.raises(ValueError, match="classes that the head was not fitted on"):
        head.calibrate(*sample(unseen, seed=1))
    assert not head.is_calibrated


def test_one_folder_of_all_fitted_classes_is_no_unseen_class(model):
    Path("flat/images").mkdir(parents=True)
    for path in Path("val").glob("*/*.png"):
        shutil.copy(path, f"flat/images/{path.parent.name}{path.name}")
    expected = model.head.threshold
    with warns("replaced_labels"):
        assert model.calibrate("flat").head.threshold == pytest.approx(expected, 1e-3)
    with pytest.raises(ValueError, match="classes that the head was not fitted on"):
        model.calibrate("strangers")
