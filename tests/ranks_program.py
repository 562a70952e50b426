"""Run on several ranks, in a folder of photos: shared passes against those of one process.

It prints a line per check passed.
"""

import io
import os
import warnings
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest import mock

import photos
import pytest
import torch
import torch.distributed as dist
from samples import assert_same
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset
from warned import warns

import evt_torch as evt
from evt_torch.cli import main as evt_torch
from evt_torch.data import all_gather, sharing
from evt_torch.data.distributed import leave_group

RANK = SIZE = None  # until `main` runs
RECIPE = evt.Preprocessing(12, 10, [0.5], [0.25])
FLAGS = f"--model {photos.__file__}:reordered --batch-size 7"


@contextmanager
def counting(fails_after=torch.inf):
    """Yield the sizes of the batches that go through a network on this rank."""

    def forward(self, x):
        if sum(sizes) > fails_after:
            raise RuntimeError("the card has fallen out")
        sizes.append(len(x) * (x.shape[-1] == 10))
        return plain(self, x)

    sizes, plain = [], nn.Conv2d.forward
    with mock.patch.object(nn.Conv2d, "forward", forward):
        yield sizes


def alone():
    return mock.patch.object(sharing, "ranks_share", return_value=False)


def attached(head=None, batch_size=7):
    options = {"preprocessing": RECIPE, "labels": "data", "batch_size": batch_size}
    return evt.attach(photos.reordered(), head, device="auto", **options)


def command(line):
    """Return the exit code, and what this rank printed on each stream."""
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as errors:
        return evt_torch(line.split()), out.getvalue(), errors.getvalue()


def check_commands():
    lines = [
        f"fit train --calibration val -o {{}}.head {FLAGS} {photos.SIZE_FLAGS}",
        f"embed test -o {{}}.npz {FLAGS} {photos.SIZE_FLAGS}",
        f"score {{}}.head test strangers {FLAGS}",
        "score {}.head shared.npz",
        f"evaluate {{}}.head --known test --unknown strangers --json {FLAGS}",
        f"teach {{}}.head new {FLAGS}",
    ]
    for line in lines:
        with counting() as sizes, mock.patch("os.fsync") as writing:
            code, out, errors = command(line.format("shared"))
        assert code == 0, errors
        if RANK:
            assert (out, errors, writing.called) == ("", "", False), errors
            continue
        with counting() as all_sizes, mock.patch.dict(os.environ, WORLD_SIZE="1"):
            expected = command(line.format("single"))
        assert (code, out.replace(" in shared.", " in single."), errors) == expected, (
            out,
            errors,
            expected,
        )
        assert sum(sizes) <= 0.7 * sum(all_sizes) or "teach" in line
    if RANK == 0:
        assert_same(*(evt.load(f"{x}.head").fitted.bank.rows for x in ("shared", "single")))
        assert not list(Path().glob(".*resume"))


def check_commands_that_differ_or_fail():
    folder = ["test", "strangers", "new"][RANK]
    code, out, _ = command(f"score shared.head {folder} {FLAGS}")
    assert (code, len(out.splitlines())) == (0, 1 + len(list(Path(folder).glob("*/*"))))

    for failing in 0, 1:
        with counting(10 if failing == RANK else torch.inf):
            code, _, errors = command(f"fit train -o failed.head {FLAGS} {photos.SIZE_FLAGS}")
        assert (code, "fallen out" in errors) == (1, True), errors
    with mock.patch("evt_torch.cli.inputs.load", side_effect=OSError if RANK else evt.load):
        assert command(f"score shared.head test {FLAGS}")[0] == 1
    assert not Path("failed.head").exists()


def life(model, **options):
    model.fit("train", calibration="val", **options)
    embedded = model.embed("test", skip_unreadable=True, **options)
    figures = model.evaluate("test", "strangers", **options).to_dict()
    return model.head.fitted.bank.rows, tuple(embedded), model.predict("test", **options), figures


def check_folders():
    # With 30, the third rank has no batch. With 1, there are several rounds.
    for batch_size, cache in (7, None), (30, None), (1, None), (7, "cache"):
        with alone(), counting() as all_sizes:
            expected = life(attached(batch_size=batch_size))
        with counting() as sizes:
            found = life(attached(batch_size=batch_size), cache=cache)
        assert found[2:] == expected[2:] or cache
        torch.testing.assert_close(found[:2], expected[:2])
        assert sum(sizes) < 0.7 * sum(all_sizes)
    with pytest.raises(ValueError, match=r"cannot read .*13\.png"):
        attached().embed("test")


def check_samplers():
    pixels = torch.randn(60, 3, 10, 10, generator=torch.Generator().manual_seed(0))
    for n in 59, 9:
        data = TensorDataset(pixels[:n], torch.arange(n) % 3)
        expected = attached(evt.GEVC()).fit(DataLoader(data, 4), calibration=0.4)
        loader = DataLoader(data, 4, sampler=DistributedSampler(data))
        with counting() as sizes:
            model = attached(evt.GEVC()).fit(loader, calibration=0.4)
        assert_same(model(pixels), expected(pixels))
        assert sum(sizes) < n or n < 10


def check_sharded_heads():
    whole = attached(evt.Fused()).fit("train", calibration="val")
    train, val = (whole.embed(part) for part in ("train", "val"))
    for data in ("train", "val"), (train, val):
        model = attached(evt.Fused(sharded=True)).fit(data[0], calibration=data[1])
        assert sum(all_gather(len(model.head.fitted.bank.rows))) == 60
        assert len(model.head.unshard().held_out.labels) == 60
        torch.testing.assert_close(model("strangers"), whole("strangers"), rtol=1e-4, atol=1e-4)


def check_own_data_and_own_networks():
    model = attached().fit("train")
    paths = sorted(Path("val").glob("*/*"))[RANK::SIZE]
    assert [row.path for row in model.predict(paths)] == list(map(str, paths))

    model.classifier[0].bias.add_(RANK / 10)
    with warns("ranks_differ"):
        found = model.embed("val").embeddings
    with alone():
        assert_same(found, model.embed("val").embeddings)


def check_failures():
    model = attached().fit("train")
    before = model("val")
    with counting(10 if RANK == 1 else torch.inf), pytest.raises(Exception, match="fallen out"):
        model.fit("val")
    assert_same(model("val"), before)
    assert len(model.predict("val")) == 60  # the ranks are still in step


def check_one_rank_alone():
    if RANK == 0:
        with mock.patch.object(sharing, "PATIENCE", 0.2), warns("ranks_absent"):
            assert len(attached().fit("train").head.fitted.bank) == 60
    dist.barrier()
    with counting() as sizes:
        attached().fit("train")
    assert sum(sizes) < 45


def main(backend):
    global RANK, SIZE
    RANK, SIZE = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    warnings.resetwarnings()
    warnings.simplefilter("ignore")
    warnings.simplefilter("default", evt.OpenSetWarning)
    warnings.filterwarnings("ignore", ".*(unreadable|accuracy|too few to guarantee)")
    for check in check_commands, check_commands_that_differ_or_fail:
        check()
        print(f"passed {check.__name__}", flush=True)
    if backend == "nccl":
        torch.cuda.set_device(RANK)
    dist.init_process_group(backend)
    for check in (
        *(check_folders, check_samplers, check_sharded_heads),
        *(check_own_data_and_own_networks, check_failures, check_one_rank_alone),
    ):
        check()
        print(f"passed {check.__name__}", flush=True)
    leave_group()
