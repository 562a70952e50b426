"""Teaching the attached CIFAR-100 classifier each held-out class in turn, from a few images."""

from copy import deepcopy

import torch
from torch import Tensor

import evt_torch as evt

from .cifar_data import Images
from .stored import Stored
from .table import markdown, share

TAUGHT = 100


def report(backbone: torch.nn.Module, data: Stored, lessons: Images, exams: Images) -> None:
    """Teach each held-out class from its `lessons`, and print how it does on its `exams`."""
    embed = evt.attach(backbone).embed
    pupils = [
        [embed(part.pixels[part.labels == label][:TAUGHT]).embeddings for part in (lessons, exams)]
        for label in lessons.labels.unique()
    ]
    print(f"\nAfter adding {TAUGHT} images of one held-out class, over {len(pupils)} classes:\n")
    print(markdown([_row(head, data, pupils) for head in (evt.Fused(), evt.GEVC())]))


def _row(head: evt.Head, data: Stored, pupils: list[list[Tensor]]) -> dict[str, str]:
    """Return one head's row of the table. Each of the `pupils` is a class's lesson and exam."""
    # The final layer alone is a classifier of embeddings, which spares the images another pass.
    model = evt.attach(data.linear, head).fit(
        (data.train, data.labels), calibration=data.calibration
    )
    new = data.linear.out_features
    before = model(data.known).label.cpu() == data.known_labels
    recalls = []
    after = []
    for lesson, exam in pupils:
        taught = deepcopy(model).partial_fit((lesson, torch.full((len(lesson),), new)))
        recalls.append((taught(exam).label == new).float().mean())
        after.append(taught(data.known).label.cpu() == data.known_labels)
    recall = torch.stack(recalls)
    return {
        "head": f"`{type(head).__name__}`",
        "get the new label": f"{recall.mean():.1%}",
        "worst and best class": f"{recall.min():.0%}, {recall.max():.0%}",
        "classes above half": str(int((recall > 0.5).sum())),
        "old classes right, before": share(before),
        "after": share(torch.cat(after)),
    }
