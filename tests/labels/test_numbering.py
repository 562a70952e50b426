"""`labels=`, `class_names`, and when the logits have a say."""

import re
import warnings
from contextlib import contextmanager

import numpy as np
import photos
import pytest
import torch
from networks import many_classes
from samples import assert_same
from torch import nn
from warned import kinds_of, warns
from write_release import prepared

import evt_torch as evt
from evt_torch.detectors.fused import logits as fused_classes
from evt_torch.labels.labeler import best_ranked

NAME_THE_KEYWORD = "numbered_by_outputs", "low_accuracy_of_outputs"
NETWORKS = "in_order", "reordered", "many_outputs", "other_classes", "features"


@pytest.fixture(scope="module")
def parts(photo_folder):
    return {part.name: prepared(part) for part in photo_folder.iterdir()}


@contextmanager
def recorded_warnings():
    kinds = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield kinds
    kinds += kinds_of(caught)


def names_given(model, pixels):
    return [model.class_names[label] for label in model.classify(pixels).tolist()]


def own_classes(n, seed, classes=5):
    """Rows of classes that have nothing to do with any network's outputs."""
    centres = torch.randn(classes, 40, generator=torch.Generator().manual_seed(0))
    labels = torch.arange(n) % classes
    noise = torch.randn(n, 40, generator=torch.Generator().manual_seed(seed))
    return centres[labels] + noise, labels


def stock_network(outputs=50):
    return nn.Sequential(nn.Linear(40, 64), nn.ReLU(), nn.Linear(64, outputs))


@pytest.mark.parametrize("head", [None, evt.GEVC])
@pytest.mark.parametrize("network", NETWORKS)
def test_data_labels_are_the_fitted_classes_whatever_the_network(parts, network, head):
    numbers = dict(zip(photos.KNOWN, (7, 0, 30), strict=True))
    (pixels, names), (new, truth) = parts["train"], parts["test"]
    model = evt.attach(getattr(photos, network)(), head and head(), labels="data")
    with recorded_warnings() as kinds:
        model.fit((pixels, [numbers[name] for name in names]))
        assert model.classify(new).tolist() == [numbers[name] for name in truth]
        assert (model.class_names, model.class_names[7]) == ({}, "7")
        model.fit((pixels, names))
    assert model.class_names == dict(enumerate(photos.KNOWN))
    assert names_given(model, new) == truth
    assert kinds == []


@pytest.mark.parametrize("network", NETWORKS)
def test_a_module_keeps_the_outputs_and_warns_where_that_differs(parts, network):
    (pixels, names), new = parts["train"], parts["test"][0]
    labels = [photos.KNOWN.index(name) for name in names]
    with recorded_warnings() as kinds:
        model = evt.attach(getattr(photos, network)()).fit((pixels, labels))
    differs = network not in ("in_order", "features")
    assert [kind in NAME_THE_KEYWORD for kind in kinds] == [True] * differs
    if network != "features":
        assert_same(model.classify(new), model.classifier(new).argmax(dim=1))
    with recorded_warnings() as kinds:
        evt.attach(model.classifier, labels="outputs").fit((pixels, labels))
    assert "numbered_by_outputs" not in kinds


def test_a_saved_head_warns_too_unless_the_numbering_was_chosen(parts, tmp_path):
    pixels, names = parts["train"]
    data, path = (pixels, [photos.KNOWN.index(name) for name in names]), tmp_path / "head"
    evt.attach(photos.reordered()).fit(data).save(path)
    with warns("numbered_by_outputs", relation=re.compile("label 0 is output 1")):
        evt.attach(photos.reordered(), evt.load(path))
    for choice, first_label in ("data", 0), ("outputs", 1):
        evt.attach(photos.reordered(), evt.load(path), labels=choice).save(path)
        with recorded_warnings() as kinds:
            model = evt.attach(photos.reordered(), evt.load(path))
        assert (model.labels, int(model.classify(pixels)[0]), kinds) == (choice, first_label, [])


