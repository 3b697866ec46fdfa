"""Carrying an engine's shared state over to other settings, with all that still applies.

Stored entities are not rewritten. Their schemas are, so that each is converted when it is loaded.
"""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from streamcat.alerts.rules import FIRST_TRIGGER
from streamcat.channels.kind import Kind
from streamcat.channels.labels.kind import Labels
from streamcat.channels.layout import Array, Layout, corner
from streamcat.engine.model import ALERTS, ENTITY, Model
from streamcat.granger.online import solve_mtd
from streamcat.risk.moves import places_among

_BY_SOURCE = ("expected", "joint", "shares")  # a label channel's (1 + channels, codes, labels)


def carry_over(shared: dict[str, Any], old: Model, new: Model) -> list[str]:
    """Change `shared` in place. Returns what is dropped or starts afresh, in sentences."""
    change = _Change(shared, old, new)
    change.sort_parts()
    change.move_channels()
    change.move_rules()
    change.blank_features()
    return change.notes


def follow_features(shared: dict[str, Any], model: Model) -> None:
    """Have stored entities' features move to their present places, as each entity is loaded."""
    for name, part in model.risks.items():
        stored = shared["fronts"].get(name, {}).get("stream", {}).get("keys", part.table.keys)
        if stored != part.table.keys:
            places = places_among(stored, part.table.keys).tolist()
            _move(shared, name, "features", places, part.table.blank_values())


class _Change:
    def __init__(self, shared: dict[str, Any], old: Model, new: Model) -> None:
        self._shared, self._old, self._new = shared, old, new
        self._kept = [name for name in old.parts if name in new.parts]
        self.notes: list[str] = []

    def sort_parts(self) -> None:
        """Keep each part whole, or only its population, or nothing of it."""
        before, after = self._old.settings, self._new.settings
        names = {item.name for item in after.inputs}
        self.notes += [f"{i.name!r} is dropped." for i in before.inputs if i.name not in names]
        for name in self._old.parts.keys() - self._kept:
            self._drop(name)
        for name, part in self._new.risks.items():
            if why := self._unlike_risk(name) if name in self._kept else "it is new":
                self.notes.append(f"The risk of {part.settings.title!r} starts afresh: {why}.")
            if why and name in self._kept:
                self._kept.remove(name)
                self._drop(name)
        self.notes += [
            f"The risk {part.settings.title!r} is dropped."
            for name, part in self._old.risks.items()
            if name not in self._new.risks and part.settings.outcome in names
        ]
        for item in after.encoded_inputs:
            name = item.part_name
            if name not in self._kept:
                was = [earlier.kind for earlier in before.inputs if earlier.name == item.name]
                why = f"it moves from {was[0]} to {item.kind}" if was else "it is new"
            elif why := self._unlike(name):
                self._kept.remove(name)
                self._drop(name)
            elif name in self._new.kinds and self._resize_arrays(name):
                self._rename(name, {})
                self.notes.append(
                    f"Each entity's own model of {item.name!r} starts afresh, since its size"
                    " changes. What the population has learned stays."
                )
            if why:
                self.notes.append(f"{item.name!r} starts afresh: {why}.")

    def move_channels(self) -> None:
        """Rearrange whatever has a place for each channel."""
        shared, places = self._shared, _places(self._keys(self._old.kinds), list(self._new.kinds))
        moved = places != list(range(len(self._old.kinds)))
        if moved:
            history = shared["history"]
            history["codes"] = _picked(history["codes"], places, -1)
            shared["drift"] = None  # its mean surprise was over other channels
            _move(self._shared, ENTITY, "latest", places)
        if -1 in places:  # a new channel needs the close merges of a new stream
            shared["born"], shared["merge_at"] = shared["position"], shared["position"] + 1
        for name, kind in self._new.kinds.items():
            if name in self._kept and isinstance(kind, Labels):
                self._move_sources(name, kind, places, moved)

    def move_rules(self) -> None:
        """An alert rule that stays keeps each entity's level and cool-down."""
        old, new = (
            [
                *map(str, range(FIRST_TRIGGER)),
                *(k.channel.part_name + t.name for k, t in m.triggers),
            ]
            for m in (self._old, self._new)
        )
        owners = [ALERTS] * FIRST_TRIGGER + [k.channel.part_name for k, _ in self._old.triggers]
        old = [key if part in self._kept else "" for key, part in zip(old, owners, strict=True)]
        if old != new:
            for array in self._follow_stamp(ALERTS):
                _move(self._shared, ALERTS, array, _places(old, new))

    def blank_features(self) -> None:
        """A risk loses what it knew of the features of any part that starts afresh."""
        for name in self._new.risks.keys() & self._kept:
            table, stored = self._old.risks[name].table, self._shared["fronts"][name]
            keys = list(table.keys)
            for f, source in enumerate(table.sources):
                keys[f] = source.key if source.part in ("", *self._kept) else ""
            stored["keys"] = stored["stream"]["keys"] = keys

    def _unlike_risk(self, name: str) -> str:
        """Why nothing that a risk has learned still applies, if that is so."""
        old, new = self._old.risks[name].settings, self._new.risks[name].settings
        changed = [
            key
            for key in ("outcome", "horizon", "event_id", "maturity")
            if getattr(old, key) != getattr(new, key)
        ]
        return f"its {changed[0]} changes" if changed else ""

    def _unlike(self, name: str) -> str:
        """Why nothing that an input's part has learned still applies, if that is so."""
        old, new = self._old, self._new
        if name not in new.kinds:
            return ""
        was, kind = old.kinds[name], new.kinds[name]
        if was.channel.edges != kind.channel.edges:
            return "its edges change"
        listed = len(self._shared["fronts"][name].get("vocabulary", {}).get("labels", ()))
        if listed > kind.most_codes(kind.channel, kind.options):
            return f"it lists {listed} labels, which is over the new max_labels"
        shapes = [{n: a.shape for n, a in k.new_population().items()} for k in (was, kind)]
        return "the size of its model changes" * _conflict(*shapes)

    def _resize_arrays(self, name: str) -> bool:
        """Let arrays come and go with features. Returns whether any other changes size."""
        population = self._shared["fronts"][name]["population"]
        before, after = (model.parts[name].new_population() for model in (self._old, self._new))
        gone = [a for a in before if a not in after or after[a].shape != before[a].shape]
        learned = [population.pop(array).any() for array in gone if array not in _BY_SOURCE]
        if any(learned):
            self.notes.append(
                f"The effects of offers, timing and covariates on {name.partition(':')[2]!r}"
                " start afresh."
            )
        old, new = (
            {array: shape for array, (_, shape) in self._layout(model, name).items()}
            for model in (self._old, self._new)
        )
        self._rename(name, {a: a for a in old if a == "sources" or old[a] == new.get(a)})
        return _conflict(old, new)

    def _move_sources(self, name: str, kind: Labels, places: list[int], moved: bool) -> None:
        """A label channel's MTD member reads the codes of every channel, unless it is alone."""
        front, statistics = self._shared["fronts"][name], self._shared["statistics"][name]
        population, was = front["population"], cast(Kind, self._old.kinds[name])
        rows, codes, _ = kind.new_population()["expected"].shape
        sources = [place if len(self._old.kinds) > 1 else -1 for place in places][: rows - 1]
        resized = moved or codes != population["expected"].shape[1]
        for arrays in (population, statistics) if resized else ():
            for array in arrays.keys() & _BY_SOURCE:
                own = _picked(arrays[array], [0, *(p + (p >= 0) for p in sources)], 0)
                arrays[array] = _cut(own, (rows, codes, own.shape[2]))
        if moved:
            _move(self._shared, name, "sources", sources)
        if resized and sources:
            frequency = population["frequency"][: population["codes"][0]]
            solve_mtd(population["expected"], frequency, population["joint"])
        if kind.most_codes(kind.channel, kind.options) > was.most_codes(was.channel, was.options):
            # There are free codes again, so no label has to compete for one.
            front["vocabulary"] |= {"candidates": {}, "fresh": {}}
            for array in ("sketch", "rarities", "commoner", "norms"):
                del population[array]

    def _keys(self, parts: Any) -> list[str]:
        return [name if name in self._kept else "" for name in parts]

    def _layout(self, model: Model, name: str) -> Layout:
        part = model.parts[name]
        return part.state_layout(part.new_population() | self._shared["fronts"][name]["population"])

    def _drop(self, name: str) -> None:
        del self._shared["fronts"][name], self._shared["statistics"][name]
        self._rename(name, {})

    def _follow_stamp(self, name: str) -> list[str]:
        """Some arrays are named after what they hold. Returns their new names."""
        old, new = (list(self._layout(model, name)) for model in (self._old, self._new))
        self._rename(name, dict(zip(old, new, strict=True)))
        return [array for array in new if "." in array]

    def _rename(self, name: str, arrays: dict[str, str]) -> None:
        """In every stored entity. The part's other arrays will be passed over."""
        for entry in _entries(self._shared, name):
            entry[:2] = (name, arrays[entry[1]]) if entry[1] in arrays else ("", "")


