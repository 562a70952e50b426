import subprocess
import sys

import brute_force
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import evt_torch as evt
from evt_torch import search
from evt_torch.search import Request, backends, exact, torch_backend

CPU = torch.device("cpu")


def assert_exact(queries, bank, k, backend):
    distances = cdist(queries.double(), bank.double())
    expected = np.argsort(distances, axis=1, kind="stable")[:, :k]
    found = search.nearest(Request(queries, bank), k, backend)
    np.testing.assert_array_equal(found.row, expected)
    np.testing.assert_allclose(found.distance, np.take_along_axis(distances, expected, 1), 1e-12)


@given(
    rows=st.integers(1, 300),
    batch=st.integers(0, 40),
    columns=st.integers(1, 40),
    k=st.integers(1, 30),
    offset=st.sampled_from([0, 100, 1e4]),
    scale=st.sampled_from([1e-25, 1e-3, 1, 1e3, 1e25]),
    seed=st.integers(0, 1000),
)
def test_equals_brute_force(backend, rows, batch, columns, k, offset, scale, seed):
    points = np.random.default_rng(seed).normal(size=(rows + batch, columns))
    points = torch.tensor(scale * (points + offset)).float()
    assert_exact(points[rows:], points[:rows], min(k, rows), backend)


def test_ties_go_to_the_first_row(backend):
    bank = torch.randint(3, (2000, 3)).float()
    assert_exact(bank[:30] + 0.5, bank, 5, backend)
    assert_exact(bank[:30], bank, 1, backend)


def test_tight_clusters_that_no_centring_can_help(backend):
    points = torch.randn(900, 64) * 0.01 + 1000 * torch.randn(3, 64).repeat(300, 1)
    assert_exact(points[:60], points[60:], 4, backend)


def test_small_tiles_change_nothing(backend, monkeypatch):
    monkeypatch.setattr(torch_backend, "BANK_TILE", 7)
    monkeypatch.setattr(torch_backend, "QUERY_TILE", 3)
    monkeypatch.setattr(exact, "CANDIDATES_AT_ONCE", 100)
    assert_exact(torch.randn(25, 6), torch.randn(200, 6), 9, backend)


def test_leave_one_out_keeps_copies_that_outnumber_k(backend):
    bank = torch.randn(200, 5)
    bank[50:90], bank[-1] = bank[0], bank[1]
    expected = np.sort(brute_force.others(bank.double().numpy()), axis=1)[:, :3]
    found = search.nearest(Request(bank, bank, leave_out=torch.arange(200)), 3, backend).distance
    np.testing.assert_allclose(found, expected, 1e-12)


def test_ordinary_data_needs_no_second_search(backend, monkeypatch):
    monkeypatch.setattr(torch_backend, "propose_precisely", None)
    assert_exact(torch.randn(100, 128), torch.randn(3000, 128), 20, backend)


def test_autocast_and_reduced_precision_change_nothing(backend):
    points = torch.randn(3000, 256) + 10
    with torch.autocast("cpu", torch.bfloat16):
        assert_exact(points[:200], points[200:], 3, backend)
    torch.set_float32_matmul_precision("medium")
    try:
        assert torch_backend.propose(Request(points[:2], points), 3).input_rounding == 2**-7
        assert_exact(points[:200], points[200:], 3, backend)
    finally:
        torch.set_float32_matmul_precision("highest")


def test_no_allocation_is_as_large_as_queries_times_bank():
    queries, bank = torch.randn(4000, 2), torch.randn(20000, 2)
    with torch.profiler.profile(profile_memory=True) as profile:
        search.nearest(Request(queries, bank), 1, "torch")
    largest = max(event.self_cpu_memory_usage for event in profile.events())
    assert 0 < largest < 4 * len(queries) * len(bank) / 8


def test_k_above_the_bank_is_an_error(backend):
    with pytest.raises(ValueError, match="k=6 but the bank has 5 samples"):
        search.nearest(Request(torch.randn(1, 2), torch.randn(5, 2)), 6, backend)


def test_auto_needs_no_faiss_on_a_cpu():
    assert search.choose_backend("auto", CPU) is torch_backend.propose


def test_without_faiss_auto_falls_back_and_faiss_names_the_install(monkeypatch):
    monkeypatch.setattr(backends, "_faiss_backend", lambda: None)
    assert search.choose_backend("auto", torch.device("cuda")) is torch_backend.propose
    with pytest.raises(ImportError, match="pip install faiss-cpu"):
        evt.GEVC(backend="faiss").fit(torch.randn(9, 2))
    with pytest.raises(ImportError, match="pip install faiss-gpu"):
        search.choose_backend("faiss", torch.device("cuda"))
    with pytest.raises(ValueError, match="does not run on mps"):
        search.choose_backend("faiss", torch.device("mps"))


@pytest.mark.slow
def test_heavy_libraries_stay_unloaded_and_faiss_unpatched():
    program = """
import sys, torch, evt_torch
heavy = {"faiss", "lightning", "pytorch_lightning", "matplotlib", "sklearn", "numba", "pandas"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
evt_torch.GEVC(backend="auto" if sys.platform == "darwin" else "faiss").fit(torch.randn(50, 2))
assert "faiss.contrib.torch_utils" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
