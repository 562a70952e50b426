"""Decoding in a pool, and large JPEGs at a reduced scale, changes nothing that matters."""

import threading
from dataclasses import replace

import numpy as np
import photos
import pytest
import torch
from PIL import Image, JpegImagePlugin
from samples import assert_same
from torchvision import transforms
from torchvision.datasets import ImageFolder

import evt_torch as evt
from evt_torch.data.images import batching, read_batches
from evt_torch.data.images.loading import prepare_image

RECIPE = evt.Preprocessing(24, 20, [0], [1])


def save_photo(path, size=(803, 601), orientation=1, mode="RGB", seed=0):
    """Write a large JPEG with edges all over it, which would show any shift."""
    blocks = np.random.default_rng(seed).integers(0, 256, (9, 11, 3), dtype=np.uint8)
    exif = Image.Exif()
    exif[274] = orientation
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(blocks).resize(size, Image.NEAREST).convert(mode).save(path, exif=exif)
    return path


@pytest.fixture
def scales(monkeypatch):
    """By how much each JPEG was reduced as it was decoded."""

    def load_end(image):
        found.append(image.decoderconfig[0] if image.decoderconfig else 1)

    found = []
    monkeypatch.setattr(JpegImagePlugin.JpegImageFile, "load_end", load_end)
    return found


@pytest.mark.parametrize("orientation", [1, 3, 6, 7])
@pytest.mark.parametrize(
    ("size", "mode", "recipe", "scale"),
    [
        ((803, 601), "RGB", RECIPE, 8),
        ((299, 1001), "L", replace(RECIPE, interpolation="bicubic"), 4),
        ((803, 601), "RGB", evt.Preprocessing((20, 31), None, [0], [1]), 8),
        ((803, 601), "RGB", replace(RECIPE, as_viewed=False), 8),
        ((803, 601), "CMYK", RECIPE, 1),
        ((91, 95), "RGB", RECIPE, 1),
        ((4000, 200), "RGB", RECIPE, 1),
    ],
)
def test_a_draft_is_within_a_grey_level(size, mode, recipe, scale, orientation, scales, tmp_path):
    path = save_photo(tmp_path / "photo.jpg", size, orientation, mode)
    expected, expected_losses = prepare_image(path, recipe)
    found, losses = prepare_image(path, replace(recipe, draft=True))
    assert (scales, found.shape, losses) == ([1, scale], expected.shape, expected_losses)
    assert 255 * (found - expected).abs().mean() <= (1 if scale > 1 else 0)


@pytest.mark.slow
def test_a_head_records_whether_its_images_were_drafts(scales, tmp_path):
    def scales_of(model, image):
        scales.clear()
        model.predict(image)
        return set(scales)

    def attached(head=None, **options):
        return evt.attach(photos.features(), head, output="embedding", **options)

    paths = [save_photo(tmp_path / "photos/one" / f"{x}.jpg", seed=x) for x in range(20)]
    steps = transforms.Resize(24), transforms.CenterCrop(20), transforms.ToTensor()
    transform = transforms.Compose(steps)
    pixels = torch.stack([prepare_image(path, RECIPE)[0] for path in paths])
    for options, data, scale in (
        ({"preprocessing": transform}, paths, 8),
        ({"preprocessing": replace(RECIPE, draft=False)}, paths, 1),
        ({"preprocessing": transform}, pixels, 1),
        ({}, ImageFolder(tmp_path / "photos", transform), 1),
    ):
        model = attached(**options).fit(data)
        model.save(tmp_path / "head")
        assert ("reduced scale" in model.summary()) == (scale > 1)
        for again in {}, {"preprocessing": transform}:
            assert scales_of(attached(evt.load(tmp_path / "head"), **again), paths[0]) == {scale}

    with Image.open(paths[0]) as own:
        assert scales_of(attached(preprocessing=RECIPE).fit(paths), own) == {1}
        assert own.size == (803, 601)


@pytest.mark.parametrize(("threads", "workers"), [(1, 0), (5, 0), (1, 2)])
@pytest.mark.parametrize("prepare", [RECIPE, RECIPE.__call__], ids=["recipe", "function"])
@pytest.mark.filterwarnings("ignore:.*(fork|worker processes)")
def test_a_pool_keeps_the_order(prepare, threads, workers, photo_folder, monkeypatch):
    monkeypatch.setattr(batching, "thread_count", lambda: threads)
    paths = sorted(photo_folder.glob("train/*/*"))
    paths[7] = photo_folder / "gone.png"
    plan = [range(0, 9), [], [7], [40, 12], range(13, 40)]
    for wanted, batch in zip(plan, read_batches(paths, prepare, plan, workers), strict=True):
        assert batch.positions == [at for at in wanted if at != 7]
        assert list(batch.failed) == [at for at in wanted if at == 7]
        assert_same(list(batch.pixels), [RECIPE(Image.open(paths[at])) for at in batch.positions])


def test_files_are_decoded_together_but_a_users_function_runs_alone(photo_folder, monkeypatch):
    def decode_image(*arguments):
        together.wait(timeout=30)
        return plain(*arguments)

    def prepare(image):
        assert threading.current_thread() is caller
        return RECIPE(image)

    together, caller, plain = (
        threading.Barrier(3),
        threading.current_thread(),
        batching.decode_image,
    )
    monkeypatch.setattr(batching, "thread_count", lambda: 3)
    monkeypatch.setattr(batching, "decode_image", decode_image)
    (batch,) = read_batches(sorted(photo_folder.glob("train/*/*")), prepare, [range(9)])
    assert len(batch.pixels) == 9


def test_a_pass_that_is_left_ends_its_threads(photo_folder):
    model = evt.attach(photos.in_order(), preprocessing=RECIPE, labels="data", batch_size=2)
    model.fit(photo_folder / "train", progress=False)
    answers = model.predict_iter(photo_folder / "val")
    next(answers)
    assert any(x.name.startswith("evt_torch") for x in threading.enumerate())
    del answers
    assert not any(x.name.startswith("evt_torch") for x in threading.enumerate())
