"""Data and assertions that several test files use."""

import multiprocessing
import os
import socket
import subprocess
import sys
import time
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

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


def torchrun(*arguments):
    """What two processes on this machine print."""
    line = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--standalone"]
    line += ["--local-addr=127.0.0.1", *map(str, arguments)]
    one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
    return subprocess.check_output(line, text=True, timeout=200, env=one_thread)


def on_ranks(function, *arguments, ranks=2, trains=False):
    """Call `function` in processes with torchrun's variables, and return what each printed.

    They are forked where that is safe, which spares each of them the imports. Autograd does not
    survive a fork, so a function that `trains` is forked from a fresh process.
    """
    method = "forkserver" if trains or torch.cuda.is_available() else "fork"
    context = multiprocessing.get_context(method if sys.platform == "linux" else "spawn")
    context.set_forkserver_preload(["evt_torch.lightning"])
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with TemporaryDirectory() as folder:
        outputs = [Path(folder, str(rank)) for rank in range(ranks)]
        places = [(rank, ranks, port, outputs[rank]) for rank in range(ranks)]
        started = [context.Process(target=_rank, args=(*x, function, arguments)) for x in places]
        for process in started:
            process.start()
        # As torchrun's agent does. Its threads start only after the forks.
        _store = torch.distributed.TCPStore("127.0.0.1", port, None, True, wait_for_workers=False)
        deadline = time.monotonic() + 200
        while None in (codes := [x.exitcode for x in started]) and not any(codes):
            assert time.monotonic() < deadline or not [x.kill() for x in started], "the ranks hang"
            time.sleep(0.05)
        for process in started:
            process.kill()
        assert codes == [0] * ranks
        return [path.read_text() for path in outputs]


def _rank(rank, ranks, port, output, function, arguments):
    variables = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": ranks, "LOCAL_WORLD_SIZE": ranks}
    variables |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
    variables |= {"TORCHELASTIC_USE_AGENT_STORE": True, "TORCHELASTIC_RESTART_COUNT": 0}
    os.environ.update({name: str(value) for name, value in variables.items()})
    torch.set_num_threads(1)  # a forked process has lost OpenMP's threads
    sys.stderr = sys.__stderr__
    with output.open("w") as file, redirect_stdout(file):
        function(*arguments)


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


def change_spec(head, **changes):
    """Make a fitted head remember something else of its backbone."""
    head.remember(head.provenance.with_backbone(**changes))
