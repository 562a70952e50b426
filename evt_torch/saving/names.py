"""The tables that keep saved names apart from the code's names.

To move or rename a class, change its key here and add the path that it had to its row. To rename a
field, give it a row in `SAVED_FIELDS`.
"""

import sys
from importlib import import_module
from types import ModuleType

# A class in the code: every path under which a release has pickled it, the oldest first.
# Head files and state dicts name a record by the last part of the oldest.
SAVED_PATHS: dict[str, list[str]] = {
    "bank.base.Bank": ["heads.bank.Bank"],
    "bank.normalizer.Normalizer": ["heads.normalizer.Normalizer"],
    "bank.sharded.ShardedBank": ["heads.shard.Shard"],
    "bank.subset.Matches": ["heads.scope.Found"],
    "calibration.by_class.ClassThresholds": ["fitting.calibration.by_class.ClassThresholds"],
    "calibration.held_out.CalibrationSet": [
        "heads.calibration.HeldOut",
        "fitting.calibration.held_out.CalibrationSet",
    ],
    "classifier.model.Prediction": ["classifier.results.Prediction"],
    "classifier.model.OpenSetClassifier": ["classifier.OpenSetClassifier"],
    "classifier.preparation.PreprocessingSources": [
        "classifier.origin.preparation.PreprocessingSources"
    ],
    "data.embedded.Embedded": ["classifier.results.Embedded", "classifier.model.Embedded"],
    "data.images.preprocessing.Preprocessing": ["inputs.images.preprocessing.Preprocessing"],
    "data.images.preprocessing._Processor": ["inputs.images.transforms._Processor"],
    "diagnostics.inspection.Audit": ["fitting.inspection.Audit"],
    "diagnostics.inspection.Explanation": ["fitting.inspection.Explanation"],
    "evaluation.figures.Results": ["lightning.results.Results"],
    "fitting.distribution.EmpiricalDistribution": ["heads.reference.Reference"],
    "fitting.scoring.Detector": ["heads.parts.Group", "fitting.detector.Detector"],
    "fitting.scoring.Matcher": ["heads.parts.Lens"],
    "fitting.second_score.Adaptation": ["fitting.adaptation.state.Adaptation"],
    "fitting.second_score.Reservoir": ["fitting.adaptation.state.Reservoir"],
    "fitting.second_score.SecondScore": ["fitting.adaptation.state.SecondScore"],
    "fitting.state.FittedState": ["heads.fitted.Fitted"],
    "fitting.state.History": ["heads.fitted.History"],
    "labels.rule.Verdict": ["heads.base.Verdict"],
    "fitting.voting.NewClassVote": ["heads.ballot.Ballot"],
    "heads.evm.MarginMatcher": ["heads.margins.Margins"],
    "heads.evm.MarginScorer": ["heads.evm.MarginTest"],
    "heads.fused.logits.ClassRule": ["heads.fused.classes.ClassRule"],
    "heads.fused.logits.LinearLayer": ["heads.witnesses.Layer"],
    "heads.fused.logits.LogitStatistics": ["heads.witnesses.Confidence"],
    "heads.fused.mahalanobis.ClassMoments": ["heads.geometry.Moments"],
    "heads.fused.mahalanobis.Mahalanobis": ["heads.geometry.Geometry"],
    "heads.fused.matcher.FusedMatcher": ["heads.witnesses.Witnesses"],
    "heads.fused.terms.FusedScorer": ["heads.fused.FusedTest"],
    "heads.gevc.WeibullScorer": ["heads.gevc.WeibullTest"],
    "heads.gpdc.HillScorer": ["heads.gpdc.HillTest"],
    "labels.matching.LabelMatch": ["fitting.label_matching.LabelMatch"],
    "labels.classes.ClassNames": ["classifier.labels.rule.ClassNames"],
    "networks.by_name.NamedNetwork": ["inputs.images.named.NamedNetwork"],
    "networks.layers.EmbeddingSource": ["network.layers.Tap", "classifier.layers.EmbeddingSource"],
    "saving.legacy.provenance.OldLabels": [
        "classifier.labels.Labels",
        "classifier.origin.old_releases.OldLabels",
    ],
}

# A record in the code: {a field in the code: its saved name}.
SAVED_FIELDS: dict[str, dict[str, str]] = {
    "bank.base.Bank": {"positions": "source", "hashes": "digest"},
    "bank.sharded.ShardedBank": {"owner": "place"},
    "calibration.held_out.CalibrationSet": {"matches": "findings"},
    "fitting.scoring.Detector": {
        "n_neighbours": "width",
        "scorer": "test",
        "sample_rows": "probes",
        "sample_matches": "own",
    },
    "fitting.second_score.SecondScore": {"duplicate_radius": "twin_radius"},
    "fitting.state.FittedState": {
        "distinct_rows": "usable",
        "k": "depth",
        "matcher": "lens",
        "detectors": "groups",
        "vote": "ballot",
    },
    "fitting.state.History": {"n_rows": "seen"},
    "fitting.voting.NewClassVote": {"k": "voters"},
    "heads.evm.MarginMatcher": {"other_classes": "rivals"},
    "heads.evm.MarginScorer": {"log_hazard": "gap"},
    "heads.fused.logits.LinearLayer": {"normalizer": "scaling"},
    "heads.fused.logits.LogitStatistics": {"weight_gaps": "spans"},
    "heads.fused.matcher.FusedMatcher": {
        "mahalanobis": "geometry",
        "logit_statistics": "confidence",
    },
    "heads.fused.terms.FusedScorer": {"inverse_std": "gain"},
}


def saved_names(cls: type) -> tuple[str, dict[str, str]]:
    """Return the saved name of a class, and those of its renamed fields.

    A class with no entry keeps its own names.
    """
    path = f"{cls.__module__}.{cls.__name__}".removeprefix("evt_torch.")
    oldest = SAVED_PATHS.get(path, [path])[0]
    return oldest.rpartition(".")[2], SAVED_FIELDS.get(path, {})


def register_saved_paths() -> None:
    """Make each class importable from its saved paths, where old pickles look for it."""
    for path, saved_paths in SAVED_PATHS.items():
        module, _, name = f"evt_torch.{path}".rpartition(".")
        cls = getattr(import_module(module), name)
        for saved_path in saved_paths:
            old_module, _, old_name = f"evt_torch.{saved_path}".rpartition(".")
            setattr(sys.modules.setdefault(old_module, ModuleType(old_module)), old_name, cls)
