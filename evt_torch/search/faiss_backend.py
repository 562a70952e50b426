"""Candidates from FAISS, which reads and writes torch's memory through pointers.

No index is built, so the bank stays one torch buffer. `faiss.contrib.torch_utils` is avoided
because importing it patches every index class in the process.
"""

import threading
from functools import cache
from typing import Any

import faiss
import torch
from torch import Tensor

from . import torch_backend
from .request import Candidates, Request

GPU_MAX_COUNT = 2048  # bfKnn aborts the process above this
GPU_SCRATCH_BYTES = 256 * 2**20  # FAISS would take up to 1.5 GiB outside torch's allocator

_gpu_lock = threading.Lock()  # StandardGpuResources is not thread-safe


def has_gpu() -> bool:
    return faiss.get_num_gpus() > 0


def propose(request: Request, count: int) -> Candidates:
    is_too_wide = request.bank.is_cuda and count > GPU_MAX_COUNT
    # FAISS cannot mask rows, and its product would need a float32 copy of a half-precision bank.
    if is_too_wide or request.skip_label is not None or request.bank.dtype != torch.float32:
        return torch_backend.propose(request, count)
    queries, bank = request.queries.float().contiguous(), request.bank.float().contiguous()
    out = Candidates(
        squared=queries.new_empty(len(queries), count),
        row=queries.new_empty(len(queries), count, dtype=torch.int64),
    )
    if bank.is_cuda:
        _search_gpu(queries, bank, out, bank.device.index)
    else:
        _search_cpu(queries, bank, out)
    return out


def _search_cpu(queries: Tensor, bank: Tensor, out: Candidates) -> None:
    sizes = bank.shape[1], len(queries), len(bank), out.row.shape[1]
    threads = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(torch.get_num_threads())  # 1 in a forked worker, where more hang
    try:
        faiss.knn_L2sqr(
            _floats(queries), _floats(bank), *sizes, _floats(out.squared), _ids(out.row)
        )
    finally:
        faiss.omp_set_num_threads(threads)


def _search_gpu(queries: Tensor, bank: Tensor, out: Candidates, device: int) -> None:
    with _gpu_lock, torch.cuda.device(device):
        stream = faiss.cast_integer_to_cudastream_t(torch.cuda.current_stream().cuda_stream)
        resources = _gpu_resources()
        resources.setDefaultStream(device, stream)
        faiss.bfKnn(resources, _gpu_params(queries, bank, out, device))


@cache
def _gpu_resources() -> Any:
    """One per process and outside the heads, since it cannot be pickled."""
    resources = faiss.StandardGpuResources()
    resources.setTempMemory(GPU_SCRATCH_BYTES)
    return resources


def _gpu_params(queries: Tensor, bank: Tensor, out: Candidates, device: int) -> Any:
    params = faiss.GpuDistanceParams()
    params.metric, params.device = faiss.METRIC_L2, device
    params.k, params.dims = out.row.shape[1], bank.shape[1]
    params.vectors, params.numVectors = _floats(bank), len(bank)
    params.queries, params.numQueries = _floats(queries), len(queries)
    params.vectorType = params.queryType = faiss.DistanceDataType_F32
    params.vectorsRowMajor = params.queriesRowMajor = True
    params.outDistances, params.outIndices = _floats(out.squared), _ids(out.row)
    params.outIndicesType = faiss.IndicesDataType_I64
    return params


def _floats(x: Tensor) -> Any:
    return faiss.cast_integer_to_float_ptr(x.data_ptr())


def _ids(x: Tensor) -> Any:
    return faiss.cast_integer_to_idx_t_ptr(x.data_ptr())
