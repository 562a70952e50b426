"""`attach` takes several networks as one model, and `compare` ranks networks and their pairs."""

import json
import pickle
from dataclasses import replace
from pathlib import Path

import photos
import pytest
import torch
from cli_parts import table
from onnx_parts import run_onnx
from PIL import Image
from samples import assert_same, change_spec, pictures
from torch import nn
from torchvision import transforms
from torchvision.datasets import ImageFolder
from warned import warns

import evt_torch as evt

pytestmark = pytest.mark.usefixtures("in_textures")

RECIPE = evt.Preprocessing(16, 16, [0.5], [0.25])
OTHER_RECIPE = evt.Preprocessing(8, 8, [0.2, 0.3, 0.4], [0.5, 0.6, 0.7])
MODELS = f"--model {photos.__file__}:staged --model {photos.__file__}:other_staged"
FLAGS = "--crop 16 --mean 0.5 --std 0.25"
ALL_POOLINGS = ["0.0", "0.1:std", "1.2:quadrants", "last"]
NEW = ["test", "strangers"]


def pair():
    return [photos.staged(), photos.other_staged()]


def fitted(preprocessing=(RECIPE, OTHER_RECIPE), **options):
    model = evt.attach(pair(), preprocessing=preprocessing, layer="auto", **options)
    return model.fit("train", calibration="val")


def inputs_of(networks):
    seen = [[] for _ in networks]
    for network, own in zip(networks, seen, strict=True):
        network.register_forward_pre_hook(lambda _, x, own=own: own.append(x[0]))
    return seen


@pytest.mark.parametrize("order", [1, -1])
def test_each_network_gets_its_own_size_mean_and_deviation_from_one_decoding(order, monkeypatch):
    networks, recipes = pair(), [RECIPE, OTHER_RECIPE][::order]
    model = evt.attach(networks, preprocessing=recipes).fit("train")
    seen, image, opened = inputs_of(networks), Image.open("test/sand/00.png"), []
    monkeypatch.setattr(Image, "open", lambda *_, **__: opened.append(1) or image)
    model("test/sand/00.png")
    assert len(opened) == 1
    for (found,), recipe in zip(seen, recipes, strict=True):
        torch.testing.assert_close(found[0], recipe(image), rtol=0, atol=0.01)


def test_a_loader_with_another_standardisation_reaches_each_network_in_its_own():
    steps = transforms.Resize(16), transforms.ToTensor(), transforms.Normalize(0.1, 2.0)
    recipes = [RECIPE, replace(OTHER_RECIPE, resize=16, crop=16)]
    evt.attach(pair(), preprocessing=recipes).fit("train").save("head")
    model = evt.attach(pair(), evt.load("head"))
    expected = model("test").score
    model.fit(ImageFolder("train", transforms.Compose(steps)))
    torch.testing.assert_close(model("test").score, expected, rtol=1e-2, atol=1e-2)


def test_the_networks_count_alike_whatever_their_scale():
    (first, second), (images, labels) = pair(), pictures()
    second[3][0].weight.mul_(1000)
    model = evt.attach([first, second]).fit((images, labels))
    found = nn.functional.normalize(model.embed(images).embeddings)
    expected = torch.cat([nn.functional.normalize(x(images)) for x in (second, first)], dim=1)
    torch.testing.assert_close(found, expected / 2**0.5)


