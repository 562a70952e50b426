"""An image file as a viewer would show it, in 8-bit RGB."""

import warnings
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from ..._support.extras import install_command

MAX_PIXELS = 80_000_000  # just below where Pillow warns of a decompression bomb
FLOAT_WHITES = (1, 255)
SIXTEEN_BIT_WHITE = 65535
# Pillow goes by content, and would hand a PostScript file named .jpg to Ghostscript.
_FORMATS = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "GIF", "PPM", "JPEG2000", "AVIF", "HEIF")


class UnreadableImage(ValueError):
    """Its message says what is wrong with the file."""


def read_image(path: Path, as_viewed: bool = True) -> Image.Image:
    """Return the file's image as `as_rgb` converts it, or raise `UnreadableImage`."""
    if not path.is_file():
        raise UnreadableImage("not a file, or a broken link")
    has_heif = _load_decoders()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of odd metadata, and of the size checked below
            with Image.open(path, formats=[f for f in _FORMATS if f in Image.OPEN]) as image:
                if image.width * image.height > MAX_PIXELS:
                    raise Image.DecompressionBombError
                return as_rgb(image, as_viewed)
    except Image.DecompressionBombError:
        raise UnreadableImage(f"over {MAX_PIXELS:,} pixels; scale it down") from None
    except UnidentifiedImageError:
        if path.suffix.lower() in (".heic", ".heif") and not has_heif:
            raise UnreadableImage(f"HEIC needs {install_command('heic')}") from None
        raise UnreadableImage("damaged, or of a type that Pillow cannot read") from None
    except Exception as error:  # decoders raise many types on damaged data
        raise UnreadableImage(str(error) or type(error).__name__) from error


@cache
def _load_decoders() -> bool:
    """Load Pillow's decoders, and return whether HEIC is among them."""
    Image.init()
    with suppress(ImportError):
        import_module("pillow_heif").register_heif_opener()
    return "HEIF" in Image.OPEN


def _white_level(values: np.ndarray, mode: str) -> int:
    """Return the value that stands for white. Floats take the first usual range that fits."""
    for white in FLOAT_WHITES if mode == "F" else ():
        if values.max() <= white:
            return white
    return SIXTEEN_BIT_WHITE


def as_rgb(image: Image.Image, as_viewed: bool) -> Image.Image:
    """Return a copy in 8-bit RGB.

    If `as_viewed`, it is upright by its EXIF tag, on white where it is transparent, and scaled down
    from 16 bits. Otherwise it is as torchvision's `ImageFolder` would read it.
    """
    if not as_viewed:
        return image.convert("RGB")
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith(("I", "F")):  # `convert` would clip these at 255
        values = np.nan_to_num(np.asarray(image, dtype=np.float32))
        grey = values * (255 / _white_level(values, image.mode))
        image = Image.fromarray(grey.round().clip(0, 255).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")
