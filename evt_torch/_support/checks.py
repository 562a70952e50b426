"""Checks of arguments, with errors that name a valid value."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, TypeAlias

from torch import Tensor

Check: TypeAlias = Callable[[str, Any], Any]
"""Takes a setting's name and value, and returns the value as plain Python or raises."""


def rate(name: str, value: Any) -> float:
    """Return `value` as a float, or raise an error unless it is strictly between 0 and 1."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise ValueError(
            f"{name}={value!r} is not a number strictly between 0 and 1; "
            f"to reject at most 5% of known inputs, use {name}=0.05"
        )
    return float(value)


def count(name: str, value: Any) -> int:
    """Return `value` as an int, or raise an error unless it is an integer from 1 up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name}={value!r} is not a count; use an integer from 1 up")
    return int(value)


def whole_number(name: str, value: Any) -> int:
    """Return `value` as an int, or raise an error unless it is an integer from 0 up."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 0:
        raise ValueError(f"{name}={value!r} is not valid; use one integer from 0 up")
    return int(value)


def optional(check: Check) -> Check:
    """Return a check that also lets None pass."""
    return lambda name, value: None if value is None else check(name, value)


def one_of(*choices: Any) -> Check:
    """Return a check that lets only these `choices` pass."""

    def check(name: str, value: Any) -> Any:
        if value not in choices:
            raise ValueError(f"{name}={value!r} is not valid; use one of {choices}")
        return choices[choices.index(value)]

    return check


def storage_type(name: str, value: Any) -> str:
    """Return the name of a float type that a bank can be stored in."""
    return one_of("float32", "float16", "bfloat16")(name, str(value).removeprefix("torch."))
