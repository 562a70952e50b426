"""Copies of rows, wherever they would do harm.

A row is a *copy* of another if it lies within some radius of it. Copies make known rows seem closer
together than new inputs will be, so that too many of those are rejected. The radius is never
absolute. `distances` measures it against how close distinct bank rows come:

    where                                    radius               what is done       module
    the bank                                 0                    they count once    exact
    the bank, as views or video frames       found from a gap     they are removed   twins
    calibration rows, against the bank       ROUNDED or NEAR      they are left out  leaks
    the same, where `partial_fit` added them ROUNDED              scored without it  added_rows
    `adapt`'s examples, against calibration  ROUNDED              they are dropped   kept_rows
    `adapt`'s traffic, against calibration   ROUNDED              a warning if many  kept_rows
    rows for `adapt`, among themselves       KEPT_TWIN            they count once    kept_rows
"""
