"""`Backbone`: a network that turns images into embeddings."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, get_args

import numpy as np
import torch
from torch import Tensor, nn

from .._support import (
    OpenSetWarning,
    call_eagerly,
    count,
    is_exporting,
    is_one_graph,
    one_of,
    optional,
    warn_of,
    whole_number,
)
from ..data import (
    EMPTY_DATA,
    Features,
    ImageSet,
    NetworkInputs,
    Preparation,
    Prepare,
    Preprocessing,
    as_prepare,
    check_count,
)
from ..data.spec import (
    PRECISIONS,
    BackboneSpec,
    EmbeddingSource,
    Named,
    Output,
    PixelScale,
    Precision,
    Request,
)
from .by_name import LoadedNetwork
from .cache import hash_network
from .data_checks import GIVEN, check_given, check_labels, check_learnt
from .embedding import Embedder, Run, collect
from .ensemble import Ensemble
from .forward_pass import Outputs, as_joined, device_of, run_network, signature_of
from .layers import Layers, require_final_layer, unwrap
from .locating import FoundEmbedding, find_requested, read_layer_argument
from .matching import (
    as_requested,
    check_unchanged,
    find_mismatch,
    require_own_embeddings,
    source_of,
    spec_of,
    unchecked_source,
    with_probe_answered,
)
from .options import PassOptions, Recipient
from .precision import HALF_ROUNDING, autocast, rounding, usable_precision
from .preparation import PreprocessingSources, check_transform, for_channels
from .reading import DataReader, tensor_inputs
from .repeatability import check_repeatability
from .running import Runner
from .versions import Versions

Find: TypeAlias = Callable[[NetworkInputs, np.ndarray | None], FoundEmbedding]
"""Finds the embedding on a first batch, with the help of any targets."""

LONG_PASS = 64  # samples; from so many on, running the probe adds under 2% to the work
PIXEL_CHECKS = 32  # so many first calls are checked, and then one in so many, as each takes 0.2 ms


class _LastCheck(NamedTuple):
    """What was `found` when the network, at these `versions`, was compared with a head's `spec`."""

    spec: BackboneSpec
    versions: Versions
    found: list[OpenSetWarning]

    def is_of(self, spec: BackboneSpec) -> bool:
        own = self.spec
        return spec is own or (spec.fingerprint, spec.probe) == (own.fingerprint, own.probe)


