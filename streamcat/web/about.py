"""What the page is told of the settings: the channels, the risks and the words to use."""

import re
from typing import Any

from streamcat.config.channel import Channel
from streamcat.config.risk import RiskSettings
from streamcat.config.words import Words
from streamcat.engine.settings import Settings
from streamcat.values.durations import span

__all__ = ["about", "risks_of"]

Document = dict[str, Any]

_CLINICAL = re.compile(r"pa[tcz]ient|\bbed\b|resident|stay|admission|encounter|baby|infant|child")


def about(settings: Settings) -> Document:
    """The part of the overview that never changes."""
    words = settings.words
    return {
        "channels": [_channel(channel, settings) for channel in settings.channels],
        "risks": [
            _risk(risk, words.outcome if place == 0 else None)
            for place, risk in enumerate(risks_of(settings))
        ],
        "words": {"entity": words.entity, "entities": words.entities},
        "clinical": _may_be_clinical(settings),
    }


def risks_of(settings: Settings) -> list[RiskSettings]:
    """Every risk, with the one that orders the list first."""
    return [settings.risk] if settings.risk else []


def _channel(channel: Channel, settings: Settings) -> Document:
    limits = [limit for limit in settings.alerts.limit if limit.channel == channel.name]
    return {
        "name": channel.name,
        "kind": channel.kind,
        "bins": channel.bin_labels,
        "offers": settings.offers.get(channel.name, ()),
        "limits": [x for limit in limits for x in (limit.below, limit.above) if x is not None],
    }


def _risk(risk: RiskSettings, word: str | None) -> Document:
    within = f" within {span(risk.horizon)}" if risk.horizon else ""
    return {"name": risk.outcome, "outcome": risk.outcome, "asks": (word or risk.outcome) + within}


def _may_be_clinical(settings: Settings) -> bool:
    """Whether to say that this is no medical device. It is said unless something speaks against."""
    if settings.words.entity != Words.entity:
        return bool(_CLINICAL.search(settings.words.entity.casefold()))
    return not (settings.offers or settings.basket)
