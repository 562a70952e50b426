"""From embeddings to scores: the bank, its matcher and its scorers, and how they are fitted."""

from .building import Method
from .copies import (
    LOW_ONE_IN,
    NEAR,
    ROUNDED,
    SAME_INPUT,
    SEARCHED_ROWS,
    count_occurrences,
    find_duplicate_radius,
    low_dimension_factor,
    low_distance,
    nearest_distances,
    remove_near_duplicates,
    searchable,
    without_many_copies,
)
from .detector import QUERY_BLOCK, Detector, History, Scores
from .leave_one_out import (
    LEAVE_ONE_OUT_BLOCK,
    LeaveOneOut,
    leave_each_out,
    match_bank_rows,
    row_chunks,
    score_left_out,
)
from .planning import check_lone_rows, is_alone, is_gallery, plan_detectors
from .scoring import ClassDetector, Matcher, Scorer
from .second_score import SLOPE, Adaptation, Reservoir, SecondScore
from .updates import BankUpdate, add_rows, new_bank, remove_class, remove_rows
from .voting import NewClassVote

__all__ = [
    "LEAVE_ONE_OUT_BLOCK",
    "LOW_ONE_IN",
    "NEAR",
    "QUERY_BLOCK",
    "ROUNDED",
    "SAME_INPUT",
    "SEARCHED_ROWS",
    "SLOPE",
    "Adaptation",
    "BankUpdate",
    "ClassDetector",
    "Detector",
    "History",
    "LeaveOneOut",
    "Matcher",
    "Method",
    "NewClassVote",
    "Reservoir",
    "Scorer",
    "Scores",
    "SecondScore",
    "add_rows",
    "check_lone_rows",
    "count_occurrences",
    "find_duplicate_radius",
    "is_alone",
    "is_gallery",
    "leave_each_out",
    "low_dimension_factor",
    "low_distance",
    "match_bank_rows",
    "nearest_distances",
    "new_bank",
    "plan_detectors",
    "remove_class",
    "remove_near_duplicates",
    "remove_rows",
    "row_chunks",
    "score_left_out",
    "searchable",
    "without_many_copies",
]
