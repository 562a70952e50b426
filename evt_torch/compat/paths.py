"""The paths under which earlier releases had their classes, where old pickles look for them."""

import sys
from importlib import import_module
from types import ModuleType

# A class in the code: every other path that a release has pickled it under, the oldest first. To
# move or rename a class, change its key and add the path that it had to its row.
OLD_PATHS: dict[str, list[str]] = {
    "analysis.discovery.candidates.CandidateClass": ["discovery.candidates.CandidateClass"],
    "analysis.discovery.candidates.Candidates": ["discovery.candidates.Candidates"],
    "analysis.evaluation.answers.Answer": ["evaluation.answers.Answer"],
    "analysis.evaluation.answers.RankedAnswer": ["evaluation.answers.RankedAnswer"],
    "analysis.evaluation.evaluation.Evaluation": ["evaluation.evaluation.Evaluation"],
    "analysis.evaluation.figures.Judged": ["evaluation.figures.Judged"],
    "analysis.evaluation.figures.Results": [
        "lightning.results.Results",
        "evaluation.figures.Results",
    ],
    "analysis.evaluation.ranking.RankedNetwork": ["evaluation.ranking.RankedNetwork"],
    "analysis.evaluation.ranking.Ranking": ["evaluation.ranking.Ranking"],
    "analysis.evaluation.ranking.Spread": ["evaluation.ranking.Spread"],
    "backbone.ensemble.Ensemble": ["networks.ensemble.Ensemble"],
    "backbone.preparation.PreprocessingSources": [
        "classifier.origin.preparation.PreprocessingSources",
        "classifier.preparation.PreprocessingSources",
    ],
    "classifier.model.OpenSetClassifier": ["classifier.OpenSetClassifier"],
    "compat.pickles.Origin": ["data.samples.Origin"],
    "compat.provenance.OldLabels": [
        "classifier.labels.Labels",
        "classifier.origin.old_releases.OldLabels",
        "saving.legacy.provenance.OldLabels",
    ],
    "conformal.by_class.ClassThresholds": [
        "fitting.calibration.by_class.ClassThresholds",
        "calibration.by_class.ClassThresholds",
    ],
    "conformal.held_out.CalibrationSet": [
        "heads.calibration.HeldOut",
        "fitting.calibration.held_out.CalibrationSet",
        "calibration.held_out.CalibrationSet",
    ],
    "data.embedded.Embedded": ["classifier.results.Embedded", "classifier.model.Embedded"],
    "data.features.Features": ["data.samples.Samples"],
    "data.fitted_files.TrainingFiles": ["heads.provenance.TrainingFiles"],
    "data.preprocessing.Preprocessing": [
        "inputs.images.preprocessing.Preprocessing",
        "data.images.preprocessing.Preprocessing",
    ],
    "data.preprocessing._Processor": [
        "inputs.images.transforms._Processor",
        "data.images.preprocessing._Processor",
    ],
    "data.results.Prediction": ["classifier.results.Prediction", "classifier.model.Prediction"],
    "data.results.Verdict": ["heads.base.Verdict", "labels.rule.Verdict"],
    "data.spec.joining.Joining": ["networks.joining.Joining"],
    "data.spec.joining.Part": ["networks.joining.Part"],
    "data.spec.joining.View": ["networks.joining.View"],
    "data.spec.names.NamedNetwork": [
        "inputs.images.named.NamedNetwork",
        "networks.by_name.NamedNetwork",
    ],
    "data.spec.names.NamedNetworks": ["networks.by_name.NamedNetworks"],
    "data.spec.source.EmbeddingSource": [
        "network.layers.Tap",
        "classifier.layers.EmbeddingSource",
        "networks.layers.EmbeddingSource",
    ],
    "detectors.bank.base.Bank": ["heads.bank.Bank", "bank.base.Bank"],
    "detectors.bank.normalizer.Normalizer": [
        "heads.normalizer.Normalizer",
        "bank.normalizer.Normalizer",
    ],
    "detectors.bank.sharded.ShardedBank": ["heads.shard.Shard", "bank.sharded.ShardedBank"],
    "detectors.bank.subset.Matches": ["heads.scope.Found", "bank.subset.Matches"],
    "detectors.detector.Detector": ["heads.fitted.Fitted", "fitting.state.FittedState"],
    "detectors.detector.History": ["heads.fitted.History", "fitting.state.History"],
    "detectors.fused.logits.ClassRule": [
        "heads.fused.classes.ClassRule",
        "heads.fused.logits.ClassRule",
    ],
    "detectors.fused.logits.LinearLayer": [
        "heads.witnesses.Layer",
        "heads.fused.logits.LinearLayer",
    ],
    "detectors.fused.logits.LogitStatistics": [
        "heads.witnesses.Confidence",
        "heads.fused.logits.LogitStatistics",
    ],
    "detectors.fused.mahalanobis.ClassMoments": [
        "heads.geometry.Moments",
        "heads.fused.mahalanobis.ClassMoments",
    ],
    "detectors.fused.mahalanobis.Mahalanobis": [
        "heads.geometry.Geometry",
        "heads.fused.mahalanobis.Mahalanobis",
    ],
    "detectors.fused.matcher.FusedMatcher": [
        "heads.witnesses.Witnesses",
        "heads.fused.matcher.FusedMatcher",
    ],
    "detectors.fused.terms.FusedScorer": [
        "heads.fused.FusedTest",
        "heads.fused.head.FusedScorer",
        "heads.fused.terms.FusedScorer",
    ],
    "detectors.inspection.Audit": ["fitting.inspection.Audit", "diagnostics.inspection.Audit"],
    "detectors.inspection.Explanation": [
        "fitting.inspection.Explanation",
        "diagnostics.inspection.Explanation",
    ],
    "detectors.scoring.ClassDetector": [
        "heads.parts.Group",
        "fitting.state.Detector",
        "fitting.detector.Detector",
        "fitting.scoring.Detector",
    ],
    "detectors.scoring.Matcher": ["heads.parts.Lens", "fitting.scoring.Matcher"],
    "detectors.scoring.Scorer": ["fitting.scoring.Scorer"],
    "detectors.second_score.Adaptation": [
        "fitting.adaptation.state.Adaptation",
        "fitting.second_score.Adaptation",
    ],
    "detectors.second_score.Reservoir": [
        "fitting.adaptation.state.Reservoir",
        "fitting.second_score.Reservoir",
    ],
    "detectors.second_score.SecondScore": [
        "fitting.adaptation.state.SecondScore",
        "fitting.second_score.SecondScore",
    ],
    "detectors.voting.NewClassVote": ["heads.ballot.Ballot", "fitting.voting.NewClassVote"],
    "heads.evm.MarginMatcher": ["heads.margins.Margins"],
    "heads.evm.MarginScorer": ["heads.evm.MarginTest"],
    "heads.fused.Fused": ["heads.fused.head.Fused"],
    "heads.gevc.WeibullScorer": ["heads.gevc.WeibullTest"],
    "heads.gpdc.HillScorer": ["heads.gpdc.HillTest"],
    "labels.accuracy.Accuracy": ["diagnostics.summary.Accuracy"],
    "labels.classes.ClassNames": ["classifier.labels.rule.ClassNames"],
    "saving.packed_networks.PackedNetwork": ["networks.packing.PackedNetwork"],
    "stats.distribution.EmpiricalDistribution": [
        "heads.reference.Reference",
        "fitting.distribution.EmpiricalDistribution",
    ],
    "stats.label_matching.LabelMatch": [
        "fitting.label_matching.LabelMatch",
        "labels.matching.LabelMatch",
    ],
}

