"""What the commands share: their flags for inputs, and reading those."""

import argparse
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..heads import Head, Verdict, load
from ..inputs.images.options import add_network_options
from ..saving.files import require_writable
from .embedding_files import read_embeddings
from .image_inputs import ImageReader
from .samples import Samples

INPUT_HELP = "a folder of images, or embeddings in .npy, .npz, .safetensors or .pt"


def add_input_options(parser: argparse.ArgumentParser, *roles: str) -> None:
    """Each of the `roles`, such as "calibration", gets a `--ROLE-key` flag."""
    add = parser.add_argument_group("files of embeddings").add_argument
    add("--key", "--embeddings-key", help="the key of the embeddings (default: embeddings)")
    add(
        "--labels",
        "--labels-key",
        metavar="KEY",
        help="the key of the labels, or another file (default: KEY_labels or labels, if there)",
    )
    for role in roles:
        several: Any = {"nargs": "+", "action": "extend"} if role == "unknown" else {}
        add(f"--{role}-key", metavar="KEY", help=f"in place of --key, for --{role}", **several)
    add_network_options(parser, "a torchvision classifier, such as resnet50")
    default = "cuda" if torch.cuda.is_available() else "cpu"
    parser.add_argument("--device", type=_device, default=default, help="default: %(default)s")


def add_head_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("head", type=Path, metavar="HEAD", help="a file from `evt-torch fit`")
    parser.add_argument("--alpha", type=float, help="in place of the head's false-rejection rate")


def check_output(output: Path | None, inputs: Iterable[Path | str | None]) -> None:
    """Before the work starts: the output can be written, and is none of the inputs."""
    if output is None:
        return
    require_writable(output)
    for path in map(Path, filter(None, inputs)):
        if output.is_file() and path.exists() and output.samefile(path):
            raise ValueError(f"the output {output} is also an input; give it another name")


class Inputs:
    """Reads inputs for `head`, which is or will be saved at `head_path`."""

    def __init__(self, arguments: argparse.Namespace, head: Head, head_path: Path) -> None:
        self.arguments, self.head, self.head_path = arguments, head, head_path

    @classmethod
    def for_saved_head(cls, arguments: argparse.Namespace) -> "Inputs":
        head = load(arguments.head, device=arguments.device)
        if arguments.alpha is not None:
            head.alpha = arguments.alpha
        return cls(arguments, head, arguments.head)

    @cached_property
    def images(self) -> ImageReader:
        return ImageReader(self.arguments, self.head, self.head_path)

    @property
    def classes(self) -> list[str] | None:
        return self.head.metadata.get("classes")

    def read(self, path: Path, key: str | None = None, labels: str | None = None) -> Samples:
        if path.is_dir():
            return self.images(path)
        return read_embeddings(path, key or self.arguments.key, labels)

    def checked(self, samples: Samples) -> Tensor:
        """Their embeddings on the head's device. An error names the input."""
        try:
            return self.head.require_fitted().check(samples.embeddings)
        except ValueError as error:
            raise ValueError(f"{samples.source}: {error}") from error

    def predict(self, samples: Samples) -> tuple[Verdict, Tensor]:
        """The verdicts on the CPU, and the labels as they would be if nothing were rejected."""
        score, _, row = self.head.require_fitted()(self.checked(samples), self.head.backend)
        label = self.head.require_fitted().bank.labels[row].cpu()
        if samples.predicted is not None and self.head.metadata.get("labels_from") == "logits":
            label = samples.predicted
        p_value = self.head.p_value(score, samples.embeddings).cpu()
        unknown = p_value <= self.head.alpha
        return Verdict(label.masked_fill(unknown, -1), score.cpu(), p_value, unknown), label

    def class_name(self, label: int) -> str:
        classes = self.classes or []
        return classes[label] if 0 <= label < len(classes) else str(label)


def _device(text: str) -> torch.device:
    try:
        return torch.empty(0, device=text).device
    except (AssertionError, RuntimeError) as error:
        raise argparse.ArgumentTypeError(f"{text} is not available here") from error
