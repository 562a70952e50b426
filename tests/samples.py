"""Data and assertions that several test files use."""

import os
import subprocess
import sys
from functools import partial

import numpy as np
import torch
from torch import nn

import evt_torch as evt
from evt_torch.data.images.decoding import as_rgb, opened

K = 10


def blob_classifier(columns=8):
    """A linear layer that tells the `blobs` apart. Its other four outputs never win."""
    centres = torch.tensor(3 * np.random.default_rng(99).normal(size=(3, columns)), device="cpu")
    linear = nn.Linear(columns, 7, device="cpu").requires_grad_(False)
    linear.weight.zero_()[::3] = centres / 3
    linear.bias.fill_(-50)[::3] = -centres.square().sum(dim=1) / 6
    return linear


def fused(**settings):
    """With a layer for each width that the tests use, of which `fit` picks one."""
    head = evt.Fused(**settings)
    head._linears = tuple(map(blob_classifier, (1, 2, 3, 4, 5, 8, 40, 48, 64, 512)))
    return head


HEADS = {
    "GEVC": evt.GEVC,
    "GPDC": partial(evt.GPDC, k=K),
    "EVM": partial(evt.EVM, k=K),
    "Fused": fused,
}


def blobs(n=300, columns=8, seed=0):
    """Three Gaussian classes with the labels 0, 3 and 6, in float64."""
    rng = np.random.default_rng(seed)
    classes = rng.permutation(n) % 3
    centres = 3 * np.random.default_rng(99).normal(size=(3, columns))
    return centres[classes] + rng.normal(size=(n, columns)), 3 * classes


def queries(n=120, columns=8, seed=1):
    """Points that range from known to far outside."""
    z, _ = blobs(n, columns, seed)
    noise = np.random.default_rng(seed + 1).normal(size=z.shape)
    return z + noise * np.linspace(0, 1.7, n)[:, None] ** 3


def small_cnn():
    return nn.Sequential(
        nn.Conv2d(3, 8, 3),
        nn.BatchNorm2d(8),
        nn.ReLU(),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Dropout(0.5),
        nn.Linear(8, 3),
    )


def pictures(n=48, side=8):
    return torch.randn(n, 3, side, side), torch.arange(n) % 3


def torchrun(*arguments, ranks=2):
    """What this many processes on this machine print."""
    line = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}"]
    line += ["--standalone", "--local-addr=127.0.0.1", *map(str, arguments)]
    one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
    return subprocess.check_output(line, text=True, timeout=200, env=one_thread)


def assert_same(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def assert_well_formed(verdict, n, alpha=0.05):
    """The convention that every result follows."""
    label, score, p_value, unknown = verdict
    assert [field.shape for field in verdict] == [(n,)] * 4
    assert [field.dtype for field in verdict] == [torch.int64, *[torch.float32] * 2, torch.bool]
    assert score.isfinite().all()
    assert ((p_value >= 0) & (p_value <= 1)).all()
    assert (p_value[score.argsort()].diff() <= 0).all()
    assert torch.equal(unknown, p_value <= alpha)
    assert torch.equal(unknown, label == -1)


def read_image(path, as_viewed=True, value_range=None):
    """Return an image file as the package decodes it."""
    with opened(path) as image:
        return as_rgb(image, as_viewed, value_range)
