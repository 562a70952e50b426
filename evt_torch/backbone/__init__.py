"""From images to features: the network, its layers, its preprocessing, its device and its cache."""

from .backbone import Backbone
from .options import PassOptions, Recipient

__all__ = ["Backbone", "PassOptions", "Recipient"]
