"""Every container and every ordinary oddity just works."""

import brute_force
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from samples import HEADS, assert_same, assert_well_formed, blobs, queries

import evt_torch as evt

TORCH_DTYPES = "float16 bfloat16 float32 float64 uint8 int8 int16 int32 int64 uint16 uint64"
NUMPY_DTYPES = "f2 f4 >f8 longdouble u1 u4 u8 >i2 object"


def read_only(x):
    x = x.copy()
    x.flags.writeable = False
    return x


FORMS = {
    **{t: lambda x, t=t: torch.tensor(x).to(getattr(torch, t)) for t in TORCH_DTYPES.split()},
    **{f"numpy {t}": lambda x, t=t: x.astype(t) for t in NUMPY_DTYPES.split()},
    "read-only": read_only,
    "reversed strides": lambda x: x[::-1].copy()[::-1],
    "column-major": np.asfortranarray,
    "masked": np.ma.masked_array,
    "lists": np.ndarray.tolist,
    "sparse": lambda x: torch.tensor(x).to_sparse(),
    "with gradient": lambda x: torch.tensor(x, requires_grad=True),
    "DataFrame": pd.DataFrame,
    "nullable DataFrame": lambda x: pd.DataFrame(x).convert_dtypes(),
}


def whole(x):
    """Numbers that every dtype holds exactly."""
    return np.clip(np.round(4 * x + 60), 0, 127)


@pytest.mark.parametrize("form", FORMS)
def test_any_container_and_dtype(form):
    (z, labels), convert = blobs(), FORMS[form]
    z, new = whole(z), whole(queries())
    verdict = evt.GEVC().fit(convert(z), convert(labels.astype(float)))(convert(new))
    assert_same(verdict, evt.GEVC().fit(z, labels)(new))
    assert not verdict.score.requires_grad


def test_memory_mapped_files(tmp_path):
    z, labels = blobs()
    np.save(tmp_path / "z.npy", z)
    mapped = np.load(tmp_path / "z.npy", mmap_mode="r")
    assert_same(evt.GPDC().fit(mapped, pd.Series(labels))(mapped), evt.GPDC().fit(z, labels)(z))


def test_a_frame_of_mixed_types():
    frame = pd.DataFrame(blobs()[0]).assign(flag=blobs()[1] > 0, count=blobs()[1])
    values = frame.to_numpy(float)
    assert_same(evt.GEVC().fit(frame)(frame + 1), evt.GEVC().fit(values)(values + 1))


def test_numbered_and_repeated_column_names():
    z, _ = blobs()
    named = pd.DataFrame(z, columns=list("aabcdefg")).convert_dtypes()
    assert_same(evt.GEVC().fit(pd.DataFrame(z))(named + 1), evt.GEVC().fit(z)(z + 1))


def test_the_input_is_neither_changed_nor_kept(make_head):
    z, labels = map(torch.tensor, blobs())
    z, original = z.float(), z.float().clone()
    head = make_head(normalize="none").fit(z, labels)
    expected = head(queries())
    assert_same(z, original)
    z.zero_(), labels.zero_()
    assert_same(head(queries()), expected)


def with_rows(z, labels, rows, label):
    return np.vstack([z, rows]), np.concatenate([labels, np.full(len(rows), label)])


AWKWARD = {
    "some repeats": lambda z, y: with_rows(z, y, z[y == 0][:30], 0),
    "more copies than k": lambda z, y: with_rows(z, y, z[[0] * 40], y[0]),
    "every row twice": lambda z, y: (np.tile(z, (2, 1)), np.tile(y, 2)),
    "every row more than k times": lambda z, y: (np.tile(z, (12, 1)), np.tile(y, 12)),
    "copies in another class": lambda z, y: with_rows(z, y, z[[0] * 15], 9),
    "a zero row": lambda z, y: with_rows(z, y, 0 * z[:1], 0),
    "a class of one": lambda z, y: with_rows(z, y, z[:1] + 0.3, 2**40),
}


