"""A head or an attached classifier as an ONNX file, rejection included."""

from __future__ import annotations

import json
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .._environment import import_extra
from .._support import float32_only, subsample
from .._version import __version__
from ..classifier import OpenSetClassifier
from ..data import ImageSet, NetworkInputs, Preprocessing, as_rows, as_source, frames_as_list
from ..data.spec import named_as_json
from ..heads import Head
from ..saving.files import atomic_write, draft_folder, require_writable
from ..saving.records import in_wide_dtype
from ..saving.state_dicts import RECORDS
from .checking import EMBEDDINGS, Agreement, check_calibration_rows, check_example, check_images
from .examples import CHECKED_IMAGES
from .pixels import PixelSteps

ONE_FILE_BYTES = 2**31 - 2**27  # protobuf's limit, less room for the graph
LARGEST_BATCH = 2**31 - 1  # torch 2.7 cannot prove a slice sound for a batch with no bound
CHECKED_SAMPLES = 8  # of the example
TRACED_SHAPE = (61, 83, 3)  # with sides that no recipe has, so that none is taken for a constant
SIDES = ("height", "width")

__all__ = ["CHECKED_IMAGES", "Agreement", "export_onnx"]


def export_onnx(
    module: Head | OpenSetClassifier,
    example: Any,
    path: str | PathLike[str],
    *,
    preprocess: bool = False,
) -> Agreement | None:
    """Write `module` to `path`, for any batch size and at its present `alpha`.

    The input is named "embeddings" or "images", or several after the network's arguments, and the
    outputs after the result's fields, with `risk` and `review` if there is a review rule. From
    ONNX's limit of 2 GB on, the tensors go to a second file, `path` + ".data".

    The graph computes in float32. It is run on the example and on calibration samples, with a
    warning if its results differ from those of `module`.

    The file's metadata holds `alpha`, the `class_names`, and for an attached classifier the
    `preprocessing`, the `network` and the numbering of `labels`. Each value is JSON.

    Args:
        module: A fitted head or attached classifier.
        example: What `module` takes, such as a batch or a path. Only the dtype and the shape past
            the batch count.
        path: The file to write. If the export fails, an existing file is left unchanged.
        preprocess: Put the preprocessing into the graph. Its input "image" is then one uint8 image
            `(height, width, 3)` in RGB, of any size, and each output has one entry. It is run on up
            to 128 images of `example`, which have to be files or images in memory.

    Returns:
        With `preprocess`, how closely the graph agrees with the model on those images.

    Raises:
        ValueError: If the preprocessing is to be exported, but its steps are not known.
        RuntimeError: If the network has quantised layers, branches on values or fixes the batch
            size.
        ImportError: If the extra `onnx` is missing, or torch is older than 2.7.
    """
    if not isinstance(module, Head | OpenSetClassifier):
        raise TypeError(
            f"{type(module).__name__} is neither a head nor an attached classifier; "
            "pass the result of evt.attach(...).fit(...)"
        )
    path = Path(path)
    require_writable(path)
    import_extra("onnxscript", "onnx")
    if torch.__version__ < "2.7":
        raise ImportError("export_onnx needs torch 2.7 or later; upgrade torch")
    with atomic_write(path) as draft:
        agreement = None
        if preprocess:
            agreement = _write_from_pixels(module, example, draft)
        else:
            _write(module, example, draft)
        for tensors in draft.parent.glob("*.data"):
            if tensors != draft:
                tensors.replace(path.resolve().with_name(tensors.name))
    return agreement


