"""The flags by which `fit` and `calibrate` set a review rule."""

import argparse
from pathlib import Path

from ..heads.reviewing import check_goal
from ..saving.files import require_paths
from .console import shows_progress
from .inputs import Inputs

_NUMBERS = ("max_error", "confidence", "unknown_share", "max_review")


def wants_rule(arguments: argparse.Namespace) -> bool:
    """Return whether the flags ask for a rule. Raise an error if they do not go together."""
    if not (_numbers(arguments) or rule_inputs(arguments)):
        return False
    require_paths(rule_inputs(arguments))
    goal = arguments.max_error, arguments.unknown_share, arguments.max_review
    check_goal(*goal, arguments.unknown is not None, arguments.traffic is not None)
    return True


def rule_inputs(arguments: argparse.Namespace) -> list[Path]:
    return [path for path in (arguments.unknown, arguments.traffic) if path is not None]


def set_rule(inputs: Inputs) -> None:
    """Give the calibrated head the rule that the flags describe."""
    arguments = inputs.arguments
    paths = {"unknown": arguments.unknown, "traffic": arguments.traffic}
    data = {name: inputs.unlabelled(inputs.source(x)) for name, x in paths.items() if x is not None}
    inputs.head.set_review_rule(**_numbers(arguments), **data, progress=shows_progress())  # type: ignore[arg-type]


def _numbers(arguments: argparse.Namespace) -> dict[str, float]:
    return {name: x for name in _NUMBERS if (x := getattr(arguments, name)) is not None}
