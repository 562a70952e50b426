"""Networks that take one channel, or whose `forward` returns more than logits."""

import photos
import pytest
import torch
from samples import assert_same
from torch import nn

import evt_torch as evt

pytestmark = pytest.mark.usefixtures("in_photos")

RECIPE = evt.Preprocessing(12, 10, [0.5], [0.25])


def fitted(network=None, **options):
    options = {"preprocessing": RECIPE, "labels": "data"} | options
    return evt.attach(network or photos.reordered(), **options).fit("train", calibration="val")


def test_a_network_of_one_channel_gets_grey_images_unless_it_makes_them_itself():
    network = photos.features()
    network[0] = nn.Conv2d(1, photos.WIDTH, 3)
    model = fitted(network, preprocessing=evt.Preprocessing(12, 10))
    assert (model.preprocessing.grey_channels, len(model.preprocessing.mean)) == (1, 1)
    model.save("head")
    assert_same(evt.attach(network, evt.load("head"))("test"), model("test"))
    network.register_forward_pre_hook(lambda _, x: x[0][:, :1])
    assert fitted(network).preprocessing.grey_channels == 0


class Odd(nn.Module):
    def __init__(self, forward):
        super().__init__()
        network = photos.reordered()
        self.body, self.fc, self.run = network[:3], network[-1], forward
        self.projection = nn.Linear(photos.WIDTH, 40)

    def forward(self, x):
        return self.run(self, self.body(x))


@pytest.mark.slow
@pytest.mark.parametrize(
    "forward",
    [
        lambda m, z: (z.flatten(1), m.fc(z.flatten(1))),
        lambda m, z: [z, None, m.fc(z.flatten(1))],
        lambda m, z: {"feat": z.flatten(1), "out": m.fc(z.flatten(1))},
        lambda m, z: (nn.functional.normalize(z.flatten(1)), m.fc(z.flatten(1))),
        lambda m, z: (m.fc(z.flatten(1)), m.projection(z.flatten(1))),
        lambda m, z: m.fc(z.squeeze()),
        lambda m, z: m.fc(z.squeeze()).log_softmax(dim=1),
    ],
)
@pytest.mark.parametrize("layer", [None, ["body.1:std", "last"]])
def test_an_odd_forward_gives_the_plain_networks_answers(forward, layer):
    fitted(Odd(forward), layer=layer).save("head")
    model = evt.attach(Odd(forward), evt.load("head"))
    plain = fitted(Odd(lambda m, z: m.fc(z.flatten(1))), layer=layer)
    for images in "test", "test/moss/00.png":
        assert model(images).logits.shape[1] == 3
        assert model(images).label.equal(plain(images).label)
        torch.testing.assert_close(model(images).score, plain(images).score, rtol=1e-3, atol=1e-3)


def test_features_beside_a_projection_stay_features():
    network = Odd(lambda m, z: (z.flatten(1), m.projection(z.flatten(1))))
    assert "the network has no classifier" in fitted(network).summary()
