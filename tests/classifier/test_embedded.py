"""What `embed` gives stands for its images in every call, in memory and from its file."""

import json
import pickle
from pathlib import Path

import numpy as np
import photos
import pytest
import torch
from cli_parts import table
from torchvision import transforms
from torchvision.datasets import ImageFolder
from warned import warns

import evt_torch as evt

RECIPE = evt.Preprocessing(12, 10, [0.5], [0.25])
NETWORK = f"--model {photos.__file__}:reordered"

pytestmark = pytest.mark.usefixtures("in_photos")


def attached(network="reordered", head=None, **options):
    return evt.attach(getattr(photos, network)(), head, labels="data", **options)


def in_file(embedded):
    path = f"{len(list(Path().glob('*.npz')))}.npz"
    embedded.save(path)
    return path


FORMS = {
    "as it is": lambda x: x,
    "pickled": lambda x: pickle.loads(pickle.dumps(x)),
    "file": in_file,
}


def assert_close_figures(found, expected):
    found, expected = (
        json.loads(json.dumps(x), parse_float=lambda x: round(float(x), 3))
        for x in (found, expected)
    )
    assert found == expected


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("network", ["reordered", "other_classes", "features"])
def test_a_life_on_embeddings_equals_one_on_images(network, form):
    def live(model, read):
        model.fit(read("train"), calibration=read("val")).teach(read("new"))
        rows = [(x.name, x.class_name, round(x.p_value, 4)) for x in model.predict(read("test"))]
        figures = model.evaluate(read("test"), {"plums": read("strangers")}).to_dict()
        return rows, figures, model(read("new_test")).label.tolist(), model.summary()

    embedder = attached(network, preprocessing=RECIPE)
    parts = {x: FORMS[form](embedder.embed(x)) for x in Path().iterdir() if x.is_dir()}
    model = attached(network)  # which is not told the preprocessing
    model.classifier.register_forward_pre_hook(lambda *_: pytest.fail("the network ran"))
    expected = attached(network, preprocessing=RECIPE)
    assert_close_figures(live(model, lambda x: parts[Path(x)]), live(expected, str))
    assert model.head.provenance.training == expected.head.provenance.training

    model.classifier._forward_pre_hooks.clear()
    model.save("head")
    loaded = attached(network, evt.load("head"))
    torch.testing.assert_close(loaded("strangers"), expected("strangers"), rtol=1e-4, atol=1e-4)


def test_it_is_still_a_pair():
    embedded = attached(preprocessing=RECIPE).embed("train")
    embeddings, labels = embedded
    assert (embeddings.shape, labels.tolist()) == ((60, 36), [0] * 20 + [1] * 20 + [2] * 20)
    assert embedded._asdict().keys() == {"embeddings", "labels"}
    with np.load(in_file(embedded)) as file:
        assert np.array_equal(file["embeddings"], embeddings)
        assert (file["names"][20], file["labels"][20]) == ("moss/00.png", "moss")

    labels[:20] = -1
    assert attached().fit(embedded).head.classes == [1, 2]
    with pytest.raises(ValueError, match="do not say which network"):
        attached().fit(embedded._replace(labels=labels))


def test_an_image_folder_keeps_its_names_and_its_transform():
    steps = transforms.Resize(12), transforms.CenterCrop(10), transforms.ToTensor()
    data = ImageFolder("train", transforms.Compose([*steps, transforms.Normalize(0.5, 0.25)]))
    model = attached().fit(in_file(attached().embed(data)))
    assert model.class_names == dict(enumerate(photos.KNOWN))
    assert model.preprocessing == attached().fit(data).preprocessing


@pytest.mark.parametrize("form", ["as it is", "file"])
def test_embeddings_of_another_model_are_refused(form):
    model = attached(preprocessing=RECIPE).fit("train")
    other = attached(preprocessing=RECIPE)
    other.classifier[0].weight.mul_(1.2)
    for source in other, attached(preprocessing=RECIPE, layer="0"):
        embedded = FORMS[form](source.embed("val"))
        for call in model.calibrate, model.evaluate, model.predict, model.head.partial_fit:
            with pytest.raises(ValueError, match="embed the images again"):
                call(embedded)
    with pytest.raises(ValueError, match="other weights"):
        model.fit(FORMS[form](other.embed("val")))
    assert len(model.head.fitted.bank) == 60

    shifted = attached(preprocessing=evt.Preprocessing(12, 10, [0.4], [0.25])).embed("val")
    with warns("other_preprocessing"):
        model.predict(FORMS[form](shifted))


