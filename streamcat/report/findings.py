"""What a replay's summary says, in plain sentences, for the terminal and the report."""

import math
from collections.abc import Mapping
from typing import Any

from streamcat.evaluation.cautions import LEAST_AUROC, OF_THE_FIGURES
from streamcat.report.scores import best_baseline, is_scored
from streamcat.results.reasons import percent, roughly, written
from streamcat.text import counted
from streamcat.values.durations import span

Summary = Mapping[str, Any]

_NOTABLE = 0.01  # of the log-loss
_GRADES = (
    (0.9, "very well"),
    (0.8, "well"),
    (0.7, "fairly well"),
    (LEAST_AUROC, "poorly"),
    (0.0, "little better than chance"),
)
_LEAST_SHARE = 0.1  # of what the context has learned


def risk_findings(risk: Summary) -> list[str]:
    """How well the outcome was foretold, what the alerts did, and what drives the risk."""
    found = [risk["note"]] if risk["note"] else []
    if risk["models"]:
        found += _quality(risk)
    if risk["ready"] and (alerts := _alerts(risk)):
        found.append(alerts)
    worst = {effect["name"]: effect["worst"] for effect in reversed(risk["effects"])}
    names = list(dict.fromkeys(effect["name"] for effect in risk["effects"]))[:4]
    if names and not is_chance(risk):
        found.append(f"The risk is highest when {'; '.join(worst[name] for name in names)}.")
    return found


def _quality(risk: Summary) -> list[str]:
    served, (rivalling, rival) = risk["models"]["served"]["auroc"], _best_ranking(risk["models"])
    grade = next(word for least, word in _GRADES if served >= least)
    last, shadow = risk["at_last_event"], risk["models"].get("shadow")
    found = [
        f"The risk of {risk['question']} ranks events {grade} (AUROC {served:.3f}"
        + (f", and {last['auroc']:.3f} at the last event" if last else "")
        + f"; {rivalling:.3f} for {rival} alone"
        + (f"; {shadow['auroc']:.3f} for the shadow" if shadow else "")
        + f"). It averaged {percent(risk['mean_forecast'])}, and the outcome followed"
        f" {percent(risk['observed_rate'])} of the events."
    ]
    if beside := risk["scored_with_verdict"]:
        found.append(
            f"Of the {risk['scored']:,} events scored, {beside:,} carried the verdict beside"
            " other values. If such an event gives the verdict away, these figures flatter."
        )
    return found


def _alerts(risk: Summary) -> str | None:
    alerts = risk["alerts"]
    if not alerts["on"] or alerts["per_1000"] is None:
        return None
    rates = [f"{alerts['per_1000']:.1f} per 1,000 events"]
    if alerts["budget_per_1000"] is not None:
        rates[0] += f" (the budget is {alerts['budget_per_1000']:g})"
    if alerts["per_day"] is not None:
        budget = (
            ""
            if alerts["budget_per_day"] is None
            else f" (the budget is {alerts['budget_per_day']:g})"
        )
        rates.append(f"{roughly(alerts['per_day'])} a day{budget}")
    found = f"It raised {counted(alerts['raised'], 'alert')}: {', or '.join(rates)}."
    if risk["blocked"]:
        found += f" It blocked {counted(risk['blocked'], 'event')}."
    if alerts["recall"] is None or not risk["models"]:
        return found
    found += (
        f" The alerts caught {percent(alerts['recall'])} of"
        f" {counted(alerts['outcomes'], 'outcome')}"
    )
    if alerts["lead_seconds"] is not None:
        found += f", on average {span(alerts['lead_seconds'])} ahead"
    if alerts["precision"] is not None:
        found += f", and the outcome followed {percent(alerts['precision'])} of them"
    return f"{found}."


def every_risk(summary: Summary) -> list[Summary]:
    """The entries of a summary's risks, in the order of the settings."""
    if "risks" in summary:
        return list(summary["risks"].values())
    return [summary["risk"]] if "risk" in summary else []


def risk_notices(summary: Summary) -> list[str]:
    """What stands in the way of a summary's risks, and what has gone wrong with their outcomes."""
    notices = []
    for risk in every_risk(summary):
        warnings = [w["message"] for w in risk["warnings"] if w["kind"] not in OF_THE_FIGURES]
        notices += [risk["note"], *warnings] if risk["note"] else warnings
    return list(dict.fromkeys(notices))


def is_chance(risk: Summary) -> bool:
    """Whether the risk has been scored, and ranked events little better than a coin."""
    return bool(risk["models"]) and risk["models"]["served"]["auroc"] < LEAST_AUROC


