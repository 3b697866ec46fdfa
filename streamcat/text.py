"""Showing users' text safely."""


def printable(text: str) -> str:
    """The text with control characters spelled out, which neither XML nor a terminal can hold."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def printable_lines(text: str) -> str:
    """The same for a message of several lines."""
    return "\n".join(map(printable, text.split("\n")))


def counted(number: int, noun: str, plural: str = "") -> str:
    """Such as "1 entity" or "1,200 events"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"
