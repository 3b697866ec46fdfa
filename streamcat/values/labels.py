"""What a label is. An entity's name follows the same rule."""

from typing import Any

from streamcat.values.limits import MAX_TEXT_BYTES
from streamcat.values.plain import Plain, Unusable, plain

TOO_LONG = f"is longer than the limit of {MAX_TEXT_BYTES:,} bytes"

_LARGEST_WHOLE = 10**18  # that is written out in digits


def as_text(value: Any) -> str | None:
    """The text without surrounding spaces, or None for a missing value."""
    if type(value) is str:
        if value.isascii() and len(value) <= MAX_TEXT_BYTES:
            return value.strip() or None
    elif type(value) is int and abs(value) < _LARGEST_WHOLE:
        return str(value)
    elif value is None or (value := spelled(plain(value))) is None:
        return None
    text = value.strip()
    try:
        size = len(text.encode())
    except UnicodeEncodeError:
        raise Unusable("the text is not valid Unicode") from None
    if size > MAX_TEXT_BYTES:
        raise Unusable(f"the text {TOO_LONG}")
    return text or None


def are_labels(values: list[Any]) -> bool:
    """Whether `as_text` would change none of them, told without a Python step for each."""
    try:
        trimmed = list(map(str.strip, values))
        "".join(values).encode()
    except (TypeError, UnicodeEncodeError):
        return False
    short = max(map(len, values), default=0) <= MAX_TEXT_BYTES // 4
    return trimmed == values and short and all(values)


def spelled(value: Plain) -> str | None:
    """Plain data as JSON writes it, but 3.0 is `3`: tables turn whole numbers into floats."""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float) and value.is_integer() and abs(value) < _LARGEST_WHOLE:
        return str(int(value))
    return None if value is None else str(value)
