"""What a basket and a set of offers are: values that have several items."""

import ast
import json
import re
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any

from streamcat.values.labels import as_text
from streamcat.values.limits import MAX_ITEMS
from streamcat.values.plain import Unusable, is_several, plain, shown, unwrapped

TOO_MANY = f"has more items than the limit of {MAX_ITEMS:,}"

# A list as Python or NumPy writes it, which is what pandas leaves in a CSV file.
_ITEM = re.compile(
    r"""(?:'(?:[^'\\]|\\[\\'ntrxuU])*+'|"(?:[^"\\]|\\[\\ntrxuU])*+"|-?\d++\.?+\d*+|None|nan)"""
)
_LIST = re.compile(rf"\s*\[\s*{_ITEM.pattern}(?:(?:\s*,\s*|\s+){_ITEM.pattern})*+\s*\]\s*")


def as_basket(value: Any) -> list[str] | None:
    """The distinct items in their order, or None if there are none. Each is a label.

    >>> as_basket(["tea", 7, None, "tea"]), as_basket("tea"), as_basket('["a", "b"]'), as_basket([])
    (['tea', '7'], ['tea'], ['a', 'b'], None)
    """
    listed = as_list(value)
    items = dict.fromkeys(map(as_text, [value] if listed is None else listed))
    items.pop(None, None)
    if len(items) > MAX_ITEMS:
        raise Unusable(f"the basket {TOO_MANY}")
    return list(items) or None  # type: ignore[arg-type]


def as_list(value: Any) -> Collection[Any] | None:
    """The members of a list, a set, an array or the text of one. None for a single value."""
    if type(value) is list:
        return value
    value = unwrapped(value)
    if isinstance(value, str):
        if value.lstrip().startswith("["):
            with suppress(ValueError, RecursionError):
                return list(json.loads(value))
            if _LIST.fullmatch(value):
                with suppress(ValueError, SyntaxError):
                    return [
                        ast.literal_eval(item) for item in _ITEM.findall(value) if item != "nan"
                    ]
        return None
    if isinstance(value, set | frozenset):  # whose order differs from run to run
        return sorted(value, key=str)
    several = is_several(value)
    return value if several and not isinstance(value, Mapping | bytes | bytearray) else None


def sendable(value: Any) -> Any:
    """Like `plain`, but an array, a set or a map stays one, for the service to read."""
    if isinstance(value, Mapping):
        return dict(value)
    listed = as_list(value)
    return plain(value) if listed is None else list(listed)


def as_offers(value: Any, read: Callable[[Any], float]) -> dict[str, float] | None:
    """A number for each label that has one, or None if none has."""
    if not isinstance(value, Mapping):
        if unwrapped(value) is None:
            return None
        raise Unusable(f"{shown(value)} is not a map from labels to numbers")
    pairs = ((as_text(label), read(number)) for label, number in value.items())
    offers = {label: number for label, number in pairs if label and number == number}
    if len(offers) > MAX_ITEMS:
        raise Unusable(f"the map {TOO_MANY}")
    return offers or None
