"""The script from images to table, on ten classes of coloured noise."""

import pickle

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision.datasets import CIFAR100

import evt_torch as evt
from scripts.common import cifar_backbone, cifar_data
from scripts.tools import cifar100

NAMES = [f"class {number}" for number in range(10)]


def tinted(per_class, seed):
    labels = np.repeat(range(10), per_class)
    tints = np.random.default_rng(0).integers(200, size=(10, 1, 1, 3))
    noise = np.random.default_rng(seed).integers(55, size=(len(labels), 32, 32, 3))
    return (tints[labels] + noise).astype(np.uint8), labels


PARTS = {"train": tinted(80, 1), "test": tinted(16, 2)}


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("images")
    for part, (images, labels) in PARTS.items():
        for number, (image, label) in enumerate(zip(images, labels, strict=True)):
            (folder := root / part / NAMES[label]).mkdir(parents=True, exist_ok=True)
            Image.fromarray(image).save(folder / f"{number:04}.png")
    (folder / "._0001.png").write_bytes(b"left by macOS")
    return root


@pytest.mark.slow
def test_from_images_to_table_and_again_from_the_cache(folders, tmp_path, capsys, monkeypatch):
    def table(*more):
        cifar100.main(["--data", str(folders), "--cache", str(tmp_path), "--quick", *more])
        return capsys.readouterr().out.partition("Images: ")[2]

    first = table("--epochs", "20")
    assert first.startswith("128 train, 48 calibration, 80 known, 32 unknown")
    cells = [line.strip("| ").split("|") for line in first.splitlines() if line.startswith("|")]
    auroc = {name.strip(): float(value) for name, value, *_ in cells[2:]}
    assert list(auroc) == ["max softmax", "Fused", "GEVC", "GPDC", "EVM"]
    assert auroc["GEVC"] > 90

    assert "open_set/auroc" in next(tmp_path.rglob("metrics.csv")).read_text()
    taught = table("--epochs", "20", "--new-classes").partition("`GEVC` ")[2].split("|")[1]
    assert float(taught.strip(" %")) > 50

    monkeypatch.setattr(cifar_backbone, "train", None)
    monkeypatch.setattr(evt.OpenSetClassifier, "embed", None)
    assert table("--epochs", "20") == first
    assert table("--checkpoint", str(next(tmp_path.glob("*.ckpt")))) == first


def test_torchvisions_files_read_like_the_folders(folders, tmp_path, monkeypatch):
    (root := tmp_path / CIFAR100.base_folder).mkdir()
    (root / "meta").write_bytes(pickle.dumps({"fine_label_names": NAMES}))
    for part, (images, labels) in PARTS.items():
        rows = images.transpose(0, 3, 1, 2).reshape(len(images), -1)
        (root / part).write_bytes(pickle.dumps({"data": rows, "fine_labels": labels.tolist()}))
    monkeypatch.setattr("torchvision.datasets.cifar.check_integrity", lambda *_: True)
    names, *parts = cifar_data.download(tmp_path)
    assert names == NAMES
    torch.testing.assert_close(parts, list(cifar_data.read_folders(folders)[1:]))


def test_the_split_is_disjoint_and_keeps_unknowns_out(folders):
    names, train, test = cifar_data.read_folders(folders)
    split = cifar_data.split(names, train, test, names[2:], seed=0)
    seen = [{image.numpy().tobytes() for image in part.pixels} for part in split.parts().values()]
    assert len(set.union(*seen)) == sum(map(len, seen)) == 640 + 160
    assert seen[3] == {image.numpy().tobytes() for image in test.pixels[test.labels < 2]}
    assert split.train.labels.unique().tolist() == list(range(8))


def test_errors_name_the_remedy(tmp_path):
    with pytest.raises(SystemExit, match="must hold train/CLASS"):
        cifar100.main(["--data", str(tmp_path), "--cache", str(tmp_path)])
    (foreign := tmp_path / "other.ckpt").write_text("not a checkpoint")
    with pytest.raises(SystemExit, match="a checkpoint that this script wrote"):
        cifar100.main(["--checkpoint", str(foreign), "--cache", str(tmp_path)])
