"""From class folders to the table, on five classes of coloured noise."""

import re
import shutil

import numpy as np
import pytest
import torch
from PIL import Image
from pytorch_ood import detector
from samples import on_ranks
from torchvision import models
from warned import warns

from evt_torch.backbone import reading
from scripts.benchmarks import deployment, serving
from scripts.benchmarks import images as images_script
from scripts.common import stored
from scripts.common.cifar_data import Images
from scripts.tools import compare, imagenet


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root, rng = tmp_path_factory.mktemp("imagenet"), np.random.default_rng(0)
    for number, tint in enumerate(rng.integers(200, size=(6, 3))):
        for part in ("train", "val") if number < 5 else ("other",):
            (folder := root / part / f"n0{number}").mkdir(parents=True)
            for image in range(21):
                pixels = tint + rng.integers(55, size=(20, 24, 3))
                Image.fromarray(pixels.astype(np.uint8)).save(folder / f"{image}.JPEG")
    (root / "train/n00/0.JPEG").write_text("no image")
    torch.manual_seed(0)
    torch.save(models.resnet18(num_classes=9).state_dict(), root / "net.pth")
    return root


def flags(root, cache, *more):
    network = "--model", "resnet18", "--weights", root / "net.pth", "--crop", 16
    heads = "--heads", "Fused", "GEVC", "--alpha", 0.1
    return list(map(str, (root, "--cache", cache, *network, *heads, *more)))


@pytest.mark.slow
def test_an_interrupted_run_resumes(root, tmp_path, capsys, monkeypatch):
    def run(cache):
        embedded.clear()
        imagenet.main(flags(root, cache, "--hold-out-classes", "n03", "n04"))
        return capsys.readouterr()

    def counting(*arguments):
        for batch in read_batches(*arguments):
            if len(embedded) == stop:
                raise KeyboardInterrupt
            embedded.append(len(batch.positions))
            yield batch

    embedded, stop, read_batches = [], None, reading.read_batches
    monkeypatch.setattr(reading, "read_batches", counting)
    with warns("unreadable_images", first=re.compile("n00/0.JPEG: damaged")):
        expected = run(tmp_path / "whole")
    assert "Images: 62 train, 25 calibration, 38 known, 42 unknown" in expected.out
    assert float(expected.out.partition("| GEVC")[2].split("|")[1]) > 90

    stop = 2
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path)
    stop = None
    assert run(tmp_path) == expected
    assert 209 - 64 < sum(embedded) < 209 - 64 + 10  # a few are run again, to check the cache
    assert run(tmp_path) == expected
    assert sum(embedded) < 10


def test_a_second_folder_of_unknowns_and_export(root, tmp_path):
    imagenet.main(flags(root, tmp_path, "--unknown", root / "other", "--export", tmp_path / "out"))
    data = stored.read(tmp_path / "out")
    assert (len(data.train), len(data.unknown["folder"]), data.linear.out_features) == (104, 21, 5)


@pytest.mark.slow
def test_two_processes_print_the_table_of_one(root, tmp_path, capsys):
    imagenet.main(flags(root, tmp_path))
    assert on_ranks(imagenet.main, flags(root, tmp_path)) == [capsys.readouterr().out, ""]


def test_classes_are_matched_to_the_outputs_that_they_prefer():
    linear = stored.make_linear(torch.eye(4), None)
    rows = np.float32([[0, 0, 9, 0], [9, 0, 0, 0], [0, 3, 4, 0], [0, 0, 0, 99]])
    assert imagenet.match_outputs(linear, rows, torch.tensor([0, 1, 2, -1]), 3) == [2, 0, 1]


def test_errors_name_the_remedy(root, tmp_path):
    for message, more in {
        "use folder names": ("--hold-out-classes", "cat"),
        "keep at least two": ("--hold-out", 4),
        "not a torchvision classifier": ("--model", "resnet19"),
    }.items():
        with pytest.raises(SystemExit, match=message):
            imagenet.main(flags(root, tmp_path, *more))


@pytest.mark.slow
def test_from_a_folder_to_the_comparison_with_all_peers(root, tmp_path, capsys):
    network = "--model", "resnet18", "--weights", root / "net.pth", "--crop", 16
    options = "--cache", tmp_path, "--export", tmp_path / "task", "--far", root / "other"
    compare.main(list(map(str, (root, *network, *options, "--images", 20))))
    printed = capsys.readouterr().out
    assert "24 calibration, 36 known, 40 unknown" in printed
    assert "| fDBD" in printed
    assert float(printed.partition("| `Fused` ")[2].split("|")[1]) > 90
    assert stored.read(tmp_path / "task").calibration_labels.unique().tolist() == [0, 1, 2]


def test_a_download_is_written_as_class_folders(tmp_path, monkeypatch):
    images = Images(
        torch.randint(256, (4, 3, 32, 32), dtype=torch.uint8), torch.tensor([0, 1, 1, 0])
    )
    monkeypatch.setattr(
        "scripts.common.cifar_data.download", lambda _: (["ant", "bee"], images, images)
    )
    folder = compare.download_cifar100(tmp_path)
    found = np.array(Image.open(folder / "test/bee/00002.png"))
    np.testing.assert_array_equal(found, images.pixels[2].permute(1, 2, 0))


@pytest.mark.slow
def test_the_race_from_folder_to_verdict(root, hub_network, capsys):
    options = "--images", root / "other", "--count", 9, "--rounds", 1, "--networks", hub_network
    deployment.main(list(map(str, options)))
    assert capsys.readouterr().out.splitlines()[-2].count("×") >= 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::evt_torch.OpenSetWarning")  # of the few calibration images
def test_the_time_of_one_call(root, hub_network, capsys, monkeypatch):
    monkeypatch.setattr(serving, "BATCH_SIZES", (1, 2))
    serving.main([str(root / "other"), "--rounds", "1", "--networks", hub_network])
    assert capsys.readouterr().out.count("×") == 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::evt_torch.OpenSetWarning")  # of the few calibration images
def test_inner_layers_against_the_peers(root, hub_network, tmp_path, capsys, monkeypatch):
    # ViM's eigenvalues do not converge on such plain images.
    monkeypatch.setattr("pytorch_ood.detector.ViM", lambda *_: detector.KNN(None))
    for part, source in (("train", "val"), ("test", "train")):
        shutil.copytree(root / source, tmp_path / "set" / part)
    (tmp_path / "set/test/n00/0.JPEG").unlink()
    options = "--model", hub_network, "--size", 32, "--draws", 1, "--cache", tmp_path / "cache"
    images_script.main(list(map(str, (tmp_path / "set", tmp_path / "set", *options))))
    printed = capsys.readouterr().out
    assert "| max softmax" in printed
    assert float(printed.partition('`layer="auto"` |')[2].partition("|")[0]) > 80
