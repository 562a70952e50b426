"""`layer=` takes a list or "auto", and the joined model does all that any other does."""

import copy
import pickle
from pathlib import Path

import brute_force
import numpy as np
import photos
import pytest
import timm
import torch
import transformers
from cli_parts import table
from lightning_parts import Job, loader, logged, trainer
from samples import assert_same, blobs, pictures
from sklearn.metrics import roc_auc_score
from torch import nn
from torchvision import models

import evt_torch as evt
from evt_torch.data.spec.joining import Joining, Part
from evt_torch.detectors.fused.terms import WITHOUT_LOGITS
from evt_torch.detectors.hidden_classes import hide_each_class, left_out_accuracy, pick_rows
from evt_torch.lightning import OpenSetCallback, load_classifier

pytestmark = pytest.mark.usefixtures("in_textures")

RECIPE = evt.Preprocessing(16, 16, [0.5], [0.25])
NETWORK = f"--model {photos.__file__}:staged"
FLAGS = "--crop 16 --mean 0.5 --std 0.25"
NEW = ["test", "strangers"]


def attached(layer="auto", network=photos.staged, head=None, **options):
    options = {"preprocessing": RECIPE, "labels": "data"} | options
    return evt.attach(network(), head, layer=layer, **options)


def fitted(layer="auto", **options):
    return attached(layer, **options).fit("train", calibration="val")


def figures(model):
    return model.evaluate("test", unknown="strangers").to_dict()


def summary(model):
    return " ".join(model.summary().split())


@pytest.mark.slow
def test_auto_finds_the_grain_that_the_last_layer_lacks():
    model = fitted()
    assert figures(fitted(None))["auroc"] < 0.7
    assert figures(model)["auroc"] > 0.97
    assert figures(model)["accuracy"] > 0.95
    assert "2:std" in model.layer
    assert "4 classes held out in turn" in summary(model)
    assert_same(fitted(model.layer)(NEW), model(NEW))


def test_auto_keeps_the_last_layer_where_that_does_as_well(photo_folder, monkeypatch):
    monkeypatch.chdir(photo_folder)
    model, plain = (fitted(x, network=photos.staged_classifier) for x in ("auto", None))
    assert model.layer == plain.layer
    assert "did not clearly help" in summary(model)
    assert_same(model(NEW), plain(NEW))
    assert model.predict(plain.embed("test")) == plain.predict(model.embed("test"))


@pytest.mark.parametrize("classes", [0, 1, 2])
def test_with_too_few_classes_auto_keeps_the_last_layer_and_says_why(classes):
    files = sorted(Path("train").glob("*/*"))
    data = (files, np.arange(len(files)) % classes) if classes else files
    model = attached().fit(data)
    assert "needs 3 classes of 4 images" in summary(model)
    assert_same(model(NEW), attached(None).fit(data)(NEW))


