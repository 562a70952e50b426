"""From folders to answers, reports and new classes in Python, as on the command line."""

import json
import shutil
import unicodedata
from pathlib import Path

import numpy as np
import photos
import pytest
import torch
from cli_parts import Page, table
from PIL import Image
from samples import assert_same
from torch.utils.data import DataLoader
from torchvision.datasets import ImageFolder
from warned import warns

import evt_torch as evt
from evt_torch.labels import labeler

RECIPE = evt.Preprocessing(12, 10, [0.5], [0.25])
MODEL = "--model nets.py:reordered"


@pytest.fixture(autouse=True)
def _inputs(cli, photo_folder):
    shutil.copytree(photo_folder, ".", dirs_exist_ok=True)
    shutil.copy(photos.__file__, "nets.py")


TRAINED_ON = pytest.mark.filterwarnings("ignore:.*If it was trained on them")


def attached(network="reordered", head=None, labels="data", **options):
    return evt.attach(
        getattr(photos, network)(), head, labels=labels, preprocessing=RECIPE, **options
    )


def fitted(*arguments, **options):
    return attached(*arguments, **options).fit("train", calibration="val")


@pytest.mark.parametrize("labels", ["data", "outputs"])
def test_predict_keeps_the_order_and_goes_on_past_bad_files(labels):
    model = fitted("many_outputs", labels=labels, batch_size=4)
    paths = sorted(Path("test").glob("*/*.png")) + sorted(Path("strangers").glob("*/*.png"))
    expected = model(paths)
    bad = [0, *range(8, 13), 79]  # with a whole batch, and both ends
    for position in bad:
        paths[position].write_text("damaged")
    rows = model.predict(paths)
    assert [row.name for row in rows] == [path.as_posix() for path in paths]
    assert [at for at, row in enumerate(rows) if row.error] == bad
    for row, label, score in zip(
        rows, expected.label.tolist(), expected.score.tolist(), strict=True
    ):
        if row.error:
            assert (row.class_name, row.unknown, row.p_value, row.score) == (None,) * 4
        else:
            assert (row.label, row.score) == (label, pytest.approx(score, abs=1e-3))
            assert row.class_name == (None if label < 0 else model.class_names[label])
    with pytest.raises(ValueError, match="call predict instead"):
        model(paths)


def test_predict_names_every_kind_of_input():
    model = fitted()
    Path("bad.jpg").touch()
    row = model.predict("test")[0]
    assert (row.name, Path(row.path)) == ("brick/00.png", Path("test/brick/00.png"))
    assert "damaged" in model.predict("bad.jpg")[0].error
    assert model.predict([]) == []
    image = Image.open("test/sky/01.png")
    for data in [image] * 70, torch.stack([RECIPE(image)] * 70):
        rows = model.predict(data)
        assert [(x.name, x.class_name, x.path) for x in rows] == [
            (str(i), "sky", None) for i in range(70)
        ]


@TRAINED_ON
def test_python_and_the_command_line_go_round_the_same_loop(cli):
    cli(f"fit train -o head --calibration 0.4 {MODEL} {photos.SIZE_FLAGS}")
    cli(f"teach head new {MODEL}")
    model = evt.attach("nets.py:reordered", preprocessing=RECIPE).fit("train", calibration=0.4)
    model.teach("new")
    printed = table(cli(f"score head new_test {MODEL}").out)
    assert [(row["label"], float(row["score"])) for row in printed] == [
        (row.class_name or "", pytest.approx(row.score)) for row in model.predict("new_test")
    ]
    line = f"evaluate head --known test {MODEL}"
    assert cli(line).out == f"{model.evaluate('test')}\n"
    figures = model.evaluate("test", unknown="strangers").to_dict()
    assert json.loads(cli(f"{line} --unknown strangers --json").out) == figures


@TRAINED_ON
def test_a_share_is_split_off_any_kind_of_data_alike():
    loader = DataLoader(ImageFolder("train", RECIPE), 16)
    tensors = next(iter(DataLoader(loader.dataset, 60)))
    models = [attached().fit(data, calibration=0.4) for data in ("train", iter(loader), tensors)]
    for model in models:
        assert_same(model.audit().position, models[0].audit().position)
        torch.testing.assert_close(model("test"), models[0]("test"), atol=1e-3, rtol=1e-3)
        assert "on 24 held-out samples" in model.summary()


def test_a_fraction_that_the_network_may_have_trained_on_makes_the_promise_conditional():
    with warns("maybe_trained_on"):
        model = attached().fit("train", calibration=0.4)
    assert "Only if the network was not trained on them" in " ".join(model.summary().split())
    for other in model.calibrate("val"), attached("features").fit("train", calibration=0.4):
        assert "On average at most" in " ".join(other.summary().split())
        assert "Warning" not in other.summary()


