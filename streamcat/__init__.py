"""Streaming inference for categorical and count events.

The names in `__all__` and those of `streamcat.river` are the Python API; see docs/python.md.
Everything else is internal, and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from streamcat.errors import (
    DeadlineError,
    InputError,
    ServiceError,
    SettingsError,
    StateError,
    StreamcatError,
)
from streamcat.version import __version__ as __version__

if TYPE_CHECKING:
    from streamcat.api import Engine
    from streamcat.engine.settings import Settings
    from streamcat.granger.fit import fit_graph
    from streamcat.lava.fit import fit_latent
    from streamcat.regimes.fit import fit_regimes
    from streamcat.wire.client import AsyncClient, Client
    from streamcat.wire.subscriber import Subscriber

__all__ = [
    "AsyncClient",
    "Client",
    "DeadlineError",
    "Engine",
    "InputError",
    "ServiceError",
    "Settings",
    "SettingsError",
    "StateError",
    "StreamcatError",
    "Subscriber",
    "fit_graph",
    "fit_latent",
    "fit_regimes",
]

# Imported on first use, so that no command or client waits for what it does not need.
_HOMES = {
    "AsyncClient": "wire.client",
    "Client": "wire.client",
    "Engine": "api",
    "Settings": "engine.settings",
    "Subscriber": "wire.subscriber",
    "fit_graph": "granger.fit",
    "fit_latent": "lava.fit",
    "fit_regimes": "regimes.fit",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'streamcat' has no attribute {name!r}")
    return getattr(importlib.import_module(f"streamcat.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
