"""Tensors that were normalised otherwise than the fitted ones are noticed, and no others."""

import photos
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from lightning_parts import Job, trainer
from samples import small_cnn
from torch.nn import functional as F
from torch.utils.data import ConcatDataset, DataLoader, TensorDataset
from warned import warns

import evt_torch as evt
from evt_torch.data.spec import PixelScale
from evt_torch.lightning import OpenSetCallback

IMAGENET = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


def pixels(n=60, seed=0, low=0, high=256):
    return torch.randint(low, high, (n, 3, 12, 12), generator=torch.Generator().manual_seed(seed))


def normalised(x, mean=IMAGENET[0], std=IMAGENET[1]):
    mean, std = (torch.tensor(values).reshape(-1, 1, 1) for values in (mean, std))
    return (x / 255 - mean) / std


def blurred(x):
    return F.interpolate(x.float(), size=11, mode="bilinear")


OTHERWISE = {
    "0 to 255": lambda x: x.float(),
    "0 to 1": lambda x: x / 255,
    "-1 to 1": lambda x: normalised(x, 0.5, 0.5),
    "CIFAR's": lambda x: normalised(x, (0.4914, 0.4822, 0.4465), (0.2023, 0.1994, 0.2010)),
    "no mean": lambda x: normalised(x, 0.0),
    "not divided by 255": lambda x: normalised(255 * x),
}


@pytest.fixture(scope="module")
def fitted():
    torch.manual_seed(0)
    return evt.attach(small_cnn()).fit(normalised(pixels()))


@pytest.mark.parametrize("way", OTHERWISE)
def test_another_normalisation_is_noticed_by_every_call(fitted, way):
    new = OTHERWISE[way](pixels(seed=1))
    known = normalised(pixels(seed=2))
    for call in fitted, fitted.predict, fitted.embed, lambda x: fitted.evaluate(known, x):
        with warns("other_scale"):
            call(new)
    with warns("other_scale"):
        evt.attach(small_cnn()).fit(known, calibration=new)


def test_also_in_one_part_of_a_data_set_and_after_saving(fitted, tmp_path):
    fitted.save(tmp_path / "head")
    model = evt.attach(fitted.classifier, evt.load(tmp_path / "head"))
    parts = normalised(pixels(128, 1)), pixels(64, 2) / 255
    with warns("other_scale"):
        model.predict(ConcatDataset(map(TensorDataset, parts)))


def test_the_callback_notices_it_in_the_unknowns():
    def loader(x):
        return DataLoader(TensorDataset(x, torch.arange(len(x)) % 3), 16)

    callback = OpenSetCallback(bank=loader(normalised(pixels())), unknown=loader(pixels() / 255))
    with warns("other_scale"):
        trainer(callback).validate(Job(), loader(normalised(pixels(seed=1))), verbose=False)


@pytest.mark.parametrize(("fit_scale", "new_scale"), [(1 / 255, 1), (1, 1 / 255)])
def test_where_resizing_has_blurred_the_steps_the_range_tells(fit_scale, new_scale):
    model = evt.attach(small_cnn()).fit(blurred(pixels()) * fit_scale)
    with warns("other_scale"):
        model(blurred(pixels(seed=1)) * new_scale)


@given(st.integers(0, 255), st.integers(1, 256), st.integers(1, 9), st.integers(0, 99))
def test_no_picture_is_mistaken_for_another_normalisation(low, levels, n, seed):
    dim = PixelScale.of(normalised(pixels(low=100, high=150)))
    images = normalised(pixels(n, seed, low, min(low + levels, 256)))
    for fitted_scale in dim, PixelScale.given_by(evt.Preprocessing()):
        for x in images, images.half(), images.bfloat16().float(), blurred(images):
            assert not PixelScale.of(x).is_unlike(fitted_scale)


def test_the_step_is_that_of_the_normalisation():
    images = normalised(pixels()).contiguous(memory_format=torch.channels_last)
    assert PixelScale.of(images).step == pytest.approx([1 / 255 / x for x in IMAGENET[1]], 1e-4)


@pytest.mark.parametrize("batch_size", [1, 59])
def test_images_that_are_each_standardised_have_no_step(batch_size):
    def standardised(x):
        return F.layer_norm(x.float(), x.shape[1:])

    images = torch.cat([pixels(1, seed, high=100 + 2 * seed) for seed in range(60)])
    model = evt.attach(small_cnn(), batch_size=batch_size).fit(standardised(images))
    assert len(model(standardised(pixels(1, 99, high=60))).score) == 1


def test_a_recorded_preprocessing_says_what_to_expect(model):
    raw = pixels(20)[:, :, :10, :10]
    model(normalised(raw, 0.5, 0.25))
    with warns("other_scale"):
        model(raw.float())
    with warns("other_scale"), pytest.raises(RuntimeError) as failure:
        model(raw.byte())
    assert "uint8" in failure.value.__notes__[0]
    with warns("other_scale"):
        evt.attach(photos.reordered(), preprocessing=model.preprocessing).fit(raw.float())
