"""`evt-torch export`: from a head file to an ONNX file."""

import argparse
from pathlib import Path

from .._support import subsample
from ..export import CHECKED_IMAGES, export_onnx
from ..heads import Head
from .console import print_after_saving, say
from .inputs import Inputs, check_output


def export(arguments: argparse.Namespace) -> None:
    """Write the graph, and say how closely it agrees with the model on real images."""
    check_output(arguments.output, [arguments.head, *arguments.images, *arguments.weights])
    inputs = Inputs.for_saved_head(arguments)
    head = inputs.head
    if not (arguments.model or arguments.images or head.provenance.backbone.source):
        fitted = head.require_fitted()
        points = fitted.bank.points(subsample(fitted.bank.positions.argsort(), CHECKED_IMAGES))
        export_onnx(head, fitted.normalizer.restore(points).float(), arguments.output)
        print_after_saving(
            f"Saved {arguments.output}. Its input 'embeddings' is float32, (batch, columns)."
        )
        return

    images = [inputs.source(path) for path in arguments.images] or _fitted_images(head)
    example = images[0] if len(images) == 1 else images
    agreement = export_onnx(
        inputs.model, example, arguments.output, preprocess=arguments.preprocess
    )
    given = "'image' is uint8, (height, width, 3), in RGB and of any size"
    if not arguments.preprocess:
        given = "'images' is a batch that is prepared as its metadata says"
    print_after_saving(f"Saved {arguments.output}. Its input {given}.")
    if agreement is not None:
        print_after_saving(agreement)


def _fitted_images(head: Head) -> list[Path]:
    """Return some of the fitted files, or raise an error if they are not at hand."""
    training = head.provenance.training
    files = [] if training is None else subsample(training.files, CHECKED_IMAGES)
    paths = [Path(training.root, file) for file in files if training]
    if not any(path.is_file() for path in paths):
        raise ValueError(
            "the export is checked on real images, and the fitted ones are not at hand; name a "
            "folder of some after the head file"
        )
    say("checking on fitted images; for a harder test, name a folder of new ones")
    return [path for path in paths if path.is_file()]
