"""An ONNX graph that prepares the images itself."""

import json
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import photos
import pytest
import torch
from PIL import Image

import evt_torch as evt
from evt_torch.export.pixels import PixelSteps
from evt_torch.flags import INTERPOLATIONS

pytestmark = pytest.mark.usefixtures("in_photos")

RECIPE = evt.Preprocessing(12, 10, [0.5], [0.25])
NETWORK = f"--model {photos.__file__}:reordered"


@pytest.mark.parametrize(
    "recipe",
    [
        *(evt.Preprocessing(20, 16, interpolation=name) for name in INTERPOLATIONS),
        evt.Preprocessing(21, (16, 12), crop_rounds_down=True),
        evt.Preprocessing((18, 14), None, [0.5], [0.2], grey_channels=1),
        evt.Preprocessing(None, 16, grey_channels=3),
    ],
)
def test_the_steps_in_the_graph_are_pillows(recipe):
    rng = np.random.default_rng(0)
    for size in [(20, 20), (9, 13), (1, 1), (5, 301), *rng.integers(10, 90, (20, 2))]:
        image = rng.integers(48, 208, (*size, 3), dtype=np.uint8)
        found = PixelSteps(recipe)(torch.from_numpy(image))[0]
        levels = 255 * min(recipe.std) * (found - recipe(Image.fromarray(image))).abs()
        if recipe.interpolation in ("nearest", "box"):  # a pixel on an edge may go either way
            assert (levels > 1.01).float().mean() < 0.15
        else:
            assert levels.max() < 2.01
            assert levels.mean() < 0.35


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.7", reason="needs torch 2.7")
def test_export_goes_from_pixels_of_any_size_to_the_label(cli, model):
    assert "for 60 of 60 images" in cli(f"export head -o model.onnx {NETWORK}").out
    session = onnxruntime.InferenceSession("model.onnx")
    (given,) = session.get_inputs()
    assert (given.name, given.type, given.shape) == (
        "image",
        "tensor(uint8)",
        ["height", "width", 3],
    )
    assert json.loads(session.get_modelmeta().custom_metadata_map["class_names"])["1"] == "moss"
    for name, size in ("test/moss", (333, 181)), ("test/sky", (7, 9)), ("strangers/plum", (1, 2)):
        image = np.array(Image.open(f"{name}/00.png").resize(size))
        label, score = session.run(["label", "score"], {"image": image})
        assert label.tolist() == model(image).label.tolist()
        assert score == pytest.approx(model(image).score.numpy(), rel=0.02, abs=0.02)
    assert str(Path.cwd()).encode() not in Path("model.onnx").read_bytes()


def test_export_says_what_it_lacks(cli, model):
    with pytest.raises(ValueError, match="real images"):
        evt.export_onnx(model, torch.zeros(1, 3, 10, 10), "model.onnx", preprocess=True)
    other = evt.attach(photos.features(), preprocessing=lambda x: RECIPE(x)).fit("train")
    with pytest.raises(ValueError, match="whose steps are known"):
        evt.export_onnx(other, "test", "model.onnx", preprocess=True)
    shutil.rmtree("train")
    assert "were not found" in cli(f"export head -o model.onnx {NETWORK}", status=1).err
    assert not list(Path().glob("*.onnx"))