def _write_from_pixels(module: Any, example: Any, path: Path) -> Agreement | None:
    """Write the graph with the preprocessing before it, and compare it with the model."""
    steps = PixelSteps(None if isinstance(module, Head) else module.preprocessing)
    images = as_source(frames_as_list(example))
    if not isinstance(images, ImageSet):
        raise ValueError(
            "with preprocess=True the graph is checked on real images; give a file, a folder or "
            "images in memory as the example"
        )
    images = images.select(subsample(range(len(images)), CHECKED_IMAGES))
    answers = module.for_export(module.head).predict(images, progress=False)
    readable = [position for position, answer in enumerate(answers) if answer.error is None]
    if not readable:
        raise ValueError(f"cannot read {answers[0].path}: {answers[0].error}; give other images")
    _write(module, images.select(readable[:CHECKED_SAMPLES]), path)
    if any(file != path for file in path.parent.glob("*.data")):
        raise ValueError(
            "a graph of over 2 GB cannot take the preprocessing; leave out preprocess="
        )
    _put_in_front(steps, path)
    return check_images(path, module, images.select(readable), [answers[at] for at in readable])


def _put_in_front(steps: PixelSteps, path: Path) -> None:
    """Let the graph in `path` take its input from these `steps`."""
    onnx = import_extra("onnx", "onnx")
    sides = dict.fromkeys((0, 1), torch.export.Dim.AUTO)
    with torch.device("cpu"):
        program: Any = torch.onnx.export(
            steps,
            (torch.zeros(TRACED_SHAPE, dtype=torch.uint8),),
            input_names=["image"],
            output_names=["pixels"],
            dynamic_shapes=(sides,),
            dynamo=True,
            verbose=False,
        )
    _remove_source_notes(program.model)
    # Apart from its input, all its names get a prefix, as both graphs count from val_0.
    front = onnx.compose.add_prefix(program.model_proto, "preprocessing.", rename_inputs=False)
    for dimension, name in zip(
        front.graph.input[0].type.tensor_type.shape.dim, SIDES, strict=False
    ):
        dimension.dim_param = name
    rest = onnx.load(path)
    whole = onnx.compose.merge_models(front, rest, [("preprocessing.pixels", "images")])
    onnx.save(whole, path)


def _write(module: Head | OpenSetClassifier, example: Any, path: Path) -> None:
    """Write the graph that starts at the network's input, and check it."""
    if isinstance(module, Head):
        inputs = NetworkInputs((as_rows(example, torch.device("cpu")),), {})
        names = ["embeddings"]
    else:
        reader = module.backbone.reader(module.recipient)
        inputs = reader.first_inputs(example)
        module.backbone.run(module.recipient, None, inputs)  # which shows how the network is called
        if module.source is not None and module.source.takes_dict:
            entries = inputs.in_one_dict().kwargs
            inputs = NetworkInputs((), {k: x for k, x in entries.items() if isinstance(x, Tensor)})
        names = [*reader.signature.names[: len(inputs.args)], *inputs.kwargs]
        names = names if len(names) > 1 else ["images"]
    if len(inputs.main) == 0:
        raise ValueError("the example is empty; pass a batch of at least one sample")
    others = [name for name, x in inputs.kwargs.items() if not _is_batch(x, inputs)]
    if others:
        raise ValueError(
            f"the inputs {others} are not tensors with one entry per sample, as ONNX needs; "
            "fix their values in a wrapper around the network"
        )
    device = next(module.buffers()).device
    inputs = inputs.map(lambda x: x[:CHECKED_SAMPLES].to(device))
    feed = dict(zip(names, (*inputs.args, *inputs.kwargs.values()), strict=True))
    eager = module if isinstance(module, Head) else module.for_export(module.head)
    expected = eager(*inputs.args, **inputs.kwargs)  # also raises the usual errors
    head = module if isinstance(module, Head) else module.head

    # torch would take a batch size of 1 for a constant.
    batch = tuple(torch.cat([x[:1]] * 2) for x in feed.values())
    with float32_only():
        narrow = head.with_records(**{x: in_wide_dtype(getattr(head, x)) for x in RECORDS})
        traced = narrow if isinstance(module, Head) else module.for_export(narrow)
        plain = _Plain(traced, list(inputs.kwargs))
        program = _export(plain, batch, names, [*expected._asdict(), EMBEDDINGS])
    embeddings = _take_embeddings(program.model.graph)
    _remove_source_notes(program.model)
    program.model.metadata_props.update(_describe(module))
    size = sum(value.const_value.nbytes for value in program.model.graph.initializers.values())
    program.save(path, external_data=size > ONE_FILE_BYTES)
    check_example(path, feed, expected)
    with draft_folder(path.parent) as folder:
        check_calibration_rows(program, embeddings, head, feed, folder / "head.onnx")


