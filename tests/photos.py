"""Folders of tinted photos, and small networks that relate to their classes in different ways.

The command line builds the networks from this file too, as `photos.py:NAME`.
"""

from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import nn

TINTS = {
    "brick": (190, 60, 50),
    "moss": (60, 170, 70),
    "sky": (70, 120, 220),
    "lemon": (220, 215, 60),
    "plum": (150, 50, 170),
}
KNOWN = ("brick", "moss", "sky")
NEW = "lemon"  # before "moss" in the alphabet, so that sorting the names anew would show
STRANGER = "plum"
WIDTH = 36
SIZE_FLAGS = "--resize 12 --crop 10 --mean 0.5 --std 0.25"


def write_photos(root):
    """Write train/, val/ and test/ with the known classes, and new/, new_test/ and strangers/."""
    parts = dict.fromkeys(("train", "val", "test"), KNOWN)
    parts |= {"new": [NEW], "new_test": [NEW], "strangers": [STRANGER]}
    rng = np.random.default_rng(0)
    for part, names in parts.items():
        for name in names:
            (folder := Path(root, part, name)).mkdir(parents=True)
            for number in range(20):
                light = rng.normal(0, 8, 3)
                pixels = TINTS[name] + light + rng.normal(0, 25, (15, 19, 3))
                Image.fromarray(pixels.clip(0, 255).astype("u1")).save(folder / f"{number:02}.png")


def features():
    rng = np.random.default_rng(1)
    convolution = nn.Conv2d(3, WIDTH, 3).requires_grad_(False)
    for weight in convolution.parameters():
        weight.copy_(torch.tensor(rng.normal(0, 0.2, weight.shape)))
    return nn.Sequential(convolution, nn.ReLU(), nn.AdaptiveAvgPool2d(1), nn.Flatten())


def classifier_of(tints):
    """Return a network with one output for each tint, of which the nearest wins."""
    pixels = (torch.tensor(tints) / 255 - 0.5) / 0.25
    centres = features()(pixels[:, :, None, None].expand(-1, -1, 3, 3))
    final = nn.Linear(WIDTH, len(tints)).requires_grad_(False)
    final.weight.copy_(centres)
    final.bias.copy_(-centres.square().sum(dim=1) / 2)
    return nn.Sequential(*features(), final)


def in_order():
    return classifier_of([TINTS[name] for name in KNOWN])


def reordered():
    return classifier_of([TINTS[name] for name in ("sky", "brick", "moss")])


def many_outputs():
    """Return a network that has the known classes among others, one of them a twin of moss."""
    others = [(0, 0, 0), (255, 255, 255), (60, 178, 70), TINTS[NEW]]
    return classifier_of([*others, *(TINTS[name] for name in ("sky", "brick", "moss"))])


def other_classes():
    """Return a network whose outputs are shades of grey, which say nothing about the tints."""
    return classifier_of([(grey,) * 3 for grey in (0, 30, 120, 225, 255)])


GRAINS = {"felt": 0, "gravel": 1, "sand": 2, "straw": 3, "wool": 4, "moss": 5}


def write_textures(root):
    """Write the parts of `write_photos` with classes of any tint, which differ only in grain."""
    names = list(GRAINS)
    parts = dict.fromkeys(("train", "val", "test"), names[:4])
    parts |= {"new": names[4:5], "new_test": names[4:5], "strangers": names[5:]}
    rng = np.random.default_rng(0)
    for part, names in parts.items():
        for name in names:
            (folder := Path(root, part, name)).mkdir(parents=True)
            roughness = np.array([3 + 30 * ((GRAINS[name] + 1) >> bit & 1) for bit in range(3)])
            for number in range(16):
                noise = roughness * rng.choice([-1, 1], (16, 16, 3))
                pixels = rng.normal(128, 12, 3) + noise - noise.mean(axis=(0, 1))
                Image.fromarray(pixels.clip(0, 255).astype("u1")).save(folder / f"{number:02}.png")


def staged(seed=1, outputs=0):
    """Return four linear stages and their mean, which shows an image's tint but not its grain."""
    rng = np.random.default_rng(seed)
    layers = [nn.Conv2d(a, b, 1) for a, b in pairwise((3, 8, 10, 12, WIDTH))]
    stages = [nn.Sequential(layer, nn.Identity()) for layer in layers]
    network = nn.Sequential(*stages, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.ReLU())
    if outputs:
        network.append(nn.Linear(WIDTH, outputs))
    for weight in network.requires_grad_(False).parameters():
        weight.copy_(torch.tensor(rng.normal(0, 0.4, weight.shape)))
    return network


def other_staged():
    return staged(seed=2)


def staged_classifier():
    """Return `staged` with an output for each known tint, of which the nearest wins."""
    network = staged(outputs=3)
    pixels = (torch.tensor([TINTS[name] for name in KNOWN]) / 255 - 0.5) / 0.25
    centres = network[:-1](pixels[:, :, None, None])
    network[-1].weight.copy_(centres)
    network[-1].bias.copy_(-centres.square().sum(dim=1) / 2)
    return network
