"""Folders, files and checkpoints as people really have them."""

import re
from functools import partial

import numpy as np
import onnx
import pillow_heif
import pytest
import timm
import torch
from PIL import Image
from safetensors.torch import save_file
from samples import read_image
from torch import nn
from torchvision import models

import evt_torch as evt
from evt_torch.backbone.by_name import open_network
from evt_torch.data import Preprocessing
from evt_torch.data.images import UnreadableImage, decoding, find_images, read_batches

GREY = np.repeat(np.arange(0, 240, 10, dtype=np.uint8)[None], 16, axis=0)
PICTURE = Image.fromarray(GREY)


def rotated(path):
    exif = Image.Exif()
    exif[0x0112] = 6
    PICTURE.rotate(90, expand=True).save(path, exif=exif, quality=98)


SAVED_AS = {
    "grey.PNG": PICTURE.save,
    "palette.gif": PICTURE.convert("RGB").quantize().save,
    "rgba.png": PICTURE.convert("RGBA").save,
    "grey with alpha.png": PICTURE.convert("LA").save,
    "cmyk.JPG": lambda path: PICTURE.convert("CMYK").save(path, quality=98),
    "deep.png": Image.fromarray(GREY.astype(np.uint16) * 257).save,
    "deep.tif": Image.fromarray((GREY.astype(np.uint16) * 257).astype(">u2")).save,
    "float.tiff": Image.fromarray(GREY.astype(np.float32) / 255).save,
    "café au lait.jpeg": rotated,
    "really a png.jpg": lambda path: PICTURE.save(path, "PNG"),
}


@pytest.mark.parametrize("name", SAVED_AS)
def test_every_form_reads_as_the_same_picture(name, tmp_path):
    SAVED_AS[name](tmp_path / name)
    (path,) = find_images(tmp_path).images
    np.testing.assert_allclose(np.array(read_image(path), int), np.dstack([GREY] * 3), atol=3)


def test_transparent_pixels_are_white(tmp_path):
    Image.new("RGBA", (2, 2), (255, 0, 0, 0)).save(tmp_path / "rgba.png")
    Image.new("P", (2, 2)).save(tmp_path / "palette.png", transparency=0)
    assert {read_image(path).getpixel((0, 0)) for path in tmp_path.iterdir()} == {(255,) * 3}


def test_listing(tmp_path, tmp_path_factory):
    clutter = [".DS_Store", "b/._1.png", "b/Thumbs.db", "__MACOSX/b/1.png", "b/.cache/1.png"]
    for name in [*clutter, "loose.HEIC", "b/deeper/2.JPG", "e\u0301 x/1.png", "notes.txt"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "b/circle").symlink_to(tmp_path)
    (tmp_path / "again").symlink_to(tmp_path / "b/deeper")
    (elsewhere := tmp_path_factory.mktemp("elsewhere")).joinpath("2.JPG").touch()
    (tmp_path / "linked").symlink_to(elsewhere)
    folder = find_images(tmp_path)
    names = ["b/deeper/2.JPG", "é x/1.png", "linked/2.JPG", "loose.HEIC"]
    assert list(map(folder.name, range(len(folder)))) == names
    assert folder.subfolders() == ["b", "é x", "linked", None]
    assert folder.others == [tmp_path / "notes.txt"]


def test_bad_files_cost_only_themselves(tmp_path, monkeypatch):
    paths = [tmp_path / f"{number}.png" for number in range(5)]
    paths[0].touch()
    paths[1].symlink_to(tmp_path / "gone")
    PICTURE.save(paths[2])
    paths[3].write_bytes(paths[2].read_bytes()[:50])
    PICTURE.resize((99, 99)).save(paths[4])
    monkeypatch.setattr(decoding, "MAX_PIXELS", 1000)
    batches = list(read_batches(paths, Preprocessing(8, 8), [[0, 1], [2, 3], [4]]))
    assert [(len(batch.pixels), batch.positions) for batch in batches] == [
        (0, []),
        (1, [2]),
        (0, []),
    ]
    assert [position for batch in batches for position in batch.failed] == [0, 1, 3, 4]
    with pytest.raises(UnreadableImage, match="over 1,000 pixels"):
        read_image(paths[4])


@pytest.mark.parametrize("size", [(333, 500), (641, 480), (20, 17)])
def test_preprocessing_equals_torchvisions(size):
    image = Image.fromarray(np.random.default_rng(0).integers(256, size=(*size, 3), dtype=np.uint8))
    expected = models.EfficientNet_B0_Weights.DEFAULT.transforms()(image)
    torch.testing.assert_close(Preprocessing(interpolation="bicubic")(image), expected)


def test_a_thin_strip_is_not_blown_up():
    assert Preprocessing()(Image.new("RGB", (10**6, 1))).shape == (3, 224, 224)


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


def test_heic_is_read_where_its_decoder_is_installed(tmp_path, monkeypatch):
    pillow_heif.from_pillow(Image.new("RGB", (64, 32), "red")).save(path := tmp_path / "a.HEIC")
    np.testing.assert_allclose(read_image(path), np.full((32, 64, 3), (255, 0, 0)), atol=8)
    monkeypatch.delitem(Image.OPEN, "HEIF")
    monkeypatch.setattr(decoding, "_load_decoders", lambda: False)
    with pytest.raises(UnreadableImage, match=r"evt-torch\[heic\]"):
        read_image(path)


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
