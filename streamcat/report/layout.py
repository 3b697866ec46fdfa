"""The frame that the reports share: one HTML file with no script, which loads nothing."""

from pathlib import Path
from typing import Any

from streamcat.formats.markup import Markup, tag

_STATIC = Path(__file__).with_name("static")
_HEAD = Markup(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; style-src'
    " 'unsafe-inline'\">"
)


def document(kind: str, log_name: str, lead: str, main: Any, footer: str) -> str:
    """A whole page, of a `kind` such as "replay report"."""
    styles = "".join((_STATIC / name).read_text("utf-8") for name in ("theme.css", "report.css"))
    head = tag("head", _HEAD, tag("title", f"{log_name} · streamcat"), tag("style", Markup(styles)))
    header = tag("header", tag("p.note", f"streamcat {kind}"), tag("h1", log_name), tag("p", lead))
    body = tag("body", header, tag("main", main), tag("footer", footer))
    return f"<!doctype html>\n{tag('html', head, body, lang='en')}\n"


def section(title: str, note: str | None, body: Any, anchor: str | None = None) -> Markup:
    """A card with a heading."""
    heading = tag("div.heading", tag("h2", title), note and tag("span.note", note))
    return tag("section.card", heading, body, id=anchor)


def warning_list(messages: list[str]) -> Markup | None:
    """Warnings, which stand out on a screen and on paper."""
    return tag("ul.warnings", [tag("li", text) for text in messages]) if messages else None
