"""The heads give the paper's answers."""

import brute_force
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from samples import HEADS, K, assert_same, assert_well_formed, blobs, queries
from scipy.spatial.distance import cdist

import evt_torch as evt
from evt_torch.heads import evm
from evt_torch.search import torch_backend


def assert_agrees(verdict, p_value, labels):
    np.testing.assert_array_equal(verdict.unknown, p_value <= 0.05)
    np.testing.assert_array_equal(verdict.label, np.where(p_value <= 0.05, -1, labels))
    inside = p_value > 0.025  # further out, the heads' fitted tail takes over
    np.testing.assert_allclose(verdict.p_value[inside], p_value[inside], rtol=2e-3)
    assert 0.1 < verdict.unknown.float().mean() < 0.9


@pytest.mark.slow
@pytest.mark.parametrize("name", brute_force.METHODS)
@pytest.mark.parametrize("normalize", ["none", "l2", "standardize"])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1, 100), (1e-3, 0), (1e3, 0)])
def test_verdicts_equal_a_float64_brute_force(name, backend, normalize, scale, offset):
    z, labels = blobs(301)
    z, new = ((x * scale + offset).astype(np.float32) for x in (z, queries()))
    bank, points = brute_force.normalize(normalize, z.astype(float), new.astype(float))
    p_value, row = brute_force.METHODS[name](bank, labels, points, K)
    head = HEADS[name](normalize=normalize, backend=backend).fit(z, labels)
    assert_agrees(head(new), p_value, labels[row])


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [1, 7, 64])
def test_the_batch_size_changes_nothing(make_head, backend, batch_size):
    z, labels = blobs(columns=48)
    new = torch.tensor(np.vstack([queries(columns=48), z[:5]])) + 100
    head = make_head(backend=backend).fit(z + 100, labels)
    parts = map(head, new.split(batch_size))
    assert_same([torch.cat(field) for field in zip(*parts, strict=True)], list(head(new)))


def test_small_tiles_change_nothing(make_head, monkeypatch):
    expected = make_head(backend="torch").fit(*blobs())(queries())
    monkeypatch.setattr(torch_backend, "BANK_TILE", 37)
    monkeypatch.setattr(evm, "QUERY_TILE", 23)
    monkeypatch.setattr("evt_torch.detectors.detector.QUERY_BLOCK", 50)
    assert_same(make_head(backend="torch").fit(*blobs())(queries()), expected)


def test_autocast_changes_nothing(make_head, backend):
    expected = make_head(backend=backend).fit(*blobs())(queries())
    with torch.autocast("cpu", torch.bfloat16):
        assert_same(make_head(backend=backend).fit(*blobs())(queries()), expected)


@pytest.mark.parametrize("name", ["GEVC", "GPDC"])
def test_per_class_rejects_when_every_class_does(name):
    (z, labels), new = blobs(602), queries()
    z[labels == 3] *= 1.2
    method = brute_force.METHODS[name]
    p_value = np.max([method(z[labels == c], None, new, K)[0] for c in (0, 3, 6)], axis=0)
    head = HEADS[name](normalize="none", per_class=True).fit(z, labels)
    assert_agrees(head(new), p_value, labels[cdist(new, z).argmin(1)])


def test_per_class_evm_ranks_within_each_class():
    (z, labels), new = blobs(), queries()
    distances = brute_force.others(z), cdist(new, z)
    own, hazards = (brute_force.evm_log_hazards(z, labels, d, K) for d in distances)
    members = [labels == c for c in (0, 3, 6)]
    tests = [brute_force.survival(own[m][:, m].min(1), hazards[:, m].min(1)) for m in members]
    head = evt.EVM(K, normalize="none", per_class=True).fit(z, labels)
    assert_agrees(head(new), np.max(tests, axis=0), labels[hazards.argmin(1)])


def test_per_class_spares_a_diffuse_class():
    z = torch.cat([torch.randn(1900, 4) * 0.05, torch.randn(100, 4) + 10])
    labels, diffuse = torch.arange(2000) >= 1900, torch.randn(500, 4) + 10
    pooled, split = (evt.GEVC(per_class=flag).fit(z, labels)(diffuse) for flag in (False, True))
    assert split.unknown.float().mean() < 0.1 < 0.5 < pooled.unknown.float().mean()


def test_gpdc_statistics():
    (z, labels), new = blobs(), queries()
    head = evt.GPDC(k=K, normalize="none", per_class=True).fit(z, labels)
    for found, distances in (
        (head.statistics(new), cdist(new, z)),
        (head.statistics(), brute_force.others(z)),
    ):
        shape, radius = brute_force.hill(distances, K)
        np.testing.assert_allclose(torch.stack(found), (8 * shape, radius), rtol=1e-4)


