"""The head that docs/development.md builds has all that the page promises."""

import re
from pathlib import Path

import brute_force
import numpy as np
import pytest
import torch
from samples import assert_same, blobs, pictures, queries, small_cnn
from scipy.spatial.distance import cdist

import evt_torch as evt
from evt_torch._support import Wide
from evt_torch.detectors import Scorer


@pytest.fixture(scope="module")
def kind():
    page = (Path(__file__).parents[2] / "docs/development.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names := {"__name__": "tour"})
    return names["MeanDistance"]


def test_p_values_equal_a_brute_force(kind):
    (z, labels), new = blobs(), queries()
    means = (np.sort(d, axis=1)[:, :5].mean(1) for d in (brute_force.others(z), cdist(new, z)))
    expected = brute_force.survival(*means)
    found = kind(normalize="none").fit(z, labels)(new).p_value
    np.testing.assert_allclose(found[expected > 0], expected[expected > 0], rtol=1e-3)


@pytest.mark.parametrize("per_class", [False, True])
def test_it_calibrates_learns_and_saves(kind, per_class, tmp_path):
    (z, labels), held_out = blobs(), blobs(seed=2)
    head, expected = (kind(normalize="none", per_class=per_class) for _ in range(2))
    head.fit(z[:200], labels[:200]).calibrate(*held_out).save(tmp_path / "head")
    head = evt.load(tmp_path / "head").partial_fit(z[200:], labels[200:]).forget(3)
    expected.fit(z[labels != 3], labels[labels != 3]).calibrate(held_out[0][held_out[1] != 3])
    torch.testing.assert_close(head(queries()), expected(queries()), rtol=1e-3, atol=1e-3)


@pytest.mark.skipif(torch.__version__ < "2.7", reason="needs torch 2.7")
def test_it_attaches_and_exports(kind):
    model, (new, _) = evt.attach(small_cnn().eval(), kind()).fit(pictures()), pictures(5)
    assert_same(model(new).score, model.head(model.embed(new).embeddings).score)
    torch.testing.assert_close(torch.export.export(model, (new,)).module()(new), model(new))


def test_a_wide_field_is_known_as_such_under_postponed_annotations():
    class Postponed(Scorer):
        narrow: "torch.Tensor"
        wide: "Wide | None"

    assert Postponed._wide_fields == ("wide",)
