"""Verifying an installed package on a device, with made-up data and no download."""

import platform
from contextlib import suppress
from dataclasses import asdict, dataclass
from importlib import metadata
from typing import Any

import torch

from .._version import __version__
from ..backbone.devices import choose_device
from .checks import Check, run_checks
from .timings import Timing, time_compiled, time_searches

_PACKAGES = ("torch", "numpy", "numba", "pillow", "faiss-cpu", "faiss-gpu", "triton")


@dataclass(frozen=True)
class Examination:
    """What was found on one `device`, beside the `versions` and the machine's `devices`."""

    versions: dict[str, str]
    devices: dict[str, str]
    device: str
    checks: list[Check]
    timings: list[Timing]

    @property
    def failed(self) -> list[str]:
        """The names of the checks that did not pass."""
        return [check.name for check in self.checks if not check.passed]

    def to_dict(self) -> dict[str, Any]:
        """Return all of it as JSON values."""
        return {"passed": not self.failed, **asdict(self)}

    def __str__(self) -> str:
        lines = ["Versions", *(f"  {name}: {x}" for name, x in self.versions.items())]
        lines += ["", "Devices", *(f"  {name}: {x}" for name, x in self.devices.items())]
        lines += ["", f"Checks on {self.device}", *(f"  {check}" for check in self.checks)]
        for timing in self.timings:
            lines += ["", str(timing)]
        return "\n".join(lines)


def examine(device: str | torch.device = "auto") -> Examination:
    """Compare the package's results on `device` with independent ones, and time its options."""
    device = choose_device(device)
    checks = run_checks(device)
    searches = time_searches(device)
    compiled, of_compiled = time_compiled(device)
    timings = [searches, compiled]
    return Examination(_versions(), _devices(), str(device), checks + of_compiled, timings)


def _versions() -> dict[str, str]:
    versions = {
        "evt-torch": __version__,
        "Python": platform.python_version(),
        "system": platform.platform(),
    }
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    if torch.version.cuda:
        versions["torch's CUDA"] = torch.version.cuda
    return versions


def _devices() -> dict[str, str]:
    instructions = torch.backends.cpu.get_cpu_capability()
    devices = {"cpu": f"{platform.machine()}, {instructions}, {torch.get_num_threads()} thread(s)"}
    for index in range(torch.cuda.device_count() if torch.cuda.is_available() else 0):
        card = torch.cuda.get_device_properties(index)
        capability = f"compute capability {card.major}.{card.minor}"
        devices[f"cuda:{index}"] = f"{card.name}, {card.total_memory / 2**30:.0f} GiB, {capability}"
    if torch.backends.mps.is_available():
        devices["mps"] = "Apple's GPU, which runs the network; a head stays on the CPU"
    return devices
