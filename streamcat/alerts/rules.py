"""The alerts of one entity: an unlikely event, sustained surprise, and each channel's own.

Each rule has a *level*. It fires when the level reaches 1, provided that the entity is past its
warm-up, the rule is past its cool-down, and the level has fallen back since it last fired.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamcat.channels.kind import Trigger
from streamcat.channels.layout import Array, Arrays, Layout, pick, stable_hash
from streamcat.channels.part import Binding, Part
from streamcat.channels.signals import Events, Signals
from streamcat.config.alerts import AlertSettings
from streamcat.kernels.jit import hot
from streamcat.kernels.program import Call

UNLIKELY, SUSTAINED, FIRST_TRIGGER = range(3)

_REARM = 0.5  # the level under which a rule may fire again
_LEVEL_REARM = 0.8
_MAX_RISE = 0.4  # of the level per event, so that a run takes at least three
_MIN_THRESHOLD = 1.0
_CONCERN_DECAY = 0.7  # per event
_MAX_SURPRISE = 10.0  # in the mean, so that one absurd value is no drift

Waits = tuple[int, int]  # the warm-up and the cool-down, in events


class Rules(NamedTuple):
    """Every entity's rules, each array (entities, rules)."""

    level: Array
    fired_at: Array  # the entity's event number; 0 if never
    disarmed: Array
    memory: Array  # the length of the surprising run


class Limits(NamedTuple):
    """What the settings ask of the rules."""

    rarities: Array  # (2,) −ln of the rate of each of the first two; infinite for one that is off
    waits: Waits


class Output(NamedTuple):
    """A row per event."""

    fired: Array  # (E, rules) 0, or the rule's memory when it fired
    raised: Array  # how many fired
    concern: Array
    surprise: Array  # the mean over its channels, for drift


class AlertRules(Part):
    """It runs after the channels, and tunes the two rate-driven thresholds.

    Both thresholds are in nats. At each merge they move, within bounds, toward the value at which
    the population raises the rate of alerts that the settings ask for.
    """

    def __init__(self, alerts: AlertSettings, triggers: Sequence[Trigger]) -> None:
        self._alerts, self._triggers = alerts, triggers
        self._rules = FIRST_TRIGGER + len(triggers)
        # Named after the rules, so that a stored entity starts afresh under a different set.
        stamp = stable_hash(" ".join(trigger.name for trigger in triggers))
        self._arrays = [f"{name}.{stamp:x}" for name in Rules._fields]
        self._rates = (alerts.unlikely_per_1000 / 1000, alerts.sustained_per_1000 / 1000)

    def new_population(self) -> Arrays:
        return {"offsets": np.array([0.0, -3.3])}  # from ln(1 / rate)

    def state_layout(self, population: Arrays) -> Layout:
        kinds = zip(self._arrays, (np.float32, np.int64, np.bool_, np.int32), strict=True)
        return {name: (kind, (self._rules,)) for name, kind in kinds}

    def statistics_layout(self, population: Arrays) -> Layout:
        return {"tally": (np.int64, (3,))}  # alerts of the two kinds, and events past warm-up

    def output_layout(self, population: Arrays) -> Layout:
        numbers: Layout = dict.fromkeys(("concern", "surprise"), (np.float64, ()))
        return {"fired": (np.int64, (self._rules,)), "raised": (np.int64, ()), **numbers}

    def calls_with_context(self, arrays: Binding) -> list[Call]:
        limits = Limits(
            np.array([-math.log(rate) if rate else math.inf for rate in self._rates]),
            (int(self._alerts.warm_up), int(self._alerts.cool_down)),
        )
        arguments = (
            Rules(*[arrays.state[name] for name in self._arrays]),
            arrays.population["offsets"],
            limits,
            arrays.statistics["tally"],
            arrays.events,
            arrays.writer.signals,
            pick(Output, arrays.outputs),
        )
        return [Call(_step_rules, arguments)]

    def concern(self, entity: Arrays) -> float:
        """One entity's highest level."""
        return float(entity[self._arrays[0]].max())

    def merge(self, population: Arrays, statistics: Arrays) -> None:
        *raised, events = statistics["tally"].tolist()
        for rule, (low, high) in enumerate(((-1.0, 3.0), (-6.0, 3.0))):
            expected = self._rates[rule] * events
            step = (raised[rule] - expected) / (12.0 + 2.0 * expected)
            offset = population["offsets"][rule] + min(step, 0.5)
            population["offsets"][rule] = min(max(offset, low), high)


