"""`evt-torch export`: from a head file to an ONNX file."""

import argparse
from pathlib import Path

from ..export import export_onnx
from ..export.examples import fitted_embeddings, fitted_images
from ..heads import Head
from .console import print_after_saving, say
from .inputs import Inputs, check_output


def export(arguments: argparse.Namespace) -> None:
    """Write the graph, and say how closely it agrees with the model on real images."""
    check_output(arguments.output, [arguments.head, *arguments.images, *arguments.weights])
    inputs = Inputs.for_saved_head(arguments)
    head = inputs.head
    if not (arguments.model or arguments.images or head.provenance.backbone.source):
        export_onnx(head, fitted_embeddings(head), arguments.output)
        print_after_saving(
            f"Saved {arguments.output}. Its input 'embeddings' is float32, (batch, dimensions)."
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
    paths = fitted_images(head)
    if not paths:
        raise ValueError(
            "the export is checked on real images, and the fitted ones were not found; give a "
            "folder of images after the head file"
        )
    say("checking on fitted images; for a harder test, name a folder of new ones")
    return paths
