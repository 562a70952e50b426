"""`groups=` keeps the samples of one subject together, and its absence is noticed."""

import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import photos
import pytest
import torch
from scipy.spatial.distance import cdist
from torch.utils.data import DataLoader, TensorDataset
from warned import warns

import evt_torch as evt
from evt_torch.conformal import CalibrationSet, ClassThresholds
from evt_torch.stats import EmpiricalDistribution


def subjects(n, views, seed, columns=40):
    """Return rows, classes and subjects. A subject's views are far more alike than its class."""
    rng = np.random.default_rng(seed)
    centres = np.random.default_rng(99).normal(size=(3, columns))
    who = np.arange(n).repeat(views)
    own = centres[np.arange(n) % 3] + 0.5 * rng.normal(size=(n, columns))
    return own[who] + 0.25 * rng.normal(size=(len(who), columns)), who % 3, who + 1000 * seed


def lost(head, columns=40):
    return head(subjects(900, 1, 9, columns)[0]).unknown.float().mean()


@pytest.mark.slow
@pytest.mark.parametrize("calibration", [None, 0.4])
@pytest.mark.parametrize("head", [evt.Fused, evt.GEVC, evt.GPDC, lambda: evt.EVM(k=10)])
def test_new_subjects_are_rejected_at_about_alpha(head, calibration):
    z, labels, who = subjects(180, 5, 0)
    assert lost(head().fit(z, labels, calibration=calibration, groups=who)) < 0.12
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert lost(head().fit(z, labels, calibration=calibration)) > 0.2


def test_also_with_fewer_rows_than_columns():
    z, labels, who = subjects(45, 4, 0, columns=400)
    assert lost(evt.Fused().fit(z, labels, groups=who), columns=400) < 0.1


def test_a_row_is_matched_outside_its_group_also_after_changes(backend, tmp_path):
    z, labels, who = subjects(30, 4, 0)
    head = evt.GEVC(normalize="none", backend=backend).fit(z[:50], labels[:50], groups=who[:50])
    head.save(tmp_path / "head")
    head = evt.load(tmp_path / "head").partial_fit(z[50:100], labels[50:100], groups=who[50:100])
    head.partial_fit(z[100:], labels[100:])
    who[100:] = np.arange(100, 120)  # with no groups, each row is its own
    (detector,) = head.fitted.detectors
    expected = np.where(who[:, None] == who, np.inf, cdist(z, z)).min(axis=1)
    np.testing.assert_allclose(detector.sample_matches.distance[:, 0], expected, rtol=1e-5)


def test_no_group_is_split_and_no_class_is_lost():
    z, labels, who = subjects(60, 4, 0)
    labels[[1, 2]] = 7  # only the first subject has this class
    for seed in range(8):
        head = evt.GEVC(seed=seed).fit(z, labels, calibration=0.5, groups=who)
        kept = head.audit().position.numpy()
        assert set(np.unique(who[kept], return_counts=True)[1]) == {4}
        assert 7 in head.classes


def test_the_stated_noise_goes_by_the_groups():
    z, labels, who = subjects(100, 5, 0)
    head = evt.GEVC().fit(z, labels, calibration=0.4, groups=who).forget(0)
    with warns("taught_shift"):
        head.teach(z[:60] + 3, [5] * 60, groups=who[:60] + 500)
    text = " ".join(head.summary().split())
    rows, groups, noise = re.search(
        r"(\d+) held-out samples in (\d+) groups.*take (\S+)", text
    ).groups()
    assert int(rows) == 5 * int(groups)
    old_groups = int((head.held_out.labels != 5).sum()) // 5  # taught rows add no certainty
    assert float(noise) == pytest.approx(100 * (0.05 * 0.95 / old_groups) ** 0.5, abs=0.06)
    with warns("few_calibration_groups", n=10):
        head.fit(z, labels, calibration=0.1, groups=who)
    assert "in 10 groups, too few to guarantee" in " ".join(head.summary().split())


