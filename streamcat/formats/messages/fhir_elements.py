"""Taking parts out of FHIR's JSON, whatever types a sender has put there."""

from typing import Any

Json = dict[str, Any]


def object_in(value: Any) -> Json:
    """The value if it is an object, and otherwise an empty one."""
    return value if isinstance(value, dict) else {}


def objects_in(value: Any) -> list[Json]:
    """The objects in an array."""
    return [item for item in value if isinstance(item, dict)] if isinstance(value, list) else []


def text_in(value: Any) -> str:
    """Text without surrounding spaces, or a whole number as text. Anything else is empty."""
    return value.strip() if isinstance(value, str) else str(value) if type(value) is int else ""


def names_of(concept: Any) -> tuple[list[str], str]:
    """A concept's codes and then its texts, and the text that says best what it means."""
    codings = objects_in(object_in(concept).get("coding"))
    displays = (coding.get("display") for coding in codings)
    texts = list(filter(None, map(text_in, (object_in(concept).get("text"), *displays))))
    codes = filter(None, (text_in(coding.get("code")) for coding in codings))
    return [*codes, *texts], texts[0] if texts else ""
