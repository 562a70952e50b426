"""What a GPU would be asked to do, and the faults that only one would show, without a GPU."""

import contextlib
import pickle
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
import torch.distributed as dist
from samples import HEADS, assert_same, blob_classifier, blobs, pictures, queries, small_cnn
from torch.utils.data import TensorDataset
from warned import warns

import evt_torch as evt
from evt_torch import search
from evt_torch._support import tensors
from evt_torch.data import batches, distributed
from evt_torch.detectors import detector
from evt_torch.detectors.fused import matcher
from evt_torch.search import torch_backend
from scripts.common.simulated_gpu import DEVICE, SimulatedGpu, count


def live(head):
    head.fit(*blobs()).calibrate(blobs(seed=2)[0], by_class=True)
    head.adapt(unknown=queries(seed=7)[100:], traffic=blobs(seed=3)[0] + 2)
    return head.partial_fit(blobs(30, seed=4)[0] + 2, [9] * 30).forget(3)


@pytest.mark.slow
@pytest.mark.usefixtures("deterministic")
def test_a_whole_life_stays_on_the_device(make_head):
    expected = live(make_head(backend="torch"))(queries())
    with SimulatedGpu():
        with pytest.raises(RuntimeError, match="on one device"):
            torch.ones(2, device=DEVICE) + torch.ones(2)
        verdict = live(make_head(backend="torch").to(DEVICE))(queries())
        assert all(field.is_cuda for field in verdict)
        found = [field.cpu() for field in verdict]
    assert_same(found, expected)


@pytest.mark.usefixtures("deterministic")
def test_discover_on_the_device():
    head = evt.Fused(backend="torch").fit(*blobs()).calibrate(blobs(seed=2)[0])
    traffic = np.r_[blobs(seed=3)[0], np.random.default_rng(0).normal(5, size=(30, 8))]
    expected = head.discover(traffic)
    assert expected.max() == 0
    with SimulatedGpu():
        groups = head.to(DEVICE).discover(traffic)
        assert groups.is_cuda
        assert_same(groups.cpu(), expected)


@pytest.fixture
def tf32(monkeypatch):
    """Products whose factors are cut to ten bits, as on a GPU that is allowed TF32."""
    exact = torch.Tensor.addmm_

    def addmm_(out, a, b, **options):
        if out.dtype == torch.float32:
            a, b = ((x.contiguous().view(torch.int32) & -(2**13)).view(out.dtype) for x in (a, b))
        return exact(out, a, b, **options)

    monkeypatch.setattr(torch.Tensor, "addmm_", addmm_)
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["GEVC", "GPDC", "EVM"])
@pytest.mark.parametrize("spread", [1, 0.02], ids=["plain", "gaps near the rounding"])
@pytest.mark.parametrize("per_class", [False, True])
def test_tf32_changes_no_answer(name, spread, per_class, request):
    z, labels = blobs(900, 40)
    z = spread * z + 5 * (labels[:, None] - 3)

    def scores():
        head = HEADS[name](normalize="none", backend="torch", per_class=per_class)
        head.fit(z[:700], labels[:700])
        return head.partial_fit(z[700:750], labels[700:750])(z[750:])

    expected = scores()
    request.getfixturevalue("tf32")
    assert_same(scores(), expected)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["highest", "high"])
def test_a_call_is_few_operations_and_one_synchronisation(make_head, precision):
    with SimulatedGpu():
        head = make_head(backend="torch").to(DEVICE).fit(*blobs(900, 40))
        head.calibrate(blobs(100, 40, seed=2)[0])
        batch = torch.tensor(queries(64, 40)).float().to(DEVICE)
    torch.set_float32_matmul_precision(precision)
    try:
        count(lambda: head(batch))  # which computes what later calls keep
        counts = count(lambda: head(batch))
    finally:
        torch.set_float32_matmul_precision("highest")
    assert counts.operations < (170 if torch.__version__ >= "2.7" else 190)
    assert counts.synchronisations == 1
    assert counts.float64 < counts.float32 / 10


def fitted_per_class(kind, sizes):
    labels = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    z = torch.randn(len(sizes), 16)[labels] + torch.randn(len(labels), 16)
    return kind(per_class=True, backend="torch").fit(z, labels)


