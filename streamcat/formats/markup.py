"""HTML and SVG in which all text is escaped unless `tag` made it."""

import html
from collections.abc import Iterable, Sequence
from typing import Any

from streamcat.text import printable

__all__ = ["Markup", "shortened", "table", "tag"]


class Markup(str):
    """Text that is already HTML."""

    __slots__ = ()


def tag(name: str, /, *children: Any, **attributes: Any) -> Markup:
    """An element. `"p.note"` has a class, lists of children are flattened, and None is left out.

    >>> tag("p.note", "a < b", [tag("b", 2)], aria_label='"')
    '<p class="note" aria-label="&quot;">a &lt; b<b>2</b></p>'
    """
    name, *classes = name.split(".")
    named = {"class": " ".join(filter(None, classes)) or None} | attributes
    written = "".join(
        f' {key.replace("_", "-")}="{_escaped(value)}"'
        for key, value in named.items()
        if value is not None
    )
    return Markup(f"<{name}{written}>{_escaped(children)}</{name}>")


def table(headings: Sequence[str], rows: Iterable[Sequence[Any]], numeric: range) -> Markup:
    """A table that scrolls sideways if it must. The `numeric` columns align right."""

    def line(cell: str, items: Sequence[Any]) -> Markup:
        return tag("tr", [tag(cell + ".number" * (i in numeric), x) for i, x in enumerate(items)])

    body = tag("tbody", [line("td", row) for row in rows])
    return tag("div.scroll", tag("table", tag("thead", line("th", headings)), body))


def shortened(text: str, most: int) -> str:
    """At most so many characters, keeping both ends, since names often differ only in one."""
    text, half = printable(text), most // 2
    return text if len(text) <= most else f"{text[:half]}…{text[half + 1 - most :]}"


def _escaped(child: Any) -> str:
    if isinstance(child, Markup):
        return child
    if isinstance(child, list | tuple):
        return "".join(map(_escaped, child))
    if isinstance(child, float):
        return f"{child:.2f}".rstrip("0").rstrip(".")
    return "" if child is None else html.escape(printable(str(child)))
