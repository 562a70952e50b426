"""Running an exported graph, and comparing it with the model that it came from."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._environment import import_extra
from .._support import subsample, to_float32, warn
from ..analysis.evaluation.answers import Answer
from ..data import ImageSet
from ..data.images.decoding import with_jpeg_ending
from ..data.images.loading import decode_image
from ..heads import Head

EMBEDDINGS = "head_input"  # an output that only this check keeps
LEAST_AGREEMENT = 0.99  # of the labels; an image on the threshold may fall on either side
CHECKED_ROWS = 256
ROWS_AT_ONCE = 32
# A score is about -log of the p-value, so this is a twentieth of that. Rounding moves it far less.
SCORE_TOLERANCE = 0.05
RELATIVE_TOLERANCE = 0.01  # for scores far beyond any threshold


class Agreement(NamedTuple):
    """Says how closely an exported graph agrees with its model. Printing it gives a sentence.

    Attributes:
        images: How many images were compared.
        same_label: How many of them got the same class, or were unknown to both.
        p_value_difference: The largest difference in the p-value of any image.
    """

    images: int
    same_label: int
    p_value_difference: float

    def __str__(self) -> str:
        return (
            f"The graph gives the model's label for {self.same_label:,} of {self.images:,} images "
            f"({self.same_label / self.images:.1%}), and p-values within "
            f"{self.p_value_difference:.2g} of the model's."
        )


def check_images(
    path: Path, model: Any, images: ImageSet, answers: Sequence[Answer]
) -> Agreement | None:
    """Run the graph from pixels on the `images`, and warn if it strays from the `answers`."""
    recipe = replace(model.preprocessing, draft=False)  # as another program would decode them
    mend = with_jpeg_ending if model.backbone.allow_truncated else lambda item: item
    decoded = (decode_image(mend(item), recipe)[0] for item in images.images)
    feeds = ({"image": torch.from_numpy(np.array(image))} for image in decoded)
    found = _run(path, feeds, ["label", "p_value"])
    if found is None:
        return None
    label, p_value = found
    is_same = label == torch.tensor([answer.label for answer in answers], device="cpu")
    difference = (
        p_value - torch.tensor([answer.p_value for answer in answers], device="cpu")
    ).abs()
    agreement = Agreement(len(answers), int(is_same.sum()), float(difference.max()))
    if agreement.same_label < LEAST_AGREEMENT * agreement.images:
        warn("onnx_labels_differ", agreement=str(agreement))
    return agreement


def check_example(path: Path, feed: dict[str, Tensor], expected: Any) -> None:
    """Warn if the graph in `path` gives other scores or labels than those `expected`."""
    found = _run(path, [feed], ["score", "label"])
    if found is None:
        return
    score, label = found
    # A row that lies on the threshold may fall on either side.
    is_mislabelled = (label != expected.label.cpu()) & (label >= 0) & ~expected.unknown.cpu()
    _warn_of(_differs(score, expected.score) | is_mislabelled, "samples of the example")


def check_calibration_rows(
    program: Any, embeddings: Any, head: Head, feed: dict[str, Tensor], path: Path
) -> None:
    """Warn if the graph scores calibration rows otherwise than `head`.

    The graph is cut at the value `embeddings`, and saved to `path`. The `program` is spoilt by it.
    """
    if head.held_out is None:
        return
    index = subsample(torch.arange(len(head.held_out.rows), device=head.device), CHECKED_ROWS)
    points = head.held_out.points.select(index)
    rows = to_float32(head.require_fitted().normalizer.restore(points))
    expected = head.parts().test(rows).score
    _cut(program.model, embeddings)
    program.save(path, external_data=True)

    def feed_for(part: Tensor) -> dict[str, Tensor]:
        # The other inputs now give no more than the batch size.
        others = {name: x[:1].expand(len(part), *x.shape[1:]) for name, x in feed.items()}
        return others | {EMBEDDINGS: part.to(getattr(torch, embeddings.dtype.numpy().name))}

    found = _run(path, [feed_for(part) for part in rows.split(ROWS_AT_ONCE)], ["score"])
    if found is not None:
        _warn_of(_differs(found[0], expected), "calibration samples")


def _cut(model: Any, embeddings: Any) -> None:
    """Make the value `embeddings` an input, and leave only what gives the score from there."""
    onnxscript = import_extra("onnxscript", "onnx")
    graph = model.graph
    if embeddings.name == EMBEDDINGS:
        embeddings.name += "_as_computed"
    given = onnxscript.ir.Value(name=EMBEDDINGS, type=embeddings.type, shape=embeddings.shape)
    for node, place in list(embeddings.uses()):
        node.replace_input_with(place, given)
    graph.inputs.append(given)
    for output in [x for x in graph.outputs if x.name != "score"]:
        graph.outputs.remove(output)
    onnxscript.optimizer.remove_unused_nodes(model)


def _run(path: Path, feeds: Iterable[dict[str, Tensor]], outputs: list[str]) -> list[Tensor] | None:
    """Return the `outputs` for all the `feeds`, or None with a warning if the graph cannot run."""
    try:
        onnxruntime = import_extra("onnxruntime", "onnx")
        session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
        names = [x.name for x in session.get_inputs()]
        parts = [
            session.run(outputs, {name: feed[name].cpu().contiguous().numpy() for name in names})
            for feed in feeds
        ]
    except Exception as error:  # onnxruntime has errors of its own
        reason = str(error).strip().partition("\n")[0][:200]
        warn("onnx_not_run", error=reason)
        return None
    return [torch.from_numpy(np.concatenate(values)) for values in zip(*parts, strict=True)]


def _differs(found: Tensor, expected: Tensor) -> Tensor:
    return ~torch.isclose(found, expected.cpu(), RELATIVE_TOLERANCE, SCORE_TOLERANCE)


def _warn_of(differs: Tensor, what: str) -> None:
    if differs.any():
        warn("onnx_differs", count=int(differs.sum()), n=len(differs), samples=what)