def test_an_output_of_no_fitted_class_never_gets_a_class_name(parts):
    x, y = own_classes(500, 1)
    model = evt.attach(stock_network(), labels="outputs").fit(
        (x, np.array([*"abcde"])[y.roll(1) * y % 5])
    )
    assert model.class_names == {}
    assert model.class_names[torch.tensor(3)] == "output 3"
    model = evt.attach(photos.many_outputs(), labels="outputs").fit(parts["train"])
    assert names_given(model, parts["new"][0]) == ["output 3"] * 20
    with pytest.raises(KeyError, match="unknown"):
        model.class_names[-1]


@pytest.mark.parametrize("outputs", [5, 50])
def test_logits_of_other_classes_count_neither_for_the_label_nor_for_the_score(outputs):
    network, train, (new, truth) = stock_network(outputs), own_classes(500, 1), own_classes(300, 2)
    found = evt.attach(network, labels="data").fit(train)(new)
    expected = evt.attach(network[:-1], output="embedding").fit(train)(new)
    assert_same(found[1:], expected[1:])
    assert (found.label == truth)[~found.unknown].float().mean() > 0.95


def test_logits_that_know_the_classes_choose_among_the_fitted_ones():
    fitted = [2, 5, 11]
    layer, z, y = many_classes(fitted, seed=0)
    model = evt.attach(nn.Sequential(layer), labels="data").fit((z, 100 - y))
    assert model.head.fitted_layer is not None
    anything = 3 * torch.randn(500, z.shape[1])
    best = torch.tensor(fitted)[layer(anything)[:, fitted].argmax(dim=1)]
    assert_same(model.classify(anything), 100 - best)


@pytest.mark.parametrize(("share_wrong", "is_read"), [(0.02, True), (0.08, False)])
def test_logits_are_set_aside_only_for_a_clear_loss(share_wrong, is_read):
    labels = torch.arange(2000) % 4
    is_wrong = torch.rand(2000) < share_wrong
    # The first columns tell the class. The final layer reads only the next, which sometimes err.
    rows = 0.1 * torch.randn(2000, 40)
    rows[:, :4] += 3 * torch.eye(4)[labels]
    rows[:, 4:8] += torch.eye(4)[(labels + is_wrong) % 4]
    labels[:100] = labels[:100].roll(1)  # so that neither is nearly always right
    layer = nn.Linear(40, 4, bias=False).requires_grad_(False)
    layer.weight.copy_(10 * torch.eye(40)[4:8])
    model = evt.attach(nn.Sequential(layer), labels="data").fit((rows, labels))
    assert (model.head.fitted_layer is not None) == is_read


@pytest.mark.filterwarnings("ignore:.*the only one of their class")
def test_a_few_images_are_not_labelled_by_outputs_that_they_hit_by_chance(parts):
    (pixels, names), (new, truth) = parts["train"], parts["test"]
    model = evt.attach(photos.reordered(), labels="data").fit((pixels[::20], names[::20]))
    assert names_given(model, new) == truth

    # Each class prefers one output of many, but two rows go to that of another class.
    labels = torch.arange(4).repeat_interleave(5)
    outputs = torch.tensor([30, 11, 25, 17])[labels]
    outputs[:10:5] = outputs[10::5]
    rows = torch.cat([torch.eye(40)[outputs], 3 * torch.eye(4)[labels]], dim=1)
    layer = nn.Linear(44, 40, bias=False).requires_grad_(False)
    layer.weight.copy_(10 * torch.eye(40, 44))
    model = evt.attach(nn.Sequential(layer), labels="data")
    assert_same(model.fit((rows + 0.3 * torch.randn(20, 44), labels)).classify(rows), labels)


def test_labels_are_matched_once(parts, monkeypatch):
    monkeypatch.delattr(fused_classes, "match_labels")
    model = evt.attach(photos.many_outputs(), labels="data").fit(parts["train"])
    model.partial_fit(parts["new"]).forget("moss")
    assert model.class_outputs == {0: [5], 2: [4], 3: [3]}
    assert model.head.fitted.matcher.rule.classes.tolist() == [5, 4, 3]


