"""Which preprocessing a backbone applies to paths and PIL images, and which its head records."""

from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any

from PIL import Image
from torch import nn

from .._support import OpenSetWarning, make_warning
from ..data import (
    ImageSet,
    NetworkInputs,
    Preparation,
    Prepare,
    Preprocessing,
    are_same_steps,
    preprocessing_of,
)
from ..data.spec import BackboneSpec, PixelScale
from .forward_pass import hooked_pass, to_network
from .options import Recipient

TRIED_SIDE = 64  # pixels, for a recipe that keeps the size


@dataclass(frozen=True)
class PreprocessingSources:
    """Where a model's preprocessing may come from, beside the data and the head's last fit.

    Attributes:
        given: By the user.
        default: That of a named network.
        inherited: What the head recorded when the model got it.
    """

    given: Prepare | None = None
    default: Prepare | None = None
    inherited: Preprocessing | None = None

    def without_crop(self, head: Recipient) -> "PreprocessingSources":
        """Return sources that keep whole images, and else prepare them as these do."""
        recipe = self.for_new_images(head).prepare
        if not isinstance(recipe, Preprocessing):
            raise ValueError(
                "crop=False needs a preprocessing whose steps are known; name the network, or "
                "pass a transform that resizes to (height, width) as preprocessing="
            )
        # A recorded range belongs to the fitted data, so a new fit has to choose its own.
        own_range = self.given.value_range if isinstance(self.given, Preprocessing) else None
        return replace(self, given=replace(recipe.without_crop(), value_range=own_range))

    def for_new_images(self, head: Recipient) -> Preparation:
        """Return the user's choice, or else what `head` records, or else the network's default."""
        recorded = head.spec.preprocessing
        if self.given is not None:
            given = self.given
            if isinstance(given, Preprocessing) and recorded:  # it may leave these to the fit
                value_range = given.value_range or recorded.value_range
                draft = recorded.draft if given.draft is None else given.draft
                given = replace(given, value_range=value_range, draft=draft)
            return Preparation(given, head.spec.check_preprocessing(given))
        if recorded is not None:
            return Preparation(recorded)
        if head.spec.has_default_preprocessing or not head.is_fitted:
            return Preparation(self.default)
        return Preparation(self.default, [make_warning("unrecorded_preprocessing")])

    def for_fit(self, head: Recipient, *data_sets: Any) -> Preparation:
        """Return the preparation for a new fit. The first data set with a known transform leads."""
        if self.given is not None:
            return Preparation(self.given, is_confirmed=True)
        for data in data_sets:
            recipe = preprocessing_of(data)
            if recipe is not None:
                return Preparation(recipe, is_confirmed=True)
        recorded = self.inherited
        if recorded is None and self.default is None:  # an earlier fit's is better than an error
            recorded = head.spec.preprocessing
        if recorded is None:
            return Preparation(self.default)
        return Preparation(replace(recorded, value_range=None))  # that was the earlier data's

    def for_embedding(self, head: Recipient, data: Any) -> Preparation:
        """Return the preparation for `embed`: the fitted one, or else the one that a fit takes."""
        preparation = self.for_new_images(head)
        recipe = preprocessing_of(data) if self.given is None else None
        if recipe is not None:
            return Preparation(recipe, is_confirmed=True)
        preparation.is_confirmed = self.given is not None
        is_new = isinstance(data, ImageSet) and not head.is_fitted
        if is_new and isinstance(preparation.prepare, Preprocessing):
            preparation.prepare = preparation.prepare.with_draft()
        return preparation

    def record(self, spec: BackboneSpec, preparation: Preparation) -> BackboneSpec:
        """Return `spec` with the preprocessing, if the images are known to have had it."""
        prepare = preparation.prepare if preparation.is_confirmed else None
        return replace(
            spec,
            preprocessing=prepare if isinstance(prepare, Preprocessing) else None,
            has_default_preprocessing=prepare is not None and prepare == self.default,
        )

    def check_scale(self, scale: PixelScale | None, data: Any) -> list[OpenSetWarning]:
        """Return a warning if the tensors of a fit are unlike what this preprocessing gives."""
        prepare = self.given or self.default
        if scale is None or not isinstance(prepare, Preprocessing) or preprocessing_of(data):
            return []
        if self.given is None:  # a named network may have been fine-tuned with other deviations
            scale = scale._replace(step=None)
        return BackboneSpec(preprocessing=prepare).check_pixel_scale(scale)

    def complete(self, spec: BackboneSpec, calibration: Any = None) -> BackboneSpec:
        """Give a `spec` that lacks a preprocessing the user's, or else that of `calibration`."""
        if spec.knows_preprocessing:
            return spec
        recipe = self.given or preprocessing_of(calibration)
        return replace(spec, preprocessing=recipe) if isinstance(recipe, Preprocessing) else spec


def for_channels(network: nn.Module, prepare: Prepare | None) -> Prepare | None:
    """Return a recipe that gives grey images, if the network takes those and fails on colours."""
    first = next((x for x in network.modules() if isinstance(x, nn.Conv2d)), None)
    if first is None or first.in_channels != 1 or not isinstance(prepare, Preprocessing):
        return prepare
    if prepare.grey_channels == 1:
        return prepare
    grey = replace(prepare, grey_channels=1, mean=[fmean(prepare.mean)], std=[fmean(prepare.std)])
    return grey if not _takes(network, prepare) and _takes(network, grey) else prepare


def _takes(network: nn.Module, recipe: Preprocessing) -> bool:
    pixels = recipe(Image.new("RGB", (TRIED_SIDE, TRIED_SIDE))).expand(2, -1, -1, -1)
    try:
        hooked_pass(network, to_network(NetworkInputs((pixels.clone(),), {}), network), {})
    except Exception:  # whatever its code raises for other channels
        return False
    return True


def check_transform(data: Any, name: str, prepare: Prepare | None) -> list[OpenSetWarning]:
    """Return a warning if the transform of `data` is readable, and is not the model's `prepare`."""
    recipe = preprocessing_of(data)
    if recipe is None or not isinstance(prepare, Preprocessing) or are_same_steps(recipe, prepare):
        return []
    steps = {"theirs": recipe.describe(), "ours": prepare.describe()}
    return [make_warning("other_transform", data=name, **steps)]
