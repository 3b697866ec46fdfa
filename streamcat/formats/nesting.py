"""Flattening nested JSON or MessagePack records, so that each value has a column's name."""

from typing import Any

from streamcat.formats.limits import MAX_NESTING

TOO_DEEP = f"nested deeper than the limit of {MAX_NESTING} levels"
_NESTED = (dict, list, tuple)
# MongoDB wraps each typed value in an object with one of these keys.
_TYPE_TAGS = {"$date", "$oid", "$numberInt", "$numberLong", "$numberDouble", "$numberDecimal"}


def flatten(record: dict[Any, Any]) -> dict[str, Any]:
    """Name nested values `outer.inner`, and those under `channels` by their channel alone."""
    flat: dict[str, Any] = {}
    _flatten_into(flat, record, "", 1)
    channels = record.get("channels")
    if isinstance(channels, dict):
        for name, entry in channels.items():
            flat[str(name)] = entry.get("value", entry) if isinstance(entry, dict) else entry
    return flat


def _flatten_into(flat: dict[str, Any], value: Any, prefix: str, depth: int) -> None:
    if depth > MAX_NESTING:
        raise RecursionError
    for key, item in value.items() if isinstance(value, dict) else (("", v) for v in value):
        while isinstance(item, dict) and len(item) == 1 and next(iter(item)) in _TYPE_TAGS:
            (item,) = item.values()
        if isinstance(item, _NESTED):
            _flatten_into(
                flat if isinstance(item, dict) else {}, item, f"{prefix}{key}.", depth + 1
            )
        flat[f"{prefix}{key}"] = item
