"""`write_release.py FILE`: save every form that users can keep, with the package as it is now.

Run it once for each release that changes a format, and add the file to `saved/`. It uses the
public interface only, so it also runs against a checkout of an earlier release.
"""

import io
import lzma
import os
import pickle
import shutil
import sys
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import photos
import torch
from PIL import Image
from samples import blob_classifier, blobs, queries, small_cnn
from torchvision import transforms

import evt_torch as evt

QUERIES = queries(12, 4)
MORE_ROWS = blobs(9, 4, seed=5)


def images(n, seed):
    labels = torch.arange(n) % 3
    noise = torch.randn(n, 3, 8, 8, generator=torch.Generator().manual_seed(seed))
    return noise + torch.eye(3)[labels, :, None, None], labels


def heads(can_learn):
    """Heads in each state that has records or fields of its own."""
    z, labels = blobs(45, 4)
    kinds = {"GEVC": evt.GEVC, "GPDC": partial(evt.GPDC, k=3), "EVM": partial(evt.EVM, k=3)}
    if can_learn:
        kinds["Fused"] = partial(evt.Fused, blob_classifier(4))
    for kind, make in kinds.items():
        yield f"{kind}, unfitted", make(alpha=0.1)
        yield f"{kind}, calibrated", make().fit(z, labels).calibrate(blobs(25, 4, seed=2)[0])
        yield f"{kind}, per class", make(per_class=True).fit(z, labels)
        yield f"{kind}, copies", make().fit(np.repeat(z[:15], 6, 0), np.repeat(labels[:15], 6))
        if can_learn:
            head = make(max_bank=40, bank_dtype="float16").fit(z, labels)
            head.calibrate(*blobs(40, 4, seed=2)).partial_fit(z[:9] + 5, [11] * 9).forget(3)
            head.metadata["note"] = kind
            yield f"{kind}, updated", head
        if can_learn and hasattr(evt.Head, "explain"):
            head = make(alpha=0.1).fit(z, labels)
            yield f"{kind}, by class", head.calibrate(*blobs(45, 4, seed=2), by_class=True)
        if hasattr(evt.Head, "adapt"):
            head = make().fit(z, labels).calibrate(blobs(25, 4, seed=2)[0])
            yield f"{kind}, adapted", head.adapt(unknown=z[:5] + 2, traffic=z[5:] + 3)
    if can_learn and hasattr(evt.Head, "adapt"):
        yield "Fused, no layer", evt.Fused().fit(z, labels)


def models(can_learn):
    data = {"data": images(30, 0), "calibration": images(24, 1)}
    yield "default", evt.attach(small_cnn()).fit(**data)
    yield "layer", evt.attach(small_cnn(), layer="2").fit(**data)
    yield "GPDC", evt.attach(small_cnn(), evt.GPDC(3)).fit(**data)
    yield "unfitted", evt.attach(small_cnn())
    if can_learn:
        model = evt.attach(small_cnn()).fit(**data)
        yield "updated", model.partial_fit((images(9, 2)[0] + 2, [7] * 9)).forget(1)
    if hasattr(evt.Head, "explain"):
        yield "by class", evt.attach(small_cnn()).fit(**data, by_class=True)


def forms(module, inputs, more, folder):
    """How `module` can be saved, what it answers, and what it answers after learning `more`."""
    saved = {"pickle": pickle.dumps(module), "state": pickle.dumps(module.state_dict())}
    if getattr(module, "head", module).is_fitted:
        saved["result"] = module(inputs)._asdict()
        if hasattr(module, "save"):
            module.save(folder / "head")
            saved["file"] = (folder / "head").read_bytes()
            saved["later"] = module.partial_fit(*more)(inputs)._asdict()
    return saved


def results():
    head, model = evt.GPDC(3).fit(*blobs(45, 4)), evt.attach(small_cnn()).fit(images(30, 0))
    new = images(3, 3)
    return [head(QUERIES), head.statistics(QUERIES), model(new[0]), model.embed(new)]


def training(folder):
    from lightning_parts import Job, loader, trainer

    from evt_torch.lightning import OpenSetCallback

    callback = OpenSetCallback(unknown=images(6, 4))
    (run := trainer(callback, max_epochs=1)).fit(Job(), loader(30, 0), loader(40, 1))
    run.save_checkpoint(folder / "job.ckpt")
    return {"checkpoint": (folder / "job.ckpt").read_bytes(), "callback": pickle.dumps(callback)}


