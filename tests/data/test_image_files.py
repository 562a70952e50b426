"""Image files of every form are listed, decoded and prepared."""

import numpy as np
import pillow_heif
import pytest
import torch
from PIL import Image
from samples import read_image
from torchvision import models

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


def test_heic_is_read_where_its_decoder_is_installed(tmp_path, monkeypatch):
    pillow_heif.from_pillow(Image.new("RGB", (64, 32), "red")).save(path := tmp_path / "a.HEIC")
    np.testing.assert_allclose(read_image(path), np.full((32, 64, 3), (255, 0, 0)), atol=8)
    monkeypatch.delitem(Image.OPEN, "HEIF")
    monkeypatch.setattr(decoding, "_load_decoders", lambda: False)
    with pytest.raises(UnreadableImage, match=r"evt-torch\[heic\]"):
        read_image(path)