@pytest.mark.parametrize("order", [1, -1])
def test_the_logits_are_those_of_the_classifier_wherever_it_stands(photo_folder, order):
    classifier = photos.staged_classifier()
    model = evt.attach([photos.other_staged(), classifier][::order], preprocessing=RECIPE)
    model.fit(photo_folder / "train")
    images = pictures(5, 16)[0]
    torch.testing.assert_close(model(images).logits, classifier(images))
    assert "low logits" in model.explain(images).terms
    assert model.evaluate(photo_folder / "test").to_dict()["accuracy"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("form", ["file", "state", "pickle", "embedded"])
def test_it_is_saved_whole(form):
    model = fitted()
    assert model.evaluate("test", unknown="strangers").to_dict()["auroc"] > 0.97
    assert "network 1 gets mean 0.2 0.3 0.4" in " ".join(model.summary().split())
    model.save("head")
    other = evt.attach(pair(), evt.load("head") if form == "file" else None)
    if form == "state":
        other.load_state_dict(model.state_dict())
    elif form == "pickle":
        other = pickle.loads(pickle.dumps(model))
    elif form == "embedded":
        unfitted = evt.attach(pair(), preprocessing=[RECIPE, OTHER_RECIPE], layer="auto")
        other.fit(unfitted.embed("train"), calibration="val")
    assert_same(other(NEW), model(NEW))
    assert_same(other.fit("train", calibration="val")(NEW), model(NEW))


@pytest.mark.slow
def test_onnx_gives_the_same_scores():
    images = pictures(5, 16)[0]
    model = evt.attach(pair(), preprocessing=[RECIPE, OTHER_RECIPE], layer=ALL_POOLINGS)
    model.fit("train", calibration="val")
    evt.export_onnx(model, images, "model.onnx")
    found = run_onnx("model.onnx", images)["score"]
    torch.testing.assert_close(found, model(images).score, rtol=1e-2, atol=0)


def test_a_saved_head_refuses_other_networks():
    fitted().save("head")
    for networks, options, message in (
        (pair()[::-1], {}, "other weights"),
        ([photos.staged(), photos.staged(3)], {}, "other weights"),
        (photos.staged(), {}, "fitted on 2 network"),
        (pair(), {"preprocessing": RECIPE}, "another size, mean or std"),
    ):
        with pytest.raises(ValueError, match=message):
            evt.attach(networks, evt.load("head"), **options)


@pytest.mark.parametrize(
    ("networks", "options", "message"),
    [
        ([], {}, "is empty"),
        ([photos.staged()] * 2, {}, "twice"),
        ([photos.staged(), 3], {}, "holds int"),
        (pair(), {"preprocessing": [RECIPE]}, "2 networks and 1 preprocessings"),
        (pair(), {"preprocessing": [RECIPE, lambda x: x]}, "whose steps are known"),
        (pair(), {"weights": "last.pt"}, "weights for each"),
    ],
)
def test_errors_name_the_remedy(networks, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        evt.attach(networks, **options)


def test_the_command_line_does_the_same(cli):
    cli(f"fit train -o head --calibration val --layer auto {MODELS} {FLAGS}")
    found = [float(x["score"]) for x in table(cli(f"score head test {MODELS}").out)]
    assert found == pytest.approx(fitted(RECIPE)("test").score.tolist(), 1e-4)


@pytest.mark.slow
def test_a_head_file_builds_its_named_networks_again(hub_network, cli):
    recipe = evt.Preprocessing(32, 32, [0.5], [0.5])
    model = evt.attach([hub_network, hub_network], preprocessing=recipe, layer="auto")
    seen = inputs_of(model.classifier)
    model.fit("train").save("head")
    own = evt.Preprocessing(32, 32)(Image.open(min(Path("train").glob("*/*"))))
    torch.testing.assert_close(seen[1][0][0], own)
    expected = pytest.approx(model("strangers").score.tolist(), 1e-2)
    assert evt.attach(head=evt.load("head"))("strangers").score.tolist() == expected
    assert [float(x["score"]) for x in table(cli("score head strangers").out)] == expected


def rough():
    """A network whose last layer sees the grain."""
    edges = nn.Conv2d(3, 36, 2, bias=False).requires_grad_(False)
    edges.weight -= edges.weight.mean(dim=(2, 3), keepdim=True)
    return nn.Sequential(edges, nn.ReLU(), nn.AdaptiveAvgPool2d(1), nn.Flatten())


def test_compare_ranks_as_real_unknowns_do():
    blind, seeing = photos.staged(), rough()
    Path("train/sand/broken.png").write_text("no image")
    with warns("unreadable_images"):
        rows = evt.compare("train", [blind, seeing], preprocessing=RECIPE, layer=None)
    assert [row.network for row in rows] == [seeing, [blind, seeing], blind]
    assert rows[0].accuracy > 0.9 > 0.5 > rows[2].accuracy
    real = []
    for row in rows:
        assert row.auroc_range[0] <= row.auroc <= row.auroc_range[1]
        assert row.caught[0.01].mean <= row.caught[0.1].mean <= row.caught[0.1].highest
        model = evt.attach(row.network, layer=row.layer, preprocessing=RECIPE, labels="data")
        real.append(model.fit("val").evaluate("test", unknown="strangers").to_dict()["auroc"])
    assert real == sorted(real, reverse=True)
    assert "does not predict the detection rate" in str(rows)


def test_compare_chooses_the_layers_that_a_fit_would():
    for row in evt.compare("train", pair(), preprocessing=RECIPE):
        model = evt.attach(row.network, layer="auto", preprocessing=RECIPE).fit("train")
        assert row.layer == model.layer
        assert f"AUROC {100 * row.auroc:.1f} with them" in " ".join(model.summary().split())


@pytest.mark.slow
def test_compare_on_the_command_line(cli):
    assert "detected at 5%" in cli(f"compare train {MODELS} {FLAGS}").out
    found = json.loads(cli(f"compare . {MODELS} {FLAGS} --json").out)
    expected = evt.compare("train", pair(), preprocessing=RECIPE)
    assert sorted(x["auroc"] for x in found) == pytest.approx(sorted(x.auroc for x in expected))
    assert f"{photos.__file__}:staged" in [row["network"] for row in found]
    assert "3 classes of 4" in cli(f"compare new {MODELS} {FLAGS}", status=1).err
    assert "--model" in cli("compare train", status=1).err


def test_compare_refuses_images_that_are_prepared_already():
    with pytest.raises(TypeError, match="pass a folder"):
        evt.compare(pictures(), pair())


def test_the_limit_on_pixels_holds_for_each_network_in_a_head_file():
    head = fitted().head
    source = head.provenance.source
    views = [view and view._replace(size=(9000, 9000)) for view in source.joining.views]
    change_spec(head, source=source._replace(joining=source.joining._replace(views=views)))
    head.save("head")
    with pytest.raises(ValueError, match="damaged"):
        evt.load("head")
