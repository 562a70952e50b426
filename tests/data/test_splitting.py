"""The one splitter, against counts made by hand."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view

from evt_torch.data import Features, hold_out

LABELS = st.lists(st.integers(-1, 6), min_size=1, max_size=80).map(np.array)
SHARES = st.floats(0.05, 0.95)


def samples(n, **fields):
    return Features(torch.randn(n, 3), **fields)


@given(LABELS, SHARES, st.integers(0, 2**64))
def test_each_class_gives_its_share_and_keeps_a_sample(labels, share, seed):
    held_out = hold_out(samples(len(labels), targets=labels), share, seed).is_held_out.numpy()
    for label in set(labels):
        size, count = (labels == label).sum(), held_out[labels == label].sum()
        assert count < size
        assert abs(count - share * size) <= 1 or (count == 0 and (1 - share) * size <= 1)


@given(LABELS, SHARES, st.integers(0, 4))
def test_a_limit_only_takes_from_the_classes_above_it(labels, share, most):
    data = samples(len(labels), targets=labels)
    free, limited = (hold_out(data, share, 0, x).is_held_out.numpy() for x in (None, most))
    assert not (limited & ~free).any()
    for label in set(labels):
        assert limited[labels == label].sum() == min(free[labels == label].sum(), most)


@given(LABELS, SHARES)
def test_a_group_stays_on_one_side(groups, share):
    held_out = hold_out(samples(len(groups), groups=groups), share, 0).is_held_out.numpy()
    assert not set(groups[held_out]) & set(groups[~held_out])
    assert len(set(groups[held_out])) == pytest.approx(share * len(set(groups)), abs=1)


def test_every_sample_is_as_likely_as_another():
    data = samples(30, targets=np.array(["a", "b", -1] * 10, dtype=object))
    masks = torch.stack([hold_out(data, 0.3, seed).is_held_out for seed in range(400)])
    assert masks.double().mean(dim=0).tolist() == pytest.approx([0.3] * 30, abs=0.08)


def test_of_overlapping_windows_the_last_are_held_out():
    windows = sliding_window_view(np.random.default_rng(0).normal(size=107), 8)
    held_out, has_overlap = hold_out(Features(torch.tensor(windows.copy())), 0.2, 0)
    assert (held_out.tolist(), has_overlap) == ([False] * 80 + [True] * 20, True)
