"""Sources of samples: reading, decoding, preparing and splitting what users pass."""

from . import sharing
from .arrays import (
    Data,
    are_descriptive,
    as_flags,
    as_labels,
    as_rows,
    as_scores,
    as_tensor,
    column_names,
    has_several,
    is_unknown,
    non_finite_rows,
    require_finite,
)
from .batches import (
    BATCH_SIZE,
    IMAGE_KEYS,
    LABEL_KEYS,
    NetworkInputs,
    Signature,
    as_loader,
    split_batch,
)
from .datasets import check_depth, check_numbering, class_names_of, preprocessing_of
from .distributed import (
    all_gather,
    all_gather_rows,
    all_gather_tensors,
    all_sum,
    fail_together,
    is_distributed,
    rank_and_size,
)
from .embedded import Embedded, require_npz
from .embeddings import EmbeddingData, file_blocks, read_file, read_in_memory
from .features import Features, FinalLayer
from .files.array_files import ARRAY_SUFFIXES, pick, read_arrays
from .files.feature_file import FeatureFile, FittedTable, is_table
from .fitted_files import TrainingFiles
from .groups import Groups, as_rule, encode_groups, require_fixed_order, with_groups
from .images import (
    IMAGE_SUFFIXES,
    DecodedBatch,
    ImageSet,
    ImageTable,
    Positions,
    Preparation,
    UnreadableImage,
    as_image_set,
    composed,
    find_images,
    lists_images,
    read_for_display,
)
from .images.folders import find_train_and_validation
from .images.sets import Unreadable, none_is_readable
from .label_entries import check_label_entry
from .loaders import check_count, check_sampler
from .points import Points
from .preprocessing import (
    Prepare,
    Preprocessing,
    are_alike,
    are_same_steps,
    as_prepare,
    preprocessing_from,
    read_transform,
)
from .results import Prediction, Verdict
from .sources import ImageData, as_source, frames_as_list, is_embedded
from .splitting import Split, as_share, hold_out
from .streams import EMPTY_DATA, LabelledRows, RowSource, read_rows

__all__ = [
    "ARRAY_SUFFIXES",
    "BATCH_SIZE",
    "EMPTY_DATA",
    "IMAGE_KEYS",
    "IMAGE_SUFFIXES",
    "LABEL_KEYS",
    "Data",
    "DecodedBatch",
    "Embedded",
    "EmbeddingData",
    "FeatureFile",
    "Features",
    "FinalLayer",
    "FittedTable",
    "Groups",
    "ImageData",
    "ImageSet",
    "ImageTable",
    "LabelledRows",
    "NetworkInputs",
    "Points",
    "Positions",
    "Prediction",
    "Preparation",
    "Prepare",
    "Preprocessing",
    "RowSource",
    "Signature",
    "Split",
    "TrainingFiles",
    "Unreadable",
    "UnreadableImage",
    "Verdict",
    "all_gather",
    "all_gather_rows",
    "all_gather_tensors",
    "all_sum",
    "are_alike",
    "are_descriptive",
    "are_same_steps",
    "as_flags",
    "as_image_set",
    "as_labels",
    "as_loader",
    "as_prepare",
    "as_rows",
    "as_rule",
    "as_scores",
    "as_share",
    "as_source",
    "as_tensor",
    "check_count",
    "check_depth",
    "check_label_entry",
    "check_numbering",
    "check_sampler",
    "class_names_of",
    "column_names",
    "composed",
    "encode_groups",
    "fail_together",
    "file_blocks",
    "find_images",
    "find_train_and_validation",
    "frames_as_list",
    "has_several",
    "hold_out",
    "is_distributed",
    "is_embedded",
    "is_table",
    "is_unknown",
    "lists_images",
    "non_finite_rows",
    "none_is_readable",
    "pick",
    "preprocessing_from",
    "preprocessing_of",
    "rank_and_size",
    "read_arrays",
    "read_file",
    "read_for_display",
    "read_in_memory",
    "read_rows",
    "read_transform",
    "require_finite",
    "require_fixed_order",
    "require_npz",
    "sharing",
    "split_batch",
    "with_groups",
]
