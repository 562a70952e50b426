"""Running an exported graph."""

import onnx
import onnxruntime
import torch


def run_onnx(path, batch):
    """Return the graph's outputs by name, after checking that it has no float64."""
    graph = onnx.load(path, load_external_data=False).graph
    constants = [x.t for node in graph.node for x in node.attribute]
    casts = [x.i for node in graph.node for x in node.attribute if x.name == "to"]
    types = {*casts, *(x.data_type for x in (*graph.initializer, *constants))}
    assert onnx.TensorProto.DOUBLE not in types
    session = onnxruntime.InferenceSession(path)
    values = session.run(None, {session.get_inputs()[0].name: batch.numpy()})
    return {out.name: torch.tensor(x) for out, x in zip(session.get_outputs(), values, strict=True)}
