"""Folders, paths and PIL images, the names and transforms of data sets, and named networks."""

import json
import re
import shutil
from pathlib import Path

import datasets
import numpy as np
import pandas as pd
import photos
import pytest
import torch
import transformers
from PIL import Image
from samples import assert_same
from torch.utils.data import DataLoader, Subset
from torchvision import models, transforms
from torchvision.datasets import ImageFolder
from warned import warns
from write_release import prepared

import evt_torch as evt

RECIPE = evt.Preprocessing(12, 10, [0.5], [0.25])
STEPS = transforms.Resize(12), transforms.CenterCrop(10), transforms.ToTensor()
TRANSFORM = transforms.Compose([*STEPS, transforms.Normalize(0.5, 0.25)])


@pytest.fixture(autouse=True)
def _photos(photo_folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(photo_folder, ".", dirs_exist_ok=True)


def attached(**options):
    return evt.attach(photos.reordered(), labels="data", **options)


def files(part):
    return sorted(Path(part).glob("*/*.png"))


def names_of(part):
    return [path.parent.name for path in files(part)]


def assert_close(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)


def hugging_face(part):
    features = {"image": datasets.Image(), "label": datasets.ClassLabel(names=list(photos.KNOWN))}
    columns = {"image": list(map(str, files(part))), "label": names_of(part)}
    return datasets.Dataset.from_dict(columns, datasets.Features(features))


FORMS = {
    "folder": lambda part: part,
    "Path": Path,
    "paths and names": lambda part: (files(part), names_of(part)),
    "pairs": lambda part: list(zip(map(str, files(part)), names_of(part), strict=True)),
    "PIL": lambda part: ([Image.open(x).copy() for x in files(part)], np.array(names_of(part))),
    "columns": lambda part: (pd.Series(map(str, files(part))), pd.Series(names_of(part))),
    "ImageFolder with no transform": ImageFolder,
    "Hugging Face": hugging_face,
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_images_gives_the_model_that_tensors_give(form):
    expected = attached().fit(prepared("train"), calibration=prepared("val"))
    model = attached(preprocessing=TRANSFORM)
    model.fit(FORMS[form]("train"), calibration=FORMS[form]("val"))
    assert model.class_names == dict(enumerate(photos.KNOWN))
    assert_close(model("test"), expected(prepared("test")[0]))


def test_every_call_takes_paths_and_pil_images():
    model, (pixels, _) = attached(preprocessing=RECIPE).fit("train"), prepared("test")
    first, second = files("test")[:2]
    assert_close(model([str(first), Image.open(second)]), model(pixels[:2]))
    assert_close(model(first), model(pixels[:1]))
    assert model([]).label.shape == (0,)
    assert_close(model(iter(files("test"))), model(pixels))
    assert_close(model({"image": [first, second]}), model(pixels[:2]))
    assert_close(model.explain("test"), model.explain(pixels))
    assert_close(model.embed("test"), model.embed(prepared("test")))
    assert model.embed("new").labels.unique().tolist() == [3]
    model.calibrate("val").adapt(unknown="strangers", traffic=files("test"))
    assert "20 examples given" in model.summary()


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.7", reason="needs torch 2.7")
def test_a_model_that_remembers_its_preprocessing_can_be_traced_strictly():
    model = attached().fit(ImageFolder("train", TRANSFORM)).partial_fit("new").forget("moss")
    pixels = torch.cat([prepared("test")[0], prepared("new_test")[0]])
    program = torch.export.export(model, (pixels,), strict=True)
    assert_close(program.module()(pixels), model(pixels))


def test_an_unreadable_file_is_left_out_of_learning_but_never_of_results():
    Path("train/moss/00.png").write_text("no image")
    with warns("unreadable_images", count=1, n=60, first=re.compile("00.png")):
        model = attached(preprocessing=RECIPE).fit("train")
    assert model.head.fitted.bank.labels.bincount().tolist() == [20, 19, 20]
    for call in model, model.embed, model.explain:
        with pytest.raises(ValueError, match=r"cannot read .*00\.png"):
            call("train")


def test_folders_that_cannot_be_the_classes_are_refused():
    model = attached(preprocessing=RECIPE)
    with pytest.raises(ValueError, match="the parts test, train, val"):
        model.fit(".")
    shutil.copy("new/lemon/00.png", "train")
    with pytest.raises(ValueError, match="both in subfolders and beside them"):
        model.fit("train")


def test_an_image_folder_is_matched_by_name_and_not_by_its_own_numbers():
    shutil.rmtree("val/brick")
    model = attached().fit(ImageFolder("train", TRANSFORM))
    with warns("missing_classes", classes="brick"):
        model.calibrate(DataLoader(ImageFolder("val", TRANSFORM), 8))
    assert "100.0% (closed-set), on 40 held-out" in model.summary()
    model.partial_fit(Subset(ImageFolder("new", TRANSFORM), range(15)))
    assert model.class_names == dict(enumerate([*photos.KNOWN, photos.NEW]))
    assert model.classify("new_test").tolist() == [3] * 20


@pytest.mark.parametrize("labels", ["data", "outputs"])
def test_parts_of_one_image_folder_keep_its_numbers(labels):
    shutil.move("new/lemon", "train")
    shutil.move("new_test/lemon", "val")
    train = ImageFolder("train", TRANSFORM)
    lemon, others = Subset(train, range(20, 40)), Subset(train, [*range(20), *range(40, 80)])
    model = evt.attach(photos.features(), labels=labels).fit(others)
    with warns("foreign", count=20, n=80):
        model.calibrate(ImageFolder("val", TRANSFORM))
    assert model.class_names == {0: "brick", 2: "moss", 3: "sky"}
    model.partial_fit(lemon)
    assert model.class_names == dict(enumerate(train.classes))
    assert "80 held-out samples" in model.summary()


@pytest.mark.parametrize("spellings", [("ros\u00e9", "rose\u0301"), ("rose\u0301", "ros\u00e9")])
def test_an_accent_that_is_stored_otherwise_makes_no_second_class(spellings):
    def labelled(part, spelling):
        return files(part), [name.replace("brick", spelling) for name in names_of(part)]

    first, later = spellings
    model = attached(preprocessing=RECIPE).fit(labelled("train", first))
    model.partial_fit(labelled("test", later)).calibrate(labelled("val", later))
    assert sorted(model.class_names.values()) == ["moss", first, "sky"]
    assert sorted(model.forget(later).class_names.values()) == ["moss", "sky"]


def test_changed_labels_do_not_get_the_folders_names():
    changed = ImageFolder("train", TRANSFORM, target_transform=lambda label: 2 - label)
    assert attached().fit(changed).class_names == {}


def test_the_preprocessing_is_recorded_only_where_it_is_known():
    augmented = ImageFolder(
        "train", transforms.Compose([transforms.RandomHorizontalFlip(0), TRANSFORM])
    )
    attached().fit(augmented).save("head")
    with pytest.raises(ValueError, match=r"pass the transform.*preprocessing="):
        evt.attach(photos.reordered(), evt.load("head"))("test")
    attached().fit(augmented, calibration=ImageFolder("val", TRANSFORM)).save("head")
    model = evt.attach(photos.reordered(), evt.load("head"))
    assert_close(model("test"), model(prepared("test")[0]))


def test_another_preprocessing_than_the_fitted_one_is_a_warning():
    bicubic = evt.Preprocessing(12, 10, [0.5], [0.25], "bicubic")
    model = attached().fit(ImageFolder("train", TRANSFORM))
    with warns("other_transform", data="calibration data", theirs=re.compile("bicubic")):
        model.calibrate(ImageFolder("val", bicubic))
    with warns("other_preprocessing"):
        evt.attach(model.classifier, model.head, preprocessing=bicubic)("test")


def test_a_random_preprocessing_is_a_warning():
    random = transforms.Compose([transforms.RandomCrop(10), transforms.ToTensor()])
    with warns("augmentation"):
        attached(preprocessing=random).fit("train")


@pytest.mark.slow
def test_a_named_network_with_a_checkpoint_is_built_again_from_the_head():
    Path("run").mkdir()
    torch.save(models.resnet18(num_classes=4).state_dict(), "run/best.pt")
    model = evt.attach("resnet18", weights=Path("run/best.pt"), preprocessing=RECIPE).fit("train")
    model.save("run/head")
    shutil.move("run", "moved")
    again = evt.attach(head=evt.load("moved/head"))
    assert (again.labels, again.class_names) == ("data", model.class_names)
    assert_same(again("test"), model("test"))


def test_a_head_never_runs_the_code_that_it_names():
    shutil.copy(photos.__file__, "nets.py")
    evt.attach("nets.py:features", preprocessing=RECIPE).fit("train").save("head")
    with pytest.raises(ValueError, match="never causes code to run"):
        evt.attach(head=evt.load("head"))


@pytest.mark.parametrize("kind", ["ResNetForImageClassification", "ResNetModel"])
def test_a_transformers_network_from_a_folder(kind):
    config = transformers.ResNetConfig(
        embedding_size=8, hidden_sizes=[40], depths=[1], num_labels=7
    )
    network = getattr(transformers, kind)(config).eval()
    processor = transformers.ConvNextImageProcessor(size={"shortest_edge": 14})
    for part in network, processor:
        part.save_pretrained("net")
    model = evt.attach("hf:net").fit("train")
    pixels = processor([Image.open(x) for x in files("test")], return_tensors="pt")["pixel_values"]
    expected = getattr(network, "resnet", network)(pixels).pooler_output.flatten(1)
    torch.testing.assert_close(model.embed("test").embeddings, expected, rtol=0, atol=0.02)

    Path("net/model.safetensors").unlink()
    torch.save(network.state_dict(), "net/pytorch_model.bin")
    with pytest.raises(ValueError, match="safetensors"):
        evt.attach("hf:net")


TINY = {"hidden_size": 36, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
TINY_VISION = TINY | {"image_size": 8, "patch_size": 2}


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: transformers.CLIPModel(
            transformers.CLIPConfig(text_config=TINY, vision_config=TINY_VISION)
        ),
        lambda: transformers.ViTMAEModel(transformers.ViTMAEConfig(**TINY_VISION)),
        lambda: transformers.ViTModel(
            transformers.ViTConfig(**TINY_VISION), add_pooling_layer=False
        ),
    ],
    ids=["CLIP", "masked autoencoder", "no pooler"],
)
def test_a_backbone_gives_the_same_embeddings_at_each_load(build):
    for part in build(), transformers.ViTImageProcessor(size={"height": 8, "width": 8}):
        part.save_pretrained("net")
    first, second = (evt.attach("hf:net").embed("test").embeddings for _ in range(2))
    assert first.shape == (60, 36)
    assert_close(first, second)


def test_a_configuration_does_not_choose_the_attention_code():
    network = transformers.ViTModel(transformers.ViTConfig(**TINY_VISION))
    for part in network, transformers.ViTImageProcessor():
        part.save_pretrained("net")
    config = json.loads(Path("net/config.json").read_text()) | {"attn_implementation": "eager"}
    Path("net/config.json").write_text(json.dumps(config))
    if transformers.AutoModel.from_pretrained("net").config._attn_implementation != "eager":
        pytest.skip("this transformers does not let it either")
    assert evt.attach("hf:net").classifier.config._attn_implementation == "sdpa"


def test_a_detector_is_refused():
    transformers.ViTConfig(architectures=["YolosForObjectDetection"]).save_pretrained("net")
    with pytest.raises(ValueError, match="neither an image classifier nor a backbone"):
        evt.attach("hf:net")


@pytest.mark.slow
def test_a_network_from_the_hub_brings_its_preprocessing(hub_network):
    model = evt.attach(hub_network)
    assert (model.preprocessing.crop, model.preprocessing.interpolation) == (224, "bicubic")
    few = [path for path in files("train") if int(path.stem) < 4]
    pixels = torch.stack([model.preprocessing(Image.open(path)) for path in few])
    names = [path.parent.name for path in few]
    model.fit((pixels, names))
    with warns("unrecorded_preprocessing"):
        labels = model.classify(few).tolist()
    assert [model.class_names[label] for label in labels] == names


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs a network"),
        ({"head": evt.GEVC()}, "does not name its network"),
        ({"classifier": "resnet81"}, "resnet18"),
        ({"classifier": photos.in_order(), "weights": "best.pt"}, "for a named network"),
        ({"classifier": photos.in_order(), "preprocessing": 224}, "cannot be called"),
    ],
)
def test_arguments_that_cannot_be_meant(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        evt.attach(**arguments)


@pytest.mark.filterwarnings("ignore:.*are copies or near-copies")
def test_images_of_another_size_than_all_the_known_ones_are_a_warning():
    def at_size(side):
        return [Image.open(path).resize((side, side)) for path in files("val")]

    unscaled = transforms.Compose([transforms.ToTensor(), transforms.Normalize(0.5, 0.25)])
    attached(preprocessing=unscaled).fit("train").save("head")
    model = attached(head=evt.load("head"))
    model.predict("val")
    large = at_size(40)
    calls = model, model.predict, model.evaluate, model.partial_fit
    for call in *calls, lambda _: model(torch.randn(2, 3, 40, 40)), model.calibrate:
        with warns("other_size", size="40 x 40", fitted="15 x 19"):
            call((at_size(40), names_of("val")) if call == model.partial_fit else large)
    model.predict(large)  # the size that alpha now holds for

    mixed = attached(preprocessing=unscaled, batch_size=1).fit(
        [*at_size(12)[:30], *at_size(13)[30:]]
    )
    mixed.predict(large)


@pytest.mark.parametrize("sizes", [(200_000, 224), (None, 9000), ((1, 10**9), None)])
def test_no_recipe_asks_for_an_absurd_size(sizes):
    with pytest.raises(ValueError, match="pixels; use a smaller size"):
        evt.Preprocessing(*sizes)
