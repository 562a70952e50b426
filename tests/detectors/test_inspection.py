"""`explain` and `audit`."""

import brute_force
import numpy as np
import pytest
import torch
from networks import Net, linear, rows
from samples import HEADS, assert_same, blob_classifier, blobs, queries
from scipy.spatial.distance import cdist

import evt_torch as evt
from evt_torch.detectors.fused.terms import WITH_LOGITS


@pytest.mark.parametrize("per_class", [False, True])
def test_neighbours_are_named_by_their_place_in_the_data(make_head, per_class):
    (z, labels), new = blobs(), queries()
    labels[:7] = -1
    head = make_head(normalize="none", per_class=per_class).fit(z[:200], labels[:200])
    why = head.partial_fit(z[200:], labels[200:]).forget(3).explain(new, k=4)
    distances = np.where(np.isin(labels, (0, 6)), cdist(new, z), np.inf)
    np.testing.assert_array_equal(why.position, distances.argsort(1)[:, :4])
    np.testing.assert_array_equal(why.label, labels[why.position])
    np.testing.assert_allclose(why.distance, np.sort(distances)[:, :4], rtol=1e-5)
    shares = torch.stack(list(why.terms.values()))
    assert shares.min() >= 0
    torch.testing.assert_close(shares.sum(0), torch.ones(120))
    assert head.explain(new[:0]).position.shape == (0, 3)


def test_fuseds_shares_are_those_of_its_formula():
    (z, labels), new, layer = blobs(61, 8), queries(20), blob_classifier()
    weights = (x.double().numpy() for x in layer.parameters())
    _, terms = brute_force.fused_terms(z, labels, new, WITH_LOGITS, *weights)
    why = evt.Fused(layer, normalize="l2").fit(z, labels).explain(new)
    found = torch.stack(list(why.terms.values()), dim=1)
    np.testing.assert_allclose(found, terms / terms.sum(1, keepdims=True), atol=2e-3)


def test_a_reason_adds_up_the_statistics_that_mean_the_same():
    shares = {
        "far from class centres": [0.4, 0.9],
        "low logits": [0.3, 0.1],
        "flat logits": [0.3, 0],
    }
    why = evt.Explanation(None, None, None, {name: torch.tensor(x) for name, x in shares.items()})
    assert (
        why.reason(0)
        == "The classifier is not confident about it, and it is not typical of any class."
    )
    assert why.reason(1) == "It is not typical of any class."


def test_every_statistic_has_a_reason_in_plain_words(make_head):
    why = make_head().fit(*blobs()).adapt(unknown=queries() + 3).explain(queries())
    for name, share in why.terms.items():
        assert name not in why._replace(terms={name: share}).reason().lower()


def test_the_summary_gives_the_leave_one_out_accuracy():
    z, labels = blobs()
    z = z + np.random.default_rng(0).normal(0, 4, z.shape)
    distances = cdist(z, z) + np.diag(np.full(len(z), np.inf))
    accuracy = (labels[distances.argmin(axis=1)] == labels).mean()
    assert accuracy < 0.95
    for per_class in False, True:
        head = evt.GEVC(normalize="none", per_class=per_class).fit(z, labels)
        assert f"{accuracy:.1%} (closed-set), on 300 fitted" in head.summary()


def test_an_attached_classifier_explains_and_audits_images():
    network, (x, y) = Net(fc=linear()), rows()
    model = evt.attach(network).fit((x, y))
    assert model.explain({"image": x[5:8] + 0.01}, k=1).position.flatten().tolist() == [5, 6, 7]
    assert_same(model.audit(), model.head.audit())
    with pytest.raises(ValueError, match="lower k"):
        model.explain(x, k=241)


@pytest.mark.parametrize("k", [1, 7])
def test_audit_equals_a_brute_force(k):
    z, labels = blobs()
    audit = evt.GEVC(normalize="none").fit(z, labels).calibrate(blobs(seed=2)[0]).audit(k)
    distance = np.sort(brute_force.others(z), axis=1)[:, k - 1]
    shape, scale = brute_force.weibull(distance)
    np.testing.assert_allclose(audit.p_value, np.exp(-((distance / scale) ** shape)), atol=1e-4)


@pytest.mark.parametrize("name", ["GEVC", "GPDC", "Fused"])
def test_strays_do_not_hide_behind_one_another(name):
    z, labels = blobs(600)
    z[100:108] = 9 + 0.5 * np.random.default_rng(0).normal(size=(8, 8))
    head = HEADS[name](max_bank=590).fit(z, labels)
    audit = head.audit()
    planted = {position for position in audit.position.tolist() if 100 <= position < 108}
    assert set(audit.position[audit.score.topk(len(planted)).indices].tolist()) == planted
    if name == "GEVC":
        assert not planted & set(audit.position[head.audit(1).score.topk(8).indices].tolist())


def test_copies_share_one_score(make_head):
    z, labels = blobs(60)
    audit = make_head().fit(np.tile(z, (12, 1)), np.tile(labels, 12)).audit()
    assert_same(audit.score.view(12, 60), audit.score[:60].expand(12, 60))
    assert len(audit.score.unique()) > 30
