"""Fitted state: modules that are built whole, never edited, and describe their own layout.

A layout is a tree whose nodes are {"record", "fields"}, {"list"}, {"value"} or {"tensor", "shape"}.
A tensor's name is its path in that tree, under the saved names of `names.py`:

    fitted.normalizer.*    the centre and spread of the columns
    fitted.bank.*          the normalised `rows` in order of arrival, with their `labels`, former
                           `lengths`, `source` positions and `digest`
    fitted.lens.*          `Fused`'s linear layer, class statistics and terms, or `EVM`'s Weibulls
    fitted.groups.N.*      each test's distribution, and the leave-one-out neighbours behind it
    fitted.usable          where needed, the distinct rows
    fitted.ballot.*        where needed, the vote on new classes
    fitted.adaptation.*    after `adapt`: the kept examples and traffic, and the regression
    calibration.*          the calibration scores with their tail
    review_rule.*          where one is set: its goal, its class scores and its threshold
    held_out.*             the calibration rows, and any thresholds by class

A head file leaves out the class statistics of a bank with at least 128 columns and at most twice as
many rows, and loading computes them again. So a change to that computation is a change of format.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, get_args

import torch
from torch import Tensor, nn
from typing_extensions import Self, dataclass_transform

from .._support import Wide, to_device, upcast
from .names import saved_names

RECORD_TYPES: dict[str, type["Record"]] = {}  # by saved name


@dataclass_transform(kw_only_default=True, eq_default=False)
class Record(nn.Module):
    """A module that acts as a frozen dataclass of buffers, other records and JSON values.

    Casts such as `.half()` leave it unchanged, while moves between devices apply. Fields are
    stored under their saved names (see `names.py`), and read through the code's names.
    """

    _saved_name: ClassVar[str]
    _saved_fields: ClassVar[dict[str, str]] = {}
    _wide_fields: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        """Register the class under its saved name, and set up its optional and renamed fields."""
        cls._saved_name, renamed = saved_names(cls)
        cls._saved_fields = cls._saved_fields | renamed
        RECORD_TYPES.setdefault(cls._saved_name, cls)
        for field, hint in inspect.get_annotations(cls).items():
            names = hint.split(" | ") if isinstance(hint, str) else ()  # postponed annotations
            if Wide in (hint, *get_args(hint)) or "Wide" in names:
                cls._wide_fields = (*cls._wide_fields, renamed.get(field, field))
            if not (hasattr(cls, field) or field.startswith("_")):
                setattr(cls, field, _Field(field))
        for field, default in list(vars(cls).items()):
            if default is None and not field.startswith("_"):
                setattr(cls, field, _Optional(field))
        for field, saved in renamed.items():
            setattr(cls, field, _alias(saved))

    def __init__(self, **fields: Any) -> None:
        super().__init__()
        fields = {self._saved_fields.get(name, name): value for name, value in fields.items()}
        self._fields = tuple(fields)
        for name, value in fields.items():
            if isinstance(value, Tensor):
                self._buffers[name] = value  # `register_buffer` would refuse an optional field
            else:
                setattr(self, name, value)
        self._widen()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._widen()

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed. The other fields are shared."""
        return type(self)(**{name: getattr(self, name) for name in self._fields} | changes)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Follow a move between devices, but not a cast. torch calls this for `.to()`."""

        def keep_dtype(buffer: Tensor) -> Tensor:
            # Tried on an empty tensor, so that a cast never copies the bank. MPS refuses float64.
            device = fn(buffer.new_empty(0, dtype=torch.float32)).device
            if device.type == "mps" or fn(buffer.new_empty(0)).dtype != buffer.dtype:
                return to_device(buffer, device)
            return fn(buffer)

        super()._apply(keep_dtype, recurse)
        self._widen()
        return self

    def _widen(self) -> None:
        """Bring `Wide` fields back to float64, which they lose on a device that has none."""
        for name in self._wide_fields:
            value = self._buffers.get(name)
            if value is not None:
                self._buffers[name] = upcast(value)


class _Field:
    """A field that is a buffer or a record. torch's own `__getattr__` takes five times as long."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, record: Any, _: type | None = None) -> Any:
        if record is None:
            return self
        if self.name in record._buffers:
            return record._buffers[self.name]
        if self.name in record._modules:
            return record._modules[self.name]
        raise AttributeError(self.name)


class _Optional:
    """A field that is declared with `= None`, and reads so in a record from an older release."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, record: Any, _: type | None = None) -> Any:
        # Not a plain class attribute, which would hide a submodule or a buffer.
        if record is None:
            return self
        return record._modules.get(self.name, record._buffers.get(self.name))


def _alias(name: str) -> property:
    return property(lambda record: getattr(record, name))


def stack_fields(records: Sequence[Record], *names: str) -> dict[str, Tensor]:
    """Stack these fields as `(records, 1, ...)`, to broadcast against `(records, points, ...)`."""
    return {name: torch.stack([getattr(x, name) for x in records])[:, None] for name in names}


def in_wide_dtype(field: Any) -> Any:
    """Return a copy of a field whose float64 tensors have the present `wide_dtype`."""
    if isinstance(field, Tensor):
        return to_device(field, field.device)
    if isinstance(field, Record):
        return type(field)(**{name: in_wide_dtype(getattr(field, name)) for name in field._fields})
    if isinstance(field, nn.ModuleList):
        return nn.ModuleList(map(in_wide_dtype, field))
    return field


def describe(field: Any) -> dict[str, Any]:
    """Return the layout of a field as JSON data: all of it but the contents of its tensors."""
    if isinstance(field, Tensor):
        return {"tensor": str(field.dtype).removeprefix("torch."), "shape": list(field.shape)}
    if isinstance(field, Record):
        fields = {name: describe(getattr(field, name)) for name in field._fields}
        return {"record": field._saved_name, "fields": fields}
    if isinstance(field, nn.ModuleList):
        return {"list": [describe(item) for item in field]}
    return {"value": field}


def rebuild(
    layout: dict[str, Any], tensors: Mapping[str, Tensor], key: str, device: torch.device
) -> Any:
    """Rebuild the field that `describe` gave `layout` for, from copies of the tensors at `key`."""
    if "value" in layout:
        return layout["value"]
    if "list" in layout:
        items = enumerate(layout["list"])
        return nn.ModuleList(rebuild(item, tensors, f"{key}.{i}", device) for i, item in items)
    if "record" in layout:
        fields = {
            name: rebuild(field, tensors, f"{key}.{name}", device)
            for name, field in layout["fields"].items()
        }
        return RECORD_TYPES[layout["record"]](**fields)
    found = describe(tensors[key]) if key in tensors else "missing"
    if found != layout:
        raise RuntimeError(
            f"{key!r} in the state dict is {found} but was saved as {layout}; "
            "load the state dict as it was saved, with no entry cast or dropped"
        )
    return to_device(tensors[key].detach(), device, copy=True)