def test_a_list_is_joined_by_its_formula():
    network, (images, labels) = photos.staged(), pictures(side=5)
    model = evt.attach(network, layer=["2:quadrants", network[0], "last", "1:std"])
    found = model.fit((images, labels)).embed(images).embeddings.double()
    maps = [network[:end](images).double() for end in (1, 2, 3)]
    quadrants = nn.functional.adaptive_avg_pool2d(maps[2], 2).flatten(1)
    inner = quadrants, maps[0].mean((2, 3)), maps[1].std((2, 3), correction=0)
    last = network(images).double()
    length = (0.5 / 3) ** 0.5 * last.norm(dim=1, keepdim=True)
    expected = [length * nn.functional.normalize(x - x.mean(dim=0)) for x in inner]
    torch.testing.assert_close(found, torch.cat([*expected, last], 1), rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_without_last_the_deepest_layer_stands_for_it_in_any_order():
    forwards, backwards = fitted(["1", "2"]), fitted(["2", "1"])
    assert forwards.layer == backwards.layer == ["1", "2"]
    assert_same(forwards(NEW), backwards(NEW))
    assert_same(fitted(["2"])(NEW), fitted("2")(NEW))
    assert_same(fitted("last")(NEW), fitted(None)(NEW))


def test_a_module_that_is_called_auto_is_still_that_layer():
    network = photos.staged()
    network._modules = {"auto" if x == "2" else x: y for x, y in network._modules.items()}
    assert_same(fitted("auto", network=lambda: network)(NEW), fitted("2")(NEW))


@pytest.mark.slow
@pytest.mark.parametrize("layer", [["1:std", "last"], ["1", "6"]])
@pytest.mark.parametrize("is_given", [False, True])
def test_the_logits_still_count(photo_folder, monkeypatch, layer, is_given):
    monkeypatch.chdir(photo_folder)
    network = photos.staged_classifier()
    head = evt.Fused(network[-1]) if is_given else None
    model = fitted(layer, network=lambda: network, head=head)
    assert "highest logit" in summary(model)
    assert "low logits" in model.explain("test").terms
    embeddings = model.embed("test").embeddings
    logits = model.head.fitted_layer(embeddings.double()).float()
    torch.testing.assert_close(logits, model("test").logits, rtol=1e-4, atol=1e-3)


def test_a_saved_probe_survives_fits_with_other_layers(tmp_path):
    probe = nn.Linear(photos.WIDTH, 4)
    fitted(["1:std", "2:std", "last"], head=evt.Fused(probe)).save("head")
    model = attached("auto", head=evt.load("head")).fit("train")
    torch.testing.assert_close(model.head.fitted_layer.weight[:, -photos.WIDTH :], probe.weight)


def test_neither_held_out_nor_unknown_rows_shape_the_embedding():
    files = sorted(Path("train").glob("*/*"))
    labels = np.arange(len(files)) // 16
    strangers = sorted(Path("strangers").glob("*/*"))
    model = attached().fit((files + strangers, [*labels, *[-1] * 16]), calibration=0.3)
    kept = model.audit().position.numpy()
    assert 40 < len(kept) < 50
    alone = attached().fit(([files[x] for x in kept], labels[kept]))
    torch.testing.assert_close(model(NEW).score, alone(NEW).score, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["file", "state", "pickle", "copy"])
def test_it_is_saved_whole_and_chooses_again_at_its_next_fit(form):
    model = fitted()
    model.save("head")
    other = {
        "file": lambda: evt.attach(photos.staged(), evt.load("head")),
        "state": lambda: evt.attach(photos.staged(seed=3)),
        "pickle": lambda: pickle.loads(pickle.dumps(model)),
        "copy": lambda: copy.deepcopy(model),
    }[form]()
    if form == "state":
        other.load_state_dict(model.state_dict())
    assert_same(other(NEW), model(NEW))
    assert other.summary() == model.summary()
    assert "needs 3 classes" in summary(other.fit("new"))


def test_a_saved_head_takes_its_own_layers_and_refuses_others():
    model = fitted()
    model.save("head")
    for layer in "auto", model.layer:
        assert_same(attached(layer, head=evt.load("head"))(NEW), model(NEW))
    for layer in "2", "last", ["1", "last"]:
        with pytest.raises(ValueError, match="it was fitted on the output of the network joined"):
            attached(layer, head=evt.load("head"))


def test_it_goes_on_learning():
    model = fitted()
    groups = model.discover(["test", "new", "new_test"])
    assert (groups[64:] == 0).float().mean() > 0.8 > 0.1 > (groups[:64] >= 0).float().mean()
    assert model.explain(["train/sand/03.png"]).position[0, 0] == 35
    model.teach("new")
    assert np.mean([row.class_name == "wool" for row in model.predict("new_test")]) > 0.8
    before = model("strangers").score
    assert (model.adapt(unknown="strangers")("strangers").score > before).all()
    assert model.forget("wool")("new_test").unknown.float().mean() > 0.8


@pytest.mark.slow
def test_compiled_it_gives_the_same_scores():
    model, images = fitted(), pictures(5, 16)[0]
    expected = model(images).score
    torch.testing.assert_close(torch.compile(model, backend="eager")(images).score, expected)


def test_one_pass_serves_the_choice_and_the_cache_serves_every_later_call():
    model, seen = attached(), []
    model.classifier[0].register_forward_hook(lambda _, x, __: seen.append(len(x[0])))
    model.fit("train", calibration="val", cache="cache")
    assert 128 < sum(seen) < 128 + 30
    expected = model.predict("val")
    seen.clear()
    assert model.predict("val", cache="cache") == expected
    assert sum(seen) < 10


@pytest.mark.slow
@pytest.mark.parametrize("in_file", [False, True])
@pytest.mark.parametrize("is_bare", [False, True])
def test_embeddings_from_before_the_choice_stand_for_their_images(in_file, is_bare):
    data = {x: attached().embed(x) for x in ("train", "val", "test", "strangers")}
    if in_file:
        data = {x: embedded.save(f"{x}.npz") or f"{x}.npz" for x, embedded in data.items()}
    judge = (evt.Fused() if is_bare else attached()).fit(data["train"], calibration=data["val"])
    found, model = judge.evaluate(data["test"], unknown=data["strangers"]), fitted()
    torch.testing.assert_close(found.results.known.score, model("test").score)
    joined, unjoined = (judge.predict(x) for x in (model.embed("test"), data["test"]))
    assert [x.score for x in joined] == pytest.approx([x.score for x in unjoined], 1e-4)
    assert "Inner layers for" in judge.summary()


@pytest.mark.parametrize("layer", ["last", ["2:quadrants", "last"]])
def test_they_also_serve_a_list_of_the_candidates(layer):
    model = attached(layer).fit(attached().embed("train"), calibration="val")
    assert_same(model(NEW), fitted(layer)(NEW))


def test_rows_that_lie_in_a_file_are_joined_alike(monkeypatch):
    expected = fitted()(NEW)
    monkeypatch.setattr("evt_torch.data.streams.MAX_BYTES_IN_MEMORY", 1000)
    assert_same(fitted()(NEW), expected)


def test_embeddings_of_other_layers_or_fits_are_refused():
    model, plain = fitted(), attached(None).embed("train")
    with pytest.raises(ValueError, match="not from layer='auto'"):
        attached().fit(plain)
    with pytest.raises(ValueError, match="but the head was fitted on"):
        model.predict(plain)
    with pytest.raises(ValueError, match="joined by another fit"):
        model.predict(attached(model.layer).fit("val").embed("test"))


def test_a_failed_fit_leaves_the_layers_as_they_were():
    model = fitted()
    before = model(NEW)
    with pytest.raises(ValueError, match="calibration"):
        model.fit("val", calibration="test/felt/00.png")
    assert_same(model(NEW), before)


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        ([], "add 'last'"),
        ("1:std", "add 'last'"),
        (["9", "last"], "no layer '9'"),
        (["5:std", "last"], "gives no map"),
    ],
)
def test_errors_name_the_remedy(layer, message):
    with pytest.raises(ValueError, match=message):
        fitted(layer)


