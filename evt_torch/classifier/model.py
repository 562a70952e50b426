"""A trained classifier and a head, joined into a model that can answer "unknown"."""

from collections.abc import Iterator, Mapping
from itertools import chain
from os import PathLike
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor, nn
from typing_extensions import Self

from .._support.checks import one_of
from .._support.progress import progress_bars
from .._support.rollback import rollback_on_error
from .._support.tracing import call_eagerly, exportable, is_exporting
from ..fitting.inspection import Audit, Explanation
from ..fitting.summary import format_lines
from ..heads import Head
from ..heads.loading import default_head
from ..inputs.augmentation import check_repeatable
from ..inputs.batches import (
    LABEL_KEYS,
    NetworkInputs,
    as_images,
    as_loader,
    iterate_batches,
    split_batch,
)
from ..inputs.streams import EMPTY_DATA
from ..saving.names import saved_names
from ..saving.state_dicts import read_header, write_header
from .discovery import Discovery, discover
from .forward_pass import (
    Outputs,
    class_scores,
    device_of,
    predicted_classes,
    require_no_labels,
    run_network,
    signature_of,
)
from .head_fitting import check_logits, fit_head, pass_final_layer
from .labels import Labels
from .layers import EmbeddingSource, Output, named_layer, require_final_layer, unwrap
from .matching import (
    check_network,
    guess_final_layer,
    require_head,
    saved_source,
    source_of,
    unchecked_source,
)
from .samples import Samples, join_samples
from .summary import describe_model

_KIND = "OpenSetClassifier"


@exportable
class Prediction(NamedTuple):
    """The answer for a batch of images, on the head's device.

    Attributes:
        logits: The network's own output, `(batch, columns)`; a feature extractor's features.
        label: The largest logit's index, a new class from `partial_fit`, or -1 where unknown.
            For a feature extractor, the label of the nearest fitted image.
        score: Higher is more novel; always finite.
        p_value: In [0, 1]; never rises with `score`.
        unknown: `p_value <= alpha`.
    """

    logits: Tensor
    label: Tensor
    score: Tensor
    p_value: Tensor
    unknown: Tensor


class Embedded(NamedTuple):
    """`embeddings` `(n, columns)`, and `labels` `(n,)` if the data had any."""

    embeddings: Tensor
    labels: Tensor | None


