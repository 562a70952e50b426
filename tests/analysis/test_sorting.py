"""Scored images are copied into a folder for each answer."""

import errno
import os
import shutil
import unicodedata
from pathlib import Path

import photos
import pytest
from cli_parts import table

import evt_torch as evt

pytestmark = pytest.mark.usefixtures("in_photos")

NETWORK = f"--model {photos.__file__}:reordered"


def contents(folder):
    return {x.relative_to(folder): x.read_bytes() for x in Path(folder).rglob("*") if x.is_file()}


def test_score_sorts_copies_and_overwrites_nothing(cli, model):
    shutil.copytree("strangers/plum", "test/plum")  # whose names collide with those of the others
    shutil.copy("test/sky/00.png", "test/00.png")
    Path("test/broken.png").write_text("no image")
    Path("sorted/sky").mkdir(parents=True)
    Path("sorted/sky/00.png").write_text("earlier")
    before = contents("test")
    rows = table(cli(f"score head test --sort-into sorted {NETWORK}").out)
    found = contents("sorted")
    expected = [(x["label"] or "unknown", before[Path(x["name"])]) for x in rows if x["score"]]
    pairs = [(path.parent.name, content) for path, content in found.items()]
    assert sorted(pairs) == sorted([*expected, ("sky", b"earlier")])
    assert found[Path("sky/00.png")] == b"earlier"
    cli(f"score head test --sort-into sorted {NETWORK}")
    assert (contents("sorted"), contents("test")) == (found, before)
    assert "lies in test" in cli(f"score head test --sort-into test/x {NETWORK}", status=1).err


def test_no_class_name_leads_elsewhere_and_a_failure_leaves_nothing():
    names = ["../up", "Unknown", None, "..", "a/b", "a%2Fb"]
    rows = [evt.Answer("x", name, path="test/sky/00.png") for name in names]
    with pytest.raises(FileNotFoundError):
        evt.sort_into([*rows, evt.Answer("y", "z", path="gone.png")], "out/sorted")
    assert not Path("out").exists()
    assert len(evt.sort_into(rows, "out/sorted")) == len(list(Path("out").glob("sorted/*/*"))) == 6


def test_each_class_gets_a_folder_that_any_disk_can_tell_from_the_others():
    names = ["cat", "Cat", "CON", "nul.txt", "unknown", "unknown (class)", None]
    names += ["犬" * 90 + "a", "犬" * 90 + "b", "é", "e\u0301", "\x1b[2J", "end. "]
    rows = [evt.Answer("x", name, path="test/sky/00.png") for name in names]
    folders = list(evt.sort_into(rows, "sorted"))
    assert len({unicodedata.normalize("NFC", x).casefold() for x in folders}) == len(names)
    assert {"CON (class)", "nul (class).txt", "unknown", "unknown (class)"} < set(folders)
    assert all(x.isprintable() and len(x.encode()) <= 255 and x[-1] not in ". " for x in folders)

    before = contents("sorted")
    assert list(evt.sort_into(rows[::-1], "sorted")) == folders
    assert contents("sorted") == before


def test_files_of_one_name_are_each_opened_a_few_times(monkeypatch):
    rows = []
    for number in range(100):
        Path(f"case{number}").mkdir()
        Path(f"case{number}/frame.png").write_text(str(number))
        rows.append(evt.Answer("x", "a", path=f"case{number}/frame.png"))
    opened, plain = [], Path.open
    monkeypatch.setattr(Path, "open", lambda *x, **y: opened.append(x[0]) or plain(*x, **y))
    evt.sort_into(rows[:50], "sorted")
    evt.sort_into(rows, "sorted")
    assert len(opened) <= 3 * 150
    assert sorted(map(int, contents("sorted").values())) == list(range(100))


def test_a_command_that_fails_takes_its_copies_back(cli, model, monkeypatch):
    def full_disk(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    cli(f"score head test -o scores.csv --sort-into out/sorted {NETWORK}", status=1)
    assert not Path("out").exists()
    assert not Path("scores.csv").exists()


def test_no_control_code_in_a_name_reaches_the_terminal(cli):
    name = "\x1b]0;title\x07\x9b2J"
    for part in "train", "val", "test":
        Path(part, "sky").rename(Path(part, name))
    Path("test", name, "broken.png").write_text("no image")
    for line in (
        f"fit train -o head --calibration val {NETWORK} {photos.SIZE_FLAGS}",
        f"calibrate head val {NETWORK}",
        f"score head test --sort-into sorted {NETWORK}",
        f"evaluate head --known test --unknown strangers {NETWORK}",
    ):
        output = cli(line)
        assert not {"\x1b", "\x07", "\x9b"} & set(output.out + output.err), line
