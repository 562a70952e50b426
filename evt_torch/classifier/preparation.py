"""Which preprocessing a model applies to paths and PIL images, and which one its head records."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from ..data.datasets import preprocessing_of
from ..data.images import Preparation, Prepare, Preprocessing
from ..data.images.transforms import are_alike
from ..heads import Head
from ..heads.provenance import Origin


@dataclass(frozen=True)
class PreprocessingSources:
    """The preprocessing that the user has `given`, and the `default` of a named network."""

    given: Prepare | None = None
    default: Prepare | None = None

    def without_crop(self, head: Head) -> "PreprocessingSources":
        """Return sources that keep whole images, and else prepare them as these do."""
        recipe = self.for_new_images(head).prepare
        if not isinstance(recipe, Preprocessing):
            raise ValueError(
                "crop=False needs a preprocessing whose steps are known; name the network, or "
                "pass a transform that resizes to (height, width) as preprocessing="
            )
        return replace(self, given=recipe.without_crop())

    def for_new_images(self, head: Head) -> Preparation:
        """Return the user's choice, or else what `head` records, or else the network's default."""
        origin = Origin.of(head)
        recorded = origin.preprocessing
        if self.given is not None:
            given = self.given
            if isinstance(given, Preprocessing) and recorded and given.value_range is None:
                given = replace(given, value_range=recorded.value_range)
            return Preparation(given, describe_difference(given, recorded))
        if recorded is not None:
            return Preparation(recorded)
        if origin.has_default_preprocessing or not head.is_fitted:
            return Preparation(self.default)
        doubt = (
            "the head does not record how its images were prepared, so the network's default is "
            "assumed; pass the preprocessing that it was fitted with as preprocessing="
        )
        return Preparation(self.default, doubt)

    def for_fit(self, head: Head, *data_sets: Any) -> Preparation:
        """Return the preparation for a new fit. The first data set with a known transform leads."""
        if self.given is not None:
            return Preparation(self.given, is_confirmed=True)
        for data in data_sets:
            recipe = preprocessing_of(data)
            if recipe is not None:
                return Preparation(recipe, is_confirmed=True)
        recorded = Origin.of(head).preprocessing
        if recorded is None:
            return Preparation(self.default)
        return Preparation(replace(recorded, value_range=None))  # that was the earlier data's

    def record(self, origin: Origin, preparation: Preparation) -> Origin:
        """Return `origin` with the preprocessing, if the fitted images are known to have had it."""
        prepare = preparation.prepare if preparation.is_confirmed else None
        return replace(
            origin,
            preprocessing=prepare if isinstance(prepare, Preprocessing) else None,
            has_default_preprocessing=prepare is not None and prepare is self.default,
        )

    def complete(self, head: Head, calibration: Any = None) -> None:
        """Give a fitted head that records no preprocessing the user's, or that of `calibration`."""
        origin = Origin.of(head)
        if origin.preprocessing is not None or origin.has_default_preprocessing:
            return
        recipe = self.given or preprocessing_of(calibration)
        if isinstance(recipe, Preprocessing):
            replace(origin, preprocessing=recipe).write(head)


def check_transform(data: Any, name: str, prepare: Prepare | None) -> dict[str, str]:
    """Return a finding if the transform of `data` is readable, and is not the model's `prepare`."""
    recipe = preprocessing_of(data)
    if recipe is None or not isinstance(prepare, Preprocessing) or _are_same(recipe, prepare):
        return {}
    return {
        f"preprocessing of the {name}": f"the {name} are prepared ({recipe.describe()}) otherwise "
        f"than the model's other images ({prepare.describe()}), which shifts the scores; "
        "use one transform for all"
    }


def describe_difference(given: Prepare, recorded: Preprocessing | None) -> str | None:
    """Return a warning if the `given` preprocessing is a recipe other than the `recorded` one."""
    if recorded is None or not isinstance(given, Preprocessing) or _are_same(given, recorded):
        return None
    return (
        f"the images are prepared ({given.describe()}) otherwise than those that the head was "
        f"fitted on ({recorded.describe()}), so alpha may not hold; use one way, or fit again"
    )


@lru_cache
def _are_same(first: Preprocessing, second: Preprocessing) -> bool:
    ranges = {first.value_range, second.value_range} - {None}
    return first == second or (len(ranges) < 2 and are_alike(first, second))
