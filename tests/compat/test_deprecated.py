"""Names that have no job any more still do what they did, with a warning at the caller's line."""

import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch
from PIL import Image
from samples import assert_same, blob_classifier, blobs, pictures, queries, small_cnn
from torchvision.transforms.functional import to_tensor

import evt_torch as evt
from evt_torch.data import NetworkInputs
from evt_torch.stats import LabelMatch

ROOT = Path(__file__).parents[2]
Z, LABELS = blobs()


def deprecated(call):
    with pytest.warns(DeprecationWarning, match="is deprecated") as caught:
        result = call()
    assert [warning.filename for warning in caught] == [__file__]
    return result


def test_an_origin_of_any_shape_is_kept_until_the_next_fit(tmp_path):
    head = evt.GEVC().fit(Z, LABELS)
    expected = head(queries())
    origin = {"network": "ours", "labels": ["a", "b"], "classes": 3, "weights": "best.pt"}
    assert deprecated(lambda: head.origin) == {}
    deprecated(lambda: head.set_origin(origin))
    head.save(tmp_path / "head")
    head = evt.load(tmp_path / "head")
    assert deprecated(lambda: head.origin) == origin
    assert_same(head(queries()), expected)
    assert deprecated(lambda: head.fit(Z).origin) == {}


def test_label_from_logits_skips_forgotten_classes_and_gives_added_ones():
    head = evt.GEVC().fit(Z, LABELS)
    rows = torch.tensor(Z[:60]).float()
    logits, label_of = blob_classifier()(rows), list(range(7))
    found = deprecated(lambda: head.label_from_logits(logits, rows, label_of, False))
    assert found.tolist() == LABELS[:60].tolist()

    head.partial_fit(Z[:30] + 20, [9] * 30).forget(3)
    rows[:5] += 20
    expected = logits.index_fill(1, torch.tensor([3]), -torch.inf).argmax(dim=1)
    expected[:5] = 9
    assert_same(deprecated(lambda: head.label_from_logits(logits, rows, label_of, False)), expected)


def test_added_findings_are_issued_and_saved():
    head = evt.GEVC().fit(Z)
    with pytest.warns((DeprecationWarning, evt.DataWarning)) as caught:
        head.add_findings({"own {key}": "the rows look odd"})
    assert [warning.category for warning in caught] == [DeprecationWarning, evt.DataWarning]
    assert "the rows look odd" in head.summary()


def test_a_given_match_is_used_within_its_block():
    head = evt.Fused()
    head.set_final_layer(blob_classifier())
    match = LabelMatch("reordered", [3, -1, -1, 0, -1, -1, 6], 1.0, 0.3)
    with pytest.warns(DeprecationWarning, match="using_match"), head.using_match(match):
        assert head.fit(Z, LABELS).fitted.matcher.rule.classes.tolist() == [3, 0, 6]
    assert head.fit(Z, LABELS).fitted.matcher.rule.classes.tolist() == [0, 3, 6]


def test_as_viewed_on_a_function_decides_how_files_are_decoded():
    def prepare(image):
        return to_tensor(image)

    def mean_pixel():
        model = evt.attach(torch.nn.Flatten(), output="embedding", preprocessing=prepare)
        return float(model.embed([Image.new("RGBA", (4, 4))]).embeddings.mean())

    assert mean_pixel() == 1  # transparent, and so laid on white
    prepare.as_viewed = False
    assert deprecated(mean_pixel) == 0


@pytest.mark.slow
def test_the_scripts_still_run_under_their_former_paths(tmp_path):
    stubs = sorted(ROOT.glob("scripts/[!_]*.py"))
    assert len(stubs) == 20
    for stub in stubs:
        module = stub.read_text().split('"')[1]
        assert module.endswith(f".{stub.stem}")
        assert find_spec(f"scripts.{module}")
    line = [sys.executable, ROOT / "scripts/incremental.py", "absent"]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)
    assert "python -m scripts.benchmarks.incremental" in done.stderr
    assert "absent must hold one" in done.stderr


def test_the_calls_that_the_packages_tools_made_on_a_model_still_answer():
    images, labels = pictures()
    model = evt.attach(small_cnn()).fit((images, labels))
    expected = model(images)
    outputs = model.run(NetworkInputs((images,), {}))
    rule, best_output = model.read_logits(outputs)
    assert torch.equal(rule.judge(outputs.embeddings, best_output).label, expected.label)
    assert torch.equal(
        model.label_rule().classify(outputs.embeddings, best_output), model.classify(images)
    )
    assert torch.equal(model.in_float32(model.head)(images).score, expected.score)
    assert model.head.provenance.source == model.source
