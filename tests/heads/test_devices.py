"""Device handling, checked without a GPU."""

import pytest
import torch
from every_call import attached, results_of_every_call
from samples import assert_same, blobs, pictures, queries, small_cnn
from torch._subclasses.fake_tensor import FakeTensorMode

import evt_torch as evt


@pytest.fixture(params=[False, True], ids=["pooled", "per_class"])
def head(make_head, request):
    head = make_head(per_class=request.param).fit(*blobs()).calibrate(blobs(seed=2)[0])
    return head.adapt(unknown=queries(seed=7)[100:]) if request.param else head


def test_a_moved_head_answers_on_its_device(head):
    head.to("meta", torch.float16)
    assert {buffer.device.type for buffer in head.buffers()} == {"meta"}
    assert head.fitted.bank.rows.dtype == torch.float32
    assert [(field.device.type, field.shape) for field in head(queries())] == [("meta", (120,))] * 4


@pytest.mark.filterwarnings("ignore:.*copying from a non-meta")
def test_a_state_dict_loads_onto_the_heads_device(head):
    fresh = type(head)().to("meta")
    fresh.load_state_dict(head.state_dict())
    assert {buffer.device.type for buffer in fresh.buffers()} == {"meta"}


@pytest.mark.slow
def test_scoring_stays_on_a_fake_gpu(head):
    """Fake tensors refuse mixed devices, NumPy and any read of a value."""
    with FakeTensorMode(allow_non_fake_inputs=True):
        try:
            torch.empty(2, device="cuda:0")[1:].to("cuda:0")
        except RuntimeError:
            pytest.skip("this build of torch cannot index fake CUDA tensors without a driver")
        head._apply(lambda x: torch.empty(x.shape, dtype=x.dtype, device="cuda:0"))
        verdict = head(torch.empty(5, 8, device="cuda:0"))
    assert {field.device for field in verdict} == {torch.device("cuda:0")}


@pytest.mark.slow
@pytest.mark.parametrize("per_class", [False, True])
def test_fitting_makes_no_tensor_on_the_default_device(make_head, per_class, monkeypatch):
    """With the default device elsewhere, a forgotten `device=` breaks, as it would on a GPU."""
    z, labels = (torch.tensor(x).repeat_interleave(12, dim=0) for x in blobs(90))
    new, head = torch.tensor(queries()), make_head(per_class=per_class, backend="torch")

    def live():
        head.fit(z, labels).calibrate(new).adapt(unknown=new[:9] + 2, traffic=new + 3)
        head.partial_fit(new + 1, labels[:120] + 1)
        return head.forget(3)(new)

    expected = live()
    with monkeypatch.context() as patch, torch.device("meta"):
        patch.setattr(torch.Tensor, "numpy", None)
        verdict = live()
    assert_same(verdict, expected)


@pytest.mark.slow
@pytest.mark.usefixtures("in_photos")
@pytest.mark.filterwarnings("ignore::evt_torch.OpenSetWarning")
@pytest.mark.parametrize("kind", ["many outputs", "chosen layers", "two networks"])
def test_no_call_of_a_model_makes_a_tensor_on_the_default_device(kind):
    def live(model):
        model.fit("train", calibration=0.4, cache="cache").save("head")
        model.embed("val").save("val.npz")
        return results_of_every_call(model.fit("train", calibration="val.npz"))

    expected = live(attached(kind, "cpu"))
    model = attached(kind, "cpu")
    with torch.device("meta"):
        found = live(model)
    torch.testing.assert_close(found, expected)


def test_batches_and_head_follow_the_classifier():
    cnn, (images, _) = small_cnn(), pictures()
    head = evt.attach(cnn).fit(images).head
    prediction = evt.attach(cnn.to("meta"), head)(images)
    assert {field.device.type for field in prediction} == {"meta"}
