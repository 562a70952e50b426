"""`adapt` catches more of the unknowns that it is shown, and keeps the rate."""

import copy
import pickle

import numpy as np
import pytest
import torch
from samples import assert_same, assert_well_formed, blobs, pictures, small_cnn
from scipy.spatial.distance import cdist
from sklearn.kernel_ridge import KernelRidge as SklearnRidge
from torch.utils.data import DataLoader
from warned import warns

import evt_torch as evt
from evt_torch.detectors.adaptation import learning, regression

COLUMNS = 40


def known(n, seed):
    return blobs(n, COLUMNS, seed)[0]


def look_alikes(n, seed, kind=0, shift=3.5):
    """Beside the known class 0, in a direction that depends on the `kind`."""
    z, labels = blobs(3 * n, COLUMNS, 1000 + seed)
    direction = np.random.default_rng(kind).normal(size=COLUMNS)
    return z[labels == 0] + shift * direction / np.linalg.norm(direction)


def traffic(n, seed):
    return np.vstack([known(n, seed), look_alikes(n // 4, seed, shift=5)])


def rejected(head, rows):
    return float(head(rows).unknown.float().mean())


def calibrated(head):
    return head.fit(*blobs(450, COLUMNS)).calibrate(*blobs(400, COLUMNS, seed=2))


@pytest.fixture
def head():
    return calibrated(evt.GEVC())


NEW = np.vstack([known(60, 3), look_alikes(60, 3)])


def test_the_regression_equals_scikit_learns_also_leaving_each_row_out():
    z, y, gamma = known(30, 0), np.random.default_rng(0).normal(size=30), 0.004
    coefficients, left_out = regression.KernelRidge(torch.tensor(z), gamma).fit(torch.tensor(y))
    peer = SklearnRidge(alpha=regression.RIDGE, kernel="rbf", gamma=gamma)
    np.testing.assert_allclose(coefficients, peer.fit(z, y).dual_coef_)
    refits = [peer.fit(np.delete(z, i, 0), np.delete(y, i)).predict(z[[i]])[0] for i in range(30)]
    np.testing.assert_allclose(left_out, refits)


def test_the_penalty_is_that_of_its_formula():
    z, examples = known(200, 0), look_alikes(20, 0, shift=2)
    plain = evt.GPDC(5, normalize="none").fit(z)
    found = copy.deepcopy(plain).adapt(unknown=examples)(NEW).score - plain(NEW).score

    rows, y = np.vstack([z, examples]), np.repeat([0, 1], [200, 20]) - 20 / 220
    kernel = np.exp(-1.25 * cdist(np.vstack([rows, NEW]), rows) ** 2 / z.var(0, ddof=1).sum())
    inverse = np.linalg.inv(kernel[:220] + 0.3 * np.eye(220))
    reference = np.sort((y - inverse @ y / inverse.diagonal())[:200])
    values = kernel[220:] @ inverse @ y
    surprise = np.interp(values, reference, -np.log(np.arange(200, 0, -1) / 200))
    inside = values < reference[-1]
    np.testing.assert_allclose(found[inside], np.logaddexp(0, 2 * surprise - 5)[inside], atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("per_class", [False, True])
def test_every_head_catches_more_and_other_unknowns_still(make_head, per_class):
    head, far = (
        calibrated(make_head(per_class=per_class)),
        3 * np.random.default_rng(0).normal(size=(99, COLUMNS)),
    )
    for given, shift in ({"unknown": look_alikes(30, 0)}, 3.5), ({"traffic": traffic(400, 5)}, 5):
        near = look_alikes(200, 1, shift=shift)
        missed = 1 - rejected(head.reset_adaptation(), near)
        assert head.adapt(**given) is head
        assert 1 - rejected(head, near) < missed / 2
        assert rejected(head, far) > 0.95
        assert 0.02 < rejected(head, known(1000, 4)) < 0.08
        assert_well_formed(head(np.vstack([NEW, 1e30 * far])), 219)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["unknown", "traffic"])
def test_the_guarantee_holds_by_simulation(kind):
    """With 19 rows, an exact rule rejects 2 in 20 on average."""
    fitted, rates = evt.GEVC(alpha=0.1).fit(*blobs(150, COLUMNS)), []
    for seed in range(10, 130):
        rows = look_alikes(10, seed) if kind == "unknown" else traffic(200, seed)
        head = fitted.reset_adaptation().calibrate(known(19, 200 + seed)).adapt(**{kind: rows})
        rates += [rejected(head, known(100, 400 + seed))] if head.fitted.second_score else []
    assert len(rates) > 90
    assert np.mean(rates) == pytest.approx(0.1, abs=3 * np.std(rates) / len(rates) ** 0.5)


def test_the_score_does_not_depend_on_the_calibration_rows(head):
    given = {"unknown": look_alikes(20, 0), "traffic": traffic(400, 5)}
    other = evt.GEVC().fit(*blobs(450, COLUMNS)).adapt(**given)
    assert_same(head.adapt(**given)(NEW).score, other(NEW).score)
    assert_same(head(NEW), other.calibrate(*blobs(400, COLUMNS, seed=2))(NEW))


def test_an_uncalibrated_head_keeps_its_aim(make_head):
    head, new = make_head().fit(*blobs(900, COLUMNS)), known(3000, 4)
    before = rejected(head, new)
    assert rejected(head.adapt(unknown=look_alikes(30, 0, shift=2)), new) < before + 0.02
    assert torch.equal(head(NEW).unknown, head(NEW).score >= head.threshold)


def test_calibration_by_class_stays(head):
    head.calibrate(*blobs(400, COLUMNS, seed=2), by_class=True).adapt(unknown=look_alikes(30, 0))
    assert head.is_calibrated_by_class
    assert 0.02 < rejected(head, known(1000, 4)) < 0.08


def clean_traffic():
    z, labels = blobs(900, COLUMNS, seed=6)
    noise = np.random.default_rng(0).normal(size=(900, COLUMNS))
    return {
        "plain": z,
        "one class": z[labels == 3],
        "repeats": np.repeat(z[:100], 9, axis=0),
        "frames": np.repeat(z[:60], 15, axis=0) + 0.2 * noise,
        "drift": z + 0.3,
        "the bank": known(450, 0),
        "one row": z[:1],
        "no rows": z[:0],
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", clean_traffic())
def test_traffic_with_no_unknowns_changes_nothing(make_head, name):
    head = calibrated(make_head())
    for _ in "alone", "beside examples":
        before = head(NEW)
        assert_same(head.adapt(traffic=clean_traffic()[name])(NEW), before)
        head.reset_adaptation().adapt(unknown=look_alikes(20, 0))


@pytest.mark.parametrize("calibrates_last", [False, True])
def test_known_traffic_that_is_taken_for_unknown_is_not_used(calibrates_last):
    # A fifth of the known inputs are of a kind that the bank lacks.
    held_out, logged = traffic(800, seed=4), traffic(400, seed=5)
    head = evt.GEVC().fit(*blobs(450, COLUMNS))
    steps = [lambda: head.calibrate(held_out), lambda: head.adapt(traffic=logged)]
    first, second = reversed(steps) if calibrates_last else steps
    first()
    with warns("traffic_dropped"):
        second()
    assert_same(head(NEW), evt.GEVC().fit(*blobs(450, COLUMNS)).calibrate(held_out)(NEW))


def test_clean_traffic_that_differs_from_the_bank_as_a_whole_changes_nothing(caplog):
    """New inputs differ so where the network was trained on the bank. No calibration is needed."""
    head = evt.GEVC().fit(*blobs(450, COLUMNS))
    before = head(NEW)
    amounts = np.random.default_rng(0).uniform(0.5, 1.5, (400, 1))
    assert_same(head.adapt(traffic=blobs(400, COLUMNS, seed=5)[0] + amounts)(NEW), before)
    assert "learnt nothing from the unlabelled data" in caplog.text


def test_unknowns_that_cluster_more_tightly_than_the_knowns_are_no_repeats(head):
    rows = look_alikes(300, 0, shift=5.5)
    rows = rows.mean(0) + 0.6 * (rows - rows.mean(0))
    assert rejected(head, rows[100:]) < 0.5
    assert rejected(head.adapt(traffic=np.vstack([known(400, 5), rows[:100]])), rows[100:]) > 0.9


@pytest.mark.slow
def test_calls_add_up_in_bounded_memory(head, monkeypatch):
    monkeypatch.setattr(learning, "SIZES", {"unknown": 25, "traffic": 300})
    examples, log, twin = look_alikes(90, 0), traffic(800, 5), copy.deepcopy(head)
    log = np.random.default_rng(0).permutation(log)
    for some, more in zip(np.split(examples, 5), np.split(log, 5), strict=True):
        head.adapt(unknown=some).adapt(traffic=DataLoader(torch.tensor(more), 64))
    assert_same(head(NEW), twin.adapt(unknown=examples, traffic=log)(NEW))
    assert len(head.fitted.second_score.rows) <= 450 + 25 + 300
    text = " ".join(head.summary().split())
    assert "of the 90 examples" in text
    assert "1,000 samples given, 300 kept; learnt from about" in text


def test_it_can_be_undone_in_part_or_whole(head):
    before, state = head(NEW), pickle.dumps(head.state_dict())
    by_examples = head.adapt(unknown=look_alikes(20, 0))(NEW)
    assert not torch.equal(head.adapt(traffic=traffic(400, 5))(NEW).score, by_examples.score)
    assert_same(head.reset_adaptation("traffic")(NEW), by_examples)
    assert_same(head.reset_adaptation()(NEW), before)
    assert head.state_dict().keys() == pickle.loads(state).keys()
    assert_same(calibrated(head.adapt(unknown=look_alikes(20, 0)))(NEW), before)


@pytest.mark.slow
def test_it_survives_saving_and_learning(make_head, tmp_path):
    head = calibrated(make_head()).adapt(unknown=look_alikes(30, 0), traffic=known(50, 5))
    head.save(tmp_path / "head")
    for other in evt.load(tmp_path / "head"), pickle.loads(pickle.dumps(head)):
        assert_same(other(NEW), head(NEW))
        assert other.summary() == head.summary()
        other.partial_fit(*blobs(150, COLUMNS, seed=7)).forget(6)
        assert rejected(other, look_alikes(200, 1)) > 0.7
        z, labels = blobs(1500, COLUMNS, seed=4)
        assert 0.02 < rejected(other, z[labels != 6]) < 0.09


@pytest.mark.slow
@pytest.mark.parametrize("label", [9, 0, None], ids=["new class", "old class", "no labels"])
@pytest.mark.parametrize("kind", ["unknown", "traffic"])
def test_a_class_that_is_taught_stops_counting_and_others_do_not(label, kind):
    def rows(n, seed, which):
        return look_alikes(n, seed, which, shift=5)

    z, labels = blobs(450, COLUMNS)
    plain = evt.GEVC().fit(z, None if label is None else labels).calibrate(known(400, 2))
    given = [rows(80, 0, 0), rows(80, 1, 1), known(500 * (kind == "traffic"), 5)]
    head = copy.deepcopy(plain).adapt(**{kind: np.vstack(given)})
    assert rejected(head, rows(200, 2, 0)) > 0.9
    for learner in plain, head:
        learner.partial_fit(rows(60, 3, 0), None if label is None else [label] * 60)
    assert rejected(head, rows(300, 2, 0)) < rejected(plain, rows(300, 2, 0)) + 0.05
    assert rejected(head, rows(200, 2, 1)) > max(0.9, rejected(plain, rows(200, 2, 1)))
    if label == 9:
        assert ("resemble what partial_fit taught" in head.summary()) == (kind == "unknown")
        assert rejected(head.forget(9), rows(200, 2, 0)) > 0.9


def test_examples_that_come_after_a_new_class_count(head):
    head.partial_fit(look_alikes(100, 3, shift=2), [9] * 100).adapt(
        unknown=look_alikes(30, 0, shift=6)
    )
    assert head.partial_fit(known(9, 7), blobs(9, COLUMNS, 7)[1]).fitted.adaptation.n_taught == 0


@pytest.mark.parametrize("calibrates_last", [False, True])
def test_calibration_rows_are_never_learnt_from(head, calibrates_last):
    examples, held_out, twin = look_alikes(20, 0), known(400, 8), copy.deepcopy(head)
    calls = [
        lambda: head.calibrate(held_out),
        lambda: head.adapt(unknown=np.vstack([examples, held_out[:3].astype("float16")])),
    ][:: -1 if calibrates_last else 1]
    calls[0]()
    with warns("calibration_rows_as_unknown", count=3):
        calls[1]()
    assert_same(head(NEW), twin.calibrate(held_out).adapt(unknown=examples)(NEW))
    with warns("traffic", count=400):
        head.adapt(traffic=held_out)


def test_explain_gives_it_a_share(head):
    shares = head.adapt(unknown=look_alikes(30, 0)).explain(NEW).terms
    torch.testing.assert_close(sum(shares.values()), torch.ones(120))
    learnt = shares["like the unknowns seen"]
    assert learnt[:60].median() < 0.1 < learnt[60:].median()


def test_errors_name_the_remedy_and_change_nothing(head):
    before, good = head.adapt(unknown=look_alikes(20, 0))(NEW), look_alikes(20, 1)
    for message, call in {
        "pass unknown=, traffic= or both": head.adapt,
        "8 dimensions": lambda: head.adapt(unknown=good, traffic=blobs()[0]),
        "NaN": lambda: head.adapt(unknown=good, traffic=good * np.nan),
        "only='all' is not valid": lambda: head.reset_adaptation("all"),
        "not fitted": lambda: evt.GEVC().adapt(unknown=good),
    }.items():
        with pytest.raises((RuntimeError, ValueError), match=message):
            call()
    assert_same(head(NEW), before)
    head.held_out = None  # as in a file from 0.1
    with pytest.raises(RuntimeError, match="call calibrate first"):
        head.adapt(unknown=good)


def test_an_attached_model_adapts_as_its_head_does():
    model = evt.attach(small_cnn()).fit(pictures(200), calibration=pictures(100))
    head, (images, labels), log = copy.deepcopy(model.head), pictures(30), pictures(50)[0]
    before = model(log)
    with torch.inference_mode():
        model.adapt(unknown=(images + 0.2, labels - 1), traffic=DataLoader(log, 16))
    head.adapt(unknown=model.embed(images + 0.2).embeddings)
    assert_same(model(log)[2:], head(model.embed(log).embeddings)[1:])
    assert "30 examples given" in model.summary()
    (loaded := evt.attach(small_cnn())).load_state_dict(model.state_dict())
    assert_same(loaded(log), model(log))
    assert_same(loaded.reset_adaptation()(log), before)
