"""Tables that list images, as people save them, and folders with ordinary surprises."""

import re
import shutil
import warnings
from pathlib import Path

import pandas as pd
import photos
import pytest
from cli_parts import table
from warned import warns

import evt_torch as evt
from evt_torch.data import as_source

pytestmark = pytest.mark.usefixtures("in_photos")

RECIPE = evt.Preprocessing(12, 10, [0.5], [0.25])
NETWORK = f"--model {photos.__file__}:reordered"


def flatten(folder="data/images", source="train"):
    """Copy the classes' images into one folder, and return each one's stem and class."""
    Path(folder).mkdir(parents=True)
    pairs = [(f"é{i:03}", x.parent.name) for i, x in enumerate(sorted(Path(source).glob("*/*")))]
    for (stem, _), file in zip(pairs, sorted(Path(source).glob("*/*")), strict=True):
        shutil.copy(file, f"{folder}/{stem}.png")
    return pairs


def write(header, row, pairs, path="data/labels.csv", encoding="utf-8"):
    lines = [header] * bool(header) + [row.format(*pair, i) for i, pair in enumerate(pairs)]
    Path(path).write_text("\r\n".join(lines), encoding)
    return path


def read(data, **options):
    images = as_source(data, needs_classes=True, **options)
    assert all(Path(file).is_file() for file in images.images)
    return [(Path(x).stem, label) for x, label in zip(images.images, images.targets, strict=True)]


@pytest.mark.parametrize(
    ("header", "row", "encoding"),
    [
        ("file,label", "images/{}.png,{}", "utf-8"),
        ("Label;Image", "{1};images\\{0}.PNG", "utf-8-sig"),
        ("id\tbreed", "{}\t{}", "utf-16"),
        ("", "{}.png|{}", "utf-8"),
        ("My photos,,\r\n\r\n,path,CLASS", "{2},C:\\Users\\a\\IMAGES\\{0}.png,{1}", "utf-8"),
        ("sep=;\r\nname;note;category", '"./images/{0}.png";"a, b; {2}";{1}', "utf-8"),
        ("id,width,image,label,", "{2},19.5,{0},{1},", "utf-8"),
        ("file,label", "/old/place/{}.png,{}", "utf-8"),
    ],
)
def test_a_table_is_read_as_it_was_saved(header, row, encoding):
    pairs = flatten()
    assert read(write(header, row, pairs, encoding=encoding)) == pairs


def test_cp1252_and_parquet():
    pairs = flatten()
    with warns("assumed_encoding"):
        assert read(write("file;label", "{};{}", pairs, encoding="cp1252")) == pairs
    pd.DataFrame(pairs, columns=["image", "kind"]).to_parquet("data/labels.parquet")
    assert read("data/labels.parquet") == pairs


def test_the_folder_that_is_named_after_the_table_wins_and_others_are_not_guessed():
    pairs = flatten("data/train_images")
    flatten("data/test_images", "test")
    Path("data/train_images/é007.png").unlink()
    images = as_source(write("id,label", "{},{}", pairs, "data/train.csv")).images
    assert [x.parent.name for x in images if x.is_file()] == ["train_images"] * 59
    with pytest.raises(ValueError, match=r"may be .*test_images.* or .*train_images"):
        as_source(write("id,label", "{},{}", pairs))
    assert read(evt.ImageTable("data/labels.csv", folder="data/test_images")) == pairs


def test_a_missing_file_is_not_taken_from_another_class():
    Path("train/moss/03.png").unlink()
    pairs = [(f"{name}/{n:02}", name) for name in photos.KNOWN for n in range(5)]
    model = evt.attach(photos.reordered(), preprocessing=RECIPE, labels="data")
    with warns("unreadable_images", count=1, n=15):
        model.fit(write("file,label", "{}.png,{}", pairs, "train/labels.csv"))


def test_numbers_stay_the_labels_and_match_folders_of_those_names():
    number = {"brick": 2, "moss": 10, "sky": 7}
    pairs = [(stem, number[name]) for stem, name in flatten()]
    model = evt.attach(photos.features(), preprocessing=RECIPE)
    model.fit(write("file,label", "{},{}.0", pairs))
    assert model("test/moss/00.png").label.tolist() == [10]
    for name, label in number.items():
        Path("test", name).rename(f"test/{label}")
    assert model.evaluate("test").to_dict()["accuracy"] == 1


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("file,breed,owner", "{},{},{}", "it has breed, owner"),
        ("file,label", "{0},", "no label in line 2"),
        ("file,label", "é000,{1}", "one image two classes, in lines 2 and 22"),
        ("file,label", "x{},{}", "no column of .* leads to images"),
    ],
)
def test_errors_show_what_was_found(header, row, message):
    with pytest.raises(ValueError, match=message):
        read(write(header, row, flatten()))


