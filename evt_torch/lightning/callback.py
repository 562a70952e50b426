"""`OpenSetCallback`."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, get_args

import torch
from torch import Tensor, nn

from .._support import count, one_of, optional, rollback_on_error, warn
from ..classifier.matching import provenance_of, require_head, warn_of_numbering
from ..classifier.preparation import PreprocessingSources
from ..data import Samples, as_image_set, as_prepare, as_source, hold_out, is_unknown
from ..evaluation.figures import Results
from ..heads import Head, learning
from ..heads.loading import default_head
from ..labels import LabelRule, Numbering
from ..networks.devices import head_device
from ..networks.layers import Output
from .figures import log_figures
from .flavours import Callback
from .loaders import distributed_size, flatten_loaders, gather_samples, require_repeatable
from .reader import (
    Reader,
    copy_weights,
    network_name,
    require_negative_labels,
    training_loaders,
    using_weights,
    validation_loaders,
)

STATE_KEY = "OpenSetCallback"
DEV_RUN_SAMPLES = 256  # under `fast_dev_run`, which should stay fast
CALIBRATION_SHARE = 0.5  # the other half gives the false-rejection rate
FEWEST_TO_SPLIT = 4  # calibration needs two different scores


class OpenSetCallback(Callback):
    """At each validation and test, fits a head on the present weights and logs open-set metrics.

    Add it to a trainer as `Trainer(callbacks=[OpenSetCallback(unknown=unknown_loader)])`.

    Args:
        head: The head to fit; by default the one that `attach` would choose.
        unknown: A loader or folder of unknown images, or a dict of named ones. Evaluation samples
            with a negative label are unknowns too.
        bank: The known images to fit on, best without augmentation. By default the training data.
        layer: As in `attach`.
        calibration: Held-out known images. By default half the known evaluation samples calibrate,
            and the other half give the false-rejection rate.
        max_bank: Embed a uniform sample of at most this many images for the bank.
        every: Evaluate at the first validation, at every n-th after it, and in the last epoch.
        network: The name of the submodule that maps images to logits, if `forward` does not.
        prefix: Starts the logged names. By default "open_set"; for a second callback "open_set_2".
        output: As in `attach`.
        by_class: Calibrate each class on its own; see `Head.calibrate`.
        labels: As in `attach`.
        preprocessing: For data given as folders, and for the head to record. By default it is the
            transform of the evaluation data, if that can be read.

    Attributes:
        head: The head of the latest evaluation, or from the checkpoint that was resumed.
        results: The verdicts of the latest evaluation.

    Raises:
        ValueError: If a set is empty, or the head is sharded.
        TypeError: If a set is an iterator, which one evaluation would use up.
    """

    output: Output | None = None
    by_class = False
    labels: Numbering | None = None
    _sources = PreprocessingSources()
    _seen_weights: list[Tensor] | None = None

    def __init__(
        self,
        head: Head | None = None,
        *,
        unknown: Any = None,
        bank: Any = None,
        layer: str | nn.Module | None = None,
        calibration: Any = None,
        max_bank: int | None = 50_000,
        every: int = 1,
        network: str | None = None,
        prefix: str | None = None,
        output: Output | None = None,
        by_class: bool = False,
        labels: Numbering | None = None,
        preprocessing: Any = None,
    ) -> None:
        require_head(head)
        if head is not None and head.sharded:
            raise ValueError("the callback gives every rank the whole bank; leave out sharded=True")
        self.head = head or default_head()
        self.unknown = {} if unknown is None else _by_name(unknown)
        for name, data in ("bank", bank), ("calibration", calibration), *self.unknown.items():
            if data is not None:
                require_repeatable(data, name)
        as_source(bank, needs_classes=True)  # raises an error now, and not after an epoch
        self.bank = bank
        self.calibration = calibration
        self.layer = layer
        self.network = network
        self.max_bank = optional(count)("max_bank", max_bank)
        self.every = count("every", every)
        self.prefix = prefix
        self.output = one_of(None, *get_args(Output))("output", output)
        self.by_class = by_class
        self.labels = one_of(None, *get_args(Numbering))("labels", labels)
        given_preprocessing = None if preprocessing is None else as_prepare(preprocessing)
        self._sources = PreprocessingSources(given_preprocessing)
        self.results: Results | None = None
        self._logs_each_set = isinstance(unknown, Mapping)
        self._validations = 0
        self._fitted_at = 0
        self._training_data: list[Any] = []
        self._batches: dict[int, list[Samples]] | None = None

    @property
    def class_names(self) -> dict[int, str]:
        """The name behind each label in `results`."""
        return self.head.class_map(self.labels or "data").class_names()

    @property
    def state_key(self) -> str:
        # The trainer wants distinct keys at once, but default prefixes are assigned in `setup`.
        return f"{STATE_KEY}[{self.prefix or id(self)}]"

    def state_dict(self) -> dict[str, Any]:
        head = {key: x.cpu() for key, x in self.head.state_dict().items()}
        counters = {"validations": self._validations, "fitted_at": self._fitted_at}
        return {"head": head, "network": self.network, **counters}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.head.load_state_dict(state_dict["head"])
        self._validations = state_dict["validations"]
        self._fitted_at = state_dict["fitted_at"]

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        taken = {other.prefix for other in trainer.callbacks if isinstance(other, OpenSetCallback)}
        names = ("open_set", *(f"open_set_{n}" for n in range(2, len(trainer.callbacks) + 1)))
        self.prefix = self.prefix or next(name for name in names if name not in taken)
        if stage != "predict":
            self.network = network_name(pl_module, self.network)
            self._reader = Reader(trainer, pl_module, self.network, self.layer, self.output)

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        vars(self).pop("_reader", None)  # it holds the trainer, which a copy should not take along

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        """Check at once that the first validation will have all that it needs."""
        self._training_data = flatten_loaders(trainer.train_dataloader)
        loaders = validation_loaders(trainer) if trainer.enable_validation else []
        if loaders:
            self._check_sources(loaders)
        else:
            warn("no_validation")

    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        """Start to collect batches, if this validation is one to evaluate."""
        self._batches = None
        if trainer.state.fn != "fit":
            self._start_outside_fit(trainer, trainer.val_dataloaders)
        elif not trainer.sanity_checking:
            is_last_epoch = trainer.current_epoch + 1 == trainer.max_epochs
            if self._validations % self.every == 0 or is_last_epoch:
                self._training_data = flatten_loaders(trainer.train_dataloader)
                self._batches = defaultdict(list)
            self._validations += 1

    def on_test_start(self, trainer: Any, pl_module: Any) -> None:
        self._start_outside_fit(trainer, trainer.test_dataloaders)

    def on_validation_batch_end(
        self,
        trainer: Any,
        pl_module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        # After the step, since that is when DDP has sent rank 0's BatchNorm statistics around.
        if self._batches is not None:
            if not self._batches:  # new weights, which may have a new final layer too
                self._seen_weights = copy_weights(self._reader.network)
                self._reader.found = None
            self._batches[dataloader_idx] += self._reader.embed([batch])

    on_test_batch_end = on_validation_batch_end

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        """Fit the head, judge the collected batches and the unknowns, and log the results."""
        batches = self._batches
        weights = self._seen_weights
        self._batches = self._seen_weights = None
        if batches is None:
            return
        given = trainer.test_dataloaders if trainer.testing else trainer.val_dataloaders
        loaders = flatten_loaders(given)
        if weights is None:
            self._reader.found = None
        samples = []
        for index, loader in enumerate(loaders):
            part = gather_samples(batches[index], distributed_size(loader))
            if part is not None:
                samples.append(self._reader.named(part, loader))
        if not samples:
            return  # a run that was resumed at the very end of a validation
        with rollback_on_error(self.head), using_weights(self._reader.network, weights):
            limit = DEV_RUN_SAMPLES if trainer.fast_dev_run else None
            self.results = self._evaluate(Samples.join(samples), limit, loaders)
        self._fitted_at = trainer.global_step
        found = self.results.metrics(self._logs_each_set or len(self.results.unknown) > 1)
        named = {f"{self.prefix}/{key}": value for key, value in found.items()}
        pl_module.log_dict(named, sync_dist=True, add_dataloader_idx=False, batch_size=1)
        log_figures(trainer, self.results, str(self.prefix))

    on_test_epoch_end = on_validation_epoch_end

    def _start_outside_fit(self, trainer: Any, loaders: Any) -> None:
        """Prepare for `validate` or `test`, which set up no training data."""
        if self.bank is None:
            self._training_data = training_loaders(trainer, self._training_data)
        self._check_sources(flatten_loaders(loaders))
        self._batches = defaultdict(list)

    def _check_sources(self, loaders: list[Any]) -> None:
        for data in self._training_data if self.bank is None else ():
            require_repeatable(data, "with no bank=, the training data")
        if not self.unknown:
            require_negative_labels(self._reader, loaders)

    def _evaluate(self, samples: Samples, limit: int | None, loaders: list[Any]) -> Results:
        """Fit and calibrate the head, and judge `samples` and up to `limit` of each unknown set."""
        head = self.head
        reader = self._reader
        numbering = self.labels or "outputs"
        rule = self._fit(limit, loaders)
        # Early in training the outputs are poor, which says nothing about their numbering.
        if self.labels is None and head.classes != list(range(rule.classes.outputs)):
            warn_of_numbering(rule)

        unknown = {name: reader.read([data], name, limit) for name, data in self.unknown.items()}
        negative = None if samples.targets is None else is_unknown(samples.targets)
        if negative is not None and negative.any():
            unknown["negative_labels"] = samples.select(negative)
            samples = samples.select(~negative)
        n = len(samples.embeddings)
        if n == 0:
            raise ValueError("every evaluation label is negative; include known samples")
        if not unknown:
            warn("no_unknowns")

        held_out = None
        measured = torch.ones(n, dtype=torch.bool)
        if self.calibration is not None:
            held_out = reader.read([self.calibration], "calibration", limit)
        elif n >= FEWEST_TO_SPLIT:
            measured = ~hold_out(
                Samples(samples.embeddings), CALIBRATION_SHARE, head.seed
            ).is_held_out
            held_out = samples.select(~measured)
        if held_out is not None:
            learning.calibrate(head, held_out, numbering, self.by_class)

        judge = LabelRule(head, self.labels or "data").judge_samples
        verdicts = {name: judge(part) for name, part in unknown.items()}
        threshold = None if head.is_calibrated_by_class else head.threshold
        return Results(judge(samples), verdicts, rule.is_right(samples), measured, threshold)

    def _fit(self, limit: int | None, loaders: list[Any]) -> LabelRule:
        """Fit the head on the bank, and return the rule by which the deployed model would label."""
        head = self.head
        reader = self._reader
        found = self._reader.agree_on_embedding()
        bank_size = min(filter(None, (self.max_bank, head.max_bank, limit)), default=None)
        data = self._training_data if self.bank is None else [self.bank]
        # Evaluation data lead, as training data may be augmented.
        readable = [] if reader.changes_batches else [self.calibration, *loaders, *data]
        reader.preparation = self._sources.for_fit(head, *readable)
        images = as_image_set(self.bank)
        if images is not None:
            reader.preparation.complete(images.images)
        bank = reader.read(data, "the bank", bank_size, head.seed)

        provenance = replace(provenance_of(reader.network, found), numbering=self.labels)
        if not reader.changes_batches:
            provenance = self._sources.record(provenance, reader.preparation)
        head.to(head_device(reader.module.device))
        learning.fit(head, bank, provenance, found, will_calibrate=True)
        return LabelRule(head, self.labels or "outputs")


def _by_name(unknown: Any) -> dict[str, Any]:
    """Return the sets of unknowns by the names that they are logged under."""
    if isinstance(unknown, Mapping):
        return {str(name): data for name, data in unknown.items()}
    loaders = flatten_loaders(unknown)
    if len(loaders) < 2:
        return {"unknown": unknown}
    return {f"unknown_{n}": loader for n, loader in enumerate(loaders)}
