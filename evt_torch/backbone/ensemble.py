"""Several networks as one module, which shows each the same image in its own way."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn
from torch.nn import functional as F

from ..data import NetworkInputs, Prepare, Preprocessing
from ..data.spec.joining import View
from .forward_pass import call_network, to_network
from .layers import unwrap


class Ensemble(nn.ModuleList):
    """Runs each of its networks on one batch of images, and returns a tuple of their results.

    Attributes:
        views: How the batch was prepared, and then how each network wants it. A network with None,
            and every network if there are no views, gets the batch as it is.
    """

    def __init__(self, networks: Sequence[nn.Module], views: Sequence[View | None] = ()) -> None:
        super().__init__(map(unwrap, networks))
        self.views = views
        self.training = False

    def forward(self, images: Tensor) -> tuple[Any, ...]:
        pairs = zip(self, self.inputs_of_each(images), strict=True)
        return tuple(call_network(network, inputs) for network, inputs in pairs)

    def inputs_of_each(self, images: Tensor) -> list[NetworkInputs]:
        given, *wanted = self.views or [None] * (1 + len(self))
        return [
            to_network(NetworkInputs((_converted(images, given, view),), {}), network)
            for network, view in zip(self, wanted, strict=True)
        ]

    def expect(self, prepare: Prepare | None) -> None:
        """Take note that batches will be prepared so, if that says how they are standardised."""
        if self.views and isinstance(prepare, Preprocessing):
            self.views = [_view_of(prepare), *self.views[1:]]


def share_preprocessing(
    own: Sequence[Prepare | None], given: Prepare | None
) -> tuple[Prepare | None, list[View | None]]:
    """Return the one preprocessing for networks with their `own`, and the views for `Ensemble`.

    It is the `given` one, which then sets the size for all. Else it is the one that keeps the most
    pixels, and a network that wants fewer gets a smaller copy.
    """
    recipes = [x for x in own if isinstance(x, Preprocessing)]
    if isinstance(given, Preprocessing):
        views = [_view_of(x) if isinstance(x, Preprocessing) else None for x in own]
        return given, [_view_of(given), *views]
    if not any(own) or (given is not None and len({(x.mean, x.std) for x in recipes}) < 2):
        return given, []
    if given is not None or len(recipes) < len(own):
        raise ValueError(
            "several networks need a preprocessing whose steps are known, so that each can get its "
            "own mean and deviation; pass evt.Preprocessing(...), or a list with one for each"
        )
    if len({recipe.grey_channels for recipe in recipes}) > 1:
        raise ValueError("the networks' preprocessings differ in grey_channels; give all the same")

    shared = max(recipes, key=Preprocessing.input_pixels)
    sizes = [None if x.input_size() == shared.input_size() else x.input_size() for x in recipes]
    return shared, [_view_of(shared), *map(_view_of, recipes, sizes)]


def _view_of(recipe: Preprocessing, size: Sequence[int] | None = None) -> View:
    return View(list(recipe.mean), list(recipe.std), size and list(size))  # as JSON gives it back


def _converted(images: Tensor, given: View | None, wanted: View | None) -> Tensor:
    """Return images that are standardised as `given`, as if they had been prepared as `wanted`."""
    if given is None or wanted is None:
        return images
    if wanted.size is not None:
        resized = F.interpolate(images.float(), wanted.size, mode="bilinear", antialias=True)
        images = resized.to(images.dtype)
    if (given.mean, given.std) == (wanted.mean, wanted.std):
        return images

    def by_channel(values: Sequence[float]) -> Tensor:
        return images.new_tensor(values)[:, None, None]

    pixels = images * by_channel(given.std) + by_channel(given.mean)
    return (pixels - by_channel(wanted.mean)) / by_channel(wanted.std)
