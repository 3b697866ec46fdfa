"""Which names a search finds. Case, spaces and leading zeros make no difference."""

import re

__all__ = ["Search"]

_SPACES = re.compile(r"[^\S\n]+")
_LEADING_ZEROS = re.compile(r"(?<![0-9])0+(?=[0-9])")


class Search:
    """Some text that a viewer has typed. Empty text finds every name.

    >>> [Search("bed7").finds(name) for name in ("Bed 07", "bed 70", "bed 17")]
    [True, True, False]
    >>> Search("00123").is_whole("123"), Search("sim-0").finds("sim-04")
    (True, True)
    """

    def __init__(self, text: str = "") -> None:
        self._typed = _without_spaces(text)
        self._wanted = _LEADING_ZEROS.sub("", self._typed)
        # "7" is also meant as the whole number of a name such as "bed 07".
        self._ending = re.compile(rf"(?<![0-9]){re.escape(self._wanted)}$")

    def __bool__(self) -> bool:
        return bool(self._typed)

    def finds(self, name: str) -> bool:
        """Whether the text is part of a name, or of any of several names on lines of their own."""
        if not self._typed:
            return True
        name = _without_spaces(name)
        return self._typed in name or self._wanted in _LEADING_ZEROS.sub("", name)

    def is_whole(self, name: str) -> bool:
        """Whether the text is the whole of a name, or its ending from the start of a number."""
        return bool(self._ending.search(_LEADING_ZEROS.sub("", _without_spaces(name))))


def _without_spaces(text: str) -> str:
    return _SPACES.sub("", text.casefold())
