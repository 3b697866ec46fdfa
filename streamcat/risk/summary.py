"""The risk model's entry in a summary: whether it is ready, how good it is, what it learned."""

from typing import Any

import numpy as np

from streamcat.channels.layout import Arrays
from streamcat.results.risks import Phrase
from streamcat.risk import alarms
from streamcat.risk.features import ENOUGH
from streamcat.risk.learner import Learner
from streamcat.risk.step import LIMIT
from streamcat.risk.words import Phrasebook, question

_MOST_EFFECTS = 48


def summarise(learner: Learner, sums: Arrays, book: Phrasebook) -> dict[str, Any]:
    """Plain data, as docs/risk.md describes it."""
    settings, ready = learner.settings, bool(learner.counts.spread)
    threshold = float(learner.population["status"][LIMIT]) if ready else None
    budget = {"budget_per_1000": learner.alerts.risk_per_1000, "threshold": threshold}
    return {
        "outcome": settings.outcome,
        "horizon_seconds": settings.horizon,
        "question": question(settings),
        "ready": ready,
        "note": _note(learner),
        "outcomes": learner.counts.outcomes,
        **learner.tally.summary(verdicts=not settings.horizon),
        "alerts": budget | alarms.summarise(sums),
        "effects": _effects(learner, book) if ready else [],
    }


def _note(learner: Learner) -> str | None:
    """What stands in the model's way, if anything."""
    counts, name, horizon = (
        learner.counts,
        learner.settings.outcome,
        learner.settings.horizon,
    )
    if not horizon and counts.answers > max(0.5 * counts.events, 100):
        return (
            f"Most events carry a verdict in {name!r}, so each is learned from at once. If it marks"
            " the moment that something happens, give a horizon. If it is the entity's verdict,"
            " leave it blank until that is known."
        )
    if counts.spread:
        return None
    if horizon and counts.events and not len(learner.pending.times):
        return "A horizon needs times, and no event has had one, so no risk was given."
    if horizon and not counts.yes + counts.no:
        return "No event's horizon has passed yet, so nothing could be learned."
    if not counts.outcomes:
        return f"{name!r} has never been yes after an event, so no risk was given."
    if not counts.no:
        return (
            f"{name!r} has always been yes, so no risk was given. No is written 0, no or false, and"
            " any other text is yes."
        )
    return (
        f"Still learning: the risk needs {ENOUGH} cases with {name!r} and {ENOUGH} without, and has"
        f" seen {counts.outcomes:,} and {counts.no:,.0f}."
    )


def _effects(learner: Learner, book: Phrasebook) -> list[dict[str, Any]]:
    """Each feature's effect on the log-odds against the typical event, the weightiest first."""
    basis, weights = learner.model.basis, learner.model.weights[1:]
    terms = basis.design(learner.recent.features[-1024:])[:, 1:] * weights
    effects = []
    for f in np.unique(basis.feature).tolist():
        own, (name, feature, *_) = basis.feature == f, learner.table.sources[f]
        shift = float(learner.population["typical"][f] + learner.population["offsets"][f])
        if feature.form == "label":
            points: list[Any] = [book.label(f, int(code)) for code in basis.start[own]]
            heights = weights[own] - shift
            words = feature.before + points[heights.argmax()]
        else:
            points = [float(f"{x:.6g}") for x in (basis.start[own][0], *basis.end[own])]
            heights = np.r_[0.0, weights[own].cumsum()] - shift
            words = Phrase(name, *feature[1:4]).words(points[heights.argmax()])
        effects.append(
            {
                "name": name,
                "feature": feature.key,
                "form": feature.form,
                "title": f"{feature.before}…{feature.after}",
                "worst": words,
                "importance": float(terms[:, own].sum(axis=1).std()) if len(terms) else 0.0,
                "points": points,
                "effects": heights.tolist(),
            }
        )
    return sorted(effects, key=lambda effect: -effect["importance"])[:_MOST_EFFECTS]
