"""A channel's results: declared once as fields, held as columns.

Dicts, JSON Lines, CSV, Arrow and the wire are all written from the fields.
"""

import enum
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.layout import Array
from streamcat.values.batch import Items, Text

Entry = dict[str, Any]
EntryMaker = Callable[[int, Any, Sequence[str]], Entry]  # of a row, its value and its labels


class Shape(enum.Enum):
    """What a field holds for each event."""

    LABEL = enum.auto()  # its column is `Text`
    NUMBER = enum.auto()
    WHOLE = enum.auto()
    LIST = enum.auto()  # a row of numbers
    BY_LABEL = enum.auto()  # a row with a number for all unlisted labels, then one for each label
    ITEMS = enum.auto()  # its column is `Items`
    BY_ITEM = enum.auto()  # its column is `Items` with numbers


class Field(NamedTuple):
    """One key of a channel's entry in a result. `next.mean` is `entry["next"]["mean"]`."""

    key: str
    shape: Shape = Shape.NUMBER
    source: str = ""  # the column that holds it, if that has another name
    at: int | None = None  # its place in that column's rows, if they hold several fields
    detail: bool = False  # given only on request, and never on the wire

    @property
    def column(self) -> str:
        """The name of the column that holds the field, in a kernel's output and on the wire."""
        return self.source or self.key

    @property
    def heading(self) -> str:
        """The field's heading in a table, where it follows the channel's name."""
        return self.key if self.detail else self.key.replace(".", "_")

    @property
    def has_rows(self) -> bool:
        """Whether the field's column has a row of numbers for each event."""
        return self.at is not None or self.shape in (Shape.LIST, Shape.BY_LABEL)

    @property
    def has_items(self) -> bool:
        """Whether the field's column is `Items`."""
        return self.shape in (Shape.ITEMS, Shape.BY_ITEM)

    @property
    def dtype(self) -> str:
        """The type of the column's numbers. `value` is always a float, so it can be NaN."""
        return "<i8" if self.shape is Shape.WHOLE and self.key != "value" else "<f8"


SCORES = (Field("p"), Field("surprise"), Field("tail"))


def interval(shape: Shape) -> tuple[Field, ...]:
    """The fields of a numeric forecast, `next`: a mean and three quantiles."""
    names = ("q05", "q50", "q95")
    quantiles = (Field(f"next.{name}", shape, "quantiles", i) for i, name in enumerate(names))
    return Field("next.mean", source="mean"), *quantiles


@dataclass(frozen=True, slots=True)
class ChannelResults:
    """One channel's results for E events. Each column is also an attribute: `results.p`.

    `p` is NaN where an event lacks the channel. With a field by label, event i lists the labels
    `label_sets[label_set[i]]`, and any further numbers in its row are zero.
    """

    kind: str  # as on the wire
    fields: tuple[Field, ...]
    columns: Mapping[str, Any]
    label_sets: Sequence[Sequence[str]] = ()

    @classmethod
    def empty(cls, kind: str, fields: tuple[Field, ...]) -> "ChannelResults":
        """Results of no events."""
        columns: dict[str, Any] = {}
        for field in fields:
            numbers = np.zeros((0, 1 + (field.at or 0)) if field.has_rows else 0, field.dtype)
            columns[field.column] = Text.of([]) if field.shape is Shape.LABEL else numbers
            if field.has_items:
                columns[field.column] = Items.of([], numbered=field.shape is Shape.BY_ITEM)
        if any(field.shape is Shape.BY_LABEL for field in fields):
            columns["label_set"] = np.zeros(0, np.int32)
        return cls(kind, fields, columns)

    def __getattr__(self, name: str) -> Any:
        if name == "columns" or name not in self.columns:
            raise AttributeError(name)
        return self.columns[name]

    @property
    def details(self) -> dict[str, Array]:
        """The numbers of the fields that were given on request."""
        return {field.key: self.numbers(field) for field in self.fields if field.detail}

    def numbers(self, field: Field) -> Array:
        """A field's numbers."""
        column: Array = self.columns[field.column]
        return column if field.at is None else column[:, field.at]

    def without_details(self) -> "ChannelResults":
        """These results without the fields that are given only on request."""
        return replace(self, fields=tuple(field for field in self.fields if not field.detail))

    def to_dicts(self) -> list[Entry | None]:
        """The channel's entry in each event's result."""
        lists = {name: column.tolist() for name, column in self.columns.items()}
        make, sets = entry_maker(self.fields, lists), self.label_sets
        labels = [sets[i] for i in lists["label_set"]] if sets else [()] * len(lists["p"])
        rows = enumerate(zip(lists["p"], lists["value"], labels, strict=True))
        return [make(i, value, listed) if p == p else None for i, (p, value, listed) in rows]


def nested(fields: Sequence[Field], leaves: Sequence[Any]) -> dict[str, Any]:
    """Arrange one leaf for each field as an entry is arranged, nesting the keys with a dot."""
    tree: dict[str, Any] = {}
    for field, leaf in zip(fields, leaves, strict=True):
        group, dot, key = field.key.partition(".")
        (tree.setdefault(group, {}) if dot else tree)[key or group] = leaf
    return tree


def entry_maker(fields: tuple[Field, ...], columns: Mapping[str, Any]) -> EntryMaker:
    """The function that makes an entry from these columns, which can be any sequences."""
    names, bind = _compiled(fields)
    maker: EntryMaker = bind(*[columns[name] for name in names])
    return maker


@cache
def _compiled(fields: tuple[Field, ...]) -> tuple[list[str], Any]:
    """Generate the function that builds an entry. Returns the columns it needs, and its binder.

    The entry is written as one dict display, which is three times quicker than a loop over the
    fields. Only the fields' keys go into the generated source, and never a user's values.
    """
    names = list(dict.fromkeys(field.column for field in fields if field.key != "value"))
    leaves = []
    for field in fields:
        item = "value" if field.key == "value" else f"c{names.index(field.column)}[i]"
        item += "" if field.at is None else f"[{field.at}]"
        forms = {
            Shape.WHOLE: f"int({item})",
            Shape.LIST: f"list({item})",
            Shape.BY_LABEL: f"dict(zip(labels, {item}[1:]))",
        }
        leaves.append(forms.get(field.shape, item))

    def display(node: Any) -> str:
        if isinstance(node, str):
            return node
        return "{" + ", ".join(f"{key!r}: {display(item)}" for key, item in node.items()) + "}"

    arguments = ", ".join(f"c{k}" for k in range(len(names)))
    entry = display(nested(fields, leaves))
    return names, eval(f"lambda {arguments}: lambda i, value, labels: {entry}")
