"""The metrics equal scikit-learn's and counts by hand, above all under ties."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from samples import blobs, queries
from scipy.stats import binomtest
from sklearn import metrics as sk
from warned import warns

import evt_torch as evt
from evt_torch import metrics

tied = st.lists(st.integers(-4, 4), min_size=1, max_size=60).map(np.array)
# Beyond ±17 a sigmoid, which torchmetrics applies to scores outside [0, 1], would tie them all.
units = st.sampled_from([(1, 0), (1e-12, 0.5), (1, 1e3), (1e30, 0)])


def joined(known, unknown):
    return np.arange(len(known) + len(unknown)) >= len(known), np.concatenate([known, unknown])


@given(tied, tied, units)
def test_areas_and_the_roc_curve(known, unknown, unit):
    is_unknown, scores = joined(known, unknown)
    known, unknown = (x * unit[0] + unit[1] for x in (known, unknown))
    found = [
        metrics.auroc(known, unknown),
        metrics.aupr(known, unknown),
        metrics.aupr(known, unknown, positive="known"),
    ]
    expected = [
        sk.roc_auc_score(is_unknown, scores),
        sk.average_precision_score(is_unknown, scores),
        sk.average_precision_score(~is_unknown, -scores),
    ]
    assert found == pytest.approx(expected, abs=1e-6)
    curve = sk.roc_curve(is_unknown, scores, drop_intermediate=False)[:2]
    np.testing.assert_allclose(torch.stack(metrics.roc_curve(known, unknown)), curve, atol=1e-6)


@given(tied, tied, st.sampled_from([0.07, 0.5, 0.95, 1]))
def test_both_meanings_of_fpr95(known, unknown, level):
    def fpr(positive, scores):
        false, true, _ = sk.roc_curve(positive, scores, drop_intermediate=False)
        return false[true >= level].min()

    is_unknown, scores = joined(known, unknown)
    assert metrics.fpr95_knowns_rejected(known, unknown, caught=level) == fpr(is_unknown, scores)
    assert metrics.fpr95_unknowns_accepted(known, unknown, kept=level) == fpr(~is_unknown, -scores)


def test_the_two_meanings_differ_and_count_exactly():
    known, unknown = np.arange(100), [*[200] * 90, *[0.5] * 10]
    assert metrics.fpr95_unknowns_accepted(known, unknown) == 0.1
    assert metrics.fpr95_knowns_rejected(known, unknown) == 0.99
    assert metrics.fpr95_unknowns_accepted(known, [6, 7], kept=0.07) == 0.5


@given(tied, tied, st.integers(0, 99))
def test_oscr_counts_the_pairs_in_which_a_correct_known_wins(known, unknown, seed):
    correct = np.random.default_rng(seed).random(len(known)) < 0.6
    wins = (np.sign(unknown - known[:, None]) + 1) / 2
    assert metrics.oscr(known, unknown, correct) == pytest.approx((wins * correct[:, None]).mean())
    x, y = metrics.oscr_curve(known, unknown, correct)
    assert [x[0], y[0], x[-1], y[-1]] == [0, 0, 1, correct.mean()]


@given(st.integers(0, 999), st.sampled_from(["micro", "macro"]))
def test_f_measure(seed, average):
    predicted, true = np.random.default_rng(seed).choice([-2, -1, 0, 5, 10**9], size=(2, 25))
    classes = [label for label in np.union1d(predicted, true) if label >= 0]
    expected = sk.f1_score(true, predicted, labels=classes, average=average)
    assert metrics.f_measure(predicted, true, average=average) == pytest.approx(expected)


def test_openness_and_the_false_rejection_rate():
    assert metrics.openness(15, 0) == 0
    assert metrics.openness(8, 9) == pytest.approx(1 - 4 / 5)
    assert metrics.false_rejection_rate([True, False, False, True]) == 0.5
    assert metrics.false_rejection_rate([True, False, False, True], [0, 3, 3, -1]) == 1 / 3


def test_infinite_scores_rank_like_any_other():
    assert metrics.auroc([-np.inf, np.inf], torch.tensor([np.inf]).bfloat16()) == 0.75


def test_summary():
    head, (z, labels) = evt.GEVC().fit(*blobs()), blobs(seed=3)
    known, unknown, correct = head(z), head(queries()), head.classify(z).numpy() == labels
    found = metrics.summary(known, unknown, correct)
    assert found["auroc"] == pytest.approx(sk.roc_auc_score(*joined(known.score, unknown.score)))
    assert found["false_rejection_rate"] == known.unknown.numpy().mean()
    assert found["unknowns_caught"] == unknown.unknown.numpy().mean()
    assert found["accuracy"] == correct.mean()
    assert set(found) - set(metrics.summary(known, unknown)) == {"accuracy", "oscr"}


ERRORS = {
    r"unknown has shape \(0,\)": lambda: metrics.auroc([1], []),
    r"known has shape \(2, 2\)": lambda: metrics.auroc(np.eye(2), [1]),
    "known is NaN in row 1": lambda: metrics.aupr([1, np.nan], [1]),
    "whole Verdict; pass one field": lambda: metrics.auroc(evt.Verdict(*torch.eye(4)), [1]),
    "whole results": lambda: metrics.summary([1], [2]),
    "use 'unknown' or 'known'": lambda: metrics.aupr([1], [2], positive="ood"),
    "use kept=0.95": lambda: metrics.fpr95_unknowns_accepted([1], [2], kept=95),
    "correct has 1 values for 2": lambda: metrics.oscr([1, 2], [3], [True]),
    "other than true and false": lambda: metrics.oscr([1, 2], [3], [0, 7]),
    "there are 2 samples": lambda: metrics.f_measure([1], [1, 2]),
    "F is undefined": lambda: metrics.f_measure([-1], [-1]),
    "use 'micro' or 'macro'": lambda: metrics.f_measure([1], [1], average="weighted"),
    "every label is negative": lambda: metrics.false_rejection_rate([True], [-1]),
    "at least 1 known": lambda: metrics.openness(0, 3),
}


@pytest.mark.parametrize("message", ERRORS)
def test_errors(message):
    with pytest.raises((TypeError, ValueError), match=message):
        ERRORS[message]()


def test_rates_by_class_have_scipys_wilson_intervals():
    rng = np.random.default_rng(0)
    labels = rng.choice([-1, 2, 5, 9], 400)
    rejected = rng.random(400) < np.where(labels == 9, 0, 0.2)
    found = metrics.rejection_rate_by_class(rejected, labels, confidence=0.9)
    assert found.label.tolist() == [2, 5, 9]
    for label, n, rate, *ends in zip(*(field.tolist() for field in found), strict=True):
        test = binomtest(int(rejected[labels == label].sum()), int((labels == label).sum()))
        assert (n, rate, *ends) == pytest.approx(
            (test.n, test.statistic, *test.proportion_ci(0.9, "wilson"))
        )


@pytest.mark.parametrize("metric", [metrics.auroc, metrics.aupr, metrics.roc_curve])
def test_labels_in_place_of_scores_are_noticed(metric):
    labels, scores = torch.arange(40) % 2, torch.randn(40)
    with warns("labels_as_scores", name="known"):
        metric(labels, scores)
    with warns("labels_as_scores", name="unknown"):
        metric(scores, labels.bool())
    metric(labels, labels.flip(0))  # decisions are scores too
