"""The paper's experiments and the comparison scripts, at a small size."""

import argparse
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from samples import blob_classifier, blobs, queries
from scipy.spatial.distance import cdist
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KNeighborsClassifier

import evt_torch as evt
from scripts.benchmarks import (
    adaptation,
    benchmark,
    carry_over,
    discovery,
    embeddings,
    error_budget,
    few_classes,
    few_examples,
    gpdc_k,
    incremental,
    peers,
    real_banks,
    real_data,
    rounds,
    shifts,
)
from scripts.benchmarks import labels as labels_script
from scripts.common import stored, timing, uci
from scripts.paper import oletter, simulated, thyroid
from scripts.tools import fused_weights


def cells(text, name):
    """The leading number in each cell of the first table row that starts with `name`."""
    row = next(line for line in text.splitlines() if line.startswith(f"| {name}"))
    return [
        float(cell.split()[0].strip("%")) for cell in row.strip("|").split("|")[1:] if cell.strip()
    ]


@pytest.mark.slow
def test_the_simulated_example(tmp_path, capsys):
    simulated.main(["--repeats", "3", "-o", str(tmp_path / "figure.png")])
    text = capsys.readouterr().out
    assert min(cells(text, "GPDC")[0], cells(text, "GEVC")[0]) >= 0.99 > 0.9 > cells(text, "EVM")[0]
    known, unknown = simulated.trial(np.random.default_rng(0)).shapes()
    assert [known.mean(), unknown.mean()] == pytest.approx([-0.5, 0], abs=0.15)
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_thyroid_comes_near_the_paper(data_folder, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(thyroid, "KS", (64,))
    monkeypatch.setattr(thyroid, "GAMMAS", (0.5,))
    thyroid.main(["--data", str(data_folder / "uci"), "--repeats", "3", "-o", f"{tmp_path}/a.svg"])
    text = capsys.readouterr().out
    assert cells(text, "GPDC, k = 64")[0] > 0.931 - 0.015
    assert cells(text, "GEVC")[0] > 0.897 - 0.015


@pytest.mark.slow
def test_oletter(data_folder, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(oletter, "TRAINING_ROWS", 3000)
    monkeypatch.setattr(oletter, "GAMMAS", (0.03,))
    oletter.main(["--data", str(data_folder / "uci"), "--repeats", "1", "-o", f"{tmp_path}/a.png"])
    text = capsys.readouterr().out
    for name in "GPDC", "GEVC", "EVM", "One-Class SVM":
        closed, *_, most_open = cells(text, name)
        assert closed > most_open > 0.6


def test_a_download_is_cached_only_if_it_is_whole(tmp_path, monkeypatch):
    (remote := tmp_path / "archive/letter-recognition/letter-recognition.data").parent.mkdir(
        parents=True
    )
    monkeypatch.setattr(uci, "ARCHIVE", remote.parents[1].as_uri())
    arguments, row = argparse.Namespace(data=None, cache=tmp_path / "cache"), "A" + ",1" * 16
    remote.write_text(row)
    with pytest.raises(ValueError, match="pass --data"):
        uci.letters(arguments)
    assert list(arguments.cache.iterdir()) == []
    remote.write_bytes(b"\xef\xbb\xbf" + f"{row}\r\n".encode() * 20_000)
    uci.letters(arguments)
    remote.unlink()
    assert uci.letters(arguments)[0].shape == (20_000, 16)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    def part(n, seed):
        z, labels = blobs(n, 40, seed)
        return torch.tensor(z).float(), torch.tensor(labels // 3)

    full, unknown = blob_classifier(40), torch.tensor(queries(columns=40)).float()
    linear, sets = (
        stored.make_linear(full.weight[::3], full.bias[::3]),
        {"a": unknown, "far_b": -unknown},
    )
    data = stored.Stored(*part(600, 0), part(200, 2)[0], *part(200, 3), sets, linear)
    stored.write(data, folder := tmp_path_factory.mktemp("embeddings"))
    return folder


def test_peers_and_heads_meet_on_the_same_embeddings(folder, capsys):
    peers.main([str(folder), "--draws", "20"])
    table, leads = capsys.readouterr().out.split("\n\n")
    embeddings.main([str(folder)])
    assert cells(capsys.readouterr().out, "Fused")[:3] == cells(table, "`Fused`")[:3]
    for name in "max softmax", "GEN", "KNN", "NNGuide", "ViM", "RMD", "fDBD", "SCALE":
        lead = cells(table, "`Fused`")[0] - cells(table, name)[0]
        assert cells(leads, name)[0] == pytest.approx(lead, abs=0.11)


@pytest.fixture(scope="module")
def folders(folder, tmp_path_factory):
    data, other = stored.read(folder), tmp_path_factory.mktemp("other")
    stored.write(data._replace(unknown=data.unknown | {"a": data.known[:120] + 0.5}), other)
    return [str(folder), str(other)]


def test_over_several_tasks_the_best_peer_is_that_of_each(folders, capsys):
    peers.main(folders)
    by_task, by_method = capsys.readouterr().out.split("\n\n")
    peers.main([folders[1], "--draws", "2"])
    alone = capsys.readouterr().out.split("\n\n")[0]
    means = {row.split("|")[1].strip(): row.split("|")[4] for row in alone.splitlines()[2:]}
    row = next(line for line in by_task.splitlines() if "other" in line).split("|")
    assert float(row[4]) == float(means["`Fused`"])
    assert float(row[6]) == max(float(x) for name, x in means.items() if "`" not in name)
    assert "Mahalanobis++" in by_method


def test_mahalanobis_plus_plus_equals_scipys(folder):
    data = stored.read(folder)
    rows, new = (
        x.double().numpy() / x.double().norm(dim=1, keepdim=True).numpy()
        for x in (data.train, data.known)
    )
    centres = np.array([rows[data.labels == c].mean(0) for c in range(3)])
    scatter = np.cov((rows - centres[data.labels]).T)
    inverse = np.linalg.inv(scatter + 0.001 * np.diag(scatter).mean() * np.eye(40))
    expected = cdist(new, centres, "mahalanobis", VI=inverse).min(1)
    np.testing.assert_allclose(peers.mahalanobis_plus_plus(data)(data.known), expected, rtol=1e-6)


def test_the_weights_go_to_the_term_that_tells_unknowns(folders, capsys, monkeypatch):
    monkeypatch.setattr(fused_weights, "PAIRS", 500)
    known, unknown = torch.randn(2, 500, 3)
    task = fused_weights.Task(list("abc"), known, {"near": unknown + torch.tensor([0, 2, 0])})
    assert fused_weights.choose([task]).weights[1] > 0.7
    fused_weights.main(folders)
    assert min(cells(capsys.readouterr().out, "mean")) > 80


def test_the_labels_are_measured_against_scikit_learns_nearest_row(folders, capsys):
    data = stored.read(Path(folders[0]))
    nearest = KNeighborsClassifier(1, metric="cosine").fit(data.train, data.labels)
    labels_script.main(folders)
    by_row, by_fused, gain, _, reads_logits = cells(capsys.readouterr().out, "mean")
    assert by_row == pytest.approx(100 * nearest.score(data.known, data.known_labels), abs=0.05)
    assert (gain, reads_logits) == (pytest.approx(by_fused - by_row, abs=0.11), 100)
    labels_script.main([folders[1], "--stock", folders[0]])
    _, _, found, if_read = cells(capsys.readouterr().out, "mean")
    assert found == if_read


def test_adaptation(folders, capsys, monkeypatch):
    adaptation.main([folders[1], "--draws", "1", "--head", "GEVC"])
    by_case, by_task = capsys.readouterr().out.split("\n\n")
    before, with_examples, *_ = cells(by_task, Path(folders[1]).name)
    assert with_examples > before + 20
    assert "+0.0 (+0.0, +0.0)" in next(
        x for x in by_case.splitlines() if "unlabelled, all known " in x
    )
    monkeypatch.setattr(adaptation, "SETTINGS", [(5.0, 0.3), (99.0, 0.3)])
    adaptation.main([*folders, "--left-out", "--head", "GEVC"])
    assert "(5.0, 0.3)" in capsys.readouterr().out


def test_carry_over(tmp_path, capsys):
    centres, labels = torch.randn(5, 40), torch.arange(400) % 5
    train, held, known = centres[labels] + 1.5 * torch.randn(3, 400, 40)
    linear = stored.make_linear(centres, None)
    stored.write(stored.Stored(train, labels, held, known, labels, {"a": -known}, linear), tmp_path)
    carry_over.main([str(tmp_path), "--draws", "1"])
    seen, adapted, *_, taught = map(int, re.findall(r"(\d+)%", capsys.readouterr().out)[:6])
    assert taught < 20 < seen < adapted


def test_a_folder_needs_no_known_labels(folder, tmp_path):
    for part in "train", "eval":
        arrays = dict(np.load(folder / f"{part}.npz"))
        arrays.pop("known_labels", None)
        np.savez(tmp_path / f"cifar100_{part}.npz", **arrays)
    assert torch.equal(stored.read(tmp_path).known_labels, stored.read(folder).known_labels)


def test_the_bootstrap_has_the_spread_of_fresh_samples():
    draws = np.random.default_rng(0).normal([[0], [1]], size=(200, 2, 300))
    fresh = [100 * roc_auc_score(np.arange(600) >= 300, draw.ravel()) for draw in draws]
    found = peers.bootstrap(draws[0, 0], [draws[0, 1]], 300)
    assert found.mean() == pytest.approx(fresh[0], abs=0.4)
    assert found.std() == pytest.approx(np.std(fresh), rel=0.2)


@pytest.mark.slow
def test_incremental(folder, capsys):
    incremental.main([str(folder)])
    _, bounded, _ = capsys.readouterr().out.split("\n\n")
    fused_auroc, fused_rejects, gevc_auroc, gevc_rejects = cells(bounded, "600")
    assert min(fused_auroc, gevc_auroc) > 80
    assert max(fused_rejects, gevc_rejects) < 10


@pytest.mark.slow
def test_the_benchmark_runs_and_notices_wrong_distances(folder, capsys, monkeypatch):
    pytest.importorskip("faiss", "1.13")  # for Panorama
    pytest.importorskip("faiss")
    monkeypatch.setattr(timing, "LEAST_SECONDS", 1e-9)
    monkeypatch.setattr(benchmark, "in_new_process", lambda function, *rest: function(*rest))
    monkeypatch.setattr(benchmark, "GROWTH", (500,))
    monkeypatch.setattr(benchmark, "IMAGENET", (900, 200, 5))
    benchmark.main([str(folder), "--growth", "--imagenet", "Fused", "--rounds", "1"])
    assert capsys.readouterr().out.count("`Fused`") == 3
    monkeypatch.setattr("scripts.common.contenders.F.normalize", lambda x: x)
    with pytest.raises(SystemExit, match="IndexFlatL2` differ by"):
        benchmark.main([str(folder), "--rounds", "1"])


@pytest.mark.slow
def test_real_banks(folder, capsys, monkeypatch):
    pytest.importorskip("faiss", "1.13")  # for Panorama
    pytest.importorskip("faiss")
    monkeypatch.setattr(timing, "LEAST_SECONDS", 1e-9)
    real_banks.main([str(folder), "--rounds", "1"])
    *_, speeds, work = capsys.readouterr().out.split("\n\n")
    assert "FAISS Panorama" in speeds
    assert cells(work, "`GEVC`")[0] < cells(work, "`Fused(per_class=True)`")[0]


def test_few_classes(folder, capsys):
    few_classes.main([str(folder), "--repeats", "2"])
    assert min(cells(capsys.readouterr().out, folder.name)[1:]) > 99


def test_gpdc_k(folders, capsys):
    gpdc_k.main(folders)
    by_rule, _, by_task = capsys.readouterr().out.split("\n\n")
    data = stored.read(Path(folders[1]))
    head = evt.GPDC(20).fit(data.train)
    known = head(data.known).score
    is_unknown = np.arange(len(known) + 120) >= len(known)
    scores = [torch.cat([known, head(z).score]) for z in data.unknown.values()]
    expected = 100 * np.mean([roc_auc_score(is_unknown, x) for x in scores])
    assert cells(by_task, "other")[gpdc_k.KS.index(20)] == pytest.approx(expected, abs=0.06)
    assert cells(by_rule, "20 ")[0] == pytest.approx(
        np.mean([cells(by_task, name)[3] for name in ("embeddings", "other")]), abs=0.11
    )
    assert gpdc_k.most_level([2, 5, 10, 20], {2: -9, 5: -4, 10: -3.9, 20: -3.7}) == 10
    assert "the best k on the other tasks" in by_rule


def test_no_k_is_chosen_on_the_one_task_that_measures_it(folders, capsys):
    gpdc_k.main(folders[:1])
    printed = capsys.readouterr().out
    assert "the default" in printed
    assert "other tasks" not in printed


def test_real_data(folder, capsys, monkeypatch):
    monkeypatch.setattr(real_data, "DRAWS", 1)
    real_data.main([str(folder)])
    _, audit, checks = capsys.readouterr().out.strip().split("\n\n")
    assert cells(checks, folder.name)[0] == 0
    found_by_default = [float(cell) for cell in re.findall(r"→ (\d+)", audit)]
    assert len(found_by_default) >= 3
    assert min(found_by_default) > 80


@pytest.fixture
def six_classes(tmp_path):
    centres = 1.5 * torch.randn(6, 40)
    labels = torch.arange(6).repeat(40)
    train, held_out, known = centres[labels] + torch.randn(3, 240, 40)
    layer = stored.make_linear(centres, -centres.square().sum(dim=1) / 2)
    task = stored.Stored(train, labels, held_out, known, labels, {"far": known + 9}, layer, labels)
    stored.write(task, tmp_path)
    return str(tmp_path)


def test_rounds(six_classes, capsys):
    rounds.main([six_classes, "--draws", "1", "--rounds", "2"])
    printed = capsys.readouterr().out
    assert "taught classes" in printed
    assert max(cells(printed, Path(six_classes).name)[:3]) < 25  # 5%, on some 60 test rows


@pytest.mark.slow
def test_discovery_and_few_examples(six_classes, capsys):
    discovery.main([six_classes, six_classes, "--seeds", "0", "--left-out"])
    assert "| mean, each task left out | 100% | 0.00 |" in capsys.readouterr().out
    few_examples.main([six_classes, "--seeds", "0"])
    assert float(capsys.readouterr().out.partition("attached | 25 | ")[2].partition("%")[0]) > 80


def test_the_error_budget(six_classes, capsys):
    task = stored.read(Path(six_classes))
    stored.write(task._replace(unknown={"near": task.known + 9}), Path(six_classes))
    error_budget.main([six_classes, "--splits", "1"])
    best, by_rule = capsys.readouterr().out.split("\n\n")
    # The classes lie far apart, so all known samples are accepted, and 5% of unknowns beside them.
    assert cells(best, "mean")[2::3] == pytest.approx([100, 90 / 0.95], abs=0.5)
    assert cells(by_rule, "all")[0] > 85


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::evt_torch.DataWarning")  # of so few images
def test_shifts(photo_folder, hub_network, tmp_path, capsys, monkeypatch):
    for number, file in enumerate(sorted(photo_folder.glob("*/*/*"))):
        (folder := tmp_path / "all" / file.parent.name).mkdir(parents=True, exist_ok=True)
        shutil.copy(file, folder / f"{number}.png")
    monkeypatch.setattr(shifts, "SIDE", 32)
    monkeypatch.setattr(shifts, "SEEDS", [0])
    monkeypatch.setattr(shifts, "DAMAGES", [shifts.noisy])
    shifts.main([str(tmp_path / "all"), "--network", hub_network])
    assert capsys.readouterr().out.count(" of 1") == 5
