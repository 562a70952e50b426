"""What 0.4 saved keeps its verdicts, and has its names in Python and on the command line."""

import lzma
import pickle
from pathlib import Path

import photos
import pytest
import torch
from cli_parts import table
from write_release import prepared, write_inputs

import evt_torch as evt

RELEASE = pickle.loads(
    lzma.decompress((Path(__file__).parents[1] / "saved/release_0.4.xz").read_bytes())
)
COMMAND_LINE = RELEASE["command line"] | RELEASE["command line only"]

pytestmark = pytest.mark.filterwarnings("ignore:the head's classes do not match")


@pytest.fixture(autouse=True)
def _inputs(cli):
    write_inputs()


def reopened(case, form):
    Path("head").write_bytes(case["file"])
    network = getattr(photos, case["network"])()
    if form == "file":
        return evt.attach(network, evt.load("head"))
    if form == "pickle":
        return pickle.loads(case["pickle"])
    model = evt.attach(network)
    state = {f"head.{key}": value for key, value in evt.load("head").state_dict().items()}
    model.load_state_dict(model.state_dict() | state)
    return model


def assert_same_verdicts(found, expected):
    for field in "score", "p_value", "unknown":
        torch.testing.assert_close(getattr(found, field), expected[field], rtol=1e-3, atol=1e-3)


def assert_right_names(model, labels, truth):
    """An output that is no fitted class may stay nameless, but no name is wrong."""
    pairs = [
        (model.class_names.get(x), name) for x, name in zip(labels.tolist(), truth, strict=False)
    ]
    named = [(given, name) for given, name in pairs if given is not None]
    assert len(named) > 0.7 * len(truth)
    assert all(given == name for given, name in named)


@pytest.mark.slow
@pytest.mark.parametrize("name", COMMAND_LINE)
def test_score_prints_what_it_printed(cli, name, request):
    case = COMMAND_LINE[name]
    if name == "hub":
        request.getfixturevalue("hub_network")
    Path("head").write_bytes(case["file"])
    out, err = cli(case["line"])
    assert "warning" not in err
    for row, old in zip(table(out), table(case["csv"]), strict=True):
        is_taught = name == "taught" and "lemon" in row["name"] and row["verdict"] == "known"
        label = "lemon" if is_taught else old["label"]  # 0.4 never printed a taught class
        assert (row["name"], row["label"], row["verdict"]) == (old["name"], label, old["verdict"])
        assert float(row["score"]) == pytest.approx(float(old["score"]), rel=1e-2, abs=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["file", "pickle", "state"])
@pytest.mark.parametrize("name", RELEASE["command line"])
# One head has been taught "new" before, and another processor rounds those rows a little otherwise.
@pytest.mark.filterwarnings("ignore:many fitted samples have near-duplicates")
def test_a_head_from_the_command_line_has_its_names_in_python(name, form):
    case = RELEASE["command line"][name]
    model = reopened(case, form)
    found = model(["test", "strangers", "new_test"])
    assert_same_verdicts(found, case["result"])
    assert_right_names(model, found.label, prepared("test")[1])
    if name != "other_classes":  # whose outputs were none of the classes
        assert torch.equal(found.label, case["result"]["label"])

    classes = len(model.head.classes)
    model.partial_fit("test").partial_fit("new").forget("sky").save("head")
    assert len(model.head.classes) == classes - (name == "taught")
    model = evt.attach(model.classifier, evt.load("head"), labels="data")
    assert sorted(model.class_names.values()) == ["brick", "lemon", "moss"]
    assert_right_names(model, model.classify("new_test"), ["lemon"] * 20)


def test_a_head_on_embeddings_gets_its_names_from_the_final_layer():
    Path("head").write_bytes(COMMAND_LINE["embeddings"]["file"])
    model = evt.attach(photos.reordered(), evt.load("head"))
    assert model.class_names == {0: "sky", 1: "brick", 2: "moss"}


def test_a_head_that_names_a_hub_network_builds_it(hub_network):
    case = COMMAND_LINE["hub"]
    Path("head").write_bytes(case["file"])
    model = evt.attach(head=evt.load("head"))
    names = [model.class_names.get(label, "") for label in model("test").label.tolist()]
    assert names == [row["label"] for row in table(case["csv"])]


@pytest.mark.slow
@pytest.mark.parametrize("form", ["file", "pickle"])
@pytest.mark.parametrize("name", RELEASE["labelled"])
def test_a_head_from_python_keeps_its_labels(name, form):
    case = RELEASE["labelled"][name]
    model = reopened(case, form)
    found = model(prepared("test")[0])
    assert_same_verdicts(found, case["result"])
    assert torch.equal(found.label, case["result"]["label"])
    assert model.class_outputs == case["class_outputs"]
    if not name.startswith("other_classes"):  # 0.4 gave its outputs names that were not theirs
        assert model.class_names == case["class_names"]


@pytest.mark.parametrize("name", [name for name in RELEASE["labelled"] if "names" in name])
def test_a_head_from_python_has_its_names_on_the_command_line(cli, name):
    case = RELEASE["labelled"][name]
    Path("head").write_bytes(case["file"])
    rows = table(cli(f"score head test --model nets.py:{case['network']} {photos.SIZE_FLAGS}").out)
    known = [row for row in rows if row["verdict"] == "known"]
    assert len(known) == int((~case["result"]["unknown"]).sum())
    assert all(row["name"].startswith(f"{row['label']}/") for row in known)
