"""Flawed data is mended or reported, and clean data is left alone."""

import copy
import random
import re
import warnings

import numpy as np
import pandas as pd
import pyarrow
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from networks import Net, linear, rows, trained
from samples import HEADS, assert_same, blobs, queries
from torch.utils.data import DataLoader, IterableDataset, TensorDataset
from warned import warns

import evt_torch as evt

(Z, LABELS), HELD_OUT, NEW = blobs(600, 40), blobs(300, 40, seed=2), queries(columns=40)


def blurred(z, noise, seed=0):
    return z + noise * np.random.default_rng(seed).normal(size=z.shape)


def flat(head):
    return " ".join(head.summary().split())


@pytest.mark.parametrize("noise", [0, 0.003, 0.2])
def test_fitted_rows_are_left_out_of_calibration(make_head, noise):
    head = make_head().fit(Z, LABELS)
    expected = head.calibrate(HELD_OUT[0])(NEW)
    with warns("leak", copies=30, n=330, were_dropped=True):
        head.calibrate(np.vstack([HELD_OUT[0], blurred(Z[:30], noise)]))
    assert_same(head(NEW), expected)
    assert "Warning 1: 30 of the 330" in flat(head)
    assert "Warning" not in flat(head.calibrate(HELD_OUT[0]))


def test_fitted_rows_are_noticed_after_max_bank_has_dropped_most():
    z = blobs(3000, 40)[0]
    with warns("leak", share_in_bank=pytest.approx(0.05, abs=0.05)):
        evt.GEVC(max_bank=100).fit(z).calibrate(z[:500].astype(np.float16))


def test_a_warning_that_is_an_error_leaves_the_head_as_it_was():
    head = evt.GEVC().fit(Z, LABELS).calibrate(*HELD_OUT)
    before = copy.deepcopy(head.state_dict())
    for call in (
        lambda: head.calibrate(blurred(Z, 0.01)),
        lambda: head.partial_fit(blurred(Z, 0.01), LABELS),
        lambda: setattr(head, "alpha", 0.001),
    ):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            with pytest.raises(evt.DataWarning):
                call()
        assert_same(head.state_dict(), before)


def test_rows_of_a_foreign_class_count_only_once_it_is_learnt(tmp_path):
    head, foreign = evt.GEVC().fit(Z, LABELS), -blobs(160, 40, seed=3)[0]
    expected = head.calibrate(*HELD_OUT)(NEW)
    with warns("foreign", count=60, n=360):
        head.calibrate(np.vstack([HELD_OUT[0], foreign[:60]]), np.r_[HELD_OUT[1], [9] * 60])
    assert_same(head(NEW), expected)
    head.save(tmp_path / "head")
    head = evt.load(tmp_path / "head")
    assert "60 of the 360" in flat(head)
    assert "360 held-out samples" in flat(head.partial_fit(foreign[60:], [9] * 100))


@pytest.mark.parametrize(
    "renumber",
    [
        lambda y: y // 3,
        lambda y: y + 1,
        lambda y: 6 - y,
        lambda y: 0 * y + 1,
        np.random.default_rng(0).permutation,
    ],
)
def test_forget_drops_the_right_rows_however_they_were_numbered(renumber):
    head, expected = (evt.GEVC().fit(Z, LABELS) for _ in range(2))
    with warns("renumbered_labels", "replaced_labels"):
        head.calibrate(HELD_OUT[0], renumber(HELD_OUT[1]))
    assert_same(head.forget(3)(NEW), expected.calibrate(*HELD_OUT).forget(3)(NEW))


@pytest.mark.slow
@pytest.mark.parametrize(("views", "copied"), [(2, 600), (3, 150), (25, 200)])
def test_near_twins_count_as_one_row(make_head, views, copied):
    z, labels = Z[: copied if views > 9 else None], LABELS[: copied if views > 9 else None]
    twins = [blurred(z[:copied], 0.05, seed) for seed in range(views - 1)]
    with warns("near_duplicates"):
        head = make_head().fit(
            np.vstack([z, *twins]), np.r_[labels, np.tile(labels[:copied], views - 1)]
        )
    expected = make_head().fit(z, labels)
    torch.testing.assert_close(head(NEW), expected(NEW), rtol=2e-3, atol=2e-3)
    assert head.audit().position.tolist() == list(range(len(z)))


