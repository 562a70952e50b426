"""A head or an attached classifier as an ONNX file, rejection included."""

from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ._support.extras import import_extra
from .classifier import OpenSetClassifier
from .heads import Head
from .inputs.arrays import as_rows
from .inputs.batches import as_images
from .saving.files import atomic_write, require_writable

ONE_FILE_BYTES = 2**31 - 2**27  # protobuf's limit, less room for the graph


def export_onnx(module: Head | OpenSetClassifier, example: Any, path: str | PathLike[str]) -> None:
    """Write `module` to `path`, for any batch size and at its present `alpha`.

    The input is named "embeddings" or "images", and the outputs after the result's fields. From
    ONNX's limit of 2 GB on, the tensors go to a second file, `path` + ".data".

    Args:
        module: A fitted head or attached classifier.
        example: A batch such as `module` takes. Only its dtype and its shape past the batch count.
        path: If the export fails, an earlier file there stays whole.
    """
    if not isinstance(module, Head | OpenSetClassifier):
        raise TypeError(
            f"{type(module).__name__} is neither a head nor an attached classifier; "
            "pass the result of evt.attach(...).fit(...)"
        )
    require_writable(path := Path(path))
    import_extra("onnxscript", "onnx")
    if torch.__version__ < "2.7":
        raise ImportError("export_onnx needs torch 2.7 or later; upgrade torch")
    is_head = isinstance(module, Head)
    batch = as_rows(example, torch.device("cpu")) if is_head else as_images(example)
    if len(batch) == 0:
        raise ValueError("the example is empty; pass a batch of at least one sample")
    # torch would take a batch size of 1 for a constant.
    batch = torch.cat([batch[:1]] * 2).to(next(module.buffers()).device)
    fields = module(batch)._fields  # also raises the usual errors, and finds the final layer

    program: Any = torch.onnx.export(
        _Plain(module),
        (batch,),
        input_names=["embeddings" if is_head else "images"],
        output_names=fields,
        dynamic_shapes=({0: "batch"},),
        dynamo=True,
        verbose=False,
    )
    size = sum(value.const_value.nbytes for value in program.model.graph.initializers.values())
    with atomic_write(path) as draft:
        program.save(draft, external_data=size > ONE_FILE_BYTES)
        for tensors in draft.parent.glob("*.data"):
            if tensors != draft:
                tensors.replace(path.resolve().with_name(tensors.name))


class _Plain(nn.Module):
    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module, self.training = module, False

    def forward(self, batch: Tensor) -> tuple[Tensor, ...]:
        return tuple(self.module(batch))
