"""Finding a network's weights in a checkpoint, by their names and shapes.

Nested dicts count as dotted names, so "model" then "module.fc.weight" is "model.module.fc.weight".
The weights lie under the prefix that has most of the network's. `FILE:KEY` names that prefix, and
`FILE:KEY+CLASSIFIER` also a final layer that lies beside it.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .._support import list_some, note, warn
from ..saving.files import read_torch_file

# Of several sets of weights that fit alike, earlier releases took these, in this order.
_USUAL_KEYS = ("state_dict.", "model_state_dict.", "model.", "net.")
_LINEAR = ("weight", "bias")
_LEGACY_DENSENET = re.compile(r"(denselayer\d+\.(?:norm|conv))\.([12]\.)")

State = dict[str, Tensor]


@dataclass
class Checkpoint:
    """The `weights` as they were named, and all the tensors in them if they are a file.

    Attributes:
        key: The part of the file that is meant, if the user has said so or `take` has chosen.
        averaged_keys: The prefixes of a training run's moving average (EMA), which is preferred.
        may_adopt: Whether a classifier beside the backbone is taken, as earlier releases did not.
        nested: The names in `state` that come from inner dicts.
        is_averaged: Whether `take` has taken that average.
    """

    weights: str
    state: State | None = None
    key: str | None = None
    averaged_keys: Sequence[str] = ()
    may_adopt: bool = True
    nested: Collection[str] = ()
    is_averaged: bool = field(default=False, init=False)

    def require_state(self, alternative: str) -> State:
        if self.state is None:
            raise ValueError(
                f"the weights {self.weights} are not a file; give one, or {alternative}"
            )
        return self.state

    def take(self, network: nn.Module, final: str | None) -> State:
        """Return the weights for `network` under its own names.

        If they lack its `final` layer, a single linear layer beside them stands in for that.
        """
        state = self.require_state("none")
        expected = network.state_dict()
        if not any(map(_LEGACY_DENSENET.search, expected)):
            state = {_LEGACY_DENSENET.sub(r"\1\2", name): x for name, x in state.items()}
        was_told = self.key is not None
        backbone, _, classifier = (self.key or "").partition("+")
        fitting = _fitting_prefixes(state, expected)
        prefix = self._choose(state, fitting, backbone)
        own = _under(state, prefix)
        beside = _matrices_beside(state, prefix, fitting)
        if not prefix:  # the network's names stand at the top, perhaps beside an optimiser's state
            strays = set(self.nested) - expected.keys()
            own = {name: x for name, x in own.items() if name not in strays}
            beside = [x for x in _matrices(state) if f"{x}.weight" in strays]

        lacks_final = final is not None and not any(x.startswith(f"{final}.") for x in own)
        if lacks_final and not was_told and self.may_adopt and len(beside) == 1:
            fits = state[f"{beside[0]}.weight"].shape[1:] == expected[f"{final}.weight"].shape[1:]
            classifier = beside[0] if fits and _stands_alone(state, beside[0]) else ""
        if classifier:
            if final is None or f"{classifier}.weight" not in state:
                raise ValueError(
                    f"{self.weights} has no classifier {classifier!r} that the network can take; "
                    "build the whole network in FILE.py:FUNCTION"
                )
            own |= {f"{final}.{x}": value for x, value in _under(state, f"{classifier}.").items()}
            note("classifier_taken", weights=self.weights, layer=classifier)
            self.key = f"{prefix.removesuffix('.')}+{classifier}"
        elif beside and not was_told:
            names = list_some([repr(f"{layer}.weight") for layer in beside])
            warn("weights_dropped", weights=self.weights, names=names, key=prefix.removesuffix("."))
        return own

    def _choose(self, state: State, fitting: list[str], wanted: str) -> str:
        """Return the prefix that is `wanted`, or else the usual one, with a warning if in doubt."""
        if wanted:
            matching = [prefix for prefix in fitting if f".{wanted}." in f".{prefix}"]
            if not matching:
                raise ValueError(
                    f"{self.weights} has no weights for the network under {wanted!r}; they are "
                    f"under {_listed(fitting) or 'none of its keys'}"
                )
            fitting = [f"{wanted}."] if f"{wanted}." in matching else matching
        for usual in (*self.averaged_keys, *_USUAL_KEYS):
            within = [prefix for prefix in fitting if prefix.startswith(usual)]
            if within and any(name.startswith(usual) for name in self.nested):
                self.is_averaged = usual in self.averaged_keys
                fitting = within
                break
        first, *others = fitting or [""]
        rivals = [x for x in others if not _are_equal(_under(state, first), _under(state, x))]
        if rivals and first:
            facts = {"taken": first.removesuffix("."), "others": _listed(rivals)}
            warn("several_networks", weights=self.weights, **facts)
            self.key = first.removesuffix(".")
        return first


def split_weights(weights: str) -> tuple[str, str | None]:
    """Return the file and any key in `FILE:KEY`."""
    file, colon, key = weights.rpartition(":")
    has_key = colon and len(file) > 1 and not re.search(r"[/\\]", key)  # not a Windows drive
    return (file, key) if has_key and not Path(weights).is_file() else (weights, None)


def read_checkpoint(weights: str, averaged: bool, is_timm: bool, may_adopt: bool) -> Checkpoint:
    """Read `weights` if they are a file.

    `averaged` weights are preferred, as timm does. torchvision's script saves a "model_ema" too,
    but does not use it by default.
    """
    file, key = split_weights(weights)
    if not Path(file).is_file():
        return Checkpoint(weights)
    saved = read_torch_file(Path(file))
    if not isinstance(saved, Mapping):
        raise ValueError(f"{file} holds a {type(saved).__name__}; save network.state_dict()")
    averaged_keys = ("state_dict_ema.", "model_ema.") if is_timm else ("state_dict_ema.",)
    state = dict(_flattened(saved, ""))
    nested = state.keys() - set(map(str, saved))
    return Checkpoint(file, state, key, averaged_keys if averaged else (), may_adopt, nested)


def _flattened(saved: Mapping[Any, Any], prefix: str) -> Iterator[tuple[str, Tensor]]:
    for name, value in saved.items():
        if isinstance(value, Tensor):
            yield f"{prefix}{name}", value
        elif isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")


def _fitting_prefixes(state: State, expected: Mapping[str, Any]) -> list[str]:
    """Return the prefixes with most of the `expected` weights, in the file's order.

    A name counts once, and again with the right shape. A final layer may differ, or be missing.
    """
    merit: Counter[str] = Counter()
    for key, value in state.items():
        for start in (0, *(dot.end() for dot in re.finditer(r"\.", key))):
            own = expected.get(key[start:])
            if own is not None:
                is_lazy = not isinstance(own, Tensor) or nn.parameter.is_lazy(own)
                merit[key[:start]] += 1 + (is_lazy or own.shape[1:] == value.shape[1:])
    best = max(merit.values(), default=0)
    return [prefix for prefix, count in merit.items() if count == best]


def _under(state: State, prefix: str) -> State:
    return {key.removeprefix(prefix): x for key, x in state.items() if key.startswith(prefix)}


def _matrices(state: State) -> list[str]:
    keys = [key for key, x in state.items() if key.endswith(".weight") and x.ndim == 2]
    return [key.removesuffix(".weight") for key in keys]


def _matrices_beside(state: State, prefix: str, fitting: Sequence[str]) -> list[str]:
    """Return the linear layers outside `prefix` that lie no nearer to another set of weights."""

    def shared_depth(layer: str, other: str) -> int:
        parents = other.split(".")[:-1]
        return sum(layer.startswith(".".join(parents[: n + 1]) + ".") for n in range(len(parents)))

    layers = [layer for layer in _matrices(state) if not f"{layer}.".startswith(prefix)]
    by_owner = defaultdict(list)
    for layer in layers:
        by_owner[max([prefix, *fitting], key=lambda x: shared_depth(f"{layer}.", x))].append(layer)
    return by_owner[prefix]


def _stands_alone(state: State, layer: str) -> bool:
    """Return whether a layer has no others with weights beside it in a `Sequential`, as a norm."""
    stem = re.sub(r"\.\d+$", "", layer)
    return set(_under(state, f"{stem}.")) <= {f"{layer}.{x}"[len(stem) + 1 :] for x in _LINEAR}


def _are_equal(first: State, second: State) -> bool:
    shared = first.keys() & second.keys()
    return all(torch.equal(first[name], second[name]) for name in shared)


def _listed(prefixes: Sequence[str]) -> str:
    return list_some([repr(prefix.removesuffix(".")) for prefix in prefixes])
