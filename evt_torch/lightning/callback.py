"""`OpenSetCallback`."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, get_args

import torch
from torch import Tensor

from .._support import count, muted, one_of, optional, rollback_on_error, warn, warn_of
from ..analysis.evaluation.evaluation import Evaluation
from ..analysis.evaluation.figures import Results
from ..backbone.cache import hash_network
from ..backbone.devices import head_device
from ..backbone.layers import Layers
from ..backbone.matching import has_fingerprint
from ..backbone.preparation import PreprocessingSources
from ..classifier.pairing import as_recipient, require_head, warn_of_numbering
from ..data import (
    Features,
    all_gather,
    as_image_set,
    as_prepare,
    as_source,
    check_sampler,
    hold_out,
    is_unknown,
)
from ..data.spec import Output
from ..heads import Head
from ..heads.loading import default_head
from ..labels import Numbering
from .figures import log_evaluation
from .flavours import Callback
from .loaders import (
    distributed_size,
    flatten_loaders,
    gather_samples,
    require_repeatable,
    training_loaders,
    validation_loaders,
)
from .reader import Reader
from .roles import EvaluationLoader, Roles, check_pooled, checked_roles, with_roles
from .weights import copy_weights, network_name, using_weights

STATE_KEY = "OpenSetCallback"
DEV_RUN_SAMPLES = 256  # under `fast_dev_run`, which should stay fast
CALIBRATION_SHARE = 0.5  # the other half gives the false-rejection rate
FEWEST_TO_SPLIT = 4  # calibration needs two different scores
EVALUATION_DATA = "evaluation data"  # in warnings


class OpenSetCallback(Callback):
    """This callback fits a head to the weights at each validation, and logs open-set metrics.

    Add it to a trainer as `Trainer(callbacks=[OpenSetCallback(unknown=unknown_loader)])`.
    `trainer.test` evaluates the head that belongs to the tested weights, and does not change it.

    Args:
        head: The head to fit; by default the one that `attach` would choose.
        unknown: A loader or folder of unknown images, or a dict of named ones. Evaluation samples
            with a negative label are unknowns too. With none, it logs the rate and the accuracy.
        bank: The known images to fit on, best without augmentation. By default the training data.
        layer: As in `attach`.
        calibration: Held-out known images. By default half the known evaluation samples calibrate,
            and the other half give the false-rejection rate.
        max_bank: Embed a uniform random subset of at most this many images for the bank.
        every: Evaluate at the first validation, at every n-th after it, and in the last epoch.
        network: The name of the submodule that maps images to logits, if `forward` does not.
        prefix: Starts the logged names. By default "open_set"; for a second callback "open_set_2".
        output: As in `attach`.
        by_class: Calibrate each class on its own; see `Head.calibrate`.
        labels: As in `attach`.
        preprocessing: For data given as folders, and for the head to record. By default it is the
            transform of the evaluation data, if that can be read.
        test_unknown: In place of `unknown` in a test, so that the unknown samples which choose a
            checkpoint do not also grade it.
        val_roles: Which validation loaders are "known", "unknown" or to "ignore": a list with one
            role for each, or a dict by their keys or positions. By default all are known.
        test_roles: The same for the test loaders.
        baselines: Also log max softmax, max logit, energy, KNN, Mahalanobis, GEVC and GPDC, under
            names such as "open_set/baselines/msp/auroc". They use the head's embeddings.

    Attributes:
        head: The head of the latest evaluation, or from the checkpoint that was resumed.
        evaluation: The latest evaluation, as `evaluate` gives it, with its text and its report.
        results: The scores and labels of that evaluation.

    Raises:
        ValueError: If a set is empty, a role is not valid, or the head is sharded.
        TypeError: If a set is an iterator, which one evaluation would use up.
    """

    # Defaults for callbacks that earlier releases pickled.
    output: Output | None = None
    by_class = False
    labels: Numbering | None = None
    _sources = PreprocessingSources()
    _seen_weights: list[Tensor] | None = None
    test_unknown: dict[str, Any] | None = None
    val_roles: Roles | None = None
    test_roles: Roles | None = None
    baselines = False
    evaluation: Evaluation | None = None
    _logs_each_test_set = False
    _weights_hash: str | None = None  # of the weights that the head was fitted on
    _changer_of_images: str | None = None  # between the loader and the network, at that fit
    _told: frozenset[str] = frozenset()  # warnings that every evaluation would repeat

    def __init__(
        self,
        head: Head | None = None,
        *,
        unknown: Any = None,
        bank: Any = None,
        layer: Layers | None = None,
        calibration: Any = None,
        max_bank: int | None = 50_000,
        every: int = 1,
        network: str | None = None,
        prefix: str | None = None,
        output: Output | None = None,
        by_class: bool = False,
        labels: Numbering | None = None,
        preprocessing: Any = None,
        test_unknown: Any = None,
        val_roles: Roles | None = None,
        test_roles: Roles | None = None,
        baselines: bool = False,
    ) -> None:
        require_head(head)
        if head is not None and head.sharded:
            raise ValueError("the callback gives every rank the whole bank; leave out sharded=True")
        self.head = head or default_head()
        self.unknown = {} if unknown is None else _by_name(unknown)
        self.test_unknown = None if test_unknown is None else _by_name(test_unknown)
        unknown_sets = *self.unknown.items(), *(self.test_unknown or {}).items()
        for name, data in ("bank", bank), ("calibration", calibration), *unknown_sets:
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
        self.val_roles = checked_roles("val_roles", val_roles)
        self.test_roles = checked_roles("test_roles", test_roles)
        self.baselines = baselines
        given_preprocessing = None if preprocessing is None else as_prepare(preprocessing)
        self._sources = PreprocessingSources(given_preprocessing)
        self.results: Results | None = None
        self._logs_each_set = isinstance(unknown, Mapping)
        self._logs_each_test_set = isinstance(test_unknown, Mapping)
        self._validations = 0
        self._fitted_at = 0
        self._training_data: list[Any] = []
        self._batches: dict[int, list[Features]] | None = None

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
        of_fit = {"weights": self._weights_hash, "changer_of_images": self._changer_of_images}
        return {"head": head, "network": self.network, **counters, **of_fit}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.head.load_state_dict(state_dict["head"])
        self._validations = state_dict["validations"]
        self._fitted_at = state_dict["fitted_at"]
        self._weights_hash = state_dict.get("weights")
        self._changer_of_images = state_dict.get("changer_of_images")
        self._is_restored = True

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        taken = {other.prefix for other in trainer.callbacks if isinstance(other, OpenSetCallback)}
        names = ("open_set", *(f"open_set_{n}" for n in range(2, len(trainer.callbacks) + 1)))
        self.prefix = self.prefix or next(name for name in names if name not in taken)
        self._is_restored = False
        if stage != "predict":
            self.network = network_name(pl_module, self.network)
            self._reader = Reader(trainer, pl_module, self.network, self.layer, self.output)

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        # They hold the trainer and its data, which a copy should not take along.
        for name in "_reader", "_loaders":
            vars(self).pop(name, None)

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        if hasattr(self, "_reader"):
            self._reader.stop_watching()
        self._batches = self._seen_weights = None

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        """Check at once that the first validation will have all that it needs."""
        self._training_data = flatten_loaders(trainer.train_dataloader)
        loaders = validation_loaders(trainer) if trainer.enable_validation else None
        if not flatten_loaders(loaders):
            warn("no_validation")
            return
        self._start(trainer, loaders)
        self._batches = None
        bank = self._bank_data(trainer)
        if self._reader.probe_before_training(bank[0]):
            self._choose_preparation(bank)
            held_out = [] if self.calibration is None else [("calibration", self.calibration)]
            named = [("the bank", data) for data in bank]
            self._reader.try_first_batches([*named, *held_out, *self.unknown.items()])

    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        """Start to collect batches, if this validation is one to evaluate."""
        self._batches = None
        if trainer.state.fn != "fit":
            self._bank_data(trainer)  # raises an error now, if there is none
            self._start(trainer, trainer.val_dataloaders)
        elif not trainer.sanity_checking:
            is_last_epoch = trainer.current_epoch + 1 == trainer.max_epochs
            if self._validations % self.every == 0 or is_last_epoch:
                self._training_data = flatten_loaders(trainer.train_dataloader)
                self._start(trainer, trainer.val_dataloaders)
            self._validations += 1

    def on_test_start(self, trainer: Any, pl_module: Any) -> None:
        if trainer.ckpt_path and not self._is_restored:
            # Older Lightning, such as 2.2, gives callbacks their state only in `fit`.
            with suppress(Exception):  # then there is no head, which the test says
                checkpoint = trainer.strategy.load_checkpoint(trainer.ckpt_path)
                with torch.inference_mode(False):
                    self.load_state_dict(checkpoint["callbacks"][self.state_key])
        if not self.head.is_fitted:
            self._bank_data(trainer)
        self._start(trainer, trainer.test_dataloaders)

    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if self._batches is None or self._loaders[dataloader_idx].role == "ignore":
            return
        reader = self._reader
        if reader.found is None:  # new weights, which may have a new final layer too
            reader.probe(batch, dataloader_idx)
            source = self.head.provenance.backbone.source
            if trainer.testing and source is not None and self._has_own_head(trainer):
                reader.read_at(source)
        reader.before_step(batch)

    on_test_batch_start = on_validation_batch_start

    def on_validation_batch_end(
        self,
        trainer: Any,
        pl_module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._batches is None or self._loaders[dataloader_idx].role == "ignore":
            return
        samples = self._reader.after_step(dataloader_idx)
        # After the step, since that is when DDP has sent rank 0's BatchNorm statistics around.
        if not self._batches:
            self._seen_weights = copy_weights(self._reader.network)
        self._batches[dataloader_idx].append(samples.ranked(keeps_logits=self.baselines))

    on_test_batch_end = on_validation_batch_end

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        """Fit the head unless this is its test, judge all the samples, and log the results."""
        batches = self._batches
        weights = self._seen_weights
        self._batches = self._seen_weights = None
        if batches is None:
            return
        parts: dict[str, dict[str, Features]] = {"known": {}, "unknown": {}}
        for index, (name, data, role) in enumerate(self._loaders):
            samples = gather_samples(batches[index], distributed_size(data))
            if samples is not None:
                parts[role][name] = self._reader.named(samples, data)
            if samples is not None and role == "known":
                # The trainer has run the loader, so its sampler's choice could not be undone.
                found = check_sampler(data, EVALUATION_DATA, is_run_as_it_is=True)
                found += self._reader.check_labels([data], samples, EVALUATION_DATA)
                parts[role][name] = replace(parts[role][name], warnings=found)
        if not parts["known"]:
            return  # a run that was resumed at the very end of a validation
        with rollback_on_error(self, self.head), using_weights(self._reader.network, weights):
            self._evaluate(trainer, parts["known"], parts["unknown"])
        assert self.evaluation is not None
        has_own_sets = trainer.testing and self.test_unknown is not None
        per_set = self._logs_each_test_set if has_own_sets else self._logs_each_set
        log_evaluation(trainer, self.evaluation, str(self.prefix), per_set)

    on_test_epoch_end = on_validation_epoch_end

    def _start(self, trainer: Any, loaders: Any) -> None:
        """Get ready for the batches of these `loaders`."""
        roles = self.test_roles if trainer.testing else self.val_roles
        unknown = self._unknown_sets(trainer).values()
        self._loaders: list[EvaluationLoader] = with_roles(
            loaders, _keyword(trainer), roles, unknown
        )
        known_index = next((n for n, x in enumerate(self._loaders) if x.role == "known"), 0)
        step = "test_step" if trainer.testing else "validation_step"
        self._reader.start(step, [loader.data for loader in self._loaders], known_index)
        self._batches = defaultdict(list)

    def _unknown_sets(self, trainer: Any) -> dict[str, Any]:
        has_own_sets = trainer.testing and self.test_unknown is not None
        return (self.test_unknown or {}) if has_own_sets else self.unknown

    def _bank_data(self, trainer: Any) -> list[Any]:
        """Return the sources of the bank. `validate` and `test` set up no training data."""
        if self.bank is not None:
            return [self.bank]
        if trainer.state.fn != "fit":
            self._training_data = training_loaders(trainer, self._training_data)
        for data in self._training_data:
            require_repeatable(data, "with no bank=, the training data")
        return self._training_data

    def _choose_preparation(self, bank: list[Any]) -> None:
        """Prepare folders as the loaders prepare their images, for a new fit on this `bank`."""
        # Evaluation data lead, as training data may be augmented.
        known = [loader.data for loader in self._loaders if loader.role == "known"]
        preparation = self._sources.for_fit(
            as_recipient(self.head), self.calibration, *known, *bank
        )
        images = as_image_set(self.bank)
        if images is not None:
            preparation.complete(images.images)
        self._reader.preparation = preparation

    def _has_own_head(self, trainer: Any) -> bool:
        """Return whether the head was fitted on the weights that the network has now."""
        network = self._reader.network
        spec = self.head.provenance.backbone
        if not (spec.source and has_fingerprint(network, spec)):
            return False
        if self._weights_hash is not None:
            return self._weights_hash == hash_network(network, None)
        # The user has brought it, or an earlier release has saved it.
        return self._validations == 0 or self._fitted_at == trainer.global_step

    def _evaluate(
        self, trainer: Any, known: dict[str, Features], unknown: dict[str, Features]
    ) -> None:
        """Set `evaluation`, from the samples of each known loader and of each unknown one."""
        reader = self._reader
        limit = DEV_RUN_SAMPLES if trainer.fast_dev_run else None
        samples, owners, negative = _pooled(known)
        reader.agree_on_embedding()
        measured = None
        if trainer.testing and all(all_gather(self._has_own_head(trainer))):
            self._use_fitted_head()
            samples = self._joined(samples)
        else:
            bank = self._bank_data(trainer)
            if trainer.testing:
                calibration = "half of the test set" if self.calibration is None else "calibration="
                warn("test_fits_head", calibration=calibration)
            self._fit(bank, limit)
            samples = self._joined(samples)
            with muted("missing_classes" if trainer.fast_dev_run else None):
                measured = self._calibrate(samples, limit)
            self._fitted_at = trainer.global_step
            if trainer.testing and measured is not None:
                self._weights_hash = ""  # it has seen test data, so no later test may take it whole

        if measured is None:  # else they have calibrated the head, which has issued these
            warn_of(samples.warnings)
        for name, data in self._unknown_sets(trainer).items():
            key = f"{name}_set" if name in unknown else name  # a loader may have that name too
            unknown[key] = reader.read([data], name, limit, keeps_logits=self.baselines)
        if negative is not None:
            unknown["negative_labels"] = negative
        unknown = {name: self._joined(part) for name, part in unknown.items()}
        judge = partial(self._judge, samples, unknown, measured)
        needs_both = self.labels is None and self.head.class_map("outputs").differs_from_data()
        logs_by_data = needs_both and trainer.testing
        # Only the evaluation that is logged needs the baselines, which take long to fit.
        self.evaluation = judge(self.labels or "outputs", self.baselines and not logs_by_data)
        self.results = self.evaluation.results
        if needs_both:
            by_data = judge("data", self.baselines and logs_by_data)
            if logs_by_data:  # the command line labels the saved model so
                _warn_if_accuracy_differs(by_data, self.evaluation)
                self.evaluation = by_data
            # Programs read these verdicts by `class_names`, in the data's numbers.
            self.results = by_data.results._replace(correct=self.evaluation.results.correct)

        scores = {name: self.results.known.score[owners == n] for n, name in enumerate(known)}
        found = check_pooled(scores, _keyword(trainer))
        if found and _keyword(trainer) not in self._told:
            self._told |= {_keyword(trainer)}
            warn_of(found)

    def _joined(self, samples: Features) -> Features:
        """Return samples with any layers joined as for the head, and check their normalisation."""
        found = self._reader.found
        spec = self.head.provenance.backbone
        assert found is not None
        warn_of(spec.check_pixel_scale(samples.pixel_scale))
        return samples if spec.source is None else samples.joined(found.source, spec.source)

    def _use_fitted_head(self) -> None:
        """Get ready to judge with the head as it is."""
        with torch.inference_mode(False):
            self.head.to(head_device(self._reader.module.device))
        self._choose_preparation([])
        if self.head.provenance.backbone.preprocessing is not None:
            self._reader.preparation = self._sources.for_new_images(as_recipient(self.head))

    def _fit(self, data: list[Any], limit: int | None) -> None:
        """Fit the head on the bank in this `data`."""
        head = self.head
        reader = self._reader
        self._choose_preparation(data)
        bank_size = min(filter(None, (self.max_bank, head.max_bank, limit)), default=None)
        bank = reader.read(data, "the bank", bank_size, head.seed)
        bank = replace(bank, warnings=reader.check_labels(data, bank, "fitted data"))

        self._changer_of_images = reader.changer_of_images()
        # With a hook or a step that changes images, the loaders' transform is only a part of it.
        bank = reader.with_spec(bank, knows_preprocessing=self._changer_of_images is None)
        head.to(head_device(reader.module.device))
        head.fit_features(bank, numbering=self.labels, will_calibrate=True)
        self._weights_hash = hash_network(reader.network, None)

        # Early in training the outputs are poor, which says nothing about their numbering.
        classes = head.class_map("outputs")
        if self.labels is None and head.classes != list(range(classes.outputs)):
            warn_of_numbering(classes)

    def _calibrate(self, known: Features, limit: int | None) -> Tensor | None:
        """Calibrate the head. If that takes some `known` samples, return a mask of the rest."""
        numbering = self.labels or "outputs"
        if self.calibration is not None:
            held_out = self._joined(self._reader.read([self.calibration], "calibration", limit))
            found = check_sampler(self.calibration, "calibration data")
            found += self._reader.check_labels([self.calibration], held_out, "calibration data")
            held_out = replace(held_out, warnings=found)
            self.head.calibrate_features(held_out, numbering, self.by_class)
            return None
        if len(known) < FEWEST_TO_SPLIT:
            return None
        split = hold_out(Features(known.embeddings), CALIBRATION_SHARE, self.head.seed)
        self.head.calibrate_features(known.select(split.is_held_out), numbering, self.by_class)
        return ~split.is_held_out

    def _judge(
        self,
        known: Features,
        unknown: dict[str, Features],
        measured: Tensor | None,
        numbering: Numbering,
        baselines: bool,
    ) -> Evaluation:
        """Return the evaluation. A sampled bank may lack a class, which must not end the run."""
        labels = self.head.class_map(numbering).encode(known)
        known = replace(
            known, targets=None if labels is None else labels.numpy(), target_names=None
        )
        with muted("foreign_known" if self._reader.trainer.fast_dev_run else None):
            network = self._reader.network
            return self.head.evaluate_features(
                known, unknown, numbering, network, measured, baselines
            )


def _pooled(known: dict[str, Features]) -> tuple[Features, Tensor, Features | None]:
    """Return the known samples of all loaders, the loader of each, and any with negative labels."""
    found = [warning for part in known.values() for warning in part.warnings]
    samples = replace(Features.join(known.values()), warnings=found)
    owners = torch.cat(
        [torch.full((len(x),), n, device="cpu") for n, x in enumerate(known.values())]
    )
    kept, negative = samples.known_and_unknown()
    if negative is not None and samples.targets is not None:
        owners = owners[~is_unknown(samples.targets)]
    return kept, owners, negative


def _warn_if_accuracy_differs(by_data: Evaluation, by_outputs: Evaluation) -> None:
    logged, other = (x.to_dict().get("accuracy") for x in (by_data, by_outputs))
    if logged != other:
        warn("two_accuracies", logged=logged, other=other)


def _keyword(trainer: Any) -> str:
    """Return the keyword that gives the roles of this stage's loaders."""
    return "test_roles" if trainer.testing else "val_roles"


def _by_name(unknown: Any) -> dict[str, Any]:
    """Return the sets of unknowns by the names that they are logged under."""
    if isinstance(unknown, Mapping):
        return {str(name): data for name, data in unknown.items()}
    loaders = flatten_loaders(unknown)
    if len(loaders) < 2:
        return {"unknown": unknown}
    return {f"unknown_{n}": loader for n, loader in enumerate(loaders)}
