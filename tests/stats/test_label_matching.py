"""Labels are matched to the outputs that stand for them, and only on clear evidence."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from evt_torch.stats.label_matching import match_labels


def predictions(classes, outputs, accuracy, rng, per_class=60):
    truth = np.repeat(classes, per_class)
    is_right = rng.random(len(truth)) < accuracy
    return truth, np.where(is_right, truth, rng.integers(outputs, size=len(truth)))


@given(st.integers(2, 20), st.integers(0, 40), st.floats(0.65, 1), st.integers(0, 999))
def test_any_numbering_is_found_as_by_the_hungarian_method(n, spare, accuracy, seed):
    rng = np.random.default_rng(seed)
    outputs, names = rng.permutation(n + spare)[:n], rng.permutation(3 * n)[:n]
    _, predicted = predictions(outputs, n + spare, accuracy, rng)
    table = np.zeros((n, n + spare))
    np.add.at(table, (np.repeat(range(n), 60), predicted), 1)
    match = match_labels(torch.tensor(np.repeat(names, 60)), torch.tensor(predicted), n + spare)
    best = linear_sum_assignment(table, maximize=True)
    assert [match.label_of[output] for output in best[1]] == names.tolist()
    assert match.accuracy == pytest.approx(table[best].sum() / table.sum())


@pytest.mark.parametrize("seed", range(5))
def test_a_weak_network_gets_the_most_hits_that_any_numbering_has(seed):
    rng = np.random.default_rng(seed)
    truth, predicted = predictions(range(100), 100, 0.35, rng, per_class=10)
    labels = rng.permutation(100)[truth]
    table = np.zeros((100, 100))
    np.add.at(table, (labels, predicted), 1)
    match = match_labels(torch.tensor(labels), torch.tensor(predicted), 100)
    most_hits = table[linear_sum_assignment(table, maximize=True)].sum()
    assert (match.relation, match.accuracy) == ("reordered", most_hits / 1000)


@pytest.mark.parametrize(("shift", "relation"), [(0, "same"), (1, "shifted")])
@pytest.mark.parametrize("per_class", [1, 3, 50])
def test_a_weak_network_keeps_its_plain_numbering(shift, relation, per_class):
    truth, predicted = predictions(range(100), 100, 0.4, np.random.default_rng(0), per_class)
    match = match_labels(torch.tensor(truth + shift), torch.tensor(predicted), 100)
    assert (match.relation, match.label_of) == (relation, list(range(shift, 100 + shift)))


def test_a_missing_folder_shifts_only_the_later_classes():
    truth, predicted = predictions([*range(15), *range(16, 20)], 20, 0.8, np.random.default_rng(0))
    match = match_labels(torch.tensor(truth - (truth > 15)), torch.tensor(predicted), 20)
    assert match.label_of == [*range(15), -1, *range(15, 19)]


@pytest.mark.slow
@pytest.mark.parametrize(("classes", "outputs"), [(2, 2), (10, 10), (10, 1000), (100, 100)])
def test_noise_is_seldom_taken_for_a_numbering(classes, outputs):
    rng = np.random.default_rng(0)
    draws = (predictions(range(classes), outputs, 0, rng) for _ in range(40))
    found = [match_labels(*map(torch.tensor, draw), outputs).relation for draw in draws]
    assert found.count("unrelated") >= 36


def test_a_network_that_confuses_whole_classes_is_not_taken_for_renumbered():
    labels = torch.arange(8).repeat_interleave(16)
    match = match_labels(labels, torch.tensor([4, 4, 1, 2, 1, 5, 5, 5])[labels], 8)
    assert (match.relation, match.label_of) == ("unrelated", list(range(8)))
