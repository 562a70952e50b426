"""Numbers from the text of a table, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import compute

_WITH_MARK = re.compile(r"[+\-\u2212]?[\d.,'\s]*([.,])\d*([eE][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+\-\u2212]?[1-9]\d{0,2}([.,]\d{3})+")
_PLAIN = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


class NumberFormat(NamedTuple):
    """Only where the `decimal` mark `is_certain` may the other mark group thousands."""

    decimal: str = "."
    is_certain: bool = False

    @classmethod
    def find(cls, path: Path, cells: Iterable[str], delimiter: str) -> "NumberFormat":
        certain: dict[str, str] = {}
        doubtful: dict[str, str] = {}
        for cell in cells:
            if match := _WITH_MARK.fullmatch(cell):
                is_doubtful = _THOUSANDS.fullmatch(cell) and not {".", ","} <= set(cell)
                (doubtful if is_doubtful else certain).setdefault(match[1], cell)
        if len(certain) > 1:
            raise ValueError(
                f"{path} has both {certain['.']} and {certain[',']}; use only one decimal mark"
            )
        if certain:
            return cls(next(iter(certain)), True)
        if doubt := doubtful.get(",") or (delimiter == ";" and doubtful.get(".")):
            raise ValueError(
                f"{doubt} in {path} may be a fraction or thousands; name the mark with --decimal"
            )
        return cls()

    def read(self, text: Any) -> np.ndarray:
        """An Arrow array of strings in float64, with NaN for whatever is no number."""
        text = compute.replace_substring(text, "\u2212", "-")
        other, decimal = ("," if self.decimal == "." else "."), re.escape(self.decimal)
        group = f"[ '\u00a0\u202f{other * self.is_certain}]"
        grouped = rf"^[+-]?[1-9]\d{{0,2}}({group}\d{{3}})+({decimal}\d*)?$"
        if compute.any(is_grouped := compute.match_substring_regex(text, grouped)).as_py():
            text = compute.if_else(
                is_grouped, compute.replace_substring_regex(text, group, ""), text
            )
        if self.decimal == ",":
            text = compute.replace_substring(compute.replace_substring(text, ".", "?"), ",", ".")
        text = compute.if_else(compute.match_substring_regex(text, _PLAIN), text, None)
        return text.cast(pa.float64()).to_numpy(zero_copy_only=False)
