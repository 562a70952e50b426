"""An image file as a viewer would show it, in 8-bit RGB."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from os import PathLike
from pathlib import Path

from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from ..._support.extras import install_command
from .depth import (
    ValueRange,
    choose_range,
    deep_values,
    extremes,
    guess_range,
    is_deep,
    to_eight_bits,
)

DECODING_THREAD = "evt_torch-decoding"  # its name
MAX_PIXELS = 80_000_000  # just below where Pillow warns of a decompression bomb
# Pillow goes by content, and would hand a PostScript file named .jpg to Ghostscript.
_FORMATS = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "GIF", "PPM", "JPEG2000", "AVIF", "HEIF")


class UnreadableImage(ValueError):
    """Its message says what is wrong with the file."""


def read_image(
    path: Path, as_viewed: bool = True, value_range: ValueRange | None = None
) -> Image.Image:
    """Return the file's image as `as_rgb` converts it, or raise `UnreadableImage`."""
    with opened(path) as image:
        return as_rgb(image, as_viewed, value_range)


def read_for_display(path: Path) -> Image.Image:
    """Return the file's image in RGB. One of more than 8 bits is scaled by its own values."""
    with opened(path) as image:
        own = extremes(deep_values(image)) if is_deep(image) else None
    return read_image(path, value_range=own and choose_range([own]))


@contextmanager
def opened(path: str | PathLike[str] | Image.Image) -> Iterator[Image.Image]:
    """Yield the image, not yet decoded. An error on a file becomes `UnreadableImage`."""
    if isinstance(path, Image.Image):
        yield path
        return
    path = Path(path)
    if not path.is_file():
        raise UnreadableImage("not a file, or a broken link")
    has_heif = _load_decoders()
    try:
        formats = [name for name in _FORMATS if name in Image.OPEN]
        with _without_pillows_warnings(), Image.open(path, formats=formats) as image:
            if image.width * image.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            yield image
    except Image.DecompressionBombError:
        raise UnreadableImage(f"over {MAX_PIXELS:,} pixels; scale it down") from None
    except UnidentifiedImageError:
        if path.suffix.lower() in (".heic", ".heif") and not has_heif:
            raise UnreadableImage(f"HEIC needs {install_command('heic')}") from None
        raise UnreadableImage("damaged, or of a type that Pillow cannot read") from None
    except Exception as error:  # decoders raise many types on damaged data
        raise UnreadableImage(str(error) or type(error).__name__) from error


@contextmanager
def _without_pillows_warnings() -> Iterator[None]:
    """Hide the warnings of odd metadata, and of a size that is checked anyway."""
    if threading.current_thread().name.startswith(DECODING_THREAD):
        # Filters belong to the whole process, so restoring them here could undo another thread's.
        warnings.filterwarnings("ignore", module=r"PIL\.")
        yield
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@cache
def _load_decoders() -> bool:
    """Load Pillow's decoders, and return whether HEIC is among them."""
    Image.init()
    with suppress(ImportError):
        import_module("pillow_heif").register_heif_opener()
    return "HEIF" in Image.OPEN


def as_rgb(
    image: Image.Image, as_viewed: bool, value_range: ValueRange | None = None
) -> Image.Image:
    """Return a copy in 8-bit RGB.

    If `as_viewed`, it is upright by its EXIF tag, on white where it is transparent, and scaled down
    from any more bits by `value_range`. Otherwise it is as torchvision's `ImageFolder` reads it.
    """
    if not as_viewed:
        return image.convert("RGB")
    # With no range, 16-bit colours keep their high bytes. `convert` would clip greys at 255.
    if is_deep(image) and (value_range is not None or not image.mode.startswith("RGB")):
        values = deep_values(image)
        orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
        image = to_eight_bits(values, value_range or guess_range(values, image.mode))
        image.getexif()[ExifTags.Base.Orientation] = orientation
    image = ImageOps.exif_transpose(image)
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")
