"""What the page is told of the settings: the channels, the risks and the words to use."""

import re
from typing import Any

from streamcat.config.channel import Channel
from streamcat.config.risk import RiskSettings
from streamcat.config.words import Words
from streamcat.engine.settings import Settings

__all__ = ["about"]

Document = dict[str, Any]

_CLINICAL = re.compile(r"pa[tcz]ient|\bbed\b|resident|stay|admission|encounter|baby|infant|child")


def about(settings: Settings) -> Document:
    """The part of the overview that never changes."""
    words = settings.words
    return {
        "channels": [_channel(channel, settings) for channel in settings.channels],
        "risks": [
            _risk(risk, words.outcome if place == 0 else None)
            for place, risk in enumerate(settings.risks)
        ],
        "amount": settings.amount,
        "parties": settings.parties,
        "words": {"entity": words.entity, "entities": words.entities},
        "clinical": _may_be_clinical(settings),
    }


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
    own = {"name": risk.title, "asks": risk.asks(word), "event_id": risk.event_id}
    return own | {"word": word or risk.outcome}


def _may_be_clinical(settings: Settings) -> bool:
    """Whether to say that this is no medical device. It is said unless something speaks against."""
    if settings.words.entity != Words.entity:
        return bool(_CLINICAL.search(settings.words.entity.casefold()))
    return not (settings.offers or settings.basket or settings.amount)
