"""JSON's bytes as Python's values, quickly."""

import gc
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import orjson

from streamcat.formats.messages.content import Unreadable
from streamcat.formats.nesting import TOO_DEEP

# Every digit becomes 0, and whatever may come before a whole number becomes a space.
_SHAPES = bytes.maketrans(b"123456789:,[-\t\r\n", b"0" * 9 + b" " * 7)


def has_long_number(data: bytes) -> bool:
    """Whether it may hold a whole number past 64 bits, such as an id, which orjson would round."""
    return b" " + b"0" * 20 in data.translate(_SHAPES)


@contextmanager
def collector_paused() -> Iterator[None]:
    """Parsed JSON has no cycles, and searching it for them would take as long as reading it."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def parse_json(data: bytes) -> Any:
    """Raises `Unreadable`. Python's own parser also takes NaN, a byte-order mark and UTF-16."""
    if not has_long_number(data):
        with suppress(orjson.JSONDecodeError):
            return orjson.loads(data)
    try:
        return json.loads(data)
    except json.JSONDecodeError as error:
        why = f"{error.msg.removesuffix(' at')} at character {error.pos + 1}"
    except UnicodeDecodeError:
        why = "it is not UTF-8"
    except ValueError:
        why = "a number is too long"
    except RecursionError:
        why = TOO_DEEP
    raise Unreadable(f"not JSON: {why}")
