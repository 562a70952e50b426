"""`evt-torch fit`, `score` and `evaluate`."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from cli_parts import Page, assert_rows_equal, table
from PIL import Image
from safetensors.torch import save_file
from samples import HEADS, blob_classifier, blobs, queries, read_image, small_cnn
from scipy import stats
from sklearn.metrics import roc_auc_score
from torchvision import models

import evt_torch as evt
from evt_torch.cli import main
from evt_torch.cli.console import as_cell
from evt_torch.data import Preprocessing
from evt_torch.data.files import array_files, feature_file
from evt_torch.detectors.bank.normalizer import NORMALIZATIONS
from evt_torch.metrics import compare_with_alpha

Z, LABELS = blobs()


def tensors(**arrays):
    return {key: torch.tensor(x) for key, x in arrays.items()}


FILES = {
    "z.npz": lambda path: np.savez(path, embeddings=Z, labels=LABELS),
    "z.npy --labels y.npy": lambda path: (np.save(path, Z), np.save("y.npy", LABELS)),
    "z.npz --key x --labels y": lambda path: np.savez_compressed(path, x=Z, y=LABELS, w=Z + 1),
    "z.safetensors": lambda path: save_file(tensors(embeddings=Z, labels=LABELS), path),
    "z.PT": lambda path: torch.save(tensors(features=Z, labels=LABELS), path),
    "z.pth": lambda path: torch.save((torch.tensor(Z), torch.tensor(LABELS)), path),
}


@pytest.mark.parametrize("flags", FILES)
def test_every_kind_of_file_gives_the_librarys_verdicts(cli, flags):
    FILES[flags](flags.split()[0])
    np.save("new.npy", queries())
    assert "without --calibration" in cli(f"fit {flags} -o head.safetensors").err
    rows = table(cli("score head.safetensors new.npy").out)
    assert list(rows[0]) == ["name", "label", "score", "p_value", "verdict"]
    assert [row["name"] for row in rows] == list(map(str, range(120)))
    assert_rows_equal(rows, evt.Fused().fit(Z, LABELS)(queries()))


def test_embeddings_without_labels_get_gevc(cli):
    np.save("z.npy", Z)
    assert "Saved GEVC" in cli("fit z.npy -o head").out


@pytest.fixture
def sets(cli):
    known, known_labels = blobs(seed=3)
    linear = {key: x.numpy() for key, x in blob_classifier().state_dict().items()}
    np.savez("train.npz", embeddings=Z, labels=LABELS)
    others = {"held": blobs(seed=2)[0], "near": queries(), "far": queries() + 9}
    np.savez("eval.npz", known=known, known_labels=known_labels, **others, **linear)
    cli("fit train.npz -o head --calibration eval.npz --calibration-key held")
    return others | {"known": known}


@pytest.mark.parametrize(
    ("name", "flags"),
    [("GPDC", "--head gpdc --k 10"), ("EVM", "--head EVM --k 10"), ("Fused", "--linear eval.npz")],
)
def test_the_flags_reach_the_head(cli, sets, name, flags, tmp_path):
    common = "--alpha 0.2 --per-class --normalize none --max-bank 200 --seed 4"
    cli(f"fit train.npz -o head --calibration eval.npz --calibration-key held {common} {flags}")
    assert cli("score head eval.npz --key near -o out.csv").out == ""
    head = HEADS[name](alpha=0.2, per_class=True, normalize="none", max_bank=200, seed=4)
    expected = head.fit(Z, LABELS).calibrate(sets["held"])(sets["near"])
    assert_rows_equal(table((tmp_path / "out.csv").read_text()), expected)


def test_evaluate(cli, sets):
    line = "evaluate head --known eval.npz --known-key known --unknown eval.npz --alpha 0.1"
    found = json.loads(cli(line, "--unknown-key", "near", "far", "--json").out)
    head = evt.Fused(alpha=0.1).fit(Z, LABELS).calibrate(sets["held"])
    known, near = head(sets["known"]), head(sets["near"])
    auroc = roc_auc_score(np.arange(420) >= 300, torch.cat([known.score, near.score]))
    assert found["sets"]["near"]["auroc"] == pytest.approx(auroc)
    assert found["auroc"] == pytest.approx((auroc + 1) / 2)
    assert found["false_rejection_rate"] == pytest.approx(known.unknown.float().mean())
    assert (found["known"], found["unknown"], found["accuracy"]) == (300, 240, 1)
    assert f"{auroc:.1%}" in cli(line, "--unknown-key", "near").out


def test_negative_labels_among_the_knowns_are_unknowns(cli, sets):
    np.savez("mixed.npz", embeddings=np.vstack([Z, sets["far"]]), labels=[*LABELS, *[-1] * 120])
    line = "evaluate head --known mixed.npz --unknown eval.npz --unknown-key near --json"
    found = json.loads(cli(line).out)
    assert (found["known"], found["sets"]["negative labels"]["auroc"]) == (300, 1)


def test_adapt(cli, sets, tmp_path):
    head, before = evt.load("head"), (tmp_path / "head").read_bytes()
    np.save("more.npy", more := queries(seed=7)[90:])
    line = "adapt head --unknown more.npy --traffic eval.npz --traffic-key known -o adapted"
    assert "of the 30 examples given" in cli(line).out
    assert (tmp_path / "head").read_bytes() == before
    cli("adapt adapted --unknown eval.npz --unknown-key far")
    head.adapt(unknown=more, traffic=sets["known"]).adapt(unknown=sets["far"])
    assert_rows_equal(table(cli("score adapted eval.npz --key near").out), head(sets["near"]))
    cli("adapt adapted --reset")
    assert_rows_equal(table(cli("score adapted more.npy").out), evt.load("head")(more))


ERRORS = {
    "nothing to do": "adapt head",
    "nan.npy: embeddings are NaN, inf": "adapt head --unknown train.npz nan.npy",
    "train.npz is also an input": "adapt head --traffic train.npz -o train.npz",
    "absent.npy does not exist": "score head absent.npy",
    "no key 'embeddings', but known, known_labels": "score head eval.npz",
    "truncated, damaged or not": "score train.npz train.npz",
    "narrow.npy: embeddings have 5 dimensions": "score head narrow.npy",
    "nan.npy: embeddings are NaN": "fit nan.npy -o head",
    "holds Python objects": "fit objects.npy -o head",
    "cut.npz is damaged": "fit cut.npz -o head",
    "cannot read notes.txt": "fit notes.txt -o head",
    "is also an input": "score head train.npz -o head",
    "create it first": "fit train.npz -o absent/head",
    "name it with --model": "score head .",
    "none of the 300 samples": "fit train.npz -o head --calibration 0.001",
    "final layer or labels": "fit narrow.npy -o head --head fused",
    "gevc has no k": "fit train.npz -o head --head gevc --k 5",
    "between 0 and 1": "fit train.npz -o head --alpha 5",
    "invalid choice": "fit train.npz -o head --head best",
    "not available here": "score head train.npz --device abacus",
    "required: --known": "evaluate head --unknown train.npz",
}


@pytest.mark.slow
@pytest.mark.parametrize("message", ERRORS)
def test_an_error_is_one_line_and_harms_no_file(cli, sets, message, tmp_path):
    np.save("narrow.npy", Z[:, :5])
    np.save("nan.npy", Z * np.nan)
    np.save("objects.npy", np.array([{}]))
    (tmp_path / "notes.txt").touch()
    (tmp_path / "cut.npz").write_bytes((tmp_path / "train.npz").read_bytes()[:500])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    is_usage = message in ("invalid choice", "not available here", "required: --known")
    out, err = cli(ERRORS[message], status=1 + is_usage)
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.slow
def test_a_closed_pipe_is_no_error(cli, sets):
    np.save("many.npy", blobs(9000)[0])
    line = [sys.executable, "-m", "evt_torch", "score", "head", "many.npy"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline().startswith(b"name,label")
        process.stdout.close()
        assert process.stderr.read() == b""


def test_help_does_not_wait_for_torch():
    script = shutil.which("evt-torch", path=Path(sys.executable).parent)
    for start in ["-m", "evt_torch"], [script]:
        line = [sys.executable, "-X", "importtime", *start, "fit", "--help"]
        done = subprocess.run(line, capture_output=True, text=True, check=True)
        assert "{" + ",".join(NORMALIZATIONS) + "}" in done.stdout
        assert not re.search(r" (torch|numpy)$", done.stderr, re.MULTILINE)


def test_several_files_are_scored_in_blocks_and_named(cli, sets, monkeypatch):
    monkeypatch.setattr(feature_file, "BLOCK_ROWS", 7)
    monkeypatch.setattr(array_files, "SMALL_BYTES", 0)
    new = queries(40)
    np.save("a.npy", np.asfortranarray(new))
    np.savez_compressed("b.npz", embeddings=new, names=[f"n{i}" for i in range(40)])
    torch.save(tensors(embeddings=new, names=np.arange(40) + 7), "c.pt")
    rows = table(cli("score head a.npy b.npz c.pt").out)
    assert [row["name"] for row in rows[39::40]] == ["a.npy:39", "b.npz:n39", "c.pt:46"]
    assert_rows_equal(rows, evt.load("head")(np.vstack([new] * 3)))
    new[33] = np.nan
    np.save("a.npy", new)
    assert "in row 33;" in cli("score head a.npy -o out.csv", status=1).err
    assert not Path("out.csv").exists()


def test_score_says_whether_more_than_alpha_are_rejected(cli, sets):
    assert (
        ", which is not clearly more than alpha = 5%" in cli("score head eval.npz --key known").err
    )
    assert "120 of 120 (100.0%), which is clearly more" in cli("score head eval.npz --key far").err


@pytest.mark.parametrize("m", [0, 19, 300])
def test_the_noise_of_a_rate_includes_that_of_the_calibration(m):
    head = evt.GEVC().fit(Z).calibrate(blobs(m, seed=2)[0]) if m else evt.GEVC().fit(Z)
    rank, counts = int(0.05 * (m + 1)), np.arange(0, 401, 3)
    laws = [stats.binom(400, 0.05), *([stats.betabinom(400, rank, m + 1 - rank)] if m else [])]
    above = np.all([law.sf(counts - 1) < 0.01 for law in laws], axis=0)
    below = np.all([law.cdf(counts) < 0.01 for law in laws], axis=0)
    expected = np.select([above, below], ["above", "below"], "within").tolist()
    assert [compare_with_alpha(int(count), 400, head) for count in counts] == expected


def test_a_share_is_held_out_of_each_class(cli):
    np.savez("z.npz", embeddings=Z, labels=[*LABELS[:-1], 9])
    out, err = cli("fit z.npz -o head --head gevc --calibration 0.2")
    head = evt.load("head")
    assert "must not have trained on them" in err
    assert f"{int(head.calibration.at_least[0])} held-out samples" in out
    _, kept = head.fitted.bank.labels.unique(return_counts=True)
    assert kept.tolist() == pytest.approx([80, 80, 80, 1], abs=1)
    assert (head.classes, int(kept.sum() + head.calibration.at_least[0])) == ([0, 3, 6, 9], 300)
    assert (
        "neither a path nor a fraction" in cli("fit z.npz -o head --calibration 20", status=2).err
    )


def test_the_report_opens_with_a_verdict(cli, sets, tmp_path):
    line = "evaluate head --known eval.npz --known-key known --unknown eval.npz --unknown-key"
    out = " ".join(cli(line, "far", "held", "--report", "page.html").out.split())
    text = Page(tmp_path / "page.html").text
    for words in "is better than chance", "On held alone it is not", "within sampling noise":
        assert words in out
        assert text.index(words) < text.index("Guessing gives 50%") < text.index("by class")
    assert "is not clearly better than chance:" in cli(line, "held").out
    found = json.loads(cli(line, "near", "--json").out)
    rejected, labels = evt.load("head")(sets["known"]).unknown, blobs(seed=3)[1]
    interval = stats.binomtest(int(rejected[labels == 3].sum()), 100).proportion_ci(method="wilson")
    assert found["classes"]["3"]["interval"] == pytest.approx(interval)
    line = "evaluate head --known eval.npz --known-key near --unknown train.npz"
    assert all(x in " ".join(cli(line).out.split()) for x in ("worse than", "clearly more than"))


def test_names_stay_text_in_a_spreadsheet():
    for name in "=1+1", " @x", "-2", "+a.png", "007", "1e5", "3-4", "1.10", "'quoted", "\tx":
        assert as_cell(name) == f"'{name}"
    for name in "cat", "7", "001.png", "a=b", "été", "e":
        assert as_cell(name) == name


CLASSES = ("=<s>rosé", "green leaf", "blue & co")


def paint(folder, tint, count, rng):
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(count):
        pixels = np.array(tint) + rng.integers(55, size=(20, 24, 3))
        Image.fromarray(pixels.astype(np.uint8)).save(folder / f"{number} <i>.PNG")


@pytest.fixture(scope="module")
def album(tmp_path_factory):
    root, rng = tmp_path_factory.mktemp("album"), np.random.default_rng(0)
    for part in "train", "held", "known":
        for name, tint in zip(CLASSES, 200 * np.eye(3), strict=True):
            paint(root / part / name, tint, 9, rng)
    paint(root / "flat", (200, 200, 200), 4, rng)
    paint(root / "flat" / "more", (200, 0, 0), 4, rng)
    (root / "flat" / "=broken.jpg").write_text("no image")
    for clutter in "flat/.DS_Store", "flat/notes.txt", "train/Thumbs.db":
        (root / clutter).touch()
    torch.manual_seed(0)
    torch.save(models.resnet18(num_classes=5).state_dict(), root / "net.pth")
    flags = ["--model", "resnet18", "--weights", root / "net.pth", "--crop", 16, "--mean", 0.5]
    files = [root / "train", "-o", root / "head", "--calibration", root / "held"]
    assert main(["fit", *map(str, files + flags)]) == 0
    return root


def test_a_folder_is_scored_as_the_library_would(cli, album):
    out, err = cli("score", album / "head", album / "flat")
    *rows, broken = table(out)
    assert list(broken.values()) == ["'=broken.jpg", "", "", "", "unreadable"]
    assert all(text in err for text in ("=broken.jpg: damaged", "1 of 9 images", "notes.txt"))
    assert [row["label"] for row in rows[:4]] == [""] * 4
    assert "'=<s>rosé" in [row["label"] for row in rows[4:]]

    network, prepare = models.resnet18(num_classes=5), Preprocessing(16, 16, mean=[0.5])
    network.load_state_dict(torch.load(album / "net.pth"))
    images = torch.stack([prepare(read_image(album / "flat" / row["name"])) for row in rows])
    model = evt.attach(network, evt.load(album / "head"))
    assert (type(model.head), model.head.metadata["classes"]) == (evt.Fused, sorted(CLASSES))
    expected = model(images).score.tolist()
    assert [float(row["score"]) for row in rows] == pytest.approx(expected, rel=1e-2, abs=1e-2)


def test_the_report_is_self_contained_and_keeps_names_as_cell(cli, album, tmp_path):
    sets = "--known", album / "known", "--unknown", album / "flat"
    cli("evaluate --alpha 0.3 --report page.html", album / "head", *sets)
    page = Page(tmp_path / "page.html")
    sources = [a[key] for _, a in page.tags for key in ("src", "href") if key in a]
    assert {source.partition(";")[0] for source in sources} == {"data:image/png", "data:image/jpeg"}
    assert not {"i", "s", "script"} & {tag for tag, _ in page.tags}
    for text in "=<s>rosé/", "<i>.PNG", "Known, but rejected", "=broken.jpg", "OSCR":
        assert text in page.text
    assert "not found" not in page.text


def test_the_head_finds_its_weights_after_a_move_and_refuses_others(cli, album, tmp_path):
    Path("old").mkdir()
    shutil.copy(album / "net.pth", "old")
    cli("fit -o head --model resnet18 --weights old/net.pth --crop 16", album / "train")
    shutil.rmtree("old")
    assert "are not a file" in cli("score head", album / "known", status=1).err
    shutil.copy(album / "net.pth", tmp_path)
    assert len(table(cli("score head", album / "known").out)) == 27
    torch.manual_seed(1)
    torch.save(models.resnet18(num_classes=5).state_dict(), "net.pth")
    assert "other weights" in cli("score head", album / "known", status=1).err


def test_a_head_adapts_to_a_folder_and_remembers_its_network(cli, album):
    assert (
        "8 examples given" in cli("adapt -o new", album / "head", "--unknown", album / "flat").out
    )
    assert len(table(cli("score new", album / "known").out)) == 27


def test_single_images_and_several_paths(cli, album):
    one, folder = album / "known" / CLASSES[1] / "0 <i>.PNG", album / "flat" / "more"
    whole = {row["name"]: row for row in table(cli("score", album / "head", album / "known").out)}
    (row,) = table(cli("score", album / "head", one).out)
    expected = whole[f"{CLASSES[1]}/0 <i>.PNG"]
    assert (row["name"], row["label"]) == (one.as_posix(), expected["label"])
    assert float(row["score"]) == pytest.approx(float(expected["score"]), abs=1e-2)
    broken = album / "flat" / "=broken.jpg"
    rows = table(cli("score", album / "head", broken, one, folder).out)
    paths = [one, *sorted(folder.iterdir()), broken]
    assert [row["name"] for row in rows] == [path.as_posix() for path in paths]
    assert "=broken.jpg: damaged" in cli("score", album / "head", broken, status=1).err


def test_a_data_sets_root_is_not_taken_for_its_classes(cli, album):
    network = "--model", "resnet18", "--weights", album / "net.pth", "--crop", 16
    for part, name in ("train", "Train"), ("held", "val"), ("known", "test"):
        shutil.copytree(album / part, f"root/{name}")
    assert "calibrating on root" in cli("fit root -o head", *network).err
    head = evt.load("head")
    assert (head.metadata["classes"], head.is_calibrated) == (sorted(CLASSES), True)
    shutil.rmtree("root/Train")
    assert "the parts test, val" in cli("fit root -o head", *network, status=1).err
    for name, source in zip(("bus", "train"), CLASSES, strict=False):
        shutil.copytree(album / "train" / source, f"vehicles/{name}")
    assert "named bus, train" in cli("fit vehicles -o head", *network).out


OWN_NETWORK = """
from pathlib import Path
from samples import small_cnn

