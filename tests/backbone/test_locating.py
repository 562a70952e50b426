"""The embedding and the kind of output are found by checking, on every kind of ending."""

import networks
import pytest
import torch
from networks import WIDTH, Adapted, Cosine, Net, linear, rows, trained
from samples import assert_same, pictures, small_cnn
from torch import nn
from torch.nn import functional as F
from torchvision import models
from warned import warns

import evt_torch as evt


def two(finish):
    return Net(finish, a=linear(), b=linear())


def quantised():
    return torch.ao.quantization.quantize_dynamic(Net(fc=linear()).eval(), {"fc"})


def free_cosine(net, z):
    return F.linear(F.normalize(z), F.normalize(net.centres))


CLASSIFIERS = {
    "temperature": (lambda: Net(lambda n, z: n.fc(z) / 2.5, fc=linear()), evt.Fused),
    "softmax": (lambda: Net(lambda n, z: (9 * n.fc(z)).softmax(1), fc=linear()), evt.Fused),
    "sigmoids": (lambda: Net(fc=nn.Sequential(linear(), nn.Sigmoid())), evt.Fused),
    "idle activation": (lambda: Net(fc=nn.Sequential(linear(), nn.Identity())), evt.Fused),
    "some classes": (lambda: Net(lambda n, z: n.fc(z)[:, [7, 1, 4]], fc=linear(9)), evt.Fused),
    "weight norm": (lambda: Net(fc=nn.utils.parametrizations.weight_norm(linear())), evt.Fused),
    "adapter": (lambda: Net(fc=Adapted()), evt.Fused),
    "quantised": (quantised, evt.Fused),
    "mean of logits": (lambda: two(lambda n, z: 0.7 * n.a(z) + 0.3 * n.b(z)), evt.Fused),
    "mean of softmaxes": (
        lambda: two(lambda n, z: n.a(z).softmax(1) + n.b(z).softmax(1)),
        evt.GEVC,
    ),
    "cosine": (lambda: Net(fc=Cosine()), evt.GEVC),
    "bare cosine": (
        lambda: Net(free_cosine, centres=nn.Parameter(torch.randn(3, WIDTH))),
        evt.GEVC,
    ),
    "bare adapter": (
        lambda: Net(lambda n, z: n.fc.base(z) + n.fc.up(n.fc.down(z)), fc=Adapted()),
        evt.GEVC,
    ),
}


@pytest.mark.filterwarnings("ignore:torch.(ao.)?quantiz")
@pytest.mark.parametrize("name", CLASSIFIERS)
def test_classifiers(name):
    build, kind = CLASSIFIERS[name]
    network, (x, _), (new, _) = build().eval(), rows(), rows(20, 1)
    model = evt.attach(network).fit(x)
    out, z = model(new), network.body(new)
    assert type(model.head) is kind
    torch.testing.assert_close(model.embed(new).embeddings, z)
    assert_same(out.label, network(new).argmax(1).masked_fill(out.unknown, -1))
    if kind is evt.Fused:  # up to a temperature, and the rounding of a quantised layer
        ours, theirs = model.head.fitted_layer(z.double()), network(new).double()
        theirs = {"softmax": theirs.log(), "sigmoids": theirs.logit()}.get(name, theirs)
        centred = [(x - x.mean(1, keepdim=True)).flatten() for x in (ours, theirs)]
        assert F.cosine_similarity(*centred, dim=0) > 0.999


def test_layers_that_read_different_activations_are_concatenated():
    network = two(lambda n, z: (n.a(z) + n.b(n.other(n.x))) / 2)
    network.other = nn.Linear(40, WIDTH)
    network.register_forward_pre_hook(lambda n, args: setattr(n, "x", args[0]))
    model, (x, _) = evt.attach(network).fit(rows()[0]), rows(9, 1)
    z = model.embed(x).embeddings
    torch.testing.assert_close(z, torch.cat([network.body(x), network.other(x)], dim=1))
    torch.testing.assert_close(model.head.fitted_layer(z.double()).float(), network(x))


@pytest.mark.parametrize(
    ("finish", "threshold"),
    [
        (lambda n, z: n.fc(z), 0),
        (lambda n, z: n.fc(z)[:, 0], 0),
        (lambda n, z: n.fc(z).sigmoid(), 0.5),
    ],
)
def test_a_single_output(finish, threshold):
    network, (x, _) = Net(finish, fc=linear(1)), rows()
    network.fc.bias.data -= network.fc(network.body(x)).median()
    expected = (network(x).flatten() > threshold).long()
    model = evt.attach(network).fit((x, expected.float()))
    label = model(x).label
    assert_same(label.where(label >= 0, expected), expected)
    assert (label < 0).float().mean() < 0.05
    assert set(model.forget(1)(x).label.tolist()) == {-1, 0}


EXTRACTORS = {
    "removed layer": lambda: Net(fc=nn.Identity()),
    "cut off": lambda: Net().body,
    "rectified": lambda: Net(lambda n, z: n.fc(z).relu(), fc=linear(64)),
    "length one": lambda: Net(lambda n, z: F.normalize(n.fc(z)), fc=linear(64)),
    "projection": lambda: Net(lambda n, z: n.proj(z), proj=linear(64)),
    "by its key": lambda: Net(lambda n, z: {"embeddings": n.fc(z)}, fc=linear(64)),
}


