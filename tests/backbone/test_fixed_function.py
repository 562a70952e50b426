"""A head assumes that its network is a fixed function of one sample, and checks that."""

import copy
import pickle
from pathlib import Path

import pytest
import torch
from cli_parts import table
from lightning_parts import Job, images, loader, trainer
from PIL import Image
from samples import change_spec, small_cnn
from torch import nn
from torch.nn import functional as F
from warned import warns

import evt_torch as evt
from evt_torch.backbone.backbone import LONG_PASS
from evt_torch.lightning import OpenSetCallback

X, Y = images(90, 0)


def fitted(network=None):
    return evt.attach(network or small_cnn(), labels="data").fit((X, Y), calibration=images(60, 1))


def train(network):
    optimizer = torch.optim.Adam(network.parameters(), 0.03)
    F.cross_entropy(network.eval()(X), Y).backward()
    optimizer.step()


def move_statistics(network):
    with torch.no_grad():
        network.train()(X + 2)


def shift_a_bias(network):
    nn.init.constant_(network[1].bias, 0.3)


def swap_a_layer(network):
    network[2] = nn.GELU()


def load_other_statistics(network):
    network.load_state_dict({"1.running_var": torch.full((8,), 4.0)}, strict=False, assign=True)


CHANGES = [train, move_statistics, shift_a_bias, swap_a_layer, load_other_statistics]
CALLS = {
    "call": lambda model: model(X[:1]),
    "classify": lambda model: model.classify(X[:2]),
    "predict": lambda model: model.predict(X[:2]),
    "embed": lambda model: model.embed(X),
    "calibrate": lambda model: model.calibrate(images(60, 2)),
    "partial_fit": lambda model: model.partial_fit(images(30, 3)),
    "evaluate": lambda model: model.evaluate(images(30, 4)),
    "save": lambda model: model.save("head"),
    "state dict": lambda model: fitted().load_state_dict(model.state_dict()),
    "pickle": lambda model: pickle.loads(pickle.dumps(model))(X[:1]),
}


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("change", CHANGES)
def test_a_single_call_notices_any_change(change):
    model = fitted()
    model(X)
    change(model.classifier)
    with warns("network_changed"):
        model(X[:1])
    assert "not guaranteed, as the network" in " ".join(model.summary().split())
    model.fit((X, Y), calibration=images(60, 1))(X)
    assert "On average at most" in " ".join(model.summary().split())


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.filterwarnings("ignore:(?!the network gives)")
def test_every_call_notices(call):
    model = fitted()
    move_statistics(model.classifier)
    with warns("network_changed"):
        CALLS[call](model)


def test_a_write_that_torch_does_not_count_shows_in_a_long_pass():
    model = fitted()
    model.classifier[1].bias.data += 0.3
    model(X[:1])
    with warns("network_changed"):
        model.predict(X[:LONG_PASS])


def test_an_unchanged_network_is_not_probed_by_single_calls():
    model, sizes = fitted(), []
    model.classifier.register_forward_pre_hook(lambda _, x: sizes.append(len(x[0])))
    model(X[:2]), model.predict(X[:3])
    model.classifier.load_state_dict(model.classifier.state_dict())
    model(X[:4]), model(X[:5])
    assert sizes == [2, 3, 1, 4, 5]


def test_a_head_from_its_file_warns_of_statistics_and_refuses_other_weights():
    model = fitted()
    model.save("head")
    move_statistics(model.classifier)
    with warns("network_changed"):
        evt.attach(model.classifier, evt.load("head"))
    train(model.classifier)
    with pytest.raises(ValueError, match="other weights"):
        evt.attach(model.classifier, evt.load("head"))


def test_a_head_with_no_probe_goes_by_the_weights():
    model = fitted()
    change_spec(model.head, probe=None)
    model(X)
    train(model.classifier)
    with warns("network_changed"):
        model(X)


def folded(network):
    network[0] = nn.utils.fuse_conv_bn_eval(network[0], network[1])
    network[1] = nn.Identity()
    return network


HARMLESS = {
    "float16": lambda x: x.half(),
    "bfloat16": lambda x: x.bfloat16(),
    "saved in bfloat16": lambda x: x.bfloat16().float(),
    "float64": lambda x: x.double(),
    "folded": folded,
    "with a softmax": lambda x: nn.Sequential(x, nn.Softmax(dim=1)),
}


@pytest.mark.parametrize("change", HARMLESS)
def test_what_leaves_the_embeddings_passes(change):
    model = fitted(small_cnn().eval())
    model.save("head")
    other = evt.attach(HARMLESS[change](copy.deepcopy(model.classifier)), evt.load("head"))
    other.evaluate(images(30, 4))
    assert (other(X).unknown == model(X).unknown).float().mean() > 0.9


def test_the_callers_autocast_is_no_change():
    with torch.autocast("cpu", torch.bfloat16):
        model = fitted()
    model.evaluate(images(30, 4))
    assert model.head.provenance.backbone.probe["tolerance"] == 0.01