def test_a_new_number_does_not_take_the_output_of_that_number():
    layer, z, y = many_classes([0, 1, 2], seed=0)
    model = evt.attach(nn.Sequential(layer), labels="data").fit((z, y))
    model.partial_fit((many_classes([9], seed=0)[1], [3] * 100))
    assert model.class_outputs[3] == [9]
    assert (model.classify(many_classes([9], seed=1)[1]) == 3).float().mean() > 0.95


def test_a_class_taught_by_the_data_has_its_name_among_the_outputs(parts, tmp_path):
    network = photos.classifier_of([photos.TINTS[x] for x in photos.KNOWN] + [(0, 0, 0)])
    model = evt.attach(network, labels="data").fit(parts["train"]).partial_fit(parts["new"])
    by_output = evt.attach(network, model.head, labels="outputs")
    assert names_given(by_output, parts["new_test"][0]) == [photos.NEW] * 20
    assert names_given(by_output, torch.full((1, 3, 10, 10), -2.0)) != [photos.NEW]


@pytest.mark.slow
@pytest.mark.parametrize("labels", ["data", "outputs"])
@pytest.mark.parametrize("seed", range(4))
def test_names_stay_right_through_any_teaching_and_forgetting(parts, labels, seed):
    rng = np.random.default_rng(seed)
    network = getattr(photos, ("reordered", "many_outputs", "features", "in_order")[seed])()
    pixels, names = (
        torch.cat([parts["train"][0], parts["new"][0]]),
        parts["train"][1] + parts["new"][1],
    )
    names = np.array(names)
    known = set(photos.KNOWN)
    model = evt.attach(network, labels=labels).fit(parts["train"])
    for name in rng.choice([*photos.KNOWN, photos.NEW], 8).tolist():
        if name in known and len(known) > 2:
            model.forget(name)
            known.remove(name)
        elif name not in known:
            model.partial_fit((pixels[names == name], names[names == name]))
            known.add(name)
        given = np.array(names_given(model, pixels))
        is_named = np.isin(names, list(known)) & ~np.char.startswith(given, "output")
        assert set(model.class_names.values()) == known
        assert (given == names)[is_named].mean() > 0.95
        assert is_named.sum() >= (20 if labels == "data" else 12) * len(known)


def test_the_best_allowed_output_is_found_in_a_ranking():
    scores, allowed = torch.randn(200, 12), torch.arange(12) % 5 == 0
    ranking = scores.argsort(dim=1, descending=True)[:, :4]
    best = scores.masked_fill(~allowed, -torch.inf).argmax(dim=1)
    is_ranked = (ranking == best[:, None]).any(dim=1)
    assert 0 < is_ranked.sum() < 200
    assert_same(best_ranked(ranking, allowed), best.where(is_ranked, -1))


def test_the_summary_gives_the_accuracy_of_the_labels_that_are_given():
    def noisy(n, seed):
        x, y = own_classes(n, seed)
        return x + 2 * torch.randn_like(x), np.array([*"abcde"])[y]

    def text():
        return " ".join(model.summary().split())

    train, held_out, test = noisy(600, 1), noisy(400, 2), noisy(4000, 3)
    model = evt.attach(stock_network(), labels="data").fit(train)
    on_new = np.mean(np.array(names_given(model, test[0])) == test[1])
    left_out = float(text().partition("Accuracy: ")[2].partition("%")[0]) / 100
    assert "600 fitted samples, each left out" in text()
    assert left_out == pytest.approx(on_new, abs=0.05)
    assert on_new < 0.9

    model.calibrate(held_out)
    right = np.mean(np.array(names_given(model, held_out[0])) == held_out[1])
    assert f"{right:.1%} (closed-set), on 400 held-out samples" in text()
    model.forget("a")
    assert "480 fitted samples, each left out" in text()
    assert "4, named b, c, d, e; forgotten: a" in text()


def test_a_wrong_keyword_is_refused():
    with pytest.raises(ValueError, match="labels='folders'"):
        evt.attach(stock_network(), labels="folders")
