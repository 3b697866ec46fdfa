"""The channels of a file of HL7 or FHIR messages: one for each code."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamcat.config.log_format import LogFormat
from streamcat.errors import InputError
from streamcat.formats.messages.content import Code, Observation
from streamcat.formats.names import Notice, shown
from streamcat.formats.units import is_standard, usual
from streamcat.logs.files.messages import read_rows
from streamcat.logs.guess.kinds import guess_pair, no_signal_range
from streamcat.logs.guess.names import Name
from streamcat.logs.guess.suggestion import Guess, Suggestion
from streamcat.logs.source import Source
from streamcat.values.limits import MAX_TEXT_BYTES
from streamcat.values.marks import split_bound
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
        guess, meaning = _guess(name, own, how.messages.no_signal), own[0].meaning
        guess = guess._replace(why=f"{shown(meaning)}: {guess.why}") if meaning else guess
        voters = {
            (usual(one.unit), one.patient): 0 for one in own if one.unit and one.value is not None
        }
        units = Counter(unit for unit, _ in voters)
        if units and guess.kind == "measure":
            guess = guess._replace(unit=max(units, key=lambda u: (units[u], is_standard(u))))
        if len(units) > 1 and guess.kind == "measure":
            listed = " and ".join(shown(unit) for unit, _ in units.most_common(3))
            suggestion.doubts[f"the unit of {shown(name)}"] = f"it comes in {listed}"
        suggestion.guesses.append(guess)
    return suggestion


def _guess(name: str, observations: list[Observation], no_signal: Sequence[float]) -> Guess:
    given = [one.value for one in observations if one.value is not None and not one.fault]
    values = [value for value in given if not isinstance(value, list)]
    if not values:
        fault = next((one.fault for one in observations if one.fault), "it has no single value")
        return Guess(name, None, f"it can never be used: {fault}")
    if pair := guess_pair(
        name, [value for value in values[:1000] if isinstance(value, str)] or [""]
    ):
        return pair
    numbers = [number for number in map(_number, values) if math.isfinite(number)]
    if len(numbers) >= 0.8 * len(values):
        readings = np.array([number for number in numbers if number not in no_signal] or [0.0])
        valid = no_signal_range(Name(observations[0].meaning or name), readings)
        return Guess(name, "measure", f"numbers such as {numbers[0]:g}", valid=valid)
    labels = list(dict.fromkeys(values))
    if len(labels) > max(_FEW_LABELS, len(values) / 2):
        return Guess(name, None, "free text")
    examples = (
        f"{shown(label.code)} for {shown(label.text)}" if isinstance(label, Code) else shown(label)
        for label in labels[:3]
    )
    return Guess(name, "categorical", f"labels such as {', '.join(examples)}")


def _number(value: Any) -> float:
    text = (split_bound(value) or (0, str(value)))[1]
    return math.nan if isinstance(value, Code) else parse(text, ".")