def alert_findings(kinds: Mapping[str, int], severities: Mapping[str, int]) -> list[str]:
    """How many alerts there were, and how many of them were grave or were set by the user."""
    if not (total := sum(kinds.values())):
        return []
    found = f"There {'was 1 alert' if total == 1 else f'were {total:,} alerts'}"
    grave = [f"{severities[own]:,} {own}" for own in ("critical", "high") if severities.get(own)]
    found += f", among them {_listed(grave)}." if grave else ", none of high severity."
    for kind, what in (("limit", "A limit was broken"), ("silence", "An entity fell silent")):
        if count := kinds.get(kind):
            found += f" {what} {'once' if count == 1 else f'{count:,} times'}."
    return [found]


def context_findings(channels: Mapping[str, Summary]) -> list[str]:
    """What offers, timing and covariates did for the channels that read them."""
    found, idle = [], []
    for name, entry in channels.items():
        if (context := entry.get("context")) and entry["events"]:
            served = entry["models"]["served"]["log_loss"]
            gain = 1.0 - served / max(context["blend_log_loss"], 1e-9)
            if gain < _NOTABLE:
                idle.append(name)
            else:
                found.append(_context_finding(name, context, gain))
    if idle:
        found.append(f"Context made no real difference to the forecasts of {_listed(idle)}.")
    return found


def _context_finding(name: str, context: Summary, gain: float) -> str:
    shares = sorted(context["shares"].items(), key=lambda item: -item[1])
    helpers = [*context["offers"], *(about for about, share in shares if share >= _LEAST_SHARE)]
    found = f"Knowing {_listed(helpers)} lowered the log-loss of {name} by {gain:.0%}."
    effects = [
        _offer_effect(key, own) for key, own in context["offers"].items() if own["deviation"]
    ]
    return found + (f" A label's odds {_listed(effects)}." if effects else "")


def _offer_effect(name: str, offer: Summary) -> str:
    """For a round step near the offer's spread, which is 1 for most that are either 0 or 1."""
    step = 10.0 ** round(math.log10(2.0 * offer["deviation"]))
    change = math.expm1(offer["log_odds_per_unit"] * step)
    way = "rise" if change > 0.0 else "fall"
    return f"{way} by {abs(change):.0%} when its {name} is {written(step)} higher"


def basket_findings(channels: Mapping[str, Summary]) -> list[str]:
    """How much of each basket the ten likeliest items held."""
    found = []
    for name, entry in channels.items():
        recalls = {model: scores.get("recall_at_10") for model, scores in entry["models"].items()}
        if recalls.get("served"):
            found.append(
                f"The ten items of {name} that were likeliest as a basket came held"
                f" {recalls['served']:.1%} of it."
                f" The entity's own favourites held {recalls['own_counts']:.1%}, and the best"
                f" sellers {recalls['popularity']:.1%}."
            )
    return found


def forecast_findings(channels: Mapping[str, Summary]) -> list[str]:
    """How the forecasts compare with the best simple rule for each channel."""
    gains = {name: gain_of(entry) for name, entry in channels.items() if is_scored(entry)}
    known = {name: gain for name, gain in gains.items() if gain is not None}
    if len(known) == 1:
        ((name, gain),) = known.items()
        way = "less" if gain >= 0.0 else "more"
        found = (
            f"The forecasts of {name} met {abs(gain):.0%} {way} surprise than the best baseline."
        )
        if right := channels[name]["models"]["served"].get("accuracy"):
            found += f" The likeliest label came true {right:.0%} of the time."
        return [found]
    if not known:
        return []
    better, best = [name for name in known if known[name] > 0.0], max(known, key=known.__getitem__)
    found = f"The forecasts beat the best baseline on {len(better)} of {len(known)} channels"
    return [
        found + (f", most of all on {best} ({known[best]:.0%} less surprise)." if better else ".")
    ]


def link_findings(graph: Summary | None) -> list[str]:
    """The heaviest link between two channels that holds within entities."""
    edges = [edge for edge in (graph or {}).get("edges", ()) if edge["source"] != edge["target"]]
    words = [edge["words"][0] for edge in edges if edge["within"] and edge["words"]]
    return [f"The strongest link between channels: {own}." for own in words[:1]]


def gain_of(entry: Summary) -> float | None:
    """The share of the best baseline's log-loss that the served forecast saves."""
    served, rival = (
        entry["models"][model]["log_loss"] for model in ("served", best_baseline(entry))
    )
    return 1.0 - served / rival if rival > 1e-4 else None


def _best_ranking(models: Summary) -> tuple[float, str]:
    """The AUROC of the best simple ranking, which may run either way, and its name."""
    rivals = [(own["auroc"], name) for name, own in models.items() if own["baseline"]]
    turned = [(1.0 - auroc, "a short history") for auroc, name in rivals if name == "events so far"]
    return max(rivals + turned)


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]])) or "the context"
