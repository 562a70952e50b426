"""Choosing a device, feeding it, and running out of its memory.

Each test of CUDA runs on the simulated GPU, and with `make test-gpu` on a real one.
"""

from contextlib import nullcontext

import photos
import pytest
import timm
import torch
from samples import pictures, small_cnn
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from warned import kinds_of

import evt_torch as evt
from evt_torch.backbone import devices, running
from evt_torch.backbone.by_name import LoadedNetwork
from evt_torch.backbone.tuning import faster_copy
from evt_torch.data.spec import NamedNetwork
from scripts.common.simulated_gpu import SimulatedMachine

RECIPE = evt.Preprocessing(12, 10, [0.5], [0.25])
TF32 = {"rtol": 2e-2, "atol": 2e-2, "check_device": False}


@pytest.fixture(params=["simulated", pytest.param("real", marks=pytest.mark.gpu)])
def machine(request):
    return SimulatedMachine() if request.param == "simulated" else nullcontext()


def attached(network, **options):
    head = evt.Fused(backend="torch")
    return evt.attach(network, head, preprocessing=RECIPE, labels="data", **options)


@pytest.mark.slow
def test_a_life_on_a_gpu_gives_the_cpus_answers(machine, photo_folder, tmp_path):
    def live(model, cache):
        model.fit(photo_folder / "train", calibration=photo_folder / "val", cache=cache)
        model.embed(photo_folder / "test", cache=cache).save(tmp_path / "test.npz")
        sources = photo_folder / "test", tmp_path / "test.npz"
        rows = [row for x in sources for row in model.predict(x, cache=cache)]
        accuracy = model.evaluate(photo_folder / "test", cache=cache).to_dict()["accuracy"]
        return model.head.fitted.bank.rows.cpu(), [row.p_value > 0.2 for row in rows], accuracy

    expected = live(attached(photos.in_order()), None)
    network = photos.in_order()
    with machine:
        model = attached(network, device="auto", batch_size=16)
        assert model.head.device.type == network[0].weight.device.type == "cuda"
        found = [live(model, cache) for cache in (None, tmp_path, tmp_path)]
    for rows, is_typical, accuracy in found:
        torch.testing.assert_close((rows, accuracy), (expected[0], expected[2]), **TF32)
        assert sum(a != b for a, b in zip(is_typical, expected[1], strict=True)) <= 4


def test_loaders_and_tensors_reach_the_gpu_whole(machine):
    network = small_cnn().eval()
    images, labels = pictures(300)
    expected = network[:5](images).detach()
    with machine:
        model = evt.attach(network, device="cuda")
        for data in images, DataLoader(TensorDataset(images, labels), 7), iter(images.split(50)):
            found = model.embed(data).embeddings
            assert found.is_cuda
            torch.testing.assert_close(found.cpu(), expected, **TF32)


def test_a_batch_whose_channels_share_their_memory(machine):
    network = small_cnn().eval()
    grey = torch.randn(40, 1, 8, 8).expand(-1, 3, -1, -1)
    expected = network[:5](grey).detach()
    with machine:
        found = evt.attach(network, device="cuda").embed(list(grey.split(10))).embeddings.cpu()
    torch.testing.assert_close(found, expected, **TF32)


class Refilled:
    """Gives all its batches in one buffer, as a loader that avoids allocations does."""

    def __init__(self, batches, buffer):
        self.batches, self.buffer = batches, buffer

    def __iter__(self):
        for batch in self.batches:
            self.buffer[-1:] = batch[-1:]  # first what a copy that is under way reads last
            yield self.buffer.copy_(batch)


@pytest.mark.parametrize("is_iterator", [False, True])
@pytest.mark.parametrize("place", ["pinned", "pageable", "cuda"])
def test_a_loader_that_refills_its_buffer(machine, place, is_iterator):
    network = small_cnn().eval()[:5]
    side = 8 if isinstance(machine, SimulatedMachine) else 256  # a real copy has to take a while
    batches = [torch.randn(64, 3, side, side) + step for step in range(6)]
    expected = torch.cat([network(x).detach() for x in batches])
    with machine:
        buffer = batches[0].clone().to(torch.device("cuda" if place == "cuda" else "cpu"))
        loader = Refilled(batches, buffer.pin_memory() if place == "pinned" else buffer)
        model = evt.attach(network, output="embedding", device="cuda")
        found = model.embed(iter(loader) if is_iterator else loader).embeddings.cpu()
    torch.testing.assert_close(found, expected, **TF32)


@pytest.mark.parametrize(("fewest", "has_copy"), [(8, True), (21, False)])
def test_a_gpu_uses_the_faster_copy_for_a_long_pass(machine, fewest, has_copy, monkeypatch):
    monkeypatch.setattr(running, "FEWEST_FOR_COPY_ON_GPU", fewest * 32**2)
    copies = []
    monkeypatch.setattr(
        running, "faster_copy", lambda *x: copies.append(faster_copy(*x)) or copies[0]
    )
    network = timm.create_model("test_resnet", num_classes=0).eval()
    images = torch.randn(20, 3, 32, 32)
    expected = network(images).detach()
    with machine:
        named = LoadedNetwork(network, NamedNetwork("timm:test_resnet"), None)
        found = evt.OpenSetClassifier(named, device="auto", batch_size=8).embed(images)[0].cpu()
    assert [copy is not None for copy in copies] == [True] * has_copy
    torch.testing.assert_close(found, expected, **TF32)


