"""One unit for each channel. A value in another is refused, and never converted."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

from streamcat.values.plain import Unusable, shown

_LONGEST = 64
# UCUM's spelling, then others in lower case and without spaces. The numbers are ISO/IEEE 11073's.
_SPELLINGS = {
    "/min": (
        "1/min bpm beats/min beat/min beats/minute {beats}/min {beat}/min breaths/min"
        " breaths/minute {breaths}/min {breath}/min {resp}/min rpm /minute 264864 264928"
        " mdc_dim_beat_per_min mdc_dim_resp_per_min"
    ),
    "%": "percent 262688 mdc_dim_percent",
    "mm[Hg]": "mmhg mm(hg) 266016 mdc_dim_mmhg",
    "Cel": "°c degc celsius 268192 mdc_dim_degc",
    "[degF]": "°f degf fahrenheit 266560 mdc_dim_fahr",
    **dict.fromkeys(("mg/dL", "g/dL", "mmol/L", "umol/L", "mL", "kg", "cm"), ""),
}
_USUAL = {
    spelling: unit for unit, own in _SPELLINGS.items() for spelling in (unit.lower(), *own.split())
}


class Units:
    """A channel's unit is the declared one, or else the first that it comes in.

    >>> units = Units({}, {})
    >>> units.check("hr", "bpm"), units.check("hr", "/min"), units.seen
    (None, None, {'hr': '/min'})
    """

    def __init__(self, declared: Mapping[str, Sequence[str]], seen: Mapping[str, str]) -> None:
        self._declared = {name: list(map(usual, own)) for name, own in declared.items()}
        self.seen = dict(seen)

    def check(self, channel: str, unit: str) -> None:
        """Raises `Unusable` for another unit than the channel's."""
        unit = usual(unit[:_LONGEST])
        if declared := self._declared.get(channel):
            if unit not in declared:
                raise Unusable(f"its unit is {shown(unit)}, and the settings say {declared[0]!r}")
        elif unit != (first := self.seen.setdefault(channel, unit)):
            raise Unusable(
                f"its unit changed from {shown(first)} to {shown(unit)}; if they are the same,"
                " list both under [messages.units]"
            )


@lru_cache(maxsize=1024)
def usual(unit: str) -> str:
    """The usual spelling of a unit."""
    unit = unit.encode(errors="replace").decode().strip()
    return _USUAL.get("".join(unit.lower().split()), unit)
