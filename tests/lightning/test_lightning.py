"""`OpenSetCallback` under a real `Trainer`."""

import copy
from contextlib import nullcontext

import lightning.pytorch as pl
import lightning_parts
import pandas as pd
import pytest
import pytorch_lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning_parts import Augmented, Job, OldJob, auroc, images, loader, logged, trainer
from networks import Net, linear, rows, trained
from samples import assert_same, on_ranks
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, IterableDataset, SubsetRandomSampler, TensorDataset
from warned import warns

import evt_torch as evt
from evt_torch.lightning import OpenSetCallback, load_classifier

TRAIN, VAL, NEAR, FAR = loader(90, 0), loader(61, 1), loader(40, 2, 0.3), loader(30, 3, 3)


@pytest.mark.parametrize(("flavour", "job"), [(pl, Job), (pytorch_lightning, OldJob)])
def test_metrics_equal_those_by_hand_from_the_final_weights(flavour, job):
    callback, job = OpenSetCallback(unknown={"near": NEAR, "far": FAR}), job()
    (run := trainer(callback, flavour=flavour)).fit(job, TRAIN, VAL)
    (x, y), measured = VAL.dataset.tensors, callback.results.measured
    model = evt.attach(job.net).fit(TRAIN, calibration=x[~measured])
    known, near, far = (model(data.dataset.tensors[0]) for data in (VAL, NEAR, FAR))
    both = evt.Prediction(*map(torch.cat, zip(near, far, strict=True)))
    right = known.logits.argmax(1) == y
    expected = {
        "auroc": auroc(known, both),
        "near/auroc": auroc(known, near),
        "oscr": ((known.score[:, None] < both.score) & right[:, None]).float().mean(),
        "false_rejection_rate": known.unknown[measured].float().mean(),
        "far/unknowns_caught": far.unknown.float().mean(),
        "fpr95_unknowns_accepted": (both.score <= known.score.sort().values[57]).float().mean(),
    }
    for key, value in expected.items():
        assert logged(run)[key] == pytest.approx(float(value), abs=1e-6), key
    assert (len(callback.head.held_out.rows), int(measured.sum())) == (30, 31)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
@pytest.mark.parametrize("own_generator", [False, True])
def test_training_is_unchanged(precision, own_generator):
    def weights(watched):
        pl.seed_everything(0)
        generator = torch.Generator().manual_seed(1) if own_generator else None
        train, job = DataLoader(Augmented(), 16, shuffle=True, generator=generator), Job()
        job.net[1].eval()
        callbacks = [OpenSetCallback(unknown=FAR), OpenSetCallback(bank=train, unknown=NEAR)]
        run = trainer(*callbacks[: 2 * watched], precision=precision, val_check_interval=2)
        run.fit(job, train, VAL)
        assert bool(logged(run)) == bool(logged(run, "open_set_2/")) == watched
        return job.state_dict(), [module.training for module in job.modules()]

    assert_same(weights(True), weights(False))


def test_checkpoints_resume_and_deploy(tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="open_set/auroc", mode="max", save_top_k=-1)
    stopper = EarlyStopping("open_set/oscr", mode="max")
    first, job = OpenSetCallback(evt.GPDC(), unknown=NEAR, layer="net.2"), Job()
    trainer(first, saver, stopper, enable_checkpointing=True).fit(job, TRAIN, VAL)
    path, x = max(tmp_path.iterdir()), images(9, 5)[0]
    assert "OpenSetCallback[open_set]" in torch.load(path, weights_only=True)["callbacks"]

    resumed = OpenSetCallback(unknown=NEAR, layer="net.2")
    trainer(resumed).fit(Job(), TRAIN, VAL, ckpt_path=path)
    assert_same(resumed.head.state_dict(), first.head.state_dict())
    expected = evt.attach(job, first.head, layer="net.2")(x)
    for module in Job, Job():
        assert_same(load_classifier(path, module)(x), expected)


