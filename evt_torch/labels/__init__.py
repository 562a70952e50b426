"""Which class a sample gets, and what that class is called.

`matching` finds how the data's labels relate to a network's outputs. `classes` knows the three
numberings: class name, label and output. `rule` labels new samples.
"""

from .classes import ClassMap, Numbering, require_no_strangers
from .matching import LabelMatch, check_accuracy, match_labels
from .rule import LabelRule, Verdict, best_ranked, judge_by_bank, skips_layer

__all__ = [
    "ClassMap",
    "LabelMatch",
    "LabelRule",
    "Numbering",
    "Verdict",
    "best_ranked",
    "check_accuracy",
    "judge_by_bank",
    "match_labels",
    "require_no_strangers",
    "skips_layer",
]
