"""An image file as a viewer would show it, in 8-bit RGB, also where it has more bits."""

import re
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from io import BytesIO
from os import PathLike
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from ..._environment import install_command
from ..preprocessing import ValueRange

DECODING_THREAD = "evt_torch-decoding"  # its name
MAX_PIXELS = 80_000_000  # just below where Pillow warns of a decompression bomb
# Pillow goes by content, and would hand a PostScript file named .jpg to Ghostscript.
_FORMATS = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "GIF", "PPM", "JPEG2000", "AVIF", "HEIF")


USUAL_WHITES = (1, 255, 65535)
LEAST_USED = 0.25  # of a usual range; with less, too few of the 256 grey levels would be left
OVERSHOOT = 0.1  # of a usual range, by which filters or noise may pass its ends
STRAY_PERCENT = 0.1  # of an image's pixels at either end, which may be dead or hot
MARGIN = 0.25  # of the fitted values' span on either side, so that new extremes still show
_SIXTEEN_BIT_COLOUR = re.compile(r"(RGB[AX]?;16)([BLN])")
_JPEG_START = b"\xff\xd8"
_JPEG_END = b"\xff\xd9"
_PILLOW = re.compile(r"PIL\.")  # its modules
_SIXTEEN_BIT_GREY_AND_ALPHA = "LA;16B"

