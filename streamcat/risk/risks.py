"""An engine's risks as it addresses them: values in, results out, and events on to the fronts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from streamcat.channels.layout import Array, Arrays
from streamcat.channels.part import Encoder
from streamcat.config.channel import VERDICT_TIME, Channel
from streamcat.config.risk import are_named
from streamcat.results.alerts import Alert
from streamcat.results.reasons import REASONS
from streamcat.results.risks import RiskResults, add_extras, column_names, entry
from streamcat.risk import facts, history, step
from streamcat.risk.front import RiskFront
from streamcat.risk.reading import CaseReader, OutcomeReader
from streamcat.risk.waiting import cases
from streamcat.risk.waiting.events import EventWaiting
from streamcat.risk.words import Phrasebook, alert_reason
from streamcat.values.batch import Column, is_given
from streamcat.values.keys import key_of

_BUFFERED_EVENTS = 2048
_FEW_EVENTS = 256  # a shorter segment is gathered as single events are
# The kernel's outputs that a front takes: always, and for a risk of single events.
_TAKEN = ("facts", "features")
_TAKEN_OF_EVENTS = (*_TAKEN, "model", "effects", "values", "details", "reasons", "action")
_VERDICT_WORDS = {cases.NO: "no", cases.YES: "yes", cases.UNKNOWN: "unknown"}


class OneRisk:
    """A risk's front, with what reads its inputs and words its outputs.

    Single events and short segments are gathered and handed to the front together, since that is
    far quicker. So whatever asks the front anything goes through `front`, which hands them over.
    """

    def __init__(
        self, front: RiskFront, reader: OutcomeReader, encoders: Mapping[str, Encoder]
    ) -> None:
        part, settings = front.part, front.settings
        self._front, self.reader, self.settings = front, reader, settings
        self.name, self.subject = settings.part_name, settings.event_id or settings.outcome
        self.book = Phrasebook(part.table, encoders, part.is_frozen)
        self.question = settings.asks(part.table.outcome_words)
        self.alert_channel: str | None = None  # its name, if the engine's risks go by names
        self.has_extras = bool(settings.event_id or part.has_shadow)
        self._columns = column_names(settings, part.has_shadow)
        self.taken = _TAKEN_OF_EVENTS if settings.event_id else _TAKEN
        layout = part.output_layout(front.population)
        self._layout = [(name, *layout[name]) for name in self.taken]
        self._gathered = [bytearray() for _ in self.taken]  # the rows of each output
        self._gathered_events = 0

    @property
    def front(self) -> RiskFront:
        """The front, which has now seen every event."""
        if self._gathered_events:
            columns = zip(self._layout, self._gathered, strict=True)
            self._gathered, self._gathered_events = [bytearray() for _ in self.taken], 0
            self._front.take(
                {
                    name: np.frombuffer(rows, kind).reshape(-1, *shape)
                    for (name, kind, shape), rows in columns
                }
            )
        return self._front

    def take(self, outputs: Arrays, is_verdict: Array | None) -> None:
        """Give the front a segment's events."""
        problems = outputs["problem"]
        if np.count_nonzero(problems):
            self._front.tally.problems.update(problems[problems > 0].tolist())
        taken = {name: outputs[name] for name in self.taken}
        if is_verdict is not None and is_verdict.any():
            taken = {name: column[~is_verdict] for name, column in taken.items()}
        if (count := len(taken["facts"])) >= _FEW_EVENTS:
            self.front.take(taken)
        elif count:
            self.gather([column.data for column in taken.values()], count)

    def gather(self, rows: Sequence[memoryview], count: int) -> None:
        """Keep so many events for the front, given their rows of each of the `taken` outputs."""
        for kept, new in zip(self._gathered, rows):  # noqa: B905, since `strict` is slow
            kept += new
        self._gathered_events += count
        if self._gathered_events >= _BUFFERED_EVENTS:
            _ = self.front

    def note_problem(self, problem: int) -> None:
        """Count a fault with one event's outcome or id."""
        self._front.tally.problems[problem] += 1

    def alert(self, row: int, risk: dict[str, Any]) -> Alert:
        """The alert that the event in this row has raised, given its `risk`."""
        return Alert(row, "risk", self.alert_channel, alert_reason(self.question, risk))

    def finish(self, outputs: Arrays) -> None:
        """Make a segment's outputs ready for `results`, before any merge."""
        for name in _TAKEN:
            del outputs[name]
        self.book.resolve(outputs["p"], outputs["reasons"], outputs["values"])

    def results(self, outputs: Arrays) -> tuple[RiskResults, list[Alert]]:
        """A batch's risks and alerts, from outputs that `finish` has seen."""
        columns = {name: outputs[name] for name in self._columns}
        results = RiskResults(columns, self.book.phrases, self.subject)
        self.book.begin()
        rows = (outputs["alert"] > 0).nonzero()[0]
        if not len(rows):
            return results, []
        raised = RiskResults({n: column[rows] for n, column in columns.items()}, results.phrases)
        return results, list(map(self.alert, rows.tolist(), raised.to_dicts()))

    def describe(self, entity: Arrays) -> dict[str, Any] | None:
        """The `risk` of an entity's last event, if it has had one."""
        latest = entity["latest"].tolist()
        if not entity["course"][history.STARTED] or (latest[0] != latest[0] and not latest[1]):
            return None
        reasons, effects, values = (latest[1 + k * REASONS :][:REASONS] for k in range(3))
        details, model, layout = latest[1 + 3 * REASONS : -2], *map(int, latest[-2:])
        return self._entry(latest[0], reasons, effects, values, details, model, layout)

    def concern(self, p: float | None) -> float:
        """A risk against the threshold of an alert. Where that weighs amounts, the risk itself."""
        if p is None or self._front.part.ranks_by_amount:
            return p or 0.0
        excess = float(np.log(p / (1.0 - p)) - self._front.status[facts.THRESHOLD])
        return step.concern.py_func(p, excess, False)  # type: ignore[attr-defined]

    def decision(self, event_id: str) -> dict[str, Any] | None:
        """What was decided on an event, and its verdict so far, for as long as it waits."""
        front = self.front
        if not isinstance(front.waiting, EventWaiting):
            return None
        if (found := front.waiting.find(key_of(event_id))) is None:
            return None
        case, made = found
        fact = made["facts"]
        reasons, effects, values, details = (
            made[name].tolist() for name in ("reasons", "effects", "values", "details")
        )
        origin = int(made["model"]), int(made["layout"]), int(fact["number"])
        risk = self._entry(float(fact["p"]), reasons, effects, values, details, *origin)
        verdict, has_time = _VERDICT_WORDS.get(int(case["state"])), not np.isnan(fact["time"])
        return {
            "event_id": event_id,
            "n": int(fact["n"]),
            "time": float(case["time"]) if has_time else None,
            "risk": add_extras(risk, int(made["action"]), float(fact["shadow"])),
            "verdict": verdict,
            "verdict_time": float(case["verdict_time"]) if verdict and has_time else None,
            "expires": float(case["time"]) + front.waiting.wait_seconds if has_time else None,
        }

    def _entry(
        self,
        p: float,
        reasons: list[Any],
        effects: list[float],
        values: list[float],
        details: list[float],
        model: int,
        layout: int,
        number: int | None = None,
    ) -> dict[str, Any]:
        """A stored `risk`, without any reason whose feature, or label, has gone since."""
        front, reasons = self._front, [int(reason) for reason in reasons]
        if p == p and layout < len(front.layouts):
            reasons = front.layouts[layout][reasons].tolist()
        labels, born = front.part.table.labels, front.fitter.examples.born
        for k, reason in enumerate(reasons if p == p and number is not None else ()):
            if reason - 1 in labels and born[labels.index(reason - 1), int(values[k])] > number:
                reasons[k] = 0
        phrases = self.book.resolve_one(p, reasons, values)
        return entry(self.book.phrases, p, phrases, effects, values, details, model)


