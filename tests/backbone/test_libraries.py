"""Networks and data from timm, transformers, peft and datasets, built from small configs."""

import os

import datasets
import peft
import pytest
import timm
import torch
import transformers
from PIL import Image
from samples import assert_same, change_spec, pictures
from torch import nn

import evt_torch as evt
from evt_torch.data.spec import EmbeddingSource

SIZES = {
    "hidden_size": 48,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "intermediate_size": 64,
}
VISION = {"image_size": 32, "patch_size": 8, **SIZES}


def tiny(name, **options):
    kind = getattr(transformers, name)
    return kind(kind.config_class(**options)).eval()


def vit(name="vit_tiny_patch16_224", classes=3):
    return timm.create_model(name, num_classes=classes, img_size=32, depth=1).eval()


def sentences(n=24):
    mask = (torch.arange(12) < torch.randint(3, 9, (n, 1))).long()
    return {"input_ids": torch.randint(1, 99, (n, 12)) * mask, "attention_mask": mask}


def clip():
    return tiny("CLIPModel", text_config=SIZES, vision_config=VISION, projection_dim=32)


@pytest.mark.parametrize(
    ("build", "features"),
    [
        (lambda: vit(classes=0), lambda n, x: n(x)),
        (lambda: timm.create_model("mobilenetv3_small_050", num_classes=0), lambda n, x: n(x)),
        (lambda: tiny("Dinov2Model", **VISION), lambda n, x: n(x).pooler_output),
        (lambda: tiny("CLIPVisionModelWithProjection", **VISION), lambda n, x: n(x).image_embeds),
        (clip, lambda n, x: n.visual_projection(n.vision_model(x).pooler_output)),
    ],
)
def test_feature_extractors(build, features):
    network, (x, y) = build().eval(), pictures(12, 32)
    model = evt.attach(network).fit({"pixel_values": x, "label": y + 5})
    torch.testing.assert_close(model.embed(x).embeddings, features(network, x))
    assert_same(model(x).label, y + 5)


def lora(**options):
    config = peft.LoraConfig(r=4, target_modules="all-linear", init_lora_weights=False, **options)
    return peft.get_peft_model(vit(), config)


@pytest.mark.parametrize(
    ("build", "width"),
    [
        (vit, 192),
        (lambda: vit("deit_tiny_distilled_patch16_224"), 2 * 192),
        (lora, 192),
        (lambda: lora(use_dora=True), 192),
        (lambda: tiny("ViTForImageClassification", num_labels=3, **VISION), 48),
    ],
)
def test_fused_gets_a_layer_that_reproduces_the_logits(build, width):
    network, (x, y) = build().eval(), pictures(12, 32)
    model = evt.attach(network).fit((x, y))
    z, output = model.embed(x).embeddings, network(x)
    assert z.shape[1] == width
    logits = model.head.fitted_layer(z.double()).float()
    torch.testing.assert_close(logits, getattr(output, "logits", output), rtol=1e-3, atol=1e-4)


def test_every_form_of_a_batch_gives_the_same_answer():
    network, (x, y) = tiny("ViTForImageClassification", num_labels=3, **VISION), pictures(20, 32)
    batch = {"image": (50 * x).byte(), "pixel_values": x, "labels": y, "path": ["a"] * 20}
    expected, model = evt.attach(network).fit((x, y))(x + 1), evt.attach(network).fit([batch])
    batch["pixel_values"] = x + 1
    feature = transformers.BatchFeature({"pixel_values": x + 1})
    for out in model(batch), model(**batch), model(feature), model((x + 1, y)), model(images=x + 1):
        assert_same(out, expected)


@pytest.mark.parametrize("form", ["lists", "torch", "transform", "stream"])
def test_a_bare_dataset(form):
    network, (x, y) = tiny("ViTForImageClassification", num_labels=3, **VISION), pictures(10, 32)
    raw = [Image.new("RGB", (5 + i, 5)) for i in range(10)]
    data = datasets.Dataset.from_dict(
        {"image": raw, "pixel_values": x.tolist(), "label": y.tolist()}
    )
    data = {
        "lists": data,
        "torch": data.with_format("torch", columns=["pixel_values", "label"]),
        "transform": data.with_transform(
            lambda b: b | {"pixel_values": torch.tensor(b["pixel_values"])}
        ),
        "stream": data.to_iterable_dataset(),
    }[form]
    torch.testing.assert_close(evt.attach(network).embed(data), evt.attach(network).embed((x, y)))


