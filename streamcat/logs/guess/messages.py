"""The channels of a file of HL7 or FHIR messages: one for each code."""

import itertools
import math
from collections import Counter, defaultdict
from typing import Any

from streamcat.config.log_format import LogFormat
from streamcat.errors import InputError
from streamcat.formats.messages.content import Code, Observation
from streamcat.formats.names import Notice, shown
from streamcat.formats.units import usual
from streamcat.logs.files.messages import read_rows
from streamcat.logs.guess.suggestion import Guess, Suggestion
from streamcat.logs.source import Source
from streamcat.values.limits import MAX_TEXT_BYTES
from streamcat.values.numbers import parse

_SAMPLE_ROWS = 10_000
_PIPE_ROWS = 100
_FEW_LABELS = 20


def suggest_for_messages(kind: str, source: Source, how: LogFormat, notice: Notice) -> Suggestion:
    """The commonest codes come first."""
    by_name: dict[str, list[Observation]] = defaultdict(list)
    rows, most = 0, _PIPE_ROWS if source.is_pipe else _SAMPLE_ROWS
    for row in itertools.islice(read_rows(kind, source, how, notice, is_trial=True), most):
        rows = row.number
        for observation in row.content.observations:
            code = observation.names[0]
            if code.isprintable() and len(code.encode()) <= MAX_TEXT_BYTES:
                by_name[how.messages.channels.get(code, code)].append(observation)
    if not by_name:
        raise InputError("it has no observations to look at")
    suggestion = Suggestion(how, rows, of_messages=True)
    for name, own in sorted(by_name.items(), key=lambda item: -len(item[1])):
        guess, meaning = _guess(name, own), own[0].meaning
        suggestion.guesses.append(
            guess._replace(why=f"{shown(meaning)}: {guess.why}") if meaning else guess
        )
        units = Counter(usual(one.unit) for one in own if one.unit and one.value is not None)
        if units and guess.kind == "measure":
            suggestion.units[name] = units.most_common(1)[0][0]
        if len(units) > 1 and guess.kind == "measure":
            listed = " and ".join(shown(unit) for unit, _ in units.most_common(3))
            suggestion.doubts[f"the unit of {shown(name)}"] = f"it comes in {listed}"
    return suggestion


def _guess(name: str, observations: list[Observation]) -> Guess:
    given = [one.value for one in observations if one.value is not None and not one.fault]
    values = [value for value in given if not isinstance(value, list)]
    if not values:
        return Guess(name, None, "it never has a single value that can be used")
    numbers = [number for number in map(_number, values) if math.isfinite(number)]
    if len(numbers) >= 0.8 * len(values):
        return Guess(name, "measure", f"numbers such as {numbers[0]:g}")
    labels = list(dict.fromkeys(values))
    if len(labels) > max(_FEW_LABELS, len(values) / 2):
        return Guess(name, None, "free text")
    examples = (
        f"{shown(label.code)} for {shown(label.text)}" if isinstance(label, Code) else shown(label)
        for label in labels[:3]
    )
    return Guess(name, "categorical", f"labels such as {', '.join(examples)}")


def _number(value: Any) -> float:
    return math.nan if isinstance(value, Code) else parse(str(value), ".")
