"""A trained classifier and a head, joined into a model that can answer "unknown"."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias, cast, get_args, overload

import numpy as np
import torch
from torch import Tensor, nn
from typing_extensions import Self

from .._support import (
    call_eagerly,
    count,
    exportable,
    from_array,
    is_exporting,
    one_of,
    optional,
    progress_bars,
    rollback_on_error,
    whole_number,
    with_submodules,
)
from ..data import (
    Data,
    DataReader,
    Embedded,
    FeatureFile,
    Groups,
    ImageData,
    ImageSet,
    NetworkInputs,
    Preparation,
    Prepare,
    Samples,
    Unreadable,
    as_prepare,
    as_rule,
    as_share,
    as_source,
    check_depth,
    frames_as_list,
    tensor_inputs,
    with_groups,
)
from ..diagnostics.inspection import Audit, Explanation
from ..diagnostics.summary import describe_model, format_lines
from ..discovery.candidates import Candidates
from ..evaluation.answers import Answer, RankedAnswer, answer_each, unreadable_answers
from ..evaluation.evaluation import Evaluation, name_sets
from ..heads import Head, learning
from ..heads.layer_choice import join_samples
from ..heads.learning import pass_final_layer
from ..heads.loading import default_head
from ..heads.origins import check_input_size, origin_of, read_origin
from ..heads.provenance import Provenance
from ..heads.reading import read_for, read_unknown
from ..heads.trust import check_logits
from ..labels import LabelRule, Numbering, Verdict
from ..networks.by_name import LoadedNetwork, Named
from ..networks.devices import choose_device, head_device, keep_in_place
from ..networks.ensemble import Ensemble
from ..networks.forward_pass import Outputs, as_joined, device_of, run_network, signature_of
from ..networks.joining import Request
from ..networks.layers import EmbeddingSource, Layers, Output, require_final_layer, unwrap
from ..networks.locating import FoundEmbedding, find_requested, read_layer_argument
from ..networks.precision import (
    PRECISIONS,
    Precision,
    autocast,
    usable_precision,
)
from ..networks.running import Runner
from ..saving.legacy.matches import match_named_classes
from ..saving.state_dicts import read_header, write_header
from .matching import (
    as_requested,
    check_network,
    guess_final_layer,
    pack_into,
    provenance_of,
    require_head,
    require_own_embeddings,
    source_of,
    unchecked_source,
    warn_of_numbering,
    with_probe_answered,
)
from .passes import Passes, is_embedded, joined, outputs_of
from .preparation import PreprocessingSources, check_transform, for_channels

_KIND = "OpenSetClassifier"

Folder: TypeAlias = str | PathLike[str]


@exportable
class Prediction(NamedTuple):
    """The answer for a batch of images, on the head's device.

    Attributes:
        logits: The network's own output, `(batch, columns)`; a feature extractor's features.
        label: The class, or -1 where unknown. `labels=` in `attach` says how it is numbered, and
            `class_names` gives its name.
        score: Higher is more novel; always finite.
        p_value: In [0, 1]; never rises with `score`.
        unknown: `p_value <= alpha`.
    """

    logits: Tensor
    label: Tensor
    score: Tensor
    p_value: Tensor
    unknown: Tensor


class OpenSetClassifier(nn.Module):
    """A network and a head, which together can answer "unknown". `attach` returns one.

    Attributes:
        classifier: The network. No call changes its weights, statistics, mode or hooks.
        head: The test for out-of-distribution (OOD) inputs.
    """

    # Defaults for models that earlier releases pickled.
    _output: Output | None = None
    _labels: Numbering | None = None
    _inherited_labels: Numbering | None = None
    _named: Named | None = None
    _sources = PreprocessingSources()
    _precision: Precision | None = None
    _usable: Mapping[tuple[Precision, torch.device], Precision] = MappingProxyType({})
    _batch_size: int | None = None
    _workers = 0
    _allows_truncated = False
    _came_with_network = False
    _request: Request | None = None

    def __init__(
        self,
        classifier: nn.Module | LoadedNetwork,
        head: Head | None = None,
        *,
        layer: Layers | None = None,
        output: Output | None = None,
        labels: Numbering | None = None,
        preprocessing: Any = None,
        crop: bool = True,
        precision: Precision | None = None,
        device: str | torch.device | None = None,
        batch_size: int | None = None,
        workers: int = 0,
        allow_truncated: bool = False,
    ) -> None:
        super().__init__()
        default_preprocessing = None
        if isinstance(classifier, LoadedNetwork):
            classifier, self._named, default_preprocessing = classifier
        if not isinstance(classifier, nn.Module):
            raise TypeError(
                f"the classifier is {type(classifier).__name__}, not an nn.Module; "
                "build the network and load its weights first, or pass its name to attach"
            )
        require_head(head)
        network = unwrap(classifier)
        head = head or default_head()
        self._output = one_of(None, *get_args(Output))("output", output)
        self._labels = one_of(None, *get_args(Numbering))("labels", labels)
        self._precision = one_of(None, *PRECISIONS)("precision", precision)
        self._batch_size = optional(count)("batch_size", batch_size)
        self._workers = whole_number("workers", workers)
        self._allows_truncated = allow_truncated
        self._came_with_network = bool(head.packed_networks)
        chosen_device = None if device is None else choose_device(device)
        given_preprocessing = None if preprocessing is None else as_prepare(preprocessing)
        self._sources = PreprocessingSources(
            for_channels(network, given_preprocessing), for_channels(network, default_preprocessing)
        )
        if not crop:
            self._sources = self._sources.without_crop(head)
        self.source, self._request = read_layer_argument(classifier, layer)
        check_network(head, network, self.source, self._request, output)
        if head.is_from_file:
            self.source = source_of(head, network, self.source)
        if self.source is None and self._request in (None, "auto") and output != "embedding":
            require_final_layer(network)
        self.classifier = classifier
        if chosen_device is not None:  # only now, so that a refused call has moved nothing
            keep_in_place(network.to(chosen_device))
        network_device = chosen_device or device_of(classifier)
        self.head = head.to(device=network_device and head_device(network_device))
        guess_final_layer(self.head, network, self.source)
        if head.is_from_file:
            match_named_classes(self.head, network, self._chosen_numbering())
            self._warn_of_numbering()
        self._inherit()

    # Learning.

    def fit(
        self,
        data: ImageData,
        *,
        calibration: ImageData | float | None = None,
        by_class: bool = False,
        groups: Groups | None = None,
        cache: Folder | None = None,
        progress: bool = True,
    ) -> Self:
        """Fit the head on the classifier's embeddings. The classifier is left as it was.

        Args:
            data: Known images, best without augmentation. Images with a negative label are left
                out. An unreadable file is left out, with a warning. With what `embed` gave, the
                network does not run.
            calibration: Held-out known images, or a share of `data` such as 0.2, which is picked
                from each class by the head's `seed`. **The network must not have trained on them**,
                so a share suits a pretrained network. With neither, more than `alpha` of new images
                may be rejected.
            by_class: As in `Head.calibrate`.
            groups: Which samples are of one patient, product or clip: a table's column, a pattern
                in each path or name, or one value for each sample. A group is never split, and a
                sample is never compared with its own group. Later calls reuse a column or pattern.
            cache: A folder in which the embeddings of image files are kept. Any call that is given
                it runs the network only on the images that it lacks, and on a few to check it.
            progress: Show a bar if the work is long.

        Returns:
            The model itself.

        Raises:
            ValueError: If the data is empty or too small, its folders cannot be the classes, or
                image files have no known preprocessing, or embeddings are of another network.
            FileNotFoundError: If a path does not exist.

        Examples:
            >>> model = evt.attach(network, preprocessing=transform, labels="data")
            >>> model.fit("photos/train", calibration=0.4).class_names
            {0: 'brick', 1: 'moss', 2: 'sky'}
        """
        share = as_share(calibration, by_class)
        rule = as_rule(groups)
        train = as_source(self._with_frames(data), needs_classes=True, groups=groups)
        held_out = None if share else as_source(self._with_frames(calibration), earlier_rule=rule)
        # Calibration data lead, as training data may be augmented.
        preparation = self._sources.for_fit(self.head, held_out, train)
        if isinstance(train, ImageSet):
            preparation.complete(train.images)
        passes = self._passes(cache, preparation, on_unreadable="warn", will_check=True)
        reader = passes.reader
        with progress_bars(progress), rollback_on_error(self, self.head, *self._ensembles()):
            embedded = None
            if is_embedded(train):
                samples, provenance, found = self._read_for_fit(train, groups)
            else:
                self._tell_networks_of(preparation)
                found, started = passes.start(train, self._find_for_fit)
                # The smaller set goes next, so that a fault in it shows before the long pass.
                if held_out is not None and not is_embedded(held_out):
                    embedded = passes.samples_for_fit(held_out)
                samples = _grouped(joined(train, started, max_bytes=None), groups)
                provenance = self._sources.record(self._provenance(found), preparation)

            provenance = replace(provenance, numbering=self._numbering_for_fit(samples))
            learning.fit(
                self.head,
                samples,
                provenance,
                found,
                share=share,
                by_class=by_class,
                will_calibrate=calibration is not None,
                group_rule=rule,
            )
            self.source = self.head.provenance.source
            self._check_data(train, "fitted data", reader)
            of_logits = check_logits(self.label_rule(), found.may_be_projection)
            self.head.add_warnings(of_logits)
            if not of_logits:  # they name the keyword too
                self._warn_of_numbering()
            if embedded is not None:
                embedded = join_samples(embedded, found.source, cast(EmbeddingSource, self.source))
            elif is_embedded(held_out):
                embedded = held_out
            if embedded is not None:
                learning.calibrate(self.head, read_for(self.head, embedded), self.labels, by_class)
                self._check_data(held_out, "calibration data", reader)
            elif held_out is not None:  # images, which are prepared as the embedded ones were
                self.calibrate(held_out, by_class=by_class, cache=cache, progress=progress)
        return self

    def calibrate(
        self,
        data: ImageData,
        *,
        by_class: bool = False,
        groups: Groups | None = None,
        cache: Folder | None = None,
        progress: bool = True,
    ) -> Self:
        """Calibrate the fitted head on held-out known images; see `Head.calibrate`.

        Args:
            data: Known images that neither the head nor the network was trained on. An unreadable
                file is left out, with a warning.
            by_class: As in `Head.calibrate`.
            groups: As in `fit`.
            cache: As in `fit`.
            progress: Show a bar if the work lasts over a second.

        Returns:
            The model itself.

        Raises:
            RuntimeError: If the head is not fitted.
        """
        self.head.require_fitted()
        data = self._source(data, groups=groups)
        passes = self._passes(cache, on_unreadable="warn", will_check=True)
        with progress_bars(progress), rollback_on_error(self, self.head):
            samples = _grouped(passes.samples(data), groups)
            learning.calibrate(self.head, samples, self.labels, by_class)
            self._sources.complete(self.head, data)
            self._check_data(data, "calibration data", passes.reader)
        return self

    def partial_fit(
        self,
        data: ImageData,
        *,
        groups: Groups | None = None,
        cache: Folder | None = None,
        progress: bool = True,
    ) -> Self:
        """Add known images; see `Head.partial_fit`. The network is not trained.

        A name or label that was not fitted is a new class, which `forward` gives from then on.

        Args:
            data: Further known images. An unreadable file is left out, with a warning.
            groups: As in `fit`.
            cache: As in `fit`.
            progress: Show a bar if the work lasts over a second.

        Returns:
            The model itself.

        Raises:
            ValueError: If they have no labels, though `fit` had some.
        """
        if not self.head.is_fitted:
            return self.fit(data, groups=groups, cache=cache, progress=progress)
        return self._add(learning.add, data, groups, cache, progress)

    def teach(
        self,
        data: ImageData,
        *,
        groups: Groups | None = None,
        cache: Folder | None = None,
        progress: bool = True,
    ) -> Self:
        """Add classes or images, and extend the calibration to the new classes; see `Head.teach`.

        Args:
            data: Labelled images, such as a folder with one subfolder for each class. An unreadable
                file is left out, with a warning.
            groups: As in `fit`.
            cache: As in `fit`.
            progress: Show a bar if the work lasts over a second.

        Returns:
            The model itself.

        Raises:
            RuntimeError: If the head is not fitted.
            ValueError: If the images have no classes.

        Examples:
            >>> model.teach("photos/new").predict("photos/new_test/lemon/00.png")[0].class_name
            'lemon'
        """
        self.head.require_fitted().require_unsharded("teach")
        return self._add(learning.teach, data, groups, cache, progress)

    def forget(
        self,
        label: int | str | None = None,
        *,
        positions: Data | None = None,
        progress: bool = True,
    ) -> Self:
        """Remove a class, which is never given again, or single images; see `Head.forget`.

        Args:
            label: The class, by its name or its label in the data.
            positions: In its place, the images to remove, as `audit` and `explain` count them.
            progress: Show a bar if the work lasts over a second.

        Returns:
            The model itself.

        Raises:
            ValueError: If there is no such class or position, or nothing else would be left.
        """
        self.head.forget(label, positions=positions, progress=progress)
        return self

    def adapt(
        self,
        *,
        unknown: ImageData | None = None,
        traffic: ImageData | None = None,
        cache: Folder | None = None,
        progress: bool = True,
    ) -> Self:
        """Learn to catch unknowns like those seen; see `Head.adapt`. Labels are ignored.

        Args:
            unknown: Images that should be rejected.
            traffic: Unlabelled images, as they came and whatever their verdict.
            cache: As in `fit`.
            progress: Show a bar if the work lasts over a second.

        Returns:
            The model itself.

        Raises:
            RuntimeError: If the head is not fitted.
            ValueError: If neither is given.
        """
        given = {"unknown": unknown, "traffic": traffic}
        rows = {
            kind: self._unlabelled(data, "warn", cache, progress)
            for kind, data in given.items()
            if data is not None
        }
        self.head.adapt(**rows, progress=progress)
        return self

    def reset_adaptation(self, only: Literal["unknown", "traffic"] | None = None) -> Self:
        """Undo `adapt`; see `Head.reset_adaptation`.

        Args:
            only: Drop only the examples of unknowns, or only the traffic.

        Returns:
            The model itself.
        """
        self.head.reset_adaptation(only)
        return self

    # Judging.

    if TYPE_CHECKING:  # torch declares the result of calling a module as Any

        def __call__(
            self, images: ImageData | None = None, /, *more: Any, **named: Any
        ) -> Prediction: ...

    def forward(self, images: ImageData | None = None, /, *more: Any, **named: Any) -> Prediction:
        """Classify images in eval mode and without gradients. Call the model itself to run this.

        Args:
            images: A batch as the network takes it, or a folder, paths or PIL images.
            *more: Further arguments for the network.
            **named: Keywords for the network. Labels among them are dropped.

        Returns:
            Tensors with one entry for each image. `predict` gives names and plain values.

        Raises:
            RuntimeError: If the head is not fitted.
            ValueError: If a file cannot be read.

        Examples:
            >>> model(["photos/test/sky/01.png", "photos/strangers/plum/00.png"]).label
            tensor([ 2, -1])
        """
        self.head.require_fitted()
        return self._predict(self._run_call(images, more, named))

    @overload
    def predict(
        self,
        data: ImageData,
        *,
        top: None = None,
        cache: Folder | None = None,
        progress: bool = True,
    ) -> list[Answer]: ...

    @overload
    def predict(
        self, data: ImageData, *, top: int, cache: Folder | None = None, progress: bool = True
    ) -> list[RankedAnswer]: ...

    def predict(
        self,
        data: ImageData,
        *,
        top: int | None = None,
        cache: Folder | None = None,
        progress: bool = True,
    ) -> list[Any]:
        """Classify images, and return the answers in plain Python values.

        Args:
            data: The images. Any labels are ignored.
            top: Rank this many classes for each, in a `RankedAnswer`. 1 gives the nearest class
                of an unknown.
            cache: As in `fit`.
            progress: Show a bar if the work lasts over a second.

        Returns:
            One answer for each image, in their order. That of a file which cannot be read has an
                `error`, and no verdict.

        Raises:
            RuntimeError: If the head is not fitted.
            FileNotFoundError: If a path does not exist.

        Examples:
            >>> row = model.predict("photos/strangers")[0]
            >>> row.name, row.class_name, row.unknown, row.error
            ('plum/00.png', None, True, None)
        """
        source = self._source(data)
        with progress_bars(progress):
            answers = [
                x for x in self.predict_iter(source, top=top, cache=cache) if x.error is None
            ]
        if isinstance(source, ImageSet):
            for position, answer in unreadable_answers(source, top).items():
                answers.insert(position, answer)
        return answers

    @overload
    def predict_iter(
        self, data: ImageData, *, top: None = None, cache: Folder | None = None
    ) -> Iterator[Answer]: ...

    @overload
    def predict_iter(
        self, data: ImageData, *, top: int, cache: Folder | None = None
    ) -> Iterator[RankedAnswer]: ...

    def predict_iter(
        self, data: ImageData, *, top: int | None = None, cache: Folder | None = None
    ) -> Iterator[Any]:
        """Yield what `predict` returns, batch by batch, so that memory does not grow with the data.

        Args:
            data: The images.
            top: As in `predict`.
            cache: As in `fit`.

        Yields:
            The answer for each readable image, and then for each unreadable one.
        """
        self.head.require_fitted().require_unsharded("predict with")
        source = self._source(data)
        passes = self._passes(cache, keeps_logits=True, on_unreadable="list", reads_labels=False)
        yield from answer_each(self.head, passes.blocks(source), self.labels, top)
        if isinstance(source, ImageSet):
            yield from unreadable_answers(source, top).values()

    def classify(self, images: ImageData | None = None, /, *more: Any, **named: Any) -> Tensor:
        """Return the label that each image would get if nothing were rejected.

        Args:
            images: A batch as the network takes it, or a folder, paths or PIL images.
            *more: Further arguments for the network.
            **named: Keywords for the network. Labels among them are dropped.

        Returns:
            The labels `(batch,)`.

        Raises:
            RuntimeError: If the head is not fitted.
        """
        self.head.require_fitted()
        outputs = self._run_call(images, more, named)
        rule, best_output = self.read_logits(outputs)
        return rule.classify(outputs.embeddings, best_output)

    def embed(
        self,
        data: ImageData,
        *,
        skip_unreadable: bool = False,
        cache: Folder | None = None,
        progress: bool = True,
    ) -> Embedded:
        """Run the network alone, to keep its embeddings or to try several heads on them.

        Args:
            data: The images.
            skip_unreadable: Leave out a file that cannot be read, with a warning.
            cache: As in `fit`.
            progress: Show a bar if the work lasts over a second.

        Returns:
            The embeddings and any labels. Every call takes the result in place of the images.

        Raises:
            ValueError: If a file cannot be read, and is not to be skipped.

        Examples:
            >>> embedded = model.embed("photos/train")
            >>> embedded.names[0], embedded.embeddings.shape[0]
            ('brick/00.png', 60)
            >>> evt.attach(network, evt.GPDC(k=5), labels="data").fit(embedded).class_names
            {0: 'brick', 1: 'moss', 2: 'sky'}
        """
        data = self._source(data)
        if is_embedded(data):
            raise ValueError("these are embeddings already; pass them to fit or to any other call")
        preparation = self._sources.for_embedding(self.head, data)
        on_unreadable = "warn" if skip_unreadable else "raise"
        passes = self._passes(cache, preparation, keeps_logits=True, on_unreadable=on_unreadable)
        with progress_bars(progress), rollback_on_error(self, self.head, *self._ensembles()):
            if self._known_source() is None:
                self._tell_networks_of(preparation)
            found, started = passes.start(data, self._find_as_fitted)
            samples = joined(data, map(Samples.with_logits_on_cpu, started))
        provenance = self._sources.record(self._provenance(found), preparation)
        samples = replace(samples, origin=origin_of(provenance, found, data))

        classes = self.head.provenance.classes
        if classes.names:  # else the data's own numbers are all that there is to go by
            classes = self.head.class_map()
        labels = classes.with_new_names(samples).encode(samples)
        return Embedded.of(samples, None if labels is None else labels.to(self.head.device))

    # Looking into it.

    def evaluate(
        self,
        known: ImageData,
        unknown: ImageData | Mapping[str, ImageData] | None = None,
        *,
        cache: Folder | None = None,
        progress: bool = True,
    ) -> Evaluation:
        """Measure the false-rejection rate, the accuracy, and how many of any unknowns are caught.

        With no unknowns, this is also the test for drift: it says whether recent inputs are
        rejected clearly more often than `alpha`.

        Args:
            known: Known images that neither `fit` nor `calibrate` has seen. A negative label marks
                an unknown. An unreadable file is left out, with a warning.
            unknown: Images of no known class, a list of folders, or a dict of named sets. If they
                have classes of their own, the catch is given for each.
            cache: As in `fit`.
            progress: Show a bar if the work lasts over a second.

        Returns:
            The figures with their intervals, as text, as a dict or as a page.

        Raises:
            RuntimeError: If the head is not fitted.
            ValueError: If `known` has a class name that was not fitted.

        Examples:
            >>> result = model.evaluate("photos/test", unknown="photos/strangers")
            >>> result.to_dict()["sets"]["strangers"]["classes"]["plum"]["unknowns_caught"]
            1.0
            >>> result.save_report("report.html")
        """
        self.head.require_fitted().require_unsharded("evaluate")
        # All are listed first, so that a wrong path shows before the long pass.
        source = self._source(known)
        sources = {name: self._source(data) for name, data in name_sets(unknown).items()}
        passes = self._passes(cache, keeps_logits=True, on_unreadable="warn")
        with progress_bars(progress):
            samples = passes.samples(source, max_bytes=None)
            sets = {
                name: read_unknown(self.head, data)
                if isinstance(data, FeatureFile)
                else passes.samples(data, max_bytes=None)
                for name, data in sources.items()
            }
            return Evaluation(self.head, samples, sets, self.labels, unwrap(self.classifier))

    def discover(
        self, traffic: ImageData, *, cache: Folder | None = None, progress: bool = True
    ) -> Tensor:
        """Find groups of unlabelled images that may be new classes; see `Head.discover`.

        Args:
            traffic: Images as they came, whatever their verdict. Any labels are ignored.
            cache: As in `fit`.
            progress: Show a bar if the work lasts over a second.

        Returns:
            A group `(n,)` for each image: -1 for none, and 0 for the clearest new class.

        Raises:
            RuntimeError: If the head is not fitted.
            ValueError: If a file cannot be read.
        """
        samples = self._unlabelled(traffic, "raise", cache, progress)
        return self.head.discover(samples, progress=progress)

    def find_candidates(
        self, traffic: ImageData, *, cache: Folder | None = None, progress: bool = True
    ) -> Candidates:
        """Find the groups that `discover` does, for you to look at, name and `teach`.

        Args:
            traffic: Images as they came, whatever their verdict. An unreadable file is left out,
                with a warning.
            cache: As in `fit`.
            progress: Show a bar if the work lasts over a second.

        Returns:
            The groups, which can be saved as folders and as a page.

        Raises:
            RuntimeError: If the head is not fitted.

        Examples:
            >>> candidates = model.find_candidates(["photos/test", "photos/new", "photos/new_test"])
            >>> [group.name for group in candidates.groups]
            ['group-00']
            >>> candidates.save_folders("candidates")
        """
        samples = self._unlabelled(traffic, "warn", cache, progress)
        return self.head.find_candidates(samples, progress=progress)

    def explain(self, images: ImageData, k: int = 3) -> Explanation:
        """Say why each image got its score; see `Head.explain`.

        Args:
            images: A batch, as for calling the model.
            k: How many fitted images to give for each.

        Returns:
            Each image's nearest fitted images, and each term's share of its score.

        Raises:
            RuntimeError: If the head is not fitted.
        """
        self.head.require_fitted()
        return self.head.explain(self._run_call(images, (), {}).embeddings, k)

    def audit(self, k: int | None = None, *, progress: bool = True) -> Audit:
        """Score each fitted image against the others; see `Head.audit`.

        Args:
            k: As in `Head.audit`.
            progress: Show a bar if the work lasts over a second.

        Returns:
            The position, the score and the p-value of each fitted image.

        Raises:
            RuntimeError: If the head is not fitted.
        """
        return self.head.audit(k, progress=progress)

    def summary(self) -> str:
        """Say what was decided and found.

        Returns:
            A few lines of plain text: the network, the preprocessing and the embedding, and then
                the head's own summary.
        """
        return format_lines(
            describe_model(self.head, self.labels, self.source, self.network, self.preprocessing)
        )

    @property
    def alpha(self) -> float:
        """The head's `alpha`. Setting it takes effect with no refit."""
        return self.head.alpha

    @alpha.setter
    def alpha(self, value: float) -> None:
        self.head.alpha = value

    @property
    def layer(self) -> str | list[str] | None:
        """The name of the layer in use; "" for the network's output; None before the first pass.

        Where several are joined, it is the list for `layer=` that gives them.
        """
        if self.source is None:
            return None
        return self.source.layer_names() if self.source.used_parts else self.source.layer

    @property
    def labels(self) -> Numbering:
        """Whose numbering `label` has: that of the "data", or of the network's "outputs"."""
        return self._chosen_numbering() or "outputs"

    @property
    def preprocessing(self) -> Prepare | None:
        """What turns a PIL image into the network's input, if that is known."""
        return self._sources.for_new_images(self.head).prepare

    @property
    def precision(self) -> Precision:
        """The precision that the network runs in, by default that of the head's fit."""
        wanted = self._precision or self.head.provenance.precision
        key = wanted, self._network_device()
        if key not in self._usable:  # so that a warning comes once, and not with each batch
            self._usable = {key: usable_precision(*key)}
        return self._usable[key]

    @property
    def class_names(self) -> dict[int, str]:
        """The name behind each `label` but -1. Indexing one that has no name gives a stand-in."""
        return self.label_rule().classes.class_names() if self.head.is_fitted else {}

    @property
    def class_outputs(self) -> dict[int, list[int]]:
        """The network's outputs that stand for each fitted label, in the data's numbering."""
        self.head.require_fitted()
        return self.head.class_map().outputs_of_labels()

    # Saving.

    def save(self, path: str | PathLike[str], *, with_network: bool | None = None) -> None:
        """Write the head, with its class names and preprocessing.

        `evt.attach(classifier, evt.load(path))` gives this model back.

        Args:
            path: The file. If writing fails, an earlier one stays whole.
            with_network: Put a named network's weights and configuration in the same file, so that
                `evt.attach(head=evt.load(path))` needs no download and no other file. By default
                that is done only if the head came from such a file.

        Raises:
            RuntimeError: If the head is not fitted.
            ValueError: If the network is to be saved, but has no name or its own code.
            OSError: If the file cannot be written.
        """
        self.head.require_fitted()
        with rollback_on_error(self.head):
            self._sources.complete(self.head)
            provenance = with_probe_answered(self.head.provenance, unwrap(self.classifier))
            numbering = self._labels or provenance.numbering
            replace(provenance, numbering=numbering, network=self.network).write(self.head)
            head = self.head.with_records()
            head.packed_networks = ()
            if with_network or (with_network is None and self._came_with_network):
                pack_into(head, unwrap(self.classifier))
            head.save(path)

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """Load the classifier's weights, the choice of layer and the head, or none of them.

        Args:
            state_dict: From `state_dict()` of any release.
            strict: As in torch.
            assign: As in torch.

        Returns:
            The missing and unexpected keys, as in torch.

        Raises:
            RuntimeError: If it is of another network or of a newer format, or has been changed.
        """
        # torch copies weights in one by one, and reports a mismatch only at the end.
        weights = [*self.classifier.parameters(), *self.classifier.buffers()]
        weights = [w for w in weights if not nn.parameter.is_lazy(w) and not w.is_meta]
        before = [weight.detach().to("cpu", copy=True) for weight in weights]
        try:
            with rollback_on_error(*self.modules()):
                result = super().load_state_dict(state_dict, strict, assign)
                match_named_classes(self.head, unwrap(self.classifier), self._chosen_numbering())
                self._inherit()
                return result
        except BaseException:
            for weight, value in zip(weights, before, strict=True):
                weight.data.copy_(value)
            raise

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow `.to()`, but keep the head off a device that it does not belong on."""
        device = fn(torch.empty(0, device=self._network_device())).device
        if head_device(device) == device:
            return super()._apply(fn, recurse)
        self.classifier._apply(fn, recurse)
        self.head.to(head_device(device))
        return self

    def get_extra_state(self) -> Tensor:
        return write_header(kind=_KIND, tap=self.source, layers=self._request)

    def set_extra_state(self, state: Tensor) -> None:
        header = read_header(state, _KIND)
        self.source = EmbeddingSource.parse(header["tap"])
        self._request = header.get("layers", self._request)
        self._take_views()

    # The interface for the package's other tools.

    @property
    def network(self) -> Named | None:
        """How to build the classifier again, if this model or its head knows it by a name."""
        return self._named or self.head.provenance.network

    def reader(self, may_skip: bool = False) -> DataReader:
        """Return what turns data into the network's inputs. It `may_skip` unreadable files."""
        return self._reader(on_unreadable="warn" if may_skip else "raise")

    def in_float32(self, head: Head) -> Self:
        """Return a copy with this `head`, which runs the same network in float32."""
        copy = with_submodules(self, head=head)
        copy._precision = "float32"
        return copy

    def label_rule(self) -> LabelRule:
        """Return the rule that labels this model's images."""
        has_no_logits = self.source is not None and self.source.output == "embedding"
        return LabelRule(self.head, self.labels, 0 if has_no_logits else None)

    def run(self, inputs: NetworkInputs, targets: np.ndarray | None = None) -> Outputs:
        """Run the network once. The first pass finds the embedding, unless the head knows it."""
        return self._as_fitted(self._run(None, inputs, targets))

    def embed_known(self, data: Any, progress: bool, cache: Path | None = None) -> Samples:
        """Return the embeddings of `data`, with its classes and the network's best outputs."""
        passes = self._passes(cache, on_unreadable="warn")
        with progress_bars(progress):
            return passes.samples(self._source(data), None if cache else torch.inf)

    def read_logits(self, outputs: Outputs) -> tuple[LabelRule, Tensor | None]:
        """Return the rule for these `outputs`, and the best outputs if the logits have a say."""
        logits = outputs.class_scores
        rule = LabelRule(self.head, self.labels, 0 if logits is None else logits.shape[1])
        return rule, rule.best_output(logits)

    def predict_and_embed(
        self, args: tuple[Tensor, ...], named: dict[str, Any]
    ) -> tuple[Prediction, Tensor]:
        """Return what `forward` does, and the embeddings, for the export to check the head."""
        outputs = self._run_call(args[0] if args else None, args[1:], named)
        return self._predict(outputs), outputs.embeddings

    def extra_repr(self) -> str:
        source = self.source
        return "" if source is None else f"embeddings: {source.describe()}"

    # From data to samples.

    def _source(self, data: Any, needs_classes: bool = False, groups: Groups | None = None) -> Any:
        """Return what `as_source` does, by default with the column or pattern of the fit."""
        return as_source(
            self._with_frames(data), needs_classes, groups, self.head.provenance.groups
        )

    def _with_frames(self, data: Any) -> Any:
        """Return a stack of uint8 frames as images. With no preprocessing, the network takes it."""
        listed = frames_as_list(data)
        return data if listed is data or self.preprocessing is None else listed

    def _reader(self, preparation: Preparation | None = None, **options: Any) -> DataReader:
        """Return a `DataReader` with these `options`, by default for the fitted preprocessing."""
        return DataReader(
            signature_of(unwrap(self.classifier)),
            preparation or self._sources.for_new_images(self.head),
            device=self._network_device(),
            batch_size=self._batch_size,
            workers=self._workers,
            allow_truncated=self._allows_truncated,
            **options,
        )

    def _passes(
        self,
        cache: Folder | None,
        preparation: Preparation | None = None,
        keeps_logits: bool = False,
        **options: Any,
    ) -> Passes:
        """Return what embeds the data of one call. The `options` are those of its reader."""
        return Passes(
            self.head,
            self._reader(preparation, **options),
            unwrap(self.classifier),
            self.precision,
            partial(self._run, self._runner()),
            self._known_source,
            None if cache is None else Path(cache),
            keeps_logits,
        )

    def _read_for_fit(
        self, data: Any, groups: Groups | None
    ) -> tuple[Samples, Provenance, FoundEmbedding]:
        """Return the samples that `embed` gave earlier, and what they say of this network."""
        samples = read_for(self.head, data, is_first_fit=True, groups=groups)
        if samples.origin is None:
            raise ValueError(
                "these embeddings do not say which network made them; pass what embed returned or "
                "saved, unchanged, or fit a bare head on them"
            )
        provenance, found = read_origin(samples.origin, self.head.device)
        found = found._replace(source=as_requested(found.source, self._request))
        provenance = replace(provenance, source=found.source)
        network = unwrap(self.classifier)
        require_own_embeddings(provenance, network, self.source, self._request, self._output)
        self.source = found.source
        self._take_views()
        return samples, replace(provenance, network=self._named or provenance.network), found

    def _unlabelled(
        self, data: ImageData, on_unreadable: Unreadable, cache: Folder | None, progress: bool
    ) -> Any:
        """Return the samples of unlabelled inputs."""
        self.head.require_fitted()
        passes = self._passes(cache, on_unreadable=on_unreadable, reads_labels=False)
        with progress_bars(progress), rollback_on_error(self):
            return passes.samples(self._source(data), max_bytes=None)

    def _add(
        self,
        learn: Callable[[Head, Samples, Numbering], None],
        data: ImageData,
        groups: Groups | None,
        cache: Folder | None,
        progress: bool,
    ) -> Self:
        """Embed further known images, and let the head `learn` them."""
        data = self._source(data, needs_classes=True, groups=groups)
        passes = self._passes(cache, on_unreadable="warn", will_check=True)
        with progress_bars(progress), rollback_on_error(self, self.head):
            differed = self.label_rule().classes.differs_from_data()
            learn(self.head, _grouped(passes.samples(data, max_bytes=None), groups), self.labels)
            self._check_data(data, "fitted data", passes.reader)
            if not differed:
                self._warn_of_numbering()
        return self

    def _check_data(self, data: Any, name: str, reader: DataReader) -> None:
        """Warn of random augmentation, and of a transform that is not the model's."""
        if is_embedded(data):
            return
        found = reader.check_repeatable(data, name)
        found += check_transform(data, name, self.preprocessing)
        found += check_depth(data, name)
        self.head.add_warnings(found, in_calibration=name == "calibration data")

    # Running the network.

    def _run_call(self, images: Any, more: tuple[Any, ...], named: dict[str, Any]) -> Outputs:
        """Run the network on the arguments of `forward`."""
        if isinstance(images, Tensor):
            return self._run_batch(None, tensor_inputs(images, more, named))
        reader = self.reader()
        images = self._source(images)
        if is_embedded(images):
            samples = read_for(self.head, images, reads_labels=False, keeps_logits=True)
            embeddings = from_array(samples.embeddings)
            output = embeddings if samples.logits is None else samples.logits
            return Outputs(output, embeddings, samples.logits)
        if not isinstance(images, ImageSet):
            return self._run_batch(None, reader.call_inputs(images, more, named))
        run = partial(self._run_batch, self._runner())
        return Outputs.concatenate([run(batch.inputs) for batch in reader.batches(images)])

    def _run_batch(self, runner: Runner | None, inputs: NetworkInputs) -> Outputs:
        """Run one batch of a call of the model, and warn if its images have another size."""
        if not is_exporting() and len(inputs.main) > 0:
            call_eagerly(lambda: check_input_size(self.head.provenance, inputs.image_size))
        return self._as_fitted(self._run(runner, inputs, None))

    def _as_fitted(self, outputs: Outputs) -> Outputs:
        source = self._known_source()
        return outputs if source is None else as_joined(outputs, source)

    def _run(
        self, runner: Runner | None, inputs: NetworkInputs, targets: np.ndarray | None
    ) -> Outputs:
        """Do what `run` says, but join no layers. The batches of one call share a `runner`."""
        network = unwrap(self.classifier)
        source = self._known_source()
        if source is None:
            if not is_exporting() and self.head.device.type != "meta":
                found = call_eagerly(self._first_run, inputs, targets)
                return outputs_of(found, inputs, self._precision_now(), partial(self._run, runner))
            source = unchecked_source(self.head, network, self.source)
        elif source is not self.source and not is_exporting():
            self.source = source
        if is_exporting():
            return run_network(network, inputs, source)

        precision = self._precision_now()
        if not torch.compiler.is_compiling():
            return (runner or self._runner())(inputs, source.unjoined(), precision)
        with autocast(precision, self._network_device()):
            return run_network(network, inputs, source)

    def _runner(self) -> Runner:
        return Runner(unwrap(self.classifier), may_tune=self._named is not None)

    def _known_source(self) -> EmbeddingSource | None:
        """Return where the embedding is, if an earlier pass or the head says so."""
        source = self.source
        if source is None or source.output is None:
            source = source_of(self.head, unwrap(self.classifier), source)
        return None if source is None or source.output is None else source

    def _predict(self, outputs: Outputs) -> Prediction:
        verdict = call_eagerly(self._judge, outputs)
        return Prediction(outputs.output.to(verdict.score.device), *verdict)

    def _judge(self, outputs: Outputs) -> Verdict:
        rule, best_output = self.read_logits(outputs)
        return rule.judge(outputs.embeddings, best_output)

    def _first_run(self, inputs: NetworkInputs, targets: np.ndarray | None) -> FoundEmbedding:
        """Find the embedding on a first batch, and check it against what a loaded head saved."""
        with rollback_on_error(self, self.head):
            is_fitted = self.head.is_fitted  # on one layer, or its source would be known
            request = None if is_fitted else self._layers_asked_for()
            found = self._find(inputs, targets, request, self._output, keeps_pooler=is_fitted)
            self.source = found.source
            saved = self.head.provenance.source
            if saved and self.head.is_from_file and saved.output != found.source.output:
                raise ValueError(
                    f"the head was fitted on layer {saved.layer!r}, which this network lacks; "
                    "attach it to the network without any wrapper, or fit it again"
                )
            if not self.head.is_fitted:
                pass_final_layer(self.head, found)
        return found

    def _find_for_fit(self, inputs: NetworkInputs, targets: np.ndarray | None) -> FoundEmbedding:
        """Find the embedding anew, whatever an earlier fit has read."""
        found = self._find(inputs, targets, self._layers_asked_for(), self._output)
        self.source = found.source
        return found

    def _find_as_fitted(self, inputs: NetworkInputs, targets: np.ndarray | None) -> FoundEmbedding:
        """Return the embedding that the model reads already, with the layer that follows it."""
        source = self._known_source()
        if source is None:
            return self._first_run(inputs, targets)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they were given when it was first found
            request = source.joining and source.joining.request
            found = self._find(inputs, targets, request, source.output)
        if found.source.place() == source.place() and source.reads_any_mask:
            return found._replace(source=source)
        # An earlier release chose it, by other rules.
        linear = found.linear if found.source.main_place() == source.main_place() else None
        return found._replace(source=source, outputs=self._run(None, inputs, None), linear=linear)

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
        network = unwrap(self.classifier)

        def find(size: int) -> FoundEmbedding:
            some_targets = None if targets is None else targets[:size]
            part = inputs.split(size)[0]
            return find_requested(network, part, some_targets, layer, request, output, keeps_pooler)

        return self._runner().within_memory(find, inputs)

    def _layers_asked_for(self) -> Request | None:
        """Return the request of `layer=`, or else the one that came with the head."""
        joining = self.source and self.source.joining
        return self._request or (joining.request if joining else None)

    def _ensembles(self) -> list[Ensemble]:
        """Return the classifier if it is several networks, and else nothing."""
        return [self.classifier] if isinstance(self.classifier, Ensemble) else []

    def _tell_networks_of(self, preparation: Preparation) -> None:
        for networks in self._ensembles():
            networks.expect(preparation.prepare)

    def _take_views(self) -> None:
        """Let several networks see images as they did for a source that comes from elsewhere."""
        for networks in self._ensembles():
            networks.views = self.source.views if self.source else networks.views

    def _precision_now(self) -> Precision:
        """Return `precision`. A compiler can follow this, as long as float32 is asked for."""
        is_plain = (self._precision or self.head.provenance.precision) == "float32"
        return "float32" if is_plain else call_eagerly(lambda: self.precision)

    def _network_device(self) -> torch.device:
        return device_of(self.classifier) or self.head.device

    # What the model decides.

    def _inherit(self) -> None:
        """Note the choices that came with the head. They count as arguments in every later fit."""
        provenance = self.head.provenance
        self._inherited_labels = provenance.numbering
        self._sources = replace(self._sources, inherited=provenance.preprocessing)

    def _provenance(self, found: FoundEmbedding) -> Provenance:
        """Return what a head is to remember of the network."""
        provenance = provenance_of(unwrap(self.classifier), found)
        return replace(provenance, network=self._named, precision=self.precision)

    def _numbering_for_fit(self, train: Samples) -> Numbering | None:
        if train.targets is None:  # a default would make other interfaces drop the outputs
            return self._labels
        return self._labels or self._inherited_labels or self._chosen_numbering()

    def _chosen_numbering(self) -> Numbering | None:
        """Return the keyword, or else what the head saved, or else a named network's default."""
        default: Numbering | None = "data" if self._named or self._ensembles() else None
        return self._labels or self.head.provenance.numbering or default

    def _warn_of_numbering(self) -> None:
        if self._chosen_numbering() is None:
            warn_of_numbering(self.label_rule())

    def __setstate__(self, state: dict[str, Any]) -> None:
        renamed = {"_tap": "source"}  # as earlier releases pickled it
        super().__setstate__({renamed.get(name, name): value for name, value in state.items()})
        self._usable = {}  # this may be another processor
        match_named_classes(self.head, unwrap(self.classifier), self._chosen_numbering())
        if "_inherited_labels" not in state:
            self._inherit()


def _grouped(samples: Samples, groups: Groups | None) -> Samples:
    """Return samples with their `groups`. Those of an `ImageSet` have had them from the start."""
    return samples if samples.groups is not None else with_groups(samples, groups)
