"""The flags of every command. Nothing here loads torch, so that --help answers at once."""

import argparse
import codecs
from pathlib import Path
from typing import Any, NoReturn

from .._version import __version__
from ..flags import add_network_options, parse_count

DESCRIPTION = 'Out-of-distribution (OOD) detection: let a trained classifier answer "unknown".'
INPUT = "an image, a folder or a table of images, or a file of embeddings or features"
SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"evt-torch: {message}; see {self.prog} --help\n")


def make_parser() -> argparse.ArgumentParser:
    """Build the parser. In what it parses, `command` names a function of the `module`."""
    parser = _Parser(prog="evt-torch", description=DESCRIPTION)
    parser.add_argument("--version", action="version", version=f"evt-torch {__version__}")
    hint = "after an error, show where it arose"
    parser.add_argument("--traceback", action="store_true", help=hint)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module, add_flags, summary in (
        ("fit", "fit", _fit, "fit a head on known samples, and save it"),
        ("embed", "fit", _embed, "run the network once, and save what the other commands need"),
        ("compare", "fit", _compare, "rank networks, and pairs of them, on known images alone"),
        ("score", "judge", _score, "write a verdict for each sample, as CSV"),
        ("evaluate", "judge", _evaluate, "measure a head on known samples, and any unknown ones"),
        ("adapt", "change", _adapt, "learn from examples of unknowns, or from unlabelled inputs"),
        ("discover", "judge", _discover, "group unlabelled inputs into candidate classes"),
        ("teach", "change", _teach, "add classes to a head, or samples to its classes"),
        ("calibrate", "change", _calibrate, "set a head's threshold anew, on new known samples"),
        ("forget", "change", _forget, "remove classes from a head"),
        ("export", "export", _export, "write an ONNX file that goes from pixels to a label"),
        ("demo", "demo", _demo, "train a small CNN on some digits, and reject the others"),
        ("doctor", "doctor", _doctor, "verify this installation on a device, and time its options"),
    ):
        command = commands.add_parser(name, help=summary, description=summary)
        command.set_defaults(module=module, command=name)
        command.add_argument(
            "--traceback", action="store_true", default=argparse.SUPPRESS, help=hint
        )
        add_flags(command)
    return parser