@dataclass(eq=False)
class Backbone:
    """Turns a data set or a batch into `Features`. It never changes the network.

    Each call names the `head` that the embeddings are for. What the user has left open, such as
    the layer or the preprocessing, is then as that head was fitted.

    Attributes:
        module: The network as the user gave it, perhaps compiled or wrapped.
        named: How to build it again, if it came by its name.
        source: Where the embedding is read: as the user named it, or as it was last found.
        request: What `layer=` asked for, where that is not one layer.
        output, precision, batch_size, workers, allow_truncated: As in `attach`.
    """

    module: nn.Module
    named: Named | None = None
    source: EmbeddingSource | None = None
    request: Request | None = None
    output: Output | None = None
    preprocessings: PreprocessingSources = field(default_factory=PreprocessingSources)
    precision: Precision | None = None
    batch_size: int | None = None
    workers: int = 0
    allow_truncated: bool = False
    _usable: dict[tuple[Precision, torch.device], Precision] = field(default_factory=dict)
    _last_check: _LastCheck | None = None
    _n_calls: int = 0

    @classmethod
    def build(
        cls,
        network: nn.Module | LoadedNetwork,
        head: Recipient,
        *,
        layer: Layers | None = None,
        output: Output | None = None,
        preprocessing: Any = None,
        crop: bool = True,
        precision: Precision | None = None,
        batch_size: int | None = None,
        workers: int = 0,
        allow_truncated: bool = False,
    ) -> "Backbone":
        """Return the backbone for these arguments of `attach`, or raise an error that names one."""
        module, named, default = (
            network if isinstance(network, LoadedNetwork) else (network, None, None)
        )
        if not isinstance(module, nn.Module):
            raise TypeError(
                f"the classifier is {type(module).__name__}, not an nn.Module; "
                "build the network and load its weights first, or pass its name to attach"
            )
        given = None if preprocessing is None else as_prepare(preprocessing)
        preprocessings = PreprocessingSources(
            given=for_channels(unwrap(module), given), default=for_channels(unwrap(module), default)
        )
        source, request = read_layer_argument(module, layer)
        return cls(
            module=module,
            named=named,
            source=source,
            request=request,
            output=one_of(None, *get_args(Output))("output", output),
            preprocessings=preprocessings if crop else preprocessings.without_crop(head),
            precision=one_of(None, *PRECISIONS)("precision", precision),
            batch_size=optional(count)("batch_size", batch_size),
            workers=whole_number("workers", workers),
            allow_truncated=allow_truncated,
        )

    def connect(self, head: Recipient, final_weight: Tensor | None = None) -> None:
        """Check that this backbone can serve the `head`, and read where a loaded one was fitted."""
        mismatch = find_mismatch(
            head, self.network, self.source, self.request, self.output, final_weight
        )
        if mismatch is not None and head.is_from_file:
            raise ValueError(str(mismatch))
        # A head at hand may be attached in order to be fitted again.
        warn_of([mismatch] if mismatch else self.check_network(head))
        if head.is_from_file:
            self.source = source_of(head, self.network, self.source)
        if self.source is None and self.request in (None, "auto") and self.output != "embedding":
            require_final_layer(self.network)

    def check_network(self, head: Recipient, may_skip: bool = False) -> list[OpenSetWarning]:
        """Return a warning if the network has changed since the `head` was fitted.

        That costs a pass over one sample. With `may_skip`, the last result stands for as long as
        torch has counted no change to the network.
        """
        last = self._last_check
        may_skip = may_skip and self.has_checked(head)
        if not (may_skip and last and last.versions.are_current(self.network)):
            found = check_unchanged(head, self.network)
            last = self._last_check = _LastCheck(head.spec, Versions(self.network), found)
        return last.found

    def has_checked(self, head: Recipient) -> bool:
        """Return whether the network has run for this fit. One on kept embeddings runs none."""
        return self._last_check is not None and self._last_check.is_of(head.spec)

    # From a data set to features. The data is as `as_source` gives it.

    def embed(self, data: Any, head: Recipient, options: PassOptions) -> Features:
        """Return the features of `data`, as those were made that the `head` was fitted on."""
        (samples,) = self.embed_each([data], head, options)
        return samples

    def embed_each(
        self, sets: Iterable[Any], head: Recipient, options: PassOptions
    ) -> Iterator[Features]:
        """Yield what `embed` gives for each of these `sets`, with one check of any cache."""
        embedder = self._embedder(head, self.preprocessings.for_new_images(head), options)
        warn_of(self.check_network(head))
        for data in sets:
            samples = collect(data, self._blocks(data, head, embedder), options.max_bytes)
            if options.learnt_as is None:
                warn_of(check_given(data, len(samples), head))
                yield samples
            else:
                found = check_learnt(data, samples, embedder.reader, options.learnt_as)
                yield replace(samples, warnings=found)

    def embed_in_blocks(
        self, data: Any, head: Recipient, options: PassOptions
    ) -> Iterator[Features]:
        """Yield what `embed` gives block by block, so that memory does not grow with the data."""
        embedder = self._embedder(head, self.preprocessings.for_new_images(head), options)
        found = self.check_network(head, may_skip=True)
        warn_of([*found, *check_given(data, None, head)])
        n_done = 0
        for samples in self._blocks(data, head, embedder):
            if n_done < LONG_PASS <= n_done + len(samples) and not found:
                warn_of(self.check_network(head))
            n_done += len(samples)
            yield samples
        warn_of(check_count(data, n_done, GIVEN))

    def embed_for_fit(
        self, data: Any, held_out: Any, head: Recipient, cache: str | PathLike[str] | None
    ) -> tuple[Features, Features | None]:
        """Find the embedding anew. Return the unjoined features of `data` and of any `held_out`."""
        # Calibration data lead, as training data may be augmented.
        preparation = self.preprocessings.for_fit(head, held_out, data)
        if isinstance(data, ImageSet):
            preparation.complete(data.images)
        embedder = self._embedder(head, preparation, PassOptions(cache, learnt_as="fitted data"))
        self._tell_networks_of(preparation)
        found, blocks = self._start(data, head, embedder, self._find_anew)
        of_held_out = None
        if held_out is not None:  # the smaller set goes next, so that a fault in it shows early
            of_held_out = collect(held_out, embedder.embed(held_out), torch.inf)
        samples = self.with_spec(collect(data, blocks, None), found, preparation, head)
        of_data = check_learnt(data, samples, embedder.reader, "fitted data")
        of_data = of_data or self.preprocessings.check_scale(samples.pixel_scale, data)
        samples = replace(samples, warnings=[*samples.warnings, *of_data])
        if of_held_out is not None:
            assert samples.spec is not None
            found_there = check_learnt(held_out, of_held_out, embedder.reader, "calibration data")
            found_there = found_there or samples.spec.check_pixel_scale(of_held_out.pixel_scale)
            of_held_out = replace(of_held_out, warnings=found_there)
        return samples, of_held_out

    def embed_to_keep(self, data: Any, head: Recipient, options: PassOptions) -> Features:
        """Return features that can stand for `data` in any later call, a fit too."""
        preparation = self.preprocessings.for_embedding(head, data)
        embedder = self._embedder(head, preparation, options._replace(keeps_logits=True))
        warn_of(self.check_network(head))
        if self.known_source(head) is None:
            self._tell_networks_of(preparation)
        found, blocks = self._start(data, head, embedder, partial(self._find_as_fitted, head))
        samples = collect(data, map(Features.with_logits_on_cpu, blocks), torch.inf)
        of_data = check_given(data, len(samples), head)
        of_data = of_data or head.spec.check_pixel_scale(samples.pixel_scale)
        warn_of(of_data + check_labels(data, samples, GIVEN))
        return self.with_spec(samples, found, preparation, head)

    def adopt(self, samples: Features) -> Features:
        """Read from now on where these kept `samples` were read, if this backbone has made them."""
        spec = samples.spec
        if spec is None or spec.source is None:
            raise ValueError(
                "these embeddings do not say which network made them; pass what embed returned or "
                "saved, unchanged, or fit a bare head on them"
            )
        source = as_requested(spec.source, self.request)
        spec = replace(spec, source=source, network=self.named or spec.network)
        require_own_embeddings(spec, self.network, self.source, self.request, self.output)
        self.read_at(source)
        return replace(samples, spec=spec)

    def with_spec(
        self, samples: Features, found: FoundEmbedding, preparation: Preparation, head: Recipient
    ) -> Features:
        """Return `samples` with all that a fit on them has to know of this backbone."""
        spec = spec_of(self.network, found)
        self._last_check = _LastCheck(spec, Versions(self.network), [])
        spec = replace(spec, network=self.named, precision=self.precision_for(head))
        spec = replace(spec, pixel_scale=samples.pixel_scale or _range_of(found.example))
        spec = self.preprocessings.record(spec, preparation)
        found_so_far = [*samples.warnings, *found.warnings]
        return replace(samples, spec=spec, final_layer=found.final_layer(), warnings=found_so_far)

    # From one batch to its outputs.

    def call(
        self, images: Any, more: tuple[Any, ...], named: dict[str, Any], head: Recipient
    ) -> Outputs:
        """Run the network on the arguments of one call of a model."""
        if isinstance(images, Tensor):
            return self._run_checked(head, None, tensor_inputs(images, more, named))
        reader = self.reader(head)
        if not isinstance(images, ImageSet):
            return self._run_checked(head, None, reader.call_inputs(images, more, named))
        if len(images) >= LONG_PASS:
            self.check_network(head)  # each batch issues what this finds
        run = partial(self._run_checked, head, self.runner())
        return Outputs.concatenate([run(batch.inputs) for batch in reader.batches(images)])

    def run(
        self,
        head: Recipient,
        runner: Runner | None,
        inputs: NetworkInputs,
        targets: np.ndarray | None = None,
    ) -> Outputs:
        """Run the network once. The first pass finds the embedding, unless the `head` knows it.

        The batches of one call share a `runner`.
        """
        outputs = self._run_unjoined(head, runner, inputs, targets)
        source = self.known_source(head)
        return outputs if source is None else as_joined(outputs, source)

    def find(self, inputs: NetworkInputs, targets: np.ndarray | None) -> FoundEmbedding:
        """Return the embedding that the user has asked for, as this batch shows it."""
        found = self._find(inputs, targets, self._layers_asked_for(), self.output)
        return found._replace(warnings=check_repeatability(self.network, inputs, found))

    def runner(self) -> Runner:
        """Return what runs the batches of a pass over a data set."""
        return Runner(self.network, may_tune=self.named is not None)

    def reader(
        self, head: Recipient, preparation: Preparation | None = None, **options: Any
    ) -> DataReader:
        """Return what turns data into the network's inputs, by default as for the `head`'s fit."""
        views = [view for networks in self.ensembles for view in networks.views if view]
        return DataReader(
            signature_of(self.network),
            preparation or self.preprocessings.for_new_images(head),
            device=self.device_for(head),
            resized_pixels=max((view.pixels for view in views), default=0),
            batch_size=self.batch_size,
            workers=self.workers,
            allow_truncated=self.allow_truncated,
            **options,
        )

    # What it does for a given head.

    @property
    def network(self) -> nn.Module:
        """The network inside any wrappers, which would hide it from hooks."""
        return unwrap(self.module)

    @property
    def ensembles(self) -> list[Ensemble]:
        """The module if it is several networks, and else nothing."""
        return [self.module] if isinstance(self.module, Ensemble) else []

    def known_source(self, head: Recipient) -> EmbeddingSource | None:
        """Return where the embedding is, if an earlier pass or the `head` says so."""
        source = self.source
        if source is None or source.output is None:
            source = source_of(head, self.network, source)
        return None if source is None or source.output is None else source

    def read_at(self, source: EmbeddingSource | None) -> None:
        """Take a `source` from elsewhere. Several networks then see images as they did for it."""
        self.source = source
        for networks in self.ensembles:
            networks.views = source.views if source else networks.views

    def preprocessing_for(self, head: Recipient) -> Prepare | None:
        return self.preprocessings.for_new_images(head).prepare

    def precision_for(self, head: Recipient) -> Precision:
        """Return the precision that the network runs in, by default that of the `head`'s fit."""
        key = self.precision or head.spec.precision, self.device_for(head)
        if key not in self._usable:  # so that a warning comes once, and not with each batch
            self._usable = {key: usable_precision(*key)}
        return self._usable[key]

    def device_for(self, head: Recipient) -> torch.device:
        """Return the network's device. One with no weights runs where the `head` is."""
        return device_of(self.module) or head.device

    def spec_to_save(self, head: Recipient) -> BackboneSpec:
        """Return the `head`'s spec, with all that this backbone can add to it."""
        warn_of(self.check_network(head))
        spec = with_probe_answered(self.preprocessings.complete(head.spec), self.network)
        return replace(spec, network=self.named or spec.network)

    def __getstate__(self) -> dict[str, Any]:
        # It may be opened on another processor, and with other tensors.
        return vars(self) | {"_usable": {}, "_last_check": None, "_n_calls": 0}

    # A pass over a data set.

    def _embedder(
        self, head: Recipient, preparation: Preparation, options: PassOptions
    ) -> Embedder:
        reader = self.reader(
            head,
            preparation,
            on_unreadable=options.on_unreadable,
            reads_labels=options.reads_labels,
            will_check=options.learnt_as is not None,
        )
        tolerance = rounding(self.network, reader.device, self.precision_for(head))

        def identify() -> str:
            prepare = preparation.prepare
            recipe = prepare if isinstance(prepare, Preprocessing) else None
            key = BackboneSpec(self.known_source(head), preprocessing=recipe).cache_key()
            key["is_half"] = tolerance == HALF_ROUNDING
            if self.allow_truncated:  # other calls must not be served such images
                key["allow_truncated"] = True
            return hash_network(self.network, key)

        return Embedder(
            reader,
            partial(self._run_unjoined, head, self.runner()),  # a cache holds them so, for any fit
            head.device,
            keeps_logits=options.keeps_logits,
            identify=identify,
            tolerance=tolerance,
            cache_folder=None if options.cache is None else Path(options.cache),
            is_sharded=head.is_sharded,
        )

    def _blocks(self, data: Any, head: Recipient, embedder: Embedder) -> Iterator[Features]:
        """Yield the features of `data`, and warn if its size or its scale is not the fit's."""
        first_run = embedder.run if self.known_source(head) is None else None
        sizes = set()
        of_scale = check_transform(data, GIVEN, head.spec.preprocessing)  # which says more
        for samples in embedder.embed(data, first_run):
            if samples.input_size not in sizes:
                warn_of(head.spec.check_input_size(samples.input_size))
                sizes.add(samples.input_size)
            if not of_scale:
                of_scale = head.spec.check_pixel_scale(samples.pixel_scale)
                warn_of(of_scale)
            yield self._joined(head, samples)

    def _start(
        self, data: Any, head: Recipient, embedder: Embedder, find: Find
    ) -> tuple[FoundEmbedding, Iterator[Features]]:
        """Let `find` take the first batch. Return what it found, and the pass that has begun."""
        found = []

        def first_run(inputs: NetworkInputs, targets: np.ndarray | None) -> Outputs:
            found.append(find(inputs, targets))
            return self._outputs_of(found[0], inputs, head, embedder.run)

        blocks = embedder.embed(data, first_run)
        first = next(blocks, None)
        if first is None:
            raise ValueError(EMPTY_DATA)
        return found[0], map(partial(self._joined, head), chain([first], blocks))

    def _joined(self, head: Recipient, samples: Features) -> Features:
        """Join the layers, if a fit has said how."""
        source = self.known_source(head)
        return samples if source is None or source.is_unjoined else samples.joined(source, source)

    def _tell_networks_of(self, preparation: Preparation) -> None:
        for networks in self.ensembles:
            networks.expect(preparation.prepare)

    # Running the network.

    def _run_checked(
        self, head: Recipient, runner: Runner | None, inputs: NetworkInputs
    ) -> Outputs:
        if not is_one_graph() and len(inputs.main) > 0:
            call_eagerly(self._check_call, head, inputs)
        return self.run(head, runner, inputs)

    def _check_call(self, head: Recipient, inputs: NetworkInputs) -> None:
        """Make the checks that cost a single call nearly nothing."""
        warn_of(self.check_network(head, may_skip=True))
        warn_of(head.spec.check_input_size(inputs.image_size))
        n_before = self._n_calls
        self._n_calls += 1
        is_due = n_before < PIXEL_CHECKS or n_before % PIXEL_CHECKS == 0
        # Reading values from a GPU would make a call wait, so only the first one does.
        if n_before == 0 or (is_due and inputs.main.is_cpu):
            warn_of(head.spec.check_pixel_scale(PixelScale.of(inputs.main)))

    def _run_unjoined(
        self,
        head: Recipient,
        runner: Runner | None,
        inputs: NetworkInputs,
        targets: np.ndarray | None,
    ) -> Outputs:
        network = self.network
        source = self.known_source(head)
        if source is None:
            if not is_one_graph() and head.device.type != "meta":
                found = call_eagerly(self._find_first, head, inputs, targets)
                run = partial(self._run_unjoined, head, runner)
                return self._outputs_of(found, inputs, head, run)
            if is_one_graph() and not is_exporting():
                raise RuntimeError(
                    "one graph cannot look for the embedding; call the model once before compiling"
                )
            source = unchecked_source(head, network, self.source)
        elif source is not self.source and not is_one_graph():
            self.source = source
        if is_exporting():
            return run_network(network, inputs, source)

        precision = self._precision_now(head)
        if not torch.compiler.is_compiling():
            runner = runner or Runner(network, may_tune=False)  # one call is one pass
            return runner(inputs, source.unjoined(), precision)
        with autocast(precision, self.device_for(head)):
            return run_network(network, inputs, source)

    def _outputs_of(
        self, found: FoundEmbedding, inputs: NetworkInputs, head: Recipient, run: Run
    ) -> Outputs:
        """Return a first batch's outputs. It was `found` in float32, and perhaps on a part."""
        is_whole = len(found.outputs.embeddings) == len(inputs.main)
        is_usable = is_whole and self._precision_now(head) == "float32"
        return found.outputs if is_usable else run(inputs, None)

    def _precision_now(self, head: Recipient) -> Precision:
        """Return `precision_for`, in a way that a compiler can follow."""
        wanted = self.precision or head.spec.precision
        if wanted == "float32":
            return wanted
        if is_one_graph():
            return usable_precision(wanted, self.device_for(head))
        return call_eagerly(self.precision_for, head)

    # Finding the embedding.

    def _find_anew(self, inputs: NetworkInputs, targets: np.ndarray | None) -> FoundEmbedding:
        """Find the embedding for a fit, whatever an earlier one has read."""
        found = self.find(inputs, targets)
        self.source = found.source
        return found

    def _find_first(
        self, head: Recipient, inputs: NetworkInputs, targets: np.ndarray | None
    ) -> FoundEmbedding:
        """Find the embedding on a first batch, and check it against what a loaded head saved."""
        # A fitted head has one layer here, or its source would be known.
        request = None if head.is_fitted else self._layers_asked_for()
        saved = head.spec.source
        keeps_pooler = head.is_fitted and (saved is None or saved.is_plain_output)
        found = self._find(inputs, targets, request, self.output, keeps_pooler)
        if saved and head.is_from_file and saved.output != found.source.output:
            raise ValueError(
                f"the head was fitted on layer {saved.layer!r}, which this network lacks; "
                "attach it to the network without any wrapper, or fit it again"
            )
        self.source = found.source
        warn_of(check_repeatability(self.network, inputs, found))
        return found

    def _find_as_fitted(
        self, head: Recipient, inputs: NetworkInputs, targets: np.ndarray | None
    ) -> FoundEmbedding:
        """Return the embedding that is read already, with the layer that follows it."""
        source = self.known_source(head)
        if source is None:
            return self._find_first(head, inputs, targets)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they were given when it was first found
            request = source.joining and source.joining.request
            found = self._find(inputs, targets, request, source.output)
        if found.source.place() == source.place() and source.reads_any_mask:
            return found._replace(source=source)
        # An earlier release chose it, by other rules.
        linear = found.linear if found.source.main_place() == source.main_place() else None
        outputs = self._run_unjoined(head, None, inputs, None)
        return found._replace(source=source, outputs=outputs, linear=linear)

    def _find(
        self,
        inputs: NetworkInputs,
        targets: np.ndarray | None,
        request: Request | None,
        output: Output | None,
        keeps_pooler: bool = False,
    ) -> FoundEmbedding:
        """Call `find_requested` on as much of the batch as fits in memory."""
        layer = self.source.layer if self.source and self.source.is_named else None
        network = self.network

        def find(size: int) -> FoundEmbedding:
            some_targets = None if targets is None else targets[:size]
            part = inputs.split(size)[0]
            return find_requested(network, part, some_targets, layer, request, output, keeps_pooler)

        return self.runner().within_memory(find, inputs)

    def _layers_asked_for(self) -> Request | None:
        """Return the request of `layer=`, or else the one that came with the head."""
        joining = self.source and self.source.joining
        return self.request or (joining.request if joining else None)


def _range_of(example: NetworkInputs | None) -> PixelScale | None:
    """Return the scale of one image. It has no step, as each image may be scaled by its own."""
    scale = None if example is None else PixelScale.of(example.main)
    return scale and scale._replace(step=None)
