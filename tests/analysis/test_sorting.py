"""Scored images are copied into a folder for each answer."""

import shutil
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


SIZES = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1, "patch_size": 4}
SIZES |= {"num_attention_heads": 2, "image_size": 8}
