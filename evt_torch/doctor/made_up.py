"""Made-up embeddings, images and a network, which are the same on every machine."""

from itertools import pairwise

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from ..data import Preprocessing

N_CLASSES = 8
SIDE = 32
PREPROCESSING = Preprocessing(SIDE, SIDE, [0.5], [0.25])
CHANNELS = (3, 16, 32, 64)


def embeddings(n: int, width: int, seed: int) -> tuple[Tensor, Tensor]:
    """Return `n` samples and their labels. As in real ones, a few directions vary most."""
    means = np.random.default_rng(0).standard_normal((N_CLASSES, width), np.float32)
    labels = np.arange(n) % N_CLASSES
    samples = np.random.default_rng(seed).standard_normal((n, width), np.float32)
    samples += means[labels]
    samples /= np.sqrt(np.arange(1, width + 1, dtype=np.float32))
    return torch.from_numpy(samples), torch.from_numpy(labels)


def images(n: int, seed: int) -> tuple[list[Image.Image], list[int]]:
    """Return `n` noisy images and their labels. Each class has its own colour."""
    colours = np.random.default_rng(0).uniform(40, 215, (N_CLASSES, 3))
    labels = np.arange(n) % N_CLASSES
    rng = np.random.default_rng(seed)
    light = rng.normal(colours[labels], 8)
    pixels = rng.normal(light[:, None, None], 25, (n, SIDE, SIDE, 3))
    return [Image.fromarray(x) for x in pixels.clip(0, 255).astype(np.uint8)], labels.tolist()


def network() -> nn.Sequential:
    """Return a small CNN on the CPU, which gives an embedding."""
    rng = np.random.default_rng(0)
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(CHANNELS):
        convolution = nn.Conv2d(inputs, outputs, 3, stride=2, bias=False, device="cpu")
        weight = rng.normal(0, (2 / (9 * inputs)) ** 0.5, convolution.weight.shape)
        convolution.requires_grad_(False).weight.copy_(torch.from_numpy(weight))
        layers += [convolution, nn.ReLU()]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten()).eval()
