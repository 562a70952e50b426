"""A random table of images gives one result: as it is, as folders, as embeddings, and cached."""

import csv
import random
import shutil
from pathlib import Path

import photos
import pytest
import torch
from warned import warns

import evt_torch as evt

pytestmark = pytest.mark.usefixtures("in_photos")

PREPROCESSING = evt.Preprocessing(12, 10, [0.5], [0.25])
CLASS_NAMES = ("café", "a, b", "x;y", "Moss", "two words", "犬", "1st", "it's")
SPELLINGS = {
    "as it is": lambda path: path,
    "Windows": lambda path: "D:\\photos\\" + path.replace("/", "\\"),
    "another machine": lambda path: f"/mnt/photos/{path}",
    "no extension": lambda path: path.removesuffix(".png"),
    "upper case": lambda path: path.upper(),
}


def attached():
    return evt.attach(photos.features(), preprocessing=PREPROCESSING)


def write_data(rng):
    """Write data/train and data/val, whose files have the same names, and a table of each."""
    names = dict(zip(photos.KNOWN, rng.sample(CLASS_NAMES, 3), strict=True))
    for split, first_owner in ("train", 100), ("val", 200):
        rows = []
        for number, file in enumerate(sorted(Path(split).glob("*/*"))):
            name, owner = names[file.parent.name], first_owner + number // 2
            # Each split has its own owners, but numbers their folders from 0.
            path = f"{split}/{name}/{number // 2}/frame{number % 2}.png"
            Path("data", path).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(file, f"data/{path}")
            rows.append({"image": path, "label": name, "owner": owner})
        write_table(rng, f"data/{split}.csv", rows)


def write_table(rng, path, rows):
    """Write the rows in a random order, spelling and layout."""
    spell = SPELLINGS[rng.choice(sorted(SPELLINGS))]
    titles = rng.sample(["image", "label", "owner", "note"], 4)
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16"])
    with Path(path).open("w", encoding=encoding, newline="") as file:
        writer = csv.DictWriter(file, titles, delimiter=rng.choice(",;\t|"))
        writer.writeheader()
        for row in rng.sample(rows, len(rows)):
            owner = rng.choice(["{}", "{}.0"]).format(row["owner"])
            note = rng.choice(["", "ok", "ok", "dark, blurred; redo"])
            writer.writerow(row | {"image": spell(row["image"]), "owner": owner, "note": note})


def owners_in_folder(split, first_owner):
    files = attached().embed(f"data/{split}").names
    return [first_owner + int(Path(name).parent.name) for name in files]


def outcome(model):
    """Return what a user sees of a model: its classes, its groups and its predictions."""
    rows = model.predict("test") + model.predict("strangers")
    assert "30 groups" in model.summary()
    numbers = torch.tensor([(row.score, row.p_value) for row in rows])
    return (sorted(model.class_names.values()), [row.class_name for row in rows]), numbers


@pytest.mark.parametrize("seed", range(10))
def test_all_routes_agree(seed):
    write_data(random.Random(seed))
    by_folder = attached().fit("data/train", groups=owners_in_folder("train", 100))
    by_folder.calibrate("data/val", groups=owners_in_folder("val", 200))
    expected_names, expected_numbers = outcome(by_folder)

    for split in "train", "val":
        attached().embed(f"data/{split}.csv", cache="cache").save(f"{split}.npz")
    routes = [
        {"data": "data/train.csv", "calibration": "data/val.csv"},
        {"data": "data/train.csv", "calibration": "data/val.csv", "cache": "cache"},
        {"data": "train.npz", "calibration": "val.npz"},
    ]
    for route in routes:
        names, numbers = outcome(attached().fit(**route, groups="owner"))
        assert names == expected_names
        torch.testing.assert_close(numbers, expected_numbers, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("seed", range(10))
def test_a_missing_file_is_never_answered(seed):
    rng = random.Random(seed)
    write_data(rng)
    model = attached().fit("train", calibration="val")
    before = model.predict("data/val.csv", cache="cache")
    gone = set(rng.sample(range(len(before)), rng.choice([1, 5, 15])))
    for row in gone:
        Path(before[row].path).unlink()

    kept = [answer for row, answer in enumerate(before) if row not in gone]
    with warns("unreadable_images", count=len(gone)):
        model.embed("data/val.csv", skip_unreadable=True).save("val.npz")
    for data, cache in ("data/val.csv", None), ("data/val.csv", "cache"), ("val.npz", None):
        answered = [answer for answer in model.predict(data, cache=cache) if answer.error is None]
        assert [Path(x.path).resolve() for x in answered] == [Path(x.path).resolve() for x in kept]
        assert [x.score for x in answered] == pytest.approx([x.score for x in kept], abs=1e-3)
