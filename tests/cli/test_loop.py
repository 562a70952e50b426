"""Discovering, teaching and forgetting a class with no Python."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import photos
import pytest
from cli_parts import Page, table
from samples import blobs
from sklearn.metrics import roc_auc_score

import evt_torch as evt

MODEL = f"--model {photos.__file__}:reordered"


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture
def fitted(cli, photo_folder):
    """A head, and an inbox in which known images and lemons have the same file names."""
    shutil.copytree(photo_folder, ".", dirs_exist_ok=True)
    cli(f"fit train -o head --calibration val {MODEL} {photos.SIZE_FLAGS}")
    for part in "test", "new", "new_test":
        shutil.copytree(part, f"inbox/{part}")


def test_once_round_the_loop(cli, fitted):
    inbox = contents("inbox")
    output = cli(f"discover head inbox -o found --report page.html {MODEL}")
    assert "evt-torch teach head found" in output.err
    assert contents("inbox") == inbox
    assert [path.name for path in Path("found").iterdir()] == ["group-00"]
    lemons = {data for path, data in inbox.items() if photos.NEW in path.parts}
    copies = set(contents("found").values())
    assert copies <= lemons
    assert len(copies) > 30
    page = Page(Path("page.html"))
    assert sum(tag == "img" for tag, _ in page.tags) == 32 + 4
    assert "the nearest known class is" in page.text

    Path("found/group-00").rename("found/lemon")
    shutil.copytree("test/sky", "found/sky")
    output = cli(f"teach head found {MODEL}")
    assert "Added to sky: 20 samples." in output.out
    assert "held out to calibrate" in output.out
    assert "does not cover" not in output.out
    assert "treated as" not in output.out  # as of rows that might be a table
    head = evt.load("head")
    n_held_out = int((head.held_out.labels == 3).sum())
    assert n_held_out + int((head.fitted.bank.labels == 3).sum()) == len(copies)
    assert n_held_out > 8
    assert len(head.metadata["training"]["files"]) == len(head.fitted.bank)
    labels = [row["label"] for row in table(cli(f"score head new {MODEL}").out)]
    assert labels.count("lemon") > 16
    assert "No new class" in cli(f"discover head inbox {MODEL}").err

    cli("forget head lemon")
    assert {row["verdict"] for row in table(cli(f"score head new {MODEL}").out)} == {"unknown"}


def test_a_few_images_all_go_to_the_bank_and_the_summary_says_so(cli, fitted):
    for path in sorted(Path("new/lemon").iterdir())[3:]:
        path.unlink()
    summary = " ".join(cli(f"teach head new {MODEL}").out.split())
    assert "Taught lemon: 3 samples." in summary
    assert "does not cover the added lemon" in summary


def test_nothing_is_overwritten_and_a_failure_harms_no_file(cli, fitted, monkeypatch):
    before = contents(".")
    for line, message in {
        f"discover head inbox -o new {MODEL}": "is not overwritten",
        f"discover head inbox --report head {MODEL}": "is not overwritten",
        f"teach head new/lemon {MODEL}": "has no class folders",
        "forget head sky lime": "no class 'lime'; name one of brick, moss, sky",
        "forget head brick moss sky": "all that the bank holds",
    }.items():
        assert message in cli(line, status=1).err

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(shutil, "copyfileobj", interrupt)
    monkeypatch.setattr("evt_torch.saving.head_files.save_file", interrupt)
    for line in (
        f"discover head inbox -o found {MODEL}",
        f"teach head new {MODEL}",
        "forget head sky",
    ):
        cli(line, status=130)
    assert {path: data for path, data in contents(".").items() if path.suffix != ".pyc"} == before


def test_the_loop_on_a_table_with_numbered_classes(cli):
    rows, labels = blobs(600)
    pd.DataFrame(rows).add_prefix("x").assign(label=labels).to_csv("train.csv", index=False)
    cli("fit train.csv -o head --calibration 0.3")
    new = np.random.default_rng(0).normal(size=(70, 8)) + 4
    traffic = pd.DataFrame(np.r_[blobs(200, seed=5)[0], new]).add_prefix("x")
    traffic.to_csv("traffic.csv", index=False)
    printed = cli("discover head traffic.csv").out
    cli("discover head traffic.csv -o found --report page.html")
    assert Path("found/groups.csv").read_text() == printed
    groups = np.array([int(row["group"]) for row in table(printed)])
    assert groups.tolist() == evt.load("head").discover(traffic).tolist()
    assert np.mean((groups == 0) == (np.arange(270) >= 200)) > 0.95

    traffic[200:].to_csv("unknown.csv", index=False)
    traffic[:200].to_csv("known.csv", index=False)
    line = "evaluate head --known known.csv --unknown unknown.csv"
    assert "\nalpha  " in cli(line).out
    figures = json.loads(cli(f"{line} --json").out)
    for row in figures["by_alpha"]:
        again = json.loads(cli(f"{line} --json --alpha {row['alpha']}").out)
        assert row == pytest.approx({key: again[key] for key in row})
    again = json.loads(cli(f"{line} --json --alpha {figures['alpha_to_catch_95']}").out)
    assert again["unknowns_caught"] >= 0.95

    taught = pd.concat([traffic[groups == 0].assign(label="new"), traffic[:1].assign(label="3")])
    taught.to_csv("taught.csv", index=False)
    assert "Added to 3: 1 samples" in cli("teach head taught.csv").out
    assert evt.load("head").classes == [0, 3, 6, 7]
    cli("forget head 0 new")
    assert evt.load("head").classes == [3, 6]


def test_evaluate_shows_max_softmax_where_there_are_logits(cli, fitted):
    line = f"evaluate head --known test --unknown strangers {MODEL}"
    figures = json.loads(cli(f"{line} --json").out)
    model = evt.attach(photos.reordered(), evt.load("head"))
    doubt = -model(["test", "strangers"]).logits.double().log_softmax(dim=1).amax(dim=1)
    assert figures["max_softmax_auroc"] == pytest.approx(roc_auc_score(np.arange(80) >= 60, doubt))
    assert "max softmax: detection rate" in cli(line).out
