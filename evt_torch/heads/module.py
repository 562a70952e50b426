"""A head as an `nn.Module`: its settings and fitted records, state dicts and pickles."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, TypedDict

import torch
from torch import Tensor, nn
from typing_extensions import Self

from .._support.checks import Check, count, one_of, optional, rate, storage_type, whole_number
from .._support.rollback import rollback_on_error
from .._support.warnings import warn_of
from ..bank.normalizer import NORMALIZATIONS, Normalize
from ..calibration.conformal import check_alpha
from ..calibration.held_out import CalibrationSet
from ..fitting.distribution import EmpiricalDistribution
from ..fitting.state import FittedState
from ..fitting.updates import BankUpdate
from ..saving.legacy.layouts import LATER_SETTINGS, upgrade
from ..saving.records import describe
from ..saving.state_dicts import HEADER_KEY, RECORDS, read_header, restore_records, write_header
from ..search import BACKENDS, Backend
from .kinds import HEAD_TYPES, become

_UNSAVED_SETTINGS = ("sharded", "backend")  # these belong to the machine, not to the fit


class Options(TypedDict, total=False):
    """The keywords of `Head`, for subclasses to pass on."""

    alpha: float
    normalize: Normalize
    backend: Backend
    per_class: bool
    max_bank: int | None
    seed: int
    bank_dtype: torch.dtype | str
    sharded: bool


def _with_derived(fitted: FittedState) -> FittedState:
    """Return `fitted` with what a head file leaves out, or itself if it lacks nothing."""
    update = BankUpdate(fitted.normalizer, fitted.history, fitted.bank)
    matcher = fitted.matcher.with_derived(update)
    return fitted if matcher is fitted.matcher else fitted.replace(matcher=matcher)


class HeadModule(nn.Module):
    """Holds what a head is made of. `Head` describes the arguments.

    Attributes:
        fitted: What `fit` has learnt.
        calibration: The distribution of the held-out scores.
        held_out: The calibration rows, from which that is computed again after a change.
    """

    _kind: ClassVar[str]
    _settings: ClassVar[dict[str, Check]] = {
        "alpha": rate,
        "normalize": one_of(*NORMALIZATIONS),
        "per_class": one_of(False, True),
        "max_bank": optional(count),
        "seed": whole_number,
        "bank_dtype": storage_type,
        "sharded": one_of(False, True),
        "backend": one_of(*BACKENDS),
    }

    fitted: FittedState | None
    calibration: EmpiricalDistribution | None
    held_out: CalibrationSet | None
    file_path: Path | None = None  # where `load` read it; its network's weights may lie beside it
    _anchor: Tensor
    _is_default = False
    _is_from_file = False

    def __init__(
        self,
        *,
        alpha: float = 0.05,
        normalize: Normalize = "auto",
        backend: Backend = "auto",
        per_class: bool = False,
        max_bank: int | None = None,
        seed: int = 0,
        bank_dtype: torch.dtype | str = "float32",
        sharded: bool = False,
    ) -> None:
        super().__init__()
        self.alpha = alpha
        self.normalize = normalize
        self.backend = backend
        self.per_class = per_class
        self.max_bank = max_bank
        self.seed = seed
        self.bank_dtype = bank_dtype
        self.sharded = sharded
        self.metadata: dict[str, Any] = {}
        for name in RECORDS:
            self.register_module(name, None)
        # Follows `.to()`, so that the head has a device before it has any state.
        self.register_buffer("_anchor", torch.empty(0, dtype=torch.uint8), persistent=False)

    @property
    def device(self) -> torch.device:
        return self._anchor.device

    @property
    def is_fitted(self) -> bool:
        return self.fitted is not None

    @property
    def is_calibrated(self) -> bool:
        return self.calibration is not None

    @property
    def is_calibrated_by_class(self) -> bool:
        return self.held_out is not None and self.held_out.by_class is not None

    def require_fitted(self) -> FittedState:
        """Return the fitted state, or raise an error that says how to get one."""
        if self.fitted is None:
            raise RuntimeError(
                f"this {type(self).__name__} is not fitted; call fit(...) on known data first, "
                "or load a fitted state dict"
            )
        return self.fitted

    @property
    def is_from_file(self) -> bool:
        """Whether it was loaded, and not fitted since."""
        return self._is_from_file

    @property
    def is_default(self) -> bool:
        """Whether it came from `default_head`, and not from the user."""
        return self._is_default

    def with_records(self, **records: nn.Module | None) -> Self:
        """Return a copy with other records. Threads that score with this head are not disturbed."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), _modules=self._modules | records)
        return copy

    def __init_subclass__(cls) -> None:
        if "_kind" in vars(cls):
            HEAD_TYPES.setdefault(cls._kind, cls)

    def __setattr__(self, name: str, value: Any) -> None:
        """Check a setting before it is stored."""
        if name in self._settings:
            value = self._settings[name](name, value)
        if name == "alpha":
            self._warn_if_unreachable(value)
        super().__setattr__(name, value)

    def _warn_if_unreachable(self, alpha: float) -> None:
        """Warn if `alpha` is being lowered beyond what the calibration rows can guarantee."""
        calibration: Any = self._modules.get("calibration")  # absent while the head is built
        if calibration is not None and alpha < self.alpha and not calibration.at_least.is_meta:
            warn_of(check_alpha(alpha, calibration, self.held_out))

    def __repr__(self) -> str:
        settings = {name: repr(getattr(self, name)) for name in self._settings}
        for name, default in LATER_SETTINGS.items():
            if getattr(self, name) == default:
                del settings[name]
        state = "not fitted"
        if self.fitted is not None:
            for name, chosen in self._resolved_settings(self.fitted).items():
                if chosen != settings[name]:
                    settings[name] += f" -> {chosen}"
            state = f"bank={len(self.fitted.bank)}x{self.fitted.bank.rows.shape[1]}"
            state += ", calibrated" if self.is_calibrated else ", not calibrated"
        listed = ", ".join(f"{name}={value}" for name, value in settings.items())
        return f"{type(self).__name__}({listed}, {state})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(LATER_SETTINGS | {"metadata": {}} | state)
        self._modules.setdefault("held_out", None)
        self.fitted = upgrade(self.fitted, state)

    def get_extra_state(self) -> Tensor:
        return write_header(
            kind=self._kind,
            metadata=self.metadata,
            settings={name: getattr(self, name) for name in self._saved_settings()},
            layout={name: describe(getattr(self, name)) for name in RECORDS},
        )

    def set_extra_state(self, state: Tensor) -> None:
        header = read_header(state, self._kind)
        saved = LATER_SETTINGS | header["settings"]
        for name in self._saved_settings():
            vars(self)[name] = self._settings[name](name, saved[name])
        self.metadata = header.get("metadata", {})

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """Take on the saved head's state and settings, all but `backend` and the device."""
        with rollback_on_error(self):
            return super().load_state_dict(state_dict, strict, assign)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        """Build the saved records, whose sizes depend on the data, before torch fills them."""
        saved = state_dict.get(prefix + HEADER_KEY)
        if saved is not None:
            header = read_header(saved, None if self._is_default else self._kind)
            records = restore_records(header, state_dict, prefix, self.device, _with_derived)
            for name, record in records.items():
                setattr(self, name, record)
            become(self, header["kind"])
        elif any(key.startswith(prefix + "fitted.") for key in state_dict):
            raise RuntimeError(
                f"the state dict has a head's tensors but no {prefix + HEADER_KEY!r}; "
                "load it as it was saved, with no entry dropped"
            )
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _saved_settings(self) -> list[str]:
        return [name for name in self._settings if name not in _UNSAVED_SETTINGS]

    def _resolved_settings(self, fitted: FittedState) -> dict[str, str]:
        """Return what the fit chose for the settings that were left open, for `repr`."""
        return {"normalize": repr(fitted.normalizer.method)}
