"""The weights are found in a checkpoint of any layout, and none is dropped in silence."""

import re
import warnings

import photos
import pytest
import torch
from samples import pictures
from torch import nn
from torchvision import models
from warned import warns

import evt_torch as evt

pytestmark = pytest.mark.usefixtures("in_photos")

RECIPE = evt.Preprocessing(12, 10, [0.5], [0.25])
OWN = f"{photos.__file__}:reordered"
STOCK = "shufflenet_v2_x0_5"


def fitted(network=None, **options):
    options = {"preprocessing": RECIPE, "labels": "data"} | options
    return evt.attach(network or photos.reordered(), **options).fit("train", calibration="val")


def weights_of(model):
    return torch.cat([x.flatten() for x in model.classifier.parameters()])


def prefixed(prefix, state):
    return {f"{prefix}.{name}": x for name, x in state.items()}


STATE = {name: 1.5 * x for name, x in photos.reordered().state_dict().items()}
OTHER = {name: -x for name, x in STATE.items()}
OPTIMIZER = {"state": {0: {"exp_avg": torch.ones(3, 3)}}}
EXPECTED = torch.cat([x.flatten() for x in STATE.values()])


@pytest.mark.parametrize(
    "contents",
    [
        {"model_state": STATE, "epoch": 3, "optimizer": OPTIMIZER},
        {"run": {"best": {"weights": prefixed("module", STATE)}}},
        STATE | {"optimizer": OPTIMIZER},
        {"model_ema": OTHER, "model": STATE},
        {"a": {"0.weight": torch.ones(2), "0.bias": torch.ones(2)}, "b": STATE},
        prefixed("net", STATE) | prefixed("alias", STATE),
    ],
)
def test_weights_are_found_by_their_names_and_shapes(contents):
    torch.save(contents, "last.pt")
    assert weights_of(evt.attach(OWN, weights="last.pt")).equal(EXPECTED)


@pytest.mark.parametrize("is_nested", [False, True])
def test_of_two_networks_the_user_hears_which_was_taken_and_can_choose(is_nested):
    flat = {"state_dict": prefixed("teacher", OTHER) | prefixed("student", STATE)}
    torch.save({"teacher": OTHER, "student": STATE} if is_nested else flat, "last.pt")
    with warns("several_networks", taken=re.compile("teacher$"), others=re.compile("student")):
        assert weights_of(evt.attach(OWN, weights="last.pt")).equal(-EXPECTED)
    fitted(OWN, weights="last.pt:student").save("head")
    for weights in None, "last.pt":
        assert weights_of(evt.attach(OWN, evt.load("head"), weights=weights)).equal(EXPECTED)
    with pytest.raises(ValueError, match=r"under 'pupil'; they are under '.*teacher'"):
        evt.attach(OWN, weights="last.pt:pupil")


@pytest.fixture(scope="module")
def stock():
    state = models.get_model(STOCK, num_classes=3).state_dict()
    return state, {name: state.pop(f"fc.{name}") for name in ("weight", "bias")}


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["flat", "nested", "after dropout", "beside an average"])
def test_a_classifier_beside_the_backbone_is_taken(stock, layout):
    backbone, final = stock
    flat = prefixed("backbone", backbone) | prefixed("head", final)
    contents = {
        "flat": flat,
        "nested": {"encoder": backbone, "linear": final},
        "after dropout": prefixed("backbone", backbone) | prefixed("head.1", final),
        "beside an average": {"model_ema": flat | {"head.bias": final["bias"] + 1}, "model": flat},
    }
    torch.save(contents[layout], "last.pt")
    model = evt.attach(STOCK, weights="last.pt", preprocessing=evt.Preprocessing(32, 32))
    assert model.classifier.fc.bias.equal(final["bias"])
    if layout == "flat":
        model.fit(pictures(12, 32)).save("head")
        assert evt.attach(head=evt.load("head")).classifier.fc.weight.equal(final["weight"])


def test_a_head_that_was_fitted_without_that_classifier_goes_on_without_it(stock):
    backbone, final = stock
    torch.save(backbone, "last.pt")
    evt.attach(STOCK, weights="last.pt").fit(pictures(12, 32)).save("head")
    torch.save(prefixed("backbone", backbone) | prefixed("head", final), "last.pt")
    with warns("weights_dropped", names="'head.weight'"):
        assert isinstance(evt.attach(head=evt.load("head")).classifier.fc, nn.Identity)


@pytest.mark.parametrize("first", [nn.Linear(1024, 1024), nn.LayerNorm(1024)])
def test_a_classifier_of_several_layers_is_not_dropped_in_silence(stock, first):
    backbone, final = stock
    head = prefixed("0", first.state_dict()) | prefixed("2", final)
    torch.save({"backbone": backbone, "head": head}, "last.pt")
    with warns("weights_dropped", names=re.compile("head.2.weight"), key="backbone"):
        evt.attach(STOCK, weights="last.pt")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        evt.attach(STOCK, weights="last.pt:backbone")


def test_a_stock_network_takes_a_first_layer_for_grey_images(stock):
    torch.save(stock[0] | {"conv1.0.weight": torch.ones(24, 1, 3, 3)}, "last.pt")
    assert evt.attach(STOCK, weights="last.pt").preprocessing.grey_channels == 1
