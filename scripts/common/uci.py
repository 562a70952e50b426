"""The paper's two tables from the UCI Machine Learning Repository."""

import argparse
import shutil
from http.client import HTTPException
from pathlib import Path
from urllib.request import urlopen

import numpy as np

from evt_torch.saving.files import atomic_write

from . import command

ARCHIVE = "https://archive.ics.uci.edu/ml/machine-learning-databases"
HEALTHY = 3


def experiment_parser(name: str, description: str | None) -> argparse.ArgumentParser:
    """Build the parser for an experiment on a table of the UCI repository."""
    parser = command.experiment_parser(name, description)
    add = parser.add_argument
    add("--data", type=Path, help="a folder with the UCI files (default: download)")
    add("--cache", type=Path, default=Path(".cache/uci"), help="default: %(default)s")
    return parser


def letters(arguments: argparse.Namespace) -> tuple[np.ndarray, np.ndarray]:
    """Return LETTER's 20,000 rows of 16 integers, and their classes."""
    table = _table(arguments, "letter-recognition/letter-recognition.data", (20_000, 17))
    return table[:, 1:].astype(float), np.unique(table[:, 0], return_inverse=True)[1]


def thyroid(arguments: argparse.Namespace) -> tuple[np.ndarray, np.ndarray]:
    """Return the 6,666 healthy rows of both thyroid files, and the sick ones."""
    train = _table(arguments, "thyroid-disease/ann-train.data", (3772, 22)).astype(float)
    test = _table(arguments, "thyroid-disease/ann-test.data", (3428, 22)).astype(float)
    both = np.vstack([train, test])
    return both[both[:, -1] == HEALTHY, :-1], test[test[:, -1] != HEALTHY, :-1]


def _table(arguments: argparse.Namespace, remote: str, shape: tuple[int, int]) -> np.ndarray:
    """Read a table from `--data` or from the cache, after downloading it if need be."""
    path = (arguments.data or arguments.cache) / Path(remote).name
    if path.exists():
        return _read(path, shape)
    if arguments.data:
        raise ValueError(f"{path} does not exist; check --data, or leave it out to download")
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as draft:  # only a whole table enters the cache
        try:
            with urlopen(f"{ARCHIVE}/{remote}", timeout=60) as source, draft.open("wb") as file:
                shutil.copyfileobj(source, file)
            return _read(draft, shape)
        except (HTTPException, OSError, ValueError) as error:
            raise ValueError(
                f"cannot download {ARCHIVE}/{remote} ({error}); fetch it and pass --data"
            ) from error


def _read(path: Path, shape: tuple[int, int]) -> np.ndarray:
    lines = path.read_text("utf-8-sig", errors="replace").replace(",", " ").splitlines()
    rows = [line.split() for line in lines if line.strip()]
    if len(rows) != shape[0] or any(len(row) != shape[1] for row in rows):
        raise ValueError(
            f"{path} is not {shape[0]:,} rows of {shape[1]} values; use the file as UCI serves it"
        )
    return np.array(rows)