def test_near_twins_that_come_later_are_left_out_too():
    head = evt.GEVC().fit(Z, LABELS).calibrate(*HELD_OUT)
    expected = head(NEW)
    with warns("near_duplicates", removed=600, n=1200):
        head.partial_fit(blurred(Z, 0.05), LABELS)
    torch.testing.assert_close(head.partial_fit(blurred(Z, 0.05, 1), LABELS)(NEW), expected)


@given(
    st.integers(2, 12), st.integers(60, 400), st.integers(1, 12), st.booleans(), st.integers(0, 999)
)
def test_clean_clusters_raise_no_alarm(columns, n, classes, repeats, seed):
    rng = np.random.default_rng(seed)
    labels = rng.integers(classes, size=n + 200)
    z = 20 * rng.normal(size=(classes, columns))[labels] + rng.normal(size=(n + 200, columns))
    if repeats:  # by nature, in the bank as in new data
        z[::5], labels[::5] = z[0], labels[0]
    head = evt.GEVC().fit(z[:n], labels[:n]).calibrate(z[n:], labels[n:])
    assert "Warning" not in head.summary()


def test_twins_stay_where_too_few_rows_would_be_left():
    z, labels = np.vstack([Z[:90], blurred(Z[:90], 0.01)]), np.tile(LABELS[:90], 2)
    with warns("near_duplicates_needed", error=re.compile("k=75")):
        assert len(evt.EVM().fit(z, labels).audit().score) == 180


def test_small_tight_classes_are_no_twins():
    tight = np.repeat(-blobs(30, 40, seed=7)[0], 6, axis=0)
    z, labels = np.vstack([Z, blurred(tight, 0.05)]), np.r_[LABELS, np.repeat(range(10, 40), 6)]
    assert len(evt.GEVC().fit(z, labels).audit().score) == len(z)


class Augmented(TensorDataset):
    def __init__(self, draw):
        super().__init__(*rows(seed=2))
        self.draw = draw

    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        return x.flip(0) if self.draw() < 0.5 else x, y


@pytest.mark.filterwarnings("ignore:.*calibration labels")
@pytest.mark.parametrize("draw", [lambda: torch.rand(()), np.random.rand, random.random])
def test_augmentation_is_noticed_and_the_random_state_is_left_alone(draw):
    def seeded(call):
        for seed in torch.manual_seed, np.random.seed, random.seed:
            seed(0)
        call()
        return float(draw())

    loader = DataLoader(Augmented(draw), 64)
    model, head = evt.attach(trained(Net(fc=linear()))).fit(rows()), evt.GEVC().fit(*rows())
    expected = seeded(lambda: list(loader))
    for call, name in (
        (model.calibrate, "calibration"),
        (head.calibrate, "calibration"),
        (model.fit, "fitted"),
    ):
        with warns("augmentation", data=f"{name} data"):
            assert seeded(lambda: call(loader)) == expected  # noqa: B023
        assert "random augmentation is on" in flat(call.__self__)


def test_a_stream_is_read_once():
    class Once(IterableDataset):
        samples = zip(*rows(), strict=True)

        def __iter__(self):
            return self.samples

    assert len(evt.attach(Net().body).fit(DataLoader(Once(), 32)).audit().score) == 240


def test_arrow_tables_go_by_their_column_names():
    frame = pd.DataFrame(Z).add_prefix("f")
    table = pyarrow.Table.from_pandas(frame)
    expected = evt.GEVC(normalize="standardize").fit(Z)(Z + 1)
    head = evt.GEVC().fit(table)
    assert_same(head(pyarrow.RecordBatch.from_pandas(frame + 1)), expected)
    for other in table.select(sorted(table.column_names)), frame[sorted(frame.columns)]:
        with pytest.raises(ValueError, match="'f10' stands where"):
            head(other)


@pytest.mark.parametrize("kind", [scipy.sparse.csr_matrix, scipy.sparse.coo_array])
def test_sparse_matrices(kind):
    z, held_out, new = (x.clip(0) for x in (Z, HELD_OUT[0], NEW))
    sparse = HEADS["GEVC"]().fit(kind(z)).calibrate(kind(held_out))(kind(new))
    assert_same(sparse, evt.GEVC().fit(z).calibrate(held_out)(new))
