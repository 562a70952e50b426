"""The faster pass over images, its precision, and going on after an interruption."""

import shutil
from pathlib import Path

import photos
import pytest
import timm
import torch
from cli_parts import table
from samples import assert_same, pictures, small_cnn
from torch import nn

import evt_torch as evt
from evt_torch.data import sources
from evt_torch.networks import tuning
from evt_torch.networks.layers import EmbeddingSource
from evt_torch.networks.tuning import run_tuned

FEATURES = EmbeddingSource("", "output", "embedding")
FIT = f"fit train -o head --calibration val --model {photos.__file__}:in_order {photos.SIZE_FLAGS}"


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
        found = run_tuned(network, images, FEATURES, "float32").embeddings
        torch.testing.assert_close(found, network(images).detach(), atol=1e-4, rtol=1e-4)
        copy = tuning._tuned[network].copy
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
    assert_same(
        run_tuned(network, images, FEATURES, "float32").embeddings, network(images).detach()
    )


def test_a_head_remembers_its_precision(tmp_path, monkeypatch):
    monkeypatch.setattr("evt_torch.networks.tuning.has_bfloat16", lambda _: True)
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

    monkeypatch.setattr("evt_torch.networks.tuning.has_bfloat16", lambda _: False)
    with pytest.warns(UserWarning, match="no instructions for bfloat16") as caught:
        found = evt.attach(network, evt.load(tmp_path / "head")).embed(images.split(24)).embeddings
    assert len(caught) == 1
    torch.testing.assert_close(found, network[:5](images).detach())


@pytest.mark.gpu
@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
@pytest.mark.filterwarnings("ignore:this cuda has no instructions")
def test_the_pass_on_a_gpu(photo_folder, hub_network, precision):
    expected = evt.attach(hub_network).embed(photo_folder / "val").embeddings
    found = evt.attach(hub_network, precision=precision).cuda().embed(photo_folder / "val")[0]
    assert (found.cpu() - expected).norm() < 0.05 * expected.norm()


def test_an_interrupted_fit_goes_on_where_it_stopped(cli, photo_folder, monkeypatch):
    def counting(*arguments):
        for batch in read_batches(*arguments):
            if sum(decoded) >= stop:
                raise KeyboardInterrupt
            decoded.append(len(batch.positions))
            yield batch

    shutil.copytree(photo_folder, ".", dirs_exist_ok=True)
    Path("train/brick/03.png").write_text("damaged")
    score = f"score head test --model {photos.__file__}:in_order"
    cli(f"{FIT} --batch-size 10")
    expected = table(cli(score).out), evt.load("head").metadata
    Path("head").unlink()

    decoded, stop, read_batches = [], 95, sources.read_batches
    monkeypatch.setattr(sources, "read_batches", counting)
    assert "run the command again" in cli(f"{FIT} --batch-size 10", status=130).err
    decoded, stop = [], 999
    assert "03.png" in cli(f"{FIT} --batch-size 10").err
    assert sum(decoded) == 9 + 20  # the batch that shows the embedding, and a third of train
    assert (table(cli(score).out), evt.load("head").metadata) == expected
    assert not list(Path().glob(".head*"))


def test_a_cache_is_never_used_for_other_weights_or_preprocessing(photo_folder, tmp_path):
    network = photos.in_order()
    for size, factor in (10, 1), (8, 1), (8, 2):
        network[0].bias.mul_(factor)
        models = [evt.attach(network, preprocessing=evt.Preprocessing(12, size)) for _ in "ab"]
        cached = models[0].fit(photo_folder / "val", cache=tmp_path).head
        assert_same(
            cached.fitted.bank.rows, models[1].fit(photo_folder / "val").head.fitted.bank.rows
        )
