"""A named network as tensors and JSON, so that a head file can hold it and still run no code."""

import json
from itertools import zip_longest
from typing import Any

from torch import nn

from .._environment import import_extra
from ..data.spec import BackboneSpec, NamedNetwork, each_named, is_own_network
from ..saving.packed_networks import PackedNetwork
from .by_name import LoadedNetwork, build, make_whole_image_encoder, model_class
from .checkpoints import Checkpoint
from .ensemble import Ensemble
from .matching import has_fingerprint

# Keys of a configuration that name code, a kernel from the hub, or a path.
_NOT_PACKED = ("auto_map", "attn_implementation", "quantization_config")


def pack_each(network: nn.Module, spec: BackboneSpec) -> list[PackedNetwork]:
    """Return the one or more networks that `spec` describes, to be saved with their head."""
    members = list(network) if isinstance(network, Ensemble) else [network]
    names = each_named(spec.network)
    packed = [_pack(*pair) for pair in zip_longest(members, names)]
    if spec.fingerprint is not None and not has_fingerprint(network, spec):
        raise ValueError("the network's weights have changed since the fit; fit again, then save")
    if spec.preprocessing is None and any(x.name.startswith("hf:") for x in names):
        raise ValueError(
            "the file cannot hold this network's preprocessing, whose steps are not known; attach "
            "it with preprocessing=evt.Preprocessing(...), and fit again"
        )
    return packed


def _pack(network: nn.Module, named: NamedNetwork | None) -> PackedNetwork:
    """Return all that `unpack` needs beside the name."""
    if named is None or is_own_network(named.name):
        raise ValueError(
            "with_network=True is for a network that was attached by a torchvision, timm: or hf: "
            "name, as a head file never causes code to run; for any other, use export_onnx"
        )
    configuration = None
    if named.name.startswith("hf:"):
        config: Any = network.config
        configuration = _plain(json.loads(config.to_json_string(use_diff=False)))
    weights = {name: x.detach().cpu() for name, x in network.state_dict().items()}
    return PackedNetwork(configuration, weights)


def unpack(
    packed: PackedNetwork, named: NamedNetwork, transform_input: bool | None
) -> LoadedNetwork:
    """Build the network again, with no download."""
    if is_own_network(named.name):
        raise ValueError(f"the head file names the code {named.name}, which it may not run")
    prepare = None
    if named.name.startswith("hf:"):
        network = _from_configuration(packed)
    else:
        network, prepare = build(named.name, Checkpoint("the head file", packed.weights))
    transform_input = named.transform_input if transform_input is None else transform_input
    if hasattr(network, "transform_input"):
        vars(network)["transform_input"] = transform_input
    return LoadedNetwork(network, named, prepare)


def _from_configuration(packed: PackedNetwork) -> nn.Module:
    """Build one of transformers' own classes, and load the weights."""
    transformers = import_extra("transformers", "hf")
    try:
        fields = _plain(packed.configuration)
        config = transformers.CONFIG_MAPPING[fields["model_type"]].from_dict(fields)
        make_whole_image_encoder(config)
        network = model_class(transformers, config).from_config(config, trust_remote_code=False)
        saved_parts = {name.partition(".")[0] for name in packed.weights}
        if hasattr(network, "vision_model") and "vision_model" not in saved_parts:
            network = network.vision_model  # of CLIP and its like
        own_parts = {name.partition(".")[0] for name in network.state_dict()}
        if own_parts - saved_parts == {"pooler"}:  # as for DINO's ViTs
            network.pooler = None
        network.float().load_state_dict(packed.weights)
    except Exception as error:  # a damaged configuration can fail in any way
        reason = " ".join(str(error).split())[:200]
        raise ValueError(
            f"cannot build the network in the head file ({reason}); use the version of "
            "transformers that it was saved with, or save it again"
        ) from error
    return network.eval()


def _plain(value: Any) -> Any:
    """Return a configuration without its private keys and `_NOT_PACKED`, at any depth."""
    if not isinstance(value, dict):
        return value
    keys = [key for key in value if not key.startswith("_") and key not in _NOT_PACKED]
    return {key: _plain(value[key]) for key in keys}