@pytest.mark.parametrize("name", EXTRACTORS)
@pytest.mark.parametrize("layer", [None, "first"])
def test_feature_extractors_take_their_labels_from_the_data(name, layer, tmp_path):
    network, (x, y), (new, truth) = EXTRACTORS[name]().eval(), rows(), rows(60, 1)
    body = getattr(network, "body", network)
    model = evt.attach(network, layer=layer and body[0]).fit((x, y + 70))
    out, features = model(new), network(new)
    features = features["embeddings"] if isinstance(features, dict) else features
    torch.testing.assert_close(model.embed(new).embeddings, body[0](new) if layer else features)
    assert_same(out.label, (truth + 70).masked_fill(out.unknown, -1))
    model.save(tmp_path / "head")
    assert_same(evt.attach(network, evt.load(tmp_path / "head"))(new), out)


def test_a_resnet_without_its_final_layer():
    resnet, (x, _) = models.resnet18().eval(), pictures(4, 32)
    cut = nn.Sequential(*list(resnet.children())[:-1])
    resnet.fc = nn.Identity()
    for network in resnet, cut, cut[:-1]:
        torch.testing.assert_close(evt.attach(network).embed(x).embeddings, resnet(x))


def test_a_head_that_was_fitted_on_features_attaches_to_their_extractor(tmp_path):
    network, (x, y) = Net(fc=nn.Identity()), rows()
    for head in evt.GEVC(), evt.Fused(trained(linear(), network(x).detach(), y)):
        head.fit(network(x), y).save(tmp_path / "head")
        model = evt.attach(network, evt.load(tmp_path / "head"))
        assert_same(tuple(model(x + 1)[1:]), tuple(head(network(x + 1))))


def test_doubt_is_said_and_settled_by_labels_or_the_keyword():
    network, (x, y) = trained(Net(fc=nn.Sequential(linear(), nn.BatchNorm1d(3)))), rows()
    with warns("unclear_output"):
        evt.attach(network).fit(x)
    for model in evt.attach(network).fit((x, y)), evt.attach(network, output="logits").fit(x):
        torch.testing.assert_close(model.embed(x).embeddings, network.body(x))
    plain = Net(fc=linear(64))
    assert_same(evt.attach(plain, output="embedding").embed(x).embeddings, plain(x))
    assert_same(evt.attach(nn.Identity(), evt.GEVC(), output="embedding").fit((x, y))(x).label, y)
    with pytest.raises(ValueError, match="output='features' is not valid"):
        evt.attach(plain, output="features")


def test_logits_with_a_second_way_from_the_input_are_not_passed_off_as_checked():
    network = Net(lambda n, z: {"logits": n.fc(z) * n.x[:, :3]}, fc=linear())
    network.body.register_forward_pre_hook(lambda _, args: setattr(network, "x", args[0].clone()))
    with warns("assumed_layer"):
        evt.attach(network).fit(rows())


def test_fused_takes_no_layer_that_does_not_make_the_logits():
    for network, layer in (Net(fc=Cosine()), None), (Net(fc=linear()), "body.0"):
        assert evt.attach(network, evt.Fused(), layer=layer).fit(rows()).head.fitted_layer is None
    network = Net(fc=linear())
    with warns("other_final_layer"):
        evt.attach(network, evt.Fused(linear())).fit(rows())
    named = evt.attach(network, evt.Fused(), layer="body").fit(rows())
    assert_same(named(rows(9, 1)[0]), evt.attach(network).fit(rows())(rows(9, 1)[0]))


def test_each_fit_checks_again():
    network = Net(fc=linear())
    model = evt.attach(network).fit(rows())
    network.fc = Cosine()
    assert model.fit(rows()).head.fitted_layer is None


def compile_part(cnn):
    return nn.Sequential(nn.Identity(), torch.compile(cnn, backend="eager"))


def compile_in_place(cnn):
    cnn.compile(backend="eager")
    return cnn


def compile_forward(cnn):
    cnn.forward = torch.compile(cnn.forward, backend="eager")
    return cnn


@pytest.mark.skipif(torch.__version__ < "2.6", reason="needs torch 2.6")
@pytest.mark.parametrize("wrap", [compile_part, compile_in_place, compile_forward])
def test_compiled_networks(wrap):
    cnn, data, (new, _) = small_cnn().eval(), pictures(), pictures(5)
    expected = evt.attach(cnn).fit(data)(new)
    (network := wrap(cnn))(new)
    assert_same(evt.attach(network).fit(data)(new), expected)
    graphs = []
    torch.compile(lambda x: x + 1, backend=lambda graph, _: graphs.append(graph) or graph)(new)
    assert graphs, "compiling is switched on again"


def test_checking_leaves_the_random_state_alone():
    x = rows()[0]
    for network in (build() for build in networks.MISREAD_BY_0_2.values()):
        state = torch.get_rng_state()
        evt.attach(network).fit(x)
        assert_same(torch.get_rng_state(), state)


def test_a_loaded_probe_is_kept_for_a_new_fit(tmp_path):
    network, (x, y) = Net(fc=nn.Identity()), rows()
    probe = trained(linear(), network(x).detach(), y)
    evt.attach(network, evt.Fused(probe)).fit((x, y)).save(tmp_path / "head")
    model = evt.attach(network, evt.load(tmp_path / "head")).fit(rows(seed=3))
    assert_same(model.head.fitted_layer.weight, probe.weight.detach())


def test_a_projection_that_ends_in_a_linear_layer_is_doubted_once_labels_show_it():
    network, (x, y) = Net(fc=nn.Sequential(linear(64), nn.ReLU(), nn.Linear(64, 128))), rows()
    with warns("flat_logits"):
        evt.attach(network).fit((x, y))
    assert_same(evt.attach(network, output="embedding").fit((x, y))(x).label, y)
