"""Out-of-distribution (OOD) detection and open-set recognition for PyTorch.

Let a trained classifier answer "unknown", at a false-rejection rate that you choose.
"""

from importlib import import_module
from types import ModuleType

from ._environment import only_prints_help

# Help should not wait for torch. All else does: old pickles and exported programs need these types.
if not only_prints_help():
    from ._support import DataWarning, OpenSetWarning
    from .classifier import Embedded, OpenSetClassifier, Prediction, attach, compare
    from .data import EmbeddingData, FeatureFile, ImageData, ImageTable, Preprocessing
    from .discovery.candidates import CandidateClass, Candidates
    from .evaluation.answers import Answer, RankedAnswer
    from .evaluation.evaluation import Evaluation
    from .evaluation.ranking import RankedNetwork, Ranking
    from .evaluation.sorting import sort_into
    from .export import Agreement, export_onnx
    from .heads import EVM, GEVC, GPDC, Audit, Explanation, Fused, Head, Verdict, load
    from .saving.names import register_saved_paths

    register_saved_paths()

__version__ = "0.7.0"

__all__ = [
    "EVM",
    "GEVC",
    "GPDC",
    "Agreement",
    "Answer",
    "Audit",
    "CandidateClass",
    "Candidates",
    "DataWarning",
    "Embedded",
    "EmbeddingData",
    "Evaluation",
    "Explanation",
    "FeatureFile",
    "Fused",
    "Head",
    "ImageData",
    "ImageTable",
    "OpenSetClassifier",
    "OpenSetWarning",
    "Prediction",
    "Preprocessing",
    "RankedAnswer",
    "RankedNetwork",
    "Ranking",
    "Verdict",
    "attach",
    "compare",
    "export_onnx",
    "load",
    "sort_into",
]


def __getattr__(name: str) -> ModuleType:
    # On first use, since they load matplotlib and scikit-learn.
    if name in ("metrics", "plots", "sklearn"):
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
