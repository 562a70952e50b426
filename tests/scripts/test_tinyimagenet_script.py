"""The TinyImageNet benchmark, on a miniature copy of its downloads."""

import hashlib
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from sklearn.metrics import roc_auc_score
from torchvision.transforms import functional as transforms

from scripts.benchmarks import tinyimagenet as script
from scripts.common import tinyimagenet

KNOWN = [3, 0, 2]  # of five classes, and not in their order


@pytest.fixture
def downloads(tmp_path, monkeypatch):
    """Write the files as they are published, and let the script fetch them from that folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tinyimagenet, "CHANNELS", (8, 8, 32))
    rng = np.random.default_rng(0)
    images = Path("site/tiny-imagenet-200")
    annotations = []
    for number, colour in enumerate(rng.uniform(60, 190, size=(5, 3))):
        paths = [images / f"train/n{number}/images/{x}.JPEG" for x in range(40)]
        paths += [images / f"val/images/val_{x}_{number}.JPEG" for x in range(8)]
        annotations += [f"{path.name}\tn{number}\t0\t0\t9\t9" for path in paths[40:]]
        for path in paths:
            path.parent.mkdir(parents=True, exist_ok=True)
            pixels = rng.normal(colour, 25) + rng.normal(0, 9, size=(64, 64, 3))
            Image.fromarray(pixels.clip(0, 255).astype(np.uint8)).save(path)
    (images / "val/val_annotations.txt").write_text("\n".join(annotations))
    shutil.make_archive("site/images", "zip", "site", images.name)

    splits, weights = map(Path("site").joinpath, list(tinyimagenet.REPOSITORY_FILES)[:2])
    for path in splits, weights:
        path.parent.mkdir(parents=True)
    splits.write_text(f"osr_splits = {{'mnist': [], 'tinyimagenet': [{KNOWN}, {KNOWN}]}}\n")
    network = tinyimagenet.build_network(len(KNOWN)).eval()
    saved = {f"module.{name}": x for name, x in network.state_dict().items()}
    torch.save(saved | {"module.bn10.weight": torch.ones(3)}, weights)

    hashes = {
        path.relative_to("site").as_posix(): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in (splits, weights)
    }
    monkeypatch.setattr(tinyimagenet, "REPOSITORY_FILES", hashes)
    monkeypatch.setattr(tinyimagenet, "REPOSITORY_URL", (tmp_path / "site").as_uri())
    monkeypatch.setattr(tinyimagenet, "IMAGES_URL", (tmp_path / "site/images.zip").as_uri())
    return network


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::evt_torch.OpenSetWarning")  # the network is untrained
def test_the_protocol_gives_what_a_plain_loop_does(downloads, capsys):
    script.main(["--splits", "0"])
    text = capsys.readouterr().out
    assert "Split 0: 120 training, 24 known and 16 unknown images" in text

    paths = sorted(Path("site/tiny-imagenet-200/val/images").iterdir())
    pixels = torch.stack([transforms.to_tensor(Image.open(path)) for path in paths])
    preprocessing = tinyimagenet.PREPROCESSING
    with torch.no_grad():
        logits = downloads(transforms.normalize(pixels, preprocessing.mean, preprocessing.std))
    classes = np.array([int(path.stem[-1]) for path in paths])
    is_known = np.isin(classes, KNOWN)
    accuracy = (np.array(KNOWN)[logits.argmax(dim=1)] == classes)[is_known].mean()
    assert f"closed-set accuracy: {100 * accuracy:.1f} " in text
    assert f"AUROC of max logit: {100 * roc_auc_score(is_known, logits.amax(dim=1)):.1f} " in text
    for name in "`Fused`", "`GEVC`", "`GPDC`", "`EVM`", "max softmax", "KNN":
        assert f"| {name} " in text


def test_a_changed_download_is_refused_and_not_kept(downloads):
    Path("site", tinyimagenet.SPLITS_FILE).write_text("osr_splits = {}")
    with pytest.raises(SystemExit, match="give a local copy as --repository"):
        script.main([])
    assert not [path for path in Path(".cache").rglob("*") if path.is_file()]


def test_figures_other_than_the_published_ones_stop_the_script():
    script.check_reproduction([{"accuracy": 0.842, "auroc": 0.83}], has_all_splits=True)
    with pytest.raises(ValueError, match="AUROC of max logit is not the published one"):
        script.check_reproduction([{"accuracy": 0.842, "auroc": 0.82}], has_all_splits=True)
