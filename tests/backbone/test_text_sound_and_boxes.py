"""Networks for text, sound, boxes and pixels, and those whose weights or loaders are unusual."""

import warnings
from pathlib import Path

import onnxruntime
import peft
import pytest
import torch
import transformers
from samples import pictures, small_cnn
from torch import nn
from torch.nn.utils import fuse_conv_bn_eval
from torch.utils.data import DataLoader, TensorDataset
from warned import warns

import evt_torch as evt

SIZES = {"hidden_size": 48, "num_hidden_layers": 1, "num_attention_heads": 2}


def sentences(n=24):
    mask = (torch.arange(12) < torch.randint(3, 9, (n, 1))).long()
    return {"input_ids": torch.randint(1, 99, (n, 12)) * mask, "attention_mask": mask}


def masked_mean(tokens, mask):
    return torch.stack(
        [row[is_real].mean(dim=0) for row, is_real in zip(tokens, mask.bool(), strict=True)]
    )


def segmenter(*ending):
    return nn.Sequential(nn.Conv2d(3, 16, 3), nn.ReLU(), nn.Conv2d(16, 4, 1), *ending)


@pytest.mark.parametrize(
    "ending", [[], [nn.Softmax(dim=1)], [nn.Sigmoid()], [nn.Upsample(scale_factor=4)]]
)
def test_scores_for_each_pixel_give_a_warning(ending):
    images, _ = pictures()
    with warns("averaged_logits"):
        evt.attach(segmenter(*ending)).fit(images)
    evt.attach(segmenter(*ending), output="embedding").fit(images)
    evt.attach(segmenter(*ending), layer="1").fit(images)


def test_a_feature_map_gives_no_warning():
    assert evt.attach(segmenter(nn.ReLU())).fit(pictures()[0]).layer == ""


def test_logits_for_each_token_give_a_warning():
    tagger = transformers.BertForTokenClassification(transformers.BertConfig(**SIZES))
    with warns("averaged_logits"):
        evt.attach(tagger).fit([sentences()])


def test_padding_of_sound_changes_nothing():
    layers = {"conv_dim": [16, 16], "conv_stride": [5, 4], "conv_kernel": [10, 4]}
    options = {"feat_extract_norm": "layer", "do_stable_layer_norm": True, **layers, **SIZES}
    network = transformers.Wav2Vec2Model(transformers.Wav2Vec2Config(**options)).eval()
    lengths = torch.randint(300, 600, (12,))
    mask = (torch.arange(1500) < lengths[:, None]).long()
    clips = torch.randn(12, 1500) * mask
    batch = {"input_values": clips, "attention_mask": mask}
    with torch.no_grad():
        alone = [
            network(x[None, :n])[0][0].mean(dim=0) for x, n in zip(clips, lengths, strict=True)
        ]
    model = evt.attach(network).fit([batch])
    torch.testing.assert_close(
        model.embed([batch]).embeddings, torch.stack(alone), atol=1e-4, rtol=0
    )

    # Earlier releases saved no such field, and their banks hold the padded means.
    model.source = type(model.source)(*model.source[:6])
    with torch.no_grad():
        padded = network(clips, attention_mask=mask)[0].mean(dim=1)
    torch.testing.assert_close(model.embed([batch]).embeddings, padded)


class Strided(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.Conv1d(1, 40, 4, stride=4), nn.ReLU())

    def forward(self, x, attention_mask):
        return self.body(x[:, None])


def test_a_mask_of_another_length_is_scaled_with_a_warning():
    network = Strided()
    mask = torch.arange(64) < 4 * torch.randint(4, 12, (20, 1))
    signal = torch.randn(20, 64)
    with warns("mask_too_long"):
        found = evt.attach(network).embed([(signal, mask)]).embeddings
    expected = masked_mean(network(signal, mask).detach().transpose(1, 2), mask[:, ::4])
    torch.testing.assert_close(found, expected)


def test_torchs_own_padding_mask():
    network = nn.TransformerEncoderLayer(40, 2, 16, batch_first=True).eval()
    is_padding = torch.arange(9) >= torch.randint(3, 9, (20, 1))
    batch = {"src": torch.randn(20, 9, 40), "src_key_padding_mask": is_padding}
    with torch.no_grad():
        expected = masked_mean(network(**batch), ~is_padding)
    torch.testing.assert_close(evt.attach(network).embed([batch]).embeddings, expected)


def test_a_text_model_gives_the_mean_of_its_tokens():
    network = transformers.BertModel(transformers.BertConfig(**SIZES)).eval()
    batch = sentences()
    with torch.no_grad():
        tokens, pooled = network(**batch).to_tuple()
    model = evt.attach(network).fit([batch])
    expected = masked_mean(tokens, batch["attention_mask"])
    torch.testing.assert_close(model.embed([batch]).embeddings, expected)
    assert "mean of its tokens" in " ".join(model.summary().split())
    torch.testing.assert_close(evt.attach(network, layer="pooler").embed([batch])[0], pooled)

    with warns("assumed_pooler"):
        found = evt.attach(network, evt.GEVC().fit(pooled)).embed([batch]).embeddings
    torch.testing.assert_close(found, pooled)


