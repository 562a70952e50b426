"""What comes out: sorted folders, runners-up, a file with its network, and ONNX from pixels."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import photos
import pytest
import torch
import transformers
from cli_parts import table
from PIL import Image
from safetensors import safe_open
from samples import assert_same, blobs, change_spec, pictures
from scipy.spatial.distance import cdist
from torchvision import models

import evt_torch as evt
from evt_torch.export.pixels import PixelSteps
from evt_torch.flags import INTERPOLATIONS

pytestmark = pytest.mark.usefixtures("in_photos")

RECIPE = evt.Preprocessing(12, 10, [0.5], [0.25])
NETWORK = f"--model {photos.__file__}:reordered"


@pytest.fixture
def model(in_photos):
    model = evt.attach(photos.reordered(), preprocessing=RECIPE, labels="data")
    model.fit("train", calibration="val").save("head")
    return model


def contents(folder):
    return {x.relative_to(folder): x.read_bytes() for x in Path(folder).rglob("*") if x.is_file()}


def test_score_sorts_copies_and_overwrites_nothing(cli, model):
    shutil.copytree("strangers/plum", "test/plum")  # whose names collide with those of the others
    shutil.copy("test/sky/00.png", "test/00.png")
    Path("test/broken.png").write_text("no image")
    Path("sorted/sky").mkdir(parents=True)
    Path("sorted/sky/00.png").write_text("earlier")
    before = contents("test")
    rows = table(cli(f"score head test --sort-into sorted {NETWORK}").out)
    found = contents("sorted")
    expected = [(x["label"] or "unknown", before[Path(x["name"])]) for x in rows if x["score"]]
    pairs = [(path.parent.name, content) for path, content in found.items()]
    assert sorted(pairs) == sorted([*expected, ("sky", b"earlier")])
    assert found[Path("sky/00.png")] == b"earlier"
    cli(f"score head test --sort-into sorted {NETWORK}")
    assert (contents("sorted"), contents("test")) == (found, before)
    assert "lies in test" in cli(f"score head test --sort-into test/x {NETWORK}", status=1).err


def test_no_class_name_leads_elsewhere_and_a_failure_leaves_nothing():
    names = ["../up", "Unknown", None, "..", "a/b", "a%2Fb"]
    rows = [evt.Answer("x", name, path="test/sky/00.png") for name in names]
    with pytest.raises(FileNotFoundError):
        evt.sort_into([*rows, evt.Answer("y", "z", path="gone.png")], "out/sorted")
    assert not Path("out").exists()
    assert len(evt.sort_into(rows, "out/sorted")) == len(list(Path("out").glob("sorted/*/*"))) == 6


def test_runners_up_go_by_the_logits(cli, model):
    rows, logits = model.predict("strangers", top=5), model("strangers").logits
    expected = np.array(["sky", "brick", "moss"])[logits.argsort(descending=True)].tolist()
    assert [[row.nearest_class, *row.runners_up] for row in rows] == expected
    assert [evt.Answer(*row[:8]) for row in rows] == model.predict("strangers")
    assert {row.class_name for row in rows} == {None}
    printed = table(cli(f"score head strangers --top 2 {NETWORK}").out)
    assert [[x["nearest_class"], x["runner_up_1"]] for x in printed] == [x[:2] for x in expected]
    row = model.forget("sky").teach("new").predict("test/moss/00.png", top=5)[0]
    assert (row.nearest_class, *row.runners_up) == ("moss", "brick", "lemon")


def test_or_else_by_the_nearest_row_of_each_class():
    (z, labels), new = blobs(), 2 * np.random.default_rng(0).normal(size=(30, 8))
    rows = evt.GEVC(normalize="none").fit(z, labels).predict(new, top=3)
    nearest = np.stack([cdist(new, z[labels == x]).min(axis=1) for x in (0, 3, 6)], axis=1)
    expected = (3 * nearest.argsort(axis=1)).astype(str).tolist()
    assert [[row.nearest_class, *row.runners_up] for row in rows] == expected


SIZES = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1, "patch_size": 4}
SIZES |= {"num_attention_heads": 2, "image_size": 8}


def hub_folder(kind):
    text = {key: x for key, x in SIZES.items() if key not in ("patch_size", "image_size")}
    network = {
        "classifier": lambda: transformers.ViTForImageClassification(
            transformers.ViTConfig(**SIZES)
        ),
        "no pooler": lambda: transformers.ViTModel(transformers.ViTConfig(**SIZES), False),
        "clip": lambda: transformers.CLIPModel(
            transformers.CLIPConfig(text_config=text, vision_config=SIZES)
        ),
    }[kind]()
    network.save_pretrained(f"gone/{kind}")
    transformers.ViTImageProcessor(size={"height": 8, "width": 8}).save_pretrained(f"gone/{kind}")
    return f"hf:gone/{kind}"


@pytest.mark.parametrize("kinds", [["classifier"], ["no pooler"], ["clip", "classifier"]])
def test_a_file_with_its_network_needs_no_other(cli, kinds, tmp_path):
    flags = [x for kind in kinds for x in ("--model", hub_folder(kind))]
    cli("fit train -o head --calibration val --with-network", *flags)
    expected = evt.attach(flags[1::2]).fit("train", calibration="val")
    shutil.rmtree("gone")
    assert_same(evt.attach(head=evt.load("head"))("test"), expected("test"))
    with safe_open("head", "pt") as file:
        assert f"{tmp_path}/gone" not in json.dumps(file.metadata())

    cli("teach head new")
    evt.attach(head=evt.load("head")).fit("val").save("head")
    assert len(table(cli("score head test").out)) == 60
    evt.attach(head=evt.load("head")).save("head", with_network=False)
    assert not evt.load("head").packed_networks


def test_a_checkpoint_goes_into_the_file_too():
    torch.save(models.shufflenet_v2_x0_5(num_classes=3).state_dict(), "last.pt")
    model, data = evt.attach("shufflenet_v2_x0_5", weights="last.pt"), pictures(12, 32)
    model.fit(data).save("head", with_network=True)
    Path("last.pt").unlink()
    assert_same(evt.attach(head=evt.load("head"))(data[0]), model(data[0]))
    model.classifier.fc.weight.data += 1
    with pytest.raises(ValueError, match="changed since the fit"):
        model.save("head", with_network=True)


def test_it_opens_with_the_hub_offline_and_an_empty_cache(hub_network, monkeypatch):
    model = evt.attach(hub_network, preprocessing=evt.Preprocessing(32, 32)).fit("train")
    model.save("head", with_network=True)
    for name in "HF_HOME", "HF_HUB_CACHE", "TORCH_HOME":
        monkeypatch.setenv(name, "empty")
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    line = [sys.executable, "-m", "evt_torch", "score", "head", "strangers"]
    found = [float(row["score"]) for row in table(subprocess.check_output(line, text=True))]
    assert found == pytest.approx(model("strangers").score.tolist(), 1e-2)


def test_such_a_file_runs_no_code(model):
    with pytest.raises(ValueError, match="never causes code to run"):
        model.save("head", with_network=True)
    evt.attach(hub_folder("classifier")).fit("train").save("head", with_network=True)
    Path("evil.py").write_text("open('ran', 'w')")
    head = evt.load("head")
    head.packed_networks[0].configuration.update(auto_map={"AutoModel": "evil.Net"}, model_type="x")
    with pytest.raises(ValueError, match="cannot build"):
        evt.attach(head=head)
    change_spec(head, network=head.provenance.network._replace(name="evil.py:net"))
    with pytest.raises(ValueError, match="may not run"):
        evt.attach(head=head)
    assert not Path("ran").exists()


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
    assert "not at hand" in cli(f"export head -o model.onnx {NETWORK}", status=1).err
    assert not list(Path().glob("*.onnx"))
