"""An evaluation as text for the terminal."""

from collections.abc import Mapping
from typing import Any

from streamcat.cli.summary import prose
from streamcat.cli.terminal import table
from streamcat.config.words import Words
from streamcat.report.answers import FIGURES, answers, channel_answer, model_name, risks_of, shown
from streamcat.text import counted

Document = Mapping[str, Any]

_OF_A_SUBGROUP = ("auroc", "forecast_over_observed", "caught")


def render(found: Document) -> str:
    """The answers and the warnings first, and then the main figures."""
    words = Words(**found["settings"]["words"])
    entities = counted(found["entities"], words.entity, words.entities)
    blocks = [f"{counted(found['events'], 'event')} of {entities}. Brackets hold 95% intervals."]
    for risk in risks_of(found):
        lines = [f"{question} {answer}. {text}" for question, answer, text in answers(risk, words)]
        blocks.append(prose([f"The risk of {risk['question']}"]) + "\n" + prose(lines, "  "))
    blocks.append(prose([f"Warning: {warning['message']}" for warning in found["warnings"]]))
    for risk in risks_of(found):
        blocks += [_models(risk), _subgroups(risk)] if risk["outcomes"] else []
    if verdict := channel_answer(found["channels"]):
        blocks += [verdict, _channels(found["channels"])]
    return "\n\n".join(filter(None, blocks))


def _models(risk: Document) -> str:
    models = risk["models"]
    rows = [[risk["question"], *map(model_name, models)]]
    for name, (heading, style) in FIGURES.items():
        if models["risk"].get(name):
            rows.append([heading, *(shown(own.get(name), style) for own in models.values())])
    return table(rows, "")


def _subgroups(risk: Document) -> str:
    rows = [["subgroup", "outcomes", *(FIGURES[name][0] for name in _OF_A_SUBGROUP)]]
    for column, groups in risk["by"].items():
        for name, models in groups.items():
            figures = (shown(models["risk"][key], FIGURES[key][1]) for key in _OF_A_SUBGROUP)
            rows.append(
                [f"{column} {name}", f"{risk['subgroups'][column][name]['outcomes']:,}", *figures]
            )
    return table(rows, "") if risk["by"] else ""


def _channels(channels: Document) -> str:
    style, has_versus = (
        FIGURES["log_loss"][1],
        any("against_versus" in own for own in channels.values()),
    )
    rows = [
        [
            "channel",
            "log-loss",
            "best baseline",
            "less the baseline's",
            *["less the other settings'"] * has_versus,
        ]
    ]
    for name, own in channels.items():
        gaps = [own["against_baseline"], *[own.get("against_versus")] * has_versus]
        rows.append(
            [
                name,
                shown(own["log_loss"], style),
                own["baseline"] or "",
                *(shown(gap, style, True) for gap in gaps),
            ]
        )
    return table(rows, "")
