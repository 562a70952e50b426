"""Noticing that earlier steps of a `Pipeline` have learnt from the labels."""

import inspect
from typing import Any

from sklearn.pipeline import Pipeline


def supervised_step_before(estimator: Any) -> str | None:
    """Return the name of an earlier step that needs labels, if a `Pipeline` is fitting `estimator`.

    A step is told nothing about the others, so the pipelines are looked for among its callers.
    """
    frame = inspect.currentframe()
    while frame is not None:
        caller = frame.f_locals.get("self") if frame.f_code.co_name == "fit" else None
        if isinstance(caller, Pipeline) and caller.steps[-1][1] is estimator:
            supervised = [name for name, step in caller.steps[:-1] if _needs_labels(step)]
            if supervised:
                return str(supervised[0])
            estimator = caller  # which may be the last step of another
        frame = frame.f_back
    return None


def _needs_labels(step: Any) -> bool:
    """Return whether the step, or any estimator within it, declares that it needs `y`."""
    if not hasattr(step, "get_params"):
        return False
    parts = step, *step.get_params(deep=True).values()
    return any(map(_declares_labels, parts))


def _declares_labels(part: Any) -> bool:
    if isinstance(part, type):
        return False
    try:
        return bool(part.__sklearn_tags__().target_tags.required)
    except AttributeError:  # no estimator, or scikit-learn before 1.6
        return hasattr(part, "_get_tags") and bool(part._get_tags()["requires_y"])
