"""Each of a loader's samples is read once and with its own label, or there is a warning."""

import shutil

import photos
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from lightning_parts import Job, trainer
from samples import assert_same, small_cnn
from torch.utils.data import (
    BatchSampler,
    ConcatDataset,
    DataLoader,
    IterableDataset,
    RandomSampler,
    Sampler,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
    default_collate,
)
from torchvision.datasets import ImageFolder
from warned import warns

import evt_torch as evt
from evt_torch.data.loaders import each_once
from evt_torch.lightning import OpenSetCallback

PREPARE = evt.Preprocessing(12, 10, [0.5], [0.25])


def tinted(n, seed):
    """Return images whose class is plain to any network, class after class."""
    labels = torch.arange(n) * 3 // n
    noise = torch.randn(n, 3, 8, 8, generator=torch.Generator().manual_seed(seed))
    return noise + 3 * torch.eye(3)[labels, :, None, None], labels


X, Y = tinted(90, 0)
DATA = TensorDataset(X, Y)


def attached():
    torch.manual_seed(0)
    return evt.attach(small_cnn()[:5], output="embedding", labels="data")


class Balancing(Sampler):
    """Draws with replacement, as third-party samplers do."""

    def __len__(self):
        return 90

    def __iter__(self):
        return iter(torch.randint(90, (90,)).tolist())


class Stream(IterableDataset):
    def __iter__(self):
        return iter(DATA)


class Prefetcher:
    """Wraps a loader, as timm's does."""

    def __init__(self, loader):
        self.loader, self.dataset, self.sampler = loader, loader.dataset, loader.sampler

    def __len__(self):
        return len(self.loader)

    def __iter__(self):
        return iter(self.loader)


MENDED = {
    "drop_last": lambda data: DataLoader(data, 64, drop_last=True),
    "all dropped": lambda data: DataLoader(data, 128, drop_last=True),
    "weighted": lambda data: DataLoader(data, 32, sampler=WeightedRandomSampler(1 + 9 * Y, 50)),
    "replacement": lambda data: DataLoader(data, 32, sampler=RandomSampler(data, True)),
    "repeats": lambda data: DataLoader(data, 32, sampler=sorted([*range(90)] * 2)),
    "batch sampler": lambda data: DataLoader(data, batch_sampler=BatchSampler(range(90), 64, True)),
}


@pytest.mark.parametrize("kind", MENDED)
def test_every_call_reads_each_sample_once(kind):
    expected = attached().fit(DATA)
    model = attached().fit(MENDED[kind](DATA))
    torch.testing.assert_close(model.audit().score, expected.audit().score, atol=1e-3, rtol=1e-3)
    assert len(model.predict(MENDED[kind](DATA))) == 90
    assert_same(model.embed(MENDED[kind](DATA)).labels, Y)
    model.calibrate(MENDED[kind](TensorDataset(*tinted(90, 1))))
    assert "90 held-out samples" in model.summary()

    rows = TensorDataset(*expected.embed(DATA))
    head = evt.GEVC().fit(MENDED[kind](rows))
    assert_same(head.audit().score, evt.GEVC().fit(*rows.tensors).audit().score)


def test_a_stream_keeps_its_last_batch():
    assert len(attached().fit(DATA).predict(DataLoader(Stream(), 64, drop_last=True))) == 90


@given(st.lists(st.integers(0, 19), min_size=1), st.integers(1, 8), st.booleans())
def test_the_samples_come_in_the_order_in_which_they_are_first_drawn(indices, size, drop_last):
    loader = DataLoader(range(20), size, sampler=indices, drop_last=drop_last)
    assert torch.cat(list(each_once(loader))).tolist() == list(dict.fromkeys(indices))


@pytest.mark.parametrize(
    "sampler",
    [
        SubsetRandomSampler(range(0, 90, 2)),
        WeightedRandomSampler(1 - torch.arange(90) % 2, 200),
        range(0, 90, 2),
    ],
)
def test_a_sampler_that_keeps_to_a_split_is_followed(sampler):
    found = attached().embed(DataLoader(TensorDataset(X, torch.arange(90)), 32, False, sampler))
    assert sorted(found.labels.tolist()) == list(range(0, 90, 2))


def test_a_sound_loader_is_run_as_it_is():
    subsample = DataLoader(DATA, 32, sampler=RandomSampler(DATA, num_samples=40))
    by_size = DataLoader(DATA, batch_sampler=[[0, 5], [1], [2, 3, 4]])
    for loader in DataLoader(DATA, 32, shuffle=True), subsample, by_size:
        assert each_once(loader) is loader
        attached().embed(loader)


def test_looking_at_a_sampler_draws_nothing_from_its_generator():
    generator = torch.Generator().manual_seed(0)
    before = generator.get_state(), torch.get_rng_state()
    list(each_once(DataLoader(DATA, 64, shuffle=True, drop_last=True, generator=generator)))
    assert_same((generator.get_state(), torch.get_rng_state()), before)


