"""The tables that keep the names in head files and state dicts apart from the code's names.

To rename a record or one of its fields, give it a row here. Pickles go by `compat/paths.py`.
"""

# A record in the code: its saved name.
SAVED_NAMES: dict[str, str] = {
    "CalibrationSet": "HeldOut",
    "ClassDetector": "Group",
    "ClassMoments": "Moments",
    "Detector": "Fitted",
    "EmpiricalDistribution": "Reference",
    "FusedMatcher": "Witnesses",
    "FusedScorer": "FusedTest",
    "HillScorer": "HillTest",
    "LinearLayer": "Layer",
    "LogitStatistics": "Confidence",
    "Mahalanobis": "Geometry",
    "MarginMatcher": "Margins",
    "MarginScorer": "MarginTest",
    "Matcher": "Lens",
    "Matches": "Found",
    "NewClassVote": "Ballot",
    "ShardedBank": "Shard",
    "WeibullScorer": "WeibullTest",
}

# A record in the code: {a field in the code: its saved name}.
SAVED_FIELDS: dict[str, dict[str, str]] = {
    "Bank": {"positions": "source", "hashes": "digest"},
    "CalibrationSet": {"matches": "findings"},
    "ClassDetector": {
        "n_neighbours": "width",
        "scorer": "test",
        "sample_rows": "probes",
        "sample_matches": "own",
    },
    "Detector": {
        "distinct_rows": "usable",
        "k": "depth",
        "matcher": "lens",
        "detectors": "groups",
        "vote": "ballot",
    },
    "FusedMatcher": {"mahalanobis": "geometry", "logit_statistics": "confidence"},
    "FusedScorer": {"inverse_std": "gain"},
    "History": {"n_rows": "seen"},
    "LinearLayer": {"normalizer": "scaling"},
    "LogitStatistics": {"weight_gaps": "spans"},
    "MarginMatcher": {"other_classes": "rivals"},
    "MarginScorer": {"log_hazard": "gap"},
    "NewClassVote": {"k": "voters"},
    "SecondScore": {"duplicate_radius": "twin_radius"},
    "ShardedBank": {"owner": "place"},
}


def saved_names(cls: type) -> tuple[str, dict[str, str]]:
    """Return the saved name of a record, and those of its renamed fields.

    A record with no entry keeps its own names, and so does a user's.
    """
    name = cls.__name__
    if not cls.__module__.startswith("evt_torch."):
        return name, {}
    return SAVED_NAMES.get(name, name), SAVED_FIELDS.get(name, {})
