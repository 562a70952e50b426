"""Exact nearest-neighbour search, in tiles, behind one interface."""

from .backends import BACKENDS, Backend, choose_backend
from .exact import Neighbours, leave_one_out, nearest
from .torch_backend import squared_distance_tiles

__all__ = [
    "BACKENDS",
    "Backend",
    "Neighbours",
    "choose_backend",
    "leave_one_out",
    "nearest",
    "squared_distance_tiles",
]
