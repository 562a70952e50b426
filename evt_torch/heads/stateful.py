"""The `nn.Module` side of a head: settings, device and state dict."""

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .._saving import HEADER_KEY, all_or_nothing, read_header, write_header
from .fitted import Fitted
from .record import describe, rebuild
from .reference import Reference
from .settings import COMMON_SETTINGS, Setting


class Stateful(nn.Module):
    """Holds what was asked for as attributes, and what was learnt as two replaceable records."""

    _kind: ClassVar[str]
    _settings: ClassVar[tuple[Setting, ...]] = COMMON_SETTINGS
    _records: ClassVar[tuple[str, ...]] = ("fitted", "calibration")

    fitted: Fitted | None
    calibration: Reference | None
    _anchor: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in self._records:
            self.register_module(name, None)
        # Follows `.to()`, so that the head has a device before it has any state.
        self.register_buffer("_anchor", torch.empty(0, dtype=torch.uint8), persistent=False)

    def __setattr__(self, name: str, value: Any) -> None:
        for setting in self._settings:
            if setting.name == name:
                value = setting.check(name, value)
        super().__setattr__(name, value)

    @property
    def device(self) -> torch.device:
        return self._anchor.device

    @property
    def is_fitted(self) -> bool:
        return self.fitted is not None

    @property
    def is_calibrated(self) -> bool:
        return self.calibration is not None

    def _require_fitted(self) -> Fitted:
        if self.fitted is None:
            raise RuntimeError(
                f"this {type(self).__name__} is not fitted; call fit(...) on known data first, "
                "or load a fitted state dict"
            )
        return self.fitted

    def get_extra_state(self) -> Tensor:
        return write_header(
            kind=self._kind,
            settings={s.name: getattr(self, s.name) for s in self._settings if s.saved},
            layout={name: describe(getattr(self, name)) for name in self._records},
        )

    def set_extra_state(self, state: Tensor) -> None:
        for name, value in read_header(state, self._kind)["settings"].items():
            setattr(self, name, value)

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """Take on the saved head's state and settings, all but `backend` and the device."""
        with all_or_nothing(self):
            return super().load_state_dict(state_dict, strict, assign)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        # The sizes of the buffers depend on the data, so they are built before torch fills them.
        if (header := state_dict.get(prefix + HEADER_KEY)) is not None:
            layout = read_header(header, self._kind)["layout"]
            records = {
                name: rebuild(layout[name], state_dict, prefix + name, self.device)
                for name in self._records
            }
            for name, record in records.items():
                setattr(self, name, record)
        elif any(key.startswith(prefix + "fitted.") for key in state_dict):
            raise RuntimeError(
                f"the state dict has a head's tensors but no {prefix + HEADER_KEY!r}; "
                "load it as it was saved, with no entry dropped"
            )
        super()._load_from_state_dict(state_dict, prefix, *args)
