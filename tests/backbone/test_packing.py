"""A head file that holds its network needs no other file, and runs no code."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import transformers
from cli_parts import table
from safetensors import safe_open
from samples import assert_same, change_spec, pictures
from torchvision import models
from warned import warns

import evt_torch as evt

pytestmark = pytest.mark.usefixtures("in_photos")


SIZES = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1, "patch_size": 4}
SIZES |= {"num_attention_heads": 2, "image_size": 8}


def hub_folder(kind):
    text = {key: x for key, x in SIZES.items() if key not in ("patch_size", "image_size")}
    network = {
        "classifier": lambda: transformers.ViTForImageClassification(
            transformers.ViTConfig(**SIZES)
        ),
        "no pooler": lambda: transformers.ViTModel(transformers.ViTConfig(**SIZES), False),
        "clip": lambda: transformers.CLIPModel(
            transformers.CLIPConfig(text_config=text, vision_config=SIZES)
        ),
    }[kind]()
    network.save_pretrained(f"gone/{kind}")
    transformers.ViTImageProcessor(size={"height": 8, "width": 8}).save_pretrained(f"gone/{kind}")
    return f"hf:gone/{kind}"


@pytest.mark.slow
@pytest.mark.parametrize("kinds", [["classifier"], ["no pooler"], ["clip", "classifier"]])
def test_a_file_with_its_network_needs_no_other(cli, kinds, tmp_path):
    flags = [x for kind in kinds for x in ("--model", hub_folder(kind))]
    cli("fit train -o head --calibration val --with-network", *flags)
    expected = evt.attach(flags[1::2]).fit("train", calibration="val")
    shutil.rmtree("gone")
    assert_same(evt.attach(head=evt.load("head"))("test"), expected("test"))
    with safe_open("head", "pt") as file:
        assert f"{tmp_path}/gone" not in json.dumps(file.metadata())

    cli("teach head new")
    evt.attach(head=evt.load("head")).fit("val").save("head")
    assert len(table(cli("score head test").out)) == 60
    evt.attach(head=evt.load("head")).save("head", with_network=False)
    assert not evt.load("head").packed_networks


def test_a_checkpoint_goes_into_the_file_too():
    torch.save(models.shufflenet_v2_x0_5(num_classes=3).state_dict(), "last.pt")
    model, data = evt.attach("shufflenet_v2_x0_5", weights="last.pt"), pictures(12, 32)
    model.fit(data).save("head", with_network=True)
    Path("last.pt").unlink()
    assert_same(evt.attach(head=evt.load("head"))(data[0]), model(data[0]))
    model.classifier.fc.weight.data += 1
    with warns("network_changed"), pytest.raises(ValueError, match="changed since the fit"):
        model.save("head", with_network=True)


@pytest.mark.slow
def test_it_opens_with_the_hub_offline_and_an_empty_cache(hub_network, monkeypatch):
    model = evt.attach(hub_network, preprocessing=evt.Preprocessing(32, 32)).fit("train")
    model.save("head", with_network=True)
    for name in "HF_HOME", "HF_HUB_CACHE", "TORCH_HOME":
        monkeypatch.setenv(name, "empty")
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    line = [sys.executable, "-m", "evt_torch", "score", "head", "strangers"]
    found = [float(row["score"]) for row in table(subprocess.check_output(line, text=True))]
    assert found == pytest.approx(model("strangers").score.tolist(), 1e-2)


def test_such_a_file_runs_no_code(model):
    with pytest.raises(ValueError, match="never causes code to run"):
        model.save("head", with_network=True)
    evt.attach(hub_folder("classifier")).fit("train").save("head", with_network=True)
    Path("evil.py").write_text("open('ran', 'w')")
    head = evt.load("head")
    head.packed_networks[0].configuration.update(auto_map={"AutoModel": "evil.Net"}, model_type="x")
    with pytest.raises(ValueError, match="cannot build"):
        evt.attach(head=head)
    change_spec(head, network=head.provenance.network._replace(name="evil.py:net"))
    with pytest.raises(ValueError, match="may not run"):
        evt.attach(head=head)
    assert not Path("ran").exists()


@pytest.fixture
def packed_head():
    evt.attach(hub_folder("classifier")).fit("train").save("head", with_network=True)
    return evt.load("head")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"intermediate_size": 10**6}, "over the limit of 524,288"),
        ({"intermediate_size": 400_000}, "far larger than the file's"),
        ({"num_hidden_layers": 100_000}, "far larger than the file's"),
        ({"intermediate_size": 64}, r"has the shape \(32,.*asks for \(64,"),
        ({"model_type": "timm_backbone", "backbone": "local-dir:x"}, "from outside the file"),
        ({"backbone_config": {"model_type": "timm_backbone"}}, "from outside the file"),
    ],
)
def test_a_configuration_is_checked_before_it_takes_memory(
    packed_head, monkeypatch, changes, message
):
    packed_head.packed_networks[0].configuration.update(changes)
    monkeypatch.setattr(transformers.PreTrainedModel, "from_pretrained", None)
    with pytest.raises(ValueError, match=message):
        evt.attach(head=packed_head)


@pytest.mark.parametrize("name", ["vit_h_14", "timm:vit_giant_patch14_224"])
def test_a_small_file_cannot_name_a_huge_network(packed_head, name):
    change_spec(packed_head, network=packed_head.provenance.network._replace(name=name))
    with pytest.raises(ValueError, match="far larger than the file's"):
        evt.attach(head=packed_head)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the process's memory map")
def test_an_open_head_does_not_keep_its_file_mapped(packed_head):
    model = evt.attach(head=packed_head)
    assert str(Path("head").resolve()) not in Path("/proc/self/maps").read_text()
    assert len(model("test").label) == 60
