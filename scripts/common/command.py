"""What the scripts' command lines share."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure

from evt_torch.flags import parse_count
from evt_torch.saving.files import atomic_write, require_writable


def run(
    report: Callable[[argparse.Namespace], None],
    parser: argparse.ArgumentParser,
    argv: list[str] | None,
) -> None:
    """Run a script, and turn the faults that its user can mend into one line."""
    arguments = parser.parse_args(argv)
    try:
        report(arguments)
    except ModuleNotFoundError as error:
        remedy = 'run `pip install "evt-torch[cpu,bench]"`'
        sys.exit(f"{parser.prog}: {error.name} is not installed; {remedy}")
    except (ImportError, OSError, ValueError) as error:
        sys.exit(f"{parser.prog}: {error}")


def picture(text: str) -> Path:
    """Return the path for a figure, after checking that it can be written."""
    path = Path(text)
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise argparse.ArgumentTypeError(f"cannot draw to {path}; use .png, .pdf or .svg")
    try:
        require_writable(path)
    except OSError as error:
        raise argparse.ArgumentTypeError(str(error)) from error
    return path


def experiment_parser(name: str, description: str | None) -> argparse.ArgumentParser:
    """Build the parser for one of the paper's experiments."""
    parser = argparse.ArgumentParser(f"{name}.py", description=description)
    add = parser.add_argument
    add("-o", "--output", type=picture, default=f"{name}.png", help="default: %(default)s")
    add(
        "--repeats",
        type=parse_count,
        default=20,
        help="random draws to average (default: %(default)s)",
    )
    add("--seed", type=int, default=0)
    return parser


def folder_parser(name: str, description: str | None) -> argparse.ArgumentParser:
    """Build the parser for a script that reads one folder of embeddings."""
    parser = argparse.ArgumentParser(f"{name}.py", description=description)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    return parser


def folders_parser(name: str, description: str | None) -> argparse.ArgumentParser:
    """Build the parser for a script that reads several folders of embeddings."""
    parser = argparse.ArgumentParser(f"{name}.py", description=description)
    parser.add_argument("folders", type=Path, nargs="+", metavar="FOLDER")
    return parser


def add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--device", choices=("cpu", "cuda"), default="cpu", help="default: %(default)s"
    )


def save(figure: Figure, path: Path) -> None:
    with atomic_write(path) as draft:
        figure.savefig(draft, dpi=110)
    print(f"\nFigure: {path}")
