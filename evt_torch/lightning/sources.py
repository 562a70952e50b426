"""Finding the trainer's data, and raising an error at the start if something is missing."""

from typing import Any

from .._support.randomness import preserved_randomness
from ..inputs.distributed import all_gather
from .loaders import flatten_loaders
from .reader import Reader


def validation_loaders(trainer: Any) -> list[Any]:
    """Return the validation loaders of `fit`, even before Lightning has set them up."""
    if trainer.val_dataloaders is not None:
        return flatten_loaders(trainer.val_dataloaders)
    with preserved_randomness(trainer.lightning_module.device):
        return flatten_loaders(trainer.fit_loop.epoch_loop.val_loop._data_source.dataloader())


def training_loaders(trainer: Any, remembered: list[Any]) -> list[Any]:
    """Return the training loaders of the data module, of the module, or of an earlier fit."""
    cause = None
    for owner in filter(None, (trainer.datamodule, trainer.lightning_module)):
        try:
            with preserved_randomness(trainer.lightning_module.device):
                return flatten_loaders(owner.train_dataloader())
        except Exception as error:  # the hook is missing, or its data was not set up
            cause = cause or error
    if not remembered:
        raise ValueError(
            "OpenSetCallback has no bank, as no training data is set up; "
            "pass a loader of known images as bank="
        ) from cause
    return remembered


def require_negative_labels(reader: Reader, loaders: list[Any]) -> None:
    # One loader at a time on all ranks, which have to stay in step.
    if not any(any(all_gather(reader.has_negative_label(loader))) for loader in loaders):
        raise ValueError(
            "OpenSetCallback has no unknowns; pass a loader of them as unknown=, "
            "or give them a negative label in the evaluation data"
        )