@pytest.mark.parametrize("kind", [evt.GEVC, evt.GPDC, evt.Fused])
def test_classes_scored_together_equal_those_scored_in_turn(kind, monkeypatch):
    head = fitted_per_class(kind, [4, 400, 12, 13, 14, 15, 16, 20, 30, 31, 32])
    together = head(new := 1.5 * torch.randn(64, 16))
    monkeypatch.setattr(detector, "stack_detectors", lambda _: [])
    torch.testing.assert_close(together, head(new))


def test_a_hundred_classes_take_few_operations():
    head = fitted_per_class(evt.Fused, [40] * 100)
    counts = count(lambda: head(torch.randn(64, 16)))
    assert counts.operations < 600
    assert counts.synchronisations == 1


def test_wide_embeddings_are_multiplied_in_float32_and_score_the_same(monkeypatch):
    (z, labels), new, linear = blobs(200, 64), queries(64, 64), blob_classifier(64)
    expected = evt.Fused(linear).fit(z, labels)(new).score
    monkeypatch.setattr(matcher, "LARGE_PRODUCT", 64**2)
    head = evt.Fused(linear).fit(z, labels)
    with torch.autocast("cpu"):
        torch.testing.assert_close(head(new).score, expected, rtol=1e-3, atol=1e-3)
    assert count(lambda: head(new)).float64 == 0
    tight = evt.Fused(linear).fit(z + 300 * np.eye(64)[labels], labels)
    assert count(lambda: tight(new)).float64 > 0  # its distances would cancel


def test_a_large_bank_is_not_cut_into_a_cpus_tiles():
    with SimulatedGpu():
        request = search.Request(*(torch.randn(n, 2).to(DEVICE) for n in (64, 100_000)))
    assert count(lambda: search.nearest(request, 1, "torch")).operations < 60


@pytest.mark.parametrize("rows", [8, 300], ids=["all rows measured", "searched"])
@pytest.mark.parametrize("value", [torch.nan, torch.inf, 1e300])
def test_the_late_check_still_refuses_rows_by_number(rows, value):
    head, new = evt.Fused(blob_classifier()).fit(*blobs(rows)), queries(9000)
    new[8500, 1] = value
    with pytest.raises(ValueError, match="float32 in row 8500"):
        head(new)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["move", "file", "pickle"])
def test_state_from_a_device_with_no_float64_works_elsewhere(make_head, route, tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        for module in tensors, torch_backend:
            patch.setattr(module, "wide_dtype", lambda _: torch.float32)
        head = live(make_head())
        assert torch.float64 not in {x.dtype for x in head.buffers()}
        head.save(tmp_path / "head")
        pickled = pickle.dumps(head)
    routes = {"move": head.cpu, "file": lambda: evt.load(tmp_path / "head")}
    head = routes.get(route, lambda: pickle.loads(pickled))()
    found, expected = (
        x.partial_fit(*blobs(20, seed=5))(queries()) for x in (head, live(make_head()))
    )
    torch.testing.assert_close(found.p_value, expected.p_value, rtol=0, atol=0.03)


def test_a_compiled_head_refuses_nan_where_torch_calls_compiling_exporting(monkeypatch):
    if not hasattr(torch.compiler, "_is_exporting_flag"):
        pytest.skip("this torch cannot tell the two apart")
    monkeypatch.setattr(torch.compiler, "is_exporting", lambda: torch.compiler.is_compiling())
    torch.compiler.reset()
    head = torch.compile(evt.GEVC().fit(*blobs()), backend="eager")
    with pytest.raises(ValueError, match="NaN"):
        head(torch.full((2, 8), torch.nan))


def test_a_loaders_generator_is_on_the_default_device(monkeypatch):
    monkeypatch.setattr(torch, "Generator", lambda device: device)
    monkeypatch.setattr(torch, "empty", partial(torch.empty, device=DEVICE))  # as the default would
    with SimulatedGpu():
        assert batches.as_loader(TensorDataset(torch.zeros(3, 2))).generator == DEVICE
    monkeypatch.undo()
    assert evt.attach(small_cnn()).fit(TensorDataset(*pictures())).head.is_fitted


@pytest.mark.parametrize(
    ("current", "in_use", "chosen"), [(0, [], 1), (0, [0, 1], 1), (2, [], 2), (0, [0], 0)]
)
def test_nccl_gets_this_ranks_gpu(current, in_use, chosen, monkeypatch):
    seen = []
    monkeypatch.setenv("LOCAL_RANK", "1")
    for name, value in {"is_initialized": True, "get_rank": 5, "get_world_size": 8}.items():
        monkeypatch.setattr(dist, name, lambda value=value: value)
    monkeypatch.setattr(dist, "get_backend_config", lambda: "cuda:nccl")
    monkeypatch.setattr(dist, "all_gather_object", lambda *_: None)
    monkeypatch.setattr(dist, "all_reduce", lambda x: seen.append(x.is_cuda))
    monkeypatch.setattr(dist, "all_gather", lambda _, x: seen.append(x.is_cuda))
    monkeypatch.setattr(torch.cuda, "current_device", lambda: current)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda index: index in in_use)
    monkeypatch.setattr(
        torch.cuda, "device", lambda x: contextlib.nullcontext(seen.append(x.index))
    )
    distributed.all_gather("value")
    with SimulatedGpu():
        results = distributed.all_sum(torch.ones(2)), *distributed.all_gather_tensors(torch.ones(2))
        assert not any(x.is_cuda for x in results)
    assert seen == [chosen, True, True]


