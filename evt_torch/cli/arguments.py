"""The flags of every command. Nothing here loads torch, so that --help answers at once."""

import argparse
import codecs
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from .._version import __version__
from ..flags import add_network_options, parse_count

DESCRIPTION = 'Out-of-distribution (OOD) detection: let a trained classifier answer "unknown".'
INPUT = "an image, a folder, a table that lists images, or a file of embeddings"
SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}
_NETWORK = "--model hf:facebook/dinov2-small"


class _Command(NamedTuple):
    """Describes one command. Its function has its name, and lies in the `module`."""

    name: str
    module: str
    add_flags: Callable[[argparse.ArgumentParser], None]
    summary: str
    usage: str  # the required arguments; argparse would list some forty flags there
    example: str


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"evt-torch: {message}; see {self.prog} --help\n")


def make_parser() -> argparse.ArgumentParser:
    """Build the parser. In what it parses, `command` names a function of the `module`."""
    epilog = "evt-torch COMMAND --help shows a command's options, with an example."
    parser = _Parser(prog="evt-torch", description=DESCRIPTION, epilog=epilog)
    parser.add_argument("--version", action="version", version=f"evt-torch {__version__}")
    hint = "after an error, show where in the code it happened"
    parser.add_argument("--traceback", action="store_true", help=hint)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module, add_flags, summary, usage, example in _commands():
        sentence = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(
            name,
            help=summary,
            usage=" ".join(filter(None, ["%(prog)s", usage, "[options]"])),
            description=f"{sentence}\n\nexample:\n  evt-torch {name} {example}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        command.set_defaults(module=module, command=name)
        add_flags(command)
        command.add_argument_group("debugging").add_argument(
            "--traceback", action="store_true", default=argparse.SUPPRESS, help=hint
        )
    return parser


def _commands() -> list[_Command]:
    return [
        _Command(
            name="fit",
            module="fit",
            add_flags=_fit,
            summary="fit a head (the OOD detector) on known samples, and save it",
            usage="TRAIN -o HEAD",
            example=f"photos/train --calibration photos/val \\\n    {_NETWORK} -o head.safetensors",
        ),
        _Command(
            name="score",
            module="judge",
            add_flags=_score,
            summary="predict a class or unknown for each sample, and write CSV",
            usage="HEAD INPUT [INPUT ...]",
            example="head.safetensors inbox -o predictions.csv",
        ),
        _Command(
            name="evaluate",
            module="judge",
            add_flags=_evaluate,
            summary="measure a head on known samples, and on any unknown ones",
            usage="HEAD --known INPUT",
            example="head.safetensors --known photos/test --unknown ood --baselines",
        ),
        _Command(
            name="calibrate",
            module="change",
            add_flags=_calibrate,
            summary="set a head's threshold again, on new held-out samples",
            usage="HEAD HELD_OUT",
            example="head.safetensors photos/val --max-error 0.02",
        ),
        _Command(
            name="embed",
            module="fit",
            add_flags=_embed,
            summary="run the network once, and save the embeddings for the other commands",
            usage="IMAGES [IMAGES ...] -o FILE.npz",
            example=f"photos/train {_NETWORK} -o train.npz",
        ),
        _Command(
            name="compare",
            module="fit",
            add_flags=_compare,
            summary="rank networks, and pairs of them, using only known images",
            usage="IMAGES --model NAME [--model NAME ...]",
            example=f"photos/train {_NETWORK} --model timm:resnet50.a1_in1k",
        ),
        _Command(
            name="adapt",
            module="change",
            add_flags=_adapt,
            summary="learn from examples of unknown inputs, or from unlabelled data",
            usage="HEAD",
            example="head.safetensors --unknown examples",
        ),
        _Command(
            name="discover",
            module="judge",
            add_flags=_discover,
            summary="find groups in unlabelled data that may be new classes",
            usage="HEAD INPUT [INPUT ...]",
            example="head.safetensors last_week -o candidates --report candidates.html",
        ),
        _Command(
            name="teach",
            module="change",
            add_flags=_teach,
            summary="add classes to a head, or add samples to its classes",
            usage="HEAD DIR",
            example="head.safetensors candidates",
        ),
        _Command(
            name="forget",
            module="change",
            add_flags=_forget,
            summary="remove classes from a head",
            usage="HEAD CLASS [CLASS ...]",
            example="head.safetensors beagle",
        ),
        _Command(
            name="export",
            module="export",
            add_flags=_export,
            summary="write an ONNX file that goes from pixels to a label",
            usage="HEAD [IMAGES ...] -o FILE.onnx",
            example="head.safetensors photos/test -o model.onnx",
        ),
        _Command(
            name="demo",
            module="demo",
            add_flags=_demo,
            summary="train a small CNN on some digits, and detect the other digits",
            usage="",
            example="-o demo.png",
        ),
        _Command(
            name="doctor",
            module="doctor",
            add_flags=_doctor,
            summary="check this installation on a device, and time its options",
            usage="",
            example="--device cuda",
        ),
    ]


def _fit(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `fit`, with those that most people need first."""
    add = parser.add_argument
    hint = "a folder with a subfolder for each class, a file of embeddings, or a table"
    add("train", type=Path, metavar="TRAIN", help=hint)
    add("-o", "--output", type=Path, required=True, metavar="HEAD", help="the head file to write")
    hint = (
        "known samples that the network was not trained on, or a fraction of TRAIN such as 0.2; "
        "with them, --alpha is guaranteed"
    )
    add("--calibration", type=_path_or_share, metavar="HELD_OUT", help=hint)
    _add_alpha(parser)

    add = parser.add_argument_group("the head").add_argument
    hint = "the kind of OOD detector (default: fused, or gevc where that suits the data better)"
    add("--head", type=str.lower, choices=("fused", "gevc", "gpdc", "evm"), help=hint)
    hint = "a file with the weight and bias of the final layer, for fused on embeddings"
    add("--linear", type=Path, metavar="FILE", help=hint)
    add("--k", type=parse_count, help="the number of neighbours, for gpdc and evm")
    hint = "how embeddings are scaled (default: auto, which is l2 except for tables)"
    add("--normalize", choices=("auto", "l2", "standardize", "none"), default="auto", help=hint)
    add("--per-class", action="store_true", help="fit one detector for each class")
    add("--by-class", action="store_true", help="calibrate one threshold for each class")
    hint = "keep a random subset of at most N training samples"
    add("--max-bank", type=parse_count, metavar="N", help=hint)
    add("--seed", type=int, default=0, help="the seed for that subset and for a held-out fraction")
    add("--with-network", action="store_true", help="also store the network in the head file")
    _add_review_rule(parser)
    _add_input_options(parser, "calibration", needs_model=True)
    _add_layer(parser)
    _add_groups(parser)


def _embed(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("images", type=Path, nargs="+", metavar="IMAGES", help="images, or folders of them")
    add("-o", "--output", type=Path, required=True, metavar="FILE.npz", help="the file to write")
    add("--head", type=Path, metavar="HEAD", help="use this head's network and preprocessing")
    parser.set_defaults(alpha=None)
    _add_input_options(parser, needs_model=True)
    _add_layer(parser)


def _compare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("images", type=Path, metavar="IMAGES", help="a folder with a subfolder for each class")
    _add_input_options(parser, needs_model=True)
    _add_layer(parser, default="auto")
    _add_groups(parser)
    add("--seed", type=int, default=0, help="the seed for the images and classes that are tried")
    add("--json", action="store_true", help="print the ranking as JSON")


def _add_layer(parser: argparse.ArgumentParser, default: str = "last") -> None:
    hint = (
        "where to read the embedding: last, a layer's name, or auto, which adds inner layers if "
        f"they help; repeat it to join several (default: {default})"
    )
    parser.add_argument("--layer", action="append", help=hint)


def _score(parser: argparse.ArgumentParser) -> None:
    _add_saved_head(parser)
    add = parser.add_argument
    add("inputs", type=Path, nargs="+", metavar="INPUT", help=INPUT)
    add("-o", "--output", type=Path, help="the CSV file to write (default: standard output)")
    add("--bom", action="store_true", help="mark the file as UTF-8, for Excel")
    hint = "add columns for the N most likely classes, also for unknown samples"
    add("--top", type=parse_count, metavar="N", help=hint)
    hint = "copy each image into a subfolder of DIR that is named after its class, or unknown"
    add("--sort-into", type=Path, metavar="DIR", help=hint)
    _add_input_options(parser)


def _evaluate(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `evaluate`."""
    _add_saved_head(parser)
    add = parser.add_argument
    hint = f"known samples that fit has not seen: {INPUT}"
    add("--known", type=Path, required=True, metavar="INPUT", help=hint)
    hint = "one or more sets of unknown (OOD) samples"
    add("--unknown", type=Path, default=[], metavar="INPUT", help=hint, **SEVERAL)
    hint = "also measure max softmax, max logit, energy, KNN, Mahalanobis, GEVC and GPDC"
    add("--baselines", action="store_true", help=hint)
    hint = "write one HTML page; with --baselines, a name that ends in .md gets their tables"
    add("--report", type=Path, metavar="PAGE", help=hint)
    _add_train(parser)
    add("--json", action="store_true", help="print the metrics as JSON")
    _add_input_options(parser, "known", "unknown")


def _adapt(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `adapt`."""
    add = parser.add_argument
    _add_changed_head(parser)
    hint = f"examples that should be rejected: {INPUT}"
    add("--unknown", type=Path, metavar="INPUT", help=hint, **SEVERAL)
    hint = "unlabelled data, with both accepted and rejected inputs"
    add("--traffic", type=Path, metavar="INPUT", help=hint, **SEVERAL)
    add("--reset", action="store_true", help="first undo every earlier adapt")
    _add_input_options(parser, "unknown", "traffic")
    parser.set_defaults(unknown=[], traffic=[])


def _discover(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `discover`."""
    _add_saved_head(parser)
    add = parser.add_argument
    hint = f"unlabelled data, with both accepted and rejected inputs: {INPUT}"
    add("inputs", type=Path, nargs="+", metavar="INPUT", help=hint)
    hint = "a new folder for copies of the images, or a .csv (default: CSV on standard output)"
    add("-o", "--output", type=Path, metavar="DIR", help=hint)
    add("--report", type=Path, metavar="PAGE", help="write the groups as one HTML page")
    _add_train(parser)
    _add_input_options(parser)


def _teach(parser: argparse.ArgumentParser) -> None:
    _add_changed_head(parser)
    hint = "a folder with a subfolder for each class, or a file with labels"
    parser.add_argument("classes", type=Path, metavar="DIR", help=hint)
    _add_groups(parser)
    _add_input_options(parser)


def _calibrate(parser: argparse.ArgumentParser) -> None:
    _add_changed_head(parser)
    add = parser.add_argument
    hint = f"representative known samples that fit has not seen: {INPUT}"
    add("known", type=Path, metavar="HELD_OUT", help=hint)
    add("--by-class", action="store_true", help="calibrate one threshold for each class")
    _add_groups(parser)
    _add_review_rule(parser)
    _add_input_options(parser)


def _forget(parser: argparse.ArgumentParser) -> None:
    _add_changed_head(parser)
    hint = "the name of a class, as evt-torch score prints it"
    parser.add_argument("classes", nargs="+", metavar="CLASS", help=hint)
    _add_device(parser)


def _export(parser: argparse.ArgumentParser) -> None:
    _add_saved_head(parser)
    add = parser.add_argument
    hint = "images on which the exported file is checked (default: fitted images)"
    add("images", type=Path, nargs="*", metavar="IMAGES", help=hint)
    add("-o", "--output", type=Path, required=True, metavar="FILE.onnx", help="the file to write")
    hint = "leave the preprocessing out, so that the file takes preprocessed batches"
    add("--no-preprocess", dest="preprocess", action="store_false", help=hint)
    _add_input_options(parser)


def _add_review_rule(parser: argparse.ArgumentParser) -> None:
    hint = "Send risky predictions to review. This needs calibration samples with labels."
    add = parser.add_argument_group("an error budget", hint).add_argument
    hint = "the fraction of the accepted inputs that may be wrong, such as 0.02"
    add("--max-error", type=float, metavar="FRACTION", help=hint)
    add("--confidence", type=float, help="the probability that this limit holds (default: 0.9)")
    hint = "examples of unknown inputs, so that the limit covers such inputs too"
    add("--unknown", type=Path, metavar="INPUT", help=hint)
    hint = "the fraction of all inputs that are like those examples"
    add("--unknown-share", type=float, metavar="FRACTION", help=hint)
    hint = "in place of --max-error, the fraction of inputs that may be unknown or go to review"
    add("--max-review", type=float, metavar="FRACTION", help=hint)
    hint = "unlabelled data on which that fraction is counted"
    add("--traffic", type=Path, metavar="INPUT", help=hint)


def _add_groups(parser: argparse.ArgumentParser) -> None:
    hint = (
        "which samples come from one patient, product or clip: a table's column, or a pattern in "
        r"the paths, such as 'patient\d+'"
    )
    parser.add_argument("--groups", metavar="PATTERN", help=hint)


def _add_train(parser: argparse.ArgumentParser) -> None:
    hint = "the training folder, whose images the report shows, if it has moved"
    parser.add_argument("--train", type=Path, metavar="FOLDER", help=hint)


def _add_changed_head(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("head", type=Path, metavar="HEAD", help="a head file from evt-torch fit")
    hint = "the head file to write (default: replace HEAD)"
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help=hint)
    parser.set_defaults(alpha=None)


def _demo(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    hint = "the picture to write (default: %(default)s)"
    add("-o", "--output", type=Path, default=Path("evt-torch-demo.png"), help=hint)
    _add_alpha(parser)
    add("--seed", type=int, default=0, help="the seed for the split and the training")


def _doctor(parser: argparse.ArgumentParser) -> None:
    _add_device(parser)
    parser.add_argument("--json", action="store_true", help="print JSON, to attach to a bug report")


def _add_alpha(parser: argparse.ArgumentParser) -> None:
    hint = (
        "the false-rejection rate: the fraction of known inputs that may be rejected "
        "(default: %(default)s)"
    )
    parser.add_argument("--alpha", type=float, default=0.05, help=hint)


def _add_saved_head(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("head", type=Path, metavar="HEAD", help="a head file from evt-torch fit")
    hint = "the false-rejection rate for this run (default: the one in the head file)"
    parser.add_argument("--alpha", type=float, help=hint)


def _add_input_options(
    parser: argparse.ArgumentParser, *roles: str, needs_model: bool = False
) -> None:
    """Add the flags that all inputs share, and `--ROLE-key` for each of the `roles`.

    A command that `needs_model` lists `--model` first. The others find the network in the head.
    """
    _add_image_options(parser, needs_model)
    add = parser.add_argument_group(
        "reading embeddings (.npy, .npz, .safetensors, .pt)"
    ).add_argument
    add("--key", "--embeddings-key", help="the key of the embeddings (default: embeddings)")
    hint = (
        "the key of the labels, or another file that holds them (default: KEY_labels or labels); "
        "for a folder, a table that lists its images"
    )
    add("--labels", "--labels-key", metavar="KEY", help=hint)
    for role in roles:
        several = SEVERAL if role == "unknown" else {}
        hint = f"the key of the embeddings in --{role}, if it differs from --key"
        add(f"--{role}-key", metavar="KEY", help=hint, **several)

    add = parser.add_argument_group("reading tables (.csv, .tsv, .parquet)").add_argument
    hint = "the column with the classes (default: label, class or target)"
    add("--label-column", metavar="COLUMN", help=hint)
    hint = "the column with the samples' names (default: name, id, file or path)"
    add("--name-column", metavar="COLUMN", help=hint)
    hint = "other columns that are not features"
    add("--ignore-columns", metavar="COLUMN", default=[], help=hint, **SEVERAL)
    hint = "the decimal mark, a point or a comma (default: detected)"
    add("--decimal", choices=(".", ","), metavar="MARK", help=hint)
    hint = "the encoding of a file that is not Unicode (default: cp1252)"
    add("--encoding", type=_encoding, help=hint)


def _add_image_options(parser: argparse.ArgumentParser, needs_model: bool) -> None:
    """Add the flags that say how images become embeddings."""
    hint = (
        "the network for images: a torchvision name such as resnet50, timm:NAME, hf:NAME or "
        "FILE.py:FUNCTION; repeat it, and any --weights, to join several"
    )
    model_group = parser if needs_model else None
    add = add_network_options(
        parser, hint, takes_several=True, model_group=model_group
    ).add_argument
    parser.set_defaults(layer=None, weights=[], groups=None)
    hint = "bfloat16 is faster where the device supports it (default: as in fit, or float32)"
    add("--precision", choices=("float32", "bfloat16"), help=hint)
    hint = "what the network returns (default: detected)"
    add("--returns", choices=("logits", "embedding"), help=hint)
    hint = "Inception's and GoogLeNet's own input scaling; turn it off if trained from scratch"
    add("--transform-input", action=argparse.BooleanOptionalAction, help=hint)
    add("--allow-truncated", action="store_true", help="read JPEG files that end early")
    hint = "a folder that keeps embeddings, so that no image is embedded twice"
    add("--cache", type=Path, metavar="DIR", help=hint)
    _add_device(parser)


def _add_device(parser: argparse.ArgumentParser) -> None:
    hint = "the device to run on (default: auto, which tries cuda, then mps, then cpu)"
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
        raise argparse.ArgumentTypeError(f"{text} is neither a path nor a fraction between 0 and 1")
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
