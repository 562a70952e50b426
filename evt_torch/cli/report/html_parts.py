"""What the pages share: their style, and pictures that stand in the file itself."""

from base64 import b64encode
from html import escape
from importlib.resources import files
from io import BytesIO
from pathlib import Path
from string import Template

from PIL import ImageOps

from ...inputs.images import UnreadableImage, read_for_display

THUMBNAIL = (192, 192)


def fill_template(template: str, /, **parts: str) -> str:
    """Return the page in the file `template`, with its style and these `parts` filled in."""
    folder = files(__package__)
    style = folder.joinpath("style.css").read_text("utf-8")
    return Template(folder.joinpath(template).read_text("utf-8")).substitute(parts, style=style)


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
