"""Which shard holds an entity, and where that shard listens."""

import re
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from streamcat.channels.layout import stable_hash
from streamcat.engine.pool import KEY_GROUPS
from streamcat.errors import SettingsError
from streamcat.values.batch import Text

PORT_STEP = 100

_TCP = re.compile(r"(tcp://)(.*):(\d+|\*)")
_ANY_HOSTS = ("*", "0.0.0.0", "[::]")


def shard_of(entity: str, shards: int) -> int:
    """The shard that holds an entity. Each has a run of key groups, which its workers divide.

    >>> shard_of("p17", 1), shard_of("p17", 4), shard_of("p17", 16)
    (0, 0, 3)
    """
    return _key_group(entity) * shards // KEY_GROUPS


def shards_of(entities: Text, shards: int) -> NDArray[np.int64]:
    """`shard_of` for each row of a column."""
    groups = np.fromiter(map(_key_group, entities.values), np.int64, len(entities.values))
    return (groups * shards // KEY_GROUPS)[entities.codes]


def rows_by_shard(owners: NDArray[np.int64]) -> dict[int, NDArray[np.intp]]:
    """The rows of each shard that has any, given each row's shard."""
    return {shard: np.flatnonzero(owners == shard) for shard in np.unique(owners).tolist()}


def endpoint_of_shard(endpoint: str, shard: int) -> str:
    """A shard's counterpart of one of the gateway's endpoints.

    >>> endpoint_of_shard("tcp://127.0.0.1:7470", 1), endpoint_of_shard("ipc://ward.sock", 1)
    ('tcp://127.0.0.1:7670', 'ipc://ward.sock.1')
    """
    if not (parts := _TCP.fullmatch(endpoint)):
        return endpoint if endpoint == "ipc://*" else f"{endpoint}.{shard}"
    if parts[3] in ("*", "0"):
        return endpoint
    if (port := int(parts[3]) + PORT_STEP * (shard + 1)) > 65_535:
        raise SettingsError(f"shard {shard} would need the port {port}; lower that of {endpoint}")
    return f"tcp://{parts[2]}:{port}"


def with_host(endpoint: str, host: str) -> str:
    """The same port on another host. An endpoint that is not TCP stays as it is."""
    parts = _TCP.fullmatch(endpoint)
    return f"tcp://{host}:{parts[3]}" if parts else endpoint


def reachable(endpoint: str, known: str = "tcp://127.0.0.1:0") -> str:
    """An endpoint that is bound to every interface, at the host of a `known` one of its machine.

    >>> reachable("tcp://0.0.0.0:7570", "tcp://ward.example:7470")
    'tcp://ward.example:7570'
    """
    parts, known_parts = _TCP.fullmatch(endpoint), _TCP.fullmatch(known)
    if not parts or parts[2] not in _ANY_HOSTS:
        return endpoint
    return with_host(endpoint, known_parts[2] if known_parts else "127.0.0.1")


@lru_cache(2**16)
def _key_group(entity: str) -> int:
    return stable_hash(entity) % KEY_GROUPS
