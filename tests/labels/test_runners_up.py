"""`top=` ranks the classes by the rule that gives the label."""

import numpy as np
import photos
import pytest
from cli_parts import table
from samples import blobs
from scipy.spatial.distance import cdist

import evt_torch as evt

pytestmark = pytest.mark.usefixtures("in_photos")

NETWORK = f"--model {photos.__file__}:reordered"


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
