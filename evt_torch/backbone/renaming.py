"""Finding a layer or a weight under the name that another version of transformers gives it.

Version 5 renamed the modules of ViT and its relatives in memory. The pairs below follow its table
of conversions. A wrong match cannot pass unnoticed, as the head's probe is checked afterwards.
"""

import re
from collections.abc import Callable, Iterable

from torch import nn

from ..data.spec import EmbeddingSource, plain_name
from ..data.spec.joining import LAST
from .layers import layers_by_name

# A pattern in a name, and a spelling that both versions share. They are applied in this order.
_SPELLINGS = {
    r"(^|\.)(vision_model|model)\.": r"\1",
    r"encoder\.layer\.": "layers.",
    r"attention\.(?:attention|self)\.([qkv])(?:uery|ey|alue)": r"attention.\1_proj",
    r"attention\.output\.dense": "attention.o_proj",
    r"intermediate\.dense": "mlp.fc1",
    r"(\d)\.output\.dense": r"\1.mlp.fc2",
    # Swin and BEiT.
    r"attention\.(?:attention\.|self\.)?(relative_position)": r"\1",
    r"(\d)\.relative_position_bias\.": r"\1.",
    r"(?:encoder\.relative|shared)_position_bias\.": "",
    # SegFormer.
    r"encoder\.(patch_embeddings|layer_norm)\.(\d+)": r"stages.\2.\1",
    r"encoder\.block\.(\d+)": r"stages.\1.blocks",
    r"attention\.self\.sr": "attention.self.sequence_reduction",
    r"attention\.self\.": "attention.sequence_reduction.",
    r"mlp\.dense": "mlp.fc",
    r"layer_norm_1": "layernorm_before",
    r"layer_norm_2": "layernorm_after",
}


def renamer(present: Iterable[str]) -> Callable[[str], str]:
    """Return a function from a saved name to its counterpart among the `present` names.

    A name that is present, or that has no counterpart, stays as it is.
    """
    names = set(present)
    by_spelling = {_shared_spelling(name): name for name in sorted(names)}
    return lambda name: name if name in names else by_spelling.get(_shared_spelling(name), name)


def as_named_in(network: nn.Module, source: EmbeddingSource) -> EmbeddingSource:
    """Return `source` with its layers under the names that they have in this `network`."""
    present = layers_by_name(network)
    is_of_transformers = any(
        base.__module__.startswith("transformers.")
        for kind in set(map(type, present.values()))
        for base in kind.__mro__
    )
    if not is_of_transformers or all(plain_name(name) in present for name in source.layers):
        return source
    rename = renamer(present)
    joining = source.joining
    if joining is not None:
        parts = [part._replace(layer=rename(part.layer)) for part in joining.parts]
        joining = joining._replace(parts=parts)
    if joining is not None and joining.request != "auto":
        items = (item.partition(":") for item in joining.request)
        request = [x if x == LAST else rename(x) + colon + pooling for x, colon, pooling in items]
        joining = joining._replace(request=request)
    more_layers = list(map(rename, source.more_layers))
    return source._replace(layer=rename(source.layer), more_layers=more_layers, joining=joining)


def _shared_spelling(name: str) -> str:
    for pattern, spelling in _SPELLINGS.items():
        name = re.sub(pattern, spelling, name)
    return name