def strangers():
    """Far from the classes in both distance and angle."""
    return -10 * blobs()[0].mean(0) + np.random.default_rng(0).normal(size=(100, 8))


@pytest.mark.slow
@pytest.mark.parametrize("per_class", [False, True])
@pytest.mark.parametrize("normalize", ["l2", "standardize"])
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_banks_still_tell_known_from_unknown(make_head, case, normalize, per_class):
    head = make_head(normalize=normalize, per_class=per_class).fit(*AWKWARD[case](*blobs()))
    known, unknown = head(blobs(seed=3)[0]), head(strangers())
    assert_well_formed(known, 300)
    assert known.unknown.float().mean() < 0.15
    assert unknown.unknown.float().mean() > 0.9


@pytest.mark.parametrize("normalize", ["l2", "standardize", "none"])
def test_awkward_queries(make_head, backend, normalize):
    z, labels = blobs()
    head = make_head(backend=backend, normalize=normalize).fit(z, labels)
    for new in z[:0], z[:1], z[:1][::-1], z, 0 * z[:2], np.full((1, 8), 3e38):
        assert_well_formed(head(new), len(new))


def test_a_bank_row_gets_its_own_label():
    z, labels = with_rows(*blobs(), np.full((1, 8), 9.0), 77)
    for per_class in False, True:
        verdict = evt.GEVC(per_class=per_class).fit(z, labels)(z)
        np.testing.assert_array_equal(verdict.label, labels)
        assert (verdict.p_value == 1).all()


def test_a_zero_row_is_no_neighbour_of_everything():
    """Known rows lie about 1.1 apart here, so a row at the origin would be nearest to any query."""
    z = torch.randn(3000, 256) + 0.6
    z[0] = 0
    head = evt.GEVC().fit(z)
    assert head(torch.randn(200, 256)).unknown.float().mean() > 0.9
    assert not head(z[:1]).unknown
    assert evt.GEVC().fit(z[1:])(z[:1]).unknown


def test_repeats_do_not_shrink_the_weibull():
    once, twice = (evt.GEVC().fit(np.tile(blobs()[0], (times, 1))) for times in (1, 2))
    torch.testing.assert_close(twice(queries()), once(queries()))


def test_repeats_keep_their_commonest_label():
    z, labels = blobs()
    head = evt.GEVC().fit(np.tile(z, (3, 1)), np.concatenate([0 * labels, labels, labels]))
    np.testing.assert_array_equal(head(z).label, labels)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_a_constant_column_is_harmless_until_it_moves(scale):
    z, new = (np.column_stack([x, np.full(len(x), 0.3)]) * scale for x in (blobs()[0], queries()))
    z[::2, -1] = np.nextafter(z[0, -1], np.inf)
    head = evt.GEVC().fit(z)
    torch.testing.assert_close(head(new), evt.GEVC().fit(blobs()[0])(queries()))
    new[:, -1] += 0.1 * scale
    assert not head(new).unknown.all()
    new[:, -1] += 100 * scale
    assert head(new).unknown.all()


def test_an_outlier_or_a_large_offset_costs_no_precision():
    z = np.vstack([blobs()[0], np.full((1, 8), 1e12)]) + 1e8
    expected, _ = brute_force.hill(brute_force.others(z), 10)
    found = evt.GPDC(10, normalize="none").fit(z).statistics().shape
    np.testing.assert_allclose(found[:-1], 8 * expected[:-1], rtol=1e-4)


@given(
    name=st.sampled_from(list(HEADS)),
    levels=st.integers(3, 5),
    columns=st.integers(3, 5),
    per_class=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_lattices_full_of_ties(name, levels, columns, per_class, seed):
    rng = np.random.default_rng(seed)
    z, labels = rng.integers(levels, size=(400, columns)), rng.integers(3, size=400)
    verdict = HEADS[name](per_class=per_class).fit(z, labels)(np.vstack([z, z + 0.5, z + 100]))
    assert_well_formed(verdict, 1200)
    assert verdict.unknown[800:].all()
