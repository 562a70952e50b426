"""`save` and `evt.load`."""

import json
import os
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from samples import HEADS, assert_same, blobs, pictures, queries, small_cnn
from torch import nn
from warned import warns

import evt_torch as evt
from evt_torch.saving import head_files


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("heads") / "tête 1.safetensors"


@pytest.mark.slow
@settings(max_examples=25)
@given(
    name=st.sampled_from(list(HEADS)),
    per_class=st.booleans(),
    calibrated=st.booleans(),
    max_bank=st.sampled_from([None, 70]),
    copies=st.sampled_from([1, 12]),
    seed=st.integers(0, 999),
)
def test_saving_changes_nothing(path, backend, name, per_class, calibrated, max_bank, copies, seed):
    head = HEADS[name](alpha=0.1, per_class=per_class, max_bank=max_bank, seed=seed)
    head.fit(*(np.repeat(x, copies, axis=0) for x in blobs(60, seed=seed)))
    if calibrated:
        head.calibrate(blobs(40, seed=1000)[0])
    head.metadata["note"] = "é"
    head.save(str(path))
    loaded = evt.load(path, backend=backend)
    assert (type(loaded), loaded.metadata) == (type(head), {"note": "é"})
    assert_same(loaded.state_dict(), head.state_dict())
    assert_same(loaded(queries()), head(queries()))
    for learner in head, loaded:
        learner.partial_fit(*blobs(30, seed=1001)).forget(3)
    assert_same(loaded(queries()), head(queries()))


def test_a_loaded_fused_head_can_be_fitted_again(path):
    head = HEADS["Fused"]().fit(*blobs())
    head.save(path)
    assert_same(*(h.fit(*blobs(seed=3))(queries()) for h in (head, evt.load(path))))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def half_write(tensors, draft, metadata):
        draft.write_bytes(b"half")
        raise OSError("No space left on device")

    head, path = evt.GEVC().fit(*blobs()), tmp_path / "head.safetensors"
    head.save(path)
    before = path.read_bytes()
    with pytest.raises(RuntimeError, match="not fitted"):
        evt.GEVC().save(path)
    with pytest.raises(FileNotFoundError, match="create it first"):
        head.save(tmp_path / "absent" / "head.safetensors")
    monkeypatch.setattr(head_files, "save_file", half_write)
    with pytest.raises(OSError, match="No space"):
        head.save(path)
    head.metadata["tensor"] = torch.ones(1)
    with pytest.raises(TypeError, match="use only strings"):
        head.save(path)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX permissions")
def test_permissions_are_those_of_an_ordinary_write(tmp_path):
    head, path = evt.GEVC().fit(*blobs()), tmp_path / "head.safetensors"
    head.save(path)
    (tmp_path / "other").touch()
    assert path.stat().st_mode == (tmp_path / "other").stat().st_mode
    path.chmod(0o640)
    head.save(path)
    assert path.stat().st_mode & 0o777 == 0o640


def rewritten(tensors=lambda t: t, config=lambda c: c, **changes):
    def damage(path):
        with safe_open(path, "pt") as saved:
            metadata = saved.metadata()
        metadata["config"] = json.dumps(config(json.loads(metadata["config"])))
        state = {key: x.clone() for key, x in load_file(path).items()}
        save_file(tensors(state), path, metadata | changes)

    return damage


DAMAGE = [
    ("truncated", lambda path: path.write_bytes(path.read_bytes()[:-1])),
    ("truncated", lambda path: path.write_bytes(path.read_bytes()[:99])),
    ("truncated", lambda path: path.write_bytes(b"")),
    ("use load_state_dict", lambda path: torch.save({}, path)),
    ("not an evt_torch head", lambda path: save_file({"w": torch.ones(1)}, path)),
    ("version 4, newer.*upgrade", rewritten(format_version="4")),
    ("configuration .* is damaged", rewritten(format_version="one")),
    ("unknown kind 'Next'.*upgrade", rewritten(config=lambda c: c | {"kind": "Next"})),
    ("format 99.*upgrade", rewritten(config=lambda c: c | {"format": 99})),
    ("is damaged", rewritten(config=lambda c: c | {"layout": {}})),
    ("is damaged", rewritten(config=lambda c: c | {"settings": {"alpha": 7}})),
    ("is damaged.*float16", rewritten(lambda t: {key: x.half() for key, x in t.items()})),
    ("does not exist", lambda path: path.unlink()),
]


