"""Every call of a model runs on the simulated GPU, in deterministic mode, as it does on the CPU."""

from contextlib import nullcontext

import photos
import pytest
import torch
from every_call import KINDS, attached, fitted, results_of_every_call
from PIL import Image

import evt_torch as evt
from evt_torch.search import backends
from scripts.common.simulated_gpu import DEVICE, SimulatedMachine

pytestmark = pytest.mark.usefixtures("in_photos", "deterministic")


@pytest.fixture(autouse=True)
def _without_faiss(monkeypatch):
    monkeypatch.setattr(backends, "_faiss_backend", lambda: None)


def assert_matches(found, expected):
    torch.testing.assert_close(found, expected, rtol=2e-3, atol=2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::evt_torch.OpenSetWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_every_call(kind):
    expected = results_of_every_call(fitted(kind, "cpu"))
    with SimulatedMachine():
        model = fitted(kind, "cuda")
        assert model.head.device == DEVICE
        model.save("head")
        found = results_of_every_call(model)
        reopened = attached(kind, "cuda", evt.load("head"))("test").score.cpu()
        found["tensors"] = tuple(x.cpu() for x in found["tensors"])
        found["neighbours"] = found["neighbours"].cpu()
    assert_matches(found, expected)
    assert_matches(reopened, attached(kind, "cpu", evt.load("head"))("test").score)


@pytest.mark.slow
def test_compare_groups_and_sorting():
    def results(device):
        networks = [photos.staged(), photos.other_staged()]
        options = {"preprocessing": evt.Preprocessing(16, 16), "output": "embedding"}
        ranking = evt.compare("train", networks, device=device, **options)
        model = attached("classifier", device).fit("train", groups=r"\d+")
        model.calibrate("val", groups=list(range(100, 130)) * 2, by_class=True)
        counts = evt.sort_into(model.predict("test"), device)
        return sorted(row.auroc for row in ranking), model.head.threshold, counts

    expected = results("cpu")
    with SimulatedMachine():
        assert_matches(results("cuda"), expected)


def test_the_weights_on_the_gpu_are_compared_with_those_of_the_fit():
    fitted("classifier", "cpu").save("head")
    other = photos.in_order()
    other[0].weight.neg_()
    with SimulatedMachine(), pytest.raises(ValueError, match="other weights"):
        evt.attach(other.to(DEVICE), evt.load("head"))


@pytest.mark.parametrize(
    "operation",
    [lambda x: x.kthvalue(1), lambda x: x.cumsum(0), lambda x: x.median(dim=0)],
)
def test_the_simulation_refuses_what_cuda_does(operation):
    with SimulatedMachine(), pytest.raises(RuntimeError, match="deterministic"):
        operation(torch.ones(3, device=DEVICE))


@pytest.mark.parametrize("workers", [0, pytest.param(1, marks=pytest.mark.gpu)])
@pytest.mark.parametrize("grey_channels", [0, 1, 3])
def test_images_go_up_as_bytes_and_become_the_same_pixels(grey_channels, workers):
    statistics = ([0.4], [0.3]) if grey_channels == 1 else ()
    preprocessing = evt.Preprocessing(12, (9, 10), *statistics, grey_channels=grey_channels)
    files = [f"test/sky/{number:02}.png" for number in range(20)]
    expected = torch.stack([preprocessing(Image.open(file)) for file in files])
    network = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.PReLU(init=1))
    options = {"preprocessing": preprocessing, "output": "embedding", "workers": workers}
    with nullcontext() if workers else SimulatedMachine() as machine:
        model = evt.attach(network, device="cuda", batch_size=8, **options)
        found = model.embed(files).embeddings.cpu()
    assert torch.equal(found, expected.flatten(1))
    assert workers or machine.uploaded == [torch.uint8] * 3