def shard(folder):
    torch.distributed.init_process_group("gloo", f"file://{folder}/group", world_size=1, rank=0)
    head = evt.GEVC(sharded=True).fit(*blobs(45, 4))
    return {"pickle": pickle.dumps(head), "result": head(QUERIES)._asdict()}


def prepared(folder):
    """Return the photos under `folder` as `photos.SIZE_FLAGS` prepares them, and their classes."""
    steps = transforms.Resize(12), transforms.CenterCrop(10), transforms.ToTensor()
    prepare = transforms.Compose([*steps, transforms.Normalize(0.5, 0.25)])
    paths = sorted(Path(folder).glob("*/*.png"))
    pixels = torch.stack([prepare(Image.open(path)) for path in paths])
    return pixels, [path.parent.name for path in paths]


def write_inputs():
    """Fill the working folder with what the command line reads."""
    photos.write_photos(".")
    shutil.copy(photos.__file__, "nets.py")
    for part in "train", "test":
        pixels, names = prepared(part)
        np.savez(f"{part}.npz", embeddings=photos.features()(pixels), labels=names)


def printed(line):
    from evt_torch.cli import main

    with redirect_stdout(io.StringIO()) as text:
        assert main(line.split()) == 0
    return text.getvalue()


def command_line_case(network, flags="", change=None):
    """Fit a head on the command line, and record its answers there and in Python."""
    model = f"--model nets.py:{network}"
    printed(f"fit train -o head --calibration val {model} {photos.SIZE_FLAGS} {flags}")
    attached = evt.attach(getattr(photos, network)(), evt.load("head"))
    if change:
        change(attached).save("head")
    score = f"score head test strangers new_test {model}"
    pixels = torch.cat([prepared(part)[0] for part in ("test", "strangers", "new_test")])
    case = {"network": network, "file": Path("head").read_bytes(), "pickle": pickle.dumps(attached)}
    return case | {"line": score, "csv": printed(score), "result": attached(pixels)._asdict()}


def python_case(network, targets):
    """Fit a model in Python on the `targets` of the photos' classes, and record its answers."""
    pixels, names = prepared("train")
    model = evt.attach(getattr(photos, network)()).fit((pixels, [targets[name] for name in names]))
    model.calibrate(prepared("val")[0]).save("head")
    case = {"network": network, "file": Path("head").read_bytes(), "pickle": pickle.dumps(model)}
    case["result"] = model(prepared("test")[0])._asdict()
    return case | {"class_names": dict(model.class_names), "class_outputs": model.class_outputs}


def with_photos():
    """Return heads from the command line, and heads from Python that have other labels."""
    write_inputs()
    networks = "in_order", "reordered", "many_outputs", "other_classes", "features"
    cases = {network: command_line_case(network) for network in networks}
    cases["reordered, GEVC"] = command_line_case("reordered", "--head gevc")
    cases["taught"] = command_line_case("in_order", change=lambda x: x.partial_fit(prepared("new")))

    files = {}
    for name, fit, score in (
        ("embeddings", "train.npz", "test.npz"),
        ("hub", "train --model timm:resnet18.a1_in1k --crop 32 --head gevc", "test"),
    ):
        printed(f"fit {fit} -o head")
        line = f"score head {score}"
        files[name] = {"file": Path("head").read_bytes(), "line": line, "csv": printed(line)}

    names, numbers = {x: x for x in photos.KNOWN}, {x: i + 1 for i, x in enumerate(photos.KNOWN)}
    labelled = {f"{network}, names": python_case(network, names) for network in networks}
    labelled["reordered, numbers"] = python_case("reordered", numbers)
    return {"command line": cases, "command line only": files, "labelled": labelled}


def answers(model):
    """Return all that a model says about the photos, in plain values."""
    found = {"result": model(["test", "strangers", "new_test"])._asdict()}
    return found | {"class_names": dict(model.class_names), "class_outputs": model.class_outputs}


