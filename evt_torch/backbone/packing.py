"""A named network as tensors and JSON, so that a head file can hold it and still run no code."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor, nn

from .._environment import import_extra
from ..data import Prepare
from ..data.spec import BackboneSpec, NamedNetwork, each_named, is_own_network
from ..saving.packed_networks import PackedNetwork
from .budget import TooLarge, within_size_of
from .by_name import (
    LoadedNetwork,
    build,
    check_missing_weights,
    make_whole_image_encoder,
    model_class,
    no_bars_in_logs,
)
from .checkpoints import Checkpoint
from .ensemble import Ensemble
from .matching import behaves_as, has_fingerprint
from .renaming import renamer

# Keys of a configuration that name code, a kernel from the hub or a path, or that round weights.
_NOT_PACKED = (
    *("auto_map", "attn_implementation", "quantization_config", "transformers_weights"),
    *("dtype", "torch_dtype"),
    "num_labels",  # which would make up a name for each; id2label has them
)
# Keys by which a configuration has another network fetched, from timm or from a hub.
_FETCHING = ("backbone", "use_timm_backbone", "use_pretrained_backbone")
LARGEST_SETTING = 2**19  # twice the largest vocabularies; a configuration may make a list so long


def pack_each(network: nn.Module, spec: BackboneSpec) -> list[PackedNetwork]:
    """Return the one or more networks that `spec` describes, to be saved with their head."""
    members = list(network) if isinstance(network, Ensemble) else [network]
    names = each_named(spec.network)
    packed = [_pack(*pair) for pair in zip_longest(members, names)]
    is_same = spec.fingerprint is None or has_fingerprint(network, spec)
    if not (is_same or behaves_as(network, spec)):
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
    weights = {name: x.detach().cpu() for name, x in network.state_dict().items()}
    if not named.name.startswith("hf:"):
        return PackedNetwork(None, weights)
    config: Any = network.config
    configuration = _plain(json.loads(config.to_json_string(use_diff=False)))
    return PackedNetwork(configuration, _as_on_disk(network, weights))


def _as_on_disk(network: nn.Module, weights: dict[str, Tensor]) -> dict[str, Tensor]:
    """Return the weights as `save_pretrained` names them, which every version can read."""
    try:
        loading = import_module("transformers.core_model_loading")
    except ImportError:  # before version 5, they have those names in memory too
        return weights
    return loading.revert_weight_conversion(network, weights)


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
        network, prepare = _from_name(named.name, packed)
    transform_input = named.transform_input if transform_input is None else transform_input
    if hasattr(network, "transform_input"):
        vars(network)["transform_input"] = transform_input
    return LoadedNetwork(network, named, prepare)


def _from_name(name: str, packed: PackedNetwork) -> tuple[nn.Module, Prepare | None]:
    """Build a network of torchvision or timm, and load the weights."""
    try:
        with within_size_of(packed.weights):
            return build(name, Checkpoint("the head file", packed.weights))
    except TooLarge as error:
        raise ValueError(
            f"cannot build {name} from the head file, as {error}; save it again"
        ) from None


def _from_configuration(packed: PackedNetwork) -> nn.Module:
    """Build one of transformers' own classes, and load the weights."""
    transformers = import_extra("transformers", "hf")
    try:
        fields = _plain(packed.configuration)
        _require_harmless(fields)
        config = transformers.CONFIG_MAPPING[fields["model_type"]].from_dict(fields)
        _require_harmless(config.to_dict())  # with its defaults filled in
        make_whole_image_encoder(config)
        network = _with_weights(transformers, config, packed.weights)
    except Exception as error:  # a damaged configuration can fail in any way
        reason = " ".join(str(error).split())[:200]
        raise ValueError(
            f"cannot build the network in the head file ({reason}); use the version of "
            "transformers that it was saved with, or save it again"
        ) from error
    return network.eval()


def _require_harmless(value: Any, key: str = "") -> None:
    """Raise an error if a configuration would fetch another network, or has a huge setting."""
    if isinstance(value, dict):
        for name, item in value.items():
            if key not in ("id2label", "label2id"):  # whose entries are the user's own words
                _require_harmless(item, name)
    elif isinstance(value, list | tuple):
        for item in value:
            _require_harmless(item, key)
    elif (key in _FETCHING and value) or (key == "model_type" and "timm" in str(value)):
        raise ValueError(f"its {key}={value!r} would load a network from outside the file")
    elif isinstance(value, int) and value > LARGEST_SETTING:
        raise ValueError(f"its {key}={value} is over the limit of {LARGEST_SETTING:,}")


def _with_weights(transformers: Any, config: Any, weights: dict[str, Tensor]) -> nn.Module:
    """Return the network of this `config`. transformers converts the names that are on disk."""
    with torch.device("meta"), within_size_of(weights):
        empty = model_class(transformers, config).from_config(config, trust_remote_code=False)
    # Up to 0.8, a file had the names in memory, of whichever version wrote it.
    expected = _as_on_disk(empty, empty.state_dict())
    rename = renamer(expected)
    state = {rename(name): _in_float32(weight) for name, weight in weights.items()}
    for name, weight in state.items():
        if name in expected and weight.shape != expected[name].shape:
            raise ValueError(
                f"{name} has the shape {tuple(weight.shape)}, and its configuration asks for "
                f"{tuple(expected[name].shape)}"
            )
    with no_bars_in_logs(transformers.logging), _only_errors(transformers.logging):
        network, report = type(empty).from_pretrained(
            None, config=config, state_dict=state, output_loading_info=True
        )
    missing = set(report["missing_keys"]) & dict(network.named_parameters()).keys()
    check_missing_weights(network, sorted(missing), "the file")
    saved_parts = {name.partition(".")[0] for name in weights}
    if hasattr(network, "vision_model") and "vision_model" not in saved_parts:
        return network.vision_model  # of CLIP and its like
    return network


def _in_float32(weight: Tensor) -> Tensor:
    """Return a copy, since transformers would let the network share the head's own tensor."""
    return weight.to(torch.float32 if weight.is_floating_point() else None, copy=True)


@contextmanager
def _only_errors(logging: Any) -> Iterator[None]:
    """Hide transformers' report of missing weights, which are checked here."""
    before = logging.get_verbosity()
    logging.set_verbosity_error()
    try:
        yield
    finally:
        logging.set_verbosity(before)


def _plain(value: Any) -> Any:
    """Return a configuration without its private keys and `_NOT_PACKED`, at any depth."""
    if not isinstance(value, dict):
        return value
    keys = [key for key in value if not key.startswith("_") and key not in _NOT_PACKED]
    return {key: _plain(value[key]) for key in keys}
