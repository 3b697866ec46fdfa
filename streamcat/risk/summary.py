"""A risk's entry in a summary: whether it is ready, how good it is, and what it has learned."""

import math
from typing import Any

import numpy as np

from streamcat.config.risk import Question
from streamcat.evaluation import cautions
from streamcat.evaluation.metrics import auroc, average_precision, number, ratio
from streamcat.kernels.simd import LANES
from streamcat.results.risks import model_name
from streamcat.risk.alarms import SHIFTS
from streamcat.risk.budget import NEVER
from streamcat.risk.facts import THRESHOLD
from streamcat.risk.front import RiskFront
from streamcat.risk.notices import note_of, warnings_of
from streamcat.risk.risks import OneRisk
from streamcat.risk.scoring import TREE_SHARE, TREES
from streamcat.risk.tally import RANKINGS, Tally

_MOST_EFFECTS = 48
_GROUPS = np.array([0.2, 0.4, 0.6, 0.75, 0.85, 0.92, 0.96, 0.99])  # of the calibration, by rank


def summarise(risk: OneRisk) -> dict[str, Any]:
    """Plain data, as docs/risk.md describes it."""
    front, settings = risk.front, risk.settings
    scores = _scores(front.tally, settings.question is Question.ENTITY)
    return {
        "outcome": settings.outcome,
        "horizon_seconds": settings.horizon,
        "question": risk.question,
        "ready": bool(front.model_id),
        "note": note_of(front),
        "outcomes": front.fitter.counts.outcomes,
        **scores,
        "alerts": _alerts(front),
        "effects": effects_of(risk) if front.model_id else [],
        "name": settings.title,
        "event_id": settings.event_id,
        "model": model_name(front.model_id) if front.model_id else None,
        "frozen": front.part.is_frozen,
        "trees": int(front.served["numbers"][TREES]),
        "waiting": len(front.waiting),
        "blocked": front.tally.blocked,
        "warnings": warnings_of(front) + _cautions(scores, round(front.tally.outcomes)),
    }


def _scores(tally: Tally, is_by_entity: bool) -> dict[str, Any]:
    counts = dict(zip(RANKINGS, np.maximum(tally.counts, 0.0), strict=True))
    no, yes = counts["served"]
    events = round(no.sum() + yes.sum())
    if not (no.any() and yes.any()):
        return {"scored": events, "models": {}, "calibration": []}
    rankings = {
        name: {"auroc": float(auroc(*both)), "auprc": float(average_precision(*both))}
        for name, both in counts.items()
        if both.any(axis=1).all()
    }
    rate, last = float(yes.sum()) / events, rankings.pop("at last event", None)
    rankings["overall rate"] = {"auroc": 0.5, "auprc": rate}
    group = np.searchsorted(_GROUPS, ((no + yes).cumsum() - (no + yes) / 2) / events)
    sums = (np.bincount(group, column).tolist() for column in (no + yes, tally.chances, yes))
    return {
        "scored": events,
        "scored_with_verdict": int(tally.with_verdict) * is_by_entity,
        "observed_rate": rate,
        "mean_forecast": float(tally.chances.sum()) / events,
        "log_loss": tally.loss / events,
        "models": {
            name: scores | {"baseline": name not in ("served", "shadow")}
            for name, scores in rankings.items()
        },
        "at_last_event": last,
        "calibration": [
            {"events": round(size), "forecast": said / size, "observed": came / size}
            for size, said, came in zip(*sums, strict=True)
            if size
        ],
    }


def _alerts(front: RiskFront) -> dict[str, Any]:
    """The live alerts' rate, recall and mean lead, and the same for rising rates of alerts."""
    tally, settings = front.tally, front.part.alerts
    points = [
        {
            "per_1000": number(ratio(1000 * raised, tally.with_risk)),
            "recall": number(ratio(caught, tally.outcomes)),
            "lead_seconds": number(ratio(lead, timed)),
        }
        for raised, caught, timed, lead in zip(
            tally.raised, tally.caught, tally.timed, tally.lead, strict=True
        )
    ]
    priority, threshold = float(front.status[THRESHOLD]), None
    if front.model_id and abs(priority) < NEVER:
        threshold = (
            math.exp(priority) if front.part.ranks_by_amount else 1 / (1 + math.exp(-priority))
        )
    is_by_share = settings.risk_above is None and settings.risk_per_day is None
    days = tally.days + front.clock.days_until(front.clock.now()) * bool(front.model_id)
    return {
        "budget_per_1000": settings.risk_per_1000 if is_by_share else None,
        "threshold": threshold,
        **points[0],
        "outcomes": round(tally.outcomes),
        "curve": [points[k] for k in np.argsort(-SHIFTS)] if tally.with_risk else [],
        "on": front.part.raises_alerts,
        "raised": int(tally.raised[0]),
        "per_day": number(ratio(tally.raised[0], days)) if days >= 0.5 else None,
        "budget_per_day": settings.risk_per_day,
        "precision": number(ratio(tally.judged_alerts[1], tally.judged_alerts.sum())),
        "by_amount": front.part.ranks_by_amount,
    }


def _cautions(scores: dict[str, Any], outcomes: int) -> list[dict[str, str]]:
    if not scores["models"]:
        return []
    served, clock = (scores["models"][name]["auroc"] for name in ("served", "events so far"))
    forecast, observed = scores["mean_forecast"], scores["observed_rate"]
    is_sure = abs(math.log(forecast / observed)) > 2.5 / math.sqrt(max(outcomes, 1))
    found = [
        cautions.few_outcomes(outcomes),
        cautions.no_better_than_chance(served)
        or cautions.barely_beats_clock(
            served, max(clock, 1.0 - clock), "the number of events so far"
        ),
        cautions.miscalibrated(forecast, observed, is_sure),
    ]
    return [caution for caution in found if caution]


def effects_of(risk: OneRisk) -> list[dict[str, Any]]:
    """Each feature's effect on the log-odds against the typical event, the weightiest first.

    The curves are those of the additive model. The importance also counts the trees.
    """
    front = risk.front
    table, model, effects = front.part.table, front.served, []
    importance = model["importance"] if model["importance"].any() else np.abs(model["typical"])
    for f in np.argsort(-importance[: len(table.sources)], kind="stable").tolist():
        source = table.sources[f]
        feature, shift = source.feature, float(model["offsets"][f])
        if f in table.labels:
            by_code = model["effects"][table.labels.index(f)]
            codes = np.flatnonzero(by_code)
            points: list[Any] = [risk.book.label(f, code) for code in codes.tolist()]
            heights = by_code[codes].astype(np.float64) - shift
        else:
            start, end, slope = model["ramps"][f // LANES, :, :, f % LANES].T.astype(np.float64)
            start, end, slope = (column[end > start] for column in (start, end, slope))
            points = [float(f"{x:.6g}") for x in (*start[:1], *end)]
            heights = np.r_[0.0, (slope * (end - start)).cumsum()] - shift
        if not points:
            continue
        worst = points[heights.argmax()]
        effects.append(
            {
                "name": source.name,
                "feature": feature.key,
                "form": {"reading": "number"}.get(feature.form, feature.form),
                "title": table.title(f),
                "worst": table.in_words(f, worst, is_high=worst == points[-1]),
                "importance": float(importance[f]),
                "points": points,
                "effects": (
                    heights / (1.0 - model["numbers"][TREE_SHARE]) - model["typical"][f]
                ).tolist(),
            }
        )
    return effects[:_MOST_EFFECTS]