class Wrapper(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, *args, **kwargs):
        return self.inner(*args, **kwargs)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda n: n,
        Wrapper,
        lambda n: peft.get_peft_model(n, peft.LoraConfig(task_type="SEQ_CLS")),
        lambda n: peft.get_peft_model(n, peft.LoraConfig()),
    ],
)
def test_the_attention_mask_is_passed_on(wrap):
    network, batch = tiny("BertForSequenceClassification", vocab_size=99, **SIZES), sentences()
    expected = network(**batch).logits
    model = evt.attach(wrap(network)).fit([batch | {"labels": torch.arange(24) % 2}])
    by_position = model(batch["input_ids"], attention_mask=batch["attention_mask"])
    for out in model(batch), model(**batch), by_position:
        torch.testing.assert_close(out.logits, expected)


def test_padding_does_not_enter_a_mean_over_tokens():
    network, batch = tiny("BertModel", vocab_size=99, **SIZES), sentences()
    model = evt.attach(network, layer="encoder")
    shorter = {name: x[:, :9] for name, x in batch.items()}
    torch.testing.assert_close(model.embed(batch).embeddings, model.embed(shorter).embeddings)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: transformers.ViTModel(transformers.ViTConfig(**VISION), add_pooling_layer=False),
        lambda: transformers.DeiTModel(transformers.DeiTConfig(**VISION), add_pooling_layer=False),
        lambda: tiny("ViTMSNModel", **VISION),
        lambda: timm.create_model("test_vit", num_classes=0, global_pool="", img_size=32),
    ],
)
def test_a_transformer_with_no_pooler_is_read_at_its_class_token(build, tmp_path):
    network, (x, y) = build().eval(), pictures(12, 32)
    tokens = network(x)
    tokens = getattr(tokens, "last_hidden_state", tokens).detach()
    model = evt.attach(network).fit((x, y))
    model.save(tmp_path / "head")
    for reader in model, evt.attach(network, evt.load(tmp_path / "head")):
        torch.testing.assert_close(reader.embed(x.split(5)).embeddings, tokens[:, 0])
        assert "class token" in reader.summary()

    # A head as earlier releases saved it, and one that was fitted on their embeddings.
    change_spec(model.head, source=EmbeddingSource(*model.source[:8]), probe=None)
    for head in model.head, evt.GEVC().fit(tokens.mean(dim=1)):
        found = evt.attach(network, head).embed(x).embeddings
        torch.testing.assert_close(found, tokens.mean(dim=1))


@pytest.mark.parametrize("change", [{"input_size": (3, 32, 48)}, {"crop_pct": 1.15}])
def test_timms_rare_transforms_are_its_own(change, monkeypatch):
    network = timm.create_model("test_resnet")
    network.pretrained_cfg |= change
    monkeypatch.setattr(timm, "create_model", lambda *_, **__: network)
    image = Image.effect_noise((90, 70), 60).convert("RGB")
    expected = timm.data.create_transform(**timm.data.resolve_model_data_config(network))(image)
    assert_same(evt.attach("timm:test_resnet").preprocessing(image), expected)


def test_what_transformers_cannot_give_as_one_image_tensor_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"name it as timm:resnet18\.a1_in1k"):
        evt.attach("hf:timm/resnet18.a1_in1k")
    pytest.importorskip("transformers", "4.50")  # which has both kinds
    transformers.TimmWrapperConfig(architecture="test_resnet").save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="timm:test_resnet"):
        evt.attach(f"hf:{tmp_path}")
    with pytest.raises(ValueError, match="checkpoint of a fixed size"):
        evt.attach(vit(), preprocessing=transformers.Siglip2ImageProcessor())


@pytest.mark.parametrize("before", [None, "0"])
def test_weights_are_never_taken_from_a_pull_request(before, tmp_path, monkeypatch):
    def from_pretrained(*_, **__):
        raise OSError(f"conversion is disabled: {os.environ[name]}")

    name = "DISABLE_SAFETENSORS_CONVERSION"
    monkeypatch.setenv(name, before) if before else monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(transformers.AutoModel, "from_pretrained", from_pretrained)
    for part in transformers.ViTConfig(), transformers.ViTImageProcessor():
        part.save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="conversion is disabled: 1"):
        evt.attach(f"hf:{tmp_path}")
    assert os.environ.get(name) == before
