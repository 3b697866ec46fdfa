"""The `[words]` table of the settings: what pages, reports and reasons call things."""

from dataclasses import dataclass

from streamcat.errors import SettingsError

_MAX_LENGTH = 60


@dataclass(frozen=True, kw_only=True)
class Words:
    """The user's own words for an entity, such as "patient", and for the first risk's outcome.

    >>> Words(entity="patient").entities, Words().entities
    ('patients', 'entities')
    """

    entity: str = "entity"
    outcome: str | None = None  # by default, the name of the outcome's column

    def __post_init__(self) -> None:
        for name, word in (("entity", self.entity), ("outcome", self.outcome)):
            if name == "outcome" and word is None:
                continue
            if not (isinstance(word, str) and word.strip() and len(word) <= _MAX_LENGTH):
                raise SettingsError(
                    f"words.{name} must be text of 1 to {_MAX_LENGTH} characters, not {word!r}"
                )

    @property
    def entities(self) -> str:
        """The plural of `entity`, by the common rules of English."""
        word = self.entity
        if word.endswith("y") and word[-2:-1] not in "aeiou":
            return word[:-1] + "ies"
        return word + ("es" if word.endswith(("s", "x", "z", "ch", "sh")) else "s")

    def subject(self, name: str) -> str:
        """An entity's name at the start of a sentence, after the user's word unless it has that.

        >>> words = Words(entity="bed")
        >>> words.subject("17"), words.subject("bed 4"), Words().subject("17")
        ('Bed 17', 'bed 4', '17')
        """
        word = self.entity
        if word == Words.entity or word.casefold() in name.casefold():
            return name
        return f"{word[0].upper()}{word[1:]} {name}"