@pytest.mark.slow
def test_a_checkpoint_must_have_a_head_for_its_weights(tmp_path):
    saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=4, save_top_k=-1)
    callbacks = [OpenSetCallback(unknown=NEAR), OpenSetCallback(evt.GEVC(), unknown=FAR)]
    (run := trainer(*callbacks, saver, enable_checkpointing=True)).fit(Job(), TRAIN, VAL)
    run.save_checkpoint(tmp_path / "end.ckpt")
    run.save_checkpoint(tmp_path / "bare.ckpt", weights_only=True)
    assert type(load_classifier(tmp_path / "end.ckpt", Job, prefix="open_set_2").head) is evt.GEVC
    for name, prefix, message in [
        ("step=4", "open_set", "before the first validation"),
        ("step=8", "open_set", "fitted at step 6, but the weights are from step 8"),
        ("end", None, "choose one with prefix="),
        ("bare", None, "holds no head"),
    ]:
        with pytest.raises(ValueError, match=message):
            load_classifier(tmp_path / f"{name}.ckpt", Job, prefix=prefix)


@pytest.mark.slow
def test_loggers_get_metrics_and_figures_at_every_nth_validation(tmp_path):
    loggers = [CSVLogger(tmp_path / "csv"), TensorBoardLogger(tmp_path / "board")]
    callback = OpenSetCallback(unknown=NEAR, every=3)
    trainer(callback, logger=loggers, max_epochs=5).fit(Job(), TRAIN, VAL)
    rows = pd.read_csv(f"{loggers[0].log_dir}/metrics.csv").dropna(subset="open_set/auroc")
    assert rows["epoch"].tolist() == [0, 3, 4]
    board = EventAccumulator(loggers[1].log_dir).Reload()
    names = "scores", "rejection_rate", "risk_coverage", "roc", "oscr_curve"
    assert board.Tags()["images"] == [f"open_set/{name}" for name in names]
    values = [event.value for event in board.Scalars("open_set/auroc")]
    assert values == pytest.approx(rows["open_set/auroc"].tolist())


class Data(pl.LightningDataModule):
    """Its images come as bytes would, and are scaled on the device."""

    def train_dataloader(self):
        return self.scaled(images(90, 0))

    def val_dataloader(self):
        x, y = images(30, 3, 3)
        return {"known": self.scaled(images(61, 1)), "other": self.scaled((x, -1 - y))}

    test_dataloader = val_dataloader

    def scaled(self, pair):
        return DataLoader(TensorDataset(256 * pair[0], pair[1]), 16)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch[0] / 256, batch[1]


@pytest.mark.parametrize("stage", ["validate", "test"])
def test_a_data_module_with_negative_labels_in_a_second_loader(stage):
    job, callback = Job(), OpenSetCallback()
    with warns("test_fits_head") if stage == "test" else nullcontext():
        found = getattr(trainer(callback), stage)(job, datamodule=Data(), verbose=False)[0]
    model = evt.attach(job).fit(TRAIN)
    expected = auroc(*(model(data.dataset.tensors[0]) for data in (VAL, FAR)))
    assert found["open_set/auroc"] == pytest.approx(expected)
    assert not any(buffer.is_inference() for buffer in callback.head.buffers())
    callback.load_state_dict(copy.deepcopy(callback).state_dict())


class Endless(IterableDataset):
    def __iter__(self):
        while True:
            yield torch.randn(3, 8, 8), 1


@pytest.mark.parametrize(
    ("train", "options", "size"),
    [
        (loader(90, 0, shuffle=True, drop_last=True), {}, 90),
        (loader(90, 0, sampler=SubsetRandomSampler(range(10, 60))), {}, 50),
        (TRAIN, {"max_bank": 40}, 40),
        (TRAIN, {"head": evt.GEVC(max_bank=30)}, 30),
        (TRAIN, {"bank": images(25, 8), "calibration": loader(20, 9)}, 25),
        (DataLoader(Endless(), 16), {"max_bank": 40}, 40),
    ],
)
def test_the_bank(train, options, size):
    callback = OpenSetCallback(unknown=FAR, **options)
    trainer(callback, max_epochs=1, limit_train_batches=2, limit_val_batches=3).fit(
        Job(), train, VAL
    )
    assert (len(callback.head.fitted.bank), len(callback.results.measured)) == (size, 48)
    assert callback.results.measured.all() == ("calibration" in options)


def test_fast_dev_run():
    (run := trainer(OpenSetCallback(unknown=FAR), fast_dev_run=True, logger=True)).fit(
        Job(), TRAIN, VAL
    )
    assert 0.5 < logged(run)["auroc"] <= 1