@pytest.mark.slow
@pytest.mark.parametrize("side", [64, 96])
def test_a_pretrained_network_with_a_sparse_answer_passes_in_half_precision(hub_network, side):
    model = evt.attach(hub_network).fit(torch.randn(8, 3, side, side))
    network = model.classifier
    for cast in network.half, network.bfloat16, network.float:
        cast()
        model.save("head")
    with torch.no_grad():
        network.train()(torch.randn(8, 3, side, side))
    with warns("network_changed"):
        model.save("head")


def test_a_network_that_was_made_under_inference_mode():
    with torch.inference_mode():
        network = small_cnn()
    assert len(fitted(network)(X).score) == len(X)


class Applies(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def with_layer(layer):
    network = small_cnn()
    return network.insert(2, layer)


FAULTS = {
    "dropout": (lambda: Applies(lambda x: F.dropout(x, 0.3)), "random_network"),
    "noise": (lambda: Applies(lambda x: x + torch.randn_like(x)), "random_network"),
    "batch norm": (lambda: nn.BatchNorm2d(8, track_running_stats=False), "depends_on_batch"),
    "centring": (lambda: Applies(lambda x: x - 0.5 * x.mean(dim=0)), "depends_on_batch"),
}


@pytest.mark.parametrize("batch_size", [1, 32])
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.filterwarnings("ignore:(?!the network gives one|a sample's)")
def test_a_fit_notices_a_network_that_is_no_function_of_one_sample(fault, batch_size):
    layer, kind = FAULTS[fault]
    model = evt.attach(with_layer(layer()), evt.GEVC(), batch_size=batch_size)
    with warns(kind) as found:
        model.fit(X[:40] + torch.randn(40, 3, 1, 1))
    assert str(found[0].message)[:30] in model.summary()


def test_one_that_depends_on_its_batch_has_no_guarantee():
    with warns("depends_on_batch"):
        model = fitted(with_layer(FAULTS["batch norm"][0]()))
    assert "not guaranteed" in " ".join(model.summary().split())


def test_embed_and_the_callback_notice_it_too():
    with warns("random_network"):
        evt.attach(with_layer(FAULTS["dropout"][0]())).embed(X)
    job = Job()
    job.net = with_layer(FAULTS["batch norm"][0]())
    with warns("depends_on_batch"):
        trainer(OpenSetCallback(), max_epochs=1).fit(job, loader(48, 0), loader(48, 1))


def test_the_command_line_notices_statistics_that_have_moved(cli):
    Path("net.py").write_text("from samples import small_cnn")
    network = small_cnn()
    torch.save(network.state_dict(), "weights.pt")
    for at, image in enumerate(torch.randint(256, (40, 8, 8, 3), dtype=torch.uint8)):
        Path("images").mkdir(exist_ok=True)
        Image.fromarray(image.numpy()).save(f"images/{at}.png")
    flags = "--model net.py:small_cnn --weights weights.pt"
    cli(f"fit images -o head {flags} --resize 8")
    assert "BatchNorm" not in cli(f"score head images {flags}").err
    move_statistics(network)
    torch.save(network.state_dict(), "weights.pt")
    output = cli(f"score head images {flags}")
    assert output.err.count("BatchNorm") == 1
    assert len(table(output.out)) == 40


def test_a_network_that_works_in_place_or_is_quantised_is_no_fault():
    in_place = small_cnn().insert(0, Applies(lambda x: x.mul_(3).sub_(1)))
    evt.attach(in_place).fit(X.clone())
    network = nn.Sequential(nn.Flatten(), nn.Linear(192, 64), nn.ReLU(), nn.Linear(64, 40))
    quantised = torch.ao.quantization.quantize_dynamic(network)
    assert len(evt.attach(quantised, output="embedding").fit(X)(X).score) == len(X)


def test_the_checks_leave_the_random_generator_alone():
    model = evt.attach(with_layer(Applies(lambda x: x + 0 * torch.randn_like(x)))).fit(X)
    state = torch.get_rng_state()
    model.save("head")
    assert torch.get_rng_state().equal(state)


@pytest.mark.filterwarnings("ignore:.*jit")
@pytest.mark.parametrize("convert", [torch.jit.script, lambda x: torch.jit.trace(x, X)])
def test_torchscript_is_refused_also_from_its_file(convert):
    convert(small_cnn().eval()).save("network.pt")
    with pytest.raises(TypeError, match="TorchScript"):
        evt.attach(torch.jit.load("network.pt"))


def test_crops_that_are_folded_into_the_batch_are_named():
    fold = Applies(lambda x: x.flatten(0, 1))
    network = nn.Sequential(fold, small_cnn(), Applies(lambda x: x.unflatten(0, (-1, 5)).mean(1)))
    with pytest.raises(ValueError, match="5 vectors for each image, as when test-time crops"):
        evt.attach(network).fit((torch.randn(12, 5, 3, 8, 8), Y[:12]))
