"""`test` judges the head that ships, and its checkpoint deploys."""

import functools
import re
from argparse import Namespace
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning_parts import Job, auroc, images, loader, logged, trainer
from samples import assert_same
from torch.utils.data import DataLoader
from warned import kinds_of, warns

import evt_torch as evt
from evt_torch.lightning import OpenSetCallback, load_classifier

TRAIN, VAL, NEAR, FAR = loader(90, 0), loader(61, 1), loader(40, 2, 0.3), loader(30, 3, 3)
TEST = loader(50, 7, 0.2)  # it has drifted, which a new calibration would hide


@pytest.fixture(autouse=True)
def _in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fitted(job=None, callback=None, **options):
    run = trainer(callback or OpenSetCallback(unknown=NEAR), **options)
    run.fit(job or Job(), TRAIN, VAL)
    run.save_checkpoint("job.ckpt")
    return run


def assert_logs(found, figures):
    keys = "auroc", "aupr", "oscr", "unknowns_caught", "false_rejection_rate", "accuracy"
    assert {key: found[key] for key in keys} == pytest.approx({key: figures[key] for key in keys})


@pytest.mark.slow
@pytest.mark.parametrize("way", ["after fit", "after more training", "new trainer", "given head"])
@pytest.mark.parametrize("layer", [None, "net.2"])
def test_a_test_logs_what_the_saved_model_gives(way, layer):
    callback = OpenSetCallback(unknown=NEAR, test_unknown=FAR, layer=layer)
    run = fitted(job := Job(), callback)
    model = load_classifier("job.ckpt", Job, labels="data")
    options = {"ckpt_path": "job.ckpt"} if way in ("after more training", "new trainer") else {}
    if way == "after more training":
        run.fit_loop.max_epochs = 3
        run.fit(job, TRAIN, VAL)
    elif way == "new trainer":
        run, job = trainer(callback := OpenSetCallback(unknown=FAR)), Job()
    elif way == "given head":
        model.save("head")
        run = trainer(callback := OpenSetCallback(evt.load("head"), unknown=FAR))
    run.test(job, TEST, verbose=False, **options)

    assert_logs(logged(run), model.evaluate(TEST, FAR).to_dict())
    assert callback.evaluation.to_dict()["known"] == int(callback.results.measured.sum()) == 50
    assert_same(callback.head.state_dict(), model.head.state_dict())


@pytest.mark.slow
@pytest.mark.parametrize("labels", [None, "data", "outputs"])
def test_the_accuracy_is_that_of_the_chosen_labels_or_else_the_commands(labels, recwarn):
    job = Job()
    job.net[-1].weight.data.zero_()  # so that the embeddings tell the classes better
    run = fitted(job, OpenSetCallback(unknown=FAR, labels=labels), limit_train_batches=1)
    run.test(job, VAL, verbose=False)
    figures = {
        x: load_classifier("job.ckpt", Job, labels=x).evaluate(VAL, FAR).to_dict()
        for x in ("data", "outputs")
    }
    assert figures["data"]["accuracy"] > figures["outputs"]["accuracy"]
    assert_logs(logged(run), figures[labels or "data"])
    assert ("two_accuracies" in kinds_of(recwarn)) == (labels is None)


def test_weights_with_no_head_of_their_own_get_one_and_a_warning():
    run = fitted(job := Job(), callback := OpenSetCallback(unknown=FAR))
    job.net[0].bias.data[0] += 1e-3
    for _ in "first", "and not on the rows that have calibrated it":
        with warns("test_fits_head", calibration=re.compile("half")):
            run.test(job, TEST, verbose=False)
        assert (len(callback.head.fitted.bank), int(callback.results.measured.sum())) == (90, 25)
    with pytest.raises(ValueError, match=r"no bank.*bank="):
        trainer(OpenSetCallback(unknown=FAR)).test(Job(), TEST)


def test_with_no_unknowns_the_rate_and_the_accuracy_are_logged_and_the_head_is_saved():
    run = fitted(callback=OpenSetCallback(test_unknown={"far": FAR}))
    assert logged(run).keys() == {"false_rejection_rate", "accuracy", "aurc"}
    assert load_classifier("job.ckpt", Job).head.is_calibrated
    run.test(run.lightning_module, TEST, verbose=False)
    assert "far/auroc" in logged(run)


class OwnLoader:
    def __init__(self, batches):
        self.batches = batches

    def __iter__(self):
        return iter(self.batches)


@pytest.mark.parametrize(
    ("loaders", "options"),
    [
        ([FAR, VAL], {"val_roles": ["unknown", "known"]}),
        ({"clean": VAL, "ood": FAR, "seen": TRAIN}, {"val_roles": {"ood": "unknown", 2: "ignore"}}),
        ([VAL, FAR], {"unknown": FAR}),
        ([OwnLoader(VAL), OwnLoader(FAR)], {"val_roles": {1: "unknown"}}),
        ([VAL, FAR], {"unknown": DataLoader(FAR.dataset, 7, shuffle=True)}),
    ],
)
def test_the_roles_of_the_evaluation_loaders(loaders, options):
    callback, job = OpenSetCallback(bank=TRAIN, **options), Job()
    (run := trainer(callback)).validate(job, loaders, verbose=False)
    model = evt.attach(job).fit(TRAIN)
    expected = auroc(*(model(data.dataset.tensors[0]) for data in (VAL, FAR)))
    assert logged(run)["auroc"] == pytest.approx(expected)
    figures = callback.evaluation.to_dict()
    assert (len(callback.results.measured), figures["unknown"]) == (61, 30)


