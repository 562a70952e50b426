"""A torchvision classifier by name, with hub weights or those of a checkpoint."""

import difflib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from ..._support.extras import import_extra
from ...saving.files import read_torch_file
from .preprocessing import Preprocessing

_STATE_KEYS = ("state_dict", "model_state_dict", "model", "net")
_AUXILIARY = {"googlenet": "aux1.", "inception_v3": "AuxLogits."}


def load_network(name: str, weights: str = "DEFAULT") -> tuple[nn.Module, Preprocessing]:
    """The network in eval mode, and the preprocessing of its hub weights.

    `weights` is a name such as "IMAGENET1K_V1", or a file with any number of classes.
    """
    models = import_extra("torchvision.models", "images")
    if name not in (names := models.list_models(models)):
        raise ValueError(
            f"{name!r} is not a torchvision classifier; use a name such as "
            f"{', '.join(difflib.get_close_matches(name.lower(), names) or ['resnet50'])}"
        )
    hub = models.get_model_weights(name).__members__
    if weights in hub:
        network = _download(models, name, hub[weights])
    elif Path(weights).is_file():
        network = _restore(models, name, Path(weights))
    else:
        raise ValueError(f"the weights {weights} are no file; give one, or one of {', '.join(hub)}")
    recipe = hub.get(weights, hub["DEFAULT"]).transforms()
    sizes = recipe.resize_size[0], recipe.crop_size[0]
    mode = recipe.interpolation.value
    return network.eval(), Preprocessing(*sizes, recipe.mean, recipe.std, mode)


def _download(models: Any, name: str, weights: Any) -> nn.Module:
    try:
        return models.get_model(name, weights=weights)
    except (OSError, RuntimeError) as error:
        raise ValueError(f"cannot download {weights} ({error}); give a file of weights") from error


def _restore(models: Any, name: str, path: Path) -> nn.Module:
    state = _state_dict(path)
    options = {}
    if name in _AUXILIARY:
        options = {"init_weights": False, "aux_logits": any(_AUXILIARY[name] in k for k in state)}
    network = models.get_model(name, **options)
    *_, last = expected = list(network.state_dict())
    # Wrappers put "module." or "model." before every name.
    prefixes = [key.removesuffix(last) for key in state if key.endswith(last)]
    prefix = max(prefixes, key=lambda p: sum(p + key in state for key in expected), default="")
    state = {key.removeprefix(prefix): x for key, x in state.items() if key.startswith(prefix)}
    if last in state and len(state[last]) != len(network.state_dict()[last]):
        network = models.get_model(name, num_classes=len(state[last]), **options)
    try:
        network.load_state_dict(state)
    except RuntimeError as error:
        first = str(error).splitlines()[1].strip()[:120]
        raise ValueError(f"{path} does not fit {name} ({first}); check the model's name") from error
    return network


def _state_dict(path: Path) -> dict[str, Tensor]:
    saved = read_torch_file(path)
    if not isinstance(saved, Mapping):
        raise ValueError(f"{path} holds a {type(saved).__name__}; save network.state_dict()")
    saved = next((saved[key] for key in _STATE_KEYS if isinstance(saved.get(key), Mapping)), saved)
    return {str(key): value for key, value in saved.items() if isinstance(value, Tensor)}
