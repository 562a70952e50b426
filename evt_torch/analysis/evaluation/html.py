"""What the pages share: their frame and style, and pictures that stand in the file itself."""

from base64 import b64encode
from collections.abc import Iterable
from html import escape
from importlib.resources import files
from io import BytesIO
from os import PathLike
from pathlib import Path
from string import Template

from PIL import ImageOps

from ...data import UnreadableImage, find_images, read_for_display
from .subject import ReportSubject

THUMBNAIL = (192, 192)


class FittedImages:
    """Finds the image behind each position in a head's bank.

    `train` is the fitted folder, if it has moved or the head does not record it.
    """

    def __init__(self, subject: ReportSubject, train: str | PathLike[str] | None) -> None:
        recorded = subject.training
        self.class_names = subject.classes.class_names()
        self.root = Path(train or (recorded.root if recorded else ""))
        self.files = recorded.files if recorded else []
        if recorded or train is None:
            return
        # A loader of an unshuffled `ImageFolder` reads the folder in this same order.
        self.files = [x.relative_to(self.root).as_posix() for x in find_images(self.root).images]
        n_rows = subject.detector.history.n_rows
        if len(self.files) != n_rows:
            raise ValueError(
                f"{train} holds {len(self.files):,} images but the head was given {n_rows:,}; "
                "give the same folder that was fitted with train=, or leave that out"
            )

    def thumbnail(self, position: int, label: int) -> str:
        """Return the HTML of the image at this `position`, which has this `label`."""
        if position >= len(self.files):
            return thumbnail(None, self.class_names[label], f"row {position}")
        file = Path(self.files[position])  # that of a taught image is whole
        name = file.name if file.is_absolute() else self.files[position]
        return thumbnail(self.root / file, self.class_names[label], name)


def whole_page(title: str, verdict: Iterable[str], body: str) -> str:
    """Return a styled page that opens with a `title` and the lines of a `verdict`, both as text."""
    return fill_template(
        "frame.html",
        title=escape(title),
        style=_read("style.css"),
        verdict="\n".join(f"<p>{escape(line)}</p>" for line in verdict),
        body=body,
    )


def fill_template(template: str, /, **parts: str) -> str:
    """Return the HTML in the file `template`, with these `parts` filled in."""
    return Template(_read(template)).substitute(parts)


def _read(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")


def picture(data: BytesIO, kind: str, description: str) -> str:
    source = f"data:image/{kind};base64,{b64encode(data.getvalue()).decode()}"
    return f'<img src="{source}" alt="{escape(description)}">'


def thumbnail(path: Path | None, title: str, name: str) -> str:
    """Return the HTML of one image with its caption, or of a box if the file is missing."""
    shown = '<div class="missing">file not found; give the training folder</div>'
    try:
        if path is not None:
            jpeg = BytesIO()
            ImageOps.pad(read_for_display(path), THUMBNAIL, color="#eee").save(jpeg, "JPEG")
            shown = picture(jpeg, "jpeg", name)
    except (UnreadableImage, ValueError):  # the latter for a strip too thin to scale
        pass
    return f"<figure>{shown}<figcaption><b>{escape(title)}</b>{escape(name)}</figcaption></figure>"
