"""Python, the command line, the callback and ONNX give the same names and verdicts."""

import json
import re
import shutil
from pathlib import Path

import lightning.pytorch as pl
import onnx
import onnxruntime
import photos
import pytest
import torch
from cli_parts import table
from lightning_parts import trainer
from PIL import Image
from torch.utils.data import DataLoader
from torchvision import transforms
from torchvision.datasets import ImageFolder

import evt_torch as evt
from evt_torch.lightning import OpenSetCallback, load_classifier

RECIPE = evt.Preprocessing(12, 10, [0.5], [0.25], "bicubic")
FLAGS = f"{photos.SIZE_FLAGS} --interpolation bicubic"
TRANSFORM = transforms.Compose(
    [
        transforms.Resize(12, transforms.InterpolationMode.BICUBIC),
        transforms.CenterCrop(10),
        transforms.ToTensor(),
        transforms.Normalize(0.5, 0.25),
    ]
)
SCORED = "test", "new_test", "strangers"


class Frozen(pl.LightningModule):
    def __init__(self, network):
        super().__init__()
        self.net = getattr(photos, network)()
        self.unused = torch.nn.Parameter(torch.zeros(()))

    def training_step(self, batch):
        return self.unused * 0

    def validation_step(self, batch):
        pass

    def configure_optimizers(self):
        return torch.optim.SGD([self.unused], 0.1)


@pytest.fixture
def paths(cli, photo_folder):
    shutil.copytree(photo_folder, ".", dirs_exist_ok=True)
    shutil.copy(photos.__file__, "nets.py")
    return [path for part in SCORED for path in sorted(Path(part).glob("*/*.png"))]


def loader(part):
    return DataLoader(ImageFolder(part, TRANSFORM), 16)


def named(labels, class_names):
    return ["" if label < 0 else class_names[label] for label in labels.tolist()]


def from_python(model, paths):
    return named(model(paths).label, model.class_names)


def from_command_line(cli, network):
    rows = table(cli(f"score head --model nets.py:{network}", *SCORED).out)
    assert [row["label"] == "" for row in rows] == [row["verdict"] == "unknown" for row in rows]
    return [row["label"] for row in rows]


def from_onnx(model, paths):
    """Use nothing but what the file says."""
    evt.export_onnx(model, paths[0], "model.onnx")
    session = onnxruntime.InferenceSession("model.onnx")
    metadata = session.get_modelmeta().custom_metadata_map
    prepare = evt.Preprocessing(**json.loads(metadata["preprocessing"]))
    images = torch.stack([prepare(Image.open(path)) for path in paths]).numpy()
    label, p_value = session.run(["label", "p_value"], {"images": images})
    assert ((p_value <= json.loads(metadata["alpha"])) == (label < 0)).all()
    class_names = json.loads(metadata["class_names"])
    return named(label, {int(number): name for number, name in class_names.items()})


def fit_in_python(cli, network):
    model = evt.attach(getattr(photos, network)(), labels="data")
    model.fit(loader("train"), calibration=loader("val")).save("head")


def fit_on_the_command_line(cli, network):
    cli(f"fit train -o head --calibration val --model nets.py:{network} {FLAGS}")


def fit_in_the_callback(cli, network):
    callback = OpenSetCallback(unknown="strangers", calibration="val", labels="data")
    run = trainer(callback, max_epochs=1)
    run.fit(Frozen(network), loader("train"), loader("test"))
    run.save_checkpoint("job.ckpt")
    model = load_classifier("job.ckpt", Frozen(network))
    model.save("head")
    results = callback.results
    assert named(results.known.label, callback.class_names) == from_python(model, "test")
    assert torch.equal(results.unknown["unknown"].unknown, model("strangers").unknown)
    assert results.correct.all()


def assert_mostly(names, paths, classes):
    """Images of the `classes` get their names, and other images get none."""
    truth = [path.parent.name if path.parent.name in classes else "" for path in paths]
    assert all(name in (right, "") for name, right in zip(names, truth, strict=True))
    assert sum(map(bool, names)) > 0.8 * sum(map(bool, truth))


