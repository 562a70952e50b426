"""Out-of-distribution (OOD) detection and open-set recognition for PyTorch.

Let a trained classifier answer "unknown", at a false-rejection rate that you choose.
"""

import sys
from importlib import import_module
from types import ModuleType

from ._environment import only_prints_help
from ._version import __version__ as __version__

# Help should not wait for torch. All else does: old pickles and exported programs need these types.
if not only_prints_help():
    from ._support import DataWarning, OpenSetWarning
    from .analysis.discovery.candidates import CandidateClass, Candidates
    from .analysis.evaluation.answers import Answer, RankedAnswer
    from .analysis.evaluation.evaluation import Evaluation
    from .analysis.evaluation.ranking import RankedNetwork, Ranking
    from .analysis.evaluation.sorting import sort_into
    from .classifier import OpenSetClassifier, attach, compare
    from .compat import members as _members  # noqa: F401
    from .compat import pickles as _pickles  # noqa: F401
    from .compat.paths import register_old_paths as _register_old_paths
    from .data import (
        Embedded,
        EmbeddingData,
        FeatureFile,
        ImageData,
        ImageTable,
        Prediction,
        Preprocessing,
        Verdict,
    )
    from .detectors.inspection import Audit, Explanation
    from .export import Agreement, export_onnx
    from .heads import EVM, GEVC, GPDC, Fused, Head, load

    _register_old_paths()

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
    if f"{__name__}.{name}" in sys.modules:  # a path that an earlier release had
        return sys.modules[f"{__name__}.{name}"]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
