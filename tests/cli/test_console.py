"""What the command says when it fails, and how it prints names that a console lacks."""

import errno
import io
import sys
from pathlib import Path

import numpy as np
import photos
import pytest
from samples import blobs

import evt_torch as evt
from evt_torch.cli import main

Z, LABELS = blobs()


@pytest.fixture(autouse=True)
def _head(cli):
    np.savez("train.npz", embeddings=Z, labels=np.array(["żubr", "猫", "b"])[LABELS // 3])
    cli("fit train.npz -o head --calibration 0.3")


@pytest.mark.parametrize(
    "line", ["--traceback score head absent.npy", "score head absent.npy --traceback"]
)
def test_traceback_shows_where_an_error_arose(cli, line):
    *trace, last = cli(line, status=1).err.splitlines()
    assert trace[0].startswith("Traceback")
    assert last == "evt-torch: absent.npy does not exist; check the path"


def test_only_the_networks_own_errors_are_blamed_on_it(cli, photo_folder, monkeypatch):
    line = f"fit {photo_folder}/train -o other --model {photos.__file__}:in_order --mean 0 --std 1"
    assert "failed on inputs of the shape (8, 3, 2, 2)" in cli(line, "--crop", 2, status=1).err
    for error in RuntimeError, KeyError:

        def fail(*_, error=error):
            raise error("no luck")

        monkeypatch.setattr(evt.Fused, "_fit_scorer", fail)
        (text,) = cli(line, "--crop", 8, status=1).err.splitlines()
        assert text.startswith(f"evt-torch: {error.__name__}: ")
        assert text.endswith("--traceback shows where")


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("fit train.npz -o other", rb"\u017cubr"),
        ("teach head new.npz", rb"Taught \u0142o\u015b"),
        ("forget head b", rb"\u732b"),
        ("evaluate head --known known.npz --unknown new.npz", rb"\u0142o\u015b"),
        ("score head known.npz", "żubr".encode()),
        ("discover head new.npz", "łoś 7".encode()),
    ],
)
def test_any_name_is_printed_on_any_console(line, expected, monkeypatch):
    names = [f"łoś {number}" for number in range(40)]
    np.savez("new.npz", embeddings=Z[:40] / 4 + 9, labels=["łoś"] * 40, names=names)
    np.savez("known.npz", embeddings=blobs(seed=4)[0])
    for name in "stdout", "stderr":
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    assert main(line.split()) == 0
    assert expected in sys.stdout.buffer.getvalue()


@pytest.mark.parametrize(
    "line",
    [
        "fit {0}/train -o locked/head",
        "embed {0}/train -o locked/train.npz",
        "score no-head {0}/test -o locked/scores.csv",
        "evaluate no-head --known {0}/test --report locked/page.html",
        "discover no-head {0}/test -o locked",
        "teach no-head {0}/new -o locked/head",
    ],
)
def test_an_output_that_cannot_be_written_is_refused_first(cli, line, photo_folder, monkeypatch):
    def refusing(path, *arguments, **options):
        if "locked" in str(path):  # permissions would not stop root
            raise OSError(errno.EROFS, "Read-only file system")
        return plain(path, *arguments, **options)

    Path("locked").mkdir()
    plain = Path.mkdir
    monkeypatch.setattr(Path, "mkdir", refusing)
    assert "locked (Read-only file system)" in cli(line.format(photo_folder), status=1).err