class SentenceEncoder(nn.Module):
    """Adds its results to the dict that it is given, as a SentenceTransformer does."""

    def __init__(self):
        super().__init__()
        self.words = nn.Embedding(99, 40)

    def forward(self, input, **kwargs):
        input["token_embeddings"] = tokens = self.words(input["input_ids"])
        input["sentence_embedding"] = (tokens * input["attention_mask"][..., None]).sum(dim=1)
        return input


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:# The axis name")
def test_a_network_that_takes_one_dict(tmp_path):
    network = SentenceEncoder()
    batch = sentences() | {"modality": "text"}
    model = evt.attach(network).fit([(batch, torch.arange(24) % 2)])
    assert len(batch) == 3
    expected = network(dict(batch))["sentence_embedding"].detach()
    torch.testing.assert_close(model.embed([batch]).embeddings, expected)

    model.save(tmp_path / "head.safetensors")
    loaded = evt.attach(network, evt.load(tmp_path / "head.safetensors"))
    new = sentences(5)
    assert torch.equal(loaded(new).score, model(**new).score)
    evt.export_onnx(loaded, batch, tmp_path / "model.onnx")
    runtime = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    (score,) = runtime.run(["score"], {name: x.numpy() for name, x in new.items()})
    torch.testing.assert_close(torch.from_numpy(score), model(new).score, atol=1e-4, rtol=1e-4)


class OwnLoader:
    """Shuffles, drops the last batch, and may flip whole batches, as fastai's loader does."""

    def __init__(self, flips):
        self.dataset = pictures(150)[0]
        self.flips = flips

    def __len__(self):
        return 4

    def __iter__(self):
        for some in torch.randperm(150)[:128].split(32):
            images = self.dataset[some]
            is_flipped = self.flips & (torch.rand(32, 1, 1, 1) < 0.5)
            yield (images.flip(-1).where(is_flipped, images),)


class NoisyLoader(DataLoader):
    def __iter__(self):
        return ((x + 0.1 * torch.randn_like(x),) for (x,) in super().__iter__())


def test_augmentation_in_other_loaders():
    for _ in range(5):
        evt.attach(small_cnn()).fit(OwnLoader(flips=False))
    for loader in OwnLoader(flips=True), NoisyLoader(TensorDataset(pictures()[0]), 16):
        with warns("new_when_read_again"):
            evt.attach(small_cnn()).fit(loader)


def test_a_head_fits_a_network_whose_adapters_were_merged(tmp_path):
    def with_adapters():
        torch.manual_seed(1)
        config = transformers.ViTConfig(image_size=8, patch_size=4, num_labels=3, **SIZES)
        network = transformers.ViTForImageClassification(config)
        lora = peft.LoraConfig(target_modules="all-linear", init_lora_weights=False)
        return peft.get_peft_model(network, lora).eval()

    images, _ = pictures()
    model = evt.attach(with_adapters()).fit(images)
    model.save(tmp_path / "head.safetensors")
    merged = evt.attach(with_adapters().merge_and_unload(), evt.load(tmp_path / "head.safetensors"))
    new = torch.randn(9, 3, 8, 8)
    torch.testing.assert_close(merged(new).score, model(new).score, atol=1e-3, rtol=1e-3)
    with pytest.raises(ValueError, match="other weights"):
        evt.attach(with_adapters().unload(), evt.load(tmp_path / "head.safetensors"))


def test_a_head_fits_a_network_whose_batch_norm_was_folded(tmp_path):
    network = small_cnn().eval()
    network[1].running_var.fill_(3)
    model = evt.attach(network).fit(pictures()[0])
    model.save(tmp_path / "head.safetensors")
    folded = nn.Sequential(fuse_conv_bn_eval(network[0], network[1]), nn.Identity(), *network[2:])
    loaded = evt.attach(folded, evt.load(tmp_path / "head.safetensors"))
    new = torch.randn(9, 3, 8, 8)
    torch.testing.assert_close(loaded(new).score, model(new).score, atol=1e-3, rtol=1e-3)


def test_the_manuals_recipe_for_boxes():
    pytest.importorskip("transformers", "5")  # for this way to configure the backbone
    page = (Path(__file__).parents[2] / "docs/attach.md").read_text("utf-8")
    recipe = page.partition("### Boxes and pixels")[2].split("```")[1].removeprefix("py")
    backbone = transformers.ResNetConfig(
        embedding_size=8, hidden_sizes=[8], depths=[1], out_indices=[1]
    )
    layers = {"encoder_layers": 1, "decoder_layers": 1, "d_model": 32, "num_queries": 5}
    config = transformers.DetrConfig(backbone_config=backbone, num_labels=1, **layers)
    detector = transformers.DetrForObjectDetection(config).eval()
    detector.class_labels_classifier.bias.data[0] = 9  # every query finds an object
    train, held_out, new = torch.randn(3, 12, 3, 32, 32)
    names = {"train_images": train, "held_out_images": held_out, "images": new}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an untrained detector finds the same box five times
        exec(recipe, scope := {"torch": torch, "evt": evt, "detector": detector, **names})
    assert scope["unknown"].shape == (12 * 5,)
    with warns("averaged_logits"):
        evt.attach(detector).embed(train)