@pytest.mark.parametrize(("message", "damage"), DAMAGE, ids=range(len(DAMAGE)))
def test_bad_files_get_a_clear_error(path, message, damage):
    evt.GEVC().fit(*blobs()).save(path)
    damage(path)
    with pytest.raises((FileNotFoundError, ValueError), match=message) as caught:
        evt.load(path)
    assert path.name in str(caught.value)


@pytest.mark.parametrize("layer", [None, "2"])
def test_a_loaded_head_is_ready_on_its_network(path, layer):
    cnn, (images, labels) = small_cnn(), pictures()
    model = evt.attach(cnn, layer=layer).fit(pictures(), calibration=pictures())
    model.partial_fit((images + 1, labels + 3)).save(path)
    assert_same(evt.attach(cnn, evt.load(path))(images + 0.5), model(images + 0.5))
    assert evt.attach(cnn.bfloat16(), evt.load(path))(images).score.isfinite().all()


def test_a_loaded_head_refuses_another_network(path):
    cnn = small_cnn()
    z, labels = evt.attach(cnn).embed(pictures())
    for head, network, layer, message in [
        (evt.attach(cnn, evt.GEVC()).fit(pictures()).head, small_cnn(), None, "other weights"),
        (evt.Fused(cnn[6]).fit(z, labels), small_cnn(), None, "other weights"),
        (evt.GEVC().fit(z), nn.Linear(5, 3), None, "8 dimensions, which no layer"),
        (evt.attach(cnn, layer="2").fit(pictures()).head, nn.Linear(8, 3), None, "no layer '2'"),
        (evt.attach(cnn, layer="2").fit(pictures()).head, cnn, "1", "layer '2', not '1'"),
    ]:
        head.save(path)
        with pytest.raises(ValueError, match=f"does not match this network: .*{message}"):
            evt.attach(network, evt.load(path), layer=layer)


def test_a_head_at_hand_only_warns_since_it_may_be_fitted_again():
    head = evt.attach(small_cnn()).fit(pictures()).head
    with warns("other_network", mismatch=re.compile("other weights")):
        model = evt.attach(small_cnn(), head)
    data = pictures()
    assert_same(model.fit(data)(data[0]), evt.attach(model.classifier).fit(data)(data[0]))


@pytest.mark.slow
def test_more_metadata_than_a_safetensors_header_holds(tmp_path):
    head = evt.GEVC().fit(torch.randn(20, 4))
    head.metadata["training"] = {"files": ["folder/" * 28 + "photo.jpg"] * 560_000}
    head.save(tmp_path / "head.safetensors")
    assert (tmp_path / "head.safetensors").stat().st_size > 100e6
    assert evt.load(tmp_path / "head.safetensors").metadata == head.metadata


@pytest.mark.parametrize("has_layer", [False, True])
def test_a_small_wide_bank_is_saved_without_what_it_determines(path, has_layer):
    labels = torch.arange(200) % 4
    rows = torch.randn(200, 1024) + 3 * torch.eye(4, 1024)[labels]
    layer = torch.nn.Linear(1024, 4)
    layer.weight.data = torch.eye(4, 1024)
    head = evt.Fused(layer if has_layer else None).fit(rows[:150], labels[:150])
    head.partial_fit(rows[150:], labels[150:]).save(path)
    assert path.stat().st_size < 1.2 * rows.nbytes
    loaded, new = evt.load(path), torch.randn(50, 1024)
    torch.testing.assert_close(loaded(new), head(new), rtol=0, atol=0)
    more = new[:3], [7, 7, 7]
    torch.testing.assert_close(loaded.partial_fit(*more)(new), head.partial_fit(*more)(new))


def test_what_a_file_leaves_out_is_still_computed_as_when_it_was_saved():
    head = evt.load(Path(__file__).parents[1] / "saved/head_5_without_statistics.safetensors")
    assert head.fitted.matcher.mahalanobis.noise is not None  # it has a small class
    new = np.random.RandomState(1).normal(size=(12, 128))
    torch.testing.assert_close(
        head(new).score.tolist(), head.metadata["scores"], rtol=1e-4, atol=1e-4
    )
