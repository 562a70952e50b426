"""Images in memory, checkpoints of any layout, and networks with an odd `forward`."""

import io
import warnings
from pathlib import Path

import numpy as np
import photos
import pytest
import torch
from cli_parts import table
from PIL import Image
from samples import assert_same, pictures
from torch import nn
from torchvision import models

import evt_torch as evt

pytestmark = pytest.mark.usefixtures("in_photos")

RECIPE = evt.Preprocessing(12, 10, [0.5], [0.25])
OWN = f"{photos.__file__}:reordered"
STOCK = "shufflenet_v2_x0_5"


def fitted(network=None, **options):
    options = {"preprocessing": RECIPE, "labels": "data"} | options
    return evt.attach(network or photos.reordered(), **options).fit("train", calibration="val")


def just_written(file):
    Image.open(file).save(buffer := io.BytesIO(), "PNG")
    return buffer


FORMS = {
    "bytes": Path.read_bytes,
    "bytearray": lambda x: bytearray(x.read_bytes()),
    "file": lambda x: io.BufferedReader(io.BytesIO(x.read_bytes())),
    "at its end": just_written,
    "array": lambda x: np.array(Image.open(x)),
    "with alpha": lambda x: np.array(Image.open(x).convert("RGBA")),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_image_in_memory_gets_the_answer_of_its_file(form):
    model, files, convert = fitted(), sorted(Path("test").glob("*/0[01].png")), FORMS[form]
    assert_same(model(convert(files[0])), model(files[0]))
    assert_same(model([*map(convert, files[1:]), files[0]]), model([*files[1:], files[0]]))
    assert [x.score for x in model.predict(map(convert, files))] == model(files).score.tolist()
    labels = [file.parent.name for file in files]
    assert model.evaluate((list(map(convert, files)), labels)).to_dict()["accuracy"] == 1


def test_frames_in_one_array_or_one_buffer():
    model, files = fitted(), sorted(Path("test").glob("*/00.png"))
    frames = np.stack([Image.open(file) for file in files])
    assert_same(model(frames), model(files))

    def camera():
        buffer = np.empty_like(frames[0])
        for buffer[:] in frames:
            yield buffer

    assert [row.score for row in model.predict(camera())] == model(files).score.tolist()


def test_a_network_with_no_preprocessing_still_gets_its_uint8_batch():
    network = photos.reordered()
    network.register_forward_pre_hook(lambda _, x: x[0].permute(0, 3, 1, 2) / 255)
    frames = np.stack([Image.open(file) for file in sorted(Path("train").glob("*/*"))])
    assert len(evt.attach(network).fit(frames)(frames[:2]).score) == 2


def test_broken_bytes_get_a_short_error():
    (row,) = fitted().predict(b"x" * 1000)
    assert (row.name, row.path) == ("0", None)
    assert "damaged" in row.error
    with pytest.raises(ValueError, match=r"^cannot read an image in memory: damaged"):
        fitted()(b"x" * 1000)


@pytest.mark.parametrize("is_progressive", [False, True])
def test_a_truncated_jpeg_is_read_only_on_request(cli, is_progressive):
    image = Image.open("test/sky/00.png").resize((190, 150))
    image.save(whole := io.BytesIO(), "JPEG", progressive=is_progressive)
    Path("cut.jpg").write_bytes(whole.getvalue()[:-60])
    model = fitted(allow_truncated=True)
    assert model.predict("cut.jpg", cache="cache")[0].error is None
    assert model.classify(Path("cut.jpg").read_bytes()).tolist() == [2]
    assert "allow_truncated=True" in fitted().predict("cut.jpg", cache="cache")[0].error
    model.save("head")
    assert len(table(cli(f"score head cut.jpg --model {OWN} --allow-truncated").out)) == 1


def test_a_network_of_one_channel_gets_grey_images_unless_it_makes_them_itself():
    network = photos.features()
    network[0] = nn.Conv2d(1, photos.WIDTH, 3)
    model = fitted(network, preprocessing=evt.Preprocessing(12, 10))
    assert (model.preprocessing.grey_channels, len(model.preprocessing.mean)) == (1, 1)
    model.save("head")
    assert_same(evt.attach(network, evt.load("head"))("test"), model("test"))
    network.register_forward_pre_hook(lambda _, x: x[0][:, :1])
    assert fitted(network).preprocessing.grey_channels == 0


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
    with pytest.warns(evt.OpenSetWarning, match=r"teacher' is taken, and not '.*student'"):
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
    with pytest.warns(evt.OpenSetWarning, match="'head.weight'"):
        assert isinstance(evt.attach(head=evt.load("head")).classifier.fc, nn.Identity)


@pytest.mark.parametrize("first", [nn.Linear(1024, 1024), nn.LayerNorm(1024)])
def test_a_classifier_of_several_layers_is_not_dropped_in_silence(stock, first):
    backbone, final = stock
    head = prefixed("0", first.state_dict()) | prefixed("2", final)
    torch.save({"backbone": backbone, "head": head}, "last.pt")
    with pytest.warns(evt.OpenSetWarning, match=r"'head.2.weight'.*last.pt:backbone"):
        evt.attach(STOCK, weights="last.pt")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        evt.attach(STOCK, weights="last.pt:backbone")


def test_a_stock_network_takes_a_first_layer_for_grey_images(stock):
    torch.save(stock[0] | {"conv1.0.weight": torch.ones(24, 1, 3, 3)}, "last.pt")
    assert evt.attach(STOCK, weights="last.pt").preprocessing.grey_channels == 1


class Odd(nn.Module):
    def __init__(self, forward):
        super().__init__()
        network = photos.reordered()
        self.body, self.fc, self.run = network[:3], network[-1], forward
        self.projection = nn.Linear(photos.WIDTH, 40)

    def forward(self, x):
        return self.run(self, self.body(x))


@pytest.mark.parametrize(
    "forward",
    [
        lambda m, z: (z.flatten(1), m.fc(z.flatten(1))),
        lambda m, z: [z, None, m.fc(z.flatten(1))],
        lambda m, z: {"feat": z.flatten(1), "out": m.fc(z.flatten(1))},
        lambda m, z: (nn.functional.normalize(z.flatten(1)), m.fc(z.flatten(1))),
        lambda m, z: (m.fc(z.flatten(1)), m.projection(z.flatten(1))),
        lambda m, z: m.fc(z.squeeze()),
        lambda m, z: m.fc(z.squeeze()).log_softmax(dim=1),
    ],
)
@pytest.mark.parametrize("layer", [None, ["body.1:std", "last"]])
def test_an_odd_forward_gives_the_plain_networks_answers(forward, layer):
    fitted(Odd(forward), layer=layer).save("head")
    model = evt.attach(Odd(forward), evt.load("head"))
    plain = fitted(Odd(lambda m, z: m.fc(z.flatten(1))), layer=layer)
    for images in "test", "test/moss/00.png":
        assert model(images).logits.shape[1] == 3
        assert model(images).label.equal(plain(images).label)
        torch.testing.assert_close(model(images).score, plain(images).score, rtol=1e-3, atol=1e-3)


def test_features_beside_a_projection_stay_features():
    network = Odd(lambda m, z: (z.flatten(1), m.projection(z.flatten(1))))
    assert "there are no logits" in fitted(network).summary()
