"""The table that keeps saved names apart from the code's names.

To move or rename a class or a field, change its name in the code here, and nothing else.
"""

import sys
from importlib import import_module
from types import ModuleType

# A class in the code: (its saved path, {a field in the code: its saved name}).
# Files and state dicts hold the last part of that path, and pickles of 0.1 and 0.2 all of it.
SAVED_NAMES: dict[str, tuple[str, dict[str, str]]] = {
    "bank.base.Bank": ("heads.bank.Bank", {"positions": "source", "hashes": "digest"}),
    "bank.normalizer.Normalizer": ("heads.normalizer.Normalizer", {}),
    "bank.sharded.ShardedBank": ("heads.shard.Shard", {"owner": "place"}),
    "bank.subset.Matches": ("heads.scope.Found", {}),
    "classifier.layers.EmbeddingSource": ("network.layers.Tap", {}),
    "classifier.model.OpenSetClassifier": ("classifier.OpenSetClassifier", {}),
    "classifier.origin.old_releases.OldLabels": ("classifier.labels.Labels", {}),
    "fitting.adaptation.state.Adaptation": ("fitting.adaptation.state.Adaptation", {}),
    "fitting.adaptation.state.Reservoir": ("fitting.adaptation.state.Reservoir", {}),
    "fitting.adaptation.state.SecondScore": ("fitting.adaptation.state.SecondScore", {}),
    "fitting.calibration.held_out.CalibrationSet": (
        "heads.calibration.HeldOut",
        {"matches": "findings"},
    ),
    "fitting.calibration.by_class.ClassThresholds": (
        "fitting.calibration.by_class.ClassThresholds",
        {},
    ),
    "fitting.distribution.EmpiricalDistribution": ("heads.reference.Reference", {}),
    "fitting.scoring.Matcher": ("heads.parts.Lens", {}),
    "fitting.detector.Detector": (
        "heads.parts.Group",
        {
            "n_neighbours": "width",
            "scorer": "test",
            "sample_rows": "probes",
            "sample_matches": "own",
        },
    ),
    "fitting.state.FittedState": (
        "heads.fitted.Fitted",
        {
            "distinct_rows": "usable",
            "k": "depth",
            "matcher": "lens",
            "detectors": "groups",
            "vote": "ballot",
        },
    ),
    "fitting.state.History": ("heads.fitted.History", {"n_rows": "seen"}),
    "fitting.voting.NewClassVote": ("heads.ballot.Ballot", {"k": "voters"}),
    "heads.evm.MarginMatcher": ("heads.margins.Margins", {"other_classes": "rivals"}),
    "heads.evm.MarginScorer": ("heads.evm.MarginTest", {"log_hazard": "gap"}),
    "heads.fused.matcher.FusedMatcher": (
        "heads.witnesses.Witnesses",
        {"mahalanobis": "geometry", "logit_statistics": "confidence"},
    ),
    "heads.fused.classes.ClassRule": ("heads.fused.classes.ClassRule", {}),
    "heads.fused.terms.FusedScorer": ("heads.fused.FusedTest", {"inverse_std": "gain"}),
    "heads.fused.logits.LinearLayer": ("heads.witnesses.Layer", {"normalizer": "scaling"}),
    "heads.fused.logits.LogitStatistics": ("heads.witnesses.Confidence", {"weight_gaps": "spans"}),
    "heads.fused.mahalanobis.ClassMoments": ("heads.geometry.Moments", {}),
    "heads.fused.mahalanobis.Mahalanobis": ("heads.geometry.Geometry", {}),
    "heads.gevc.WeibullScorer": ("heads.gevc.WeibullTest", {}),
    "heads.gpdc.HillScorer": ("heads.gpdc.HillTest", {}),
}


def saved_names(cls: type) -> tuple[str, dict[str, str]]:
    """Return the saved name of a class, and those of its renamed fields.

    A class with no entry keeps its own names.
    """
    path = f"{cls.__module__}.{cls.__name__}".removeprefix("evt_torch.")
    saved_path, fields = SAVED_NAMES.get(path, (path, {}))
    return saved_path.rpartition(".")[2], fields


def register_saved_paths() -> None:
    """Make each class importable from its saved path, where old pickles look for it."""
    for path, (saved_path, _) in SAVED_NAMES.items():
        module, _, name = f"evt_torch.{path}".rpartition(".")
        old_module, _, old_name = f"evt_torch.{saved_path}".rpartition(".")
        if old_module not in sys.modules:
            sys.modules[old_module] = ModuleType(old_module)
        setattr(sys.modules[old_module], old_name, getattr(import_module(module), name))
