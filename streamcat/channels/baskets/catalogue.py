"""The names of a basket channel's items, and the numbers by which kernels know them.

An item's *code* is its row in the population's arrays. When codes run out, rare items are retired
and their codes are reused. So entities remember an item by its *tag*, which is its code plus a
count of that code's reuses, and can tell when a code has passed to another item.
"""

from collections.abc import Iterable

from streamcat.channels.baskets.population import CODE_BITS, CODE_MASK

MOST_CODES = 2**CODE_BITS  # code 0 among them
_GENERATIONS = 2 ** (31 - CODE_BITS)


class Catalogue:
    """A two-way map between items' names and their tags. Codes are given in arrival order."""

    def __init__(
        self, names: Iterable[str] = ("",), tags: Iterable[int] = (0,), free: Iterable[int] = ()
    ) -> None:
        self.names, self.tags, self.free = list(names), list(tags), list(free)  # all by code
        self.index = {name: tag for name, tag in zip(self.names, self.tags, strict=True) if name}

    def add(self, name: str) -> int:
        """Give a new item a code, and return its tag. Returns 0 if no code is free."""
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
        """Free these codes for reuse. Returns the retired items' names, by their tags."""
        retired = {}
        for code in codes:
            name, tag = self.names[code], self.tags[code]
            retired[tag], self.names[code] = name, ""
            del self.index[name]
            next_generation = ((tag >> CODE_BITS) + 1) % _GENERATIONS
            self.tags[code] = next_generation << CODE_BITS | code
            self.free.append(code)
        return retired

    def name(self, tag: int) -> str:
        """The name of the item with this tag, or "" if the item has been retired."""
        code = tag & CODE_MASK
        return self.names[code] if self.tags[code] == tag else ""

    @property
    def room(self) -> int:
        """How many more items can have a code."""
        return MOST_CODES - len(self.names) + len(self.free)
