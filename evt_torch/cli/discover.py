"""`evt-torch discover`: group unlabelled inputs into candidate classes."""

import argparse
import io
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from ..saving.files import atomic_write, require_writable
from .messages import note, shows_progress
from .reading.images import is_images
from .reading.inputs import Inputs
from .reading.samples import FileSamples
from .report.groups import Group, list_groups, render
from .score import as_text, write_rows

HEADER = ("name", "group", "nearest_class")
TABLE_NAME = "groups.csv"


def run(arguments: argparse.Namespace) -> None:
    """Find the groups, and write them as folders of images or as CSV, with any report."""
    output = None if arguments.output == Path("-") else arguments.output
    folder = None if output is None or output.suffix.lower() == ".csv" else output
    _require_new(output, folder, arguments.report)
    inputs = Inputs.for_saved_head(arguments)
    samples = FileSamples.join(inputs.stream(arguments.inputs))
    numbers = inputs.head.discover(inputs.checked(samples), progress=shows_progress())
    groups = list_groups(numbers.cpu(), samples, inputs)

    copies_images = folder is not None and all(map(is_images, arguments.inputs))
    lines = _describe(groups, len(samples.names), inputs, folder if copies_images else None)
    page = render(groups, samples, inputs, lines) if arguments.report else None
    if folder is not None:
        _write_folder(folder, groups, samples, inputs, copies_images)
    elif output is not None:
        _write_text(output, _as_csv(groups, samples, inputs))
    else:
        sys.stdout.write(_as_csv(groups, samples, inputs))
    if page is not None:
        _write_text(arguments.report, page)
    for line in lines[0], *(f"{x.name}: {x.describe(inputs)}" for x in groups), *lines[1:]:
        note(line)


def _require_new(output: Path | None, folder: Path | None, report: Path | None) -> None:
    """Raise an error, before the work starts, if anything would be overwritten."""
    for path in filter(None, (output, report)):
        is_empty_folder = path == folder and path.is_dir() and not any(path.iterdir())
        if path.exists() and not is_empty_folder:
            raise FileExistsError(f"{path} exists, and is not overwritten; give a new name")
        if not is_empty_folder and path.parent != folder:
            require_writable(path)
    if report is not None and report == output:
        raise ValueError(f"the output and the report are both {report}; give them other names")


def _describe(groups: list[Group], n: int, inputs: Inputs, folder: Path | None) -> list[str]:
    """Return a line on what was found, and any on what to do next."""
    if not groups:
        return [f"No new class stands out among the {n:,} samples."]
    n_grouped = sum(len(group.rows) for group in groups)
    lines = [f"Found {len(groups)} candidate class(es), with {n_grouped:,} of the {n:,} samples."]
    if not inputs.head.is_calibrated:
        lines.append("The head was fitted without --calibration, so some may be known classes.")
    if folder is not None:
        lines.append(
            f"Give each folder in {folder} its class's name or delete it, and remove any strays. "
            f"Then run: evt-torch teach {inputs.head_path} {folder}"
        )
    return lines


def _write_folder(
    folder: Path, groups: list[Group], samples: FileSamples, inputs: Inputs, copies_images: bool
) -> None:
    """Fill a new or empty `folder`. If that fails, it stays as it was."""
    folder = folder.resolve()
    with TemporaryDirectory(prefix=".writing-", dir=folder.parent) as temporary:
        draft = Path(temporary, folder.name)
        draft.mkdir()
        if copies_images and samples.paths:
            for group in groups:
                _copy_files([samples.paths[row] for row in group.rows], draft / group.name)
        else:
            _write_text(draft / TABLE_NAME, _as_csv(groups, samples, inputs))
        folder.mkdir(exist_ok=True)
        for entry in list(draft.iterdir()):
            entry.rename(folder / entry.name)


def _copy_files(paths: list[Path], folder: Path) -> None:
    """Copy files into a new `folder`, with a number after any name that is taken."""
    folder.mkdir()
    for path in paths:
        copy = folder / path.name
        number = 1
        while copy.exists():
            number += 1
            copy = folder / f"{path.stem}-{number}{path.suffix}"
        shutil.copyfile(path, copy)


def _as_csv(groups: list[Group], samples: FileSamples, inputs: Inputs) -> str:
    """Return a row for each sample, in their order, with -1 for no group."""
    rows = [(as_text(name), "-1", "") for name in samples.names]
    class_names = inputs.class_names
    for number, group in enumerate(groups):
        for row in group.rows:
            rows[row] = rows[row][0], str(number), as_text(class_names[group.nearest_class])
    text = io.StringIO()
    write_rows(HEADER, rows, text)
    return text.getvalue()


def _write_text(path: Path, text: str) -> None:
    with atomic_write(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")
