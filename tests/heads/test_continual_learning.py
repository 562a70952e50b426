"""A head that goes on learning keeps its rate, its classes and its names apart."""

import shutil

import numpy as np
import photos
import pytest
import torch
from samples import blob_classifier, blobs, queries
from torch.utils._python_dispatch import TorchDispatchMode

import evt_torch as evt

CENTRES = 3 * np.random.default_rng(0).normal(size=(12, 16))


def draw(rng, classes, n):
    labels = np.repeat(classes, n)
    spread = rng.lognormal(0, 0.4, (len(labels), 1))
    return CENTRES[labels] + spread * rng.normal(size=(len(labels), 16)), labels


def rate(head, rows):
    return float(head(rows).unknown.float().mean())


def summary(head):
    return " ".join(head.summary().split())


@pytest.mark.slow
@pytest.mark.parametrize("is_typical", [True, False])
def test_taught_rows_never_raise_the_old_classes_rate(is_typical, tmp_path):
    rng = np.random.default_rng(1)
    head = (
        evt.GEVC(normalize="none").fit(*draw(rng, [0, 1], 200)).calibrate(*draw(rng, [0, 1], 150))
    )
    old = draw(rng, [0, 1], 3000)[0]
    before = rate(head, old)
    for label in range(2, 12):
        rows, labels = draw(rng, [label], 600)
        typical = np.linalg.norm(rows - CENTRES[label], axis=1).argsort()
        head.teach(rows[typical[:300]] if is_typical else rows[:300], labels[:300])
    head.save(tmp_path / "head")
    head = evt.load(tmp_path / "head").forget(11).reset_adaptation()
    assert 0.5 * before < rate(head, old) < 1.15 * before
    assert "taught 2, 3, 4, ..., 10 only if the taught samples were representative" in summary(head)

    every = draw(rng, head.classes, 400)[0]
    assert (rate(head, every) > 0.06) == is_typical
    head.calibrate(*draw(rng, head.classes, 200))
    assert rate(head, every) == pytest.approx(0.05, abs=0.015)
    assert "representative" not in summary(head)


RECIPE = evt.Preprocessing(12, 10, [0.5], [0.25])


@pytest.mark.slow
@pytest.mark.parametrize("labels", ["data", "outputs"])
@pytest.mark.parametrize("look", ["lemon", "sky"])
def test_a_forgotten_name_is_given_again_whatever_its_look(in_photos, labels, look):
    model = evt.attach(photos.reordered(), preprocessing=RECIPE, labels=labels)
    model.fit("train", calibration="val").forget("sky")
    train, test = ("new", "new_test") if look == "lemon" else ("train", "test")
    shutil.copytree(f"{train}/{look}", "again/sky")
    model.teach("again").save("head")
    for judge in model, evt.attach(photos.reordered(), evt.load("head")):
        names = [row.nearest_class for row in judge.predict(f"{test}/{look}", top=1)]
        assert names == ["sky"] * 20
        assert judge.predict("test/moss/01.png", top=1)[0].nearest_class == "moss"
    assert sum(map(len, model.class_outputs.values())) == 2 + (look == "sky")


def test_a_second_round_of_groups_gets_new_names_and_is_not_merged():
    rng = np.random.default_rng(0)
    head = evt.Fused().fit(draw(rng, [0, 1], 150)[0], ["a"] * 150 + ["b"] * 150, calibration=0.3)
    for label in 2, 3:
        traffic = draw(rng, [0, 1, label], 60)[0]
        group = head.find_candidates(traffic).groups[0]
        head.teach(traffic[group.rows], [group.name] * len(group.rows))
    assert list(head.class_names.values()) == ["a", "b", "group-00", "group-01"]
    with pytest.raises(ValueError, match="group-00 from an earlier discover"):
        head.teach(draw(rng, [4], 30)[0], ["group-00"] * 30)
    assert len(head.teach(draw(rng, [2], 30)[0], ["group-00"] * 30).classes) == 4


def test_beyond_its_limit_discover_works_on_a_sample(monkeypatch):
    rng = np.random.default_rng(0)
    head = evt.Fused().fit(*draw(rng, [0, 1], 300), calibration=0.3)
    traffic, labels = draw(rng, [0, 1, 0, 1, 2], 300)
    monkeypatch.setattr("evt_torch.analysis.discovery.groups.MOST_TRAFFIC", 400)
    groups = head.discover(traffic).numpy()
    assert (groups[labels == 2] == 0).mean() > 0.8 > 0.01 > (groups[labels < 2] >= 0).mean()


def test_under_max_bank_each_class_keeps_rows_however_they_came():
    rng = np.random.default_rng(0)
    many, few = draw(rng, [0, 1, 2], 1500), draw(rng, [3, 4], 12)
    rows, labels = (np.concatenate(x) for x in zip(many, few, strict=True))
    at_once = evt.GEVC(max_bank=100).fit(rows, labels)
    later = evt.GEVC(max_bank=100).fit(*many).partial_fit(*few)
    assert later.audit().position.equal(at_once.audit().position)
    counts = later.fitted.bank.labels.bincount()
    assert (counts.sum(), counts[3:].tolist()) == (100, [10, 10])
    assert (later(draw(rng, [3], 100)[0]).label == 3).float().mean() > 0.8
    with pytest.raises(ValueError, match="no sample for some of the 105 classes"):
        later.partial_fit(rows[:100], range(5, 105))


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, _, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor) and result.shape[-1:] == (300,):
            self.size = max(self.size, result.numel())
        return result


@pytest.mark.slow
@pytest.mark.parametrize("has_layer", [False, True])
def test_no_tensor_has_a_value_for_every_row_and_class(has_layer, monkeypatch):
    monkeypatch.setattr("evt_torch._support.tensors.CPU_CLASS_PAIRS", 2**13)
    monkeypatch.setattr("evt_torch.detectors.fused.logits.MOST_STORED_GAPS", 100)
    layer, labels = torch.nn.Linear(16, 300, bias=False), torch.arange(900) % 300
    centres = torch.nn.functional.normalize(layer.weight.detach())
    layer.weight.data = centres
    z, new = (centres[labels] + 0.05 * torch.randn(900, 16) for _ in range(2))
    monkeypatch.setattr("evt_torch.detectors.fused.matcher.CLIP_ROWS", 20)
    with LargestTensor() as largest:
        head = evt.Fused(layer if has_layer else None, backend="torch").fit(z, labels)
        head.summary()
        head.calibrate(new, labels, by_class=True).summary()
        head.evaluate(new + 0.01, labels, unknown=-new[:50])
    assert 0 < largest.size <= 2**13


def test_blocks_do_not_change_the_scores(monkeypatch):
    expected = evt.Fused(blob_classifier()).fit(*blobs())(queries())
    monkeypatch.setattr("evt_torch._support.tensors.CPU_CLASS_PAIRS", 50)
    monkeypatch.setattr("evt_torch.detectors.fused.logits.MOST_STORED_GAPS", 1)
    found = evt.Fused(blob_classifier()).fit(*blobs())(queries())
    torch.testing.assert_close(found._asdict(), expected._asdict())
