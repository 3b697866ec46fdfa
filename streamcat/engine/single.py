"""The way of one event through the engine: into a runner's buffers, and out as a dict.

It runs the same kernels as `batches.py`, and so gives the same bits. It is several times quicker
for one event, because it makes no array.
"""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from streamcat.channels.layout import Array, Arrays, take
from streamcat.channels.part import Encoder
from streamcat.engine.assembly import assemble
from streamcat.engine.model import ALERTS, ENTITY, Parts
from streamcat.engine.pool import ThreadPool
from streamcat.engine.population import Population
from streamcat.engine.runner import Runner
from streamcat.engine.workers import Workers
from streamcat.results.alerts import Alert
from streamcat.results.events import Results, flag_names
from streamcat.results.risks import add_extras, entry, problem_entry
from streamcat.risk.risks import OneRisk
from streamcat.values.batch import Text
from streamcat.values.marks import MarkedValues


class EventScorer:
    """Scores one event at a time, for as long as the workers are local and no array must grow."""

    def __init__(self, population: Population, workers: Workers) -> None:
        self._population, self._workers = population, workers
        self._watches_drift = population.model.settings.alerts.drift
        self._newness_tests = [
            (place, encoder.is_new)
            for place, encoder in enumerate(population.encoders.values())
            if population.learns and type(encoder).is_new is not Encoder.is_new
        ]
        self._rows: dict[tuple[int, bool], _FirstRow] = {}  # by worker, and whether it remembers

    def can_score(self, values: Sequence[Any], remember: bool) -> bool:
        """Whether an event with these values can go this way. Any other goes as a batch of one."""
        if type(values) is MarkedValues:
            return False
        if remember:
            for place, is_new in self._newness_tests:
                if is_new(values[place]):
                    return False
        return self._workers.are_local

    def score(
        self, entity: str, time: float, values: Sequence[Any], remember: bool
    ) -> dict[str, Any]:
        """The event's result as a dict."""
        row, key, shown = self._run(entity, time, values, remember)
        result = row.result(entity, time, shown)
        if row.raised[0]:
            result["alerts"] = [alert.to_dict() for alert in self.last_results().alerts]
        if remember and (drift := self._remember(row, key, time)):
            result["alerts"].append(drift.to_dict())
        return result

    def score_in_columns(
        self, entity: str, time: float, values: Sequence[Any], remember: bool
    ) -> Results:
        """The event's result as that of a batch of one."""
        row, key, _ = self._run(entity, time, values, remember)
        results = self.last_results()
        if remember and (drift := self._remember(row, key, time)):
            results.alerts.append(drift)
        return results

    def last_results(self) -> Results:
        """The last event's result in columns. It is valid until the next event or merge."""
        row, entity, time, shown = self._last
        population, outputs = self._population, row.columns()
        values = zip(population.model.kinds, shown, strict=False)
        closed = {name: population.encoders[name].close_one(value) for name, value in values}
        for risk in population.risks:
            risk.finish(outputs[risk.name])
        verdicts = np.array([row.is_verdict]) if population.risks.take_verdicts else None
        return assemble(population, Text.of([entity]), np.array([time]), outputs, closed, verdicts)

    def _run(
        self, entity: str, time: float, values: Sequence[Any], remember: bool
    ) -> tuple["_FirstRow", int, list[Any]]:
        """Run the kernels. Returns their buffers, the entity's hash, and the values as shown."""
        worker, entity_row, key = self._workers.entities.fetch_one(entity, remember)
        row = self._rows.get((worker, remember))
        if row is None or row.runner.stale:
            runner = cast(ThreadPool, self._workers.pool).shards[worker].runner(remember)
            row = self._rows[worker, remember] = _FirstRow(runner, self._population)
        shown = row.run(entity_row, key, time, values, remember)
        self._last = (row, entity, time, shown)
        return row, key, shown

    def _remember(self, row: "_FirstRow", key: int, time: float) -> Alert | None:
        """Tell the population of the event. Returns an alert if that reveals drift."""
        population = self._population
        for risk in row.risks:
            if risk.problem[0]:
                risk.risk.note_problem(risk.problem[0])
            if not row.is_verdict:
                risk.risk.gather(risk.taken, 1)
        if row.is_verdict:
            population.skip(1)
            return None
        population.history.append_one(key, row.codes)
        reason = self._watches_drift and population.drift.update_one(row.surprise[0])
        population.advance(1, time)
        return Alert(0, "drift", None, reason) if reason else None


