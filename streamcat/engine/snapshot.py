"""The format of stored state: its version, a whole engine as bytes, and earlier formats."""

import math
import zlib
from typing import Any

from streamcat.engine.codec import pack, unpack
from streamcat.engine.model import ALERTS, ENTITY
from streamcat.engine.settings import Settings
from streamcat.errors import StateError
from streamcat.risk.upgrade import from_format_2

FORMAT_VERSION = 3

_MAGIC = b"streamcat snapshot\n"


def check_version(version: int, what: str) -> None:
    """Refuse state from a later release, which this one could only misread."""
    if version > FORMAT_VERSION:
        raise StateError(
            f"{what} has format {version}, and this release reads up to format {FORMAT_VERSION};"
            " upgrade streamcat"
        )


def write_snapshot(settings: Settings, shared: bytes, entities: dict[str, bytes]) -> bytes:
    """A whole engine."""
    whole = pack([settings.to_dict(), shared, sorted(entities.items())])
    return _MAGIC + FORMAT_VERSION.to_bytes(2, "little") + zlib.compress(whole, 1)


def read_snapshot(snapshot: bytes) -> tuple[Settings, bytes, dict[str, bytes]]:
    """The inverse of `write_snapshot`."""
    if not snapshot.startswith(_MAGIC):
        raise StateError("this is not a streamcat snapshot")
    body = len(_MAGIC) + 2
    check_version(int.from_bytes(snapshot[len(_MAGIC) : body], "little"), "the snapshot")
    try:
        settings, shared, entities = unpack(zlib.decompress(snapshot[body:]))
    except (zlib.error, ValueError) as error:
        raise StateError(f"the snapshot is damaged: {error}") from error
    return Settings.from_dict(settings), shared, dict(entities)


def read_shared(packed: bytes, settings: Settings) -> dict[str, Any]:
    """An engine's `shared_state`, in today's format."""
    shared: dict[str, Any] = unpack(packed)
    if "ports" in shared:
        return _from_format_1(shared, settings)
    for name, front in shared["fronts"].items():
        if "pending" in front:
            shared["fronts"][name] = from_format_2(front)
            # That format named an entity's arrays after the features, with a suffix.
            for entry in (entry for schema in shared["schemas"] for entry in schema):
                entry[1] = entry[1].partition(".")[0] if entry[0] == name else entry[1]
    return shared


def _from_format_1(shared: dict[str, Any], settings: Settings) -> dict[str, Any]:
    """Its parts were numbered: the channels in order, then the entity and its alerts as one."""
    names = [*(channel.part_name for channel in settings.channels), ALERTS]

    def named(part: int, array: str) -> str:
        return ENTITY if names[part] == ALERTS and "." not in array else names[part]

    fronts = [*shared.pop("ports"), {"population": shared.pop("thresholds")}]
    return shared | {
        "period": [shared["position"], math.nan],
        "fronts": dict(zip(names, fronts, strict=True)),
        "statistics": dict(zip(names, shared["statistics"], strict=True)),
        "schemas": [
            [(named(part, array), array, *rest) for part, array, *rest in schema]
            for schema in shared["schemas"]
        ],
    }