def models_on_files():
    """Return models that read image files themselves, in each form that they can be saved in."""
    recipe = evt.Preprocessing(12, 10, [0.5], [0.25])
    cases = {}
    for name, network, options in (
        ("data", photos.reordered(), {"labels": "data"}),
        ("outputs", photos.many_outputs(), {"labels": "outputs"}),
        ("set aside", photos.other_classes(), {"labels": "data"}),
        ("no crop", photos.features(), {"crop": False}),
        ("named", "nets.py:in_order", {}),
    ):
        model = evt.attach(network, preprocessing=recipe, **options)
        model.fit("train", calibration="val").partial_fit("new").forget("moss").save("head")
        saved = {"pickle": pickle.dumps(model), "state": pickle.dumps(model.state_dict())}
        saved |= {"file": Path("head").read_bytes(), "network": pickle.dumps(model.classifier)}
        cases[name] = saved | answers(model)
    return cases


def changed_on_the_command_line():
    """Return the head file and its scores after each command that writes one."""
    model = "--model nets.py:reordered"
    table = pd.DataFrame(blobs(90, 4)[0]).add_prefix("x").assign(label=list("abc") * 30)
    table.to_csv("table.csv", sep=";", decimal=",", index=False)
    cases = {}
    for line, scored in (
        (f"fit train -o head --calibration 0.4 {model} {photos.SIZE_FLAGS}", f"test {model}"),
        (f"teach head new {model}", f"test new_test {model}"),
        (f"adapt head --unknown strangers {model}", f"test strangers {model}"),
        ("forget head moss", f"test new_test {model}"),
        ("fit table.csv -o head --calibration 0.3 --head gevc", "table.csv"),
    ):
        printed(line)
        score = f"score head {scored}"
        cases[line] = {"file": Path("head").read_bytes(), "line": score, "csv": printed(score)}
    return {"heads": cases, "table": Path("table.csv").read_bytes()}


def other_objects():
    """Return pickles of all else that the public calls give or take, each with its `repr`."""
    from transformers import ViTImageProcessor

    from evt_torch.lightning import OpenSetCallback
    from evt_torch.sklearn import NoveltyDetector

    z, labels = blobs(45, 4)
    head = evt.GEVC().fit(z, labels)
    verdict = head(QUERIES)
    recipe = evt.Preprocessing(12, 10, value_range=(0, 9))
    unreadable_processor = ViTImageProcessor(size={"height": 8, "width": 8}, rescale_factor=0.1)
    model = evt.attach(photos.in_order(), preprocessing=unreadable_processor, labels="data")
    plain = {
        "explanation": head.explain(QUERIES[:2]),
        "audit": head.audit(),
        "curve": evt.metrics.roc_curve(verdict.score[:6], verdict.score[6:]),
        "rates": evt.metrics.rejection_rate_by_class(verdict.unknown, [0, 1] * 6),
        "recipe": recipe,
        "warning": evt.DataWarning("a text"),
        "network": evt.attach("nets.py:in_order").network,
        "class names": model.fit("train").class_names,
    }
    detector = NoveltyDetector(calibration=0.5).fit(z)
    return {
        "plain": {name: (pickle.dumps(x), repr(x)) for name, x in plain.items()},
        "processor": {"pickle": pickle.dumps(model)} | answers(model),
        "detector": (pickle.dumps(detector), detector.p_values(QUERIES)),
        "callback": pickle.dumps(OpenSetCallback(unknown="strangers", preprocessing=recipe)),
    }


def embedded():
    """Return what `embed` gives in each saved form, and the answers of a fit on it."""
    recipe = evt.Preprocessing(12, 10, [0.5], [0.25])
    model = evt.attach("nets.py:reordered", preprocessing=recipe)
    train = model.embed("train")
    train.save("train.npz")
    saved = {"file": Path("train.npz").read_bytes(), "pickle": pickle.dumps(train)}
    return saved | answers(model.fit(train, calibration="val"))


def wide_head(folder):
    """Return the forms of a head with fewer rows than columns, whose file holds no statistics."""
    z, labels = blobs(90, 130)
    head = evt.Fused().fit(z[:30], labels[:30]).calibrate(z[30:60])
    return forms(head, z[75:], (z[60:75], labels[60:75]), folder)


SUBJECT = r"([a-z]+/[0-9]+)\.png"  # of each photo


def model_forms(model, **saving):
    """Return every saved form of a model that reads the photos, with its answers."""
    model.save("head", **saving)
    saved = {"pickle": pickle.dumps(model), "state": pickle.dumps(model.state_dict())}
    return saved | {"file": Path("head").read_bytes(), "summary": model.summary()} | answers(model)


