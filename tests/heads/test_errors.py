"""Bad input names its cause, and leaves a fitted head as it was."""

import numpy as np
import pandas as pd
import pytest
import torch
from samples import assert_same, blobs, queries

import evt_torch as evt

Z, LABELS = blobs()


def spoilt(value, rows=(3, 17)):
    z = Z.copy()
    z[list(rows), 2] = value
    return z


BAD_ROWS = [
    (spoilt(np.nan), "NaN.* in rows 3, 17;"),
    (spoilt(np.inf), "infinite.* in rows 3, 17;"),
    (spoilt(-np.inf, [5]).astype("f2"), "in row 5;"),
    (spoilt(1e200), "too large for float32 in rows 3, 17;"),
    (spoilt(np.nan, range(25)), "rows 0, 1, .* 9 and 15 more"),
    (np.ma.masked_invalid(spoilt(np.inf)), "NaN.* in rows 3, 17;"),
    (pd.DataFrame(spoilt(np.nan)).convert_dtypes(), "NaN.* in rows 3, 17;"),
    (Z[0], r"shape \(samples, dimensions\) but have \(8,\)"),
    (Z.reshape(300, 2, 4), "evt.attach for images"),
    (Z[:, :0], r"have \(300, 0\)"),
    (torch.tensor(Z) * 1j, "must be real"),
    (pd.DataFrame(Z).assign(name="a"), "column 'name'"),
    (pd.DataFrame(Z).assign(day=pd.date_range("2020", periods=300)), "column 'day'"),
    ([[1.0, 2.0], [3.0]], "one array"),
    (None, "NoneType"),
]

BAD_FITS = [
    (Z[:0], LABELS[:0], r"bank is empty \(no samples\)"),
    (Z, -1 - LABELS, "every label is negative"),
    (Z[:2], LABELS[:2], "needs at least .* but the bank has 2 samples"),
    (Z[[0, 1] * 150], LABELS, "has 2 distinct samples"),
    (Z[[0] * 300], LABELS, "all 300 samples are identical"),
    (Z, LABELS[:-1], r"shape \(299,\) but there are 300 samples"),
    (Z, np.eye(7)[LABELS], "argmax"),
    (Z, np.where(np.arange(300) == 4, np.nan, LABELS), "not whole numbers in row 4"),
    (Z, LABELS[:-1].astype(str), "give one name for each sample"),
]


@pytest.fixture
def head(make_head):
    """A calibrated head that has to come through the test unchanged."""
    head = make_head().fit(Z, LABELS).calibrate(blobs(seed=2)[0])
    before = head(queries()), head.state_dict()
    yield head
    assert_same((head(queries()), head.state_dict()), before)


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "message"), BAD_ROWS, ids=range(len(BAD_ROWS)))
def test_bad_rows(head, rows, message):
    for call in head, head.calibrate, lambda z: head.fit(z, LABELS):
        with pytest.raises((TypeError, ValueError), match=message):
            call(rows)


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "labels", "message"), BAD_FITS, ids=range(len(BAD_FITS)))
def test_bad_banks(head, rows, labels, message):
    with pytest.raises((TypeError, ValueError), match=message):
        head.fit(rows, labels)


def test_wrong_width(head):
    for call in head, head.calibrate:
        with pytest.raises(ValueError, match="5 dimensions but the head was fitted on 8"):
            call(Z[:, :5])


def test_nothing_to_calibrate_on(head):
    for arguments in (Z[:0],), (Z, -1 - LABELS):
        with pytest.raises(ValueError, match="got 0 known samples"):
            head.calibrate(*arguments)


def test_an_interrupted_fit(head, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(type(head), "_fit_scorer", interrupt)
    with pytest.raises(KeyboardInterrupt):
        head.fit(Z + 1, LABELS)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("alpha", value) for value in (0, 1, -0.1, 5, float("nan"), "0.05", None)],
        ("normalize", "L2"),
        ("backend", "cuda"),
        ("per_class", "no"),
    ],
)
def test_bad_settings(make_head, head, name, value):
    with pytest.raises(ValueError, match=f"{name}="):
        make_head(**{name: value})
    with pytest.raises(ValueError, match=f"{name}="):
        setattr(head, name, value)


@pytest.mark.parametrize("kind", [evt.GPDC, evt.EVM])
@pytest.mark.parametrize("k", [0, -1, 2.5, True])
def test_bad_k(kind, k):
    with pytest.raises(ValueError, match="k="):
        kind(k)


def test_too_few_rows_for_k():
    with pytest.raises(
        ValueError, match="k=50 needs at least 52 samples but the bank has 12 samples"
    ):
        evt.GPDC(50).fit(Z[:12])
    with pytest.raises(
        ValueError, match="k=201 but only 200 samples lie outside the largest class"
    ):
        evt.EVM(201).fit(Z, LABELS)


@pytest.mark.parametrize("labels", [None, np.full(300, 4)])
def test_evm_needs_two_classes(labels):
    with pytest.raises(ValueError, match="at least two classes"):
        evt.EVM().fit(Z, labels)


def test_per_class_needs_labels():
    with pytest.raises(ValueError, match="needs labels"):
        evt.GEVC(per_class=True).fit(Z)


def test_use_before_fit(make_head):
    for call in make_head(), make_head().calibrate, evt.GPDC().statistics, evt.EVM().inclusion:
        with pytest.raises(RuntimeError, match="not fitted; call fit"):
            call(Z)


def test_reordered_columns():
    frame = pd.DataFrame(Z, columns=list("abcdefgh"))
    with pytest.raises(ValueError, match="column 'h' stands where the head was fitted on 'a'"):
        evt.GEVC().fit(frame)(frame[frame.columns[::-1]])
