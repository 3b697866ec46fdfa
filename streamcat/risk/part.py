"""The workers' half of a risk: its arrays, and how they reach the kernel in `step.py`."""

from typing import NamedTuple

import numpy as np

from streamcat.channels.layout import Arrays, Layout, pick, zeros
from streamcat.channels.part import Binding, Part
from streamcat.config.alerts import AlertSettings
from streamcat.config.risk import RiskSettings
from streamcat.kernels.program import Call
from streamcat.results.reasons import REASONS
from streamcat.risk import alarms, budget, explaining, fairness, history, step
from streamcat.risk.facts import FACT, STATUS_SIZE
from streamcat.risk.features import Features
from streamcat.risk.scoring import Scorer, new_scratch, scorer_layout

SHADOW = "shadow."  # starts the names of the shadow model's arrays

_DAY_SECONDS = 86_400.0
_GRACE = 0.25  # of the horizon, by which any outcome may be late


class Options(NamedTuple):
    """The settings that all of an engine's risks share."""

    parties: int
    has_amount: bool
    is_frozen: bool
    has_shadow: bool
    seed: int


class Risk(Part):
    """One risk, as a part of the model. It runs after the channels, whose features it reads."""

    def __init__(
        self,
        settings: RiskSettings,
        alerts: AlertSettings,
        table: Features,
        options: Options,
    ) -> None:
        self.settings, self.alerts, self.table = settings, alerts, table
        self.parties, has_amount, self.is_frozen, self.has_shadow, self.seed = options
        self.ranks_by_amount = bool(settings.event_id) and has_amount and alerts.risk_above is None
        self.patience = (settings.delay or 0.0) + _GRACE * (settings.horizon or 0.0)
        self.profile_places = [
            *range(table.first_of_profiles, len(table.sources)),
            *range(table.first_quoted, len(table.keys)),
        ]

    @property
    def raises_alerts(self) -> bool:
        """Whether the settings ask for risk alerts."""
        alerts = self.alerts
        budget = alerts.risk_per_1000 if alerts.risk_per_day is None else alerts.risk_per_day
        return alerts.risk_above is not None or budget > 0

    def longest_period(self) -> float:
        return _DAY_SECONDS

    def new_population(self) -> Arrays:
        scorer = scorer_layout(self.table.width, len(self.table.labels))
        shadow = {SHADOW + name: entry for name, entry in scorer.items() if self.has_shadow}
        return zeros({"status": (np.float64, (STATUS_SIZE,)), **scorer, **shadow})

    def state_layout(self, population: Arrays) -> Layout:
        return {
            "features": (np.float32, (len(self.table.keys),)),
            "course": (np.float64, (4,)),
            "tokens": (np.float64, (fairness.TOKENS,)),
            "alerts": (np.float64, (3, len(alarms.SHIFTS))),
            "latest": (np.float64, (step.LATEST_SIZE,)),
        }

    def statistics_layout(self, population: Arrays) -> Layout:
        sizes = {"tally": 2, "priorities": budget.BINS, "pace": 2}
        return {name: (np.int64, (size,)) for name, size in sizes.items()}

    def input_layout(self, population: Arrays) -> Layout:
        return {
            **dict.fromkeys(("value", "amount", "draw"), (np.float64, ())),
            "profile": (np.float32, (max(len(self.profile_places), 1),)),
            **dict.fromkeys(("problem", "is_verdict"), (np.int8, ())),
        }

    def output_layout(self, population: Arrays) -> Layout:
        return {
            **dict.fromkeys(("p", "shadow", "outcome", "concern"), (np.float64, ())),
            **dict.fromkeys(("model", "action", "problem", "alert"), (np.int64, ())),
            "reasons": (np.int64, (REASONS,)),
            **dict.fromkeys(("effects", "values"), (np.float64, (REASONS,))),
            "details": (np.float32, (2 * REASONS,)),
            "facts": (np.float64, (FACT.itemsize // 8,)),
            "features": (np.float32, (self.table.width,)),
        }

    def calls_with_context(self, arrays: Binding) -> list[Call]:
        outputs = arrays.outputs | {"facts": arrays.outputs["facts"].reshape(-1).view(FACT)}
        arguments = (
            self._shape(),
            pick(step.State, arrays.state),
            arrays.population["status"],
            pick(Scorer, arrays.population),
            pick(Scorer, arrays.population, SHADOW * self.has_shadow),
            pick(step.Sums, arrays.statistics),
            new_scratch(self.table.width),
            arrays.events,
            arrays.writer.signals,
            pick(step.Inputs, arrays.inputs),
            pick(step.Output, outputs),
            pick(explaining.Reasons, outputs),
        )
        return [Call(step.step, arguments)]

    def _shape(self) -> step.Shape:
        settings, table = self.settings, self.table
        values = np.array(table.values, np.int64)
        return step.Shape(
            question=int(settings.question),
            horizon=settings.horizon or 0.0,
            patience=self.patience,
            places=history.Places(
                table.first_of_channels, table.first_of_entity, table.width, values
            ),
            labels=np.array(table.labels, np.int64),
            profile_places=np.array(self.profile_places, np.int64),
            telling=_telling(table),
            has_shadow=self.has_shadow,
            raises_alerts=self.raises_alerts,
            cool_down=int(self.alerts.cool_down),
            ranks_by_amount=self.ranks_by_amount,
            block_above=2.0 if settings.block_above is None else float(settings.block_above),
            let_through=float(settings.let_through),
        )


def _telling(table: Features) -> explaining.Telling:
    """The table of features as the arrays by which the kernel chooses reasons."""
    groups, count = table.groups(), len(table.sources)
    told_as, quotes = np.arange(count), np.full((count, 2), -1)
    forms = np.full(count, explaining.PLAIN)
    for group in groups[:-1]:
        for f in group:
            feature = table.sources[f].feature
            if feature.told_as:
                other = table.related(f, feature.told_as)
                told_as[f] = other if other >= 0 else group[0]
            quotes[f] = [table.related(f, key) for key in feature.quotes]
            if feature.form == "change":
                forms[f], quotes[f, 0] = explaining.AS_CHANGE, group[0]  # where the change ended
            elif feature.form == "label":
                forms[f] = explaining.AS_LABEL
    members = np.array([f for group in groups for f in group], np.int64)
    starts = np.cumsum([0, *map(len, groups)])
    timing = table.first_of_entity + history.ELAPSED
    return explaining.Telling(members, starts, told_as, forms, quotes, timing)
