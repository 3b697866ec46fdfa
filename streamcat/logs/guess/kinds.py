"""What kind of channel a column is, if it is one."""

import re
from collections.abc import Sequence

import numpy as np

from streamcat.formats import arrays
from streamcat.formats.names import shown
from streamcat.logs.guess import names
from streamcat.logs.guess.sample import Codes, Column, count_groups, decides, steps_within
from streamcat.logs.guess.suggestion import Guess

_WITH_UNIT = r"^([$€£¥] ?-?\d[\d.,]*|-?\d[\d.,]* ?([%€$£]|°[CF]?)|-?\d[\d.,]* [a-zA-Z/]{1,6})$"
_PRESSURE = re.compile(r"(\d{2,3}) ?[/\\] ?(\d{2,3})(?![\d/])")
_ENOUGH_STEPS = 5  # from one value to its entity's next, to judge how a column moves


def guess_kind(
    column: Column, who: Codes, moments: Codes | None = None, is_trait: bool | None = None
) -> Guess:
    """`who` groups the rows by entity, and `moments` by entity and time.

    `is_trait` says whether the column describes the entity, where its own rows cannot show that.
    """
    if column.kinds == 1 and column.fullness < 0.5:
        why = f"blank or {column.examples()}; if that marks an outcome, name it as --risk and --yes"
        return Guess(column.title, None, why)
    if column.kinds < 2:
        return Guess(column.title, None, "always the same" if column.filled else "always blank")
    if reason := _names_rows(column, who, moments):
        return Guess(column.title, None, reason)
    if is_trait is not False and (standing := _standing(column, who, bool(is_trait))):
        return standing
    if pair := guess_pair(column.title, column.values[:1000].to_pylist()):
        return pair
    if column.is_numeric and not _is_code(column):
        return _guess_numbers(column, who)
    if column.share(_WITH_UNIT) > 0.9 and column.kinds > 10:
        return Guess(column.title, None, "numbers with a unit; remove it to make them a channel")
    wordy = column.share(r"\S+ \S+ \S+ \S") > 0.5 and not column.name.says(names.ITEM)
    most = 1.0 if column.name.head in names.CATALOGUE else 0.5 if wordy else 0.9
    if column.kinds > max(most * column.filled - 1, 20):
        return Guess(
            column.title, None, "free text" if wordy else "nearly every value is different"
        )
    return _labels(column)


def guess_pair(title: str, values: Sequence[str]) -> Guess | None:
    """Two measurements, if the values are blood pressures such as `120/80`."""
    pairs = [(int(p[1]), int(p[2])) for text in values if (p := _PRESSURE.match(text))]
    if sum(high > low and 40 <= high <= 300 for high, low in pairs) < max(0.8 * len(values), 1):
        return None
    parts = (f"{title}_systolic", f"{title}_diastolic")
    return Guess(title, "measure", f"a pair of numbers, such as {shown(values[0])}", parts=parts)


def no_signal_range(name: names.Name, numbers: arrays.Floats) -> tuple[float, float] | None:
    """A valid range, if a number such as 0 or -999 recurs far below all the real readings."""
    least = numbers.min()
    real = numbers[numbers > least]
    if least not in (0, -1, -99, -999, -9999) or len(real) < 10 or len(numbers) - len(real) < 2:
        return None
    low, middle = np.quantile(real, [0.02, 0.5])
    if least < -1 and real.min() > least / 2:
        return least + 1, np.inf
    if len(real) > 0.99 * len(numbers):  # a pulse that is seldom 0 may truly have stopped
        return None
    if low < 0.4 * middle or middle < 10 or name.says(frozenset(names.AMOUNT) | names.COUNT):
        return None
    is_saturation = re.search("s[pa]o|saturation", "".join(name.words)) and real.max() <= 100
    return min(1.0, float(real.min())), 100.0 if is_saturation else np.inf


def _labels(column: Column, other: str | None = None) -> Guess:
    why = f"{column.kinds:,} labels, such as {column.examples()}"
    return Guess(column.title, "categorical", why, other=other)


def _is_identifier(column: Column) -> bool:
    name = column.name
    named = name.is_id or (name.head in names.PERSON | names.THING | names.PASSING)
    return named or column.share(r"^(#\d+|[0-9a-fA-F-]{32,36}|\S+@\S+)$") > 0.9


def _is_code(column: Column) -> bool:
    """Whether numbers only tell things apart."""
    name = column.name
    if name.last == "code" or name.is_id:
        return True
    if column.share(r"[.,]\d*[1-9]"):
        return name.says(frozenset({"icd"})) or (name.head in names.KIND and column.kinds <= 12)
    if name.head in ("level", "state", "grade", "stage", "rating"):  # a battery has a level too
        return column.kinds <= 12
    if (
        name.head
        in names.KIND | names.ITEM | names.PERSON | names.THING | names.PLACE | names.PARTY
    ):
        return True
    # Long numbers that recur exactly.
    recur = column.kinds < column.filled / 2 and column.share(r"^\d{6,}$") > 0.9
    return recur and column.share(r"00$") < 0.5 and not name.says(names.MEASURE | names.COUNT)