@hot
def _step_rules(
    count: int,
    rules: Rules,
    offsets: Array,
    limits: Limits,
    tally: Array,
    events: Events,
    signals: Signals,
    out: Output,
) -> None:
    waits, fired = limits.waits, out.fired
    thresholds = (
        max(offsets[UNLIKELY] + limits.rarities[UNLIKELY], _MIN_THRESHOLD),
        max(offsets[SUSTAINED] + limits.rarities[SUSTAINED], _MIN_THRESHOLD),
    )
    for e in range(count):
        row, n = events.row[e], events.n[e]
        level, memory = rules.level[row], rules.memory[row]
        rarity, evidence, surprise, present = _pool_channels(signals, e)
        if present:
            out.surprise[e] = surprise / present
            tally[2] += n > waits[0]
            now = rarity / thresholds[0]
            level[UNLIKELY] = max(now, _CONCERN_DECAY * level[UNLIKELY], 1e-6)
            fired[e, UNLIKELY] = _fires(rules, row, UNLIKELY, now, _REARM, n, waits)

            # CUSUM of the log likelihood ratio against the forecast.
            now = min(max(level[SUSTAINED] + min(evidence / thresholds[1], _MAX_RISE), 0.0), 1.5)
            level[SUSTAINED] = now
            memory[SUSTAINED] = min(memory[SUSTAINED] + 1, 2**30) if now > 0.0 else 0
            if _fires(rules, row, SUSTAINED, now, _REARM, n, waits):
                fired[e, SUSTAINED] = memory[SUSTAINED]
            for rule in range(FIRST_TRIGGER):
                tally[rule] += fired[e, rule] > 0

        for rule in range(FIRST_TRIGGER, len(level)):
            given = signals.triggers[e, rule - FIRST_TRIGGER]
            if not np.isnan(given[0]):
                level[rule] = min(given[0], 2.0)
                if _fires(rules, row, rule, given[0], _LEVEL_REARM, n, waits):
                    fired[e, rule] = 1 + np.int64(given[1])

        out.concern[e], out.raised[e] = 0.0, 0
        for rule in range(len(level)):
            out.concern[e] = max(out.concern[e], level[rule])
            out.raised[e] += fired[e, rule] != 0


@hot
def _pool_channels(signals: Signals, e: int) -> tuple[float, float, float, int]:
    """−ln(the least tail × the channels present); the log evidence; the surprise; how many."""
    tail, evidence, surprise, present = 1.0, 1.0, 0.0, 0
    for j in range(len(signals.tail)):
        if not np.isnan(signals.tail[j, e]):
            tail, present = min(tail, signals.tail[j, e]), present + 1
            evidence *= min(max(signals.evidence[j, e], 0.01), 20.0)
            surprise += min(signals.surprise[j, e], _MAX_SURPRISE)
    rarity = -np.log(np.float32(max(tail * present, 1e-30)))
    return rarity, np.log(evidence), surprise, present


@hot
def _fires(
    rules: Rules, row: int, rule: int, level: float, rearm: float, n: int, waits: Waits
) -> bool:
    warm_up, cool_down = waits
    if level < rearm:
        rules.disarmed[row, rule] = False
    if level < 1.0 or n <= warm_up or rules.disarmed[row, rule]:
        return False
    if rules.fired_at[row, rule] and n - rules.fired_at[row, rule] <= cool_down:
        return False
    rules.fired_at[row, rule], rules.disarmed[row, rule] = n, True
    return True