@pytest.mark.slow
@pytest.mark.parametrize("network", ["reordered", "many_outputs", "other_classes", "features"])
def test_every_interface_fits_the_same_head_and_reads_any(cli, paths, network):
    answers = []
    for fit in fit_in_python, fit_on_the_command_line, fit_in_the_callback:
        fit(cli, network)
        model = evt.attach(getattr(photos, network)(), evt.load("head"))
        before = from_python(model, paths)
        assert from_command_line(cli, network) == before

        model.partial_fit("new").forget("moss").save("head")
        after = from_python(model, paths)
        assert from_command_line(cli, network) == after
        answers.append((before, after))
    assert answers[0] == answers[1] == answers[2]
    assert_mostly(before, paths, photos.KNOWN)
    assert_mostly(after, paths, ("brick", "sky", photos.NEW))
    if network in ("reordered", "other_classes"):  # labels by logits, and by centres; it is slow
        assert from_onnx(model, paths) == after


def test_the_list_of_classes_in_the_metadata_follows_the_head(cli, paths):
    fit_on_the_command_line(cli, "reordered")
    model = evt.attach(photos.reordered(), evt.load("head")).partial_fit("new")
    labels = model.classify(paths[:80]).tolist()
    assert [model.head.metadata["classes"][x] for x in labels] == [
        x.parent.name for x in paths[:80]
    ]
    model.fit([*Path("train").glob("*/*.png")])
    assert (model.head.metadata, model.class_names) == ({}, {})


def test_evaluate_knows_taught_and_forgotten_classes(cli, paths):
    fit_on_the_command_line(cli, "reordered")
    evt.attach(photos.reordered(), evt.load("head")).partial_fit("new").forget("moss").save("head")
    line = "evaluate head --model nets.py:reordered --unknown strangers --json --known"
    assert "such as ['moss']" in cli(line, "test", status=1).err
    shutil.rmtree("test/moss")
    shutil.move("new_test/lemon", "test")
    found = json.loads(cli(line, "test").out)
    assert (found["accuracy"], set(found["classes"])) == (1, {"brick", "sky", "lemon"})


@pytest.mark.slow
def test_the_report_finds_the_images_of_a_head_from_python(cli, paths):
    fit_in_python(cli, "reordered")
    line = "evaluate head --model nets.py:reordered --known test --unknown strangers --alpha 0.3"
    assert "holds 20 images" in cli(line, "--report", "page", "--train", "new", status=1).err
    cli(line, "--report", "page", "--train", "train")
    captions = re.findall(r"<b>(brick|moss|sky)</b>(\w+)/", Path("page").read_text("utf-8"))
    assert len(captions) >= 18
    assert all(class_name == folder for class_name, folder in captions)


@pytest.mark.slow
def test_the_command_line_says_when_it_assumes_or_changes_the_preprocessing(cli, paths):
    assert "so this is assumed" in cli("fit train -o head --model nets.py:features").err
    assert "warning" not in cli(f"fit train -o head --model nets.py:features {FLAGS}").err
    score = "score head test --model nets.py:features"
    assert "warning" not in cli(score).err
    assert "differently from" in cli(score, "--interpolation", "nearest").err
    evt.attach(photos.features()).fit(next(iter(loader("train")))[0]).save("head")
    assert "does not record how its images are preprocessed" in cli(score).err


@pytest.mark.slow
def test_an_onnx_file_holds_no_local_path(cli, paths, tmp_path):
    torch.save(photos.in_order().state_dict(), "weights.pt")
    name = f"{tmp_path}/nets.py:in_order"
    model = evt.attach(name, weights="weights.pt", preprocessing=RECIPE).fit("train")
    evt.export_onnx(model, paths[:2], "model.onnx")
    data = Path("model.onnx").read_bytes()
    for folder in tmp_path, Path(evt.__file__).parent, Path(torch.__file__).parent:
        assert str(folder).encode() not in data
    metadata = {x.key: json.loads(x.value) for x in onnx.load("model.onnx").metadata_props}
    assert (metadata["network"]["name"], metadata["labels"]) == ("nets.py:in_order", "data")
