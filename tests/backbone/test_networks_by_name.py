"""Networks are built from their names, with their checkpoints and their preprocessing."""

import re
from functools import partial

import numpy as np
import onnx
import pytest
import timm
import torch
from PIL import Image
from safetensors.torch import save_file
from torch import nn
from torchvision import models

import evt_torch as evt
from evt_torch.backbone.by_name import open_network
from evt_torch.data import Preprocessing
from evt_torch.data.images import find_images


@pytest.fixture(scope="module")
def network():
    return models.shufflenet_v2_x0_5(num_classes=7)


CHECKPOINTS = {
    "plain.pth": torch.save,
    "plain.safetensors": lambda state, path: save_file(dict(state), path),
    "lightning.ckpt": lambda state, path: torch.save(
        {"epoch": 3, "state_dict": {f"net.module.{k}": v for k, v in state.items()}}, path
    ),
}


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_checkpoints(network, name, tmp_path):
    CHECKPOINTS[name](network.state_dict(), tmp_path / name)
    loaded, _, preprocessing = open_network("shufflenet_v2_x0_5", str(tmp_path / name))
    torch.testing.assert_close(loaded.state_dict(), network.state_dict())
    assert (preprocessing.resize, preprocessing.crop, loaded.training) == (256, 224, False)


def test_hub_weights_come_from_torchs_cache(tmp_path, monkeypatch):
    state, weights = models.squeezenet1_1().state_dict(), models.SqueezeNet1_1_Weights.DEFAULT
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    (tmp_path / "hub/checkpoints").mkdir(parents=True)
    torch.save(state, tmp_path / "hub/checkpoints" / weights.url.rpartition("/")[2])
    torch.testing.assert_close(open_network("squeezenet1_1")[0].state_dict(), state)


def test_errors_name_the_remedy(network, tmp_path):
    torch.save(network.state_dict(), state := tmp_path / "state.pt")
    torch.save(network, whole := tmp_path / "whole.pt")
    (cut := tmp_path / "cut.pt").write_bytes(state.read_bytes()[:999])
    for message, call in {
        "such as resnet18": lambda: open_network("ResNet-18"),
        "one of IMAGENET1K_V1": lambda: open_network("resnet18", "best.pt"),
        "does not fit squeezenet1_1": lambda: open_network("squeezenet1_1", str(state)),
        "save only tensors": lambda: open_network("resnet18", str(whole)),
        "is damaged": lambda: open_network("resnet18", str(cut)),
        "holds no images": lambda: find_images(tmp_path),
        "crop <= resize": lambda: Preprocessing(32, 64),
        "std above 0": lambda: Preprocessing(std=[0]),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def assert_loads(name, network, path, side=32, rename=lambda key: key):
    torch.save({rename(key): x for key, x in network.state_dict().items()}, path)
    loaded, _, preprocessing = open_network(name, str(path))
    pixels = torch.randn(2, 3, side, side)
    with torch.no_grad():
        torch.testing.assert_close(loaded(pixels), network.eval()(pixels), rtol=1e-4, atol=0)
    return preprocessing


@pytest.mark.parametrize(
    ("name", "place", "make"),
    [
        ("shufflenet_v2_x0_5", "fc", lambda: nn.Sequential(nn.Dropout(), nn.Linear(1024, 3))),
        ("shufflenet_v2_x0_5", "fc", nn.Identity),
        ("mnasnet0_5", "classifier", lambda: nn.Linear(1280, 3, bias=False)),
        ("mnasnet0_5", "classifier.1", lambda: nn.Sequential(nn.Dropout(), nn.Linear(1280, 3))),
        ("squeezenet1_1", "classifier.1", lambda: nn.Conv2d(512, 3, 1)),
    ],
)
def test_a_replaced_final_layer(name, place, make, tmp_path):
    network = models.get_model(name)
    parent, _, child = place.rpartition(".")
    setattr(network.get_submodule(parent), child, make())
    assert_loads(name, network, tmp_path / "net.pth")


def test_a_final_layer_with_an_unseen_activation_is_not_guessed(tmp_path):
    network = models.shufflenet_v2_x0_5()
    network.fc = nn.Sequential(nn.Linear(1024, 1024), nn.GELU(), nn.Linear(1024, 3))
    with pytest.raises(ValueError, match=r"build a changed network in FILE\.py"):
        assert_loads("shufflenet_v2_x0_5", network, tmp_path / "net.pth")


def test_checkpoints_get_what_torchvisions_builders_give_them(tmp_path, monkeypatch):
    network = models.googlenet(transform_input=True, init_weights=False)
    network.fc = nn.Linear(1024, 3)  # as in fine-tuning, which leaves the auxiliary heads
    assert_loads("googlenet", network, tmp_path / "net.pth")

    def legacy(key):
        return re.sub(r"(denselayer\d+\.[a-z]+)(\d)", r"\1.\2", key)

    assert_loads("densenet121", models.densenet121(), tmp_path / "net.pth", rename=legacy)

    def small_vit(name, image_size=224):
        return models.VisionTransformer(image_size, 16, 1, 1, 8, 8)

    monkeypatch.setattr(models, "get_model", small_vit)
    for side, resize in (384, 384), (224, 256), (64, 64):
        network = small_vit("", side)
        nn.init.normal_(network.heads.head.weight)
        recipe = assert_loads("vit_b_16", network, tmp_path / "net.pth", side)
        assert (recipe.resize, recipe.crop) == (resize, side)


def test_a_file_from_the_hub_keeps_its_own_preprocessing(tmp_path):
    weights = models.MobileNet_V2_Weights
    for chosen in weights.IMAGENET1K_V1, weights.IMAGENET1K_V2:
        path = tmp_path / chosen.url.rpartition("/")[2]
        recipe = assert_loads("mobilenet_v2", models.mobilenet_v2(), path)
        assert [recipe.resize] == chosen.transforms().resize_size


@pytest.mark.parametrize("classes", [0, 3])
def test_timm(classes, tmp_path):
    network = timm.create_model("test_resnet", num_classes=classes)
    recipe = assert_loads("timm:test_resnet", network, tmp_path / "net.pth")
    image = Image.fromarray(np.random.default_rng(0).integers(256, size=(90, 70, 3), dtype="uint8"))
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(network))
    torch.testing.assert_close(recipe(image), transform(image))
    with pytest.raises(ValueError, match="not a timm model"):
        open_network("timm:local-dir:test_resnet")


@pytest.mark.filterwarnings("ignore:.*deprecated")
def test_a_program_is_named_as_such(tmp_path):
    layer, example = nn.Linear(2, 2), (torch.zeros(1, 2),)
    torch.jit.trace(layer, example).save(tmp_path / "TorchScript.pt")
    torch.export.save(torch.export.export(layer, example), tmp_path / "torch.export.pt2")
    graph = onnx.helper.make_graph([], "empty", [], [])
    onnx.save(onnx.helper.make_model(graph, producer_name="pytorch"), tmp_path / "ONNX.bin")
    for path in tmp_path.iterdir():
        for load in evt.load, open_network, partial(open_network, "resnet18"):
            with pytest.raises(ValueError, match=rf"is an? {path.stem} model.*state_dict"):
                load(str(path))
