"""The CUDA-only code against the real faiss-gpu bindings, with no GPU: `make test-gpu`.

Only the calls that need a device are replaced; SWIG still checks the type of every argument.
"""

import contextlib
import ctypes
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

faiss = pytest.importorskip("faiss")
if not hasattr(faiss, "bfKnn"):
    pytest.skip("needs the faiss-gpu wheel; run `make test-gpu`", allow_module_level=True)

from evt_torch.search import faiss_backend, torch_backend  # noqa: E402
from evt_torch.search.request import Candidates  # noqa: E402


def memory(pointer, kind, *shape):
    return np.ctypeslib.as_array(ctypes.cast(int(pointer), ctypes.POINTER(kind)), shape)


def bf_knn_on_the_host(resources, p):
    assert isinstance(resources, faiss.GpuResourcesProvider)
    assert (p.metric, p.device, p.outIndicesType) == (faiss.METRIC_L2, 1, faiss.IndicesDataType_I64)
    assert p.vectorType == p.queryType == faiss.DistanceDataType_F32
    assert (p.vectorsRowMajor, p.queriesRowMajor, p.use_cuvs) == (True, True, False)
    bank = memory(p.vectors, ctypes.c_float, p.numVectors, p.dims)
    queries = memory(p.queries, ctypes.c_float, p.numQueries, p.dims)
    squared, rows = faiss.knn(queries, bank, p.k)
    memory(p.outDistances, ctypes.c_float, p.numQueries, p.k)[:] = squared
    memory(p.outIndices, ctypes.c_int64, p.numQueries, p.k)[:] = rows


def test_the_call_is_well_formed(monkeypatch):
    streams = []
    monkeypatch.setattr(faiss, "bfKnn", bf_knn_on_the_host)
    monkeypatch.setattr(torch.cuda, "device", contextlib.nullcontext)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda: SimpleNamespace(cuda_stream=4096))
    original = faiss.StandardGpuResources.setDefaultStream

    def set_stream(resources, device, stream):
        streams.append((device, int(stream)))
        original(resources, device, stream)

    monkeypatch.setattr(faiss.StandardGpuResources, "setDefaultStream", set_stream)
    queries, bank = torch.randn(9, 6)[2:], torch.randn(50, 6)[10:]
    out = Candidates(torch.empty(7, 3), torch.empty(7, 3, dtype=torch.int64))
    faiss_backend._search_gpu(queries, bank, out, 1)
    distances = cdist(queries, bank, "sqeuclidean")
    np.testing.assert_array_equal(out.row, distances.argsort(1)[:, :3])
    np.testing.assert_allclose(out.squared, np.sort(distances, 1)[:, :3], rtol=1e-5)
    assert streams == [(1, 4096)]


def test_too_many_candidates_for_the_gpu_go_to_torch(monkeypatch):
    monkeypatch.setattr(torch_backend, "propose", lambda *_: "torch")
    assert (
        faiss_backend.propose(SimpleNamespace(bank=SimpleNamespace(is_cuda=True)), 2049) == "torch"
    )
