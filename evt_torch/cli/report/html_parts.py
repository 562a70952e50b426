"""What the pages share: their frame and style, and pictures that stand in the file itself."""

from base64 import b64encode
from collections.abc import Iterable
from html import escape
from importlib.resources import files
from io import BytesIO
from pathlib import Path
from string import Template

from PIL import ImageOps

from ...data.images import UnreadableImage, read_for_display

THUMBNAIL = (192, 192)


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
    shown = '<div class="missing">not found; see --train</div>'
    try:
        if path is not None:
            jpeg = BytesIO()
            ImageOps.pad(read_for_display(path), THUMBNAIL, color="#eee").save(jpeg, "JPEG")
            shown = picture(jpeg, "jpeg", name)
    except (UnreadableImage, ValueError):  # the latter for a strip too thin to scale
        pass
    return f"<figure>{shown}<figcaption><b>{escape(title)}</b>{escape(name)}</figcaption></figure>"
