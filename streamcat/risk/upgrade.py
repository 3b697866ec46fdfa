"""A risk as the second release stored it, in today's form. It keeps all that it has learned."""

import math
from typing import Any

import numpy as np

from streamcat.channels.layout import Array, zeros
from streamcat.risk import calibration, facts
from streamcat.risk.examples import EXAMPLE
from streamcat.risk.facts import FACT
from streamcat.risk.publishing import write_id
from streamcat.risk.scoring import INTERCEPT, TYPICAL_SCORE, scorer_layout
from streamcat.risk.waiting.horizon import CLOSURE, outcomes_among

# The columns of that release's facts, and the entries of its `status`.
_FACTS = ("time", "outcome", "outcome_time", "alone", "score", "p", "surprise")
_INTERCEPT, _TYPICAL, _NOTE, _NOTED, _LIMIT = range(5)
_COUNTS = ("yes", "no", "outcomes", "examples", "unused", "knots_at", "spread")


def from_format_2(old: dict[str, Any]) -> dict[str, Any]:
    """What `RiskFront` takes, from the snapshot of that release's learner."""
    population, counts, keys = old["population"], old["counts"], old["keys"]
    width = len(population["offsets"])
    labels = [f for f, key in enumerate(keys) if key.endswith((":label", ":before"))]
    served = zeros(scorer_layout(width, len(labels)))
    status = np.zeros(facts.STATUS_SIZE)
    status[[facts.NOTE, facts.NOTED]] = np.maximum(population["status"][[_NOTE, _NOTED]], 0.0)
    status[facts.BASE_RATE] = (counts["yes"] + 0.5) / (counts["yes"] + counts["no"] + 1.0)
    status[facts.JUDGED_CLOCK] = np.nan
    budget: dict[str, Any] = {"by_amount": False}
    if counts["spread"]:
        served |= {
            name: population[name] for name in ("link", "ramps", "offsets", "effects", "typical")
        }
        served["numbers"][[INTERCEPT, TYPICAL_SCORE]] = population["status"][[_INTERCEPT, _TYPICAL]]
        write_id(served)
        limit = calibration.chance(population["link"], population["threshold"][0])
        budget["quantile"] = math.log(limit / (1.0 - limit))

    key, features, label, weight, offset = old["recent"]
    examples = np.zeros(len(key), EXAMPLE)
    examples["key"], examples["label"], examples["weight"] = key, label, weight
    examples["offset"] = offset
    layout = {"keys": [*keys, *[""] * (width - len(keys))], "labels": labels}
    times = old["pending"]["times"]
    stream = {
        **layout,
        **{"width": width, "events": old["position"], "judged_at": old["position"]},
        "clock": {"keys": np.arange(len(times), dtype=np.uint64), "times": times},
        "waiting": _waiting(old["pending"], bool(old["horizon"])),
        "examples": (examples, features),
    }
    fitter = {"counts": {name: counts[name] for name in _COUNTS}, "scores": old["scores"]}
    return layout | {
        **{"status": status, "served": served, "budget": budget, "stream": stream},
        "fitter": fitter | {"additive": old["model"]},
        "monitor": {"events": old["position"]},
    }


def _waiting(pending: dict[str, Any], has_horizon: bool) -> dict[str, Any]:
    settled = len(pending["waiting"][0])
    columns = map(np.concatenate, zip(pending["waiting"], *pending["fresh"], strict=True))
    key, position, closed, label, _, old_facts, features = columns
    rows = _facts(key, position, old_facts)
    if not has_horizon:
        sampling = {"share": pending["share"], "longest": pending["longest"]}
        return {"rows": [rows, closed, features], "settled": settled, **sampling}
    rows["labelled"], is_timed = label == 1.0, ~np.isnan(rows["time"])
    is_yes = is_timed & (rows["outcome"] == 1.0)
    outcomes = outcomes_among(rows[is_yes])
    outcomes["seen"] = np.where(np.flatnonzero(is_yes) < settled, -1, 0)  # those were counted
    ends = sorted(set(zip(key[closed > 0].tolist(), closed[closed > 0].tolist(), strict=True)))
    loose = [rows[is_timed], features[is_timed]]
    return {"loose": loose, "outcomes": outcomes, "closures": np.array(ends, CLOSURE)}


def _facts(key: Array, position: Array, old: Array) -> Array:
    rows = np.zeros(len(key), FACT)
    rows["key"], rows["number"], rows["weight"] = key, position, 1.0
    for name, column in zip(_FACTS, old.T, strict=True):
        rows[name] = column
    rows["shadow"] = rows["first_alert"] = np.nan
    rows["counted"] = rows["teaches"] = rows["scored"] = True
    return rows
