"""CSV and TSV as people save them: the encoding, the delimiter and the header.

- Excel's `sep=` line is obeyed. A title above the header, empty rows and spaces around cells are
  skipped. Columns with no header are named 0, 1 and so on.
- A quote that its line does not close is a plain character, if the next lines are whole rows.
"""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import NamedTuple

from ..._support import warn
from .feature_file import block_rows

DELIMITERS = "\t;|,"  # of equally good ones the first wins, since commas also stand in numbers
# The sample from which the layout is told.
SAMPLE_LINES = 200
SAMPLE_CHARACTERS = 2**20
FEWEST_SAMPLE_LINES = 10  # however long they are, as titles may come first
MAX_LINE = 2**25  # characters; room for the most columns that a file may have
TEXT_OVERHEAD = 4  # a cell as text takes about this many times the memory of a number
UTF16_NULL_SHARE = (
    0.6  # of every second byte; in UTF-16, digits and Latin letters have a null there
)
FEWEST_NUMBERED = 3  # one or two whole numbers in a row of data are no surprise
_NUMBER = re.compile(r"[+\-\u2212]?[.,]?\d[\d.,'\s]*([eE][+-]?\d+)?")
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]")
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Row(NamedTuple):
    """The `cells` of one row, and the number of the `line` on which it ends."""

    line: int
    cells: list[str]


class TextFile:
    """A CSV or TSV file whose `encoding` and `delimiter` have been found."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path = path
        self.encoding = _find_encoding(path, encoding)
        self._has_stray_quote = False
        lines = self._first_lines()
        self.delimiter = _find_delimiter(lines)
        self.first_rows = list(islice(self.rows(), len(lines) + 1))
        if not self.first_rows:
            raise ValueError(f"{path} is empty; give a header and at least one row")

    def _lines(self) -> Iterator[str]:
        """Yield the file's lines, or raise an error if it is no text in its encoding."""
        with self.path.open(encoding=self.encoding, newline="") as file:
            try:
                for line in iter(lambda: file.readline(MAX_LINE), ""):
                    if len(line) == MAX_LINE or "\0" in line:
                        raise ValueError(
                            f"{self.path} is not a text table: it has null bytes, or a line of "
                            f"over {MAX_LINE:,} characters; export it as CSV"
                        )
                    yield line
            except UnicodeError as error:
                raise ValueError(
                    f"{self.path} is not text in {self.encoding}; save it as CSV in UTF-8, "
                    "or name its encoding with encoding="
                ) from error

    def _first_lines(self) -> list[str]:
        """Return the first lines that are not blank, as a sample of the layout."""
        lines = []
        size = 0
        for line in islice(filter(str.strip, self._lines()), SAMPLE_LINES):
            lines.append(line)
            size += len(line)
            if size > SAMPLE_CHARACTERS and len(lines) >= FEWEST_SAMPLE_LINES:
                break
        return lines

    def rows(self) -> Iterator[Row]:
        """Yield the rows that are not empty, with their cells trimmed."""
        for line, row in self._raw_records():
            cells = list(map(str.strip, row))
            if any(cells) and cells != ["\x1a"]:  # DOS ends a file with that character
                yield Row(line, cells)

    def _raw_records(self) -> Iterator[Row]:
        """Yield the rows as `csv` reads them, but for those that a stray quote would swallow."""
        lines: list[str] = []  # of the present row

        def noted_lines() -> Iterator[str]:
            for line in self._lines():
                lines.append(line)
                yield line

        reader = csv.reader(noted_lines(), delimiter=self.delimiter, skipinitialspace=True)
        width = None
        try:
            for cells in reader:
                first_line = reader.line_num - len(lines) + 1
                rows = self._as_own_rows(lines, first_line, width) or [Row(reader.line_num, cells)]
                yield from rows
                width = len(rows[-1].cells) or width
                lines.clear()
        except csv.Error as error:
            raise ValueError(
                f"cannot read line {reader.line_num} of {self.path} ({error}); "
                "look for a quote that is not closed"
            ) from error

    def _as_own_rows(self, lines: list[str], first_line: int, width: int | None) -> list[Row]:
        """Return the `lines` within a quote as rows, if each has the `width` of the row above."""
        if len(lines) < 2:
            return []
        numbered = enumerate(lines, start=first_line)
        rows = [Row(at, line.split(self.delimiter)) for at, line in numbered if line.strip()]
        widths = {len(row.cells) for row in rows}
        if len(rows) < 2 or widths != {width or len(rows[0].cells)}:
            return []
        if not self._has_stray_quote:
            warn("unclosed_quote", line=first_line, path=self.path)
        self._has_stray_quote = True
        return rows


