"""CUDA gives the CPU's answers. Run with `make test-gpu`."""

import copy

import pytest
import torch
from samples import blobs, pictures, queries, small_cnn

import evt_torch as evt
from evt_torch import search

pytestmark = pytest.mark.gpu


@pytest.fixture
def gpu_backend(backend):
    if backend == "faiss" and pytest.importorskip("faiss").get_num_gpus() == 0:
        pytest.skip("needs faiss-gpu")
    return backend


def assert_matches(on_gpu, on_cpu, **tolerance):
    assert all(field.is_cuda for field in on_gpu)
    torch.testing.assert_close(on_gpu, on_cpu, check_device=False, **tolerance)


@pytest.mark.parametrize("k", [1, 101, 1900, 2048, 3000])
def test_search(gpu_backend, k):
    new, bank = torch.randn(300, 64), torch.randn(9000, 64)
    found = search.nearest(search.Request(new.cuda(), bank.cuda()), k, gpu_backend)
    assert_matches(found, search.nearest(search.Request(new, bank), k, "torch"))


def test_adapt(make_head, gpu_backend):
    heads = make_head(), make_head(backend=gpu_backend).cuda()
    for head in heads:
        head.fit(*blobs()).calibrate(blobs(seed=2)[0])
        head.adapt(unknown=queries(seed=7)[100:], traffic=blobs(seed=3)[0] + 2)
        head.partial_fit(blobs(30, seed=4)[0] + 2, [9] * 30)
    assert_matches(heads[1](queries()), heads[0](queries()), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("per_class", [False, True])
def test_heads(make_head, gpu_backend, per_class):
    (z, labels), held_out = blobs(), blobs(seed=2)[0]
    cpu = make_head(per_class=per_class).fit(z, labels).calibrate(held_out)
    gpu = make_head(per_class=per_class, backend=gpu_backend).fit(torch.tensor(z).cuda(), labels)
    gpu.calibrate(held_out)
    for new in queries(), queries()[:1], queries()[:0]:
        for head in gpu, copy.deepcopy(cpu).cuda():
            assert_matches(head(new), cpu(new), rtol=1e-4, atol=1e-5)


def test_side_stream_autocast_and_tf32(gpu_backend):
    new, bank = torch.randn(300, 256) + 10, torch.randn(9000, 256) + 10
    torch.set_float32_matmul_precision("high")
    try:
        with torch.cuda.stream(torch.cuda.Stream()), torch.autocast("cuda"):
            found = search.nearest(search.Request(new.cuda(), bank.cuda()), 5, gpu_backend)
        torch.cuda.synchronize()
    finally:
        torch.set_float32_matmul_precision("highest")
    assert_matches(found, search.nearest(search.Request(new, bank), 5, "torch"))


def test_a_second_gpu(gpu_backend):
    if torch.cuda.device_count() < 2:
        pytest.skip("needs two CUDA devices")
    head = evt.GEVC(backend=gpu_backend).to("cuda:1").fit(*blobs())
    assert head(queries()).score.device == torch.device("cuda:1")
    assert_matches(head(queries()), evt.GEVC().fit(*blobs())(queries()))


def test_attach():
    cnn, (images, _), (new, _) = small_cnn().double(), pictures(), pictures()
    expected = evt.attach(cnn).fit(images)(new)
    assert_matches(evt.attach(cnn.cuda()).fit(images)(new), expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("bank_dtype", ["float32", "float16"])
def test_learning_and_saving(make_head, gpu_backend, bank_dtype, tmp_path):
    def live(head):
        head.fit(*blobs()).calibrate(*blobs(seed=2)).partial_fit(*blobs(40, seed=3))
        return head.forget(3)

    options = {"max_bank": 310, "bank_dtype": bank_dtype}
    expected = live(make_head(**options))(queries())
    head = live(make_head(backend=gpu_backend, **options).cuda())
    assert_matches(head(queries()), expected)
    head.save(tmp_path / "head")
    assert_matches(evt.load(tmp_path / "head", device="cuda")(queries()), expected)
