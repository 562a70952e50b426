"""The docstrings behind the API reference are whole, and their examples run."""

import doctest
import inspect
import re
import shutil
from functools import reduce
from pathlib import Path

import numpy as np
import photos
import pytest
from samples import blobs, queries

import evt_torch as evt
import evt_torch.lightning

ROOT = Path(__file__).parents[1]
PAGES = "\n".join(path.read_text("utf-8") for path in sorted(ROOT.glob("docs/reference/*.md")))


def documented():
    """Yield the name of each object in the reference, with the members that its entry lists."""
    for name, options in re.findall(r"^::: evt_torch\.(\S+)((?:\n .*)*)", PAGES, re.MULTILINE):
        yield name
        members = re.search(r"members: \[(.*?)\]", options, re.DOTALL)
        yield from (f"{name}.{x}" for x in re.findall(r"\w+", members[1] if members else ""))


OBJECTS = {name: reduce(getattr, name.split("."), evt) for name in documented()}
CALLS = {name: x for name, x in OBJECTS.items() if inspect.isfunction(x)}
EXAMPLES = [name for name, x in OBJECTS.items() if ">>>" in (x.__doc__ or "")]


def test_the_reference_has_every_public_name():
    modules = evt.metrics, evt.plots, evt.lightning, evt.sklearn
    names = [
        f"{x.__name__.removeprefix('evt_torch.')}.{name}" for x in modules for name in x.__all__
    ]
    assert {*evt.__all__, *names} <= OBJECTS.keys()


def test_each_call_documents_its_arguments_and_its_result():
    assert len(CALLS) > 60
    for name, call in CALLS.items():
        signature = inspect.signature(call)
        for argument in signature.parameters.keys() - {"self"}:
            assert re.search(rf"^ +\**{argument}: ", call.__doc__, re.MULTILINE), (name, argument)
        if signature.return_annotation not in (None, "None"):
            assert re.search("Returns:|Yields:", call.__doc__), name


def test_help_shows_the_names_of_types_and_not_their_unions():
    for name, call in CALLS.items():
        assert "numpy._typing" not in str(inspect.signature(call)), name


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_runs(name, photo_folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(photo_folder, "photos")
    Path("photos/strangers").rename("photos/ood")
    names = {"evt": evt, "np": np, "z_held_out": blobs(seed=2)[0], "z_new": queries()}
    names |= dict(
        zip(("z", "labels", "z_more", "labels_more"), (*blobs(), *blobs(seed=3)), strict=True)
    )
    names |= {"network": photos.in_order(), "transform": evt.Preprocessing(12, 10, [0.5], [0.25])}
    model = evt.attach(names["network"], preprocessing=names["transform"], labels="data")
    names["model"] = model.fit("photos/train", calibration="photos/val")
    test = doctest.DocTestParser().get_doctest(OBJECTS[name].__doc__, names, name, None, 0)
    report = []
    assert doctest.DocTestRunner().run(test, out=report.append).failed == 0, "".join(report)
