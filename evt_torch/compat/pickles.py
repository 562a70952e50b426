"""Objects that an earlier release pickled with other attributes than they have now.

Importing this module gives their classes a `__setstate__`, which takes today's attributes too.
"""

from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor, nn

from ..analysis.discovery.candidates import Candidates
from ..analysis.evaluation.evaluation import Evaluation
from ..backbone import Backbone
from ..classifier import OpenSetClassifier
from ..data import Features
from ..data.embedded import read_backbone
from ..heads import Head
from .extending import extends
from .layouts import LATER_SETTINGS, upgrade
from .matches import match_named_classes

# Up to 0.7, a model had what its backbone has now: {the model's attribute: the backbone's}.
_OF_BACKBONE = {
    "_tap": "source",
    "source": "source",
    "_named": "named",
    "_request": "request",
    "_output": "output",
    "_sources": "preprocessings",
    "_precision": "precision",
    "_batch_size": "batch_size",
    "_workers": "workers",
    "_allows_truncated": "allow_truncated",
}


@extends(Head)
class _Head:
    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        nn.Module.__setstate__(self, LATER_SETTINGS | {"metadata": {}} | state)
        self._modules.setdefault("held_out", None)
        self._modules.setdefault("review_rule", None)
        self.fitted = upgrade(self.fitted, state)


@extends(OpenSetClassifier)
class _OpenSetClassifier:
    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        own = {name: x for name, x in state.items() if name not in (*_OF_BACKBONE, "_usable")}
        nn.Module.__setstate__(self, {"_labels": None, "_came_with_network": False} | own)
        if "_backbone" not in state:
            fields = {new: state[old] for old, new in _OF_BACKBONE.items() if old in state}
            self._backbone = Backbone(self.classifier, **fields)
        match_named_classes(self.head, self.backbone.network, self._chosen_numbering())
        if "_inherited_labels" not in state:
            self._inherit()


def _with_subject(self: Any, state: dict[str, Any]) -> None:
    """Up to 0.7, a result kept a copy of its whole head."""
    vars(self).update(state)
    if "_head" in state:
        self._subject = vars(self).pop("_head").report_subject()


@extends(Evaluation)
@extends(Candidates)
class _Result:
    __setstate__ = _with_subject


class Origin(NamedTuple):
    """What features said of their backbone and their folder in 0.6 and 0.7."""

    record: dict[str, Any]
    weight: Tensor | None = None
    bias: Tensor | None = None
    root: Path | None = None
    unclear_classes: str | None = None


@extends(Features)
class _Features:
    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        origin = vars(self).pop("origin", None)
        if origin is not None:
            spec, final_layer = read_backbone(origin.record, origin.weight, origin.bias)
            vars(self).update(spec=spec, final_layer=final_layer)
            vars(self).update(folder=origin.root, unclear_classes=origin.unclear_classes)
