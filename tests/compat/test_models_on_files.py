"""Models that read files, and heads from the command line, keep their answers since 0.5."""

import lzma
import pickle
import re
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import torch
from cli_parts import table
from samples import blobs
from warned import warns
from write_release import JOINED, QUERIES, answers, write_inputs

import evt_torch as evt

RECIPE = evt.Preprocessing(12, 10, [0.5], [0.25])
NUMBER = re.compile(r"\d+(?:\.\d+)?")
FOLDER = Path(__file__).parents[1] / "saved"
RELEASE, LATER, RELEASE_0_7 = (
    pickle.loads(lzma.decompress((FOLDER / f"release_{version}.xz").read_bytes()))
    for version in ("0.5", "0.6", "0.7")
)


def of_all(cases):
    releases = {"0.5": RELEASE, "0.6": LATER, "0.7": RELEASE_0_7}
    return {
        f"{name}, {version}": case
        for version, release in releases.items()
        for name, case in cases(release).items()
    }


OTHERS = RELEASE["others"]
PLAIN = of_all(lambda x: x["others"]["plain"])
ON_FILES = of_all(lambda x: x["on files"])
COMMAND_LINE = of_all(lambda x: x["command line only"] | x["changed"]["heads"])
COMMAND_LINE |= RELEASE["command line"]


@pytest.fixture(autouse=True)
def _inputs(cli):
    write_inputs()
    Path("table.csv").write_bytes(RELEASE["changed"]["table"])


def assert_same_answers(model, case):
    found = answers(model)
    torch.testing.assert_close(found.pop("result"), case["result"], rtol=1e-3, atol=1e-3)
    assert found == {key: case[key] for key in found}


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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
@pytest.mark.parametrize("release", [LATER, RELEASE_0_7], ids=["0.6", "0.7"])
def test_what_embed_gave_still_fits_its_model(release, form):
    case = release["embedded"]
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


def warns_of_groups(case):
    """The photos have the same names in each part, so their groups are in both."""
    return warns("shared_groups") if case["groups"] else nullcontext()


def unfitted(name):
    return evt.attach(JOINED[name][0](), preprocessing=RECIPE, labels="data", **JOINED[name][1])


@pytest.mark.slow
@pytest.mark.parametrize("form", ["file", "pickle", "state"])
@pytest.mark.parametrize("name", JOINED)
def test_groups_joined_layers_and_several_networks_answer_and_learn_as_they_did(name, form):
    case = RELEASE_0_7["joined"][name]
    Path("head").write_bytes(case["file"])
    if form == "pickle":
        model = pickle.loads(case["pickle"])
    elif form == "file":
        model = evt.attach(JOINED[name][0](), evt.load("head"))
    else:
        model = unfitted(name)
        model.load_state_dict(pickle.loads(case["state"]))
    assert_same_answers(model, case)
    Path("test.npz").write_bytes(case["test.npz"])
    labels = [x.label for x in model.predict("test.npz")]
    assert labels == case["result"]["label"][: len(labels)].tolist()
    with warns_of_groups(case):
        assert_same_answers(model.teach("new"), case["taught"])


@pytest.mark.slow
@pytest.mark.parametrize("train", ["train", "train.npz"])
@pytest.mark.parametrize("name", JOINED)
def test_an_unfitted_pickle_and_an_embedding_file_give_the_same_fit(name, train):
    case = RELEASE_0_7["joined"][name]
    Path("train.npz").write_bytes(case["train.npz"])
    model = pickle.loads(case["unfitted"])
    with warns_of_groups(case):
        assert_same_answers(model.fit(train, calibration="val", groups=case["groups"]), case)


@pytest.mark.parametrize("name", RELEASE_0_7["packed"])
def test_a_file_with_its_network_needs_nothing_else(name):
    case = RELEASE_0_7["packed"][name]
    if name.startswith("hf:"):
        pytest.importorskip("transformers", "5")  # whose configuration is in the file
        assert_same_answers(evt.attach(head=pickle.loads(case["head"])), case)
    Path("head").write_bytes(case["file"])
    assert_same_answers(evt.attach(head=evt.load("head")), case)


def with_metrics_sorted(evaluation):
    opening, metrics, rest = evaluation.split("\n\n", 2)
    return "\n".join([opening, *sorted(metrics.split("\n"), key=NUMBER.findall), rest])


@pytest.mark.slow
@pytest.mark.parametrize("name", RELEASE_0_7["later results"])
def test_a_pickled_report(name):
    data, text = RELEASE_0_7["later results"][name]
    result = pickle.loads(data)
    found = repr(result).replace("At least 59 unknown", "Enough unknown")  # a figure of the advice
    expected = text
    if name == "evaluation":  # whose table of metrics has its rows in another order
        found, expected = map(with_metrics_sorted, (found, expected))
    assert NUMBER.findall(found) == NUMBER.findall(expected)  # the wording may change
    if name in ("evaluation", "candidates"):
        result.save_report("report.html")
        assert "data:image" in Path("report.html").read_text("utf-8")
