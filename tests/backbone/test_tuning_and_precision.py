"""The faster copy of a network, and the precision that it runs in."""

from copy import deepcopy

import pytest
import timm
import torch
from samples import assert_same, pictures, small_cnn
from torch import nn
from warned import warns

import evt_torch as evt
from evt_torch.backbone import running, tuning
from evt_torch.backbone.by_name import LoadedNetwork
from evt_torch.backbone.running import Runner
from evt_torch.data import NetworkInputs
from evt_torch.data.spec import EmbeddingSource, NamedNetwork

FEATURES = EmbeddingSource("", "output", "embedding")


@pytest.fixture(autouse=True)
def _every_pass_is_long(monkeypatch):
    monkeypatch.setattr(running, "FEWEST_FOR_COPY", 1)


def copy_of(network, images):
    return tuning.faster_copy(network, images[:1], FEATURES, "float32")


def run_tuned(network, images):
    return Runner(network, may_tune=True)(NetworkInputs((images,), {}), FEATURES, "float32")


def with_statistics(network):
    for layer in network.modules():
        if isinstance(layer, nn.BatchNorm2d):
            layer.running_mean.normal_(0, 0.1)
            layer.running_var.uniform_(0.5, 2)
    return network.eval()


@pytest.mark.parametrize("name", ["test_resnet", "test_efficientnet", "test_convnext"])
def test_the_faster_copy_gives_the_networks_values_and_follows_its_weights(name):
    network = with_statistics(timm.create_model(name, num_classes=0))
    before = {key: x.clone() for key, x in network.state_dict().items()}
    images = torch.randn(5, 3, 64, 64)
    for _ in range(2):
        found = run_tuned(network, images).embeddings
        torch.testing.assert_close(found, network(images).detach(), atol=1e-4, rtol=1e-4)
        copy = copy_of(network, images)
        assert not any(isinstance(layer, nn.BatchNorm2d) for layer in copy.modules())
        assert_same(dict(network.state_dict()), before)
        assert all(weight.is_contiguous() for weight in network.parameters())
        before = {key: 1.1 * x if x.ndim == 4 else x for key, x in before.items()}
        network.load_state_dict(before)


class Shortcut(nn.Module):
    """Uses the convolution's output beside the BatchNorm, so the two cannot be merged."""

    def __init__(self):
        super().__init__()
        self.convolution, self.norm = nn.Conv2d(3, 3, 1), nn.BatchNorm2d(3)

    def forward(self, x):
        x = self.convolution(x)
        return x + self.norm(x)


def test_a_network_that_folding_would_change_runs_as_it_is():
    network = with_statistics(nn.Sequential(*(Shortcut() for _ in range(8)), nn.Flatten()))
    images = torch.randn(4, 3, 4, 4)
    assert_same(run_tuned(network, images).embeddings, network(images).detach())


def first_convolution(network):
    return next(layer for layer in network.modules() if isinstance(layer, nn.Conv2d))


def last_norm(network):
    return [layer for layer in network.modules() if isinstance(layer, nn.BatchNorm2d)][-1]


UNCOUNTED_CHANGES = {
    "data": lambda network: first_convolution(network).weight.data.mul_(1.01),
    "NumPy": lambda network: last_norm(network).bias.detach().numpy().fill(0.3),
    "a setting": lambda network: setattr(first_convolution(network), "padding", (0, 0)),
    "code": lambda network: setattr(network, "forward_head", lambda x: x.amax(dim=(2, 3))),
}


@pytest.mark.parametrize("change", UNCOUNTED_CHANGES)
def test_the_copy_follows_changes_that_no_counter_shows(change):
    network = with_statistics(timm.create_model("test_resnet", num_classes=0))
    run_tuned(network, torch.zeros(4, 3, 32, 32))  # blank, so the first weights would not show
    images = torch.randn(4, 3, 32, 32)
    UNCOUNTED_CHANGES[change](network)
    torch.testing.assert_close(run_tuned(network, images).embeddings, network(images).detach())


def test_a_copy_never_keeps_the_hook_of_another_threads_pass(monkeypatch):
    network = with_statistics(timm.create_model("test_resnet", num_classes=0))

    def copy_during_another_pass(module):
        with first_convolution(module).register_forward_hook(lambda *_: None):
            return deepcopy(module)

    monkeypatch.setattr(tuning, "deepcopy", copy_during_another_pass)
    assert copy_of(network, torch.randn(1, 3, 32, 32)) is None


@pytest.mark.parametrize("size", [1, 8, 64])
def test_one_call_is_one_pass(size, monkeypatch):
    network = timm.create_model("test_resnet", num_classes=3).eval()
    named = LoadedNetwork(network, NamedNetwork("timm:test_resnet"), None)
    model = evt.OpenSetClassifier(named, evt.GEVC()).fit(torch.randn(30, 3, 32, 32))
    images = torch.randn(size, 3, 32, 32)
    model(images)

    sizes, plain = [], type(network).forward
    monkeypatch.setattr(type(network), "forward", lambda *x: sizes.append(len(x[1])) or plain(*x))
    model(images)
    assert sizes == [size]


@pytest.fixture
def tf32(monkeypatch):
    """Convolutions whose factors are cut to ten bits, as cuDNN's are by default."""
    exact = nn.Conv2d._conv_forward

    def cut(x):
        return (x.view(torch.int32) & -(2**13)).view(x.dtype) if x.dtype == torch.float32 else x

    monkeypatch.setattr(
        nn.Conv2d, "_conv_forward", lambda self, x, w, b: exact(self, cut(x), cut(w.detach()), b)
    )


def test_tf32_is_told_from_a_fault(tf32):
    sound = with_statistics(timm.create_model("test_resnet", num_classes=0))
    unsound = with_statistics(nn.Sequential(*(Shortcut() for _ in range(8)), nn.Flatten()))
    images = torch.randn(4, 3, 32, 32)
    gap = run_tuned(sound, images).embeddings - sound(images)
    assert 1e-4 < gap.norm() / sound(images).norm() < 1e-2
    run_tuned(unsound, images)
    assert copy_of(sound, images) is not None
    assert copy_of(unsound, images) is None


def test_a_head_remembers_its_precision(tmp_path, monkeypatch):
    monkeypatch.setattr("evt_torch.backbone.precision.has_bfloat16", lambda _: True)
    network = small_cnn().eval()
    images, _ = pictures()
    model = evt.attach(network, precision="bfloat16").fit(images)
    with torch.autocast("cpu", torch.bfloat16):
        expected = network[:5](images).detach().float()
    assert_same(model.embed(images).embeddings, expected)
    assert model.head.explain(expected, 1).distance.max() < 1e-6  # the first batch too
    assert network[0].weight.dtype == torch.float32
    model.save(tmp_path / "head")
    loaded = evt.attach(network, evt.load(tmp_path / "head"))
    assert_same(loaded.embed(images).embeddings, expected)
    assert "fitted in bfloat16" in loaded.summary()
    assert (
        evt.attach(network, evt.load(tmp_path / "head"), precision="float32").precision == "float32"
    )

    monkeypatch.setattr("evt_torch.backbone.precision.has_bfloat16", lambda _: False)
    with warns("no_bfloat16") as caught:
        found = evt.attach(network, evt.load(tmp_path / "head")).embed(images.split(24)).embeddings
    assert len(caught) == 1
    torch.testing.assert_close(found, network[:5](images).detach())
