"""`attach` adds a verdict to a classifier, and leaves the classifier as it was."""

import copy
import itertools
import pickle
import sys

import pytest
import torch
from samples import assert_same, pictures, small_cnn
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import evt_torch as evt
from evt_torch._support import progress
from evt_torch.backbone.repeatability import REPEATS


@pytest.fixture
def model():
    return evt.attach(small_cnn()).fit(pictures(), calibration=pictures())


@pytest.fixture
def new():
    return torch.randn(20, 3, 8, 8) * torch.linspace(1, 4, 20).view(-1, 1, 1, 1)


@pytest.mark.filterwarnings("ignore:the linear layer given to Fused")
def test_predictions_equal_those_made_by_hand(make_head, new):
    cnn, (images, labels), (held_out, _) = small_cnn(), pictures(), pictures()
    model = evt.attach(cnn, make_head()).fit((images, labels), calibration=held_out)
    prediction = model(new)
    body = cnn.eval()[:-1]
    verdict = make_head().fit(body(images), labels).calibrate(body(held_out))(body(new))
    assert prediction._fields == ("logits", "label", "score", "p_value", "unknown")
    assert_same(prediction[2:], verdict[1:])
    assert_same(prediction.logits, cnn(new))
    assert_same(prediction.label, torch.where(verdict.unknown, -1, cnn(new).argmax(1)))
    assert 0 < prediction.unknown.sum() < len(new)
    assert not prediction.logits.requires_grad


def test_the_default_head_and_alpha(model, new):
    assert type(model.head) is evt.Fused
    model.alpha = 0.5
    assert_same(model(new).unknown, model(new).p_value <= 0.5)


def test_one_forward_pass_per_batch(new):
    cnn, calls = small_cnn(), []
    cnn[0].register_forward_hook(lambda *_: calls.append(torch.is_grad_enabled()))
    evt.attach(cnn).fit(pictures()[0].split(16))(new)
    assert calls == [False] * (4 + REPEATS + 1)  # with the fit's checks and its probe


def condition(network):
    hooks = [(dict(m._forward_hooks), dict(m._forward_pre_hooks)) for m in network.modules()]
    gradients = [(p.requires_grad, p.grad) for p in network.parameters()]
    state = {name: value.tolist() for name, value in network.state_dict().items()}
    return [m.training for m in network.modules()], hooks, gradients, state


def test_the_classifier_is_left_as_it_was(new):
    cnn = small_cnn()
    cnn[5].eval()
    cnn[6].register_forward_hook(lambda *_: None)
    before, data = condition(cnn), pictures()
    random_state = torch.get_rng_state()
    model = evt.attach(cnn).fit(data)
    model(new)
    with pytest.raises(RuntimeError):
        model(new[:, :2])
    assert condition(cnn) == before
    assert_same(torch.get_rng_state(), random_state)


def in_batches(images, labels):
    return zip(images.split(10), labels.split(10), strict=True)


class Stream(IterableDataset):
    """A loader over this has a `__len__` that raises."""

    def __init__(self, images, labels):
        self.samples = list(zip(images, labels, strict=True))

    def __iter__(self):
        return iter(self.samples)


LABELLED = {
    "stream": Stream,
    "loader of a stream": lambda x, y: DataLoader(Stream(x, y), 10),
    "loader": lambda x, y: DataLoader(TensorDataset(x, y), 10),
    "dataset": TensorDataset,
    "generator": in_batches,
    "arrays": lambda x, y: (x.double().numpy(), y.numpy()),
    "list of labels": lambda x, y: (x, y.tolist()),
    "column of labels": lambda x, y: (x, y[:, None]),
    "triples": lambda x, y: [(a, b, ["path"] * len(a)) for a, b in in_batches(x, y)],
    "dicts": lambda x, y: [{"id": b + 9, "label": b, "image": a} for a, b in in_batches(x, y)],
    "one dict": lambda x, y: {"pixel_values": x, "labels": y},
    "own image key": lambda x, y: [{"scan": a, "target": b.tolist()} for a, b in in_batches(x, y)],
}
BARE = {
    "tensor": lambda x, y: x,
    "loader of tensors": lambda x, y: DataLoader(x, 10),
    "loader of 1-tuples": lambda x, y: DataLoader(TensorDataset(x), 10),
    "two batches": lambda x, y: x.chunk(2),
    "an empty batch": lambda x, y: [x[:0], x[:1], x[1:]],
}


