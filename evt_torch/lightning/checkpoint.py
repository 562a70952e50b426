"""From a Lightning checkpoint to a classifier that is ready to deploy."""

from copy import deepcopy
from os import PathLike
from pathlib import Path
from typing import Any

from torch import nn

from ..classifier import OpenSetClassifier, attach
from ..heads.loading import head_from_state_dict
from ..saving.files import read_torch_file
from .callback import STATE_KEY


def load_classifier(
    path: str | PathLike[str], module: Any, *, prefix: str | None = None, **arguments: Any
) -> OpenSetClassifier:
    """Load a checkpoint's network with the head that `OpenSetCallback` fitted, on the CPU.

    Args:
        path: A checkpoint that loads with `weights_only=True`.
        module: The `LightningModule`'s class, or an instance, which is copied.
        prefix: Which callback's head to take, if there were several.
        **arguments: For the class, beyond the hyperparameters that it saved.

    Returns:
        The model, in eval mode.

    Raises:
        ValueError: If the checkpoint holds no head, or one from another step than its weights.
    """
    checkpoint = read_torch_file(Path(path))
    state = _callback_state(checkpoint, path, prefix)
    head = head_from_state_dict(state["head"])
    if not head.is_fitted:
        raise ValueError(f"{path} is from before the first validation; use a later checkpoint")

    if isinstance(module, nn.Module):
        module = deepcopy(module).cpu()
        module.load_state_dict(checkpoint["state_dict"])
    else:
        module = module.load_from_checkpoint(path, map_location="cpu", **arguments)
    if state["fitted_at"] != checkpoint["global_step"]:
        raise ValueError(
            f"the head in {path} was fitted at step {state['fitted_at']}, but the weights are from "
            f"step {checkpoint['global_step']}; use a checkpoint from just after an evaluation, "
            "or fit a head on these weights with evt.attach"
        )
    return attach(module.eval().get_submodule(state["network"]), head).eval()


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
