"""What 0.5 and 0.6 saved of models that read files, and on the command line, keeps its answers."""

import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from cli_parts import table
from samples import blobs
from write_release import QUERIES, answers, write_inputs

import evt_torch as evt

FOLDER = Path(__file__).parents[1] / "saved"
RELEASE, LATER = (
    pickle.loads(lzma.decompress((FOLDER / f"release_{version}.xz").read_bytes()))
    for version in ("0.5", "0.6")
)


def of_both(cases):
    return cases(RELEASE) | {f"{name}, 0.6": case for name, case in cases(LATER).items()}


OTHERS = RELEASE["others"]
PLAIN = of_both(lambda x: x["others"]["plain"])
ON_FILES = of_both(lambda x: x["on files"])
COMMAND_LINE = of_both(lambda x: x["command line only"] | x["changed"]["heads"])
COMMAND_LINE |= RELEASE["command line"]


@pytest.fixture(autouse=True)
def _inputs(cli):
    write_inputs()
    Path("table.csv").write_bytes(RELEASE["changed"]["table"])


def assert_same_answers(model, case):
    found = answers(model)
    torch.testing.assert_close(found.pop("result"), case["result"], rtol=1e-3, atol=1e-3)
    assert found == {key: case[key] for key in found}


@pytest.mark.parametrize("form", ["file", "pickle", "state"])
@pytest.mark.parametrize("name", ON_FILES)
def test_a_model_keeps_its_preprocessing_names_and_verdicts(name, form):
    case = ON_FILES[name]
    Path("head").write_bytes(case["file"])
    network = pickle.loads(case["network"])
    if form == "pickle":
        model = pickle.loads(case["pickle"])
    elif form == "file":
        model = evt.attach(network, evt.load("head"))
    else:
        model = evt.attach(network)
        model.load_state_dict(pickle.loads(case["state"]))
    assert_same_answers(model, case)
    assert sorted(model.fit("train").class_names.values()) == ["brick", "moss", "sky"]


@pytest.mark.parametrize("name", COMMAND_LINE)
def test_score_prints_what_it_printed(cli, name, request):
    case = COMMAND_LINE[name]
    if name.startswith("hub"):
        request.getfixturevalue("hub_network")
    Path("head").write_bytes(case["file"])
    out, err = cli(case["line"])
    assert "warning" not in err
    for row, old in zip(table(out), table(case["csv"]), strict=True):
        assert float(row.pop("score")) == pytest.approx(float(old.pop("score")), 1e-2, 1e-2)
        assert float(row.pop("p_value")) == pytest.approx(float(old.pop("p_value")), abs=0.05)
        assert row == old


@pytest.mark.parametrize("name", PLAIN)
def test_a_pickled_result_or_setting(name):
    data, text = PLAIN[name]
    assert repr(pickle.loads(data)) == text


def test_a_pickled_model_with_an_image_processor():
    pytest.importorskip("transformers", "5")  # whose own classes are in the pickle
    assert_same_answers(pickle.loads(OTHERS["processor"]["pickle"]), OTHERS["processor"])


def test_a_pickled_estimator():
    data, p_values = OTHERS["detector"]
    np.testing.assert_allclose(pickle.loads(data).p_values(QUERIES), p_values, rtol=1e-3)


def test_a_pickled_callback_with_a_preprocessing():
    assert pickle.loads(OTHERS["callback"]).unknown == {"unknown": "strangers"}


@pytest.mark.parametrize("form", ["file", "pickle"])
def test_what_embed_gave_still_fits_its_model(form):
    case = LATER["embedded"]
    Path("train.npz").write_bytes(case["file"])
    train = "train.npz" if form == "file" else pickle.loads(case["pickle"])
    assert_same_answers(evt.attach("nets.py:reordered").fit(train, calibration="val"), case)


@pytest.mark.parametrize("form", ["file", "pickle", "state"])
def test_a_head_with_fewer_rows_than_columns_scores_and_learns_as_it_did(form):
    case, (z, labels) = LATER["wide"], blobs(90, 130)
    Path("head").write_bytes(case["file"])
    head = evt.load("head") if form == "file" else pickle.loads(case["pickle"])
    if form == "state":
        (head := evt.Fused()).load_state_dict(pickle.loads(case["state"]))
    torch.testing.assert_close(head(z[75:])._asdict(), case["result"])
    head.partial_fit(z[60:75], labels[60:75])
    torch.testing.assert_close(head(z[75:])._asdict(), case["later"])
