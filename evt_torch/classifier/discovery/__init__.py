"""Finding a network's embedding by checking on a real batch."""

from .finding import Discovery, discover

__all__ = ["Discovery", "discover"]
