"""A record of what every layer took and gave in one pass, from which the embedding is found."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList

from ..._support import is_close
from ...data import NetworkInputs
from ...data.spec import Output
from ..forward_pass import hooked_pass, items_of, main_output, not_run, output_rows
from ..layers import get_layer, has_matrix, layers_by_name
from ..pooling import as_float, pool_input, pool_output

LAST_LAYERS = 3  # a segmenter may run an auxiliary head of two layers after its main one
RESIZING_ERROR = 0.02  # relative; scaling a map up to the image's size moves its mean a little
LEAST_TOLERANCE = 1e-4  # relative; a long float32 sum may round differently in another order
_CLASS_TOKENS = ("cls_token", "class_token")  # as transformers and timm, and torchvision, name it


class Call(NamedTuple):
    """One call of a module. Large activations are kept only as one vector per sample.

    Attributes:
        input: The pooled first input, for a module with a weight matrix in it.
        outputs: The output if it is one vector per sample; else the usual ways to pool it.
        shape: Of the output.
        takes_vectors: Whether the input was one vector per sample.
    """

    name: str
    module: Any
    input: Tensor | None
    outputs: list[Tensor]
    shape: torch.Size
    takes_vectors: bool

    @property
    def gives_vectors(self) -> bool:
        return _is_vectors(self.shape)

    @property
    def width(self) -> int | None:
        return self.outputs[0].shape[1] if self.outputs else None


class Recording(NamedTuple):
    """The `calls` in the order in which they ended, and the network's `output` as rows.

    Attributes:
        layers: The calls of modules that hold a weight matrix and call no other such module.
        declared: What the output is, if its name or shape says so.
        has_averaged_logits: Whether it is a mean of logits for each box, pixel or token.
        class_token: The first of the output's tokens, if it is a vision transformer's class token.
        named: The pooled output of the layer that the user named.
        tolerance: The relative error that the network's precision explains.
        item, n_items: Which item of the network's result is its `output`, and how many there are.
    """

    network: nn.Module
    inputs: NetworkInputs
    calls: list[Call]
    layers: list[Call]
    output: Tensor
    declared: Output | None
    has_averaged_logits: bool
    class_token: Tensor | None
    named: Tensor | None
    tolerance: float
    item: int | None
    n_items: int


def record(
    network: nn.Module, inputs: NetworkInputs, named: str | None, item: int | None = None
) -> Recording:
    """Run one batch with a hook on every module. `named` is the user's layer, if any."""
    calls: list[Call] = []
    pooled: list[Tensor] = []
    dtypes = {torch.float32}
    named_module = None if named is None else get_layer(network, named)

    def hook_for(name: str, module: nn.Module) -> Callable[[Any, Any], None]:
        """Return the hook that notes this module's calls."""
        has_weights = any(map(has_matrix, module.modules()))

        def hook(x: Any, result: Any) -> None:
            """Note one call, with no activation larger than a vector per sample."""
            if module is named_module:
                pooled.append(pool_output(network, module, result, inputs))
            y, _ = main_output(result)
            if not _is_activation(y):
                return
            n = len(inputs.main)
            reads_input = has_weights and _is_activation(x)
            given = pool_input(module, x) if reads_input and len(x) == n else None
            outputs = _pooled_outputs(module, y) if len(y) == n else []
            takes_vectors = reads_input and _is_vectors(x.shape)
            calls.append(Call(name, module, given, outputs, y.shape, takes_vectors))
            dtypes.add(torch.float32 if y.is_quantized else y.dtype)

        return hook

    hooks = {module: hook_for(name, module) for name, module in hookable(network).items()}
    result = hooked_pass(network, inputs.map(torch.clone), hooks)  # it may work in place
    output, declared = main_output(result, item)
    rows = output_rows(network, output, inputs)
    if named is not None and not pooled:
        raise not_run(named)
    weighted = {call.module for call in calls if has_matrix(call.module)}
    innermost = {m for m in weighted if weighted.intersection(m.modules()) == {m}}
    layers = [call for call in calls if call.module in innermost]
    is_averaged = output.ndim >= 2 and not _is_vectors(output.shape)
    may_be_logits = declared is None and is_averaged and _ends_in_scores(layers, output, rows)
    return Recording(
        network,
        inputs,
        calls,
        layers,
        output=rows,
        declared="embedding" if is_averaged else declared,
        has_averaged_logits=is_averaged and (declared == "logits" or may_be_logits),
        class_token=_class_token(network, output),
        named=pooled[-1] if pooled else None,
        tolerance=max(LEAST_TOLERANCE, *(2 * torch.finfo(dtype).eps for dtype in dtypes)),
        item=item,
        n_items=len(items_of(result)),
    )


def _class_token(network: nn.Module, output: Tensor) -> Tensor | None:
    """Return the first token of a sequence, if the network learns one to put before the patches."""
    tokens = [x for name, x in network.named_parameters() if name.endswith(_CLASS_TOKENS)]
    has_one = len(tokens) == 1 and output.ndim == 3 and output.shape[2] == tokens[0].numel()
    return output[:, 0].clone() if has_one else None


def _ends_in_scores(layers: list[Call], output: Tensor, rows: Tensor) -> bool:
    """Return whether a map, whose mean is `rows`, is what a last layer gave, or probabilities.

    Features pass through a normalisation, an activation or a residual sum after that layer.
    """
    last = [call for call in layers[-LAST_LAYERS:] if call.width == rows.shape[1]]
    rows = as_float(rows)
    is_raw = any(is_close(call.outputs[0], rows, RESIZING_ERROR) for call in last)
    values = as_float(output)
    are_probabilities = bool(((values > 0) & (values <= 1)).all())
    return is_raw or (len(last) > 0 and are_probabilities)


def hookable(network: nn.Module) -> dict[str, nn.Module]:
    """Return the modules by name, but for TorchScript and those that compute weights."""
    layers = layers_by_name(network)
    opaque = (
        m for m in layers.values() if isinstance(m, ParametrizationList | torch.jit.ScriptModule)
    )
    skipped = {inner for module in opaque for inner in module.modules()}
    return {name: module for name, module in layers.items() if module not in skipped}


def _is_activation(x: Any) -> bool:
    is_dense = isinstance(x, Tensor) and not x.is_nested and x.layout == torch.strided
    return is_dense and x.ndim > 0 and (x.is_floating_point() or x.is_quantized)


def _is_vectors(shape: torch.Size) -> bool:
    return sum(size > 1 for size in shape[1:]) <= 1


def _pooled_outputs(module: nn.Module, output: Tensor) -> list[Tensor]:
    """Return `output` as `(batch, channels)`, in each way that a network might pool it."""
    if _is_vectors(output.shape):
        return [as_float(output).reshape(len(output), -1).clone()]
    if not has_matrix(module):
        return []
    if not hasattr(module, "kernel_size"):
        x = as_float(output).flatten(1, -2)
        return [x.mean(dim=1), x.amax(dim=1), x[:, 0].clone(), x[:, -1].clone()]
    x = as_float(output).flatten(2)
    is_pointwise = set(module.kernel_size) == {1}  # type: ignore[arg-type]
    # SqueezeNet rectifies its logits. After a wider kernel, that is how features are made.
    return [x.mean(dim=2), x.amax(dim=2), *([x.relu().mean(dim=2)] if is_pointwise else [])]
