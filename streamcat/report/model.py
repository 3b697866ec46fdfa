"""What a model file is, what it learned from, and what it relies on."""

from typing import Any

from streamcat.channels.registry import KINDS
from streamcat.engine.core import EngineCore
from streamcat.engine.model_file import ModelFile
from streamcat.results.reasons import percent
from streamcat.risk.summary import summarise
from streamcat.text import counted, printable

_SHOWN = 8


def describe_model(model: ModelFile) -> tuple[dict[str, Any], str]:
    """The description as plain data, and as text."""
    settings, engine = model.settings, EngineCore(model.settings)
    engine.adopt(model)
    risks = {}
    for risk in engine.population.risks:
        summary, fitter = summarise(risk), risk.front.fitter
        total = sum(effect["importance"] for effect in summary["effects"]) or 1.0
        shares: dict[str, float] = {}
        for effect in summary["effects"]:
            shares[effect["name"]] = shares.get(effect["name"], 0.0) + effect["importance"] / total
        risks[risk.settings.title] = {
            **{key: summary[key] for key in ("question", "model", "outcomes", "trees", "effects")},
            "rate": fitter.base_rate if fitter.is_ready else None,
            "threshold": summary["alerts"]["threshold"],
            "by_amount": summary["alerts"]["by_amount"],
            "relies_on": dict(sorted(shares.items(), key=lambda pair: -pair[1])),
        }
    plain = {"written_by": model.written_by, "events": model.events, "entities": model.entities}
    words = settings.words
    lines = [
        f"A model that streamcat {model.written_by} learned from"
        f" {counted(model.events, 'event')} of"
        f" {counted(model.entities, words.entity, words.entities)}. It holds none of them.",
        "",
        "It reads:",
    ]
    named = {kind: [c.name for c in settings.channels if c.kind == kind] for kind in KINDS}
    named |= {"covariates": list(settings.covariates), "parties": list(settings.parties)}
    named["amount"] = [settings.amount] if settings.amount else []
    lines += [f"  {kind}: {', '.join(names)}" for kind, names in named.items() if names]
    for described in risks.values():
        lines += ["", *_risk_lines(described)]
    return plain | {"settings": settings.to_dict(), "risks": risks}, "\n".join(
        map(printable, lines)
    )


def _risk_lines(risk: dict[str, Any]) -> list[str]:
    if not risk["model"]:
        return [
            f"The risk of {risk['question']} has no model yet, after"
            f" {counted(risk['outcomes'], 'outcome')}."
        ]
    trees = f" with {risk['trees']} trees" if risk["trees"] else ""
    lines = [
        f"The risk of {risk['question']} is model {risk['model']}: an additive model{trees}.",
        f"  It learned from {counted(risk['outcomes'], 'outcome')}, which followed"
        f" {percent(risk['rate'])} of the events.",
    ]
    if (threshold := risk["threshold"]) is not None:
        edge = (
            f"risk times amount of {threshold:,.4g}"
            if risk["by_amount"]
            else f"risk of {percent(threshold)}"
        )
        lines.append(f"  It alerts from a {edge}.")
    worst = {effect["name"]: effect["worst"] for effect in reversed(risk["effects"])}
    lines.append("  It relies most on:")
    shares = list(risk["relies_on"].items())[:_SHOWN]
    return lines + [
        f"    {share:4.0%}  {name} (highest when {worst[name]})" for name, share in shares
    ]
