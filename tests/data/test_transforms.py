"""Transforms are read as recipes that give the same pixels, or are not read at all."""

import json
from dataclasses import asdict

import numpy as np
import pytest
import timm
import torch
import transformers
from PIL import Image
from torchvision import models
from torchvision import transforms as v1
from torchvision.transforms import InterpolationMode, v2

import evt_torch as evt
from evt_torch.data import read_transform

NORMALIZE = v1.Normalize((0.4, 0.5, 0.6), (0.2, 0.3, 0.25))
TO_FLOAT = [v2.ToImage(), v2.ToDtype(torch.float32, scale=True)]

READABLE = {
    "usual": lambda: v1.Compose([v1.Resize(40), v1.CenterCrop(33), v1.ToTensor(), NORMALIZE]),
    "squashed": lambda: v1.Compose([v1.Resize((20, 30), InterpolationMode.BICUBIC), v1.ToTensor()]),
    "grey": lambda: v1.Compose([v1.Grayscale(), v1.Resize((28, 28)), v1.ToTensor()]),
    "unchanged": v1.ToTensor,
    "v2": lambda: v2.Compose([v2.Resize(40), v2.CenterCrop(32), *TO_FLOAT]),
    "v2, on tensors": lambda: v2.Compose([*TO_FLOAT, v2.Resize((32, 32))]),
    "weights": models.EfficientNet_B0_Weights.DEFAULT.transforms,
    "timm": lambda: timm.data.create_transform(64, interpolation="bicubic", crop_pct=0.9),
    "ViT": transformers.ViTImageProcessor,
    "ConvNeXt": lambda: transformers.ConvNextImageProcessor(size={"shortest_edge": 224}),
    "BiT": transformers.BitImageProcessor,
}
UNREADABLE = {
    "random": [v1.RandomHorizontalFlip(), v1.ToTensor()],
    "a function": [v1.ToTensor(), v1.Lambda(lambda x: 1 - x)],
    "crop first": [v1.CenterCrop(20), v1.Resize(32), v1.ToTensor()],
    "resized twice": [v1.Resize(8), v1.Resize(32), v1.ToTensor()],
    "normalised twice": [v1.ToTensor(), NORMALIZE, NORMALIZE],
    "from 0 to 255": [v2.ToImage(), v2.ToDtype(torch.float32)],
    "no tensor": [v1.Resize(32)],
    "aliased": [v1.ToTensor(), v1.Resize((32, 32), InterpolationMode.NEAREST)],
}


@pytest.mark.parametrize("name", READABLE)
def test_a_recipe_gives_the_pixels_of_its_transform(name):
    transform, rng = READABLE[name](), np.random.default_rng(5)
    recipe = read_transform(transform)
    assert evt.Preprocessing(**json.loads(json.dumps(asdict(recipe)))) == recipe
    for size in (231, 350), (333, 240), (60, 61):
        image = Image.fromarray(rng.integers(60, 200, (*size, 3), dtype=np.uint8))
        expected = transform(image)
        if not isinstance(expected, torch.Tensor):
            expected = torch.as_tensor(expected["pixel_values"][0])
        grey_levels = 255 * min(recipe.std) * (recipe(image) - expected).abs()
        assert grey_levels.max() < 3


@pytest.mark.parametrize("name", UNREADABLE)
def test_other_transforms_are_not_guessed(name):
    assert read_transform(v1.Compose(UNREADABLE[name])) is None


def test_a_processor_that_limits_the_long_side_is_not_read():
    assert read_transform(transformers.DetrImageProcessor()) is None
