"""Numbers in a text table, with either decimal mark.

The mark is found from the first lines. If those have only numbers like 1,250, they are read as in
the fitted table if that had decimal commas, and else the user has to say.
"""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import compute

from ..._support import warn

_WITH_MARK = re.compile(r"[+\-\u2212]?[\d.,'\s]*([.,])\d*([eE][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+\-\u2212]?[1-9]\d{0,2}([.,]\d{3})+")
_PLAIN = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


class NumberFormat(NamedTuple):
    """A table's `decimal` mark. Only if that `is_certain` may the other mark group thousands."""

    decimal: str = "."
    is_certain: bool = False

    @classmethod
    def find(
        cls, path: Path, cells: Iterable[str], delimiter: str, fitted: str | None
    ) -> "NumberFormat":
        """Tell the decimal mark from some `cells`, or else take that of the `fitted` table.

        Raise an error if that leaves it open.
        """
        certain: dict[str, str] = {}  # an example of each mark
        unclear: dict[str, str] = {}
        for cell in cells:
            match = _WITH_MARK.fullmatch(cell)
            if match is None:
                continue
            has_both_marks = {".", ","} <= set(cell)
            examples = unclear if _THOUSANDS.fullmatch(cell) and not has_both_marks else certain
            examples.setdefault(match[1], cell)
        if len(certain) > 1:
            raise ValueError(
                f"{path} has both {certain['.']} and {certain[',']}; use only one decimal mark"
            )
        if certain:
            return cls(next(iter(certain)), is_certain=True)
        if fitted == ",":
            if "." in unclear:
                warn("assumed_thousands", cell=unclear["."], path=path)
            # If the sample has no point, a later one must not pass for thousands unnoticed.
            return cls(",", is_certain="." in unclear)
        example = unclear.get(",")
        if example is None and fitted is None and delimiter == ";":  # which mostly have commas
            example = unclear.get(".")
        if example is not None:
            raise ValueError(
                f"{example} in {path} may be a fraction or thousands; name the mark with decimal="
            )
        return cls()

    def read(self, text: Any) -> np.ndarray:
        """Convert an Arrow array of strings to float64, with NaN for whatever is no number."""
        text = compute.replace_substring(text, "\u2212", "-")
        group_marks = " '\u00a0\u202f"
        if self.is_certain:
            group_marks += "," if self.decimal == "." else "."
        group = f"[{group_marks}]"
        grouped = rf"^[+-]?[1-9]\d{{0,2}}({group}\d{{3}})+({re.escape(self.decimal)}\d*)?$"
        is_grouped = compute.match_substring_regex(text, grouped)
        if compute.any(is_grouped).as_py():
            text = compute.if_else(
                is_grouped, compute.replace_substring_regex(text, group, ""), text
            )
        if self.decimal == ",":
            text = compute.replace_substring(text, ".", "?")  # a point that is left is no number
            text = compute.replace_substring(text, ",", ".")
        text = compute.if_else(compute.match_substring_regex(text, _PLAIN), text, None)
        return text.cast(pa.float64()).to_numpy(zero_copy_only=False)
