"""`partial_fit`, `forget` and `max_bank` give what one `fit` on the same rows gives."""

import copy
from itertools import pairwise

import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import HEADS, assert_same, blobs, pictures, queries, small_cnn
from torch import nn
from warned import warns

import evt_torch as evt
from evt_torch.detectors import leave_one_out
from evt_torch.detectors.bank import base
from evt_torch.search import torch_backend


def assert_alike(head, expected):
    """Equal but for rounding: the two heads centre their rows differently."""
    found, wanted = head(queries()), expected(queries())
    torch.testing.assert_close(found.score, wanted.score, rtol=2e-3, atol=2e-3)
    torch.testing.assert_close(found.p_value, wanted.p_value, rtol=5e-3, atol=1e-4)
    assert_same(found.label, wanted.label)
    assert head.classes == expected.classes


def in_parts(head, z, labels, cuts, held_out=None):
    for start, stop in pairwise([0, *sorted(cuts), len(z)]):
        head.partial_fit(z[start:stop], labels[start:stop])
        if held_out is not None and not head.is_calibrated:
            head.calibrate(*held_out)
    return head


@pytest.mark.slow
@pytest.mark.parametrize("name", HEADS)
@settings(max_examples=15)
@given(
    cuts=st.lists(st.integers(60, 200), min_size=1, max_size=4),
    normalize=st.sampled_from(["none", "l2"]),
    per_class=st.booleans(),
    calibrated=st.booleans(),
    max_bank=st.sampled_from([None, 90]),
    seed=st.integers(0, 999),
)
@pytest.mark.filterwarnings("ignore:the calibration samples lack")  # they lack the new class
def test_any_split_equals_one_fit(name, cuts, normalize, per_class, calibrated, max_bank, seed):
    z, labels = blobs(200, seed=seed)
    z[170:], labels[170:] = z[170:] + 4, 40  # a new class, for a while too small for its own test
    z[150:160], labels[100:105] = z[5], -1
    options = {"normalize": normalize, "per_class": per_class, "max_bank": max_bank, "seed": seed}
    held_out = blobs(50, seed=1000) if calibrated else None
    expected = in_parts(HEADS[name](**options), z, labels, [], held_out)
    assert_alike(in_parts(HEADS[name](**options), z, labels, cuts, held_out), expected)


def test_a_bank_may_turn_into_copies_and_back(make_head):
    z, labels = blobs(200)
    order = np.r_[np.tile(np.arange(30), 12), 30:200]
    for end in 360, 530:
        rows, head = order[:end], make_head(normalize="none")
        in_parts(head, z[rows], labels[rows], [30, 350, 360], blobs(seed=2))
        assert (head.fitted.distinct_rows is not None) == (end == 360)
        expected = make_head(normalize="none").fit(z[rows], labels[rows])
        assert_alike(head, expected.calibrate(*blobs(seed=2)))


@pytest.mark.slow
def test_sampled_probes_and_small_blocks_change_nothing(make_head, monkeypatch):
    monkeypatch.setattr(type(make_head()), "max_leave_one_out", 100)
    expected = make_head(normalize="none").fit(*blobs())
    monkeypatch.setattr(leave_one_out, "LEAVE_ONE_OUT_BLOCK", 17)
    monkeypatch.setattr(torch_backend, "BANK_TILE", 9)
    head = in_parts(make_head(normalize="none"), *blobs(), [90, 120, 280])
    assert len(head.fitted.detectors[0].sample_rows) == 100
    assert_alike(head, expected)


