"""An evaluation in plain words: the questions that a committee asks first, with their answers."""

from collections.abc import Callable, Mapping
from typing import Any

from streamcat.config.words import Words
from streamcat.results.reasons import percent, roughly
from streamcat.text import counted
from streamcat.values.durations import span

Document = Mapping[str, Any]
Style = Callable[[float], str]

# For each figure: its heading, and how its numbers are written.
FIGURES: dict[str, tuple[str, Style]] = {
    "auroc": ("AUROC", "{:.3f}".format),
    "auroc_at_last_event": ("AUROC at the last event", "{:.3f}".format),
    "auprc": ("AUPRC", "{:.3f}".format),
    "log_loss": ("Log-loss", "{:.4f}".format),
    "brier": ("Brier score", "{:.4f}".format),
    "forecast_over_observed": ("Forecast over observed", "{:.2f}".format),
    "calibration_slope": ("Calibration slope", "{:.2f}".format),
    "caught": ("Outcomes caught", percent),
    "amount_caught": ("Amount caught", percent),
    "precision_at_top": ("Precision in each day's top", percent),
    "alerts_per_day": ("Alerts a day", roughly),
    "alerts_per_100_entity_days": ("Alerts per 100 entity-days", roughly),
    "alerts_per_true_alert": ("Alerts per true alert", roughly),
    "lead_seconds": ("Median lead of a true alert", span),
    "first_alert_lead_seconds": ("Median lead of the first alert", span),
}
LEFT_OUT = {
    "before_since": "came before --since",
    "no_risk_yet": "came before there was a risk",
    "too_near_the_end": "came too near the end for their outcome to be known",
    "no_verdict": "got no verdict",
}
_MODEL_NAMES = {
    "risk": "the risk",
    "elapsed": "elapsed time",
    "versus": "the other settings",
    "shadow": "the shadow",
}
# Warnings under which no figure should be relied on, and ones that only inform.
_GRAVE = ("leak", "chance", "no_outcomes")
_MINOR = ("missing_scores", "rejected", "guessed_yes", "ids")


def model_name(model: str) -> str:
    """What a reader calls a key of `models`."""
    return _MODEL_NAMES.get(model, model)


def shown(figure: Document | None, style: Style, signed: bool = False) -> str:
    """A figure with its interval, such as "0.82 (0.80 to 0.84)"."""
    if figure is None:
        return "–"

    def written(number: float) -> str:
        return ("−" if number < 0 else "+" * signed) + style(abs(number))

    ends = (
        "" if figure["low"] is None else f" ({written(figure['low'])} to {written(figure['high'])})"
    )
    return written(figure["value"]) + ends


def risks_of(document: Document) -> list[Document]:
    """The part of an evaluation for each risk."""
    return (
        list(document["risks"].values())
        if "risks" in document
        else [document] * bool(document["models"])
    )


def answers(risk: Document, words: Words) -> list[tuple[str, str, str]]:
    """For each question: the question, a short answer, and the sentences behind it."""
    found = [("Can this be trusted?", *_trust(risk))]
    if risk["scored"]:
        found.append(("How many alerts a day?", *_burden(risk, words)))
    if risk["outcomes"] and risk["models"]["risk"]["auroc"]:
        found.append(("How many of them are true?", *_yield(risk)))
        found.append(("Is it better than what we have?", *_comparison(risk)))
    return found


def channel_answer(channels: Document) -> str | None:
    """How many channels were forecast better than by their best baseline."""
    gaps = [own["against_baseline"] for own in channels.values() if own["against_baseline"]]
    if not gaps:
        return None
    better, worse = (sum(_direction(gap) == way for gap in gaps) for way in (-1, 1))
    return (
        f"Of {counted(len(gaps), 'channel')}, {better} had clearly better forecasts than the best"
        f" baseline, and {worse} clearly worse."
    )


