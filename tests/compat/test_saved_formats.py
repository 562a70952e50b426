"""Files written by a release stay readable. The files in `saved/` are never regenerated."""

import lzma
import pickle
import subprocess
import sys
from pathlib import Path

import networks
import pytest
import torch
import write_release
from lightning_parts import Job, images, loader, trainer
from safetensors.torch import load_file
from samples import HEADS, blobs, pictures, queries, small_cnn
from warned import warns
from write_release import MORE_ROWS, QUERIES

import evt_torch as evt
from evt_torch.lightning import OpenSetCallback, load_classifier

FOLDER = Path(__file__).parents[1] / "saved"
RELEASED_FIRST = ("GEVC", "GPDC", "EVM")


@pytest.fixture
def saved():
    return torch.load(FOLDER / "format_1.pt", weights_only=True)


@pytest.mark.parametrize("name", RELEASED_FIRST)
def test_heads(saved, name):
    head = getattr(evt, name)()
    head.load_state_dict(saved[name]["state"])
    torch.testing.assert_close(head(saved["queries"])._asdict(), saved[name]["verdict"])


def test_an_attached_classifier(saved):
    model, case = evt.attach(small_cnn()), saved["attached"]
    model.load_state_dict(case["state"])
    found = model(case["images"])._asdict()
    torch.testing.assert_close(found, case["prediction"], rtol=1e-3, atol=1e-4)


def test_the_default_head_takes_the_state_of_the_earlier_default(saved):
    head = evt.attach(small_cnn()).head
    head.load_state_dict(saved["GEVC"]["state"])
    torch.testing.assert_close(head(saved["queries"])._asdict(), saved["GEVC"]["verdict"])


@pytest.fixture
def pickled():
    return torch.load(FOLDER / "format_1_pickled.pt", weights_only=False)


def test_a_pickled_model(pickled):
    found = pickled["model"](pickled["images"])._asdict()
    torch.testing.assert_close(found, pickled["prediction"], rtol=1e-3, atol=1e-4)
    assert pickled["model"].fit(pictures()).head.classes == [0, 1, 2]


@pytest.mark.parametrize("name", RELEASED_FIRST)
def test_pickled_heads_score_as_before_and_go_on_learning(pickled, name, tmp_path):
    new, more = pickled["queries"], blobs(20, 4, seed=5)
    pickled["heads"][name].save(tmp_path / "head.safetensors")
    head = evt.load(tmp_path / "head.safetensors")
    torch.testing.assert_close(head(new)._asdict(), pickled["verdicts"][name])

    z, labels = blobs(45, 4)
    labels[:3] = 9
    expected = HEADS[name](per_class=True).fit(z, labels).partial_fit(*more)
    with warns("stale_calibration"):
        head.partial_fit(*more)
    torch.testing.assert_close(head(new).score, expected(new).score, rtol=1e-3, atol=1e-3)


@pytest.fixture
def expected():
    return load_file(FOLDER / "head_1_expected.safetensors")


@pytest.mark.parametrize("name", [*RELEASED_FIRST, "Fused"])
def test_head_files_of_version_1(expected, name):
    head = evt.load(FOLDER / f"head_1_{name}.safetensors")
    for field, values in head(expected["queries"])._asdict().items():
        torch.testing.assert_close(values, expected[f"{name}.{field}"])
    later = head.partial_fit(*blobs(9, 4, seed=5))(expected["queries"]).score
    torch.testing.assert_close(later, expected[f"{name}.later"])


def test_a_lightning_checkpoint(expected):
    score = load_classifier(FOLDER / "lightning_2.ckpt", Job)(images(6, seed=5)[0]).score
    torch.testing.assert_close(score, expected["checkpoint.score"], rtol=1e-3, atol=1e-3)


RELEASES = {
    path.stem: pickle.loads(lzma.decompress(path.read_bytes())) for path in FOLDER.glob("*.xz")
}


def every_form(group, fitted=True):
    return [
        pytest.param(release, name, form, id=f"{release}, {name}, {form}")
        for release, contents in sorted(RELEASES.items())
        for name, case in contents[group].items()
        for form in ("pickle", "state", "file")
        if form in case and ("result" in case) == fitted
    ]


def reopened_head(name, case, form, folder):
    if form == "pickle":
        return pickle.loads(case["pickle"])
    if form == "file":
        (folder / "head").write_bytes(case["file"])
        return evt.load(folder / "head")
    head = getattr(evt, name.partition(",")[0])()
    head.load_state_dict(pickle.loads(case["state"]))
    return head


def reopened_model(case, form, folder):
    if form == "pickle":
        return pickle.loads(case["pickle"])
    model = evt.attach(small_cnn())
    model.load_state_dict(pickle.loads(case["state"]))
    if form == "file":
        return evt.attach(model.classifier, reopened_head("", case, form, folder))
    return model


