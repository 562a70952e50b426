"""The package's messages in the command line's terms: flags in place of Python's keywords.

Every message is written once, for Python. The commands translate what they print.
"""

import re

# What is called or spelt differently on the command line.
PHRASES = {
    "by_class=True": "--by-class",
    "per_class=True": "--per-class",
    "allow_truncated=True": "--allow-truncated",
    "with_network=True": "--with-network",
    "crop=False": "--crop none",
    "value_range= in evt.Preprocessing": "--range",
    "FeatureFile(labels=...)": "--label-column or --labels",
    "in a FeatureFile": "with a flag such as --key",
    "with evt.ImageTable(path, labels=...)": "with --label-column",
    "with evt.ImageTable(path, folder=...)": "as the input, and the table with --labels",
    "preprocessing=": "--resize, --crop, --mean, --std and --interpolation",
    "preprocess=True": "a graph with preprocessing",
    "leave out preprocess=": "pass --no-preprocess",
    "pass the network to attach": "name it with --model and --weights",
    "pass its name to attach:": "add --model",
    "an attached network": "--model",
    "Its network's weights stay in": "Use that with --model FILE.py:FUNCTION --weights",
    "use export_onnx": "use evt-torch export",
    "call calibrate": "run evt-torch calibrate",
    'call reset_adaptation("traffic")': "run evt-torch adapt --reset",
}
# The keywords that have a flag, which is mostly the same word with hyphens.
KEYWORDS = (
    *("alpha", "k", "normalize", "max_bank", "calibration", "groups", "layer", "output"),
    *("weights", "batch_size", "unknown", "traffic", "train"),
    *("max_error", "confidence", "unknown_share", "max_review"),
    *("key", "name_column", "ignore_columns", "decimal", "encoding"),
)
RENAMED = {"output": "returns"}

# A keyword at the start of a word, and any value up to the next space or punctuation mark.
_KEYWORD = re.compile(rf"(?<![^\s(])({'|'.join(KEYWORDS)})=((?:[^\s;,:)]*[^\s;,:).])?)")
_FILE_NAME = re.compile(r"[^'\"]*([/\\]|\.[a-z])")  # such as k=5/head or alpha=0.1.npy


def flag_of(keyword: str) -> str:
    return "--" + RENAMED.get(keyword, keyword).replace("_", "-")


def in_flags(message: str) -> str:
    """Return a `message` of the package with the command line's flags in place of keywords."""
    for phrase, translation in PHRASES.items():
        with_any_breaks = r"\s+".join(map(re.escape, phrase.split()))  # a summary is wrapped
        message = re.sub(with_any_breaks, translation, message)
    return _KEYWORD.sub(_as_flag, message)


def _as_flag(match: re.Match[str]) -> str:
    keyword, value = match.groups()
    if _FILE_NAME.match(value):
        return match[0]
    if value.strip("'").isalnum():  # which needs no quotes in a shell
        value = value.strip("'")
    return f"{flag_of(keyword)} {value}".rstrip()
