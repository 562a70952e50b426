"""Exact nearest-neighbour search, in tiles, behind one interface."""

from .backends import BACKENDS, Backend, choose_backend
from .exact import nearest
from .grouped import Groups, nearest_in_groups
from .range_search import RangeTile, range_search
from .request import EXTRA_ROUNDINGS, Neighbours, Request, product_error
from .screens import update_screen
from .torch_backend import input_rounding, lowest_of_tiles, squared_distance_tiles

__all__ = [
    "BACKENDS",
    "EXTRA_ROUNDINGS",
    "Backend",
    "Groups",
    "Neighbours",
    "RangeTile",
    "Request",
    "choose_backend",
    "input_rounding",
    "lowest_of_tiles",
    "nearest",
    "nearest_in_groups",
    "product_error",
    "range_search",
    "squared_distance_tiles",
    "update_screen",
]
