"""Long images, images of more than 8 bits, and the checkpoints of timm's training script."""

import struct
import zlib
from argparse import Namespace
from dataclasses import replace

import numpy as np
import photos
import pytest
import timm
import torch
from cli_parts import table
from PIL import Image
from samples import change_spec, read_image
from torch import nn
from torchvision import transforms
from torchvision.datasets import ImageFolder
from warned import warns

import evt_torch as evt
from evt_torch.backbone.by_name import open_network
from evt_torch.data.images import read_for_display

RECIPE = evt.Preprocessing(16, 16, [0.5], [0.25])
OWN_PIXELS = evt.Preprocessing(None, None, [0], [1])
FLAGS = f"--model {photos.__file__}:features --returns embedding"


def save(folder, images, suffix="tif"):
    folder.mkdir(parents=True)
    for number, pixels in enumerate(images):
        Image.fromarray(pixels).save(folder / f"{number:03}.{suffix}")
    return folder


def attached(**options):
    return evt.attach(photos.features(), output="embedding", preprocessing=RECIPE, **options)


@pytest.fixture
def strips(tmp_path):
    images = np.random.default_rng(0).normal(128, 8, (70, 16, 80, 3)).astype("u1")
    images[60:, :, :15] = 220, 20, 20
    return save(tmp_path / "good", images[:60], "png"), save(tmp_path / "odd", images[60:], "png")


def test_whole_long_images_can_be_kept(strips):
    good, odd = strips
    with warns("cropped", count=60, n=60):
        attached().fit(good)
    model = attached(crop=False).fit(good)
    assert model(odd).unknown.all()
    squeeze = transforms.Compose([transforms.Resize((16, 16)), transforms.ToTensor()])
    image = Image.open(odd / "000.png")
    torch.testing.assert_close(model.preprocessing(image), (squeeze(image) - 0.5) / 0.25)


def test_the_command_line_keeps_whole_images(strips, cli):
    assert "--crop none" in cli(f"fit good -o head.safetensors --resize 16 {FLAGS}").err
    output = cli(f"fit good -o head.safetensors --resize 16 --crop none {FLAGS}")
    assert "cuts off" not in output.err
    rows = table(cli(f"score head.safetensors odd {FLAGS}").out)
    assert {row["verdict"] for row in rows} == {"unknown"}


def test_wide_screen_photos_give_no_warning():
    assert evt.Preprocessing().kept_share(1920, 1080) == pytest.approx(224 / 256 * 1080 / 1920)
    attached().fit([Image.effect_noise((32, 18), 9 + i) for i in range(12)])


@pytest.mark.parametrize(
    ("dtype", "level", "noise"), [("u2", 7200, 8), ("i4", -(10**6), 900), ("f4", 21.5, 0.01)]
)
def test_one_range_is_chosen_at_fit_and_saved(tmp_path, dtype, level, noise):
    values = np.random.default_rng(0).normal(level, noise, (70, 16, 16))
    values[60:, 4:12, 4:12] += 5 * noise
    good = save(tmp_path / "good", values[:60].astype(dtype))
    odd = save(tmp_path / "odd", values[60:].astype(dtype))
    model = attached().fit(good)
    black, white = model.preprocessing.value_range
    assert level - 8 * noise < black < level - 3 * noise
    assert level + 3 * noise < white < level + 8 * noise
    assert f"{black:g} (black)" in model.summary()
    assert model(odd).unknown.all()
    assert np.std(read_for_display(good / "000.tif")) > 20

    model.save(tmp_path / "head.safetensors")
    for given in None, RECIPE:
        head = evt.load(tmp_path / "head.safetensors")
        loaded = evt.attach(photos.features(), head, preprocessing=given)
        assert torch.equal(loaded(odd).score, model(odd).score)


def test_floats_keep_their_scale_when_one_pixel_passes_one():
    values = np.random.default_rng(0).uniform(size=(40, 16, 16)).astype("f4")
    model = attached().fit([Image.fromarray(x) for x in values])
    assert model.preprocessing.value_range == (0, 1)
    values[:2] = values[2]
    values[:2, 0, 0] = 1, 1.02
    first, second = model.embed([Image.fromarray(x) for x in values[:2]]).embeddings
    assert torch.equal(first, second)