@pytest.mark.slow
@pytest.mark.parametrize(("second", "n_warnings"), [(FAR, 1), (loader(200, 9), 0)])
def test_a_pooled_loader_that_is_plainly_unlike_the_rest_is_a_warning(second, n_warnings, recwarn):
    trainer(OpenSetCallback(unknown=NEAR)).fit(Job(), TRAIN, {"ood": second, "clean": VAL})
    assert kinds_of(recwarn).count("pooled_loaders") == n_warnings


def test_roles_that_cannot_be_meant():
    with pytest.raises(ValueError, match="'ood'"):
        OpenSetCallback(test_roles=["known", "ood"])
    for message, options in {
        "1 roles for 2 loaders": {"val_roles": ["known"]},
        "names 'odd', but the loaders are": {"val_roles": {"odd": "unknown"}},
        "none of the evaluation loaders is known": {"val_roles": {1: "ignore"}, "unknown": VAL},
    }.items():
        with pytest.raises(ValueError, match=message):
            (run := trainer(OpenSetCallback(**options))).fit(Job(), TRAIN, [VAL, FAR])
        assert run.global_step == 0


class Configured(Job):
    def __init__(self, settings=None, batch_size=16):
        super().__init__()
        self.save_hyperparameters()


@pytest.mark.slow
def test_every_keyword_takes_effect_or_is_refused():
    fitted(Configured())
    recipe = evt.Preprocessing(8, 8)
    for module in Configured, Configured():
        model = load_classifier("job.ckpt", module, labels="data", alpha=0.2, preprocessing=recipe)
        assert (model.labels, model.alpha, model.preprocessing) == ("data", 0.2, recipe)
        with pytest.raises(TypeError, match="nothing takes aplha="):
            load_classifier("job.ckpt", module, aplha=0.2)
        with pytest.raises(ValueError, match="does not match this network"):
            load_classifier("job.ckpt", module, output="embedding")

    assert load_classifier("job.ckpt", Configured, settings=3).classifier.hparams.settings == 3
    with pytest.raises(TypeError, match="nothing takes settings="):
        load_classifier("job.ckpt", Configured(), settings=3)
    with warns("keyword_of_module", name="batch_size", module="Configured"):
        assert (
            load_classifier("job.ckpt", Configured, batch_size=5).classifier.hparams.batch_size == 5
        )


@pytest.mark.skipif(torch.__version__ < "2.5", reason="needs torch 2.5")
def test_harmless_objects_load_and_others_are_named():
    harmless = [Path("data"), Namespace(a=1), np.float64(0.1), np.int32(3), np.bool_(True)]
    fitted(Configured(harmless), max_epochs=1)
    allowed = set(torch.serialization.get_safe_globals())
    assert load_classifier("job.ckpt", Configured).classifier.hparams.settings == harmless
    assert set(torch.serialization.get_safe_globals()) == allowed

    checkpoint = torch.load("job.ckpt", weights_only=False)
    adam = functools.partial(torch.optim.Adam, lr=0.1)
    for name, value in {"ndarray|_reconstruct": np.ones(2), "functools.partial": adam}.items():
        checkpoint["hyper_parameters"]["settings"] = value
        torch.save(checkpoint, "job.ckpt")
        with pytest.raises(ValueError, match=f"such as .*({name}).*safe_globals"):
            load_classifier("job.ckpt", Configured)
    with torch.serialization.safe_globals([functools.partial, torch.optim.Adam]):
        assert len(load_classifier("job.ckpt", Configured)(images(3, 0)[0]).score) == 3


def test_the_command_line_says_how_to_get_a_head_from_a_checkpoint(cli, photo_folder):
    fitted(max_epochs=1)
    before = Path("job.ckpt").read_bytes()
    for command in "score", "teach":
        error = cli(f"{command} job.ckpt {photo_folder}/test", status=1).err
        assert "load_classifier(path, Module).save(" in error
        assert "--model FILE.py:FUNCTION --weights job.ckpt" in error
    assert Path("job.ckpt").read_bytes() == before


@pytest.mark.parametrize("head", [evt.Fused, evt.GEVC])
def test_the_baselines_are_logged_as_the_saved_model_gives_them(head):
    unknown = {"near": NEAR, "far": FAR}
    callback = OpenSetCallback(head(), unknown=unknown, labels="data", baselines=True)
    run = fitted(callback=callback, max_epochs=12, check_val_every_n_epoch=12)  # for good logits
    expected = load_classifier("job.ckpt", Job).evaluate(VAL, unknown, baselines=True).to_dict()
    assert len(expected["baselines"]) == 7
    for key, figures in expected["baselines"].items():
        found = logged(run, f"open_set/baselines/{key}/")
        assert found["oscr"] == pytest.approx(figures["oscr"], abs=1e-3)
        assert found["near/auroc"] == pytest.approx(figures["sets"]["near"]["auroc"], abs=1e-3)