class Risks(list[OneRisk]):
    """All of an engine's risks, in the order of the settings. The list is empty if it has none."""

    def __init__(
        self,
        fronts: Sequence[RiskFront],
        encoders: Mapping[str, Encoder],
        inputs: Sequence[Channel],
        parties: Sequence[str],
        amount: str | None,
    ) -> None:
        for front in fronts:
            is_of_events = front.settings.event_id is not None
            reader = (
                CaseReader(front, inputs, parties, amount)
                if is_of_events
                else OutcomeReader(front, inputs)
            )
            self.append(OneRisk(front, reader, encoders))
        self.are_named = are_named([risk.settings for risk in self])
        for risk in self if self.are_named else ():
            risk.alert_channel = risk.settings.title
        # A lone verdict has an id and an outcome, and none of the other values.
        self._pairs = [
            (r.settings.event_id, r.settings.outcome) for r in self if r.settings.event_id
        ]
        allowed = {VERDICT_TIME, *(name for pair in self._pairs for name in pair)}
        self._others = [item.name for item in inputs if item.name not in allowed]
        places = {item.name: place for place, item in enumerate(inputs)}
        self._pair_places = [
            (places[event_id], places[outcome]) for event_id, outcome in self._pairs
        ]
        self._other_places = [places[name] for name in self._others]
        self.take_verdicts = bool(self._pairs)

    def lone_verdicts(self, columns: Mapping[str, Column]) -> Array | None:
        """Which rows of a batch are verdicts on earlier events. None if no risk takes any."""
        if not self._pairs:
            return None
        pairs = (is_given(columns[one]) & is_given(columns[other]) for one, other in self._pairs)
        lone = np.logical_or.reduce(list(pairs))
        for name in self._others:
            lone &= ~is_given(columns[name])
        return lone

    def is_lone_verdict(self, values: Sequence[Any]) -> bool:
        """Whether one event's values are a verdict on an earlier event."""
        for event_id, outcome in self._pair_places:
            if values[event_id] is not None and values[outcome] is not None:
                for place in self._other_places:
                    if values[place] is not None and values[place] == values[place]:
                        return False
                return True
        return False
