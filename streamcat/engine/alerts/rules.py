"""The alerts of one entity: an unlikely event, sustained surprise, a regime change, a watch.

Each rule has a *level*. It fires when the level reaches 1, provided that the entity is past its
warm-up, the rule is past its cool-down, and the level has fallen back since it last fired.
"""

import math
from typing import NamedTuple

import numpy as np

from streamcat.channels.layout import Array, Arrays, Layout, stable_hash
from streamcat.engine.settings import Settings
from streamcat.kernels.jit import hot

UNLIKELY, SUSTAINED, FIRST_REGIME_RULE = range(3)  # the watches come after the regime rules

_REARM = 0.5  # the level under which a rule may fire again
_WATCH_REARM = 0.8
_MAX_RISE = 0.4  # of the level per event, so that a run or a new regime takes at least three
_MIN_THRESHOLD = 1.0
_REGIME_CONFIDENCE = 0.9
_CONCERN_DECAY = 0.7  # per event

Waits = tuple[int, int]  # the warm-up and the cool-down, in events


class Rules(NamedTuple):
    """Every entity's rules, each array (entities, rules)."""

    level: Array
    fired_at: Array  # the entity's event number; 0 if never
    disarmed: Array
    memory: Array  # the length of the surprising run, or the announced regime + 1


class Signals(NamedTuple):
    """What the channels said of E events, NaN where an event lacks the channel."""

    n: Array  # (E,)
    tail: Array  # (channels, E)
    evidence: Array  # (channels, E)
    regime: Array  # (regime rules, E)
    confidence: Array  # (regime rules, E)
    watched: Array  # (watches, E) the forecast probability over its threshold


class AlertRules:
    """Lays out the rules' arrays like a processor, and tunes the two rate-driven thresholds.

    Both thresholds are in nats. At each merge they move, within bounds, toward the value at which
    the population raises the rate of alerts that the settings ask for.
    """

    def __init__(self, settings: Settings) -> None:
        self._alerts = alerts = settings.alerts
        self.regime_channels = tuple(settings.count) if alerts.regime_change else ()
        self._rules = FIRST_REGIME_RULE + len(self.regime_channels) + len(alerts.watch)
        # Named after the rules, so that a stored entity starts afresh under a different set.
        rules = (*self.regime_channels, *(f"{w.channel}={w.label}" for w in alerts.watch))
        self._arrays = [f"{name}.{stable_hash(' '.join(rules)):x}" for name in Rules._fields]
        self._rates = (alerts.unlikely_per_1000 / 1000, alerts.sustained_per_1000 / 1000)

    def new_population(self) -> Arrays:
        return {"offsets": np.array([0.0, -3.3])}  # from ln(1 / rate)

    def state_layout(self) -> Layout:
        kinds = zip(self._arrays, (np.float32, np.int64, np.bool_, np.int32), strict=True)
        return {name: (kind, (self._rules,)) for name, kind in kinds}

    def statistics_layout(self) -> Layout:
        return {"tally": (np.int64, (3,))}  # alerts of the two kinds, and events past warm-up

    def step(
        self, state: Arrays, population: Arrays, statistics: Arrays, rows: Array, signals: Signals
    ) -> Arrays:
        """Columns `concern`, and `fired` (E, rules): 0, or the rule's memory when it fired."""
        offsets = population["offsets"].tolist()
        unlikely, sustained = (
            offset - math.log(rate) if rate else math.inf
            for offset, rate in zip(offsets, self._rates, strict=True)
        )
        fired, concern = np.zeros((len(rows), self._rules), np.int32), np.empty(len(rows))
        _step_rules(
            Rules(*[state[name] for name in self._arrays]),
            rows,
            signals,
            (max(unlikely, _MIN_THRESHOLD), max(sustained, _MIN_THRESHOLD)),
            (int(self._alerts.warm_up), int(self._alerts.cool_down)),
            statistics["tally"],
            fired,
            concern,
        )
        return {"fired": fired, "concern": concern}

    def merge(self, population: Arrays, statistics: Arrays) -> None:
        *raised, events = statistics["tally"].tolist()
        for rule, (low, high) in enumerate(((-1.0, 3.0), (-6.0, 3.0))):
            expected = self._rates[rule] * events
            step = (raised[rule] - expected) / (12.0 + 2.0 * expected)
            offset = population["offsets"][rule] + min(step, 0.5)
            population["offsets"][rule] = min(max(offset, low), high)


@hot
def _step_rules(
    rules: Rules,
    rows: Array,
    signals: Signals,
    thresholds: tuple[float, float],
    waits: Waits,
    tally: Array,
    fired: Array,
    concern: Array,
) -> None:
    first_watch = FIRST_REGIME_RULE + len(signals.regime)
    for e in range(len(rows)):
        row, n = rows[e], signals.n[e]
        level, memory = rules.level[row], rules.memory[row]
        rarity, evidence, present = _pool_channels(signals, e)
        if present:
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
            for rule in range(FIRST_REGIME_RULE):
                tally[rule] += fired[e, rule] > 0

        for rule in range(FIRST_REGIME_RULE, first_watch):
            regime = signals.regime[rule - FIRST_REGIME_RULE, e]
            confidence = signals.confidence[rule - FIRST_REGIME_RULE, e]
            if regime >= 0:
                fired[e, rule] = _follow_regime(rules, row, rule, regime, confidence, n, waits)

        for rule in range(first_watch, len(level)):
            now = signals.watched[rule - first_watch, e]
            if not np.isnan(now):
                level[rule] = min(now, 2.0)
                fired[e, rule] = _fires(rules, row, rule, now, _WATCH_REARM, n, waits)

        concern[e] = 0.0
        for rule in range(len(level)):
            concern[e] = max(concern[e], level[rule])


@hot
def _follow_regime(
    rules: Rules, row: int, rule: int, regime: float, confidence: float, n: int, waits: Waits
) -> int:
    """The announced regime + 1, if the entity has now been surely out of it for a few events."""
    level, announced, now = rules.level[row], rules.memory[row, rule], 1 + np.int32(regime)
    sure = confidence >= _REGIME_CONFIDENCE
    if sure and (announced == 0 or n <= waits[0]):
        announced = rules.memory[row, rule] = now
    if not sure or now == announced:
        level[rule] = max(0.5 * level[rule], 1e-6)
        return 0
    level[rule] = min(level[rule] + _MAX_RISE, 1.0)
    if not _fires(rules, row, rule, level[rule], np.inf, n, waits):
        return 0
    rules.memory[row, rule] = now
    return announced


@hot
def _pool_channels(signals: Signals, e: int) -> tuple[float, float, int]:
    """−ln of the smallest tail times the channels present; the log evidence; how many."""
    tail, evidence, present = 1.0, 1.0, 0
    for j in range(len(signals.tail)):
        if not np.isnan(signals.tail[j, e]):
            tail, present = min(tail, signals.tail[j, e]), present + 1
            evidence *= min(max(signals.evidence[j, e], 0.01), 20.0)
    rarity = -np.log(np.float32(max(tail * present, 1e-30)))
    return rarity, np.log(evidence), present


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