def test_the_logits_are_not_tested_on_the_held_out_share(monkeypatch):
    seen = []
    monkeypatch.setattr(
        "evt_torch.heads.planning.logits_know_classes", lambda _, labels, *__: seen.append(labels)
    )
    model = attached().fit("train", calibration=0.4)
    assert_same((seen[0] >= 0).nonzero()[:, 0], model.audit().position)


@pytest.mark.slow
@pytest.mark.parametrize("labels", ["data", "outputs"])
@TRAINED_ON
def test_a_loaded_model_reports_its_network_each_class_of_unknowns_and_its_neighbours(labels):
    evt.attach("nets.py:reordered", preprocessing=RECIPE).fit("train", calibration=0.4).save("head")
    model = evt.attach(photos.reordered(), evt.load("head"), labels=labels)
    shutil.copytree("val/sky", "strangers/azure")
    Path("strangers/plum/00.png").write_text("damaged")
    with warns("unreadable_images", count=1, n=40, where="in strangers"):
        result = model.evaluate("test", {"odd": "strangers", "fruit": "new"})
    figures = result.to_dict()
    caught = np.mean([row.unknown for row in model.predict("strangers/azure")])
    classes = figures["sets"]["odd"]["classes"]
    assert {x: y["unknowns_caught"] for x, y in classes.items()} == {"azure": caught, "plum": 1}
    assert (figures["accuracy"], list(figures["unreadable"])) == (1, ["strangers/plum/00.png"])
    assert figures["f_measure"] > 0.8

    result.save_report("page.html")
    text = Page(Path("page.html")).text
    assert all(x in text and x in str(result) for x in ("nets.py:reordered", "odd: azure"))
    assert "not found" not in text
    assert "skysky/" in text
    assert not any(x in text for x in ("skybrick/", "skymoss/"))


def test_an_evaluation_names_any_network_once_and_without_its_path():
    named = evt.attach(f"{Path('nets.py').resolve()}:reordered", preprocessing=RECIPE)
    named.fit("train", calibration="val")
    assert named.evaluate("test").to_dict()["network"] == "nets.py:reordered"
    assert named.head.evaluate(named.embed("test")).to_dict()["network"] == "nets.py:reordered"

    own = fitted()
    own.evaluate("test").save_report("page.html")
    assert Path("page.html").read_text("utf-8").count(f"a {type(own.classifier).__name__}") == 1


def test_a_loader_of_known_images_is_matched_by_its_names():
    shutil.rmtree("test/brick")
    figures = fitted().evaluate(DataLoader(ImageFolder("test", RECIPE), 16)).to_dict()
    assert (figures["accuracy"], set(figures["classes"])) == (1, {"moss", "sky"})


def test_candidates_are_saved_named_and_taught():
    model = fitted()
    candidates = model.find_candidates(["test", "new", "new_test"])
    (group,) = candidates.groups
    assert {Path(candidates.names[row]).parent.name for row in group.rows} == {"lemon"}
    assert (
        sorted(group.rows)
        == (model.discover(["test", "new", "new_test"]) == 0).nonzero()[:, 0].tolist()
    )
    with pytest.raises(FileExistsError, match="is not overwritten"):
        candidates.save_folders("train")
    candidates.save_folders("found")
    candidates.save_report("page.html")
    assert "not found" not in Page(Path("page.html")).text
    assert 'model.teach("candidates")' in Page(Path("page.html")).text  # what to do next
    assert "no class to teach" in model.find_candidates("test").to_html()
    Path("found/group-00").rename("found/lemon")
    assert [row.class_name for row in model.teach("found").predict("new")].count("lemon") > 16


def blends():
    """Return images between the known classes, where logits and neighbours disagree."""
    ends = torch.tensor([photos.TINTS[name] for name in (*photos.KNOWN, photos.NEW)]) / 255
    colours = torch.distributions.Dirichlet(torch.ones(4)).sample([300]) @ ends
    return ((colours - 0.5) / 0.25)[:, :, None, None].expand(-1, -1, 10, 10)


@pytest.mark.slow
@pytest.mark.parametrize("network", ["reordered", "many_outputs", "other_classes", "features"])
def test_a_head_labels_an_embedding_as_its_model_labels_the_image(cli, network):
    model, images = fitted(network), blends()
    for change in lambda: None, lambda: model.teach("new"), lambda: model.forget("moss"):
        change()
        model.save("head")
        head, rows = evt.load("head"), model.embed(images).embeddings
        assert_same(head.classify(rows), model.classify(images))
        assert_same(head(rows).label, model(images).label)
    np.save("rows.npy", rows)
    printed = [row["label"] or None for row in table(cli("score head rows.npy").out)]
    assert printed == [row.class_name for row in model.predict(images)]