def _direction(difference: Document | None) -> int:
    """1 if a difference is surely above 0, -1 if it is surely below, and otherwise 0."""
    if not difference or difference["low"] is None:
        return 0
    return int(difference["low"] > 0.0) - int(difference["high"] < 0.0)


def _trust(risk: Document) -> tuple[str, str]:
    kinds = [warning["kind"] for warning in risk["warnings"] if warning["kind"] not in _MINOR]
    model = risk["models"]["risk"]
    if not (risk["outcomes"] and model["auroc"]):
        return (
            "It cannot be judged",
            "The log does not have scored events both with the outcome and without it.",
        )
    verdict = (
        "No" if set(kinds).intersection(_GRAVE) else "With care" if kinds else "Yes, on this log"
    )
    return verdict, (
        f"The figures rest on {counted(risk['outcomes'], 'outcome')} after"
        f" {counted(risk['scored'], 'event')}. The risk's AUROC is"
        f" {shown(model['auroc'], '{:.3f}'.format)},"
        " where 0.5 is chance and 1 is perfect. It averaged"
        f" {percent(model['mean_forecast']['value'])},"
        f" and the outcome followed {percent(model['observed_rate']['value'])} of the events."
        + " See the warnings."
        * bool(kinds)
    )


def _burden(risk: Document, words: Words) -> tuple[str, str]:
    model, budget = risk["models"]["risk"], risk["budget"]
    alerts, per_day = int(model["alerts"]["value"]), model["alerts_per_day"]
    text = f"There {'was' if alerts == 1 else 'were'} {counted(alerts, 'alert')}"
    if alerts and (per_entity := model["alerts_per_100_entity_days"]):
        text += f", which is {shown(per_entity, roughly)} per 100 {words.entity}-days"
    text += f". That is {1000 * alerts / risk['scored']:.1f} per 1,000 events"
    if budget["per_1000"] is not None:
        text += f", under a budget of {budget['per_1000']:g}"
    text += "." if budget["per_day"] is None else f". The budget is {budget['per_day']:g} a day."
    return (shown(per_day, roughly) if per_day else "The log spans no time"), text


def _yield(risk: Document) -> tuple[str, str]:
    model = risk["models"]["risk"]
    if not model["precision"]:
        return "There were none", "No alert was raised, so no outcome was caught."
    each = model["alerts_per_true_alert"]
    text = f"The outcome followed {shown(model['precision'], percent)} of the alerts."
    text += f" They caught {shown(model['caught'], percent)} of the outcomes"
    if amount := model.get("amount_caught"):
        text += f", and {shown(amount, percent)} of their amount"
    if lead := model["lead_seconds"]:
        text += f", a median of {span(lead['value'])} ahead"
    is_rare = each and each["value"] >= 3.0
    return f"1 in {each['value']:,.0f}" if is_rare else percent(
        model["precision"]["value"]
    ), f"{text}."


def _comparison(risk: Document) -> tuple[str, str]:
    sentences, by_way = [], dict[int, list[str]]()
    for model, difference in risk["differences"].items():
        if not difference["auroc"]:
            continue
        name, theirs = model_name(model), risk["models"][model]
        by_way.setdefault(_direction(difference["auroc"]), []).append(name)
        text = (
            f"Against {name}, its AUROC differs by"
            f" {shown(difference['auroc'], '{:.3f}'.format, True)}"
        )
        if difference["caught"]:
            ours = percent(risk["models"]["risk"]["caught"]["value"])
            rate = "" if model == "versus" else " with as many alerts"
            text += f", and it catches {ours} against {percent(theirs['caught']['value'])}{rate}"
        sentences.append(f"{text}.")
    ways = {-1: "worse than", 0: "not clearly different from", 1: "better than"}
    verdict = "; ".join(f"{ways[way]} {' and '.join(by_way[way])}" for way in ways if way in by_way)
    if risk["differences"].keys() <= {"elapsed", "shadow"}:
        sentences.append("Name an existing score with --against to compare with it.")
    return f"It ranks {verdict}".replace("ranks not", "is not"), " ".join(sentences)
