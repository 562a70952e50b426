"""A trained classifier and a head, joined into a model that can answer "unknown"."""

from collections.abc import Iterator, Mapping
from os import PathLike
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from typing_extensions import Self

from .._support.progress import progress_bars
from .._support.rollback import rollback_on_error
from .._support.tracing import call_eagerly, exportable, is_exporting
from ..heads import Head
from ..heads.base import default_head
from ..inputs.batches import iterate_batches
from ..inputs.streams import join_batches
from ..saving.names import saved_names
from ..saving.state_dicts import read_header, write_header
from .forward_pass import device_of, run_network
from .layers import EmbeddingSource, named_layer, require_final_layer, unwrap
from .matching import check_network, describe_origin, pass_final_layer, require_head

_KIND = "OpenSetClassifier"


@exportable
class Prediction(NamedTuple):
    """The answer for a batch of images, on the head's device.

    Attributes:
        logits: The classifier's own output, `(batch, classes)`.
        label: The largest logit's class, a new one from `partial_fit`, or -1 where unknown.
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

    def __init__(
        self,
        classifier: nn.Module,
        head: Head | None = None,
        *,
        layer: str | nn.Module | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(classifier, nn.Module):
            raise TypeError(
                f"the classifier is {type(classifier).__name__}, not an nn.Module; "
                "build the network and load its weights first"
            )
        require_head(head)
        network = unwrap(classifier)
        source = None if layer is None else named_layer(classifier, layer)
        self.source = source if head is None else check_network(head, network, source)
        if self.source is None:
            require_final_layer(network)
        self.classifier = classifier
        self.head = (head or default_head()).to(device=device_of(classifier))
        pass_final_layer(self.head, network, self.source)

    @property
    def alpha(self) -> float:
        """The head's `alpha`. Setting it takes effect with no refit."""
        return self.head.alpha

    @alpha.setter
    def alpha(self, value: float) -> None:
        self.head.alpha = value

    @property
    def layer(self) -> str | None:
        """The name of the layer in use; None until the first pass has found the final one."""
        return None if self.source is None else self.source.layer

    def fit(self, data: Any, *, calibration: Any = None, progress: bool = True) -> Self:
        """Fit the head on the classifier's embeddings. The classifier is left as it was.

        Args:
            data: Known images, best without augmentation: a loader of tuples, dicts or bare
                tensors, a dataset, or tensors. Images with a negative label are left out.
            calibration: Held-out known images in the same forms. Without them, more than `alpha`
                of new images are rejected, as a network's training images lie close together.
            progress: Show a bar if the work is long.
        """
        with progress_bars(progress), rollback_on_error(self, self.head):
            # The smaller set goes first, so that a fault in it shows before the long pass.
            held_out = None if calibration is None else self.embed(calibration, progress=progress)
            self.head.fit(*join_batches(self._batches(data)), progress=progress)
            self.head.set_origin(describe_origin(unwrap(self.classifier), self.source))
            if held_out is not None:
                self.head.calibrate(*held_out, progress=progress)
        return self

    def partial_fit(self, data: Any, *, progress: bool = True) -> Self:
        """Add known images; see `Head.partial_fit`. The network is not trained.

        A label from the number of logits up is a new class, which `forward` gives from then on.
        """
        if not self.head.is_fitted:
            return self.fit(data, progress=progress)
        with progress_bars(progress), rollback_on_error(self, self.head):
            self.head.partial_fit(*join_batches(self._batches(data)), progress=progress)
        return self

    def forget(self, label: int, *, progress: bool = True) -> Self:
        """Remove a class from the head. It is never given as a label again, whatever the logits."""
        self.head.forget(label, progress=progress)
        return self

    def save(self, path: str | PathLike[str]) -> None:
        """Write the head, not the network, for `evt.attach(classifier, evt.load(path))`."""
        self.head.save(path)

    def calibrate(self, data: Any, *, progress: bool = True) -> Self:
        """Calibrate the fitted head on held-out known images; see `Head.calibrate`."""
        self.head.require_fitted()
        with rollback_on_error(self, self.head):
            self.head.calibrate(*self.embed(data, progress=progress), progress=progress)
        return self

    def embed(self, data: Any, *, progress: bool = True) -> Embedded:
        """The embeddings of `data`, in any form that `fit` takes, on the head's device."""
        with progress_bars(progress), rollback_on_error(self, self.head):
            embeddings, labels = join_batches(self._batches(data), max_bytes=torch.inf)
        return Embedded(torch.as_tensor(embeddings), labels)

    def _batches(self, data: Any) -> Iterator[tuple[Tensor, Tensor | None]]:
        network, source, device = unwrap(self.classifier), self.source, self.head.device
        for images, labels in iterate_batches(data):
            _, embeddings, source = run_network(network, images, source)
            yield embeddings.to(device), None if labels is None else labels.to(device)
        if source is not None:
            self.source = source
            pass_final_layer(self.head, network, source)

    def forward(self, images: Tensor) -> Prediction:
        """Classify a batch, in eval mode and without gradients."""
        self.head.require_fitted()
        logits, embeddings, source = run_network(unwrap(self.classifier), images, self.source)
        _, score, p_value, unknown = self.head(embeddings)
        if self.source is None and not is_exporting():
            self.source = source
        logits = logits.to(score.device)
        label = call_eagerly(self.head.label_from_logits, logits, embeddings)
        return Prediction(logits, label.masked_fill(unknown, -1), score, p_value, unknown)

    def extra_repr(self) -> str:
        source = self.source
        return "" if source is None else f"embeddings: {source.side} of {source.layer!r}"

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
    classifier: nn.Module, head: Head | None = None, *, layer: str | nn.Module | None = None
) -> OpenSetClassifier:
    """Let a trained classifier answer "unknown", with no retraining.

        model = evt.attach(resnet).fit(train_loader, calibration=val_loader)
        model(images).label  # a class, or -1

    Args:
        classifier: A network from a batch of images to logits `(batch, classes)`.
        head: The test to apply, which is moved to the classifier's device. The default is `Fused`
            if the embeddings are the input of a final linear layer, and `GEVC` otherwise.
        layer: A submodule, or its name, whose output is the embedding. Feature maps and token
            sequences are averaged. By default, the input of the final linear layer is used.
    """
    return OpenSetClassifier(classifier, head, layer=layer)
