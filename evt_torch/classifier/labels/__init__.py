"""Which class an image gets, and what that class is called. Every interface asks this package.

`classes` numbers the data's classes and matches them to the network's outputs, once, at `fit`.
`trust` decides whether the logits know those classes. `rule` then labels new images.
"""

from .classes import Classes, Numbering
from .rule import ClassNames, LabelRule
from .trust import logits_know_classes

__all__ = ["ClassNames", "Classes", "LabelRule", "Numbering", "logits_know_classes"]
