"""Export, ONNX, `torch.compile` and threads give the eager verdicts."""

import copy
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnxruntime
import pytest
import torch
from networks import Adapted, Net, linear, rows
from onnx_parts import run_onnx
from samples import HEADS, assert_same, blobs, pictures, queries, small_cnn
from torchvision import models
from warned import warns

import evt_torch as evt
from evt_torch import export

needs_exporter = pytest.mark.skipif(torch.__version__ < "2.7", reason="needs torch 2.7")


@pytest.mark.slow
@needs_exporter
@pytest.mark.parametrize(
    ("name", "normalize"), [("GEVC", "none"), ("GPDC", "l2"), ("EVM", "auto"), ("Fused", "auto")]
)
def test_heads_in_onnxruntime(name, normalize, tmp_path, monkeypatch):
    z, labels = blobs()
    z[:4] = z[9]  # a tie between classes
    head = HEADS[name](normalize=normalize).fit(z + 100, labels)
    if name == "Fused":
        head.calibrate(blobs(seed=2)[0] + 100, by_class=True)
    if name == "GEVC":
        head.calibrate(blobs(seed=2)[0] + 100)
        monkeypatch.setattr(export, "ONE_FILE_BYTES", 0)
    if name != "EVM":
        head.adapt(unknown=queries(seed=7)[100:] + 100)
    new = torch.tensor(np.vstack([queries(), z[:5], 1e15 * z[:1]]) + 100)
    evt.export_onnx(head, new[:1], path := tmp_path / "head.onnx")
    assert len(list(tmp_path.iterdir())) == 1 + (name == "GEVC")
    found = run_onnx(path, new)
    assert tuple(found) == evt.Verdict._fields
    torch.testing.assert_close(found, head(new)._asdict(), rtol=1e-2, atol=1e-2)
    new[0, 0], new[1, 1] = torch.nan, torch.inf
    assert run_onnx(path, new[:3])["unknown"].tolist() == [True, True, False]


@pytest.mark.slow
@needs_exporter
def test_the_export_says_if_float32_is_too_coarse(tmp_path):
    def far_from_zero(seed):
        return blobs(seed=seed)[0] + 1e7

    head = evt.GEVC().fit(far_from_zero(0)).calibrate(far_from_zero(2))
    with warns("onnx_differs", samples="calibration samples"):
        evt.export_onnx(head, far_from_zero(3), tmp_path / "head.onnx")


@pytest.mark.slow
@needs_exporter
def test_a_resnet_with_a_new_class_in_onnxruntime(tmp_path):
    resnet = models.ResNet(models.resnet.BasicBlock, [1, 1, 1, 1], num_classes=3)
    model = evt.attach(resnet).fit(pictures(60, 32), calibration=pictures(40, 32))
    model.partial_fit((pictures(20, 32)[0] + 1, torch.full((20,), 8)))
    new = pictures(7, 32)[0] + torch.tensor([0, 0, 0, 1, 1, -2, 9]).view(-1, 1, 1, 1)
    evt.export_onnx(model, new, path := tmp_path / "resnet.onnx")
    assert resnet.training
    assert {-1, 8} < set(model(new).label.tolist())
    for batch in new[:1], new:
        found = run_onnx(path, batch)
        assert tuple(found) == evt.Prediction._fields
        torch.testing.assert_close(found, model(batch)._asdict(), rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@needs_exporter
@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.filterwarnings("ignore:While compiling")
def test_torch_export_with_a_dynamic_batch(strict, tmp_path):
    model = evt.attach(small_cnn().eval(), evt.GEVC(per_class=True), layer="2").fit(pictures())
    model.adapt(unknown=pictures(9)[0] + 1)
    new, batch = 2 * pictures(9)[0], {0: torch.export.Dim("batch")}
    program = torch.export.export(model, (new[:2],), dynamic_shapes=(batch,), strict=strict)
    torch.export.save(program, tmp_path / "model.pt2")
    exported = torch.export.load(tmp_path / "model.pt2").module()
    for images in new[:1], new:
        torch.testing.assert_close(exported(images)._asdict(), model(images)._asdict())


@needs_exporter
def test_a_failed_export_leaves_the_old_file(tmp_path):
    (path := tmp_path / "head.onnx").write_text("old")
    head = evt.GEVC().fit(*blobs())
    for message, module, example in [
        ("not fitted", evt.GEVC(), queries()),
        ("5 dimensions", head, queries(columns=5)),
        ("is empty", head, queries()[:0]),
        (r"evt\.attach", small_cnn(), pictures()[0]),
    ]:
        with pytest.raises((RuntimeError, TypeError, ValueError), match=message):
            evt.export_onnx(module, example, path)
    assert path.read_text() == "old"


@pytest.mark.slow
@needs_exporter
def test_compile_captures_the_network_once_and_follows_the_head():
    graphs = []

    def backend(graph, _):
        graphs.append(graph.code)
        return graph.forward

    torch.compiler.reset()
    model = evt.attach(small_cnn()).fit(pictures())
    compiled = torch.compile(model, backend=backend)
    for alpha in 0.05, 0.5, 0.9:
        model.alpha, (images, _) = alpha, pictures(9)
        assert_same(compiled(images), model(images))
    assert sum("conv2d" in code and "linear" in code for code in graphs) == 1
    assert all(m.training and not m._forward_hooks for m in model.classifier.modules())


@pytest.mark.slow
def test_threads_share_a_model_even_in_training_mode(backend):
    model = evt.attach(small_cnn(), evt.Fused(backend=backend)).fit(pictures())
    batches = [pictures(size % 7 + 1)[0] for size in range(200)]
    expected, state = list(map(model, batches)), copy.deepcopy(model.state_dict())
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(6) as pool:
            found = list(pool.map(model, batches))
    finally:
        sys.setswitchinterval(interval)
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)
    assert_same(model.state_dict(), state)
    assert all(m.training and not m._forward_hooks for m in model.classifier.modules())


