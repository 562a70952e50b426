"""The callback sees what the module's own hooks and steps give to the network."""

import photos
import pytest
import torch
from lightning_parts import Job, auroc, images, loader, logged, trainer
from samples import assert_same
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import MeanMetric
from torchvision import transforms
from torchvision.datasets import ImageFolder
from warned import kinds_of, warns

import evt_torch as evt
from evt_torch.backbone.repeatability import REPEATS
from evt_torch.lightning import OpenSetCallback, load_classifier

TRAIN, VAL, NEAR = images(90, 0), images(61, 1), images(40, 2, 0.3)


def normalise(x):
    return (x - 120) / 60


def raw(pair, *more):
    """A loader of pixels that `normalise` turns into these images."""
    return DataLoader(TensorDataset(60 * pair[0] + 120, pair[1], *more), 16)


def plain(pair):
    return DataLoader(TensorDataset(*pair), 16)


class Normalising(Job):
    """Its evaluation step is `evaluate`, and it notes things down as modules do."""

    def __init__(self, evaluate=None):
        super().__init__()
        self.evaluate = evaluate or STEPS["self(x)"]
        self.seen, self.calls, self.brightness = [], 0, MeanMetric()

    def training_step(self, batch):
        return F.cross_entropy(self.net(normalise(batch[0])), batch[1])

    def validation_step(self, batch, batch_idx):
        x, y, *_ = batch
        self.seen.append(len(x))
        self.calls += 1
        self.brightness.update(x.mean())
        self.log("size", float(len(x)), reduce_fx="sum")
        self.evaluate(self, x, y)

    def forward(self, x, y=None):
        return self.net(x) if y is None else self.net(x) - 9 * F.one_hot(y, 3)


def caught(module, x, _):
    try:
        module(normalise(x))
    except Exception:
        pytest.fail("the callback has raised an error inside the step")


STEPS = {
    "self(x)": lambda module, x, _: module(normalise(x)),
    "self.forward(x)": lambda module, x, _: module.forward(normalise(x)),
    "by keyword": lambda module, x, _: module(x=normalise(x)),
    "in place": lambda module, x, _: module(x.sub_(120).div_(60)).zero_(),
    "with a margin": lambda module, x, y: module(normalise(x), y),
    "with a flip after": lambda module, x, _: [module(normalise(v)) for v in (x, x.flip(-1))],
    "in a try block": caught,
}


def assert_measures_the_network(run, job, train=TRAIN):
    model = evt.attach(job.net).fit(train)
    known, near = model(VAL[0]), model(NEAR[0])
    assert logged(run)["auroc"] == pytest.approx(auroc(known, near), abs=1e-3)
    accuracy = (known.logits.argmax(dim=1) == VAL[1]).float().mean()
    assert logged(run)["accuracy"] == pytest.approx(accuracy)


@pytest.mark.slow
@pytest.mark.parametrize("step", STEPS)
def test_normalisation_in_the_step_is_followed_and_leaves_no_trace(step):
    def fit(*callbacks):
        torch.manual_seed(0)
        (run := trainer(*callbacks)).fit(job := Normalising(STEPS[step]), raw(TRAIN), raw(VAL))
        notes = job.seen, job.calls, job.brightness.compute(), run.callback_metrics["size"]
        return run, job, (job.state_dict(), notes, "forward" in vars(job))

    run, job, traces = fit(OpenSetCallback(unknown=raw(NEAR)))
    assert_measures_the_network(run, job)
    assert_same(traces, fit()[2])


@pytest.mark.parametrize(
    "step",
    [
        lambda module, x, _: module.net(normalise(x)),
        lambda module, x, _: module(normalise(torch.cat([x, x.flip(-1)]))),
    ],
    ids=["past forward", "with more rows"],
)
def test_a_step_that_cannot_be_followed_stops_the_run_before_it_trains(step):
    run = trainer(OpenSetCallback(unknown=raw(NEAR)), num_sanity_val_steps=0)
    with pytest.raises(ValueError, match=r"validation_step changes the images.*network="):
        run.fit(Normalising(step), raw(TRAIN), raw(VAL))
    assert run.global_step == 0


def test_two_callbacks_do_not_watch_each_other():
    callbacks = [OpenSetCallback(unknown=raw(NEAR), network=name) for name in (None, None, "net")]
    (run := trainer(*callbacks)).fit(job := Normalising(), raw(TRAIN), raw(VAL))
    assert_measures_the_network(run, job)
    assert logged(run) == logged(run, "open_set_2/") == logged(run, "open_set_3/")
    assert not any("forward" in vars(part) for part in job.modules())


def test_the_remedy_for_a_step_that_goes_past_forward():
    job = Normalising(lambda module, x, _: module.net(normalise(x)))
    run = trainer(OpenSetCallback(unknown=raw(NEAR), network="net"))
    run.fit(job, raw(TRAIN), raw(VAL))
    assert_measures_the_network(run, job)


@pytest.mark.parametrize("is_rescaled", [False, True])
def test_an_empty_step_leaves_the_training_step_to_tell(is_rescaled, recwarn):
    job, data = (Normalising(), raw) if is_rescaled else (Job(), plain)
    job.validation_step = lambda batch, batch_idx: None
    (run := trainer(OpenSetCallback(unknown=data(NEAR)))).fit(job, data(TRAIN), data(VAL))
    assert ("rescaled_in_training" in kinds_of(recwarn)) == is_rescaled
    if not is_rescaled:
        assert_measures_the_network(run, job)


