"""Every call of a model gives on CUDA what it gives on the CPU. Run with `make test-gpu`."""

import pickle
import threading

import photos
import pytest
import torch
from every_call import KINDS, attached, fitted, results_of_every_call
from samples import pictures, small_cnn
from torch.utils.data import DataLoader

import evt_torch as evt

pytestmark = pytest.mark.gpu


@pytest.fixture(autouse=True)
def _without_tf32(monkeypatch):
    """Lets the comparisons be tight. `test_pass_on_devices.py` runs with TF32."""
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)


def assert_matches(found, expected):
    torch.testing.assert_close(found, expected, rtol=2e-3, atol=2e-3, check_device=False)


@pytest.mark.usefixtures("in_photos")
@pytest.mark.filterwarnings("ignore::evt_torch.OpenSetWarning")
@pytest.mark.parametrize("kind", KINDS)
class TestEachKindOfNetwork:
    def test_every_call(self, kind):
        expected = results_of_every_call(fitted(kind, "cpu"))
        assert_matches(results_of_every_call(fitted(kind, "cuda")), expected)

    def test_every_call_with_cuda_as_the_default_device(self, kind):
        expected = results_of_every_call(fitted(kind, "cpu"))
        model = attached(kind, "cuda")
        with torch.device("cuda"):
            found = results_of_every_call(model.fit("train", calibration="val"))
        assert_matches(found, expected)

    @pytest.mark.usefixtures("deterministic")
    def test_every_call_in_deterministic_mode(self, kind):
        first, second = (results_of_every_call(fitted(kind, "cuda")) for _ in range(2))
        torch.testing.assert_close(first, second, rtol=0, atol=0)

    @pytest.mark.parametrize(("first", "second"), [("cuda", "cpu"), ("cpu", "cuda")])
    def test_what_is_saved_on_one_device_opens_on_the_other(self, kind, first, second):
        model = fitted(kind, first)
        expected = model("test")
        model.save("head")
        model.embed("test").save("test.npz")
        from_file = attached(kind, second, evt.load("head"))
        from_state = attached(kind, second)
        from_state.load_state_dict(model.state_dict())
        unpickled = pickle.loads(pickle.dumps(model)).to(second)
        for other in from_file, from_state, unpickled:
            assert other.head.device.type == second
            assert_matches(other("test"), expected)
            assert_matches(other("test.npz").score, expected.score)

    @pytest.mark.parametrize("preprocess", [False, True])
    def test_onnx(self, kind, preprocess):
        onnxruntime = pytest.importorskip("onnxruntime")
        model = fitted(kind, "cuda")
        agreement = evt.export_onnx(model, "test", "model.onnx", preprocess=preprocess)
        if preprocess:
            assert agreement.same_label >= agreement.images - 1
            return
        pixels = torch.randn(5, 3, 10, 10)
        session = onnxruntime.InferenceSession("model.onnx", providers=["CPUExecutionProvider"])
        (score,) = session.run(["score"], {"images": pixels.numpy()})
        torch.testing.assert_close(
            torch.tensor(score), model(pixels).score.cpu(), rtol=0.02, atol=0.1
        )


@pytest.mark.usefixtures("in_textures")
def test_compare():
    def ranking(device):
        networks = [photos.staged(), photos.other_staged()]
        options = {"preprocessing": evt.Preprocessing(16, 16), "output": "embedding"}
        return sorted(row.auroc for row in evt.compare("train", networks, device=device, **options))

    assert ranking("cuda") == pytest.approx(ranking("cpu"), abs=0.01)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("route", ["weights", "autocast"])
@pytest.mark.usefixtures("in_photos")
def test_half_precision(dtype, route):
    expected = fitted("classifier", "cpu").classify("test")
    model = attached("classifier", "cuda")
    if route == "weights":
        model.to(dtype)
    with torch.autocast("cuda", dtype, enabled=route == "autocast"):
        model.fit("train", calibration="val")
        assert_matches(model.classify("test"), expected)
        assert model("strangers").unknown.all()
        assert model("test").unknown.float().mean() < 0.2


def test_a_compiled_model():
    images, labels = pictures()
    model = evt.attach(small_cnn().eval(), device="cuda").fit((images, labels))
    new = pictures()[0].cuda()
    assert_matches(torch.compile(model)(new), model(new))


def test_threads_with_streams_of_their_own():
    images, labels = pictures(300)
    model = evt.attach(small_cnn().eval(), device="cuda").fit((images, labels))
    batches = pictures(160)[0].split(20)
    expected = [model(x).score.cpu() for x in batches]
    found = [None] * len(batches)

    def serve(place):
        with torch.cuda.stream(torch.cuda.Stream()):
            found[place] = [model(batches[place]).score.cpu() for _ in range(10)][-1]

    threads = [threading.Thread(target=serve, args=(place,)) for place in range(len(batches))]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert_matches(found, expected)


def test_a_loader_with_workers_and_pinned_memory():
    network = small_cnn().eval()
    images, labels = pictures(200)
    expected = network[:5](images).detach()
    loader = DataLoader(list(zip(images, labels, strict=True)), 16, num_workers=2, pin_memory=True)
    assert_matches(evt.attach(network, device="cuda").embed(loader).embeddings, expected)