def test_the_parts_of_a_data_set_do_not_become_classes():
    embedded = attached(preprocessing=RECIPE).embed(".")
    for learn in attached().fit, attached(preprocessing=RECIPE).fit("train").teach, evt.GEVC().fit:
        with pytest.raises(ValueError, match="holds the parts"):
            learn(in_file(embedded))


def test_a_changed_file_is_refused():
    with np.load(in_file(attached(preprocessing=RECIPE).embed("train"))) as file:
        arrays = dict(file)
    for message, changes in {
        "keep the same samples": {key: arrays[key][:30] for key in ("embeddings", "labels")},
        "is damaged": {"evt_torch": arrays["evt_torch"][:-5]},
        "newer evt_torch": {"evt_torch": np.frombuffer(b'{"version": 99}', np.uint8)},
    }.items():
        np.savez("changed.npz", **arrays | changes)
        with pytest.raises(ValueError, match=message):
            evt.Fused().fit("changed.npz")


@pytest.mark.slow
def test_the_commands_need_no_network_after_embed(cli):
    Path("test/sky/03.png").write_text("damaged")
    for part in "train", "val", "test", "strangers":
        cli(f"embed {part} -o {part}.npz {NETWORK} {photos.SIZE_FLAGS}")
    cli("fit train.npz -o from_files --calibration val.npz")
    cli(f"fit train -o from_images --calibration val {NETWORK} {photos.SIZE_FLAGS}")

    found = json.loads(cli("evaluate from_files --known test.npz --json --report page.html").out)
    expected = json.loads(cli(f"evaluate from_images --known test --json {NETWORK}").out)
    assert found.pop("network") == expected.pop("network")
    assert_close_figures(found, expected)
    assert len(found["unreadable"]) == 1

    cli(f"embed test -o again.npz --head from_images {NETWORK}")
    lines = f"from_images test {NETWORK}", f"from_files test {NETWORK}", "from_images again.npz"
    first, *others = (
        [(x["name"], x["label"], x["p_value"]) for x in table(cli(f"score {line}").out)[:59]]
        for line in lines
    )
    assert others == [first, first]
    assert "as .npz" in cli(f"embed train -o train.npy {NETWORK}", status=1).err


def write_table(titles="label", cells=lambda file: file.parent.name):
    rows = [f"{file.as_posix()},{cells(file)}\n" for file in sorted(Path("train").glob("*/*"))]
    Path("t.csv").write_text(f"image,{titles}\n" + "".join(rows))
    return "t.csv"


def as_0_8_saved_it(path):
    arrays = dict(np.load(path))
    record = json.loads(arrays["evt_torch"].tobytes())
    del record["unknown_labels"]
    arrays.pop("evt_torch_table", None)
    np.savez(path, **arrays | {"evt_torch": np.frombuffer(json.dumps(record).encode(), "u1")})
    return path


@pytest.mark.parametrize("saved", [str, as_0_8_saved_it])
def test_minus_one_is_a_class_only_where_a_folder_has_that_name(saved):
    embedder = attached("features", preprocessing=RECIPE)
    table = write_table(cells=lambda file: file.parent.name.replace("sky", "-1"))
    head = evt.Fused().fit(saved(in_file(embedder.embed(table))))
    assert sorted(head.class_names.values()) == ["brick", "moss"]

    Path("train/sky").rename("train/-1")
    head = evt.Fused().fit(saved(in_file(embedder.embed("train"))))
    assert sorted(head.class_names.values()) == ["-1", "brick", "moss"]


def test_a_file_keeps_the_columns_of_its_table():
    def cells(file):
        return f"{file.parent.name},{file.parent.name[0]}{int(file.stem) // 2}"

    path = in_file(
        attached("features", preprocessing=RECIPE).embed(write_table("kind,owner", cells))
    )
    by_groups = evt.Fused().fit(path, groups="owner", calibration=0.7)
    assert sorted(by_groups.class_names.values()) == list(photos.KNOWN)
    assert "21 groups" in by_groups.summary()
    by_name = evt.Fused().fit(evt.FeatureFile(path, labels="KIND"))
    assert by_name.class_names == by_groups.class_names
