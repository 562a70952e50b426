"""The screened search finds the neighbours of a float64 brute force."""

import os
import re
import subprocess
import sys
import threading
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from samples import assert_same, blobs, queries
from scipy.spatial.distance import cdist
from torch.utils.data import DataLoader
from warned import warns

import evt_torch as evt
from evt_torch.search import Request, nearest, screened, screens
from evt_torch.search.screened import Screen, kernels, threads, tuning
from evt_torch.search.screened.quantizer import Quantizer


def clustered(n, columns, rng, decay=0.8):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(columns, columns)))[0]
    return rng.normal(size=(n, columns)) * decay ** np.arange(columns) @ rotation


def assert_exact(found, request, k):
    distances = cdist(request.queries.double(), request.bank.double())
    if request.leave_out is not None:
        distances[np.arange(len(distances)), request.leave_out] = np.inf
    labels = np.zeros(len(request.bank)) if request.labels is None else request.labels
    expected = np.lexsort((np.broadcast_to(labels, distances.shape), distances))[:, :k]
    answered = found.row[:, 0].numpy() >= 0
    np.testing.assert_array_equal(found.row[answered], expected[answered])
    wanted = np.take_along_axis(distances, expected, 1)
    np.testing.assert_allclose(found.distance[answered], wanted[answered], 1e-12)
    return answered.mean()


@given(
    kept=st.sampled_from([None, 1, 7, 18]),
    k=st.sampled_from([1, 2, 9, 40]),
    batch=st.integers(1, 70),
    scale=st.sampled_from([1e-20, 1e-3, 1, 1e20]),
    offset=st.sampled_from([0, 100]),
    dtype=st.sampled_from([torch.float32, torch.bfloat16]),
    leave_out=st.booleans(),
    seed=st.integers(0, 999),
)
def test_any_basis_is_exact(kept, k, batch, scale, offset, dtype, leave_out, seed):
    rng = np.random.default_rng(seed)
    points = clustered(1500 + seed + batch, 19, rng, decay=0.6)
    points[100:110], points[200] = points[-1], 1e4 * points[200]  # copies, and one far row
    points = torch.tensor(scale * (points + offset)).float()
    bank, labels = points[:-batch].to(dtype), torch.tensor(rng.integers(3, size=1500 + seed))
    own = torch.arange(95, 95 + batch) if leave_out else None
    request = Request(bank[own].float() if leave_out else points[-batch:], bank, labels, own)
    basis = kept and torch.linalg.svd(bank[300:].double(), full_matrices=False).Vh[:kept].T
    screen = Screen.build(bank, Quantizer.fit(bank[300:].double(), basis))
    # With no limit on the rows that it may measure, the screen has to answer every query itself.
    with mock.patch("evt_torch.search.screened.screen.MEASURED_SHARE", 1):
        assert assert_exact(screen.search(request, k), request, k) == 1


@pytest.fixture(scope="module")
def points():
    return torch.tensor(clustered(9000, 128, np.random.default_rng(1))).float()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_far_queries_and_ties_fall_back_and_stay_exact(points, dtype):
    bank = points[200:].to(dtype, copy=True)
    bank[:2000] = bank[0].clone()
    new = torch.cat([points[:200], 50 * torch.randn(9, 128), bank[:1].float(), 1e30 * points[:1]])
    request = Request(new, bank, reused=True)
    with torch.autocast("cpu", torch.bfloat16):
        assert assert_exact(nearest(request, 3), request, 3) == 1
    screen = screens.screen_for(request, 3, None)
    assert screen.quantizer.width < 128
    assert 0.8 < assert_exact(screen.search(request, 3), request, 3) < 1


def test_data_with_no_structure_keeps_all_columns_and_hopeless_data_gets_no_screen():
    def screen(bank):
        return tuning.build(bank, 1, lambda request, k: nearest(request, k, "torch"))

    assert screen(torch.randn(3000, 256)).quantizer.basis is None
    assert (
        screen(1e4 * torch.randn(2, 256).repeat_interleave(1500, 0) + torch.randn(3000, 256))
        is None
    )


def test_a_bank_that_is_edited_in_place_gets_a_new_screen(points):
    request = Request(points[:50], points[50:].clone(), reused=True)
    nearest(request, 1)
    request.bank.neg_()
    assert assert_exact(nearest(request, 1), request, 1) == 1


@pytest.fixture
def small_banks_too(monkeypatch):
    monkeypatch.setattr(screens, "FEWEST_ROWS", 0)
    monkeypatch.setattr(screens, "FEWEST_VALUES", 0)
    monkeypatch.setattr(tuning, "COST_PER_ROW", -100)


