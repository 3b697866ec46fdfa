"""The report of `streamcat evaluate`: answers, then charts and tables, then how to repeat it."""

import json
from collections.abc import Mapping
from typing import Any

from streamcat.config.words import Words
from streamcat.formats.markup import Markup, shortened, table, tag
from streamcat.report.answers import (
    FIGURES,
    LEFT_OUT,
    answers,
    channel_answer,
    model_name,
    risks_of,
    shown,
)
from streamcat.report.evidence_charts import charts_of
from streamcat.report.layout import document, section, warning_list
from streamcat.results.reasons import percent
from streamcat.text import counted
from streamcat.values.durations import moment, span

Document = Mapping[str, Any]

_OF_A_SUBGROUP = ("auroc", "forecast_over_observed", "caught", "alerts_per_100_entity_days")
_OF_A_THRESHOLD = {
    "sensitivity": ("Sensitivity", percent),
    "specificity": ("Specificity", percent),
    "positive_predictive_value": ("Positive predictive value", percent),
    **{name: FIGURES[name] for name in ("alerts_per_day", "caught", "alerts_per_true_alert")},
}


def render_evidence(found: Document) -> str:
    """The page for the document of an evaluation."""
    words, risks = Words(**found["settings"]["words"]), risks_of(found)
    theirs = (
        {warning["message"] for risk in risks for warning in risk["warnings"]}
        if "risks" in found
        else set()
    )
    general = [
        w["message"]
        for w in found["warnings"]
        if w["message"] not in theirs and ("risks" in found or not risks)
    ]
    main = [
        *(_answers(risk, words) for risk in risks),
        warning_list(general),
        *(
            part
            for risk in risks
            if risk["outcomes"]
            for part in _details(risk, words, len(risks) > 1)
        ),
        _channels(found["channels"]),
        section("To repeat this", None, _facts(found, risks)),
    ]
    lead = (
        f"{counted(found['events'], 'event')} of"
        f" {counted(found['entities'], words.entity, words.entities)}."
        " What was said of each event at the time is scored against what the whole log later shows."
        f" Brackets hold 95% intervals, from resampling {words.entities}."
    )
    footer = f"streamcat {found['version']}. streamcat is not a certified medical device."
    return document("evaluation", found["log"]["name"], lead, main, footer)


def _answers(risk: Document, words: Words) -> Markup:
    cells = [
        tag("div", tag("dt", question), tag("dd.verdict", answer), tag("dd", text))
        for question, answer, text in answers(risk, words)
    ]
    warnings = warning_list([warning["message"] for warning in risk["warnings"]])
    return section(f"The risk of {risk['question']}", None, [tag("dl.answers", cells), warnings])


def _details(risk: Document, words: Words, is_one_of_several: bool) -> list[Markup]:
    note = risk["question"] if is_one_of_several else None
    sections = [
        section("Charts", note, tag("div.charts", charts_of(risk))),
        section("The figures", note, _models(risk, words)),
    ]
    if risk["by"]:
        sections.append(section("Subgroups", note, _subgroups(risk, words)))
    if risk["thresholds"]:
        sections.append(section("Fixed thresholds", note, _thresholds(risk)))
    return sections


def _heading(name: str, words: Words) -> str:
    return FIGURES[name][0].replace("entity", words.entity)


def _table(headings: list[str], rows: list[list[str]]) -> Markup:
    return tag("div.figures", table(headings, rows, range(1, len(headings))))


def _models(risk: Document, words: Words) -> list[Markup]:
    models, differences = risk["models"], risk["differences"]
    names = [name for name in FIGURES if models["risk"].get(name)]
    rows = [
        [
            _heading(name, words),
            *(shown(own.get(name), FIGURES[name][1]) for own in models.values()),
        ]
        for name in names
    ]
    compared = [
        name
        for name in ("auroc", "auprc", "log_loss", "caught")
        if any(own[name] for own in differences.values())
    ]
    gaps = [
        [
            FIGURES[name][0],
            *(shown(own[name], FIGURES[name][1], True) for own in differences.values()),
        ]
        for name in compared
    ]
    note = (
        "A rival score alerts at the one threshold that, with hindsight, raises as many alerts"
        " as the risk did."
    )
    if "top" in risk:
        note += f" Each day's top is its {risk['top']:,} {words.entities} with the highest score."
    return [
        _table(["Figure", *(shortened(model_name(model), 40) for model in models)], rows),
        tag("p.note", note),
        tag("h3", "The risk's figure less the other's, on the same events"),
        _table(["Figure", *(shortened(model_name(model), 40) for model in differences)], gaps),
    ]