class OpenSetClassifier(nn.Module):
    """What `attach` returns. `classifier` and `head` are its two submodules."""

    _output: Output | None = None

    def __init__(
        self,
        classifier: nn.Module,
        head: Head | None = None,
        *,
        layer: str | nn.Module | None = None,
        output: Output | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(classifier, nn.Module):
            raise TypeError(
                f"the classifier is {type(classifier).__name__}, not an nn.Module; "
                "build the network and load its weights first"
            )
        require_head(head)
        network, head = unwrap(classifier), head or default_head()
        self._output = one_of(None, *get_args(Output))("output", output)
        self.source = None if layer is None else named_layer(classifier, layer)
        check_network(head, network, self.source, output)
        if head.is_from_file:
            self.source = source_of(head, network, self.source)
        if self.source is None and output != "embedding":
            require_final_layer(network)
        self.classifier = classifier
        self.head = head.to(device=device_of(classifier))
        guess_final_layer(self.head, network, self.source)

    @property
    def alpha(self) -> float:
        """The head's `alpha`. Setting it takes effect with no refit."""
        return self.head.alpha

    @alpha.setter
    def alpha(self, value: float) -> None:
        self.head.alpha = value

    @property
    def layer(self) -> str | None:
        """The name of the layer in use; "" for the network's output; None before the first pass."""
        return None if self.source is None else self.source.layer

    @property
    def class_names(self) -> dict[int, str]:
        """The name behind each `label` that `forward` gives, if the head was fitted with names."""
        return Labels.of(self.head).names_of_results()

    @property
    def class_outputs(self) -> dict[int, list[int]]:
        """For each label that was fitted, the outputs of the network that stand for it."""
        outputs: dict[int, list[int]] = {label: [] for label in self.head.classes}
        match = Labels.of(self.head).match
        for output, label in enumerate(match.label_of if match else ()):
            outputs.get(label, []).append(output)
        return outputs

    def fit(
        self, data: Any, *, calibration: Any = None, by_class: bool = False, progress: bool = True
    ) -> Self:
        """Fit the head on the classifier's embeddings. The classifier is left as it was.

        Args:
            data: Known images, best without augmentation: a loader of tuples, dicts or bare
                tensors, a dataset, or tensors. Images with a negative label are left out.
            calibration: Held-out known images in the same forms. Without them, more than `alpha`
                of new images are rejected, as a network's training images lie close together.
            by_class: As in `Head.calibrate`.
            progress: Show a bar if the work is long.
        """
        if by_class and calibration is None:
            raise ValueError("by_class=True needs calibration data; pass it as calibration=")
        with progress_bars(progress), rollback_on_error(self, self.head):
            batches = self._batches(data)
            if (first := next(batches, None)) is None:
                raise ValueError(EMPTY_DATA)
            inputs, targets = first
            found = self._discover(inputs, targets)
            # The smaller set goes next, so that a fault in it shows before the long pass.
            held_out = None if calibration is None else self._embed_all(calibration)
            rest = (self._embed_batch(*batch) for batch in batches)
            first_samples = self._as_samples(found.outputs, found.source, targets)
            train = join_samples(chain([first_samples], rest), max_bytes=None)
            labels = fit_head(self.head, unwrap(self.classifier), found, train, progress)
            self.head.add_findings(self._check_repeatable(data, "fitted data"))
            if labels.match and train.targets is not None:
                self.head.add_findings(check_logits(self.head, found, labels.match))
            if held_out is not None:
                self._calibrate(held_out, calibration, by_class, progress)
        return self

    def partial_fit(self, data: Any, *, progress: bool = True) -> Self:
        """Add known images; see `Head.partial_fit`. The network is not trained.

        A label that belongs to no output is a new class, which `forward` gives from then on.
        """
        if (fitted := self.head.fitted) is None:
            return self.fit(data, progress=progress)
        with progress_bars(progress), rollback_on_error(self, self.head):
            embeddings, targets, predicted = self._embed_all(data, max_bytes=None)
            old, history = Labels.of(self.head), fitted.history
            labels = old.extended(targets, predicted, [*history.classes, *history.forgotten])
            self.head.partial_fit(embeddings, labels.encode(targets), progress=progress)
            self.head.add_findings(self._check_repeatable(data, "fitted data"))
            if labels != old:
                self.head.set_origin(self.head.origin | {"labels": labels})
        return self

    def forget(self, label: int | str, *, progress: bool = True) -> Self:
        """Remove a class, by its label in the data. Its output is never given as a label again."""
        self.head.forget(Labels.of(self.head).number(label), progress=progress)
        return self

    def adapt(self, *, unknown: Any = None, traffic: Any = None, progress: bool = True) -> Self:
        """Learn from `unknown` images and from unlabelled `traffic`; see `Head.adapt`.

        Both come in any form that `fit` takes, and their labels are ignored.
        """
        self.head.require_fitted()
        with progress_bars(progress), rollback_on_error(self, self.head):
            unknown, traffic = (
                None if data is None else self._embed_all(data, max_bytes=None).embeddings
                for data in (unknown, traffic)
            )
            self.head.adapt(unknown=unknown, traffic=traffic, progress=progress)
        return self

    def reset_adaptation(self, only: Literal["unknown", "traffic"] | None = None) -> Self:
        """Undo `adapt`; see `Head.reset_adaptation`."""
        self.head.reset_adaptation(only)
        return self

    def save(self, path: str | PathLike[str]) -> None:
        """Write the head, not the network, for `evt.attach(classifier, evt.load(path))`."""
        self.head.save(path)

    def calibrate(self, data: Any, *, by_class: bool = False, progress: bool = True) -> Self:
        """Calibrate the fitted head on held-out known images; see `Head.calibrate`."""
        self.head.require_fitted()
        with progress_bars(progress), rollback_on_error(self, self.head):
            self._calibrate(self._embed_all(data), data, by_class, progress)
        return self

    def embed(self, data: Any, *, progress: bool = True) -> Embedded:
        """The embeddings of `data`, in any form that `fit` takes, on the head's device."""
        with progress_bars(progress), rollback_on_error(self, self.head):
            embeddings, targets, _ = self._embed_all(data)
            labels = Labels.of(self.head).number_new_names(targets, 0).encode(targets)
        return Embedded(embeddings, None if labels is None else labels.to(self.head.device))

    def forward(self, images: Any = None, /, *more: Any, **named: Any) -> Prediction:
        """Classify a batch in any form that `fit` takes, in eval mode and without gradients."""
        self.head.require_fitted()
        (output, embeddings), source = self._run(self._inputs(images, more, named))
        label, score, p_value, unknown = self.head(embeddings)
        output = output.to(score.device)
        if source.output == "logits":
            scores = class_scores(output, source)
            label = call_eagerly(self._label, scores, embeddings).masked_fill(unknown, -1)
        return Prediction(output, label, score, p_value, unknown)

    def explain(self, images: Any, k: int = 3) -> Explanation:
        """Why each image of a batch got its score; see `Head.explain`."""
        self.head.require_fitted()
        return self.head.explain(self._run(self._inputs(images, (), {}))[0].embeddings, k)

    def audit(self, k: int | None = None, *, progress: bool = True) -> Audit:
        """Score each fitted image against the others; see `Head.audit`."""
        return self.head.audit(k, progress=progress)

    def summary(self) -> str:
        """What was decided and found, in a few lines of plain text."""
        return format_lines(describe_model(self.head, self.source or saved_source(self.head)))

    def _label(self, scores: Tensor, embeddings: Tensor) -> Tensor:
        labels = Labels.of(self.head)
        is_dummy = labels.match is not None and labels.match.relation == "single"
        label_of = labels.label_of(scores.shape[1])
        return self.head.label_from_logits(scores, embeddings, label_of, is_dummy)

    def _inputs(self, images: Any, more: tuple[Any, ...], named: dict[str, Any]) -> NetworkInputs:
        if images is None or isinstance(images, Mapping):
            batch = {**(images or {}), **named}
            return split_batch(batch, signature_of(unwrap(self.classifier)))[0]
        if isinstance(images, tuple | list):
            return split_batch(images, signature_of(unwrap(self.classifier)))[0]
        kwargs = {name: x for name, x in named.items() if name not in LABEL_KEYS}
        return NetworkInputs((as_images(images), *more), kwargs)

    def _run(
        self, inputs: NetworkInputs, targets: np.ndarray | None = None
    ) -> tuple[Outputs, EmbeddingSource]:
        """One pass. The first one finds the embedding, unless the head remembers it."""
        network, source = unwrap(self.classifier), self.source
        if source is None or source.output is None:
            source = source_of(self.head, network, source)
        if source is None or source.output is None:
            if is_exporting() or self.head.device.type == "meta":
                source = unchecked_source(self.head, network, source)
            else:
                found = call_eagerly(self._first_run, inputs, targets)
                return found.outputs, found.source
        elif source is not self.source and not is_exporting():
            self.source = source
        return run_network(network, inputs, source), source

    def _first_run(self, inputs: NetworkInputs, targets: np.ndarray | None) -> Discovery:
        with rollback_on_error(self, self.head):
            found, saved = self._discover(inputs, targets), saved_source(self.head)
            if saved and self.head.is_from_file and saved.output != found.source.output:
                raise ValueError(
                    f"the head was fitted on layer {saved.layer!r}, which this network lacks; "
                    "attach it to the network without any wrapper, or fit it again"
                )
            if not self.head.is_fitted:
                pass_final_layer(self.head, found)
        return found

    def _discover(self, inputs: NetworkInputs, targets: np.ndarray | None) -> Discovery:
        layer = self.source.layer if self.source and self.source.is_named else None
        found = discover(unwrap(self.classifier), inputs, targets, layer, self._output)
        self.source = found.source
        return found

    def _batches(self, data: Any) -> Iterator[tuple[NetworkInputs, np.ndarray | None]]:
        return iterate_batches(data, require_no_labels(signature_of(unwrap(self.classifier))))

    def _embed_batch(self, inputs: NetworkInputs, targets: np.ndarray | None) -> Samples:
        return self._as_samples(*self._run(inputs, targets), targets)

    def _as_samples(
        self, outputs: Outputs, source: EmbeddingSource, targets: np.ndarray | None
    ) -> Samples:
        predicted = predicted_classes(outputs.output, source)
        return Samples(outputs.embeddings.to(self.head.device), targets, predicted)

    def _embed_all(self, data: Any, max_bytes: float | None = torch.inf) -> Samples:
        return join_samples((self._embed_batch(*batch) for batch in self._batches(data)), max_bytes)

    def _calibrate(self, held_out: Samples, data: Any, by_class: bool, progress: bool) -> None:
        labels = Labels.of(self.head).encode_held_out(held_out.targets)
        self.head.calibrate(held_out.embeddings, labels, by_class=by_class, progress=progress)
        self.head.add_findings(
            self._check_repeatable(data, "calibration data"), in_calibration=True
        )

    def _check_repeatable(self, data: Any, name: str) -> dict[str, str]:
        signature = signature_of(unwrap(self.classifier))
        return check_repeatable(as_loader(data), lambda x: split_batch(x, signature)[0].main, name)

    def extra_repr(self) -> str:
        source = self.source
        return "" if source is None else f"embeddings: {source.describe()}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        renamed = {saved: name for name, saved in saved_names(OpenSetClassifier)[1].items()}
        super().__setstate__({renamed.get(name, name): value for name, value in state.items()})

    def get_extra_state(self) -> Tensor:
        return write_header(kind=_KIND, tap=self.source)

    def set_extra_state(self, state: Tensor) -> None:
        source = read_header(state, _KIND)["tap"]
        self.source = None if source is None else EmbeddingSource(*source)

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """Load the classifier's weights, the choice of layer and the head, or none of them."""
        # torch copies weights in one by one, and reports a mismatch only at the end.
        weights = [*self.classifier.parameters(), *self.classifier.buffers()]
        weights = [w for w in weights if not nn.parameter.is_lazy(w) and not w.is_meta]
        before = [weight.detach().to("cpu", copy=True) for weight in weights]
        try:
            with rollback_on_error(*self.modules()):
                return super().load_state_dict(state_dict, strict, assign)
        except BaseException:
            for weight, value in zip(weights, before, strict=True):
                weight.data.copy_(value)
            raise


def attach(
    classifier: nn.Module,
    head: Head | None = None,
    *,
    layer: str | nn.Module | None = None,
    output: Output | None = None,
) -> OpenSetClassifier:
    """Let a trained classifier answer "unknown", with no retraining.

        model = evt.attach(resnet).fit(train_loader, calibration=val_loader)
        model(images).label  # a class, or -1

    Args:
        classifier: A network from a batch of images to logits, or to features.
        head: The test to apply, which is moved to the classifier's device. The default is `Fused`,
            or `GEVC` where there is neither a final linear layer nor labels.
        layer: A submodule, or its name, whose output is the embedding. Feature maps and token
            sequences are averaged. By default it is what the logits are made from, or the features.
        output: "logits" or "embedding": what the network returns. By default that is found out
            on the first batch, with a warning if it cannot be told.
    """
    return OpenSetClassifier(classifier, head, layer=layer, output=output)
