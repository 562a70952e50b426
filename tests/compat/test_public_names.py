"""Every name and argument that a release offered is still there."""

import inspect
from functools import reduce
from pathlib import Path

import evt_torch as evt
import evt_torch.lightning

LINES = (Path(__file__).parents[1] / "saved/public_names.txt").read_text("utf-8").splitlines()
RELEASED = [line for line in LINES if not line.startswith(("#", "["))]
SETTINGS = "alpha", "normalize", "backend", "per_class"  # heads pass these on as keywords


def test_every_released_name_takes_its_arguments_in_their_order():
    assert len(RELEASED) > 150
    for line in RELEASED:
        path, *arguments = line.split()
        member = reduce(getattr, path.split("."), evt)
        if not arguments:
            continue
        parameters = inspect.signature(member).parameters
        if path in ("GPDC", "EVM"):
            member(**{name: getattr(evt.GEVC(), name) for name in SETTINGS})
            arguments = [name for name in arguments if name not in SETTINGS]
        by_position = [x.name for x in parameters.values() if x.kind == x.POSITIONAL_OR_KEYWORD]
        by_position = [name for name in by_position if name != "self"]
        released_by_position = [name for name in arguments if name in by_position]
        assert set(arguments) <= set(parameters), line
        assert by_position[: len(released_by_position)] == released_by_position, line