def _names_rows(column: Column, who: Codes, moments: Codes | None) -> str | None:
    """Why the column is only a name for the entity, for a part of its history, or for a row."""
    name = column.name
    if name.head in names.CALENDAR and not name.says(names.COUNT | {"per"}):
        return "part of a date" if column.kinds <= 366 and not column.share(r"\.\d*[1-9]") else None
    if column.is_numeric and column.kinds > _ENOUGH_STEPS:
        steps = steps_within(who, column.numbers, np.isfinite(column.numbers))
        if len(steps) > _ENOUGH_STEPS and (steps == 1).mean() > 0.98:
            return "it numbers the rows"
    if not _is_identifier(column) or name.head in names.ITEM:
        return None
    if column.kinds == column.filled > _ENOUGH_STEPS * (name.head in names.KIND):
        return "an id that is different in every row"
    if count_groups(who) > 1 and decides(column.codes, who) and name.head not in names.CATALOGUE:
        if decides(who, column.codes):
            return "it restates the entity"
        if name.head not in names.KIND or column.kinds > 2 * count_groups(who):
            return "an id within the entity: no two entities share a value"
    if moments is not None and name.head not in names.KIND and decides(column.codes, moments):
        return "an id of the event"
    return None


def _standing(column: Column, who: Codes, is_trait: bool) -> Guess | None:
    """The use of a column that describes the entity, or how its story ended."""
    title, name, known = column.title, column.name, (column.codes >= 0) & (who >= 0)
    entities = count_groups(who[known])
    if count_groups(who) < 2:
        return None
    steps = steps_within(who, column.codes, known)
    if name.says(names.OUTCOME) and np.count_nonzero(steps) <= entities and column.kinds <= 5:
        return Guess(title, None, "it looks like an outcome, which no forecast should see")
    if steps.any() and not name.says(names.TRAIT):
        return None
    if not (len(steps) or is_trait or _comes_first(column, who)):
        return Guess(title, None, "no entity has more than one value")
    is_quantity = column.is_numeric and not _is_code(column)
    if column.kinds == entities and not is_quantity and not name.says(names.TRAIT):
        return Guess(title, None, "it restates the entity")
    if name.last in names.CONTACT and column.kinds > entities / 2:
        return Guess(title, None, "it restates the entity")
    if _is_identifier(column) and (column.is_numeric or name.head not in names.KIND):
        return Guess(title, None, "an id that never changes within an entity")
    return Guess(title, "covariates", f"a trait of the entity, such as {column.examples()}")


def _comes_first(column: Column, who: Codes) -> bool:
    """Whether a value that each entity has once is known from the start of its history."""
    firsts = np.unique(who, return_index=True)[1]
    return column.fullness < 1 and (column.codes[firsts] >= 0).sum() > 0.9 * column.filled


def _guess_numbers(column: Column, who: Codes) -> Guess:
    title, name, known = column.title, column.name, np.isfinite(column.numbers)
    numbers = column.numbers[known]
    kinds, span = len(np.unique(numbers)), f"from {numbers.min():g} to {numbers.max():g}"
    if kinds < 2:
        return Guess(title, None, "always the same")
    whole = (numbers == np.floor(numbers)).mean() > 0.98 and (numbers >= 0).mean() > 0.95
    steps = steps_within(who, column.numbers, known)
    measured = name.head in names.MEASURE or name.head in names.TIME_UNIT
    if whole and len(steps) > _ENOUGH_STEPS and (steps > 0).mean() > 0.98 and not measured:
        where = "" if (np.diff(numbers) > 0).mean() > 0.98 else " within an entity"
        return Guess(title, None, f"it only rises{where}, like a row number")
    count = Guess(title, "count", f"whole numbers {span}")
    if whole and name.says(names.COUNT):
        return count
    if valid := no_signal_range(name, numbers):
        readings = numbers[numbers >= valid[0]]
        why = f"numbers from {readings.min():g} to {readings.max():g}, and {numbers.min():g}"
        return Guess(title, "measure", why, valid=valid)
    if kinds == 2 and set(numbers.tolist()) == {0, 1}:
        return _labels(column)
    if not whole or measured:
        return _measurement(title, numbers, span)
    plural = name.last.endswith("s") and not name.last.endswith(("ss", "us", "is"))
    low, middle = np.quantile(numbers, [0.05, 0.5])
    if plural and low <= middle / 3:
        return count
    if kinds <= 6 and numbers.max() < 10:
        return _labels(column, other="count" if numbers.min() == 0 else None)
    if low <= middle / 3 and middle < 30:  # a measurement, such as a pulse, stays far from zero
        return count._replace(other="measure")
    return _measurement(title, numbers, span)._replace(other="count" if plural else None)


def _measurement(title: str, numbers: arrays.Floats, span: str) -> Guess:
    least = numbers.min()
    above = numbers[numbers > least]
    if len(above) > 0.6 * len(numbers) or least != 0:
        return Guess(title, "measure", f"numbers {span}")
    # No level lies between "nothing" and "something", so these are better told apart as labels.
    first = min(0.01, 10 ** np.floor(np.log10(above.min()))) if (above % 1).any() else 1.0
    edges = sorted({float(first), max(float(f"{np.median(above):.2g}"), float(first))})
    return Guess(title, "bins", f"often 0, and otherwise up to {above.max():g}", tuple(edges))
