"""The settings as `hello` shows them."""

from typing import Any

from streamcat.engine.settings import Settings

# Those of the first release, whose `send` refuses a setting that it does not know.
_ALWAYS_SHOWN = {
    *("categorical", "bins", "count", "seed", "particles", "phi", "max_labels", "latent_labels"),
    *("states", "window", "alerts", "graph"),
    *("unlikely_per_1000", "sustained_per_1000", "regime_change", "drift", "watch"),
    *("warm_up", "cool_down", "penalty", "lags", "retain_events", "half_life_events"),
    *("every_events", "every_seconds"),
}


def shown_settings(settings: Settings) -> dict[str, Any]:
    """Later settings are left out while they have their defaults."""
    table, defaults = settings.to_dict(), Settings().to_dict()
    nested = {name: _in_use(table[name], defaults[name]) for name in ("alerts", "graph")}
    if limits := nested["alerts"].get("limit"):
        nested["alerts"]["limit"] = list(map(_shown_limit, limits))
    return _in_use(table, defaults) | nested


def _shown_limit(limit: dict[str, Any]) -> dict[str, Any]:
    """The second release's clients refuse the later keys, such as `worse_by`."""
    return {key: value for key, value in limit.items() if value is not None}


def _in_use(table: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    return {
        name: value
        for name, value in table.items()
        if name in _ALWAYS_SHOWN or value != defaults.get(name)
    }