@pytest.mark.slow
@pytest.mark.parametrize("bank_dtype", ["float32", "float16"])
@pytest.mark.usefixtures("small_banks_too")
def test_heads_agree_with_the_plain_search_through_their_life(
    make_head, bank_dtype, tmp_path, monkeypatch
):
    heads = [make_head(backend=b, max_bank=2400, bank_dtype=bank_dtype) for b in ("auto", "torch")]
    built, build = [], screened.build
    monkeypatch.setattr(screened, "build", lambda *a: built.append(build(*a)) or built[-1])
    for step in (
        lambda head: head.fit(*blobs(2000)).calibrate(*blobs(seed=2)),
        lambda head: head.partial_fit(queries(150, seed=5) + 3, np.full(150, 9)),
        lambda head: head.partial_fit(*blobs(500, seed=6)),
        lambda head: head.forget(3),
    ):
        torch.testing.assert_close(*(step(head)(queries()) for head in heads))
    assert [type(screen) for screen in built] == [Screen] * (type(heads[0]) is not evt.EVM)
    heads[0].save(tmp_path / "head")
    assert_same(evt.load(tmp_path / "head")(queries()), heads[0](queries()))


def test_short_codes_that_rule_out_little_fall_back_to_full_ones_also_after_an_update(points):
    assert (
        tuning.build(points, 1, lambda x, k: nearest(x, k, "torch")).fallback.quantizer.width == 128
    )
    bank, keep = torch.randn(3000, 64), torch.arange(2500) % 7 > 0
    bases = torch.eye(64)[:, :3].double(), None
    short, full = (Screen.build(bank[:2500], Quantizer.fit(bank.double(), x)) for x in bases)
    screen = short._replace(fallback=full).updated(keep, bank[2500:])
    request = Request(torch.randn(40, 64), torch.cat([bank[:2500][keep], bank[2500:]]))
    assert assert_exact(screen._replace(fallback=None).search(request, 1), request, 1) < 0.5
    assert assert_exact(screen.search(request, 1), request, 1) == 1


@pytest.mark.parametrize("columns", [1, 3, 64, 342, 1280])
def test_codes_keep_distances_up_to_their_stated_errors(columns):
    rows = torch.randn(200, columns).double() * torch.logspace(0, -2, columns)
    quantizer = Quantizer.fit(2 * rows, None)
    codes, errors = quantizer.encode(rows)
    gaps = abs(cdist(codes, codes) - cdist(rows, rows) / quantizer.step)
    assert (gaps <= errors + errors[:, None] + 1e-9).all()


@pytest.mark.parametrize("forked", [False, True])
def test_an_error_in_a_thread_reaches_the_caller(forked, monkeypatch):
    monkeypatch.setattr(threads, "FIRST_PROCESS", os.getpid() + forked)
    with pytest.raises(ZeroDivisionError):
        threads.run_blocks(lambda part: 1 / part.start, [slice(1, 2), slice(0, 1)], 2)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 3])
def test_the_thread_count_follows_torch(points, count, monkeypatch):
    request, used = Request(points[:800], points[800:], reused=True), set()
    everyone, search = threading.Barrier(count, timeout=20), kernels.search

    def noting(*arguments):
        if threading.get_ident() not in used:
            used.add(threading.get_ident())
            everyone.wait()
        search(*arguments)

    nearest(request, 2)  # which builds the screen
    monkeypatch.setattr(kernels, "search", noting)
    monkeypatch.setattr(torch, "get_num_threads", lambda: count)
    assert assert_exact(nearest(request, 2), request, 2) == 1
    assert len(used) == count


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork") or sys.platform == "darwin", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("backend", ["auto", "faiss"])
def test_forked_workers_do_not_hang(points, backend, request):
    pytest.importorskip("faiss")
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(2)  # it is the parent's thread pools that a child inherits broken
    head = evt.GEVC(backend=backend).fit(points[200:])
    options = {"num_workers": 2, "timeout": 60, "multiprocessing_context": "fork"}
    loader = DataLoader(
        points[:200], 100, collate_fn=lambda z: head(torch.stack(z)).score, **options
    )
    assert_same(torch.cat(list(loader)), head(points[:200]).score)


def test_the_plain_search_takes_over_from_kernels_that_err(points, monkeypatch):
    def search(*arguments):
        plain(*arguments)
        arguments[-2][:] *= 1.01

    plain = kernels.search
    monkeypatch.setattr(kernels, "search", search)
    monkeypatch.setattr(screens, "_has_failed", False)
    request = Request(points[:50], points[50:].clone(), reused=True)
    with warns("numba_failed", error=re.compile("wrong neighbours")):
        assert assert_exact(nearest(request, 1), request, 1) == 1


@pytest.mark.slow
def test_the_plain_search_takes_over_where_numba_is_told_not_to_compile():
    program = """
import torch
from evt_torch.search import Request, nearest
request = Request(torch.randn(70, 128), torch.randn(9000, 128), reused=True)
assert torch.equal(nearest(request, 5).row, nearest(request, 5, "torch").row)
"""
    line = [sys.executable, "-W", "error::UserWarning", "-c", program]
    subprocess.run(line, check=True, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})


def test_the_plain_search_takes_over_where_the_cache_cannot_be_written(monkeypatch):
    def compile_on_a_full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("evt_torch.search.screened.build", compile_on_a_full_disk)
    monkeypatch.setattr(screens, "_has_failed", False)
    request = Request(torch.randn(70, 128), torch.randn(9000, 128), reused=True)
    with warns("numba_failed", error=re.compile("No space left")):
        found = nearest(request, 5)
    assert_same(found, nearest(request, 5, "torch"))
    assert_same(nearest(request, 5), found)  # and with no second warning
