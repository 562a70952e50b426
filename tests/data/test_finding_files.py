"""A table's paths map to files in one way, and a missing file is never replaced by another."""

import logging
import shutil
from pathlib import Path

import pytest
from PIL import Image

import evt_torch as evt
from evt_torch.data import as_source
from evt_torch.data.images import finding


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_images(*folders, n=6):
    """Write the same n names into each folder."""
    for folder in folders:
        Path(folder).mkdir(parents=True)
        for number in range(n):
            Image.new("RGB", (4, 4)).save(f"{folder}/{number}.png")


def write_table(cells, path="t.csv"):
    Path(path).write_text("image\n" + "".join(f"{cell}\n" for cell in cells))
    return path


def found(table):
    """Return the file of each row from the working folder, or None where there is none."""
    files = [Path(file).absolute() for file in as_source(table).images]
    return [x.relative_to(Path.cwd()).as_posix() if x.is_file() else None for x in files]


@pytest.mark.parametrize(
    "cell",
    [
        "tuesday/cam/{}.png",
        "tuesday/cam/{}",
        "TUESDAY\\cam\\{}.PNG",
        "D:\\inbox\\tuesday\\cam\\{}.png",
        "/mnt/inbox/tuesday/cam/{}.png",
    ],
)
@pytest.mark.parametrize("gone", [[0], [3], [1, 2]])
def test_a_namesake_does_not_stand_in_for_a_missing_file(cell, gone):
    write_images("monday/cam", "tuesday/cam")
    for number in gone:
        Path(f"tuesday/cam/{number}.png").unlink()
    expected = [None if number in gone else f"tuesday/cam/{number}.png" for number in range(6)]
    assert found(write_table(map(cell.format, range(6)))) == expected


def test_a_whole_folder_that_is_missing_stays_missing():
    write_images("train/a", "train/b", "val/a", "val/b", "val/c")
    cells = [f"train/{name}/{number}.png" for name in "abc" for number in range(6)]
    assert found(write_table(cells)) == [*cells[:12], *[None] * 6]


@pytest.mark.parametrize("start", ["tuesday", "train", "/data/train"])
def test_a_folder_of_another_name_is_taken_only_when_it_is_given(start):
    other = "monday" if start == "tuesday" else "val"
    write_images(f"{other}/cam")
    table = write_table(f"{start}/cam/{number}.png" for number in range(6))
    with pytest.raises(ValueError, match=r"does not exist; if .* is meant, name the folder"):
        as_source(table)
    assert found(evt.ImageTable(table, folder=other)) == [f"{other}/cam/{i}.png" for i in range(6)]


def test_paths_from_another_machine_say_where_they_lead(caplog):
    write_images("images")
    with caplog.at_level(logging.WARNING):
        files = found(write_table(f"/home/photos/{number}.png" for number in range(6)))
    assert files == [f"images/{number}.png" for number in range(6)]
    assert "/home/photos/0.png as images/0.png" in caplog.text


def test_a_bare_name_is_not_taken_from_a_folder_of_namesakes():
    write_images("images", n=20)
    Path("thumbnails").mkdir()
    shutil.move("images/7.png", "thumbnails")
    assert found(write_table(f"{number}.png" for number in range(20)))[6:8] == [
        "images/6.png",
        None,
    ]


def test_bare_names_are_found_in_the_folder_of_a_rare_class():
    write_images("common", n=20)
    Path("rare").mkdir()
    shutil.move("common/7.png", "rare")
    rows = [f"{number}.png,{'rare' if number == 7 else 'common'}\n" for number in range(20)]
    Path("t.csv").write_text("image,label\n" + "".join(rows))
    assert found("t.csv")[6:8] == ["common/6.png", "rare/7.png"]


def test_two_paths_never_share_a_file():
    write_images("images")
    table = write_table(f"/data/{day}/{number}.png" for number in range(6) for day in ("a", "b"))
    with pytest.raises(ValueError, match=r"may be '/data/a/0.png' or '/data/b/0.png'|no column"):
        as_source(table)


def test_the_work_for_a_path_does_not_grow_with_its_namesakes(monkeypatch):
    names_read = []
    plain = finding._plain
    monkeypatch.setattr(finding, "_plain", lambda parts: names_read.append(1) or plain(parts))
    counts = []
    for n in 60, 240:
        write_images(*(f"in{n}/case{case}" for case in range(n)), n=1)
        table = write_table((f"D:/data/case{case}/0.png" for case in range(n)), f"in{n}/t.csv")
        names_read.clear()
        assert found(table) == [f"in{n}/case{case}/0.png" for case in range(n)]
        counts.append(len(names_read))
    assert counts[1] <= 4 * counts[0]