def test_normalisation_and_k_stay_those_of_the_first_fit():
    z, labels = blobs()
    head = evt.GPDC().fit(z[:100], labels[:100])
    head.k, head.normalize, head.per_class = 30, "l2", True
    head.partial_fit(z[100:], labels[100:])
    scaled = [x / z[:100].std(0) for x in (z, queries())]
    expected = evt.GPDC(5, normalize="none").fit(scaled[0], labels)(scaled[1])
    torch.testing.assert_close(head(queries()), expected, rtol=2e-3, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("per_class", [False, True])
@pytest.mark.parametrize("with_labels", [False, True])
def test_forget_equals_a_fit_without_the_class(make_head, per_class, with_labels):
    (z, labels), (held_out, classes) = blobs(), blobs(seed=2)
    head, expected = (make_head(normalize="none", per_class=per_class) for _ in range(2))
    head.fit(z, labels).calibrate(held_out, classes if with_labels else None)
    expected.fit(z[labels != 3], labels[labels != 3]).calibrate(held_out[classes != 3])
    assert_alike(head.forget(torch.tensor(3)), expected)
    assert head(held_out[classes == 3]).unknown.float().mean() > 0.9


@pytest.mark.parametrize("name", ["GEVC", "GPDC", "Fused"])
def test_a_small_batch_searches_only_for_its_own_rows_and_copies_no_bank(name, monkeypatch):
    z, labels = blobs(1000)
    head = HEADS[name]().fit(z[:960], labels[:960]).calibrate(blobs(seed=2)[0])
    memory, searched, nearest = head.fitted.bank.rows.data_ptr(), [], base.nearest

    def counting(request, *rest):
        searched.append(len(request.queries))
        return nearest(request, *rest)

    monkeypatch.setattr(base, "nearest", counting)
    in_parts(head, z[960:], labels[960:], [10, 20, 30])
    assert (sum(searched), head.fitted.bank.rows.data_ptr()) == (40, memory)


def test_heads_that_share_a_bank_learn_apart():
    z, labels = blobs()
    head, expected = (evt.GEVC().fit(z[:280], labels[:280]) for _ in range(2))
    twin = evt.GEVC()
    twin.fitted, state = head.fitted, head.state_dict()
    snapshot = copy.deepcopy(state)
    for learner, shift in (head, 0), (twin, 5), (expected, 0):
        learner.partial_fit(z[280:] + shift, labels[280:])
    assert_same(head.state_dict(), expected.state_dict())
    assert_same(state, snapshot)
    assert head.fitted.bank.rows.untyped_storage().nbytes() == 300 * 8 * 4


@pytest.mark.slow
def test_max_bank_is_a_uniform_seeded_sample_of_the_stream():
    z, labels = blobs(200)
    counts = np.zeros(200)
    for seed in range(60):
        head = in_parts(evt.GEVC(max_bank=50, seed=seed), z, labels, [60, 70])
        assert len(head.fitted.bank) == 50
        counts[head.fitted.bank.positions] += 1
    # Drawn without replacement, so the counts vary by 3/4 of a Poisson's variance.
    assert 0.001 < scipy.stats.chi2(199).sf(scipy.stats.chisquare(counts)[0] / 0.75) < 0.999
    assert counts[:60].mean() == pytest.approx(counts[70:].mean(), rel=0.1)


def test_rows_after_forget_are_sampled_at_the_same_rate():
    z, labels = blobs(3300)
    head = evt.GEVC(max_bank=300).fit(z[:3000], labels[:3000]).forget(3).forget(6)
    head.partial_fit(z[3000:], labels[3000:])
    assert 15 < (head.fitted.bank.positions >= 3000).sum() < 50


def test_a_failed_call_changes_nothing(make_head, monkeypatch):
    (z, labels), head = blobs(), make_head().fit(*blobs(seed=3))
    with warns("missing_classes"):
        head.calibrate(z[labels == 0], labels[labels == 0])
    before = copy.deepcopy(head.state_dict())
    for message, call in {
        "NaN": lambda: head.partial_fit(z * np.nan, labels),
        "5 dimensions": lambda: head.partial_fit(z[:, :5], labels),
        "fitted with labels": lambda: head.partial_fit(z),
        "no class 1": lambda: head.forget(1),
        "one integer": lambda: head.forget(1.5),
        "no class 'cat'; name one of 0, 3, 6": lambda: head.forget("cat"),
        "got 0 known samples; first calibrate": lambda: head.forget(0),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    with monkeypatch.context() as patch, pytest.raises(TypeError):  # noqa: PT012
        patch.setattr(type(head), "_fit_scorer", None)
        head.partial_fit(z[:9], labels[:9])
    assert_same(head.state_dict(), before)
    with pytest.raises(ValueError, match="all that the bank holds"):
        evt.GEVC().fit(z).forget(0)


def test_learning_the_calibration_rows_is_noticed():
    head = evt.GPDC().fit(*blobs()).calibrate(blobs(seed=2)[0])
    with warns("added") as caught:
        head.partial_fit(*blobs(seed=2))
    assert caught[0].filename == __file__


def tinted(label, n=60):
    """Images whose colour is their class."""
    tint = torch.tensor([[2, 0, 0], [0, 2, 0], [0, 0, 2], [-2, -2, 2]])[label]
    return 0.5 * torch.randn(n, 3, 8, 8) + tint[:, None, None], torch.full((n,), label)


@pytest.fixture
def colours():
    """A network that knows the first three tints."""
    network = nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(3, 3, bias=False))
    network[2].weight.data = 3 * torch.eye(3)
    return network


@pytest.mark.parametrize("name", [None, "GEVC", "GPDC", "EVM"])
def test_an_attached_classifier_learns_and_forgets_classes(colours, name):
    def share(of, label):
        return (model(tinted(of, 200)[0]).label == label).float().mean()

    model = evt.attach(colours, name and HEADS[name]())
    model.fit([tinted(c) for c in range(3)], calibration=[tinted(c, 200) for c in range(3)])
    assert share(3, -1) == 1
    model.partial_fit((tinted(3)[0], torch.full((60,), 17)))
    assert min(share(3, 17), share(0, 0), share(2, 2)) > 0.8
    model.forget(17).forget(1)
    assert min(share(3, -1), share(1, -1)) == 1
    assert model.partial_fit(tinted(1)).head.classes == [0, 1, 2]
    assert share(1, 1) > 0.8


def test_a_forgotten_class_is_never_the_label():
    model = evt.attach(small_cnn()).fit(pictures())
    favourite = int(model(pictures()[0]).label.mode().values)
    assert set(model.forget(favourite)(pictures()[0]).label.tolist()) - {-1, favourite}
    assert favourite not in model(pictures()[0]).label


def test_labels_given_to_fit_never_overrule_the_logits():
    images, labels = pictures()
    assert evt.attach(small_cnn()).fit((images, labels + 100))(images).label.max() < 3