@pytest.mark.slow
def test_the_command_line_does_the_same(cli):
    out, _ = cli(f"fit train -o head --calibration val --layer auto {NETWORK} {FLAGS}")
    assert "Inner layers for" in out
    expected = pytest.approx(fitted()("test").score.tolist(), 1e-4)
    assert [float(x["score"]) for x in table(cli(f"score head test {NETWORK}").out)] == expected
    for part in "train", "test":
        cli(f"embed {part} -o {part}.npz --layer auto {NETWORK} {FLAGS}")
    cli("fit train.npz -o head")
    assert [float(x["score"]) for x in table(cli("score head test.npz").out)] == expected
    assert "is for images" in cli("fit train.npz -o head --layer auto", status=1).err


@pytest.mark.parametrize("layer", ["auto", ["net.2:std", "last"]])
def test_the_callback_does_the_same(layer):
    unknown = loader(20, 3, shift=1.0)
    run = trainer(OpenSetCallback(unknown=unknown, layer=layer, labels="data"), max_epochs=1)
    run.fit(Job(), loader(48, 0), loader(48, 1))
    run.save_checkpoint("job.ckpt")
    run.test(Job(), loader(40, 2), ckpt_path="job.ckpt", verbose=False)
    model = load_classifier("job.ckpt", Job)
    assert "Inner layers" in model.summary() or model.layer == layer
    expected = model.evaluate(loader(40, 2), unknown).to_dict()["auroc"]
    assert logged(run)["auroc"] == pytest.approx(expected)


def tiny_vit():
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    return transformers.Dinov2Model(transformers.Dinov2Config(patch_size=8, **sizes))


