"""Flattening nested JSON or MessagePack records, so that each value has a column's name."""

from typing import Any

from streamcat.formats.limits import MAX_NESTING, MAX_ROW_BYTES

TOO_DEEP = f"nested deeper than the limit of {MAX_NESTING} levels"
# MongoDB wraps each typed value in an object with one of these keys.
_TYPE_TAGS = {"$date", "$oid", "$numberInt", "$numberLong", "$numberDouble", "$numberDecimal"}


def flatten(record: dict[Any, Any]) -> dict[str, Any]:
    """Name nested values `outer.inner`, and those under `channels` by their channel alone.

    A list of objects also gives a list for each of their keys.

    >>> flatten({"lines": [{"sku": "a"}, {"sku": "b"}]})["lines.sku"]
    ['a', 'b']
    """
    flat: dict[str, Any] = {}
    _flatten_into(flat, record, "", 1)
    channels = record.get("channels")
    if isinstance(channels, dict):
        for name, entry in channels.items():
            flat[str(name)] = entry.get("value", entry) if isinstance(entry, dict) else entry
    return flat


def _flatten_into(flat: dict[str, Any], value: dict[Any, Any], prefix: str, depth: int) -> None:
    if depth > MAX_NESTING:
        raise RecursionError
    for key, item in value.items():
        while isinstance(item, dict) and len(item) == 1 and next(iter(item)) in _TYPE_TAGS:
            (item,) = item.values()
        if isinstance(item, dict):
            _flatten_into(flat, item, f"{prefix}{key}.", depth + 1)
        elif isinstance(item, list | tuple):
            _flatten_list(flat, item, f"{prefix}{key}.", depth + 1)
        flat[f"{prefix}{key}"] = item


def _flatten_list(flat: dict[str, Any], items: Any, prefix: str, depth: int) -> None:
    if depth > MAX_NESTING:
        raise RecursionError
    members: list[dict[str, Any]] = []
    for item in items:
        if isinstance(item, dict):
            members.append({})
            _flatten_into(members[-1], item, prefix, depth + 1)
        elif isinstance(item, list | tuple):
            _flatten_list({}, item, prefix, depth + 1)
    names = dict.fromkeys(name for member in members for name in member)
    if len(names) * len(members) <= MAX_ROW_BYTES:
        flat |= {name: [member.get(name) for member in members] for name in names}