@pytest.fixture
def faiss_backend(monkeypatch):
    pytest.importorskip("faiss")
    from evt_torch.search import faiss_backend

    faiss_backend.try_on_gpu.cache_clear()
    monkeypatch.setattr(faiss_backend.faiss, "get_num_gpus", lambda: 1)
    yield faiss_backend
    faiss_backend.try_on_gpu.cache_clear()


@pytest.mark.parametrize("works", [False, True])
def test_a_faiss_that_would_abort_is_not_used(faiss_backend, works, monkeypatch):
    monkeypatch.setattr(faiss_backend, "TRIAL", "" if works else "import os; os._exit(134)")
    expected = faiss_backend if works else torch_backend
    assert search.choose_backend("auto", DEVICE) is expected.propose
    if not works:
        with pytest.raises(ImportError, match="faiss-gpu that works here"):
            search.choose_backend("faiss", DEVICE)


def test_a_gpu_that_admits_one_process_is_no_fault_of_the_install(faiss_backend, monkeypatch):
    refusal = "raise SystemExit('CUDA error 46 CUDA-capable device(s) is/are busy or unavailable')"
    monkeypatch.setattr(faiss_backend, "TRIAL", refusal)
    assert search.choose_backend("auto", DEVICE) is torch_backend.propose
    with pytest.raises(ImportError, match="exclusive-process mode") as error:
        search.choose_backend("faiss", DEVICE)
    assert "install" not in str(error.value)


@pytest.mark.parametrize("fails", [False, True])
def test_faiss_gets_small_calls_and_torch_takes_over_if_it_fails(faiss_backend, fails, monkeypatch):
    def on_the_host(queries, bank, out, _):
        sizes.append(len(queries) * len(bank))
        if fails:
            raise RuntimeError("cudaMalloc error out of memory")
        faiss_backend._search_cpu(queries, bank, out)

    monkeypatch.setattr(faiss_backend, "TRIAL", "")
    monkeypatch.setattr(faiss_backend, "_search_gpu", on_the_host)
    monkeypatch.setattr(faiss_backend, "GPU_PAIRS", 3000)
    sizes, rows = [], (torch.randn(30, 8), torch.randn(503, 8))
    with SimulatedGpu(), warns("faiss_failed") if fails else contextlib.nullcontext():
        found = search.nearest(search.Request(*(x.to(DEVICE) for x in rows)), 5).row.cpu()
    assert_same(found, torch.cdist(*(x.double() for x in rows)).topk(5, largest=False).indices)
    assert max(sizes) == 3000


@pytest.mark.slow
def test_a_broken_faiss_or_numba_leaves_the_plain_search(tmp_path):
    for name in "faiss", "numba":
        (tmp_path / f"{name}.py").write_text("raise RuntimeError('built for another NumPy')")
    program = (
        f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import torch, evt_torch as evt;"
        "print(evt.search.choose_backend('auto', torch.device('cuda:0')).__module__);"
        "print(evt.GEVC().fit(torch.randn(2048, 512), progress=False).is_fitted)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.split() == ["evt_torch.search.torch_backend", "True"]
    assert done.stderr.count("Numba cannot be loaded") == 1
