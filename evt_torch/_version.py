"""The version, in a file of its own so that any layer may read it."""

__version__ = "0.9.0"