class _FirstRow:
    """The first row of a runner's buffers, as memoryviews, which are the quickest to index."""

    def __init__(self, runner: Runner, population: Population) -> None:
        model, encoders = population.model, population.encoders
        self.runner, self._learns, self._all_risks = runner, population.learns, population.risks
        self.is_verdict = False  # whether the last event was a verdict on an earlier one
        self.codes = runner.signals.code[:, 0]
        self._row, self._key, self._time = map(_view, runner.events[:3])
        self._numbers, self._puts = [], []  # most inputs are plain numbers, which need no call
        for place, (name, encoder) in enumerate(encoders.items()):
            inputs = _views(runner.inputs[name])
            if type(encoder).put is Encoder.put:
                self._numbers.append((place, inputs["value"]))
            else:
                self._puts.append((place, encoder.put, inputs))
        views = {
            part: {name: _view(array) for name, array in own.items()}
            for part, own in runner.outputs.items()
        }
        self._channels = [
            (
                place,
                kind.channel.name,
                views[name]["p"],
                encoders[name].entry_maker(kind.all_fields(), views[name]),
                encoders[name],
            )
            for place, (name, kind) in enumerate(model.kinds.items())
        ]
        self._n, self._flags = views[ENTITY]["n"], views[ENTITY]["flags"]
        self._concern = views[ALERTS]["concern"]
        self.risks = [
            _RiskRow(risk, _views(runner.inputs[risk.name]), views[risk.name])
            for risk in population.risks
        ]
        flagged = (ENTITY, *model.risks) if population.risks.take_verdicts else ()
        self._verdict_flags = [runner.inputs[name]["is_verdict"].data for name in flagged]
        self.raised, self.surprise = views[ALERTS]["raised"], views[ALERTS]["surprise"]

    def run(
        self, row: int, key: int, time: float, values: Sequence[Any], remember: bool
    ) -> list[Any]:
        """Step the event. Returns its values as shown."""
        self._row[0], self._key[0], self._time[0] = row, key, time
        for place, buffer in self._numbers:
            buffer[0] = values[place]
        shown = list(values)
        for place, put, inputs in self._puts:
            shown[place] = put(values[place], inputs, remember and self._learns)
        if self._verdict_flags:
            self.is_verdict = self._all_risks.is_lone_verdict(values)
            for flag in self._verdict_flags:
                flag[0] = self.is_verdict
        for risk in self.risks:
            risk.put(values, key, time, risk.inputs, remember)
        self.runner.program.run(1)
        return shown

    def result(self, entity: str, time: float, shown: list[Any]) -> dict[str, Any]:
        """What `Results.to_dicts` would give, but for the alerts that the rules have `raised`."""
        channels = {}
        for place, name, p, make, encoder in self._channels:
            if p[0] >= 0.0:
                channels[name] = make(0, shown[place], encoder.labels)
        result = {
            "entity": entity,
            "n": self._n[0],
            "time": time if time == time else None,
            "alerts": [],
            "concern": self._concern[0],
            "channels": channels,
        }
        for risk in self.risks:
            risk.add_to(result)
        if self._flags[0]:
            result["flags"] = flag_names(self._flags[0])
        return result

    def columns(self) -> Parts:
        """What `Runner.run` would give."""
        outputs = self.runner.outputs.items()
        return {p: {n: a.copy() for n, a in take(own, slice(1)).items()} for p, own in outputs}


class _RiskRow:
    """One risk's inputs and outputs in the first row of a runner's buffers."""

    def __init__(self, risk: OneRisk, inputs: dict[str, Any], outputs: dict[str, Any]) -> None:
        self.risk, self.put, self.inputs = risk, risk.reader.put, inputs
        self._p, self._model, self._alert = outputs["p"], outputs["model"], outputs["alert"]
        self._concern, self.problem = outputs["concern"], outputs["problem"]
        self._action, self._shadow = outputs["action"], outputs["shadow"]
        self._reasons, self._effects, self._values, self._details = (
            outputs[name][0] for name in ("reasons", "effects", "values", "details")
        )
        taken = (outputs[name] for name in risk.taken)
        self.taken = [view[0] if isinstance(view, list) else view[:1] for view in taken]

    def add_to(self, result: dict[str, Any]) -> None:
        """Put the risk, and any alert that it raises, into the event's result."""
        risk, p = self.risk, self._p[0]
        book, values = risk.book, self._values
        reasons = book.resolve_one(p, self._reasons.tolist(), values)
        made = entry(book.phrases, p, reasons, self._effects, values, self._details, self._model[0])
        if risk.has_extras:
            add_extras(made, self._action[0], self._shadow[0])
        result.setdefault("risk", made)
        if risk.alert_channel:
            result.setdefault("risks", {})[risk.alert_channel] = made
        if self._alert[0] > 0:
            result["alerts"].append(risk.alert(0, made).to_dict())
        if self._concern[0] > result["concern"]:
            result["concern"] = self._concern[0]
        if self.problem[0]:
            problem = problem_entry(self.problem[0], risk.subject)
            if problem not in result.setdefault("problems", []):
                result["problems"].append(problem)


def _views(inputs: Arrays) -> dict[str, Any]:
    return {name: _view(array) for name, array in inputs.items() if array.ndim < 3}


def _view(array: Array) -> Any:
    """Something whose item 0 is the array's first number, or its first row."""
    return array.data if array.ndim == 1 else [array[0].data]
