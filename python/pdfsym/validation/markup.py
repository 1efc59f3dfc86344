"""HTML in which text stays text: whatever is not `Html` is escaped."""

import base64
import html
import io
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Html(str):
    """Markup that is known to be safe."""


def joined(*parts: object) -> Html:
    """Put markup and text one after another."""
    return Html("".join(x if isinstance(x, Html) else html.escape(str(x)) for x in parts))


def tag(name: str, /, *parts: object, **attributes: str) -> Html:
    """Return an element. An attribute's name may end in _, as `class_` must."""
    pairs = "".join(f' {key.rstrip("_")}="{html.escape(x)}"' for key, x in attributes.items())
    closing = "" if name in ("img", "meta", "br", "link") else f"{joined(*parts)}</{name}>"
    return Html(f"<{name}{pairs}>{closing}")


def table(header: Sequence[object], rows: Iterable[Sequence[object]], kind: str = "") -> Html:
    """Return a table that scrolls sideways on a narrow screen."""
    head = tag("thead", tag("tr", *(tag("th", cell) for cell in header))) if header else ""
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body, class_=kind), class_="wide")


def data_address(kind: str, content: bytes) -> str:
    """Return an address that holds its own file."""
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def picture(name: str, figure: "Figure", caption: str) -> Html:
    """Return a figure as a vector image, with a link that saves it."""
    from matplotlib import rc_context

    file = io.BytesIO()
    with rc_context({"svg.hashsalt": name}):  # so that a report can be made again byte for byte
        figure.savefig(file, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    address = data_address("image/svg+xml", file.getvalue())
    link = tag("a", "Save as SVG.", href=address, download=f"{name}.svg")
    return tag(
        "figure", tag("img", src=address, alt=caption), tag("figcaption", caption, " ", link)
    )