@pytest.mark.parametrize(
    "make",
    [
        lambda data: DataLoader(data, 32, sampler=Balancing()),
        lambda data: Prefetcher(MENDED["weighted"](data)),
    ],
)
def test_a_sampler_that_cannot_be_undone_ends_the_promise(make):
    model = attached().fit(DATA)
    with warns("uneven_sampler", data="calibration data"):
        model.calibrate(make(TensorDataset(*tinted(90, 1))))
    assert "not guaranteed" in " ".join(model.summary().split())


def in_full_batches(samples):
    assert len(samples) == 64
    return default_collate(samples)


@pytest.mark.parametrize(
    "loader",
    [
        Prefetcher(MENDED["drop_last"](DATA)),
        DataLoader(DATA, 64, drop_last=True, collate_fn=in_full_batches),
        DataLoader(DATA, 45, collate_fn=lambda samples: default_collate(samples[:32])),
    ],
)
def test_samples_that_cannot_be_had_are_counted(loader):
    with warns("samples_left_out", count=64, n=90):
        model = attached().fit(loader)
    with warns("samples_left_out", count=64, n=90):
        model.predict(loader)


def test_image_folders_that_number_their_classes_differently(in_photos):
    def joined(*folders):
        return ConcatDataset([ImageFolder(folder, PREPARE) for folder in folders])

    model = evt.attach(photos.features(), output="embedding", labels="data", preprocessing=PREPARE)
    shutil.rmtree("val/sky")  # the last class, so the others keep their numbers
    assert list(model.fit(joined("train", "val")).class_names.values()) == [*photos.KNOWN]
    model.evaluate(joined("test"), unknown=joined("new", "strangers"))
    shutil.rmtree("val/brick")
    for call in model.evaluate, model.fit:
        with warns("merged_classes", label=0, first="brick", second="moss"):
            call(joined("train", "val"))
    assert model.fit(["train", "val"]).evaluate("test").to_dict()["accuracy"] == 1  # the remedy


INDEX = torch.arange(90)
LAYOUTS = {
    "another key": (lambda x, y, i: {"image": x, "id": i, "gt_label": y}, "no_labels"),
    "names": (lambda x, y, i: {"image": x, "species": "abc"[y]}, "no_labels"),
    "after an index": (lambda x, y, i: (x, i, y), "other_labels"),
    "after a path": (lambda x, y, i: (x, f"{i}.png", y), "other_labels"),
    "after a site": (lambda x, y, i: (x, i % 2, y), "other_labels"),
}
SOUND_LAYOUTS = {
    "an index last": lambda x, y, i: (x, y, i),
    "a coarse label last": lambda x, y, i: (x, y, y // 2),
    "no labels": lambda x, y, i: {"image": x, "path": f"{i}.png", "camera": i % 2},
}


def laid_out(layout):
    return DataLoader(list(map(layout, X, Y, INDEX)), 32)


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.filterwarnings("ignore:.*the only one of their class")
def test_labels_in_another_entry_are_noticed(name):
    layout, kind = LAYOUTS[name]
    with warns(kind, data="fitted data"):
        attached().fit(laid_out(layout))


@pytest.mark.parametrize("name", SOUND_LAYOUTS)
def test_other_entries_are_no_alarm(name):
    assert len(attached().fit(laid_out(SOUND_LAYOUTS[name])).audit().score) == 90


def test_evaluate_and_a_bare_head_notice_them_too():
    loader = laid_out(LAYOUTS["another key"][0])
    model = attached().fit(DATA)
    with warns("no_labels", data="known samples", entry="'gt_label'"):
        model.evaluate(loader)
    model.evaluate(DATA, unknown=loader)
    model.predict(loader)
    rows = [{"embeddings": z, "label": y} for z, y in zip(*model.embed(DATA), strict=True)]
    with warns("no_labels", entry="'label'"):
        evt.GEVC().fit(DataLoader(rows, 32))


@pytest.mark.parametrize(
    ("validation", "options", "kind"),
    [
        (
            DataLoader(TensorDataset(*tinted(180, 1)), 20),
            {"limit_val_batches": 3},
            "missing_classes",
        ),
        (MENDED["weighted"](TensorDataset(*tinted(90, 1))), {}, "uneven_sampler"),
    ],
)
def test_the_callback_warns_of_validation_data_that_is_no_fair_sample(validation, options, kind):
    run = trainer(OpenSetCallback(labels="data"), max_epochs=1, **options)
    with warns(kind):
        run.fit(Job(), DataLoader(DATA, 16, shuffle=True), validation)


def test_the_callback_notices_labels_in_another_entry():
    bank = laid_out(LAYOUTS["another key"][0])
    with warns("no_labels", data="fitted data"):
        trainer(OpenSetCallback(bank=bank)).validate(Job(), DataLoader(DATA, 16), verbose=False)