def assert_alike(result, expected):
    torch.testing.assert_close(result._asdict(), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:this head was saved without")
@pytest.mark.parametrize(("release", "name", "form"), every_form("heads"))
def test_every_saved_head_scores_as_before_and_goes_on_learning(release, name, form, tmp_path):
    case = RELEASES[release]["heads"][name]
    head = reopened_head(name, case, form, tmp_path)
    assert_alike(head(QUERIES), case["result"])
    rows = len(head.fitted.bank)
    later = head.partial_fit(*MORE_ROWS)(QUERIES)
    if "later" in case:
        assert_alike(later, case["later"])
    elif "copies" in name:  # 0.1 kept one row of each set of copies
        assert len(head.fitted.bank) == rows + len(MORE_ROWS[0])
    else:
        twin = dict(write_release.heads(can_learn=False))[name].partial_fit(*MORE_ROWS)
        torch.testing.assert_close(later.score, twin(QUERIES).score, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:this head was saved without")
@pytest.mark.parametrize(("release", "name", "form"), every_form("models"))
def test_every_saved_model_scores_as_before_and_goes_on_learning(release, name, form, tmp_path):
    case, new = RELEASES[release]["models"][name], RELEASES[release]["images"]
    model = reopened_model(case, form, tmp_path)
    assert_alike(model(new), case["result"])
    later = model.partial_fit(write_release.images(6, 5))(new)
    if "later" in case and name == "updated" and release < "release_0.7":
        # Class 1 was forgotten. It is back with images that miss its output, and was never given.
        assert 1 not in case["later"]["label"]
        later = later._replace(label=later.label.where(later.label != 1, case["later"]["label"]))
    if "later" in case:
        assert_alike(later, case["later"])
    assert model.fit(write_release.images(30, 6)).head.classes == [0, 1, 2]


@pytest.mark.parametrize("release", RELEASES)
def test_unfitted_pickles_can_be_fitted(release):
    for name, case in RELEASES[release]["heads"].items():
        if "result" not in case:
            head, twin = pickle.loads(case["pickle"]), RELEASES[release]["heads"]
            score = twin[name.replace("unfitted", "calibrated")]["result"]["score"]
            if isinstance(head, evt.Fused):  # a new fit takes the present terms
                score = HEADS["Fused"]().fit(*blobs(45, 4))(QUERIES).score
            assert head.alpha == 0.1
            torch.testing.assert_close(head.fit(*blobs(45, 4))(QUERIES).score, score)
    model = pickle.loads(RELEASES[release]["models"]["unfitted"]["pickle"])
    assert model.fit(write_release.images(30, 0)).layer == "6"


@pytest.mark.parametrize("release", RELEASES)
def test_pickled_results(release):
    for data, fields in RELEASES[release]["results"]:
        torch.testing.assert_close(pickle.loads(data)._asdict(), fields)


SINCE_0_2 = [release for release, contents in sorted(RELEASES.items()) if "shard" in contents]


@pytest.mark.parametrize("release", SINCE_0_2)
def test_a_pickled_shard(release, tmp_path):
    case = RELEASES[release]["shard"]
    torch.distributed.init_process_group("gloo", f"file://{tmp_path}/group", world_size=1, rank=0)
    try:
        head = pickle.loads(case["pickle"]).unshard()
    finally:
        torch.distributed.destroy_process_group()
    assert_alike(head(QUERIES), case["result"])


@pytest.mark.slow
@pytest.mark.parametrize("name", SINCE_0_2)
def test_training_resumes_from_a_checkpoint_or_with_a_pickled_callback(name, tmp_path):
    release, data = RELEASES[name], (loader(30, 0), loader(40, 1))
    (path := tmp_path / "job.ckpt").write_bytes(release["checkpoint"])
    pickled, resumed = pickle.loads(release["callback"]), OpenSetCallback(unknown=loader(6, 4))
    with pytest.deprecated_call():
        before = pickled.results.metrics(False)
    z = torch.randn(5, 8)
    torch.testing.assert_close(load_classifier(path, Job).head(z), pickled.head(z))
    runs = [trainer(callback) for callback in (pickled, resumed)]
    for run in runs:
        run.fit(Job(), *data, ckpt_path=path)
        assert {f"open_set/{key}" for key in before} <= set(run.callback_metrics)
        assert run.global_step == 4


@pytest.mark.slow
def test_a_pickle_opens_in_a_process_that_has_imported_nothing(tmp_path):
    (path := tmp_path / "model").write_bytes(RELEASES["release_0.2"]["models"]["updated"]["pickle"])
    program = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).head.classes)"
    assert (
        subprocess.check_output([sys.executable, "-c", program, path], text=True) == "[0, 2, 7]\n"
    )


@pytest.mark.parametrize("name", networks.MISREAD_BY_0_2)
@pytest.mark.parametrize("form", ["file", "state", "pickle"])
def test_a_head_on_a_layer_that_0_2_guessed_keeps_its_scores(name, form, tmp_path):
    case = pickle.loads(lzma.decompress((FOLDER / "guesses_0.2.lzma").read_bytes()))[name]
    model = evt.attach(networks.MISREAD_BY_0_2[name]())
    model.load_state_dict(pickle.loads(case["state"]))
    if form != "state":
        head = reopened_head("", case, form, tmp_path)
        model = evt.attach(model.classifier, getattr(head, "head", head))
    assert_alike(model(torch.tensor(queries(12, 40)).float()), case["result"])