def test_a_row_for_each_box_counts_once_and_the_group_column_is_no_label():
    pairs = flatten()
    path = write("file,breed,owner", "{},{},{}", pairs * 2)
    assert read(path, groups="Owner") == read(evt.ImageTable(path, labels="BREED")) == pairs


def test_a_table_in_a_flat_folder_gives_its_classes_or_a_warning():
    pairs = flatten()
    write("file,label", "{},{}", pairs[::-1])
    assert read("data") == pairs
    write("file,label", "{},{}", pairs[1:])
    with warns("unused_table", reason=re.compile("é000.png")):
        as_source("data", needs_classes=True)


def test_every_command_takes_the_table(cli):
    write("file;kind;shop", "{};{};{}", flatten(), "data/all.csv")
    write("file,label", "{},{}", flatten("other/x", "test"), "labels.csv")
    flags = f"{NETWORK} {photos.SIZE_FLAGS}"
    assert "has to be in a folder above" in cli("fit data/all.csv -o head", status=1).err
    assert (
        "in 24 groups"
        in cli(f"fit data/all.csv -o head --calibration .4 --groups shop {flags}").out
    )
    assert "is 100.0%" in cli(f"evaluate head --known other/x --labels labels.csv {NETWORK}").out
    rows = table(cli(f"score head data/all.csv {NETWORK}").out)
    assert (rows[0]["name"], rows[0]["label"], len(rows)) == ("images/é000.png", "brick", 60)
    cli(f"embed data/all.csv --label-column kind -o all.npz {flags}")
    assert "named brick" in cli("fit all.npz -o head").out


def test_a_table_of_embeddings_whose_rows_are_named_after_images_stays_one(cli):
    model = evt.attach(photos.features(), preprocessing=RECIPE).fit("train")
    model.save("head")
    embedded = model.embed("test")
    pd.DataFrame(embedded.embeddings).assign(path=embedded.names).to_csv("test/z.csv", index=False)
    assert len(table(cli("score head test/z.csv").out)) == 60  # which has no network to run


def test_classes_further_down_are_pointed_out():
    Path("data/pets").mkdir(parents=True)
    Path("train").rename("data/pets/images")
    with warns(
        "classes_further_down", folder=Path("data/pets/images"), subfolders="brick, moss, sky"
    ):
        as_source("data", needs_classes=True)


@pytest.mark.parametrize("name", ["{}/{}_mask.png", "{}/{}-seg_1.jpg", "masks/{1}.png"])
def test_masks_are_pointed_out(name):
    for file in sorted(Path("new").glob("*/*")):
        (mask := Path("new", name.format(file.parent.name, file.stem))).parent.mkdir(exist_ok=True)
        shutil.copy(file, mask)
    with warns("masks", count=20, n=40):
        as_source("new", needs_classes=True)


def test_views_and_a_class_of_masks_are_no_masks():
    Path("train/mask").mkdir()
    for number, file in enumerate(sorted(Path("train").glob("[bms][roak][isy]*/*"))):
        shutil.copy(file, f"train/mask/face{number}.png")
        shutil.copy(file, file.with_stem(f"{file.stem}_left"))
        file.rename(file.with_stem(f"{file.stem}_right"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        as_source("train", needs_classes=True)


def test_each_folder_is_read_once_under_its_own_name():
    Path("train/brick/a_link").symlink_to("../sky")
    Path("train/sky/up").symlink_to("..")
    Path("train/lemon").symlink_to("../new/lemon")
    targets = as_source("train").targets.tolist()
    assert targets == [x for x in ("brick", "lemon", "moss", "sky") for _ in range(20)]


def test_folders_may_nest_deeper_than_python_recurses():
    folders = [Path("deep", *"a" * depth) for depth in range(1100)]
    for folder in folders:
        folder.mkdir()
    shutil.copy("train/sky/00.png", folders[-1])
    try:
        assert len(as_source("deep", needs_classes=True)) == 1
    finally:  # `rmtree` would recurse
        (folders[-1] / "00.png").unlink()
        for folder in reversed(folders):
            folder.rmdir()


def test_of_titles_that_differ_only_in_case_the_first_holds_the_classes():
    pairs = flatten()
    assert read(write("file,Label,label", "images/{0}.png,{1},x", pairs)) == pairs


def test_a_class_name_in_parquet_keeps_its_spaces():
    pairs = [(stem, f"{name} ") for stem, name in flatten()]
    pd.DataFrame(pairs, columns=["image", "kind"]).to_parquet("data/labels.parquet")
    assert read("data/labels.parquet") == pairs
