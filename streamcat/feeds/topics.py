"""MQTT topics whose levels may be `{entity}` and `{channel}`."""

import re
from urllib.parse import quote

from streamcat.errors import SettingsError

_PLACES = ("{entity}", "{channel}")


class Subscription:
    """A topic filter, in which a place stands for `+`.

    >>> own = Subscription("ward/{entity}/+/{channel}/#")
    >>> own.filter, own.match("ward/7/left/hr"), own.match("shop/7")
    ('ward/+/+/+/#', ('7', 'hr'), None)
    """

    def __init__(self, template: str) -> None:
        levels = template.split("/")
        _check(levels, (*_PLACES, "+", "#"), "SOURCE")
        if "#" in levels[:-1]:
            raise SettingsError("in the topic of SOURCE, # can only be the last level")
        self.filter = "/".join("+" if level in _PLACES else level for level in levels)
        self._levels = levels[2:] if levels[0] == "$share" else levels
        self._places = [self._levels.index(p) if p in self._levels else None for p in _PLACES]

    def match(self, topic: str) -> tuple[str | None, str | None] | None:
        """The entity and the channel that a topic names, or None if it is not subscribed to.

        A destination's template matches if the topic of any entity would.
        """
        given, wanted = topic.split("/"), self._levels
        if wanted[-1:] == ["#"]:
            given, wanted = given[: len(wanted) - 1], wanted[:-1]
        if len(given) != len(wanted) or any(
            level != own and level not in (*_PLACES, "+") and own != "{entity}"
            for level, own in zip(wanted, given, strict=True)
        ):
            return None
        entity, channel = (None if place is None else given[place] for place in self._places)
        return entity, channel


class Destination:
    """A topic to publish to. An entity stays one level, whatever its name.

    >>> Destination("scores/{entity}").topic("bed 7/#")
    'scores/bed 7%2F%23'
    """

    def __init__(self, template: str) -> None:
        _check(template.split("/"), ("{entity}",), "a destination")
        self._template = template

    def topic(self, entity: str | None) -> str:
        """For a message about this entity."""
        if "{" not in self._template:
            return self._template
        level = (
            c if c.isprintable() and c not in "/+#%$" else quote(c, safe="") for c in entity or ""
        )
        return self._template.replace("{entity}", "".join(level))


def _check(levels: list[str], special: tuple[str, ...], role: str) -> None:
    for level in levels:
        repeated = level in _PLACES and levels.count(level) > 1
        if repeated or (level not in special and re.search(r"[+#{}]", level)):
            raise SettingsError(
                f"the topic of {role} cannot have the level {level!r} there; it may have"
                f" {', '.join(special)}, each as a whole level, and a place only once"
            )
