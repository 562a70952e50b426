"""`evt-torch doctor`: verify the installed package on a device."""

import argparse
import json

from ..doctor import examine
from .console import say


def doctor(arguments: argparse.Namespace) -> None:
    """Print what was checked and timed, and fail if any result is wrong."""
    say(f"checking on {arguments.device}, which takes about a minute")
    found = examine(arguments.device)
    print(json.dumps(found.to_dict(), indent=2) if arguments.json else found)
    if found.failed:
        raise ValueError(
            f"these checks have failed: {', '.join(found.failed)}; do not rely on those parts "
            "here, and send the output of evt-torch doctor --json with a bug report"
        )