def _take_embeddings(graph: Any) -> Any:
    """Remove the output that `_Plain` adds, and return the value that the head reads."""
    value = graph.outputs.pop()
    while value.producer() is not None and value.producer().op_type == "Identity":
        copying = value.producer()
        is_needed = len(value.uses()) > 0 or value.is_graph_output()
        value = copying.inputs[0]
        if not is_needed:
            graph.remove(copying, safe=True)
    return value


def _describe(module: Head | OpenSetClassifier) -> dict[str, str]:
    """Return what a program needs to know to use the graph. What is not known is null."""
    if isinstance(module, Head):
        fields: dict[str, Any] = {"class_names": module.class_names}
    else:
        recipe = module.preprocessing
        network = module.network
        fields = {
            "class_names": module.class_names,
            "labels": module.labels,
            "preprocessing": asdict(recipe) if isinstance(recipe, Preprocessing) else None,
            "network": named_as_json(network and network.without_paths()),
        }
    fields |= {"alpha": module.alpha, "evt_torch": __version__}
    return {key: json.dumps(value) for key, value in fields.items()}


def _remove_source_notes(model: Any) -> None:
    """Remove torch's stack traces and the like, which hold the paths of this machine."""
    for graph in model.graph, *model.functions.values():
        graph.metadata_props.clear()
        graph.doc_string = None
        for node in graph.all_nodes():
            node.metadata_props.clear()
            node.doc_string = None


def _is_batch(x: Any, inputs: NetworkInputs) -> bool:
    return isinstance(x, Tensor) and x.shape[:1] == inputs.main.shape[:1]


def _export(plain: nn.Module, batch: tuple[Tensor, ...], names: list[str], fields: Any) -> Any:
    """Trace `plain` into an ONNX program with a free batch size, or say why that fails."""
    remedy = "export the head alone, or a network that torch.onnx.export can take"
    try:
        program: Any = torch.onnx.export(
            plain,
            batch,
            input_names=names,
            output_names=fields,
            dynamic_shapes=(({0: torch.export.Dim("batch", max=LARGEST_BATCH)},) * len(batch),),
            dynamo=True,
            verbose=False,
        )
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0][:200]
        if any("quantized" in type(layer).__module__ for layer in plain.modules()):
            cause = "it has quantised layers"
            remedy = "export it unquantised, and quantise the file"
        raise RuntimeError(f"torch cannot export the network ({cause}); {remedy}") from error
    if isinstance(program.model.graph.inputs[0].shape[0], int):
        raise RuntimeError(f"the network's code fixes the batch size when it is traced; {remedy}")
    return program


class _Plain(nn.Module):
    """Takes the `keywords` of `module` as its last arguments, and returns a plain tuple.

    The embeddings come last in that.
    """

    def __init__(self, module: Head | OpenSetClassifier, keywords: list[str]) -> None:
        super().__init__()
        self.module = module
        self.keywords = keywords
        self.training = False

    def forward(self, *batch: Tensor) -> tuple[Tensor, ...]:
        n = len(batch) - len(self.keywords)
        if isinstance(self.module, Head):
            return *self.module(batch[0])._asdict().values(), batch[0].clone()
        keywords = dict(zip(self.keywords, batch[n:], strict=True))
        prediction, embeddings = self.module.predict_and_embed(batch[:n], keywords)
        return *prediction._asdict().values(), embeddings.clone()