class Masked(Net):
    def forward(self, x, mask=None):
        return self.fc(self.body(x * mask))


@pytest.mark.slow
@needs_exporter
@pytest.mark.parametrize(
    "build",
    [
        lambda: Net(fc=torch.nn.Identity()),
        lambda: Net(fc=Adapted()),
        lambda: Net(lambda n, z: n.fc(z).sigmoid()[:, 0], fc=linear(1)),
        lambda: Masked(fc=linear()),
    ],
)
def test_other_kinds_of_network_in_onnxruntime(build, tmp_path):
    network, (x, y) = build(), rows(90)
    batch = {"x": x, "mask": (torch.rand(90, 40) > 0.2).float()}
    head = None if isinstance(network.fc, torch.nn.Identity) else evt.GEVC()  # it exports faster
    model = evt.attach(network, head).fit(batch | {"label": y + 1}).forget(2)
    evt.export_onnx(model, batch, tmp_path / "model.onnx")
    new = {name: value[:7] * 1.3 for name, value in batch.items()}
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    names = [given.name for given in session.get_inputs()]
    assert names == (["x", "mask"] if isinstance(network, Masked) else ["images"])
    found = session.run(None, {name: new.get(name, new["x"]).numpy() for name in names})
    torch.testing.assert_close(
        list(map(torch.tensor, found)), list(model(new)), rtol=1e-3, atol=1e-3
    )


@pytest.mark.slow
@needs_exporter
@pytest.mark.filterwarnings("ignore:torch.(ao.)?quantiz")
def test_what_cannot_be_exported_says_why(tmp_path):
    quantised = torch.ao.quantization.quantize_dynamic(Net(fc=linear()).eval(), {"fc"})
    branching = Net(lambda n, z: n.fc(z) if z.sum() > -1e9 else z, fc=linear())
    for message, network in {"quantised layers": quantised, "cannot export": branching}.items():
        with pytest.raises(RuntimeError, match=message):
            evt.export_onnx(evt.attach(network).fit(rows()), rows()[0], tmp_path / "model.onnx")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
@needs_exporter
def test_export_and_compile_before_any_pass():
    network, (x, y) = Net(fc=linear()).eval(), rows(60)
    head = evt.GEVC().fit(network.body(x), y)
    expected = evt.attach(network, head)(x + 1)
    exported = torch.export.export(evt.attach(network, head), (x,)).module()
    torch.testing.assert_close(exported(x + 1), expected)
    assert_same(torch.compile(evt.attach(network, head), backend="eager")(x + 1), expected)
    with pytest.raises(RuntimeError, match="one batch first"):
        torch.export.export(evt.attach(Net(fc=torch.nn.Identity()), head), (x,))


@pytest.mark.slow
@needs_exporter
def test_compile_with_a_graph_break_or_a_dict():
    network = Masked(fc=linear())
    network.body.register_forward_hook(lambda *_: torch._dynamo.graph_break())
    batch = {"x": rows()[0], "mask": torch.rand(240, 40)}
    head = None if isinstance(network.fc, torch.nn.Identity) else evt.GEVC()  # it exports faster
    model = evt.attach(network, head).fit(batch)
    torch.compiler.reset()
    assert_same(torch.compile(model, backend="eager")(batch), model(batch))


@pytest.mark.slow
@needs_exporter
def test_a_compiled_part_is_exported(tmp_path):
    network, (x, y) = Net(fc=torch.compile(linear(), backend="eager")), rows(60)
    model = evt.attach(network).fit((x, y))
    evt.export_onnx(model, x, tmp_path / "model.onnx")
    found = run_onnx(tmp_path / "model.onnx", x[:3] + 1)
    torch.testing.assert_close(found, model(x[:3] + 1)._asdict(), rtol=1e-3, atol=1e-3)
