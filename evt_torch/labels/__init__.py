"""From features to a class, and what that class is called.

`classes` knows the three numberings: class name, label and output. `labeler` labels new samples.
"""

from .accuracy import Accuracy, label_state
from .classes import ClassMap, Numbering, require_no_unseen_classes
from .correcting import correct_labels
from .labeler import Labeler, best_ranked
from .ranking import rank_classes

__all__ = [
    "Accuracy",
    "ClassMap",
    "Labeler",
    "Numbering",
    "best_ranked",
    "correct_labels",
    "label_state",
    "rank_classes",
    "require_no_unseen_classes",
]