def test_gpdc_shape_is_minus_one_inside_the_support_and_zero_outside():
    head = evt.GPDC(k=40).fit(torch.rand(5000, 2))
    inside = torch.rand(300, 2) * 0.6 + 0.2
    assert head.statistics(inside).shape.mean() == pytest.approx(-1, abs=0.06)
    assert head.statistics(inside + 5).shape.mean() == pytest.approx(0, abs=0.03)


def test_evm_ranks_known_points_when_the_classes_are_far_apart():
    """The Weibulls are then so steep that every hazard is below the smallest float."""
    head = evt.EVM(K, normalize="none").fit(*blobs(columns=512))
    p_value = head(blobs(columns=512, seed=3)[0]).p_value
    assert p_value.median() == pytest.approx(0.5, abs=0.15)


def test_evm_includes_a_copy_fully_beside_very_steep_weibulls():
    z, labels = blobs(200)
    rows = np.r_[np.tile(np.arange(30), 12), 30:200]
    head = evt.EVM(K, normalize="none").fit(z[rows], labels[rows])
    assert head.fitted(z, "auto").log_distance.isneginf().all()


def test_evm_inclusion():
    (z, labels), new = blobs(), queries()
    expected = np.exp(-np.exp(brute_force.evm_log_hazards(z, labels, cdist(new, z), K).min(1)))
    found = evt.EVM(K, normalize="none").fit(z, labels).inclusion(new)
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("columns", [2, 512])
@pytest.mark.parametrize("calibrated", [False, True])
def test_points_far_outside_still_rank(make_head, columns, calibrated):
    head = make_head(normalize="none").fit(*blobs(columns=columns))
    if calibrated:
        head.calibrate(blobs(columns=columns, seed=5)[0])
    verdict = head(torch.logspace(2, 20, 19)[:, None] * torch.ones(columns))
    assert_well_formed(verdict, 19)
    assert verdict.unknown.all()
    assert (verdict.score.diff() > 0).all()


def test_alpha_takes_effect_with_no_refit(make_head):
    head = make_head().fit(*blobs())
    before = head(queries())
    head.alpha = 0.4
    after = head(queries())
    assert_well_formed(after, 120, alpha=0.4)
    assert_same(after.p_value, before.p_value)
    assert after.unknown.sum() > before.unknown.sum()


def test_the_papers_rule_holds_alpha_on_fresh_data(make_head):
    rate = make_head(alpha=0.1).fit(*blobs(1500))(blobs(3000, seed=4)[0]).unknown.float().mean()
    assert 0.06 < rate < 0.14


def test_unknown_samples_never_enter_the_bank(make_head):
    z, labels = blobs()
    mixed = np.vstack([50 * queries(), z]), np.concatenate([np.full(120, -1), labels])
    assert_same(make_head().fit(*mixed)(queries()), make_head().fit(z, labels)(queries()))


def test_without_labels_every_known_point_is_class_zero():
    assert set(evt.GEVC().fit(blobs()[0])(queries()).label.tolist()) == {-1, 0}


@given(st.sampled_from(list(HEADS)), st.booleans(), st.integers(0, 1000))
def test_the_order_of_the_rows_does_not_matter(name, per_class, seed):
    z, labels = blobs(60, seed=seed)
    order = np.random.default_rng(seed).permutation(60)
    heads = (HEADS[name](per_class=per_class).fit(z[o], labels[o]) for o in (order, slice(None)))
    first, second = (head(queries()) for head in heads)
    assert_well_formed(first, 120)
    torch.testing.assert_close(first, second)


def test_repr_shows_what_was_chosen():
    assert repr(evt.GEVC()).endswith("backend='auto', not fitted)")
    assert "normalize='auto' -> 'standardize'" in repr(evt.GEVC().fit(torch.randn(9, 31)))
    assert repr(evt.GPDC().fit(torch.randn(400, 32))) == (
        "GPDC(k=None -> 10, alpha=0.05, normalize='auto' -> 'l2', per_class=False, "
        "backend='auto', bank=400x32, not calibrated)"
    )


@pytest.mark.parametrize("calibrated", [False, True])
def test_the_threshold_is_the_lowest_rejected_score(make_head, calibrated):
    head = make_head(alpha=0.1).fit(*blobs())
    if calibrated:
        head.calibrate(blobs(seed=2)[0])
    verdict, threshold = head(queries()), torch.tensor(head.threshold)
    assert_same(verdict.score >= threshold, verdict.unknown)
    assert_same(head.p_value(verdict.score.numpy()), verdict.p_value)
    assert head.p_value(threshold) <= 0.1 < head.p_value(threshold.nextafter(threshold - 1))


def test_classify_gives_the_nearest_label_even_to_unknowns():
    z, labels = blobs()
    found = evt.GEVC(normalize="none").fit(z, labels).classify(queries())
    np.testing.assert_array_equal(found, labels[cdist(queries(), z).argmin(1)])
