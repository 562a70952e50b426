"""Taking logits and embeddings from a network that is not ours."""

from .batches import iterate_batches
from .layers import Tap, named_layer, require_head_layer, unwrap
from .run import Outputs, device_of, run

__all__ = [
    "Outputs",
    "Tap",
    "device_of",
    "iterate_batches",
    "named_layer",
    "require_head_layer",
    "run",
    "unwrap",
]