@pytest.mark.gpu
@pytest.mark.parametrize(("precision", "workers"), [("float32", 0), ("bfloat16", 2)])
@pytest.mark.filterwarnings("ignore:this cuda has no instructions")
def test_a_pretrained_network_on_a_gpu(photo_folder, hub_network, precision, workers):
    expected = evt.attach(hub_network).embed(photo_folder / "val").embeddings
    model = evt.attach(hub_network, precision=precision, device="auto", workers=workers)
    found = model.embed(photo_folder / "val").embeddings
    assert (found.cpu() - expected).norm() < 0.05 * expected.norm()


def test_the_next_batch_is_on_its_way_before_this_one_is_computed(photo_folder):
    network = photos.in_order()
    with SimulatedMachine() as machine:
        model = attached(network, device="auto", batch_size=20).fit(photo_folder / "train")
        machine.log.clear()
        model.predict(photo_folder / "val")
    step = ["copy", "compute", "wait"]
    assert machine.log == ["copy", "wait", *step, *step, "compute"]


@pytest.mark.slow
@pytest.mark.parametrize(("most_images", "batches"), [(999, 3), (40, 10), (5, 75)])
def test_a_gpu_gets_large_batches_and_halves_them_until_they_fit(most_images, batches):
    network = small_cnn().eval()
    images, _ = pictures(300)
    expected = network[:5](images).detach()
    with SimulatedMachine(most_images) as machine:
        model = evt.attach(network, evt.GEVC(backend="torch"), device="auto").fit(images)
        torch.testing.assert_close(model.embed(images).embeddings.cpu(), expected)
        assert len(model(images).score) == 300
        machine.log.clear()
        model.predict(images)
        assert machine.log.count("compute") == batches + 1  # and the check of the network

        machine.most_images = 0
        with pytest.raises(torch.cuda.OutOfMemoryError):
            model.fit(images)


@pytest.mark.gpu
def test_a_real_lack_of_memory_halves_the_batch():
    free, _ = torch.cuda.mem_get_info()
    network = small_cnn().eval()
    images, _ = pictures(64)
    expected = network[:5](images).detach()

    def take_memory(_, inputs):
        torch.empty(len(inputs[0]) * free // 20, dtype=torch.uint8, device="cuda")

    network.register_forward_pre_hook(take_memory)
    found = evt.attach(network, device="auto").embed(images).embeddings
    torch.testing.assert_close(found, expected, **TF32)


class Cramped(nn.Module):
    """Runs out of memory over three samples, and takes a second input that may be for all."""

    def __init__(self, message):
        super().__init__()
        self.linear, self.message = nn.Linear(4, 40), message

    def forward(self, x, scale):
        if len(x) > 3:
            raise RuntimeError(self.message)
        return self.linear(x * scale).relu()


def test_only_a_lack_of_memory_is_retried_and_only_on_inputs_that_can_be_split():
    x, scale = torch.randn(2, 10, 4)
    for message in "MPS backend out of memory", "DefaultCPUAllocator: can't allocate memory":
        model = evt.attach(Cramped(message), output="embedding")
        found = model.embed([{"x": x, "scale": scale}]).embeddings
        torch.testing.assert_close(found, model.classifier.linear(x * scale).relu().detach())
    with pytest.raises(RuntimeError, match="allocate"):
        model.embed([{"x": x, "scale": scale[0]}])
    with pytest.raises(RuntimeError, match="another fault"):
        evt.attach(Cramped("another fault"), output="embedding").embed([{"x": x, "scale": scale}])


@pytest.mark.parametrize(
    ("cuda", "mps", "local_rank", "expected"),
    [(0, 0, None, "cpu"), (0, 1, "1", "mps"), (2, 1, None, "cuda"), (2, 0, "3", "cuda:1")],
)
def test_auto_takes_cuda_then_mps_then_the_cpu(cuda, mps, local_rank, expected, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda > 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: cuda)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps > 0)
    monkeypatch.setattr(torch, "empty", lambda _, device: type("Empty", (), {"device": device}))
    if local_rank:
        monkeypatch.setenv("LOCAL_RANK", local_rank)
    assert devices.choose_device("auto") == torch.device(expected)


def test_a_refused_call_moves_nothing():
    network = small_cnn()
    with pytest.raises(ValueError, match="gpu is not available here; use 'auto'"):
        evt.attach(network, device="gpu")
    with pytest.raises(ValueError, match="has no layer"):
        evt.attach(network, device="meta", layer="none")
    assert network[0].weight.is_cpu


def test_the_head_stays_off_a_device_that_does_not_suit_it(monkeypatch):
    assert devices.head_device(torch.device("mps")).type == "cpu"
    # The simulated GPU stands in for MPS.
    for module in "classifier.model", "backbone.devices":
        monkeypatch.setattr(f"evt_torch.{module}.head_device", lambda _: torch.device("cpu"))
    images, labels = pictures()
    models = [evt.attach(small_cnn()).fit((images, labels)) for _ in "ab"]
    expected = [model(images) for model in models]
    with SimulatedMachine():
        models = models[0].to("cuda"), evt.attach(models[1].classifier, device="cuda")
        models[1].fit((images, labels))
        for model, answer in zip(models, expected, strict=True):
            assert model.classifier[0].weight.is_cuda
            assert model.head.device.type == "cpu"
            torch.testing.assert_close(model(images), answer)


@pytest.mark.parametrize(
    ("has_gpu", "seconds", "device", "n_warnings"),
    [(True, 0, None, 1), (True, 0, "cpu", 0), (True, 99, None, 0), (False, 0, None, 0)],
)
def test_a_long_pass_beside_an_idle_gpu_says_so_once(
    has_gpu, seconds, device, n_warnings, monkeypatch, recwarn
):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: has_gpu)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(running, "LONG_PASS", seconds)
    images, _ = pictures(200)
    evt.attach(small_cnn(), device=device).fit(images).predict(images)
    assert kinds_of(recwarn).count("idle_gpu") == n_warnings
