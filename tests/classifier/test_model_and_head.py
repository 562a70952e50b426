"""A model is its backbone and its head: each call embeds, and then asks the head."""

import inspect
import re
from pathlib import Path

import photos
import pytest
import torch
from samples import assert_same
from torch import nn
from torchvision import transforms
from torchvision.datasets import ImageFolder
from warned import warns

import evt_torch as evt

pytestmark = pytest.mark.usefixtures("in_photos")
RECIPE = evt.Preprocessing(12, 10, [0.5], [0.25])
SETTINGS = {*inspect.signature(evt.Head).parameters, "max_leave_one_out", "metadata"}
RECORDS = {"fitted", "calibration", "held_out", "review_rule"}  # the head's submodules
REFERENCE = Path(__file__).parents[2] / "docs/reference"


def attached(head=None):
    return evt.attach(photos.reordered(), head, preprocessing=RECIPE, labels="data")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "folder"),
    [("fit", "val"), ("calibrate", "val"), ("partial_fit", "new"), ("teach", "new")],
)
def test_the_head_learns_from_embeddings_what_the_model_learns_from_images(call, folder):
    model, other = (attached().fit("train", calibration="test") for _ in "ab")
    getattr(model, call)(folder)
    getattr(other.head, call)(other.embed(folder))
    assert_same(other(["strangers", "new_test"]), model(["strangers", "new_test"]))
    assert other.summary() == model.summary()


def test_both_calibrate_without_the_classes_that_were_not_fitted():
    model = attached().fit("train")
    Path("new/lemon").rename("val/lemon")
    for calibrate, data in (model.calibrate, "val"), (model.head.calibrate, model.embed("val")):
        with warns("foreign", count=20, n=80):
            calibrate(data)


@pytest.mark.parametrize("call", ["calibrate", "evaluate", "predict", "embed"])
def test_every_call_notices_a_data_set_that_prepares_its_images_otherwise(call):
    steps = transforms.Resize(12), transforms.CenterCrop(10), transforms.ToTensor()
    not_normalised = ImageFolder("val", transforms.Compose(steps))
    model = attached().fit("train")
    with warns("other_transform"):
        getattr(model, call)(not_normalised)


def test_a_hook_on_the_head_sees_the_models_calls():
    model, seen = attached().fit("train"), []
    expected = model("test")
    model.head.register_forward_hook(lambda _, args, verdict: seen.append(verdict.score))
    assert_same(model("test"), expected)
    assert torch.equal(torch.cat(seen), expected.score)


@pytest.mark.parametrize("swap", [setattr, nn.Module.add_module])
def test_the_classifier_that_is_swapped_in_is_the_one_that_runs(swap):
    model, network, calls = attached().fit("train"), photos.reordered(), []
    network.register_forward_hook(lambda *_: calls.append(1))
    expected = model("test")
    swap(model, "classifier", network)
    assert_same(model("test"), expected)
    assert calls


@pytest.mark.parametrize(
    ("page", "part", "attributes"),
    [
        ("classifier", lambda model: model, {"classifier", "head"}),
        (
            "heads",
            lambda model: model.head,
            SETTINGS | RECORDS | {"weibull_shape", "weibull_scale"},
        ),
    ],
)
def test_tab_completion_offers_the_documented_members_and_no_others(page, part, attributes):
    listed = re.search(r"members: \[(.*?)\]", (REFERENCE / f"{page}.md").read_text("utf-8"), re.S)
    documented = {*re.findall(r"\w+", listed[1]), *attributes}
    offered = set(dir(part(attached(evt.GEVC()).fit("train"))))
    assert {x for x in offered - {*dir(nn.Module())} if x[0] != "_"} <= documented <= offered