def test_a_head_computes_no_logits_where_the_network_has_given_them(monkeypatch):
    model, images, products = fitted(), blends(), []
    matmul = labeler.matmul
    monkeypatch.setattr(labeler, "matmul", lambda *factors: products.append(1) or matmul(*factors))
    model(images)
    model.predict(images)
    assert products == []
    model.head(model.embed(images).embeddings)
    assert products == [1]


def test_a_head_without_the_layer_says_that_its_labels_may_differ(cli):
    model, images = fitted(head=evt.GEVC()), blends()
    expected, rows = model.classify(images), model.embed(images).embeddings
    model.save("head")
    head = evt.load("head")
    for call in head, head.predict, head.evaluate, head.classify:
        with warns("labels_without_logits"):
            labels = call(rows)
    assert not torch.equal(labels, expected)
    assert "an embedding alone has no logits" in " ".join(head.summary().split())
    assert model.evaluate("test").to_dict()["accuracy"] == 1  # with no warning


@pytest.mark.slow
@pytest.mark.parametrize("network", ["features", "other_classes", "reordered"])
@TRAINED_ON
def test_a_fit_does_not_depend_on_an_earlier_one(network):
    fresh, used = (attached(network) for _ in range(2))
    head = used.head
    used.fit("train/moss").fit("val", calibration=0.4).teach("new").forget("sky")
    used.fit("train/moss").adapt(unknown="strangers")
    for model in fresh, used:
        model.fit("train", calibration="val")
    assert used.head is head
    assert type(head) is evt.Fused
    assert used.summary() == fresh.summary()
    assert_same(used("test"), fresh("test"))


def test_a_refit_on_files_takes_the_networks_preprocessing_and_not_the_last_fits(hub_network):
    model = evt.attach(hub_network, evt.GEVC())
    own = model.preprocessing
    assert model.fit(ImageFolder("new", evt.Preprocessing(32, 32))).preprocessing.crop == 32
    assert model.fit(sorted(Path("new/lemon").iterdir())[:3]).preprocessing == own


def test_what_a_loaded_head_brings_counts_in_every_refit():
    fitted().save("head")
    model = evt.attach(photos.reordered(), evt.load("head"))
    model.fit(blends()).fit("train")
    assert (model.labels, model.preprocessing) == ("data", RECIPE)

    rows, labels = attached("features").embed("train")
    evt.Fused(photos.in_order()[-1]).fit(rows, labels).save("probe")
    model = attached("features", evt.load("probe"))
    assert model.fit("train").fit("val").head.fitted_layer is not None


def test_without_a_crop_a_refit_chooses_its_own_range():
    for folder, white in ("dim", 900), ("bright", 30_000):
        Path(folder).mkdir()
        for number in range(6):
            values = np.random.default_rng(number).integers(white, size=(12, 12), dtype="u2")
            Image.fromarray(values).save(f"{folder}/{number}.png")
    old = attached("features").fit("dim")
    old.save("head")
    model = evt.attach(photos.features(), evt.load("head"), crop=False)
    assert model.preprocessing.value_range == old.preprocessing.value_range
    assert model.fit("bright").preprocessing.value_range == (0, 65535)


def test_a_text_file_with_no_suffix_may_lie_beside_the_class_folders():
    Path("train/LICENSE").write_text("CC BY 4.0")
    assert len(fitted().head.fitted.bank) == 60
    shutil.copy("test/sky/00.png", "train/stray")
    with pytest.raises(ValueError, match="beside them, such as stray"):
        fitted()


def test_decomposed_names_match_their_folders():
    name = unicodedata.normalize("NFD", "café")
    for part in "train", "test":
        Path(part, "sky").rename(Path(part, name))
    paths = sorted(Path("train").glob("*/*.png"))
    model = attached().fit((paths, [path.parent.name for path in paths]))
    assert model.evaluate("test").to_dict()["accuracy"] == 1
    assert len(model.forget("café").class_names) == 2


def test_a_checkpoint_is_read_once(monkeypatch):
    torch.save({"state_dict_ema": photos.in_order().state_dict()}, "weights.pt")
    reads, load = [], torch.load
    monkeypatch.setattr(torch, "load", lambda *x, **y: reads.append(x) or load(*x, **y))
    assert evt.attach("nets.py:in_order", weights="weights.pt").network.averaged
    assert len(reads) == 1
