"""The inner layers that `layer="auto"` tries, found by their depth and not by their names.

A layer's depth is the number of layers with weights that have run when it ends.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import nn

from ...data import NetworkInputs
from ...data.spec import CANDIDATES, EmbeddingSource
from ...data.spec.joining import Part
from ..forward_pass import hooked_pass
from ..layers import has_matrix
from ..pooling import activations_in, as_map
from .recording import hookable

STAGES = 4  # as in a ResNet, whose stages end near the quarters of its depth
LARGEST_BLOCK = 0.5  # of the depth; a larger module is no stage, but holds several


class Ending(NamedTuple):
    """The end of a call of the layer with this `name`.

    Attributes:
        has_rows: Whether it gave activations for each sample.
        is_map: Whether those have a height and a width.
    """

    name: str
    depth: int
    has_rows: bool
    is_map: bool


def trace(network: nn.Module, inputs: NetworkInputs) -> list[Ending]:
    """Run the network, and return the calls of its layers in the order in which they ended."""
    endings: list[Ending] = []

    def hook_for(name: str, layer: nn.Module) -> Callable[[Any, Any], None]:
        def hook(_: Any, result: Any) -> None:
            depth = (endings[-1].depth if endings else 0) + has_matrix(layer)
            output = activations_in(result)
            has_rows = output is not None and len(inputs.main) in output.shape[:2]
            is_map = has_rows and as_map(network, layer, result, inputs) is not None
            endings.append(Ending(name, depth, has_rows, is_map))

        return hook

    hooks = {layer: hook_for(name, layer) for name, layer in hookable(network).items()}
    hooked_pass(network, inputs, hooks)
    return endings


def candidate_parts(endings: Sequence[Ending], usual: EmbeddingSource) -> list[Part]:
    """Return the parts of all `CANDIDATES`, for a network with this `usual` embedding."""
    parts = []
    for stage, ending in sorted(_stages(endings, usual).items()):
        poolings = [x for candidate in CANDIDATES.values() for x in candidate.get(stage, ())]
        for pooling in dict.fromkeys(poolings):
            if ending.is_map or pooling == "mean":
                parts.append(Part(ending.name, pooling, stage=stage))
    return parts


def _stages(endings: Sequence[Ending], usual: EmbeddingSource) -> dict[int, Ending]:
    """Return the layer that ends each inner stage. A shallow network has only the later stages."""
    names = [ending.name for ending in endings]
    before = endings[: names.index(usual.layer)]
    between = _between_blocks(endings)
    usable = [x for x in before if x.has_rows and x.depth > 0 and x.name in between]
    maps = [x for x in usable if x.is_map]
    last_at_depth = {x.depth: x for x in maps or usable}  # past any norm and activation
    full_depth = max(last_at_depth, default=0)
    depths = [depth for depth in last_at_depth if depth < full_depth]
    if maps and not depths:  # the usual embedding has only the mean of that map
        depths = [full_depth]

    stages = {}
    for stage in range(STAGES - 1, 0, -1):
        if depths:
            _, nearest = min((abs(x - full_depth * stage / STAGES), x) for x in depths)
            stages[stage] = last_at_depth[nearest]
            depths = [depth for depth in depths if depth < nearest]
    return stages


def _between_blocks(endings: Sequence[Ending]) -> set[str]:
    """Return the layers that run once, and not within a block, where they might be a branch."""
    own_depth: Counter[str] = Counter()
    depth_before = 0
    for ending in endings:
        for name in _ancestors(ending.name):
            own_depth[name] += ending.depth - depth_before
        depth_before = ending.depth

    calls = Counter(ending.name for ending in endings)
    blocks = {name for name in calls if own_depth[name] <= LARGEST_BLOCK * endings[-1].depth}
    return {name for name in calls if calls[name] == 1 and blocks.isdisjoint(_ancestors(name))}


def _ancestors(name: str) -> list[str]:
    steps = name.split(".")
    return [".".join(steps[:end]) for end in range(1, len(steps))]
