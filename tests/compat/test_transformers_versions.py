"""A head opens under another version of transformers, which names a ViT's modules otherwise."""

from pathlib import Path

import pytest
import torch
import transformers
from safetensors.torch import load_file
from samples import change_spec
from write_packed_vits import SIZES, images

import evt_torch as evt
from evt_torch.backbone.renaming import renamer

FILES = sorted(Path(__file__).parents[1].glob("saved/vit_*.safetensors"))


def test_there_are_files_of_both_versions():
    assert {path.name.split("_")[2] for path in FILES} == {"4.57", "5.27"}


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_file_with_its_network_gives_the_same_scores(path, tmp_path):
    head = evt.load(path)
    expected = pytest.approx(head.metadata["scores"], rel=1e-3, abs=1e-4)
    model = evt.attach(head=head)
    assert model(images(1)).score.tolist() == expected
    assert model(model.embed(images(1))).score.tolist() == expected

    model.save(tmp_path / "again")
    model.classifier.save_pretrained(tmp_path)
    packed = evt.load(tmp_path / "again").packed_networks[0]
    assert packed.weights.keys() == load_file(tmp_path / "model.safetensors").keys()
    assert "encoder.layer.0.attention.attention.query.weight" in packed.weights
    assert evt.attach(head=evt.load(tmp_path / "again"))(images(1)).score.tolist() == expected


def test_candidates_whose_names_are_lost_do_not_change_the_embedding():
    config = transformers.ViTConfig(**SIZES, image_size=8, patch_size=4, initializer_range=0.3)
    network = transformers.ViTModel(config, add_pooling_layer=False)
    model = evt.attach(network, evt.GEVC(), layer="auto").fit(images(0))
    expected = model(images(1)).score
    joining = model.source.joining
    parts = [part._replace(layer=f"gone.{part.layer}") for part in joining.parts]
    change_spec(model.head, source=model.source._replace(joining=joining._replace(parts=parts)))
    torch.testing.assert_close(evt.attach(network, model.head)(images(1)).score, expected)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("vit.encoder.layer.3.output.dense.bias", "vit.layers.3.mlp.fc2.bias"),
        ("encoder.layer.3.attention.output.dense", "encoder.layer.3.attention.o_proj"),
        (
            "encoder.layers.1.blocks.0.attention.self.key",
            "encoder.layers.1.blocks.0.attention.k_proj",
        ),
        ("encoder.block.2.1.mlp.dense1.weight", "stages.2.blocks.1.mlp.fc1.weight"),
        ("vision_model.post_layernorm.bias", "post_layernorm.bias"),
    ],
)
def test_a_name_finds_its_counterpart_either_way(old, new):
    assert (renamer([new, "other"])(old), renamer([old, "other"])(new)) == (new, old)
    assert renamer(["other"])(old) == old
