"""Exact search on a CPU that looks at few rows in full. Importing this loads Numba.

How it works:

1. `quantizer` gives each row a short *code* of bytes. The distance between two codes cannot exceed
   that between their rows by more than a known slack, so codes give a lower bound.
2. `screen` stores a bank's codes in *tiles* of 32 rows, with similar rows side by side.
3. For a query, `products` multiplies its code by every tile, in integers. That gives each row a
   *key*: its squared code distance to the query, less a constant of the query.
4. `kernels` measures the k rows with the lowest keys in float64. The k-th distance then sets a
   limit on the key of any row that could be nearer. Only rows within that limit are measured, and
   the limit falls with each better row. Nothing is skipped that the bound does not rule out, so the
   result is exact.
5. A query that would measure too many rows is given up, and `search.exact` answers it plainly.

`tuning` picks the length of the codes for each bank, or finds that none pays. `instructions` has
the product for each kind of processor. `threads` and `compiling` run the kernels.
"""

from .screen import Screen
from .tuning import build

__all__ = ["Screen", "build"]