def test_what_is_missing_shows_before_the_first_step():
    run = trainer(OpenSetCallback(unknown=torch.zeros(9, 5, 8, 8)), check_val_every_n_epoch=2)
    with pytest.raises(ValueError, match=r"cannot embed unknown .*5 channels"):
        run.fit(Job(), TRAIN, VAL)
    assert run.global_step == 0
    with pytest.raises(ValueError, match=r"no bank.*bank="):
        trainer(OpenSetCallback(unknown=FAR)).validate(Job(), VAL)
    with pytest.raises(ValueError, match="no layer 'body'"):
        trainer(OpenSetCallback(unknown=FAR, layer="body")).fit(Job(), TRAIN, VAL)
    with pytest.raises(TypeError, match="unknown is an iterator"):
        OpenSetCallback(unknown=iter(FAR))
    with pytest.raises(ValueError, match="bank is empty"):
        OpenSetCallback(bank=loader(0, 0))
    with warns("no_validation"):
        trainer(OpenSetCallback(unknown=FAR), limit_val_batches=0).fit(Job(), TRAIN, VAL)


@pytest.mark.slow
def test_two_processes_give_the_metrics_of_one(tmp_path):
    lightning_parts.distributed(tmp_path, 1)
    on_ranks(lightning_parts.distributed, tmp_path, 2, trains=True)
    (alone, _), (first, head), (second, twin) = map(torch.load, sorted(tmp_path.glob("*.pt")))
    assert (alone[True]["knowns"], alone["bank"]) == (45, 71)
    for found in first, second:
        torch.testing.assert_close(found, alone, rtol=0, atol=1e-6)
    assert_same(head, twin)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(pl.callbacks, "WeightAveraging"), reason="needs Lightning 2.6")
@pytest.mark.parametrize("order", [1, -1])
def test_averaged_weights_are_evaluated_in_any_order_of_callbacks(order, tmp_path):
    def run(*callbacks):
        torch.manual_seed(0)
        saver = ModelCheckpoint(tmp_path / str(len(callbacks)))
        (done := trainer(*callbacks[::order], saver, enable_checkpointing=True)).fit(
            Job(), TRAIN, VAL
        )
        return done, saver.best_model_path

    done, path = run(pl.callbacks.WeightAveraging(), OpenSetCallback(unknown=NEAR))
    model = load_classifier(path, Job)
    by_hand = evt.attach(model.classifier).fit(TRAIN)
    for each in model, by_hand:
        expected = auroc(*(each(data.dataset.tensors[0]) for data in (VAL, NEAR)))
        assert logged(done)["auroc"] == pytest.approx(expected, abs=1e-6)
    paths = path, run(pl.callbacks.WeightAveraging())[1]
    assert_same(*(torch.load(x, weights_only=True)["current_model_state"] for x in paths))


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.6", reason="needs torch 2.6")
def test_compiled_networks_give_the_metrics_of_plain_ones():
    found = []
    for how in "plain", "wrapped", "in place":
        torch.manual_seed(0)
        job = Job()
        if how == "wrapped":
            job.net = torch.compile(job.net, backend="eager")
        elif how == "in place":
            job.net.compile(backend="eager")
        (run := trainer(OpenSetCallback(unknown=NEAR))).fit(job, TRAIN, VAL)
        found.append(logged(run))
    assert found[0] == pytest.approx(found[1]) == found[2]


@pytest.mark.parametrize("has_logits", [True, False])
@pytest.mark.parametrize("relabel", [lambda y: y + 1, lambda y: [f"c{2 - i}" for i in y]])
def test_accuracy_follows_the_labels(relabel, has_logits):
    def data(n, seed):
        x, y = rows(n, seed)
        return DataLoader(list(zip(x, relabel(y), strict=True)), 32)

    job = Job()
    job.net = trained(Net(fc=linear())) if has_logits else Net().body
    callback = OpenSetCallback(bank=data(90, 0), unknown=-rows(30, 2)[0])
    assert trainer(callback).validate(job, data(60, 1), verbose=False)[0]["open_set/accuracy"] == 1


def test_calibration_by_class_reaches_the_checkpoint(tmp_path):
    callback, held_out = (
        OpenSetCallback(unknown=FAR, calibration=loader(120, 6), by_class=True),
        images(120, 6),
    )
    (run := trainer(callback, max_epochs=1)).fit(job := Job(), TRAIN, VAL)
    run.save_checkpoint(tmp_path / "job.ckpt")
    expected = evt.attach(job).fit(TRAIN, calibration=held_out, by_class=True)
    new = images(20, 7, 0.2)[0]
    torch.testing.assert_close(
        load_classifier(tmp_path / "job.ckpt", Job)(new), expected(new), rtol=1e-3, atol=1e-3
    )