def _fit(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `fit`."""
    add = parser.add_argument
    add("train", type=Path, metavar="TRAIN", help="class folders, a file of embeddings or a table")
    add("-o", "--output", type=Path, required=True, metavar="HEAD", help="the file to write")
    add(
        "--calibration",
        type=_path_or_share,
        metavar="HELD_OUT",
        help="known samples that the network has not trained on, or a share of TRAIN such as 0.2; "
        "they make --alpha a guarantee",
    )
    add(
        "--head",
        type=str.lower,
        choices=("fused", "gevc", "gpdc", "evm"),
        help="default: fused where it suits, else gevc",
    )
    add("--linear", type=Path, metavar="FILE", help="for fused on embeddings: weight and bias")
    _add_alpha(parser)
    add("--k", type=parse_count, help="the neighbours of gpdc and evm")
    add("--normalize", choices=("auto", "l2", "standardize", "none"), default="auto")
    add("--per-class", action="store_true", help="one detector for each class")
    add("--by-class", action="store_true", help="one calibrated threshold for each class")
    add("--max-bank", type=parse_count, metavar="N", help="keep a sample of at most N rows")
    add("--seed", type=int, default=0, help="for that sample, and for a held-out share")
    add("--with-network", action="store_true", help="put the network into the file too")
    _add_groups(parser)
    _add_review_rule(parser)
    _add_input_options(parser, "calibration")
    _add_layer(parser)


def _embed(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("images", type=Path, nargs="+", metavar="IMAGES", help="images, or folders of them")
    add("-o", "--output", type=Path, required=True, metavar="FILE.npz", help="the file to write")
    add("--head", type=Path, metavar="HEAD", help="embed as this head's images were embedded")
    parser.set_defaults(alpha=None)
    _add_input_options(parser)
    _add_layer(parser)


def _compare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("images", type=Path, metavar="IMAGES", help="class folders of known images")
    add("--seed", type=int, default=0, help="for the images and the classes that are hidden")
    add("--json", action="store_true", help="print the rows as JSON")
    _add_groups(parser)
    _add_input_options(parser)
    _add_layer(parser, default="auto")


def _add_layer(parser: argparse.ArgumentParser, default: str = "last") -> None:
    hint = f"auto, last, or a layer's name; repeat it to join several (default: {default})"
    parser.add_argument("--layer", action="append", help=hint)


def _score(parser: argparse.ArgumentParser) -> None:
    _add_saved_head(parser)
    add = parser.add_argument
    add("inputs", type=Path, nargs="+", metavar="INPUT", help=INPUT)
    add("-o", "--output", type=Path, help="default: standard output")
    add("--bom", action="store_true", help="mark the text as UTF-8, for Excel")
    hint = "add the columns nearest_class, also for unknowns, and N - 1 runners-up"
    add("--top", type=parse_count, metavar="N", help=hint)
    hint = "copy the images into a folder for each class there, and one for unknown"
    add("--sort-into", type=Path, metavar="DIR", help=hint)
    _add_input_options(parser)


def _evaluate(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `evaluate`."""
    _add_saved_head(parser)
    add = parser.add_argument
    add("--known", type=Path, required=True, metavar="A", help=f"{INPUT}; not used by fit")
    add("--unknown", type=Path, default=[], metavar="B", help="any sets of unknowns", **SEVERAL)
    add("--baselines", action="store_true", help="also measure the usual OOD detectors")
    add("--report", type=Path, metavar="PAGE", help="write one self-contained HTML page")
    add("--train", type=Path, metavar="FOLDER", help="the fitted images, for the report")
    add("--json", action="store_true", help="print the metrics as JSON")
    _add_input_options(parser, "known", "unknown")


def _adapt(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `adapt`."""
    add = parser.add_argument
    _add_changed_head(parser)
    add("--unknown", type=Path, metavar="A", help=f"to be rejected: {INPUT}", **SEVERAL)
    add("--traffic", type=Path, metavar="B", help="unlabelled inputs, as they came", **SEVERAL)
    add("--reset", action="store_true", help="first undo all that the head has adapted to")
    _add_input_options(parser, "unknown", "traffic")
    parser.set_defaults(unknown=[], traffic=[])


def _discover(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `discover`."""
    _add_saved_head(parser)
    add = parser.add_argument
    add("inputs", type=Path, nargs="+", metavar="INPUT", help=f"{INPUT}, whatever the verdicts")
    hint = "a new folder for copies of the images, or a .csv (default: CSV on standard output)"
    add("-o", "--output", type=Path, metavar="DIR", help=hint)
    add("--report", type=Path, metavar="PAGE", help="write the groups as one HTML page")
    add("--train", type=Path, metavar="FOLDER", help="the fitted images, for the report")
    _add_input_options(parser)


def _teach(parser: argparse.ArgumentParser) -> None:
    _add_changed_head(parser)
    hint = "a folder with one subfolder for each class, or a file with labels"
    parser.add_argument("classes", type=Path, metavar="DIR", help=hint)
    _add_groups(parser)
    _add_input_options(parser)


def _calibrate(parser: argparse.ArgumentParser) -> None:
    _add_changed_head(parser)
    add = parser.add_argument
    add("known", type=Path, metavar="HELD_OUT", help=f"{INPUT}; a fair sample, not used by fit")
    add("--by-class", action="store_true", help="one calibrated threshold for each class")
    _add_groups(parser)
    _add_review_rule(parser)
    _add_input_options(parser)


def _forget(parser: argparse.ArgumentParser) -> None:
    _add_changed_head(parser)
    parser.add_argument("classes", nargs="+", metavar="CLASS", help="as `score` prints it")
    _add_device(parser)


def _export(parser: argparse.ArgumentParser) -> None:
    _add_saved_head(parser)
    add = parser.add_argument
    hint = "real ones to check the file on (default: fitted ones)"
    add("images", type=Path, nargs="*", metavar="IMAGES", help=hint)
    add("-o", "--output", type=Path, required=True, metavar="FILE.onnx", help="the file to write")
    hint = "let the graph take batches that are prepared already"
    add("--no-preprocess", dest="preprocess", action="store_false", help=hint)
    _add_input_options(parser)


def _add_review_rule(parser: argparse.ArgumentParser) -> None:
    hint = "send risky predictions to review; this needs a calibration with labels"
    add = parser.add_argument_group("review rule", hint).add_argument
    hint = "the fraction of the accepted inputs that may be wrong, such as 0.02"
    add("--max-error", type=float, metavar="FRACTION", help=hint)
    add("--confidence", type=float, help="with which that holds (default: 0.9)")
    add("--unknown", type=Path, metavar="A", help=f"examples of unknowns to cover too: {INPUT}")
    add("--unknown-share", type=float, metavar="FRACTION", help="of such unknowns in the inputs")
    hint = "in place of --max-error, the fraction that may be unknown or reviewed"
    add("--max-review", type=float, metavar="FRACTION", help=hint)
    add("--traffic", type=Path, metavar="B", help="unlabelled inputs, on which that is counted")


def _add_groups(parser: argparse.ArgumentParser) -> None:
    hint = r"which samples are of one subject: a table's column, or a pattern such as 'patient\d+'"
    parser.add_argument("--groups", metavar="PATTERN", help=hint)


def _add_changed_head(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("head", type=Path, metavar="HEAD", help="a file from `evt-torch fit`")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="default: replace HEAD")
    parser.set_defaults(alpha=None)


def _demo(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    picture = Path("evt-torch-demo.png")
    add("-o", "--output", type=Path, default=picture, help="the picture (default: %(default)s)")
    _add_alpha(parser)
    add("--seed", type=int, default=0, help="for the split and the training")


def _doctor(parser: argparse.ArgumentParser) -> None:
    _add_device(parser)
    parser.add_argument("--json", action="store_true", help="print JSON, as for a bug report")


def _add_alpha(parser: argparse.ArgumentParser) -> None:
    hint = "the share of known samples that may be rejected (default: %(default)s)"
    parser.add_argument("--alpha", type=float, default=0.05, help=hint)


def _add_saved_head(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("head", type=Path, metavar="HEAD", help="a file from `evt-torch fit`")
    parser.add_argument("--alpha", type=float, help="in place of the head's false-rejection rate")


def _add_input_options(parser: argparse.ArgumentParser, *roles: str) -> None:
    """Add the flags that all inputs share, and `--ROLE-key` for each of the `roles`."""
    add = parser.add_argument_group("embeddings", ".npy, .npz, .safetensors, .pt").add_argument
    add("--key", "--embeddings-key", help="the key of the embeddings (default: embeddings)")
    add(
        "--labels",
        "--labels-key",
        metavar="KEY",
        help="the key of the labels, or another file (default: KEY_labels or labels, if there); "
        "for a folder, a table that lists its images",
    )
    for role in roles:
        several = SEVERAL if role == "unknown" else {}
        add(f"--{role}-key", metavar="KEY", help=f"in place of --key, for --{role}", **several)

    add = parser.add_argument_group("tables", ".csv, .tsv, .parquet").add_argument
    add("--label-column", metavar="COLUMN", help="the classes (default: label, class or target)")
    add("--name-column", metavar="COLUMN", help="the rows' names (default: name, id, file or path)")
    add("--ignore-columns", metavar="COLUMN", default=[], help="not features either", **SEVERAL)
    add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma, if in doubt")
    add("--encoding", type=_encoding, help="of a text that is not Unicode (default: cp1252)")
    _add_image_options(parser)


def _add_image_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how images become embeddings."""
    hint = (
        "a torchvision name such as resnet50, timm:NAME, hf:NAME or FILE.py:FUNCTION; repeat it, "
        "and any --weights, for several networks"
    )
    add = add_network_options(parser, hint, takes_several=True).add_argument
    parser.set_defaults(layer=None, weights=[], groups=None)
    hint = "bfloat16 is faster where the device has it (default: as in fit, or float32)"
    add("--precision", choices=("float32", "bfloat16"), help=hint)
    add("--returns", choices=("logits", "embedding"), help="the network's output, if in doubt")
    add(
        "--transform-input",
        action=argparse.BooleanOptionalAction,
        help="Inception's and GoogLeNet's own scaling; turn it off if trained from scratch",
    )
    add("--allow-truncated", action="store_true", help="read a JPEG that ends early")
    hint = "a folder that keeps embeddings, so that no command makes one twice"
    add("--cache", type=Path, metavar="DIR", help=hint)
    _add_device(parser)


def _add_device(parser: argparse.ArgumentParser) -> None:
    hint = "default: auto, which is cuda, or else mps, or else cpu"
    parser.add_argument("--device", type=_device, default="auto", help=hint)


def _path_or_share(text: str) -> Path | float:
    """Return a share such as 0.2 or 20% as a float, unless a file has that name; else a path."""
    try:
        share = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        return Path(text)
    if Path(text).exists():
        return Path(text)
    if not 0 < share < 1:
        raise argparse.ArgumentTypeError(f"{text} is neither a path nor a share between 0 and 1")
    return share


def _encoding(text: str) -> str:
    try:
        "".encode(text)
    except LookupError:
        raise argparse.ArgumentTypeError(f"{text} is not an encoding such as cp1250") from None
    return codecs.lookup(text).name


def _device(text: str) -> Any:
    """Return the torch device that `text` names, if it works here."""
    from ..backbone.devices import choose_device  # late, as it loads torch

    try:
        return choose_device(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"{text} is not available here") from error