@pytest.mark.parametrize("kind", ["through forward", "past forward", "features"])
def test_the_evaluation_data_goes_through_the_network_once(kind):
    job, sizes = (Job(), Normalising())[kind == "through forward"], []
    data = raw if kind == "through forward" else plain
    network = None
    if kind == "features":
        job.net, network = job.net[:5], "net"
    job.net[2].register_forward_hook(lambda _, x, y: sizes.append(len(y)))
    callback = OpenSetCallback(bank=data(TRAIN), network=network, output=network and "embedding")
    trainer(callback).validate(job, data(images(320, 1)), verbose=False)
    first_batch = 2 * 16  # which finds the embedding, and checks it
    assert sum(sizes) == 90 + 320 + first_batch + REPEATS + 1


def test_a_step_that_needs_the_start_of_a_validation_is_probed_there():
    class Late(Normalising):
        def on_validation_epoch_start(self):
            self.evaluate = STEPS["self(x)"]

    job = Late(evaluate="not yet")
    run = trainer(OpenSetCallback(unknown=raw(NEAR)), num_sanity_val_steps=0)
    run.fit(job, raw(TRAIN), raw(VAL))
    assert_measures_the_network(run, job)


def test_lazy_layers_draw_the_same_first_weights():
    def weights(*callbacks):
        torch.manual_seed(0)
        job = Job()
        job.net[-1] = nn.LazyLinear(3)
        trainer(*callbacks, num_sanity_val_steps=0).fit(job, plain(TRAIN), plain(VAL))
        return job.state_dict()

    assert_same(weights(OpenSetCallback(unknown=plain(NEAR))), weights())


VIEWS = {
    "in a list": (lambda x, y: ([x, x.flip(-1)], y), lambda batch: (batch[0][0], batch[1])),
    "side by side": (lambda x, y: (x, x.flip(-1), y), lambda batch: batch[::2]),
    "stacked": (lambda x, y: (torch.stack([x, x.flip(-1)]), y), lambda b: (b[0][:, 0], b[1])),
    "in a dict": (lambda x, y: {"image": [x, x], "y": y}, lambda b: (b["image"][0], b["y"])),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", VIEWS)
@pytest.mark.parametrize("is_normalising", [False, True])
def test_the_bank_takes_the_first_of_several_views(form, is_normalising):
    pack, unpack = VIEWS[form]
    job, data = (Normalising(), raw) if is_normalising else (Job(), plain)
    step = job.training_step
    job.training_step = lambda batch: step(unpack(batch))
    train = DataLoader([pack(x, y) for x, y in data(TRAIN).dataset], 16)
    callback = OpenSetCallback(unknown=data(NEAR))
    (run := trainer(callback)).fit(job, train, data(VAL))
    assert_measures_the_network(run, job)
    assert callback.head.classes == [0, 1, 2]


class Hooked(Job):
    """Normalises after the transfer, where it also augments in training, and takes three items."""

    def on_after_batch_transfer(self, batch, dataloader_idx):
        x, y, weight = batch
        noise = torch.randn_like(x) if self.trainer.training else 0
        return normalise(x) + noise, y, weight / 2


def test_unknowns_with_no_labels_are_shaped_for_a_hook(tmp_path):
    train, val = (raw(pair, torch.ones(len(pair[1]))) for pair in (TRAIN, VAL))
    # In batches of three, which the hook would unpack without an error.
    unknown = DataLoader(60 * NEAR[0] + 120, 3)
    (run := trainer(OpenSetCallback(unknown=unknown))).fit(job := Hooked(), train, val)
    assert_measures_the_network(run, job)

    run.save_checkpoint(tmp_path / "job.ckpt")
    with warns("changed_before_network", changer="a transfer hook"):
        load_classifier(tmp_path / "job.ckpt", Hooked)


@pytest.mark.parametrize("place", ["nowhere", "a hook that only looks", "a hook", "the step"])
def test_folders_get_every_step_and_the_head_records_only_whole_ones(
    place, photo_folder, tmp_path, recwarn
):
    class Photos(Job):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            x, y = batch
            return ((x - 0.5) / 0.25 if place == "a hook" else x), y

        def validation_step(self, batch, batch_idx):
            self((batch[0] - 0.5) / 0.25 if place == "the step" else batch[0])

    if "hook" not in place:
        del Photos.on_after_batch_transfer
    steps = [transforms.Resize(12), transforms.CenterCrop(10), transforms.ToTensor()]
    whole = transforms.Compose([*steps, transforms.Normalize(0.5, 0.25)])
    is_changed = place in ("a hook", "the step")
    val = ImageFolder(photo_folder / "val", transforms.Compose(steps) if is_changed else whole)
    folders = {"bank": photo_folder / "train", "unknown": photo_folder / "strangers/plum"}
    callback, job = OpenSetCallback(**folders, labels="data"), Photos()
    job.net = photos.in_order()
    (run := trainer(callback)).validate(job, DataLoader(val, 16), verbose=False)

    model = evt.attach(job.net, callback.head, preprocessing=whole)
    torch.testing.assert_close(
        callback.results.unknown["unknown"].score, model(folders["unknown"]).score
    )
    assert callback.class_names == dict(enumerate(photos.KNOWN))
    assert logged(run)["accuracy"] == 1
    run.save_checkpoint(tmp_path / "job.ckpt")
    assert (load_classifier(tmp_path / "job.ckpt", job).preprocessing is None) == is_changed
    assert ("changed_before_network" in kinds_of(recwarn)) == is_changed


def test_a_step_that_fails_leaves_no_hooks():
    def failing(batch, batch_idx):
        job.net(batch[0])
        if batch_idx == 2:
            raise KeyError

    job = Job()
    job.validation_step = failing
    with pytest.raises(KeyError):
        trainer(OpenSetCallback(bank=plain(TRAIN))).validate(job, loader(61, 1), verbose=False)
    assert "forward" not in vars(job)
    assert not any(part._forward_hooks for part in job.modules())