def _subgroups(risk: Document, words: Words) -> Markup:
    rivals, rows = [model for model in risk["models"] if model != "risk"], []
    for column, groups in risk["by"].items():
        for name, models in groups.items():
            figures = [shown(models["risk"][key], FIGURES[key][1]) for key in _OF_A_SUBGROUP]
            figures += [shown(models[model]["auroc"], FIGURES["auroc"][1]) for model in rivals]
            rows.append(
                [
                    shortened(f"{column}: {name}", 50),
                    f"{risk['subgroups'][column][name]['outcomes']:,}",
                    *figures,
                ]
            )
    headings = [
        *(_heading(key, words) for key in _OF_A_SUBGROUP),
        *(f"AUROC of {model_name(m)}" for m in rivals),
    ]
    return _table(["Subgroup", "Outcomes", *headings], rows)


def _thresholds(risk: Document) -> list[Markup]:
    rows = [
        [
            percent(row["threshold"]),
            *(shown(row[key], style) for key, (_, style) in _OF_A_THRESHOLD.items()),
        ]
        for row in risk["thresholds"]
    ]
    note = (
        "The first three figures count events. The others count alerts, of which an entity has one"
        " in a horizon, or one before its verdict; single events each alert for themselves."
    )
    return [
        _table(["Risk from", *(heading for heading, _ in _OF_A_THRESHOLD.values())], rows),
        tag("p.note", note),
    ]


def _channels(channels: Document) -> Markup | None:
    if not (verdict := channel_answer(channels)):
        return None
    style, has_versus = (
        FIGURES["log_loss"][1],
        any("against_versus" in own for own in channels.values()),
    )
    headings = [
        "Channel",
        "Values",
        "Log-loss",
        "Best baseline",
        "Less the baseline's",
        *["Less the other settings'"] * has_versus,
    ]
    rows = [
        [
            *(
                shortened(name, 40),
                f"{own['values']:,}",
                shown(own["log_loss"], style),
                own["baseline"] or "–",
            ),
            *(
                shown(gap, style, True)
                for gap in [own["against_baseline"], *[own.get("against_versus")] * has_versus]
            ),
        ]
        for name, own in channels.items()
    ]
    note = (
        "Log-loss is the mean surprise in nats; lower is better. The best baseline is chosen"
        " with hindsight."
    )
    return section(
        "Forecasts of the channels",
        None,
        [tag("p", verdict), _table(headings, rows), tag("p.note", note)],
    )


def _facts(found: Document, risks: list[Document]) -> Markup:
    log, facts = found["log"], {"Log": found["log"]["name"]}
    if log["first"] is not None:
        facts["Span"] = (
            f"{moment(log['first'])} to {moment(log['last'])} ({span(log['last'] - log['first'])})"
        )
    facts["SHA-256"] = log["sha256"] or "none, since the log came through a pipe"
    if found["since"] is not None:
        facts["Scored since"] = moment(found["since"])
    for risk in risks:
        causes = "; ".join(
            f"{count:,} {LEFT_OUT[cause]}" for cause, count in risk["left_out"].items()
        )
        facts[f"Events left out ({risk['question']})"] = causes or "none"
    if found["from_model"]:
        facts["SHA-256 of the model"] = found["from_model"]
    for title, key in (("Settings", "settings"), ("The other settings", "versus")):
        facts |= {title: json.dumps(found[key], ensure_ascii=False)} if found[key] else {}
    facts["Version"] = f"streamcat {found['version']}"
    return tag("dl.facts", [[tag("dt", name), tag("dd", text)] for name, text in facts.items()])
