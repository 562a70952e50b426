"""What a head remembers of its network, its preprocessing and its classes."""

from .saved import Origin, label_state, update_origin

__all__ = ["Origin", "label_state", "update_origin"]