_TURNS = {  # that set an image upright, by its EXIF orientation
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
SIDEWAYS = (5, 6, 7, 8)  # the orientations that swap the width and the height


class UnreadableImage(ValueError):
    """An image file cannot be decoded. The message says why."""


def is_path(item: Any) -> TypeGuard[str | PathLike[str]]:
    return isinstance(item, str | PathLike)


def is_file(item: Any) -> bool:
    """Return whether `item` is the path of a plain file, which a pipe is not."""
    with suppress(OSError):  # as for too long a name
        return is_path(item) and Path(item).is_file()
    return False


def is_frame(item: Any) -> bool:
    """Return whether `item` is a uint8 array `(height, width, channels)`."""
    is_bytes = isinstance(item, np.ndarray) and item.dtype == np.uint8 and item.ndim == 3
    return is_bytes and item.shape[2] in (1, 3, 4)


def in_memory(item: Any) -> Any:
    """Return a file object's whole content, as it may be closed later, and other images as such."""
    if isinstance(item, bytearray | memoryview):
        return bytes(item)
    if not hasattr(item, "read"):
        return item
    with suppress(AttributeError, OSError):  # a stream is read from where it is
        item.seek(0)
    content = item.read()
    if not isinstance(content, bytes):
        raise TypeError(f"{item} gives text; open it with the mode 'rb'")
    return content


def name_of(item: Any) -> str:
    """Return what a message calls an image."""
    return str(item) if is_path(item) else "an image in memory"


def with_jpeg_ending(item: Any) -> Any:
    """Return a JPEG's content and an end mark, up to which a truncated one is filled with grey."""
    content = item
    if is_file(item):
        with suppress(OSError):  # `opened` will say why
            content = Path(item).read_bytes()
    is_jpeg = isinstance(content, bytes) and content.startswith(_JPEG_START)
    return content + _JPEG_END if is_jpeg else item


def read_for_display(path: Path) -> Image.Image:
    """Return the file's image in RGB. One of more than 8 bits is scaled by its own values."""
    with opened(path) as image:
        if is_deep(image):
            values = deep_values(image)
            own = extremes(values)
            image = _scaled(image, values, own and choose_range([own]))
        return as_rgb(image, as_viewed=True)


@contextmanager
def opened(item: Any) -> Iterator[Image.Image]:
    """Yield the image, not yet decoded. An error on a file or on bytes is an `UnreadableImage`."""
    if is_frame(item):
        item = Image.fromarray(item[..., 0] if item.shape[2] == 1 else item)
    if isinstance(item, Image.Image):
        _load_if_sideways_tiff(item)
        yield item
        return
    file = Path(item) if is_path(item) else BytesIO(in_memory(item))
    if isinstance(file, Path) and not is_file(file):
        raise UnreadableImage("not a file, or a broken link")
    has_heif = _load_decoders()
    try:
        formats = [name for name in _FORMATS if name in Image.OPEN]
        with _without_pillows_warnings(), Image.open(file, formats=formats) as image:
            if image.width * image.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            _load_if_sideways_tiff(image)
            yield image
    except Image.DecompressionBombError:
        raise UnreadableImage(f"over {MAX_PIXELS:,} pixels; scale it down") from None
    except UnidentifiedImageError:
        if isinstance(file, Path) and file.suffix.lower() in (".heic", ".heif") and not has_heif:
            raise UnreadableImage(f"HEIC needs {install_command('heic')}") from None
        raise UnreadableImage("damaged, or of a type that Pillow cannot read") from None
    except Exception as error:  # decoders raise many types on damaged data
        reason = str(error) or type(error).__name__
        if "file is truncated" in reason:
            reason += "; allow_truncated=True reads the part of a JPEG that is there"
        raise UnreadableImage(reason) from error


def _load_if_sideways_tiff(image: Any) -> None:
    """Decode such a file without mapping it, as Pillow would map it with its sides swapped."""
    is_mappable = image.format == "TIFF" and image.tile and not _has_hidden_bits(image)
    if is_mappable and orientation_of(image) in SIDEWAYS:
        filename = image.filename
        image.filename = ""
        try:
            image.load()
        finally:
            image.filename = filename


def orientation_of(image: Image.Image) -> int:
    """Return the image's EXIF orientation. As in a viewer, a damaged one counts as upright."""
    with suppress(Exception):  # Pillow raises many types on odd metadata
        orientation = image.getexif().get(ExifTags.Base.Orientation)
        if orientation in _TURNS:
            return int(orientation)
    return 1


def _upright(image: Image.Image) -> Image.Image:
    """Return the image turned by its tag. `exif_transpose` rewrites all tags, and fails on some."""
    image.load()  # which turns a TIFF, and drops its tag
    turn = _TURNS.get(orientation_of(image))
    if turn is None:
        return image
    turned = image.transpose(turn)
    # Without the metadata, by which a user's own step would turn it again.
    turned.info = {key: x for key, x in image.info.items() if key == "transparency"}
    return turned


@contextmanager
def _without_pillows_warnings() -> Iterator[None]:
    """Hide the warnings of odd metadata, and of a size that is checked anyway."""
    if threading.current_thread().name.startswith(DECODING_THREAD):
        # Filters belong to the whole process, so restoring them here could undo another thread's.
        # Any change to them also has warnings that were shown once shown again.
        if list(warnings.filters[:1]) != [("ignore", None, Warning, _PILLOW, 0)]:
            warnings.filterwarnings("ignore", module=_PILLOW.pattern)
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
        image = _scaled(image, deep_values(image), value_range)
    image = _upright(image)
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")


def _scaled(image: Image.Image, values: np.ndarray, value_range: ValueRange | None) -> Image.Image:
    """Return the `values` of a deep `image` in 8 bits, with its EXIF orientation."""
    scaled = to_eight_bits(values, value_range or guess_range(values, image.mode))
    scaled.getexif()[ExifTags.Base.Orientation] = orientation_of(image)
    return scaled


def is_image_file(path: Path) -> bool:
    """Return whether the file starts as an image does."""
    with suppress(UnreadableImage), opened(path):
        return True
    return False


def is_deep(image: Image.Image) -> bool:
    """Return whether the image has more than 8 bits in a channel."""
    return image.mode.startswith(("I", "F")) or _has_hidden_bits(image)


def deep_values(image: Image.Image) -> np.ndarray:
    """Return the values of a deep image as floats, `(height, width)` or with 3 colours last."""
    if not _has_hidden_bits(image):
        return np.asarray(image, dtype=np.float32)
    if image.format == "PPM":
        return _ppm_values(image)
    colour_mode = _SIXTEEN_BIT_COLOUR.fullmatch(_raw_mode(image))
    if colour_mode is None:  # grey and alpha, whose four bytes can be read as four channels
        channels = _read_as(image, "RGBA")
        return 256 * channels[..., 0] + channels[..., 1]
    # Pillow keeps only the high bytes. Told the other byte order, it keeps the low ones.
    order = colour_mode[2].replace("N", sys.byteorder[0].upper())
    low = _read_as(image, colour_mode[1] + ("L" if order == "B" else "B"))
    return (256 * np.asarray(image, dtype=np.float32) + low)[..., :3]


def to_eight_bits(values: np.ndarray, value_range: ValueRange) -> Image.Image:
    """Return an image in which `value_range` goes from black to white. NaN is black."""
    black, white = value_range
    levels = (np.nan_to_num(values, nan=black).clip(black, white) - black) * (255 / (white - black))
    return Image.fromarray(levels.round().astype(np.uint8))


def guess_range(values: np.ndarray, mode: str) -> ValueRange:
    """Return a range for one image alone, as heads that have saved none were fitted with."""
    highest = np.nan_to_num(values).max()
    fitting = [white for white in USUAL_WHITES if mode == "F" and highest <= white]
    return 0, min(fitting, default=USUAL_WHITES[-1])


def extremes(values: np.ndarray) -> ValueRange | None:
    """Return an image's lowest and highest value, but for stray pixels; None if none is finite."""
    finite = values[np.isfinite(values)]
    if finite.size == 0:
        return None
    return np.percentile(finite, [STRAY_PERCENT, 100 - STRAY_PERCENT]).tolist()


def choose_range(all_extremes: Sequence[ValueRange]) -> ValueRange:
    """Return one range for images with these `extremes`: a usual one, if they fill it well."""
    lows, highs = zip(*all_extremes, strict=True)
    # One image in a hundred may be broken, and must not crush the others.
    low = float(np.percentile(lows, 1, method="higher"))
    high = float(np.percentile(highs, 99, method="lower"))
    for white in USUAL_WHITES:
        is_within = low >= -OVERSHOOT * white and high <= (1 + OVERSHOOT) * white
        if is_within and high - low >= LEAST_USED * white:
            return 0, white
    margin = MARGIN * (high - low) or 1
    return low - margin, high + margin


def _has_hidden_bits(image: Any) -> bool:
    """Return whether Pillow would cut a file's 16 bits down to 8, and has not yet done so."""
    is_in_memory = isinstance(getattr(image, "fp", None), BytesIO)
    if not (getattr(image, "tile", None) and (is_in_memory or getattr(image, "filename", None))):
        return False
    if image.format == "PPM":
        decoder, _, _, options = image.tile[0]
        return image.mode == "RGB" and decoder != "raw" and options[-1] > 255
    raw_mode = _raw_mode(image)
    return raw_mode == _SIXTEEN_BIT_GREY_AND_ALPHA or bool(_SIXTEEN_BIT_COLOUR.fullmatch(raw_mode))


def _raw_mode(image: Any) -> str:
    """Return how the file lays out its pixels."""
    options = image.tile[0][3]
    return str(options[0] if isinstance(options, tuple) and options else options)


def _content(image: Any) -> bytes:
    return Path(image.filename).read_bytes() if image.filename else image.fp.getvalue()


def _read_as(image: Any, raw_mode: str) -> np.ndarray:
    """Decode the image's file again, as if its pixels had this layout."""
    with Image.open(BytesIO(_content(image))) as again:
        again.tile = [_with_raw_mode(tile, raw_mode) for tile in again.tile]
        return np.asarray(again, dtype=np.float32)


def _ppm_values(image: Any) -> np.ndarray:
    """Return the colours of a 16-bit PPM file, on the scale that Pillow gives to a grey one."""
    decoder, _, offset, options = image.tile[0]
    if decoder != "ppm":
        raise UnreadableImage("16-bit colours written as text; save it as binary PPM or as PNG")
    values = np.frombuffer(_content(image), ">u2", 3 * image.height * image.width, offset=offset)
    white = options[-1]
    return values.reshape(image.height, image.width, 3) * np.float32(USUAL_WHITES[-1] / white)


def _with_raw_mode(tile: Any, raw_mode: str) -> Any:
    options = raw_mode if isinstance(tile[3], str) else (raw_mode, *tile[3][1:])
    return tile._replace(args=options) if hasattr(tile, "_replace") else (*tile[:3], options)
