"""Targets of any form are taken, and related to the network's outputs."""

import numpy as np
import pandas as pd
import pytest
import torch
from networks import Net, linear, many_classes, rows, trained
from samples import assert_same
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader
from warned import warns

import evt_torch as evt

NAMES = np.array(["zebra", "ant", "moth"])  # not in the order of the outputs
NEW, TRUTH = rows(90, 1)


@pytest.fixture(scope="module")
def network():
    torch.manual_seed(0)
    return trained(Net(fc=linear()))


def one_hot(y):
    return F.one_hot(y).float()


@pytest.mark.parametrize(
    "targets",
    [
        one_hot,
        lambda y: one_hot(y).tolist(),
        lambda y: 0.7 * one_hot(y) + 0.3 * one_hot(y).roll(1, 0),
        lambda y: NAMES[y],
        lambda y: NAMES[y].tolist(),
        lambda y: pd.Series(NAMES[y], dtype="category"),
        lambda y: y + 1,
        lambda y: 2 - y,
        lambda y: 10 * y + 7,
    ],
)
def test_any_form_of_one_label_gives_the_same_verdicts(network, targets):
    x, y = rows()
    expected = evt.attach(network).fit((x, y))(NEW + 1)
    for data in (x, targets(y)), DataLoader(list(zip(x, targets(y), strict=True)), 50):
        model = evt.attach(network).fit(data)
        torch.testing.assert_close(model(NEW + 1), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    "targets",
    [
        lambda y: (one_hot(y) + one_hot(y).roll(1, 0) * (torch.arange(240) > 200)[:, None]).clamp(
            max=1
        ),
        lambda y: [[label, 5][: 1 + i % 2] for i, label in enumerate(y.tolist())],
        lambda y: 0 * y,
        lambda y: 0 * y + 9,
    ],
)
def test_several_labels_or_a_dummy_count_as_none(network, targets):
    x, y = rows()
    held_out = rows(seed=2)[0]
    expected = evt.attach(network).fit(x, calibration=held_out)(NEW)
    model = evt.attach(network).fit((x, targets(y)), calibration=(held_out, targets(y)))
    torch.testing.assert_close(model(NEW), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("head", [None, evt.GEVC])
@pytest.mark.parametrize("labels", [(1, 2, 3), (2, 0, 1), (7, 27, 17), tuple(NAMES.tolist())])
def test_forget_silences_the_output_of_that_label(network, head, labels, tmp_path):
    x, y = rows()
    evt.attach(network, head and head()).fit((x, [labels[i] for i in y])).save(tmp_path / "head")
    model = evt.attach(network, evt.load(tmp_path / "head")).forget(labels[1])
    model.alpha = 1e-30  # so that the forgotten class has to get some label
    found = model(NEW).label
    assert 1 not in found
    assert_same(found[TRUTH != 1], TRUTH[TRUTH != 1])
    model.partial_fit((x[y == 1], [labels[1]] * 80))
    assert_same(model(NEW).label, TRUTH)


def test_labels_for_groups_of_outputs():
    layer, z, y = many_classes(range(12), seed=0)
    model = evt.attach(nn.Sequential(layer)).fit((z, y // 4))
    assert [model.class_outputs[label][:4] for label in (0, 2)] == [[0, 1, 2, 3], [8, 9, 10, 11]]
    assert not {4, 5, 6, 7} & set(model.forget(1)(z).label.tolist())


def test_a_label_beyond_the_outputs_is_new_only_if_it_has_no_output(network):
    x, y = rows()
    model = (
        evt.attach(network).fit((x[y < 2], y[y < 2] + 1)).partial_fit((x[y == 2], y[y == 2] + 1))
    )
    model.partial_fit((-x[y == 0], [4] * 80))
    assert model.class_outputs == {1: [0], 2: [1], 3: [2], 4: []}
    assert set(model(NEW[TRUTH == 2]).label.tolist()) - {-1} == {2}
    assert set(model(-NEW[TRUTH == 0]).label.tolist()) - {-1} == {4}
    with warns("shared_number", label=0):
        model.partial_fit((-x[y == 1], [0] * 80))


@pytest.mark.parametrize("has_logits", [True, False])
def test_class_names(network, has_logits):
    x, y = rows()
    model = evt.attach(network if has_logits else network.body, evt.GEVC())
    model.fit((x[y < 2], NAMES[y[y < 2]])).partial_fit((x[y == 2], NAMES[y[y == 2]]))
    model.partial_fit((-x[y == 0], ["bat"] * 80)).calibrate((NEW, NAMES[TRUTH]))
    found = model(torch.cat([x, -x[y == 0]])).label.tolist()
    assert [model.class_names[label] for label in found] == [*NAMES[y], *["bat"] * 80]
    with pytest.raises(ValueError, match="no class 'cat'"):
        model.forget("cat")
    with warns("foreign", count=9, n=99):
        model.calibrate([(NEW, NAMES[TRUTH]), (3 * NEW[:9], ["cat"] * 9)])


def test_further_inputs_in_a_tuple():
    class Gated(Net):
        def forward(self, x, gate):
            return self.fc(self.body(x * gate))

    network, (x, y), gate = Gated(fc=linear()), rows(), torch.rand(240, 40)
    model = evt.attach(network).fit((x, gate, y))
    assert model.head.classes == [0, 1, 2]
    for out in model(x, gate), model((x, gate, y)), model(x=x, gate=gate, label=y):
        assert_same(out.logits, network(x, gate))


def test_accuracy_near_chance_is_a_warning(network):
    x, y = rows()
    shuffled = y[torch.randperm(240)]
    for fit in (
        lambda: evt.attach(network).fit((x, shuffled)),
        lambda: evt.Fused(network.fc).fit(network.body(x), shuffled),
    ):
        with warns("low_accuracy_of_layer", "low_accuracy_of_outputs") as caught:
            fit()
        assert len(caught) == 1


def test_the_summary_says_what_was_decided(network, tmp_path):
    x, y = rows()
    y[:24] = (y[:24] + 1) % 3
    model = evt.attach(network)
    assert "not fitted" in model.summary()
    model.fit((x, y + 1), calibration=NEW).save(tmp_path / "head")
    text = " ".join(model.summary().split())
    for part in (
        "input of 'fc', 48 dimensions",
        "Fused, on the embeddings and the logits",
        "3 (1, 2, 3)",
        "label 1 is output 0",
        "Accuracy: 90.0%",
        "240 samples of 48 dimensions",
        "90 held-out samples. On average at most 5%",
    ):
        assert part in text
    assert evt.attach(network, evt.load(tmp_path / "head")).summary() == model.summary()
    with warns("few_calibration_rows"):
        model.alpha = 0.001
    assert "too few to guarantee 0.1%, which needs 999" in model.summary()
    features = " ".join(evt.attach(network.body).fit((x, y)).summary().split())
    for part in "output of the network", "Fused, on embeddings only", "not guaranteed":
        assert part in features


def test_names_for_one_class_or_for_groups_of_outputs(network):
    x, y = rows()
    model = evt.attach(network).fit((x[y == 2], ["moth"] * 80))
    assert model.partial_fit((x[y == 1], ["ant"] * 80)).class_names == {1: "ant", 2: "moth"}
    layer, z, y = many_classes(range(12), seed=0)
    names = evt.attach(nn.Sequential(layer)).fit((z, NAMES[y // 4])).class_names
    assert [names[output] for output in range(12)] == NAMES.repeat(4).tolist()


def test_one_hot_labels_as_wide_as_the_rows():
    x, y = rows()
    assert evt.attach(nn.Linear(3, 3)).embed((x[:, :3], one_hot(y))).labels.tolist() == y.tolist()


def test_a_network_that_demands_labels_is_refused():
    class Margin(Net):
        def forward(self, x, labels):
            return self.fc(self.body(x)) - F.one_hot(labels)

    with pytest.raises(TypeError, match=r"needs 'labels'.*default None"):
        evt.attach(Margin(fc=linear())).fit(rows())


def test_a_number_beyond_the_outputs_stays_a_new_class_beside_a_free_output():
    layer, z, y = many_classes(range(4), seed=0)
    model = evt.attach(nn.Sequential(layer)).fit((z[y < 3], 2 - y[y < 3]))
    model.partial_fit((z[y == 3], [30] * 100))
    assert (model(many_classes([3], seed=1)[1]).label == 30).float().mean() > 0.8


def test_the_last_real_class_does_not_vote_for_all_outputs():
    """Only a dummy label stands for every class of the network."""
    layer, z, y = many_classes([0, 1, 15], seed=0)
    model = evt.attach(nn.Sequential(layer)).fit((z[y < 2], y[y < 2])).forget(1)
    model.partial_fit((z[y == 15], [30] * 100))
    assert (model(many_classes([15], seed=1)[1]).label == 30).float().mean() > 0.8
