"""Questions that can be put to an engine. None of them changes a result."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from streamcat.alerts.rules import AlertRules
from streamcat.channels.labels import persistence
from streamcat.channels.labels.kind import Labels
from streamcat.channels.layout import size_of, stable_hash
from streamcat.engine.arrivals import latest_time
from streamcat.engine.history import Retained
from streamcat.engine.model import ALERTS, ENTITY
from streamcat.engine.population import Population
from streamcat.engine.workers import Workers
from streamcat.errors import SettingsError
from streamcat.risk.notices import warnings_of
from streamcat.risk.summary import summarise
from streamcat.values.batch import Batch, Problem
from streamcat.values.checks import did_you_mean

_MAX_UNUSED = 8  # labels of one offer that are named as problems


class Queries:
    """What an engine can tell of its entities and of what it has learned, as `engine.queries`."""

    def __init__(self, population: Population, workers: Workers) -> None:
        self._population, self._workers = population, workers
        self._model, self._encoders = population.model, population.encoders
        self._settings = population.model.settings

    def describe(self, entity: str) -> dict[str, Any] | None:
        """An entity's forecasts and parameters, or None if it is unknown."""
        slots = self._workers.entities.fetch([entity], create=False)
        if slots[0] < 0:
            return None
        arrays = {
            part: {name: rows[0] for name, rows in named.items()}
            for part, named in self._workers.read(slots).items()
        }
        channels = {
            kind.channel.name: kind.describe(arrays[name], self._encoders[name])
            for name, kind in self._model.kinds.items()
        }
        state: dict[str, Any] = {
            "entity": entity,
            "n": int(arrays[ENTITY]["n"]),
            "time": latest_time(arrays[ENTITY]),
            "concern": cast(AlertRules, self._model.parts[ALERTS]).concern(arrays[ALERTS]),
            "channels": {name: known for name, known in channels.items() if known is not None},
        }
        risks = self._population.risks
        for risk in risks:
            if latest := risk.describe(arrays[risk.name]):
                state["concern"] = max(state["concern"], risk.concern(latest["p"]))
                state |= {"risk": latest} if risk is risks[0] else {}
                if risks.are_named:
                    state.setdefault("risks", {})[risk.settings.title] = latest
        return state

    def decision(self, event_id: str) -> dict[str, Any] | None:
        """What was decided on an event, and its verdict so far. None if no such event waits."""
        risks = self._population.risks
        if not risks.take_verdicts:
            raise SettingsError("only a risk with --event-id (risk.event_id) keeps its decisions")
        found = {r.settings.title: made for r in risks if (made := r.decision(event_id))}
        if not found:
            return None
        return next(iter(found.values())) | ({"risks": found} if risks.are_named else {})

    def entity_bytes(self, after: Batch | None = None) -> int:
        """The size of a resident entity's arrays, or the most that it can be `after` a batch.

        An entity grows as its channels list more labels.
        """
        layouts = self._model.state_layouts(self._population.arrays)
        if after is not None:
            for item in self._settings.encoded_inputs:
                encoder = self._encoders[item.part_name]
                layouts[item.part_name] = encoder.state_layout_after(after.channels[item.name])
        return sum(map(size_of, layouts.values()))

    def listed(self) -> dict[str, Sequence[str]]:
        """The labels that each channel's `next` lists now, if it lists any."""
        kinds = self._model.kinds.items()
        return {kind.channel.name: self._encoders[name].labels for name, kind in kinds}

    def unused_offers(self, values: Sequence[Any]) -> list[Problem]:
        """The offers among an event's values whose label is not listed, and so changes nothing."""
        given = {
            item.name: value for item, value in zip(self._settings.inputs, values, strict=True)
        }
        problems = []
        for channel, offers in self._settings.offers.items():
            listed = self.listed()[channel]
            for offer in offers:
                unknown = [label for label in given[offer] or () if label not in listed]
                for label in unknown[:_MAX_UNUSED]:
                    hint = did_you_mean(label, listed)
                    reason = f"it was left out, since {channel} does not list this label{hint}"
                    problems.append(Problem(0, f"{offer}.{label}", reason))
        return problems

    def scores(self) -> dict[str, dict[str, Any]]:
        """Each channel's forecast quality over the events that this engine has stepped."""
        sums = self._workers.statistics(scores=True)
        return {
            kind.channel.name: kind.summary(sums[name], self._encoders[name])
            for name, kind in self._model.kinds.items()
        }

    def risk_summary(self, name: str | None = None) -> dict[str, Any] | None:
        """How a risk, by default the first, has done since the start, and what it has learned."""
        by_name = {risk.settings.title: risk for risk in self._population.risks}
        if name is not None and name not in by_name:
            raise SettingsError(f"there is no risk called {name!r}{did_you_mean(name, by_name)}")
        return summarise(by_name[name or next(iter(by_name))]) if by_name else None

    def risk_summaries(self) -> dict[str, Any]:
        """The entries `risk` and, if the risks go by names, `risks`, of a summary."""
        risks = self._population.risks
        by_name = {risk.settings.title: summarise(risk) for risk in risks}
        first = {"risk": next(iter(by_name.values()))} if risks else {}
        return first | ({"risks": by_name} if risks.are_named else {})

    def risk_warnings(self) -> list[dict[str, str]]:
        """What has gone wrong with any risk's outcomes: each has `risk`, `kind` and `message`."""
        risks = self._population.risks
        return [
            {"risk": r.settings.title} | warning for r in risks for warning in warnings_of(r.front)
        ]

    def persistence(self, most: int = 10_000) -> dict[str, Any]:
        """Each categorical channel's `Persistence`, for so many resident entities at `most`."""
        entities = self._workers.entities
        slots = entities.resident()[:most]
        keys = entities.slots["key"][slots]
        parts = self._workers.read(slots, persistence.ARRAYS) if len(slots) else {}
        return {
            kind.channel.name: persistence.persistence(keys, parts[name], self._encoders[name])
            for name, kind in self._model.kinds.items()
            if parts and isinstance(kind, Labels)
        }

    def retained(self, entity: str | None = None) -> Retained:
        """A copy of the events kept for Granger graphs: everyone's, or one entity's."""
        history = self._population.history.snapshot()
        keys, half_life = history["keys"], self._settings.graph.half_life_events
        kept = keys != 0 if entity is None else keys == np.uint64(stable_hash(entity))
        kinds = self._model.kinds.items()
        return Retained(
            [channel.name for channel in self._settings.channels],
            [list(kind.code_names(self._encoders[name])) for name, kind in kinds],
            history["codes"].T[kept],
            keys[kept].view(np.int64),
            0.5 ** (np.arange(len(keys))[::-1][kept] / half_life) if half_life else None,
        )