@pytest.mark.parametrize("is_shuffled", [False, True])
@pytest.mark.parametrize("views", [3, 8, 25])
def test_without_groups_a_warning_names_them_and_the_promise_goes(views, is_shuffled):
    z, labels, _ = subjects(600 // views, views, 0)
    order = np.random.default_rng(0).permutation(len(z)) if is_shuffled else slice(None)
    with warns("same_subjects", "sequence"):
        head = evt.Fused().fit(z[order], labels[order], calibration=0.3)
    assert "not guaranteed" in " ".join(head.summary().split())


def test_so_it_does_for_a_split_that_the_user_made_at_random():
    z, labels, who = subjects(100, 6, 0)
    is_held = np.arange(600) % 3 == 0
    head = evt.GEVC().fit(z[~is_held], labels[~is_held])
    with warns("same_subjects"):
        head.calibrate(z[is_held])
    head.fit(z[~is_held], labels[~is_held], groups=who[~is_held])
    with warns("shared_groups", count=200, n=200):
        head.calibrate(z[is_held], groups=who[is_held])
    assert "not guaranteed" in " ".join(head.summary().split())


def test_a_tables_column_gives_the_groups_and_is_no_feature(cli):
    z, labels, who = subjects(100, 3, 0)
    pd.DataFrame(z).add_prefix("x").assign(label=labels, Patient=who).to_csv("z.csv", index=False)
    cli("fit z.csv -o head --calibration 0.3 --groups patient --normalize l2")
    expected = evt.Fused().fit(z, labels, calibration=0.3, groups=who)
    torch.testing.assert_close(evt.load("head")(z).score, expected(z).score, rtol=1e-3, atol=1e-3)


@pytest.fixture
def model(in_photos):
    for part, first in ("train", 0), ("val", 100), ("new", 200):
        for number, file in enumerate(sorted(Path(part).glob("*/*"))):
            shutil.move(file, file.with_stem(f"patient{first + number // 2}_{number % 2}"))
    recipe = evt.Preprocessing(12, 10, [0.5], [0.25])
    return evt.attach(photos.features(), preprocessing=recipe)


@pytest.mark.parametrize(
    "groups", [r"patient\d+", re.compile(r"T(\d+)_", re.I), np.arange(60) // 2]
)
def test_a_pattern_in_the_paths_gives_the_groups(model, groups):
    for data in "train", model.embed("train"):
        kept = model.fit(data, calibration=0.7, groups=groups).audit().position
        assert (kept[::2] + 1).tolist() == kept[1::2].tolist()
        assert "42 held-out samples in 21 groups" in model.summary()


def test_later_calls_reuse_the_pattern_where_it_suits(model):
    assert "in 30 groups" in model.fit("train", calibration="val", groups=r"patient\d+").summary()
    assert "in 33 groups" in model.teach("new").summary()
    assert "groups" not in model.calibrate("test").summary()


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (r"patient1\d", "does not match 40 of the 60 names, such as 'brick/patient0_0.png'"),
        ("(", "nor a valid pattern"),
        ("patient", "outside the largest group"),
        ([1, 2], "60 samples but groups has 2"),
        ([None] * 60, "sample 0 has no group"),
    ],
)
def test_errors_name_the_remedy(model, groups, message):
    with pytest.raises(ValueError, match=message):
        model.fit("train", groups=groups)


def test_a_loader_takes_groups_only_in_a_fixed_order(model):
    data = TensorDataset(torch.randn(40, 3, 10, 10), torch.arange(40) % 2)
    with pytest.raises(ValueError, match="shuffle=False"):
        model.fit(DataLoader(data, 8, shuffle=True), groups=range(40))
    with pytest.raises(ValueError, match="needs paths or a table"):
        model.fit(data, groups="patient")
    assert "with its group" in model.fit(DataLoader(data, 8), groups=range(40)).summary()


def test_auto_is_not_misled_by_siblings(in_textures):
    files = sorted(Path("train").glob("*/*"))
    labels = np.arange(64) % 4  # unrelated to the images, which only a copy would give away
    model = evt.attach(photos.staged(), preprocessing=evt.Preprocessing(16, 16), layer="auto")
    model.fit((files * 3, np.tile(labels, 3)), groups=np.tile(np.arange(64), 3))
    assert float(re.search(r"(\S+) without \(", " ".join(model.summary().split()))[1]) < 65


def hierarchical_p_values(scores, held_out, groups, is_counted=True):
    """Lee, Barber and Willett's p-value, by its formula, among the samples that are counted."""
    _, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    weights = is_counted / sizes[group]
    return (1 + (held_out >= scores[:, None]) @ weights) / (1 + weights.sum())


@pytest.mark.parametrize("by_class", [False, True])
def test_each_group_counts_as_one_whatever_its_size(by_class, tmp_path):
    z, labels, who = subjects(420, 6, 1)
    kept = np.random.default_rng(0).random(len(z)) < 0.6
    z, labels, who = z[kept], labels[kept], who[kept]
    head = (
        evt.GEVC().fit(*subjects(90, 1, 0)[:2]).calibrate(z, labels, groups=who, by_class=by_class)
    )
    head.save(tmp_path / "head")
    new, new_labels, _ = subjects(90, 1, 2)
    found = evt.load(tmp_path / "head").half()(new)
    held_out = head(z).score.numpy()
    for label in range(3):
        is_counted = labels == label if by_class else np.ones(len(z), bool)
        own = (new_labels == label) & (found.score.numpy() < held_out[is_counted].max())
        expected = hierarchical_p_values(found.score.numpy()[own], held_out, who, is_counted)
        np.testing.assert_allclose(found.p_value[own], expected, rtol=1e-5)


@pytest.mark.parametrize("spans_classes", [False, True])
@pytest.mark.parametrize(("n_groups", "by_class"), [(25, False), (30, True), (70, True)])
def test_the_rate_holds_on_average_for_groups_of_near_duplicates(n_groups, by_class, spans_classes):
    centres = torch.eye(3)
    new_rows, new = centres[torch.arange(600) % 3], torch.randn(600)
    rates = []
    for _ in range(150):
        groups = torch.arange(n_groups).repeat_interleave(torch.randint(1, 20, (n_groups,)))
        scores = torch.randn(n_groups)[groups] + 0.01 * torch.randn(len(groups))
        rows = centres[torch.randint(3, groups.shape) if spans_classes else groups % 3]
        weights = CalibrationSet(groups=groups).weights(groups >= 0)
        overall = EmpiricalDistribution.fit(scores, weights)
        p_value = overall.p_value(new.normal_())
        if by_class:
            thresholds = ClassThresholds.fit(centres, rows, scores, overall, 19, weights)
            p_value = thresholds(new, new_rows, overall)
        rates.append(float((p_value <= 0.05).float().mean()))
    assert 0.015 < np.mean(rates) < 0.05


def test_a_head_that_counted_the_samples_of_groups_makes_no_promise():
    z, labels, who = subjects(100, 5, 0)
    head = evt.GEVC().fit(z, labels, calibration=0.4, groups=who)
    head.calibration = head.calibration.replace(at_least=(5 * head.calibration.at_least).long())
    assert "counted as independent" in " ".join(head.summary().split())
