"""`calibrate(..., by_class=True)`."""

import numpy as np
import pytest
import torch
from networks import Net, linear, rows, trained
from samples import assert_same, blobs, queries
from scipy.spatial.distance import cdist
from warned import warns

import evt_torch as evt


def draw(n, seed, shares=(0.25, 0.25, 0.25, 0.25)):
    """Class 0 is diffuse."""
    rng = np.random.default_rng(seed)
    labels = rng.choice(len(shares), n, p=shares)
    return 12 * np.eye(8)[labels] + rng.normal(size=(n, 8)) * (1 + (labels == 0))[:, None], labels


def test_p_values_are_mondrian_conformal(make_head):
    (z, labels), (held_out, _), new = blobs(), blobs(400, seed=2), queries()
    head = make_head(normalize="none").fit(z, labels)
    reference, score = head(held_out).score, head(new).score
    centres = [z[labels == label].mean(0) for label in (0, 3, 6)]
    same = torch.tensor(
        cdist(new, centres).argmin(1)[:, None] == cdist(held_out, centres).argmin(1)
    )
    at_least = (same & (reference >= score[:, None])).sum(1)
    verdict = head.calibrate(held_out, by_class=True)(new)
    expected = (1 + at_least) / (1 + same.sum(1))
    assert_same(verdict.score, score)
    torch.testing.assert_close(verdict.p_value[at_least > 0], expected[at_least > 0])
    assert (verdict.p_value[at_least == 0] <= expected[at_least == 0]).all()
    assert_same(head.p_value(score, new), verdict.p_value)
    with pytest.raises(ValueError, match=r"p_value\(score, embeddings\)"):
        head.p_value(score)


@pytest.mark.slow
def test_the_rate_holds_for_each_class_with_its_own_rows_and_for_the_others_together():
    shares = (0.3, 0.4, 0.1, 0.1, 0.1)
    head, (new, labels) = evt.GEVC(alpha=0.1).fit(*draw(600, 0, shares)), draw(3000, 1, shares)
    score, rates = head(new).score, {}
    for flag in False, True:
        sets = (draw(60, seed, shares) for seed in range(2, 122))
        p_values = [head.calibrate(*x, by_class=flag).p_value(score, new) for x in sets]
        rejected = (torch.stack(p_values) <= 0.1).float().mean(0)
        rates[flag] = [
            float(rejected[which].mean()) for which in (labels == 0, labels == 1, labels > 1)
        ]
    assert rates[False][0] > 0.25
    assert 0.05 < rates[True][0] < 0.115
    assert max(rates[True]) < 0.115


def test_it_follows_the_bank_and_is_saved(make_head, tmp_path):
    (z, labels), (held_out, classes) = blobs(), blobs(seed=2)
    head, expected = (make_head(normalize="none") for _ in range(2))
    head.fit(z[:200], labels[:200]).calibrate(held_out, classes, by_class=True).save(
        tmp_path / "head"
    )
    head = evt.load(tmp_path / "head").partial_fit(z[200:], labels[200:]).forget(3)
    expected.fit(z[labels != 3], labels[labels != 3]).calibrate(
        held_out[classes != 3], by_class=True
    )
    torch.testing.assert_close(head(queries()), expected(queries()), rtol=5e-3, atol=2e-3)


def test_the_summary_names_the_classes_that_lose_too_much():
    head = evt.GEVC().fit(*draw(800, 0)).calibrate(*(held_out := draw(1000, 1)))
    rate = head(held_out[0][held_out[1] == 0]).unknown.float().mean()
    assert f"Above alpha: {rate:.0%} of class 0 are falsely rejected;" in head.summary()
    text = " ".join(head.calibrate(*held_out, by_class=True).summary().split())
    assert "Above alpha" not in text
    assert "4 of 4 classes have a threshold of their own" in text
    with warns("few_rows_in_a_class"):
        head.alpha = 0.002


def test_on_an_attached_classifier():
    network, new = trained(Net(fc=linear())), rows(50, 1)[0] * 1.2
    model = evt.attach(network).fit(rows(), calibration=rows(300, 2), by_class=True)
    head = evt.Fused(network.fc).fit(network.body(rows()[0]), rows()[1])
    head.calibrate(network.body(rows(300, 2)[0]), by_class=True)
    torch.testing.assert_close(model(new).p_value, head(network.body(new)).p_value)
    with pytest.raises(ValueError, match="pass labels to fit"):
        evt.attach(network).fit(rows()[0], calibration=rows(300, 2), by_class=True)