def _move(
    shared: dict[str, Any], name: str, array: str, places: list[int], blanks: Sequence[float] = ()
) -> None:
    """Item i of a stored array is to come from `places[i]`, or be a blank if that is -1."""
    fresh = [[-1, blank] for blank in blanks or [0] * len(places)]
    for entry in _entries(shared, name):
        if entry[1] == array:
            earlier = entry[4] if len(entry) > 4 else [[i, 0] for i in range(entry[3][0])]
            entry[4:] = [[earlier[p] if p >= 0 else fresh[i] for i, p in enumerate(places)]]


def _entries(shared: dict[str, Any], name: str) -> list[list[Any]]:
    return [entry for schema in shared["schemas"] for entry in schema if entry[0] == name]


def _places(old: list[str], new: list[str]) -> list[int]:
    return [old.index(key) if key in old else -1 for key in new]


def _conflict(old: dict[str, Any], new: dict[str, Any]) -> bool:
    """Whether an array that is in use both before and after has two shapes."""
    names = (old.keys() & new.keys()).difference(_BY_SOURCE, ["sources"])
    return any(old[name] != new[name] and all(old[name]) and all(new[name]) for name in names)


def _picked(rows: Array, places: list[int], blank: int) -> Array:
    return np.concatenate([rows, np.full_like(rows[:1], blank)])[places]


def _cut(array: Array, shape: tuple[int, ...]) -> Array:
    """Cut or padded to a shape."""
    block, resized = corner(tuple(map(min, array.shape, shape))), np.zeros(shape, array.dtype)
    resized[block] = array[block]
    return resized
