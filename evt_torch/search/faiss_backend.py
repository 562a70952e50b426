"""Candidates from FAISS, which reads and writes torch's memory through pointers.

No index is built, so the bank stays one torch buffer. `faiss.contrib.torch_utils` is avoided
because importing it patches every index class in the process.
"""

import subprocess
import sys
import threading
from functools import cache
from typing import Any, Literal

import faiss
import torch
from torch import Tensor

from .._support import blocks, joined, warn
from . import torch_backend
from .request import Candidates, Request

GPU_MAX_COUNT = 2048  # bfKnn aborts the process above this
GPU_SCRATCH_BYTES = 256 * 2**20  # FAISS would take up to 1.5 GiB outside torch's allocator
# bfKnn sizes its two buffers by the card and not by the scratch memory, so calls are kept small.
GPU_PAIRS = GPU_SCRATCH_BYTES // 16
GPU_QUERIES = 1024
TRIAL = """
import sys, torch, faiss
x = torch.eye(32).numpy()
resources = faiss.StandardGpuResources()
resources.noTempMemory()
_, rows = faiss.knn_gpu(resources, x, x, 2, device=int(sys.argv[1]))
sys.exit(rows[:, 0].tolist() != list(range(32)))
"""
TRIAL_SECONDS = 120
GPU_IS_TAKEN = b"busy or unavailable"  # in CUDA's text for cudaErrorDevicesUnavailable

_gpu_lock = threading.Lock()  # StandardGpuResources is not thread-safe


@cache
def try_on_gpu(index: int) -> Literal["works", "fails", "no second process"]:
    """Return whether FAISS works on this GPU.

    It is tried once in another process, since a wheel with no kernel for the card aborts its own.
    A GPU in exclusive-process mode lets no such process in, which says nothing about FAISS.
    """
    try:
        if faiss.get_num_gpus() <= index or getattr(sys, "frozen", False):
            return "fails"
        line = [sys.executable, "-c", TRIAL, str(index)]
        trial = subprocess.run(line, capture_output=True, timeout=TRIAL_SECONDS)
    except (OSError, RuntimeError, subprocess.TimeoutExpired):
        return "fails"
    if trial.returncode == 0:
        return "works"
    return "no second process" if GPU_IS_TAKEN in trial.stderr else "fails"


def propose(request: Request, count: int) -> Candidates:
    """Propose `count` candidates for each query, through torch where FAISS cannot."""
    is_too_wide = request.bank.is_cuda and count > GPU_MAX_COUNT
    # FAISS cannot mask rows, and its product would need a float32 copy of a half-precision bank.
    if is_too_wide or request.skip_label is not None or request.bank.dtype != torch.float32:
        return torch_backend.propose(request, count)
    queries = request.queries.float().contiguous()
    bank = request.bank.contiguous()
    if not bank.is_cuda:
        out = _empty(queries, count)
        _search_cpu(queries, bank, out)
        return out
    try:
        parts = [_in_tiles(queries[x], bank, count) for x in blocks(len(queries), GPU_QUERIES)]
    except RuntimeError as error:  # as when torch's cache holds the memory
        warn("faiss_failed", error=str(error)[:200])
        return torch_backend.propose(request, count)
    squared, rows = zip(*parts, strict=True)
    return Candidates(joined(squared), joined(rows))


def _in_tiles(queries: Tensor, bank: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Search a bank on the GPU tile by tile, and return the lowest squared distances and rows."""
    squared = []
    rows = []
    for tile in blocks(len(bank), GPU_PAIRS // len(queries)):
        out = _empty(queries, min(count, tile.stop - tile.start))
        _search_gpu(queries, bank[tile], out, bank.device.index)
        # A place that FAISS left empty goes first, so that the query is searched again.
        squared.append(out.squared.masked_fill_(out.row < 0, -torch.inf))
        rows.append((out.row + tile.start).where(out.row >= 0, -1))
    lowest, place = torch.cat(squared, dim=1).topk(count, largest=False, sorted=False)
    return lowest, torch.cat(rows, dim=1).gather(1, place)


def _empty(queries: Tensor, count: int) -> Candidates:
    squared = queries.new_empty(len(queries), count)
    return Candidates(squared, torch.empty_like(squared, dtype=torch.int64))


def _search_cpu(queries: Tensor, bank: Tensor, out: Candidates) -> None:
    """Fill `out` with the nearest rows, on as many threads as torch uses."""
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
    """Return this process's one set of resources. A head cannot hold it, as it is pickled."""
    resources = faiss.StandardGpuResources()
    resources.setTempMemory(GPU_SCRATCH_BYTES)
    resources.setPinnedMemory(0)  # only for data on the host; it would take 256 MiB
    return resources


def _gpu_params(queries: Tensor, bank: Tensor, out: Candidates, device: int) -> Any:
    """Describe one search to `bfKnn`, by pointers into torch's memory."""
    params = faiss.GpuDistanceParams()
    params.metric = faiss.METRIC_L2
    params.device = device
    params.k = out.row.shape[1]
    params.dims = bank.shape[1]
    params.vectors = _floats(bank)
    params.numVectors = len(bank)
    params.queries = _floats(queries)
    params.numQueries = len(queries)
    params.vectorType = params.queryType = faiss.DistanceDataType_F32
    params.vectorsRowMajor = params.queriesRowMajor = True
    params.outDistances = _floats(out.squared)
    params.outIndices = _ids(out.row)
    params.outIndicesType = faiss.IndicesDataType_I64
    return params


def _floats(x: Tensor) -> Any:
    return faiss.cast_integer_to_float_ptr(x.data_ptr())


def _ids(x: Tensor) -> Any:
    return faiss.cast_integer_to_idx_t_ptr(x.data_ptr())
