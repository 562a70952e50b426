"""Small networks on 40 columns, with the endings that real ones have."""

import numpy as np
import torch
from samples import blobs
from torch import nn
from torch.nn import functional as F

WIDTH = 48


def rows(n=240, seed=0):
    """Three classes, with the labels 0, 1 and 2."""
    z, labels = blobs(n, 40, seed)
    return torch.tensor(z).float(), torch.tensor(labels // 3)


def trained(network, x=None, y=None):
    x, y = rows() if x is None else (x, y)
    optimizer = torch.optim.Adam(network.parameters(), 0.01)
    for _ in range(25):
        optimizer.zero_grad()
        F.cross_entropy(network(x), y).backward()
        optimizer.step()
    return network.eval()


class Net(nn.Module):
    """`body` gives the true embedding, and `finish(self, embedding)` the output."""

    def __init__(self, finish=None, **parts):
        super().__init__()
        self.body, self.finish = nn.Sequential(nn.Linear(40, WIDTH), nn.Tanh()), finish
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x):
        z = self.body(x)
        return self.fc(z) if self.finish is None else self.finish(self, z)


class Cosine(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(3, WIDTH))

    def forward(self, z, labels=None):
        assert labels is None, "an ArcFace margin would leak the label"
        return 16 * F.linear(F.normalize(z), F.normalize(self.weight))


class Adapted(nn.Module):
    def __init__(self):
        super().__init__()
        self.base, self.down, self.up = nn.Linear(WIDTH, 3), nn.Linear(WIDTH, 2), nn.Linear(2, 3)

    def forward(self, z):
        return self.base(z) + self.up(self.down(z))


def linear(outputs=3):
    return nn.Linear(WIDTH, outputs)


MISREAD_BY_0_2 = {
    "features": lambda: Net(fc=nn.Identity()),
    "cosine": lambda: Net(fc=Cosine()),
    "adapter": lambda: Net(fc=Adapted()),
}


def many_classes(classes, seed, outputs=30):
    """A linear classifier, and 100 rows of each of `classes`. Class c looks like class c + 15."""
    rng = np.random.default_rng(0)
    centres = np.tile(rng.normal(size=(outputs // 2, 40)), (2, 1))
    centres = torch.tensor(centres + 0.45 * rng.normal(size=centres.shape)).float()
    layer = nn.Linear(40, outputs).requires_grad_(False)
    layer.weight.copy_(centres)
    layer.bias.copy_(-centres.square().sum(dim=1) / 2)
    labels = torch.as_tensor(classes).repeat_interleave(100)
    noise = torch.randn(len(labels), 40, generator=torch.Generator().manual_seed(seed))
    return layer, centres[labels] + noise, labels
