"""Commands that write take turns, and one that fails has changed nothing."""

import os
import signal
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from samples import blobs

import evt_torch as evt
from evt_torch.cli import main
from evt_torch.saving import head_files, locking

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX locks and signals")


@pytest.fixture(autouse=True)
def _head(cli):
    z, labels = blobs(150)
    np.savez("train.npz", embeddings=z, labels=[f"c{x}" for x in labels])
    for shift, name in enumerate(["x", "y", "z"], start=1):
        np.savez(
            f"{name}.npz", embeddings=blobs(30, seed=shift)[0] + 20 * shift, labels=[name] * 30
        )
    cli("fit train.npz -o head --calibration 0.4")


def classes():
    return sorted(evt.load("head").class_names.values())


def everything():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@posix
def test_commands_at_once_wait_for_each_other(monkeypatch):
    Path("link").symlink_to("head")
    lines = ["teach head x.npz", "teach link y.npz", "teach head z.npz", "forget head c0"]
    waiting, codes = threading.Semaphore(0), []
    monkeypatch.setattr(locking, "note", lambda *_, **__: waiting.release())
    threads = [threading.Thread(target=lambda x=x: codes.append(main(x.split()))) for x in lines]
    with locking.changing(Path("head")):
        for thread in threads:
            thread.start()
            assert waiting.acquire(timeout=60)
    for thread in threads:
        thread.join()
    assert (codes, classes()) == ([0] * 4, ["c3", "c6", "x", "y", "z"])


def test_where_there_is_no_lock_the_later_one_refuses(cli, monkeypatch):
    monkeypatch.setattr(locking, "_lock", lambda *_: None)
    teach = evt.Head.teach

    def teach_while_another_forgets(*args, **kwargs):
        main(["forget", "head", "c0"])
        return teach(*args, **kwargs)

    monkeypatch.setattr(evt.Head, "teach", teach_while_another_forgets)
    assert "changed by another program" in cli("teach head x.npz", status=1).err
    assert classes() == ["c3", "c6"]


@posix
@pytest.mark.parametrize("line", ["teach head x.npz", "fit x.npz -o head"])
def test_a_signal_while_a_head_is_saved_lets_it_finish(cli, monkeypatch, line):
    save, before = head_files.save_file, signal.getsignal(signal.SIGTERM)
    names = set(everything())
    monkeypatch.setattr(
        head_files, "save_file", lambda *x: (os.kill(os.getpid(), signal.SIGTERM), save(*x))
    )
    cli(line)
    assert "x" in classes()
    assert (set(everything()), signal.getsignal(signal.SIGTERM)) == (names, before)


@posix
@pytest.mark.parametrize("line", ["score head x.npz -o x.csv", "discover head x.npz -o groups"])
def test_a_signal_while_anything_else_is_written_leaves_nothing(cli, monkeypatch, line):
    before = everything()
    monkeypatch.setattr(os, "fsync", lambda _: os.kill(os.getpid(), signal.SIGTERM))
    cli(line, status=128 + signal.SIGTERM)
    assert everything() == before


@pytest.mark.parametrize("output", ["groups", "groups.csv", "empty"])
def test_a_failed_report_leaves_nothing_that_blocks_the_next_try(cli, monkeypatch, output):
    Path("empty").mkdir()
    before, line = everything(), f"discover head x.npz -o {output} --report page.html"
    with monkeypatch.context() as broken:
        broken.setattr("evt_torch.cli.judge.write_text", lambda *_: Path("/").read_text())
        cli(line, status=1)
    assert everything() == before
    cli(line)


def test_a_full_standard_output_does_not_turn_a_saved_change_into_an_error(cli, monkeypatch):
    with monkeypatch.context() as broken:
        broken.setattr(sys, "stdout", Path("train.npz").open())  # noqa: SIM115
        assert main(["teach", "head", "x.npz"]) == 0
    assert "x" in classes()


def test_teach_says_what_covers_its_class_and_calibrate_does_that(cli):
    assert "evt-torch calibrate" in cli("teach head x.npz").out
    z, labels = blobs(90, seed=5)
    names = [*(f"c{x}" for x in labels), *["x"] * 30]
    np.savez("val.npz", embeddings=np.r_[z, blobs(30, seed=6)[0] + 20], labels=names)
    expected = evt.load("head").calibrate("val.npz").summary()
    assert cli("calibrate head val.npz").out.strip() == expected == evt.load("head").summary()
    assert "120 held-out samples" in expected


@posix
def test_the_lock_is_not_on_the_head_itself_and_leaves_no_file():
    import fcntl

    before = everything()
    with locking.changing(Path("head")), Path("head").open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)  # which would raise an error
    assert everything() == before
