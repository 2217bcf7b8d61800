"""HTML in which any plain string is text. Only `Markup`, which is made here, passes unescaped."""

import base64
import html
import io
from collections.abc import Iterable, Sequence

from matplotlib.figure import Figure
from PIL import Image

DPI = 110


class Markup(str):
    """Finished HTML."""


def tag(name: str, /, *children: str, **attributes: str) -> Markup:
    """An element. An attribute's trailing underscore, as in `class_`, is dropped."""
    words = [f'{key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items()]
    opening = f"<{' '.join([name, *words])}>"
    if name in ("img", "meta"):
        return Markup(opening)
    inside = "".join(part if isinstance(part, Markup) else html.escape(part) for part in children)
    return Markup(f"{opening}{inside}</{name}>" + ("" if name in ("a", "b") else "\n"))


def note(text: str) -> Markup:
    """A paragraph of explanation."""
    return tag("p", text, class_="note")


def table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> Markup:
    """A table that scrolls sideways on a narrow screen."""
    head = tag("thead", tag("tr", *(tag("th", column) for column in columns)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body), class_="wide")


def image(figure: Figure, description: str) -> Markup:
    """The figure, embedded as a PNG of 256 colours, which is a third of the size."""
    figure.savefig(full := io.BytesIO(), format="png", dpi=DPI, pil_kwargs={"compress_level": 0})
    with Image.open(full) as drawn:
        small = drawn.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    small.save(packed := io.BytesIO(), format="png")
    source = "data:image/png;base64," + base64.b64encode(packed.getvalue()).decode()
    return tag("img", src=source, alt=description)


def fold(title: str, *children: str, unfolded: bool = False) -> Markup:
    """A part that the reader opens."""
    return tag("details", tag("summary", title), *children, **({"open": ""} if unfolded else {}))