# An old module from which programs have imported, as to add a head: where its names are now.
OLD_MODULES: dict[str, list[str]] = {
    "bank": ["detectors.bank", "data"],
    "fitting": ["detectors", "stats"],
    "fitting.scoring": ["detectors.scoring"],
}

# Names that a module has passed on, and that are now elsewhere.
OLD_EXPORTS: dict[str, list[str]] = {
    "data.features.Features": ["data.Samples"],
    "data.preprocessing.Preprocessing": ["data.images.Preprocessing"],
    "data.embedded.Embedded": ["classifier.Embedded"],
    "data.results.Prediction": ["classifier.Prediction"],
    "data.results.Verdict": ["heads.Verdict", "labels.Verdict"],
    "detectors.detector.Detector": ["fitting.FittedState"],
    "detectors.inspection.Audit": ["heads.Audit"],
    "detectors.inspection.Explanation": ["heads.Explanation"],
    "detectors.scoring.ClassDetector": ["fitting.Detector"],
    "stats.label_matching.LabelMatch": ["labels.LabelMatch"],
}

# These exist, and are not imported yet. An empty module in their place would hide them.
LOADED_ON_DEMAND = ("lightning",)


def register_old_paths() -> None:
    """Make each class importable from its old paths, and each old module by its name."""
    for path, old_paths in (*OLD_PATHS.items(), *OLD_EXPORTS.items()):
        module, _, name = path.rpartition(".")
        cls = getattr(import_module(f"evt_torch.{module}"), name)
        for old_path in old_paths:
            old_module, _, old_name = old_path.rpartition(".")
            setattr(_module(old_module), old_name, cls)
    for old_module, modules in OLD_MODULES.items():
        names = vars(_module(old_module))
        for module in modules:
            for name, value in vars(import_module(f"evt_torch.{module}")).items():
                if not (name.startswith("_") or isinstance(value, ModuleType)):
                    names.setdefault(name, value)


def _module(path: str) -> ModuleType:
    """Return the module at this `path`. Where there is none any more, it is an empty one."""
    name = f"evt_torch.{path}"
    if name not in sys.modules:
        sys.modules[name] = ModuleType(name)
        parent, _, child = path.rpartition(".")
        # The package itself finds it in `sys.modules`, so that `dir()` does not list it.
        if parent and parent not in LOADED_ON_DEMAND:
            vars(_module(parent)).setdefault(child, sys.modules[name])
    return sys.modules[name]