JOINED = {
    "groups": (photos.reordered, {}),
    "auto": (photos.staged_classifier, {"layer": "auto"}),
    "listed": (photos.staged_classifier, {"layer": ["1:std", "2", "last"]}),
    "two networks": (lambda: [photos.staged_classifier(), photos.other_staged()], {}),
    "two by name": (lambda: ["nets.py:staged_classifier", "nets.py:other_staged"], {}),
}


def joined_models():
    """Return models with groups, joined layers or several networks, and what their `embed` gave."""
    recipe = evt.Preprocessing(12, 10, [0.5], [0.25])
    cases = {}
    for name, (build, options) in JOINED.items():
        model = evt.attach(build(), preprocessing=recipe, labels="data", **options)
        unfitted = pickle.dumps(model)
        model.embed("train").save("train.npz")
        groups = SUBJECT if name == "groups" else None
        model.fit("train", calibration="val", groups=groups)
        cases[name] = model_forms(model) | {"unfitted": unfitted, "groups": groups}
        cases[name]["train.npz"] = Path("train.npz").read_bytes()
        model.embed("test").save("test.npz")
        cases[name]["test.npz"] = Path("test.npz").read_bytes()
        cases[name]["taught"] = answers(model.teach("new"))
    return cases


def packed_networks():
    """Return head files that hold a tiny network of timm, and one of transformers."""
    import timm
    from transformers import ViTConfig, ViTImageProcessor, ViTModel

    torch.save(timm.create_model("test_resnet", num_classes=3).half().state_dict(), "resnet.pt")
    sizes = {"hidden_size": 16, "intermediate_size": 16, "image_size": 8, "patch_size": 4}
    ViTModel(ViTConfig(num_hidden_layers=1, num_attention_heads=1, **sizes)).save_pretrained("vit")
    ViTImageProcessor(size={"height": 8, "width": 8}).save_pretrained("vit")
    recipe = evt.Preprocessing(32, 32)
    cases = {}
    for name, options in (
        ("timm:test_resnet", {"weights": "resnet.pt", "preprocessing": recipe}),
        ("hf:vit", {}),
    ):
        model = evt.attach(name, **options).fit("train", calibration="val")
        model.save("head", with_network=True)
        cases[name] = {"file": Path("head").read_bytes()} | answers(model)
    cases["hf:vit"]["head"] = pickle.dumps(evt.load("head"))
    return cases


def later_results():
    """Return pickles of the results that hold a head or its figures, each with its `repr`."""
    recipe = evt.Preprocessing(12, 10, [0.5], [0.25])
    model = evt.attach(photos.in_order(), preprocessing=recipe, labels="data")
    model.fit("train", calibration="val")
    results = {
        "evaluation": model.evaluate("test", "strangers"),
        "candidates": model.find_candidates(["test", "new", "new_test"]),
        "answers": model.predict("strangers/plum/00.png") + model.predict("test", top=2)[:1],
        "ranking": evt.compare("train", ["nets.py:staged"], preprocessing=recipe),
        "agreement": evt.Agreement(3, 2, 0.5),
        "sources": [evt.FeatureFile("a.csv", labels="kind"), evt.ImageTable("b.csv")],
    }
    return {name: (pickle.dumps(x), repr(x)) for name, x in results.items()}


def main(path):
    torch.manual_seed(0)
    can_learn, new = hasattr(evt.Head, "partial_fit"), images(6, 3)[0] * 1.5
    with TemporaryDirectory() as name:
        folder = Path(name)
        release = {
            "heads": {key: forms(x, QUERIES, MORE_ROWS, folder) for key, x in heads(can_learn)},
            "models": {key: forms(x, new, [images(6, 5)], folder) for key, x in models(can_learn)},
            "images": new,
            "results": [(pickle.dumps(result), result._asdict()) for result in results()],
        }
        if can_learn:
            release |= training(folder) | {"shard": shard(folder)}
        if hasattr(evt.Head, "adapt"):
            path = Path(path).resolve()
            os.chdir(folder)
            release |= with_photos()
        if hasattr(evt.Head, "discover"):
            release["on files"] = models_on_files()
            release["changed"] = changed_on_the_command_line()
            release["others"] = other_objects()
        if hasattr(evt.Embedded, "save"):
            release |= {"embedded": embedded(), "wide": wide_head(folder)}
        if hasattr(evt, "compare"):
            release["joined"] = joined_models()
            release["packed"] = packed_networks()
            release["later results"] = later_results()
    Path(path).write_bytes(lzma.compress(pickle.dumps(release)))


if __name__ == "__main__":
    main(sys.argv[1])
