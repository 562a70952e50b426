"""`attach` reads the right activations."""

import pytest
import torch
from samples import pictures, small_cnn
from torch import nn
from torchvision import models

import evt_torch as evt


def watched(network, name, images, side):
    seen = []
    layer = network.get_submodule(name)
    with layer.register_forward_hook(lambda _, x, y: seen.append((x[0], y)[side])), torch.no_grad():
        network.eval()(images)
    return seen[-1]


def tiny_vit():
    return models.VisionTransformer(32, 8, num_layers=2, num_heads=2, hidden_dim=16, mlp_dim=32)


def tiny_swin():
    return models.SwinTransformer([4, 4], 12, [1, 1], [2, 2], [2, 2])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "final"),
    [
        (models.resnet18, "fc"),
        (models.densenet121, "classifier"),
        (models.mobilenet_v2, "classifier.1"),
        (models.mobilenet_v3_small, "classifier.3"),
        (models.efficientnet_b0, "classifier.1"),
        (models.convnext_tiny, "classifier.2"),
        (tiny_vit, "heads.head"),
        (tiny_swin, "head"),
    ],
)
def test_torchvision_networks(build, final):
    network, (images, _) = build(), pictures(6, side=32)
    model = evt.attach(network)
    embeddings = model.embed(images).embeddings
    assert model.layer == final
    torch.testing.assert_close(embeddings, watched(network, final, images, 0), atol=0, rtol=1e-3)
    model.head.fit(torch.randn(20, embeddings.shape[1]))
    torch.testing.assert_close(model(images).logits, network(images))
    assert model(images[:0]).logits.shape == (0, 1000)


def test_a_final_convolution_serves_as_the_linear_layer():
    network, (images, _) = models.squeezenet1_1(), pictures(3, side=64)
    embeddings = evt.attach(network).embed(images).embeddings
    torch.testing.assert_close(embeddings, watched(network, "features", images, 1).mean((2, 3)))


class Tangled(nn.Module):
    """The final layer is neither the last one listed nor the last one run."""

    def __init__(self, finish):
        super().__init__()
        self.final, self.body, self.side = nn.Linear(5, 3), nn.Linear(4, 5), nn.Linear(4, 7)
        self.finish = finish

    def forward(self, x):
        embeddings = self.body(x)
        logits = self.final(input=embeddings)
        embeddings.zero_()
        return self.finish(logits, self.side(x))


@pytest.mark.parametrize(
    "finish",
    [
        lambda logits, side: logits,
        lambda logits, side: logits.log_softmax(1),
        lambda logits, side: (logits, side),
        lambda logits, side: {"side": side, "logits": logits / 2},
    ],
)
def test_a_users_own_network(finish):
    network, x = Tangled(finish), torch.randn(9, 4)
    model = evt.attach(network)
    for _ in "finding the layer", "using it":
        torch.testing.assert_close(model.embed(x).embeddings, network.body(x))


def test_a_wrapper_that_keeps_some_classes():
    cnn = small_cnn()
    cnn.register_forward_hook(lambda _, x, logits: logits[:, :2])
    assert evt.attach(cnn).fit(pictures()).layer == "6"


@pytest.mark.parametrize(
    ("build", "name", "axes"),
    [
        (models.resnet18, "layer1", (2, 3)),
        (models.resnet18, "avgpool", (2, 3)),
        (models.resnet18, "layer2.1.relu", (2, 3)),
        (tiny_vit, "encoder", 1),
        (tiny_vit, "encoder.layers.encoder_layer_0", 1),
        (tiny_swin, "features", (1, 2)),
    ],
)
def test_a_named_layer_is_pooled(build, name, axes):
    network, (images, _) = build(), pictures(4, side=32)
    expected = watched(network, name, images, 1).mean(axes)
    for layer in name, network.get_submodule(name):
        found = evt.attach(network, layer=layer).embed(images).embeddings
        torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("length", [6, 9])
def test_one_dimensional_feature_maps(length):
    network = nn.Sequential(nn.Conv1d(2, 6, 1), nn.ReLU(), nn.Flatten(), nn.Linear(6 * length, 3))
    x = torch.randn(4, 2, length)
    found = evt.attach(network, layer="1").embed(x).embeddings
    torch.testing.assert_close(found, network[:2](x).mean(2))


class SequenceFirst(nn.Module):
    def __init__(self):
        super().__init__()
        self.gru, self.final = nn.GRU(2, 6), nn.Linear(6, 3)

    def forward(self, x):
        return self.final(self.gru(x.transpose(0, 1))[0][-1])


@pytest.mark.parametrize("batch", [4, 5])
def test_sequences_with_the_batch_second(batch):
    network, x = SequenceFirst(), torch.randn(batch, 5, 2)
    found = evt.attach(network, layer="gru").embed(x).embeddings
    torch.testing.assert_close(found, network.gru(x.transpose(0, 1))[0].mean(0))


@pytest.mark.parametrize("wrap", [nn.DataParallel, lambda m: torch.compile(m, backend="eager")])
def test_wrapped_networks(wrap):
    cnn, (images, _) = small_cnn().eval(), pictures()
    wrapped = wrap(cnn)
    wrapped(images)
    found = evt.attach(wrapped).embed(images).embeddings
    torch.testing.assert_close(found, evt.attach(cnn).embed(images).embeddings)


def test_errors_name_the_remedy():
    with pytest.raises(ValueError, match=r"no layer 'layer_4'.*'layer4'"):
        evt.attach(models.resnet18(), layer="layer_4")
    with pytest.raises(ValueError, match="not part of the classifier"):
        evt.attach(small_cnn(), layer=nn.ReLU())
    with pytest.raises(ValueError, match=r"no final linear layer.*layer="):
        evt.attach(nn.Flatten())
    with pytest.raises(ValueError, match=r"no final linear layer.*layer="):
        evt.attach(nn.Sequential(nn.Conv2d(3, 2, 1), nn.Flatten())).fit(pictures())
    with pytest.raises(ValueError, match=r"for 9 images but gave \(18, 1\)"):
        evt.attach(nn.Sequential(nn.Linear(4, 2), nn.Flatten(0))).fit(torch.randn(9, 4))
    idle = Tangled(lambda logits, side: logits)
    idle.spare = nn.ReLU()
    with pytest.raises(ValueError, match="'spare' did not run"):
        evt.attach(idle, layer="spare").fit(torch.randn(9, 4))