Path("ran").touch()

def broken():
    return 1 / 0

if __name__ == "__main__":
    raise SystemExit("training")
"""


def test_a_users_own_network_runs_only_when_it_is_named(cli, album, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("net.py").write_text(OWN_NETWORK)
    torch.save({"model": {f"module.{k}": v for k, v in small_cnn().state_dict().items()}}, "w.pt")
    cli("fit -o head --crop 8 --model net.py:small_cnn --weights w.pt", album / "train")
    Path("ran").unlink()
    assert "add --model net.py:small_cnn" in cli("score head", album / "known", status=1).err
    assert not Path("ran").exists()
    assert len(table(cli("score head --model net.py:small_cnn", album / "known").out)) == 27
    for name, text in ("broken", "in line 8 (ZeroDivisionError"), ("Path", "return an nn.Module"):
        assert text in cli(f"score head --model net.py:{name}", album / "known", status=1).err


RECIPE_0_3 = {"resize": 16, "crop": 16, "interpolation": "bilinear"}


@pytest.mark.slow
def test_a_head_from_0_3_keeps_googlenet_without_transform_input(cli, album):
    torch.save(models.googlenet(init_weights=False, aux_logits=False).state_dict(), "net.pth")
    line = "fit -o head --head gevc --model googlenet --weights net.pth --crop 16"
    assert "with its own input scaling" in cli(line, album / "train").out
    cli(line, "--no-transform-input", album / "train")
    expected, head = cli("score head", album / "known").out, evt.load("head")
    network = {"model": "googlenet", "weights": "net.pth", "preprocessing": RECIPE_0_3}
    head.metadata |= {"network": network, "labels_from": "neighbours"}
    head.fitted = head.fitted.replace(history=head.fitted.history.replace(origin=None))
    head.save("head")

    def scores(text):
        return [float(row["score"]) for row in table(text)]

    # This head does not know its layer, so its first batch runs with BatchNorm not yet folded.
    expected = pytest.approx(scores(expected), rel=1e-3)
    assert scores(cli("score head", album / "known").out) == expected
    assert scores(cli("score head --transform-input", album / "known").out) != expected


def test_folders_that_cannot_be_meant(cli, album):
    network = "--model", "resnet18", "--weights", album / "net.pth", "--crop", 16
    assert "its class's folder" in cli("fit -o head", album / "flat", *network, status=1).err
    shutil.copytree(album / "flat" / "more", "strange/cats")
    held_out = "--calibration", "strange"
    assert "['cats']" in cli("fit -o head", album / "train", *held_out, *network, status=1).err