class TextTable(TextFile):
    """A CSV or TSV file whose layout has been found.

    Attributes:
        header: The names of the columns; their numbers if the file has no header.
        sample: The first rows below it.
    """

    def __init__(self, path: Path, encoding: str | None) -> None:
        super().__init__(path, encoding)
        first = self.first_rows
        start, self.has_header = _find_header(path, first)
        cells = first[start].cells
        self.skipped = start + self.has_header
        self.header = cells if self.has_header else list(map(str, range(len(cells))))
        self.sample = [record.cells for record in first[self.skipped :]]
        if not self.sample:
            raise ValueError(f"{path} has no rows below its header; give at least one sample")

    def blocks(self) -> Iterator[list[Row]]:
        """Yield the rows below the header in blocks. Each row has a cell for each column."""
        rows = islice(self.rows(), self.skipped, None)
        records = (require_even(row, self.header, self.path) for row in rows)
        size = block_rows(TEXT_OVERHEAD * len(self.header))
        yield from iter(lambda: list(islice(records, size)), [])


def with_width(row: Row, width: int) -> Row:
    """Return the row with `width` cells, whatever it had."""
    return row if len(row.cells) == width else Row(row.line, [*row.cells, *[""] * width][:width])


def is_even(row: Row, header: Sequence[str]) -> bool:
    """Return whether the row has a cell for each column, but for trailing delimiters."""
    return not any(row.cells[len(header) :]) and not any(header[len(row.cells) :])


def require_even(row: Row, header: Sequence[str], path: Path) -> Row:
    """Return the row with one cell for each column, or raise an error that names its line."""
    if is_even(row, header):
        return with_width(row, len(header))
    found = f"{path} has {len(header)} columns but line {row.line} has {len(row.cells)}"
    if len(row.cells) < len(header):
        title = header[len(row.cells)]
        raise ValueError(f"{found}, so column {title!r} is missing; complete or remove that line")
    raise ValueError(
        f"{found}; quote any cell that holds the delimiter, and give every column a title in the "
        "header. R's write.table needs row.names=FALSE for that"
    )


def _find_encoding(path: Path, given: str | None) -> str:
    """Return the file's encoding: Unicode if it shows, and else the `given` one or cp1252."""
    with path.open("rb") as file:
        start = file.read(4096)
        marked = [name for mark, name in _MARKS.items() if start.startswith(mark)]
        if marked:
            return marked[0]
        for name, high_bytes in ("utf-16-le", start[1::2]), ("utf-16-be", start[::2]):
            if high_bytes.count(0) > UTF16_NULL_SHARE * len(high_bytes):
                return name
        with suppress(UnicodeDecodeError):
            chunks = chain([start], iter(lambda: file.read(2**20), b""))
            for _ in codecs.iterdecode(chunks, "utf-8"):
                pass
            return "utf-8"
    if given is None and _UTF8_LETTER.search(start):
        raise ValueError(
            f"{path} is partly UTF-8 and partly not; save it again as UTF-8, "
            "or name its encoding with encoding="
        )
    if given is None and b"\0" not in start:
        warn("assumed_encoding", path=path)
    return given or "cp1252"


