"""What 0.5 saved of models that read files, and on the command line, keeps its answers."""

import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from cli_parts import table
from write_release import QUERIES, answers, write_inputs

import evt_torch as evt

RELEASE = pickle.loads(
    lzma.decompress((Path(__file__).parents[1] / "saved/release_0.5.xz").read_bytes())
)
OTHERS = RELEASE["others"]
CHANGED = RELEASE["changed"]["heads"]
COMMAND_LINE = RELEASE["command line"] | RELEASE["command line only"] | CHANGED


@pytest.fixture(autouse=True)
def _inputs(cli):
    write_inputs()
    Path("table.csv").write_bytes(RELEASE["changed"]["table"])


def assert_same_answers(model, case):
    found = answers(model)
    torch.testing.assert_close(found.pop("result"), case["result"], rtol=1e-3, atol=1e-3)
    assert found == {key: case[key] for key in found}


@pytest.mark.parametrize("form", ["file", "pickle", "state"])
@pytest.mark.parametrize("name", RELEASE["on files"])
def test_a_model_keeps_its_preprocessing_names_and_verdicts(name, form):
    case = RELEASE["on files"][name]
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
    if name == "hub":
        request.getfixturevalue("hub_network")
    Path("head").write_bytes(case["file"])
    out, err = cli(case["line"])
    assert "warning" not in err
    for row, old in zip(table(out), table(case["csv"]), strict=True):
        assert float(row.pop("score")) == pytest.approx(float(old.pop("score")), 1e-2, 1e-2)
        assert float(row.pop("p_value")) == pytest.approx(float(old.pop("p_value")), abs=0.05)
        assert row == old


@pytest.mark.parametrize("name", OTHERS["plain"])
def test_a_pickled_result_or_setting(name):
    data, text = OTHERS["plain"][name]
    assert repr(pickle.loads(data)) == text


def test_a_pickled_model_with_an_image_processor():
    pytest.importorskip("transformers", "5")  # whose own classes are in the pickle
    assert_same_answers(pickle.loads(OTHERS["processor"]["pickle"]), OTHERS["processor"])


def test_a_pickled_estimator():
    data, p_values = OTHERS["detector"]
    np.testing.assert_allclose(pickle.loads(data).p_values(QUERIES), p_values, rtol=1e-3)


def test_a_pickled_callback_with_a_preprocessing():
    assert pickle.loads(OTHERS["callback"]).unknown == {"unknown": "strangers"}
