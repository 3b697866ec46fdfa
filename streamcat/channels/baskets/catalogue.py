"""Items' names and their tags, in bounded memory."""

from collections.abc import Iterable

from streamcat.channels.baskets.population import CODE_BITS, CODE_MASK

MOST_CODES = 2**CODE_BITS  # code 0 among them
_GENERATIONS = 2 ** (31 - CODE_BITS)


class Catalogue:
    """Codes are given in arrival order. That of a retired item is given anew under another tag."""

    def __init__(
        self, names: Iterable[str] = ("",), tags: Iterable[int] = (0,), free: Iterable[int] = ()
    ) -> None:
        self.names, self.tags, self.free = list(names), list(tags), list(free)  # all by code
        self.index = {name: tag for name, tag in zip(self.names, self.tags, strict=True) if name}

    def add(self, name: str) -> int:
        """A new item's tag, which is 0 while there is no code for it."""
        if self.free:
            code = self.free.pop()
        elif (code := len(self.names)) < MOST_CODES:
            self.names.append("")
            self.tags.append(code)
        else:
            return 0
        self.names[code], self.index[name] = name, self.tags[code]
        return self.tags[code]

    def retire(self, codes: Iterable[int]) -> dict[int, str]:
        """Free these codes. Returns the names of the tags that they had."""
        retired = {}
        for code in codes:
            name, tag = self.names[code], self.tags[code]
            retired[tag], self.names[code] = name, ""
            del self.index[name]
            self.tags[code] = ((tag >> CODE_BITS) + 1) % _GENERATIONS << CODE_BITS | code
            self.free.append(code)
        return retired

    def name(self, tag: int) -> str:
        """Empty for an item that has been retired."""
        code = tag & CODE_MASK
        return self.names[code] if self.tags[code] == tag else ""

    @property
    def room(self) -> int:
        """How many more items can have a code."""
        return MOST_CODES - len(self.names) + len(self.free)