def _find_delimiter(lines: list[str]) -> str:
    """Return the delimiter that Excel's first line declares, or else that cuts the lines evenly.

    Of several, it is the one that gives most numbers.
    """
    declared = re.fullmatch(r'"?sep=(.)"?[\r\n]*', lines[0]) if lines else None
    if declared:
        return declared[1]

    def numbers(delimiter: str) -> int:
        with suppress(csv.Error):
            rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            # "1,5,2" is one number only in form.
            cells = (cell.strip() for cell in chain(*rows))
            return sum(_is_number(cell) and cell.count(",") < 2 for cell in cells)
        return 0

    def even_lines(delimiter: str) -> int:
        with suppress(csv.Error):
            widths = Counter(len(cells) for cells in csv.reader(lines, delimiter=delimiter))
            return max((count for width, count in widths.items() if width > 1), default=0)
        return 0

    # One that stands in only a few lines is part of a cell, as a comma in a note is.
    rows = lines[len(lines) // 2 :]
    common = [x for x in DELIMITERS if sum(x in line for line in rows) > len(rows) / 2]
    candidates = [x for x in common if even_lines(x) == len(lines)] or common or [DELIMITERS[0]]
    # Commas would cut each decimal in two, so another delimiter goes first.
    rivals = [x for x in candidates if x != ","]
    candidates = rivals if any(map(numbers, rivals)) else candidates
    return max(candidates, key=numbers if any(map(numbers, candidates)) else even_lines)


def _find_header(path: Path, records: list[Row]) -> tuple[int, bool]:
    """Return the index of the table's first row below any titles, and whether it is a header."""
    rows = [cells for _, cells in records]
    filled = Counter(map(_filled, rows[len(rows) // 2 :])).most_common(1)[0][0]
    start = next(i for i, cells in enumerate(rows) if 2 * _filled(cells) >= filled)
    # A title can be as wide as the header. That shows only where numbers follow.
    for above, below in pairwise(rows[start:-1] if any(map(_numbers, rows)) else ()):
        if _numbers(above) or _numbers(below) or len(set(below)) < max(_filled(above), filled):
            break
        start += 1
    top = rows[start]
    is_header = _is_header(top, rows[start + 1 :])
    if is_header and _numbers(top) == len(top) and top[:3] != ["0", "1", "2"]:
        warn("assumed_header", line=records[start].line, path=path)
    for line, cells in records[:start]:
        if _numbers(cells) and (_numbers(cells) == _filled(cells) or not is_header):
            raise ValueError(
                f"line {line} of {path} has numbers but stands above the table, or has missing "
                "values; complete or remove it"
            )
    return start, is_header


def _is_header(cells: list[str], rows: list[list[str]]) -> bool:
    """Return whether `cells` name the columns of the `rows` below, and are no data themselves."""
    columns = zip(cells, *(row for row in rows if len(row) >= len(cells)), strict=False)
    numeric = [(top, values) for top, *values in columns if 2 * _numbers(values) > len(values)]
    tops = [top for top, _ in numeric]  # the cells above columns that are mostly numbers

    is_mostly_text = 2 * _numbers(cells) < len(cells)
    if is_mostly_text and (not tops or _numbers(tops) < len(tops)):
        return True
    is_word = (top and not _is_number(top) and top.lower() not in ("nan", "na") for top in tops)
    if any(is_word):
        return True

    # pandas numbers unnamed columns, and leaves its index without a name.
    numbered = [top for top in tops if top]
    if set(numbered) == set(map(str, range(len(numbered)))):
        return True
    # Some of those may have been dropped. Distinct integers above fractions are still names.
    are_distinct = all(map(str.isdecimal, numbered)) and len(set(numbered)) == len(numbered)
    has_fractions = not all(x.isdecimal() for _, values in numeric for x in values)
    return are_distinct and has_fractions and len(numbered) >= FEWEST_NUMBERED


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _numbers(cells: Iterable[str]) -> int:
    return sum(map(_is_number, cells))


def _filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")