def tiny_resnet():
    sizes = {"embedding_size": 8, "hidden_sizes": [8, 16, 24, 32], "num_labels": 3}
    return transformers.ResNetForImageClassification(transformers.ResNetConfig(**sizes))


def perceptron():
    layers = [x for _ in range(5) for x in (nn.Linear(12, 12), nn.ReLU())]
    return nn.Sequential(nn.AdaptiveAvgPool2d(2), nn.Flatten(), *layers, nn.Linear(12, 3))


STAGES = {
    "resnet": (models.resnet18, ["layer1", "layer2", "layer3"]),
    "mobilenet": (models.mobilenet_v3_small, ["features.3", "features.6", "features.9"]),
    "timm convnext": (lambda: timm.create_model("convnext_atto"), [f"stages.{x}" for x in "012"]),
    "timm vit": (
        lambda: timm.create_model("vit_tiny_patch16_224", img_size=(48, 64), depth=4),
        [f"blocks.{x}" for x in "012"],
    ),
    "transformers vit": (tiny_vit, [f"encoder.layer.{x}" for x in "258"]),
    "transformers resnet": (tiny_resnet, [f"resnet.encoder.stages.{x}" for x in "012"]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STAGES)
def test_the_stages_of_the_libraries_networks_are_found(name):
    build, expected = STAGES[name]
    model = evt.attach(build(), layer="auto")
    assert model.embed(torch.randn(2, 3, 48, 64)).embeddings.isfinite().all()
    assert [part.layer for part in model.source.parts if part.pooling == "std"] == expected
    assert max(part.width for part in model.source.parts if part.pooling != "mean") <= 512


def test_stages_with_no_maps_are_averaged():
    model = evt.attach(perceptron(), layer="auto").fit(pictures())
    assert [part.name for part in model.source.parts] == ["3", "5", "9"]
    model = evt.attach(nn.Sequential(nn.Flatten(), nn.Linear(192, 3)), layer="auto")
    assert "No inner layers were found" in summary(model.fit(pictures()))


def test_tokens_are_laid_out_as_their_patches():
    network, images = tiny_vit().eval(), torch.randn(2, 3, 16, 32)
    found = evt.attach(network, layer=["embeddings:quadrants", "last"]).embed(images).embeddings
    patches = network.embeddings(images)[:, 1:].unflatten(1, (2, 2, 2)).mean(dim=3)
    torch.testing.assert_close(found[:, :64], patches.flatten(1, 2).mT.flatten(1))


@pytest.mark.parametrize("columns", [40, 90])
def test_hidden_classes_score_as_by_brute_force(columns):
    z, labels = (torch.tensor(x) for x in blobs(60, columns))
    z = z + 7 * torch.randn(z.shape, dtype=z.dtype)
    parts = [Part("inner", "mean", width=10)]
    found = hide_each_class(z, labels, Joining("auto", parts), parts, seed=0)
    assert sorted(x.label for x in found) == [0, 3, 6]
    for hidden in found:
        is_hidden = labels == hidden.label
        inner, last = z[:, :10] - z[~is_hidden, :10].mean(dim=0), z[:, 10:]
        unit = nn.functional.normalize
        joined = torch.cat([0.5**0.5 * unit(inner), unit(last)], dim=1)
        rest = joined[~is_hidden], labels[~is_hidden], joined[is_hidden]
        own, new = brute_force.fused_terms(*map(np.array, rest), WITHOUT_LOGITS)
        np.testing.assert_allclose(hidden.known, own.sum(axis=1), rtol=1e-5)
        np.testing.assert_allclose(hidden.scores, new.sum(axis=1), rtol=1e-5)
        scores = torch.cat([hidden.known, hidden.scores])
        assert hidden.auroc() == pytest.approx(roc_auc_score(torch.arange(60) >= 40, scores))
    assert f"{left_out_accuracy(z, labels):.1%} (closed" in evt.Fused().fit(z, labels).summary()


def test_a_trial_takes_enough_rows_of_as_many_classes_as_fit():
    labels = torch.cat([torch.arange(3000) % 100, torch.tensor([-1] * 50 + [100] * 3)])
    classes, counts = labels[pick_rows(labels, 512, seed=0)].unique(return_counts=True)
    assert (len(classes), set(counts.tolist())) == (64, {8})
    assert 0 <= classes.min() <= classes.max() < 100
