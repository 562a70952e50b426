"""`OpenSetClassifier`: a backbone and a head. Each call embeds with one and asks the other."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, cast, get_args, overload

import torch
from torch import Tensor, nn
from typing_extensions import Self

from .._support import (
    HidesMembers,
    call_eagerly,
    from_array,
    one_of,
    progress_bars,
    rollback_on_error,
    warn_of,
    with_submodules,
)
from ..analysis.backbone_summary import describe_backbone
from ..analysis.discovery.candidates import Candidates
from ..analysis.evaluation.answers import Answer, RankedAnswer, unreadable_answers
from ..analysis.evaluation.evaluation import Evaluation, name_sets
from ..analysis.summary import format_lines
from ..backbone import Backbone, PassOptions, Recipient
from ..backbone.by_name import LoadedNetwork
from ..backbone.data_checks import check_labels
from ..backbone.devices import choose_device, head_device, move
from ..backbone.forward_pass import Outputs
from ..backbone.layers import Layers
from ..backbone.packing import pack_each
from ..compat.matches import match_named_classes
from ..data import (
    Data,
    Embedded,
    Features,
    FinalLayer,
    Groups,
    ImageData,
    ImageSet,
    Prediction,
    Prepare,
    Unreadable,
    as_rule,
    as_share,
    as_source,
    frames_as_list,
    is_embedded,
    with_groups,
)
from ..data.results import with_review
from ..data.spec import EmbeddingSource, Named, Output, Precision
from ..detectors.inspection import Audit, Explanation
from ..heads import Head
from ..heads.loading import default_head
from ..heads.reading import EmbeddingReader
from ..heads.reviewing import check_goal
from ..labels import ClassMap, Numbering
from ..saving.state_dicts import read_header, write_header
from .pairing import (
    as_recipient,
    follow_renamed_layers,
    guess_final_layer,
    require_head,
    warn_of_numbering,
)

_KIND = "OpenSetClassifier"

Folder: TypeAlias = str | PathLike[str]


class OpenSetClassifier(HidesMembers):
    """This model joins a network and a head, so that it can say "unknown". `attach` returns one.

    Attributes:
        classifier: The network. No call changes its weights, statistics, mode or hooks.
        head: The test for out-of-distribution (OOD) inputs.
    """

    _hidden = frozenset(
        {
            "backbone",
            "recipient",
            "source",
            "network",
            "embed_known",
            "for_export",
            "predict_and_embed",
        }
    )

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
        require_head(head)
        head = head or default_head()
        self._labels = one_of(None, *get_args(Numbering))("labels", labels)
        self._came_with_network = bool(head.packed_networks)
        chosen_device = None if device is None else choose_device(device)
        backbone = Backbone.build(
            classifier,
            as_recipient(head),
            layer=layer,
            output=output,
            preprocessing=preprocessing,
            crop=crop,
            precision=precision,
            batch_size=batch_size,
            workers=workers,
            allow_truncated=allow_truncated,
        )
        final_layer = head.fitted_layer if head.is_fitted else None
        final_weight = None if final_layer is None else final_layer.weight
        with rollback_on_error(head):
            follow_renamed_layers(head, backbone.network)
            backbone.connect(as_recipient(head), final_weight)

        self.classifier = backbone.module
        self._backbone = backbone
        # Only now, so that a refused call has moved nothing.
        self.head = head.to(device=move(backbone.network, chosen_device))
        guess_final_layer(head, backbone.network, backbone.source)
        if head.is_from_file:
            match_named_classes(head, backbone.network, self._chosen_numbering())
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
                out. An unreadable file is left out, with a warning. You can also pass the result of
                `embed`, and the network then does not run.
            calibration: Held-out known images, or a fraction of `data` to hold out, such as 0.2,
                which is drawn from each class with the head's `seed`. **The network must not have
                trained on them**, so use a fraction only with a network that was trained on other
                data. Without calibration, the false-rejection rate may be above `alpha`.
            by_class: As in `Head.calibrate`.
            groups: Says which samples come from the same patient, product or clip. Give a table's
                column, a pattern to find in each path or name, or one value for each sample. A
                group is never split between fitting and calibration, and a sample is never compared
                with its own group. Later calls reuse a column or a pattern.
            cache: A folder in which the embeddings of image files are kept. A call with this folder
                runs the network only on the images that are not in it yet, and on a few others as a
                check.
            progress: Show a progress bar if the work takes over a second.

        Returns:
            The model itself.

        Raises:
            ValueError: If the data is empty or too small, its folders cannot be the classes, or
                image files have no known preprocessing, or embeddings are of another network.
            FileNotFoundError: If a path does not exist.

        Examples:
            >>> model = evt.attach(network, preprocessing=transform, labels="data")
            >>> model.fit("photos/train", calibration="photos/val").class_names
            {0: 'brick', 1: 'moss', 2: 'sky'}
        """
        share = as_share(calibration, by_class)
        rule = as_rule(groups)
        train = as_source(self._with_frames(data), needs_classes=True, groups=groups)
        held_out = None if share else as_source(self._with_frames(calibration), earlier_rule=rule)
        with progress_bars(progress), self._undone_on_error():
            samples, of_held_out = self._embed_for_fit(train, held_out, groups, cache)
            of_logits = self.head.fit_features(
                samples,
                numbering=self._numbering_for_fit(samples),
                share=share,
                by_class=by_class,
                will_calibrate=calibration is not None,
                group_rule=rule,
            )
            self.head.add_warnings(of_logits)
            unjoined = cast(EmbeddingSource, self.source)
            fitted = self.source = cast(EmbeddingSource, self.recipient.spec.source)
            if not of_logits:  # they name the keyword too
                self._warn_of_numbering()
            if of_held_out is not None:
                of_held_out = of_held_out.joined(unjoined, fitted)
                self.head.calibrate_features(of_held_out, self.labels, by_class)
            elif held_out is not None:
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
            progress: Show a progress bar if the work takes over a second.

        Returns:
            The model itself.

        Raises:
            RuntimeError: If the head is not fitted.
        """
        self.head.require_fitted()
        data = self._source_to_learn(data, groups, needs_classes=False)
        options = PassOptions(cache, learnt_as="calibration data", max_bytes=torch.inf)
        with progress_bars(progress), self._undone_on_error():
            spec = self.backbone.preprocessings.complete(self.recipient.spec, data)
            self.head.remember(replace(self.head.provenance, backbone=spec))
            samples = self._features(data, options, groups)
            self.head.calibrate_features(samples, self.labels, by_class)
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
            progress: Show a progress bar if the work takes over a second.

        Returns:
            The model itself.

        Raises:
            ValueError: If they have no labels, though `fit` had some.
        """
        if not self.head.is_fitted:
            return self.fit(data, groups=groups, cache=cache, progress=progress)
        return self._add(self.head.add_features, data, groups, cache, progress)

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
            progress: Show a progress bar if the work takes over a second.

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
        return self._add(self.head.teach_features, data, groups, cache, progress)

    def forget(
        self,
        label: int | str | None = None,
        *,
        positions: Data | None = None,
        progress: bool = True,
    ) -> Self:
        """Remove a class, which is never predicted again, or single images; see `Head.forget`.

        Args:
            label: The class, by its name or its label in the data.
            positions: In place of `label`, the positions of the images to remove, as `audit` and
                `explain` give them.
            progress: Show a progress bar if the work takes over a second.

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
        """Learn to detect unknown images like the given ones; see `Head.adapt`.

        Args:
            unknown: Examples of images that should be rejected. Any labels are ignored.
            traffic: Unlabelled images, both accepted and rejected ones.
            cache: As in `fit`.
            progress: Show a progress bar if the work takes over a second.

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
            only: "unknown" drops only the unknown examples, and "traffic" only the unlabelled data.

        Returns:
            The model itself.
        """
        self.head.reset_adaptation(only)
        return self

    def set_review_rule(
        self,
        *,
        max_error: float | None = None,
        confidence: float = 0.9,
        unknown: ImageData | None = None,
        unknown_share: float | None = None,
        max_review: float | None = None,
        traffic: ImageData | None = None,
        cache: Folder | None = None,
        progress: bool = True,
    ) -> Self:
        """Give each prediction a `risk`, and flag risky ones; see `Head.set_review_rule`.

        Args:
            max_error: The fraction of the accepted images that may be wrong. Without `unknown`,
                this covers only images of known classes.
            confidence: The probability that this limit holds, over the draw of the calibration
                images.
            unknown: Examples of unknown images, which `adapt` has not seen.
            unknown_share: The fraction of all images that are such unknowns.
            max_review: In place of `max_error`, the fraction that may be unknown or reviewed.
            traffic: Unlabelled images, on which that fraction is counted.
            cache: As in `fit`.
            progress: Show a progress bar if the work takes over a second.

        Returns:
            The model itself.

        Raises:
            RuntimeError: If the head is not fitted.
            ValueError: If the calibration has no labels, or is too small to guarantee `max_error`.

        Examples:
            >>> row = model.set_review_rule(max_error=0.1).predict("photos/test/sky/01.png")[0]
            >>> row.class_name, row.review
            ('sky', False)
        """
        goal = {"max_error": max_error, "unknown_share": unknown_share, "max_review": max_review}
        check_goal(**goal, has_unknown=unknown is not None, has_traffic=traffic is not None)
        data = traffic if unknown is None else unknown
        examples = None if data is None else self._unlabelled(data, "warn", cache, progress)
        with progress_bars(progress):
            self.head.review_features(examples, self.labels, confidence, **goal)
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
            >>> model(["photos/test/sky/01.png", "photos/ood/plum/00.png"]).label
            tensor([ 2, -1])
        """
        self.head.require_fitted()
        return call_eagerly(self._predict, self._run_call(images, more, named))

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
        """Predict a class or unknown for each image, and return plain Python values.

        Args:
            data: The images. Any labels are ignored.
            top: Also give this many most likely classes for each sample, in a `RankedAnswer`. Use 1
                to get the nearest class of an unknown sample.
            cache: As in `fit`.
            progress: Show a progress bar if the work takes over a second.

        Returns:
            One `Answer` for each image, in their order. For a file that cannot be read, `error` has
                the reason, and `class_name` and `unknown` are None.

        Raises:
            RuntimeError: If the head is not fitted.
            FileNotFoundError: If a path does not exist.

        Examples:
            >>> row = model.predict("photos/ood")[0]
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
            An `Answer` for each readable image, and then for each unreadable one.
        """
        self.head.require_fitted().require_unsharded("predict with")
        source = self._source(data)
        if is_embedded(source):
            blocks = self.head.reader().blocks(source)
        else:
            options = PassOptions(cache, "list", reads_labels=False, keeps_logits=True)
            blocks = self.backbone.embed_in_blocks(source, self.recipient, options)
        yield from self.head.answer_each(blocks, self.labels, top)
        if isinstance(source, ImageSet):
            yield from unreadable_answers(source, top).values()

    def classify(self, images: ImageData | None = None, /, *more: Any, **named: Any) -> Tensor:
        """Return the closed-set label of each image: its class if nothing were rejected.

        Args:
            images: A batch as the network takes it, or a folder, paths or PIL images.
            *more: Further arguments for the network.
            **named: Keywords for the network. Labels among them are dropped.

        Returns:
            The labels `(batch,)`.

        Raises:
            RuntimeError: If the head is not fitted.
        """
        parts = self.head.parts()
        samples = self._run_call(images, more, named).as_features()
        return parts.labeler_for(samples, self.labels).classify(samples).to(self.head.device)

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
            progress: Show a progress bar if the work takes over a second.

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
        options = PassOptions(cache, "warn" if skip_unreadable else "raise")
        with progress_bars(progress), self._undone_on_error():
            samples = self.backbone.embed_to_keep(data, self.recipient, options)
            final_layer = cast(FinalLayer, samples.final_layer)
            if not self.head.is_fitted:  # which the user may now fit on the bare embeddings
                self.head.take_final_layer(final_layer.linear, cast(EmbeddingSource, self.source))
        samples = replace(samples, final_layer=final_layer.to_keep())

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
        baselines: bool = False,
        cache: Folder | None = None,
        progress: bool = True,
    ) -> Evaluation:
        """Measure the false-rejection rate, the accuracy, and the detection of any unknown images.

        Without unknown images, this is also the test for drift: it says whether recent inputs are
        rejected clearly more often than `alpha`.

        Args:
            known: Known images that neither `fit` nor `calibrate` has seen. A negative label marks
                an unknown image. An unreadable file is left out, with a warning.
            unknown: Images of no known class, a list of folders, or a dict of named sets. If they
                have classes of their own, the detection rate is also given for each class.
            baselines: Also measure max softmax, max logit, energy, KNN, Mahalanobis, GEVC and GPDC.
                They use the same embeddings and logits, so the network does not run again.
            cache: As in `fit`.
            progress: Show a progress bar if the work takes over a second.

        Returns:
            The metrics with their confidence intervals. Print the result, or call its `to_dict` or
                `save_report`.

        Raises:
            RuntimeError: If the head is not fitted.
            ValueError: If `known` has a class name that was not fitted.

        Examples:
            >>> result = model.evaluate("photos/test", unknown="photos/ood")
            >>> result.to_dict()["sets"]["ood"]["classes"]["plum"]["unknowns_caught"]
            1.0
            >>> result.save_report("report.html")
        """
        self.head.require_fitted().require_unsharded("evaluate")
        # All are listed first, so that a wrong path shows before the long pass.
        source = self._source(known)
        sources = {name: self._source(data) for name, data in name_sets(unknown).items()}
        options = PassOptions(cache, keeps_logits=True)
        reader = self.head.reader()
        images = [data for data in (source, *sources.values()) if not is_embedded(data)]
        embedded = self.backbone.embed_each(images, self.recipient, options)
        with progress_bars(progress):
            samples = self._features(source, options) if is_embedded(source) else next(embedded)
            warn_of(check_labels(source, samples, "known samples"))
            sets = {
                name: reader.read_unknown(data) if is_embedded(data) else next(embedded)
                for name, data in sources.items()
            }
            return self.head.evaluate_features(
                samples, sets, self.labels, self.backbone.network, baselines=baselines
            )

    def discover(
        self, traffic: ImageData, *, cache: Folder | None = None, progress: bool = True
    ) -> Tensor:
        """Find groups of unlabelled images that may be new classes; see `Head.discover`.

        Args:
            traffic: Unlabelled images, both accepted and rejected ones. Any labels are ignored.
            cache: As in `fit`.
            progress: Show a progress bar if the work takes over a second.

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
            traffic: Unlabelled images, both accepted and rejected ones. An unreadable file is left
                out, with a warning.
            cache: As in `fit`.
            progress: Show a progress bar if the work takes over a second.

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
            Each image's nearest fitted images, and what each term adds to its score.

        Raises:
            RuntimeError: If the head is not fitted.
        """
        self.head.require_fitted()
        return self.head.explain(self._run_call(images, (), {}).embeddings, k)

    def audit(self, k: int | None = None, *, progress: bool = True) -> Audit:
        """Score each fitted image against the others; see `Head.audit`.

        Args:
            k: As in `Head.audit`.
            progress: Show a progress bar if the work takes over a second.

        Returns:
            The position, the score and the p-value of each fitted image.

        Raises:
            RuntimeError: If the head is not fitted.
        """
        return self.head.audit(k, progress=progress)

    def summary(self) -> str:
        """Describe the fit in words: what was chosen, what is guaranteed, and any warnings.

        Returns:
            A few lines of plain text: the network, the preprocessing and the embedding, and then
                the head's own summary.
        """
        head = self.recipient
        source = self.source or head.spec.source
        spec = replace(head.spec, source=source, network=self.network)
        lines = describe_backbone(spec, self.preprocessing, head.width)
        lines |= self.head.describe(numbering=self.labels, source=source)
        if self.backbone.has_checked(head):
            for warning in self.backbone.check_network(head, may_skip=True):
                lines["Calibration"] = f"not guaranteed, as {warning}"
                if "Review" in lines:
                    lines["Review"] = "not guaranteed either"
        return format_lines(lines)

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
        return self.backbone.preprocessing_for(self.recipient)

    @property
    def precision(self) -> Precision:
        """The precision that the network runs in, by default that of the head's fit."""
        return self.backbone.precision_for(self.recipient)

    @property
    def class_names(self) -> dict[int, str]:
        """The class name of each `label` except -1. A class without a name gives a placeholder."""
        return self._classes().class_names() if self.head.is_fitted else {}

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
            path: The file to write. If writing fails, an existing file is left unchanged.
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
            spec = self.backbone.spec_to_save(self.recipient)
            numbering = self._labels or self.head.provenance.numbering
            self.head.remember(replace(self.head.provenance, backbone=spec, numbering=numbering))
            head = self.head.with_records()
            head.packed_networks = ()
            if with_network or (with_network is None and self._came_with_network):
                head.packed_networks = pack_each(self.backbone.network, spec)
                named = cast(Named, spec.network).without_paths()
                head.remember(head.provenance.with_backbone(network=named))
            head.save(path)

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """Load the classifier's weights, the choice of layer and the head, or none of them.

        Args:
            state_dict: The result of `state_dict()`, from this release or an earlier one.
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
            with rollback_on_error(self.backbone, *self.modules()):
                result = super().load_state_dict(state_dict, strict, assign)
                match_named_classes(self.head, self.backbone.network, self._chosen_numbering())
                self._inherit()
                warn_of(self.backbone.check_network(self.recipient))
                return result
        except BaseException:
            for weight, value in zip(weights, before, strict=True):
                weight.data.copy_(value)
            raise

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow `.to()`, but keep the head off a device that it does not belong on."""
        device = fn(torch.empty(0, device=self.backbone.device_for(self.recipient))).device
        if head_device(device) == device:
            return super()._apply(fn, recurse)
        self.classifier._apply(fn, recurse)
        self.head.to(head_device(device))
        return self

    def get_extra_state(self) -> Tensor:
        return write_header(kind=_KIND, tap=self.source, layers=self.backbone.request)

    def set_extra_state(self, state: Tensor) -> None:
        header = read_header(state, _KIND)
        self.backbone.read_at(EmbeddingSource.parse(header["tap"]))
        self.backbone.request = header.get("layers", self.backbone.request)

    def extra_repr(self) -> str:
        source = self.source
        return "" if source is None else f"embeddings: {source.describe()}"

    # The interface for the package's other tools, which `dir()` leaves out.

    @property
    def backbone(self) -> Backbone:
        """What runs the `classifier`, also one that was swapped in, as by compiling or wrapping."""
        if self._backbone.module is not self.classifier:
            self._backbone = replace(self._backbone, module=self.classifier)
        return self._backbone

    @property
    def recipient(self) -> Recipient:
        """The head, as the backbone knows it."""
        return as_recipient(self.head)

    @property
    def source(self) -> EmbeddingSource | None:
        """Where the backbone reads the embeddings."""
        return self.backbone.source

    @source.setter
    def source(self, source: EmbeddingSource | None) -> None:
        self.backbone.source = source

    @property
    def network(self) -> Named | None:
        """How to build the classifier again, if this model or its head knows it by a name."""
        return self.backbone.named or self.recipient.spec.network

    def embed_known(self, data: Any, progress: bool, cache: Path | None = None) -> Features:
        """Return the embeddings of `data`, with its classes and the network's best outputs."""
        options = PassOptions(cache, max_bytes=None if cache else torch.inf)
        with progress_bars(progress):
            return self._features(self._source(data), options)

    def for_export(self, head: Head) -> Self:
        """Return a copy with this `head`, which runs the same network in float32."""
        copy = with_submodules(self, head=head)
        copy._backbone = replace(self.backbone, precision="float32")
        return copy

    def predict_and_embed(
        self, args: tuple[Tensor, ...], named: dict[str, Any]
    ) -> tuple[Prediction, Tensor]:
        """Return what `forward` does, and the embeddings, for the export to check the head."""
        outputs = self._run_call(args[0] if args else None, args[1:], named)
        return self._predict(outputs), outputs.embeddings

    # From what the user passes to features.

    def _source(self, data: Any) -> Any:
        """Return what `as_source` does, for data that the head does not learn from."""
        rule = self.head.provenance.groups
        return as_source(self._with_frames(data), earlier_rule=rule, needs_groups=False)

    def _source_to_learn(self, data: Any, groups: Groups | None, needs_classes: bool) -> Any:
        """Return what `as_source` does, by default with the column or pattern of the fit."""
        rule = self.head.provenance.groups
        return as_source(self._with_frames(data), needs_classes, groups, rule)

    def _with_frames(self, data: Any) -> Any:
        """Return a stack of uint8 frames as images. With no preprocessing, the network takes it."""
        listed = frames_as_list(data)
        return data if listed is data or self.preprocessing is None else listed

    def _features(self, data: Any, options: PassOptions, groups: Groups | None = None) -> Features:
        """Embed a source for the head, unless it holds embeddings already."""
        if not is_embedded(data):
            return _grouped(self.backbone.embed(data, self.recipient, options), groups)
        return self.head.reader().read(
            data,
            reads_labels=options.reads_labels,
            keeps_logits=options.keeps_logits,
            groups=groups,
            needs_groups=options.learnt_as is not None,
        )

    def _embed_for_fit(
        self, train: Any, held_out: Any, groups: Groups | None, cache: Folder | None
    ) -> tuple[Features, Features | None]:
        """Return the features of `train`, and those of `held_out` if both are images."""
        if is_embedded(train):
            samples = EmbeddingReader(None, self.head.sharded).read(train, groups=groups)
            return self.backbone.adopt(samples), None
        images = None if is_embedded(held_out) else held_out
        samples, of_held_out = self.backbone.embed_for_fit(train, images, self.recipient, cache)
        return _grouped(samples, groups), of_held_out

    def _unlabelled(
        self, data: ImageData, on_unreadable: Unreadable, cache: Folder | None, progress: bool
    ) -> Any:
        """Return the features of unlabelled inputs."""
        self.head.require_fitted()
        options = PassOptions(cache, on_unreadable, reads_labels=False)
        with progress_bars(progress), rollback_on_error(self.backbone):
            return self._features(self._source(data), options)

    def _add(
        self,
        learn: Callable[[Features, Numbering], None],
        data: ImageData,
        groups: Groups | None,
        cache: Folder | None,
        progress: bool,
    ) -> Self:
        """Embed further known images, and let the head `learn` them."""
        data = self._source_to_learn(data, groups, needs_classes=True)
        with progress_bars(progress), self._undone_on_error():
            differed = self._classes().differs_from_data()
            samples = self._features(data, PassOptions(cache, learnt_as="fitted data"), groups)
            learn(samples, self.labels)
            if not differed:
                self._warn_of_numbering()
        return self

    def _run_call(self, images: Any, more: tuple[Any, ...], named: dict[str, Any]) -> Outputs:
        """Return the network's outputs for the arguments of `forward`."""
        if not isinstance(images, Tensor):
            images = self._source(images)
        if not is_embedded(images):
            return self.backbone.call(images, more, named, self.recipient)
        samples = self.head.reader().read(images, reads_labels=False, keeps_logits=True)
        embeddings = from_array(samples.embeddings)
        output = embeddings if samples.logits is None else samples.logits
        return Outputs(output, embeddings, samples.logits)

    def _predict(self, outputs: Outputs) -> Prediction:
        verdict = self.head.predict_features(outputs.as_features(), self.labels)
        logits = outputs.output.to(verdict.score.device)
        tests = verdict.score, verdict.p_value, verdict.unknown
        prediction = Prediction(logits, verdict.label, *tests)
        if verdict.risk is None or verdict.review is None:
            return prediction
        return with_review(prediction, verdict.risk, verdict.review)

    def _undone_on_error(self) -> AbstractContextManager[None]:
        return rollback_on_error(self.backbone, self.head, *self.backbone.ensembles)

    # The numbering of the labels, which is all that the model decides itself.

    def _inherit(self) -> None:
        """Note the choices that came with the head. They count as arguments in every later fit."""
        self._inherited_labels = self.head.provenance.numbering
        inherited = self.recipient.spec.preprocessing
        self.backbone.preprocessings = replace(self.backbone.preprocessings, inherited=inherited)

    def _classes(self) -> ClassMap:
        """Return the fitted classes, as they relate to the labels that this model gives."""
        has_no_logits = self.source is not None and self.source.output == "embedding"
        return self.head.parts().labeler(self.labels, 0 if has_no_logits else None).classes

    def _numbering_for_fit(self, train: Features) -> Numbering | None:
        if train.targets is None:  # a default would make other interfaces drop the outputs
            return self._labels
        return self._labels or self._inherited_labels or self._chosen_numbering()

    def _chosen_numbering(self) -> Numbering | None:
        """Return the keyword, or else what the head saved, or else a named network's default."""
        is_named = self.backbone.named or self.backbone.ensembles
        return self._labels or self.head.provenance.numbering or ("data" if is_named else None)

    def _warn_of_numbering(self) -> None:
        if self._chosen_numbering() is None:
            warn_of_numbering(self._classes())


def _grouped(samples: Features, groups: Groups | None) -> Features:
    """Return samples with their `groups`. Those of an `ImageSet` have had them from the start."""
    return samples if samples.groups is not None else with_groups(samples, groups)
