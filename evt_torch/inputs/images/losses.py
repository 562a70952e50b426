"""Noticing that preprocessing takes away much of what images show."""

from collections import Counter
from typing import Literal, TypeAlias

from PIL import Image

from .preprocessing import Preprocessing

Loss: TypeAlias = Literal["cropped", "no range", "clipped"]

LEAST_KEPT = 0.4  # of the long side; the usual crop keeps half of a 16:9 photo
TOLERATED_CROPPED = 0.1  # of the images, as any collection of photos has some panoramas

_MESSAGES: dict[Loss, str] = {
    "cropped": f"the centre crop cuts off over {1 - LEAST_KEPT:.0%} of the length of {{}}, so "
    "anything at their ends is missed; fit with crop=False or --crop none to keep whole images",
    "no range": "the values of {} are 16-bit or floats, but no range was chosen for them at fit, "
    "so each is scaled from 0 to 1, 255 or 65535 by a guess; fit on such images, or give a "
    "Preprocessing with a value_range, or --range",
    "clipped": "the values of {} are 16-bit or floats, which ImageFolder cuts down to 8 bits; "
    "fit on the folder's path instead, which chooses a range for them",
}


def find_losses(image: Image.Image, was_deep: bool, recipe: Preprocessing) -> list[Loss]:
    """Return what `recipe` loses of one image."""
    losses: list[Loss] = []
    if recipe.kept_share(*image.size) < LEAST_KEPT:
        losses.append("cropped")
    if was_deep and not recipe.as_viewed:
        losses.append("clipped")
    elif was_deep and recipe.value_range is None:
        losses.append("no range")
    return losses


def describe_losses(losses: Counter[Loss], n_images: int) -> list[str]:
    """Return a warning for each loss that matters among this many images."""
    return [
        _MESSAGES[loss].format(f"{count:,} of the {n_images:,} images")
        for loss, count in losses.items()
        if loss != "cropped" or count > TOLERATED_CROPPED * n_images
    ]
