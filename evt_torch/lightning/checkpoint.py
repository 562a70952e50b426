"""From a Lightning checkpoint to a classifier that is ready to deploy."""

import inspect
from copy import deepcopy
from os import PathLike
from pathlib import Path
from typing import Any

from torch import nn

from .._support import warn
from ..backbone.cache import hash_network
from ..backbone.layers import unwrap
from ..classifier import OpenSetClassifier, attach
from ..heads.loading import head_from_state_dict
from ..saving.files import allowing_plain_types, read_torch_file
from .callback import STATE_KEY

_OF_MODEL = (
    *("alpha", "labels", "preprocessing", "crop", "precision"),
    *("device", "batch_size", "workers", "allow_truncated", "layer", "output"),
)
_OF_LIGHTNING = ("strict", "hparams_file", "weights_only")


def load_classifier(
    path: str | PathLike[str], module: Any, *, prefix: str | None = None, **arguments: Any
) -> OpenSetClassifier:
    """Load a checkpoint's network with the head that `OpenSetCallback` fitted, on the CPU.

    Args:
        path: A checkpoint. Beside tensors and plain values it may hold paths, a `Namespace` and
            NumPy's numbers. No code from it is run.
        module: The `LightningModule`'s class, or an instance, which is copied.
        prefix: Which callback's head to take, if there were several.
        **arguments: `alpha`, and the keywords of `attach`, such as `labels` and `device`. With a
            class, also its own arguments beyond the hyperparameters that it saved. A name that is
            both goes to the class, with a warning.

    Returns:
        The model, in eval mode. It runs the network alone, and warns if a step or a transfer hook
            changed the images before that.

    Raises:
        ValueError: If the checkpoint holds other objects, no head, or one from another step than
            its weights.
        TypeError: If nothing takes one of the `arguments`.
    """
    checkpoint = read_torch_file(Path(path))
    state = _callback_state(checkpoint, path, prefix)
    head = head_from_state_dict(state["head"])
    if not head.is_fitted:
        raise ValueError(f"{path} is from before the first validation; use a later checkpoint")
    of_model, of_class = _sort_arguments(arguments, module, checkpoint)
    head.alpha = of_model.pop("alpha", head.alpha)

    if isinstance(module, nn.Module):
        module = deepcopy(module).cpu()
        module.load_state_dict(checkpoint["state_dict"], strict=of_class.get("strict", True))
    else:
        with allowing_plain_types():
            module = module.load_from_checkpoint(path, map_location="cpu", **of_class)
    network = module.eval().get_submodule(state["network"])
    is_from_same_step = state["fitted_at"] == checkpoint["global_step"]
    if not is_from_same_step and state.get("weights") != hash_network(unwrap(network), None):
        raise ValueError(
            f"the head in {path} was fitted at step {state['fitted_at']}, but the weights are from "
            f"step {checkpoint['global_step']}; use a checkpoint from just after an evaluation, "
            "or fit a head on these weights with evt.attach"
        )
    model = attach(network, head, **of_model).eval()
    if state.get("changer_of_images") and "preprocessing" not in of_model:
        warn("changed_before_network", changer=state["changer_of_images"])
    return model


def _sort_arguments(
    arguments: dict[str, Any], module: Any, checkpoint: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the arguments for the model, and those for `load_from_checkpoint`."""
    named = {"strict"}
    takes_any = False
    if not isinstance(module, nn.Module):
        parameters = inspect.signature(module).parameters.values()
        takes_any = any(x.kind == x.VAR_KEYWORD for x in parameters)
        named = {*_OF_LIGHTNING, *(x.name for x in parameters)}
        named |= set(checkpoint.get("hyper_parameters", ())) if takes_any else set()

    of_model = {}
    of_class = {}
    for name, value in arguments.items():
        if name in _OF_MODEL and name not in named:
            of_model[name] = value
            continue
        if not (name in named or takes_any):
            raise TypeError(
                f"nothing takes {name}=; use an argument of the module's class if you pass the "
                f"class, or one of {', '.join(_OF_MODEL)}"
            )
        if name in _OF_MODEL:
            warn("keyword_of_module", name=name, module=module.__name__)
        of_class[name] = value
    return of_model, of_class


def _callback_state(checkpoint: Any, path: str | PathLike[str], prefix: str | None) -> Any:
    """Return what the callback with this `prefix` saved, or the only callback if that is None."""
    saved = checkpoint.get("callbacks", {}) if isinstance(checkpoint, dict) else {}
    states = {
        key[len(STATE_KEY) + 1 : -1]: state
        for key, state in saved.items()
        if key.startswith(f"{STATE_KEY}[")
    }
    if not states:
        raise ValueError(
            f"{path} holds no head; train with OpenSetCallback, and without save_weights_only"
        )
    if prefix is None and len(states) == 1:
        (prefix,) = states
    if prefix not in states:
        raise ValueError(f"{path} holds the heads {list(states)}; choose one with prefix=")
    return states[prefix]