def test_a_given_range_is_kept(tmp_path, cli):
    save(tmp_path / "good", np.random.default_rng(0).integers(4096, size=(20, 16, 16), dtype="u2"))
    output = cli(f"fit good -o head.safetensors --resize 16 --range 0 4095 {FLAGS}")
    assert "from 0 (black) to 4095 (white)" in output.out
    assert "differently from" in cli(f"score head.safetensors good --range 0 999 {FLAGS}").err
    with pytest.raises(ValueError, match="the lower first"):
        replace(RECIPE, value_range=(5, 5))


def test_sixteen_bit_colours_keep_their_low_bytes(tmp_path):
    def chunk(kind, data):
        checksum = struct.pack(">I", zlib.crc32(kind + data))
        return struct.pack(">I", len(data)) + kind + data + checksum

    values = np.random.default_rng(0).integers(1000, 1256, size=(4, 5, 3))
    lines = b"".join(b"\0" + line.astype(">u2").tobytes() for line in values)
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 5, 4, 16, 2, 0, 0, 0))
    content = header + chunk(b"IDAT", zlib.compress(lines)) + chunk(b"IEND", b"")
    path = tmp_path / "deep.png"
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + content)
    np.testing.assert_array_equal(read_image(path, value_range=(1000, 1255)), values - 1000)
    np.testing.assert_array_equal(read_image(path), values // 256)


def test_deep_images_with_no_range_give_a_warning(tmp_path, photo_folder):
    deep = save(
        tmp_path / "deep/a", np.random.default_rng(0).integers(300, size=(9, 16, 16), dtype="u2")
    )
    with warns("no_value_range"):
        attached().fit(photo_folder / "train")(deep)
    with warns("clipped"):
        attached().fit(ImageFolder(deep.parent, RECIPE))


@pytest.mark.skipif(torch.__version__ < "2.5", reason="needs torch 2.5")
def test_timms_checkpoints_give_their_averaged_weights(tmp_path, photo_folder):
    raw, averaged = (timm.create_model("test_resnet", num_classes=0).state_dict() for _ in "ab")
    path = tmp_path / "last.pth.tar"
    torch.save({"state_dict": raw, "state_dict_ema": averaged, "args": Namespace(lr=0.1)}, path)
    model = evt.attach("timm:test_resnet", weights=path, preprocessing=RECIPE)
    torch.testing.assert_close(model.classifier.state_dict(), averaged)
    assert Namespace not in torch.serialization.get_safe_globals()
    assert "averaged weights" in model.fit(photo_folder / "val").summary()
    model.save(tmp_path / "head.safetensors")
    again = evt.attach(head=evt.load(tmp_path / "head.safetensors"))
    torch.testing.assert_close(again.classifier.state_dict(), averaged)

    # Earlier releases read the raw weights, and their heads say nothing of averaged ones.
    network, _, _ = open_network("timm:test_resnet", str(path), averaged=False)
    head = evt.attach(network, preprocessing=RECIPE).fit(photo_folder / "val").head
    change_spec(head, network=model.network._replace(averaged=False))
    head.save(tmp_path / "old.safetensors")
    old = evt.attach(head=evt.load(tmp_path / "old.safetensors"))
    torch.testing.assert_close(old.classifier.state_dict(), raw)


@pytest.mark.parametrize("name", ["levit_128s", "repvit_m0_9"])
def test_timm_models_whose_classifier_went_with_its_batch_norm(tmp_path, name):
    state = timm.create_model(name, num_classes=0).state_dict()
    torch.save(state, tmp_path / "features.pth")
    network, _, _ = open_network(f"timm:{name}", str(tmp_path / "features.pth"))
    torch.testing.assert_close(network.state_dict(), state)


def test_labels_of_traffic_are_not_read():
    images = torch.randn(40, 3, 8, 8)
    model = evt.attach(nn.Sequential(*photos.features()), output="embedding").fit(images)
    model.adapt(unknown=[(images + 3, torch.full((40,), 2.5))])
    assert model.head.fitted.adaptation.unknown.n_given == 40


def levels_of(image, recipe=OWN_PIXELS):
    """The values from 0 to 255 that a network is given for this image."""
    model = evt.attach(nn.Flatten(), output="embedding", preprocessing=recipe)
    return 255 * model.embed([image]).embeddings[0].numpy()


def turned(pixels, orientation):
    """What a viewer shows for pixels `(height, width, ...)` with this EXIF orientation."""
    pixels = pixels.swapaxes(0, 1) if orientation > 4 else pixels
    flips = {2: [1], 3: [0, 1], 4: [0], 6: [1], 7: [0, 1], 8: [0]}
    return np.flip(pixels, flips.get(orientation, []))


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("kind", ["L.tif", "RGBA.tif", "RGB.tif", "I;16.tif", "L.png"])
def test_a_turned_image_is_set_upright_once(kind, orientation, tmp_path):
    grey = (np.arange(600).reshape(20, 30) // 3).astype("u1")
    mode, suffix = kind.split(".")
    deep = Image.fromarray(grey.astype("u2") * 257)
    exif = Image.Exif()
    exif[274] = orientation
    path = tmp_path / f"image.{suffix}"
    (deep if mode == "I;16" else Image.fromarray(grey).convert(mode)).save(path, exif=exif)
    expected = np.tile(turned(grey, orientation).flatten(), 3)
    with Image.open(path) as opened:
        for image in path, opened, opened:
            found = levels_of(image, replace(OWN_PIXELS, value_range=(0, 65535)))
            np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("tags", "shape"),
    [
        ([(274, 3, 1, b"\6"), (282, 2, 3, b"72")], (30, 20)),  # a resolution as text
        ([(274, 3, 1, b"\6"), (34665, 4, 1, b"\xff\xff\xff")], (30, 20)),  # a pointer to nowhere
        ([(274, 2, 2, b"6")], (20, 30)),  # an orientation as text
        ([(274, 3, 2, b"\0\0\x09")], (20, 30)),
    ],
)
def test_odd_metadata_does_not_make_a_photo_unreadable(tags, shape, tmp_path):
    entries = b"".join(struct.pack("<HHI4s", *tag) for tag in tags)
    exif = b"Exif\0\0II*\0" + struct.pack("<IH", 8, len(tags)) + entries + bytes(4)
    Image.new("RGB", (30, 20), "red").save(tmp_path / "photo.jpg", exif=exif)
    assert np.shape(read_image(tmp_path / "photo.jpg"))[:2] == shape


def test_sixteen_bits_are_kept_in_ppm_and_beside_alpha(tmp_path):
    values = np.random.default_rng(0).integers(0, 1020, (6, 5, 3))
    recipe = replace(OWN_PIXELS, value_range=(0, 1020))
    (tmp_path / "a.ppm").write_bytes(b"P6 5 6 65535\n" + values.astype(">u2").tobytes())
    expected = values.transpose(2, 0, 1).flatten() / 4
    np.testing.assert_allclose(levels_of(tmp_path / "a.ppm", recipe), expected, atol=0.501)

    def chunk(name, data):
        return (
            struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))
        )

    pairs = np.stack([values[..., 0], np.full((6, 5), 65535)], axis=-1).astype(">u2")
    rows = zlib.compress(b"".join(b"\0" + row.tobytes() for row in pairs))
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 5, 6, 16, 4, 0, 0, 0))
    png = b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", rows) + chunk(b"IEND", b"")
    (tmp_path / "b.png").write_bytes(png)
    found = levels_of(tmp_path / "b.png", recipe)
    np.testing.assert_allclose(found, np.tile(expected[:30], 3), atol=0.501)

    (tmp_path / "c.ppm").write_text("P3 1 1 65535\n1 2 3\n")
    with pytest.raises(ValueError, match="written as text; save it as binary"):
        levels_of(tmp_path / "c.ppm", recipe)
