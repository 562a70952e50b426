"""The paper's experiments and the comparison scripts, at a small size."""

import argparse

import benchmark
import embeddings
import few_classes
import incremental
import numpy as np
import oletter
import peers
import pytest
import real_data
import simulated
import thyroid
import torch
from common import stored, timing, uci
from samples import blob_classifier, blobs, queries
from sklearn.metrics import roc_auc_score


def cells(text, name):
    """The leading number in each cell of the first table row that starts with `name`."""
    row = next(line for line in text.splitlines() if line.startswith(f"| {name}"))
    return [
        float(cell.split()[0].strip("%")) for cell in row.strip("|").split("|")[1:] if cell.strip()
    ]


def test_the_simulated_example(tmp_path, capsys):
    simulated.main(["--repeats", "3", "-o", str(tmp_path / "figure.png")])
    text = capsys.readouterr().out
    assert min(cells(text, "GPDC")[0], cells(text, "GEVC")[0]) >= 0.99 > 0.9 > cells(text, "EVM")[0]
    known, unknown = simulated.trial(np.random.default_rng(0)).shapes()
    assert [known.mean(), unknown.mean()] == pytest.approx([-0.5, 0], abs=0.15)
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


def test_thyroid_comes_near_the_paper(data_folder, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(thyroid, "KS", (64,))
    monkeypatch.setattr(thyroid, "GAMMAS", (0.5,))
    thyroid.main(["--data", str(data_folder / "uci"), "--repeats", "3", "-o", f"{tmp_path}/a.svg"])
    text = capsys.readouterr().out
    assert cells(text, "GPDC, k = 64")[0] > 0.931 - 0.015
    assert cells(text, "GEVC")[0] > 0.897 - 0.015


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
        {"a": unknown, "b": -unknown},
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


def test_incremental(folder, capsys):
    incremental.main([str(folder)])
    assert cells(capsys.readouterr().out, "600")[::2] > [80, 80]


def test_the_benchmark_runs_and_notices_wrong_distances(folder, capsys, monkeypatch):
    pytest.importorskip("faiss")
    monkeypatch.setattr(timing, "LEAST_SECONDS", 1e-9)
    monkeypatch.setattr(benchmark, "in_new_process", lambda function, *rest: function(*rest))
    monkeypatch.setattr(benchmark, "GROWTH", (500,))
    monkeypatch.setattr(benchmark, "IMAGENET", (900, 200, 5))
    benchmark.main([str(folder), "--growth", "--imagenet", "Fused", "--rounds", "1"])
    assert capsys.readouterr().out.count("`Fused`") == 3
    monkeypatch.setattr("common.contenders.F.normalize", lambda x: x)
    with pytest.raises(SystemExit, match="differ from FAISS's"):
        benchmark.main([str(folder), "--rounds", "1"])


def test_few_classes(folder, capsys):
    few_classes.main([str(folder), "--repeats", "2"])
    assert min(cells(capsys.readouterr().out, folder.name)[1:]) > 99


def test_real_data(folder, capsys, monkeypatch):
    monkeypatch.setattr(real_data, "DRAWS", 1)
    real_data.main([str(folder)])
    _, audit, checks = capsys.readouterr().out.strip().split("\n\n")
    assert cells(checks, folder.name)[0] == 0
    assert len(cells(audit, folder.name)) == 3
