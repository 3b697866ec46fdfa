"""Showing users' text safely."""


def printable(text: str) -> str:
    """The text with control characters spelled out, which neither XML nor a terminal can hold."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def printable_lines(text: str) -> str:
    """The same for a message of several lines."""
    return "\n".join(map(printable, text.split("\n")))