@pytest.mark.parametrize("form", LABELLED | BARE)
def test_forms_of_data(form):
    cnn, (images, labels) = small_cnn().eval(), pictures()
    found = evt.attach(cnn).embed((LABELLED | BARE)[form](images, labels))
    expected = cnn[:-1](images), labels if form in LABELLED else None
    torch.testing.assert_close(tuple(found), expected)


def test_negative_labels_are_left_out(new):
    cnn, train, held_out = small_cnn(), pictures(), pictures()
    strangers = new, torch.full((20,), -1)
    mixed = evt.attach(cnn).fit([train, strangers], calibration=[strangers, held_out])
    assert_same(mixed(new), evt.attach(cnn).fit(train).calibrate(held_out)(new))


def test_half_precision(model, new):
    expected, state = model(new), model.head.state_dict()
    prediction = model.half()(new)
    assert prediction.logits.dtype == torch.float16
    assert_same(model.head.state_dict(), state)
    torch.testing.assert_close(prediction.score, expected.score, atol=0.05, rtol=0.02)


def test_copies(model, new):
    for twin in copy.deepcopy(model), pickle.loads(pickle.dumps(model)):
        assert_same(twin(new), model(new))


def test_a_state_dict_brings_weights_layer_and_head(new):
    model, fresh = evt.attach(small_cnn(), layer="0").fit(pictures()), evt.attach(small_cnn())
    fresh.load_state_dict(model.state_dict())
    assert_same(fresh(new), model(new))


def test_a_fitted_head_needs_no_second_fit(model, new):
    assert_same(evt.attach(model.classifier, model.head)(new), model(new))


def test_a_failed_load_changes_nothing(model, new):
    other = small_cnn()
    other[6] = nn.Linear(8, 5)
    before = model(new)
    with pytest.raises(RuntimeError, match="size mismatch"):
        model.load_state_dict(evt.attach(other, layer="0").fit(pictures()).state_dict())
    assert_same(model(new), before)


def test_a_failed_fit_changes_nothing(model, new):
    before, (images, labels) = model(new), pictures()
    spoilt = images.clone()
    spoilt[30] = torch.nan
    for data, calibration, message in [
        (spoilt.split(7), None, "NaN.* in row 30;"),
        (images, spoilt, "NaN.* in row 30;"),
        (images, [], "the data is empty"),
        ([(images, labels), (images,)], None, "only 1 of 2 batches have labels"),
        ([{"left": images, "right": images}], None, "cannot tell which"),
        ([(images, ["cat"] * 47)], None, "one name for each sample"),
        ([(images, ["cat"] * 48), (images, labels)], None, "mix names"),
        ((images, labels[1:]), None, "one label for each image"),
        ([(images[0], 1)], None, "single samples"),
        ([("photo.png", 1)], None, "preprocessing"),
        ("photos/", None, "does not exist"),
        (7, None, "pass a folder, a DataLoader"),
    ]:
        with pytest.raises((FileNotFoundError, TypeError, ValueError), match=message):
            model.fit(data, calibration=calibration)
        assert_same(model(new), before)


def test_a_failed_calibration_changes_nothing(model, new):
    fresh = evt.attach(model.classifier, model.head)
    before = fresh.state_dict()
    with pytest.raises(ValueError, match="NaN"):
        fresh.calibrate(new * torch.nan)
    assert fresh.layer is None
    assert_same(fresh.state_dict(), before)


def test_misuse(new):
    with pytest.raises(RuntimeError, match="not fitted"):
        evt.attach(small_cnn())(new)
    with pytest.raises(TypeError, match=r"instance such as evt.GEVC\(\)"):
        evt.attach(small_cnn(), evt.GEVC)
    with pytest.raises(TypeError, match=r"not an nn\.Module"):
        evt.attach(small_cnn().state_dict())


def test_long_work_shows_a_bar_unless_told_not_to(model, new, monkeypatch, capsys):
    batches = pictures()[0].split(8)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    model.fit(batches, progress=False)(new)
    assert capsys.readouterr().err == ""
    model.fit(batches)
    assert "embedding" in capsys.readouterr().err


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_bar_does_not_fill_a_log(is_terminal, monkeypatch, capsys):
    clock = itertools.count()
    monkeypatch.setattr("tqdm.std.time", lambda: float(next(clock)))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with progress.progress_bars(True):
        list(progress.track(range(200), "step"))
    assert (capsys.readouterr().err.count("step") > 20) == is_terminal
