"""A replay's report: one HTML file with no script, which loads nothing."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from streamcat.channels.layout import Array
from streamcat.config.words import Words
from streamcat.formats.markup import Markup, shortened, table, tag
from streamcat.formats.results.graph import describe_graph
from streamcat.report import findings
from streamcat.report.channel import channel_section
from streamcat.report.layout import document, section, warning_list
from streamcat.report.recorder import Recorder
from streamcat.report.risk import risk_section
from streamcat.report.scores import best_baseline, is_scored
from streamcat.values.durations import span
from streamcat.version import __version__

__all__ = ["render_report"]

Summary = Mapping[str, Any]

_OPEN_CHANNELS = 6
_ENTITIES_SHOWN = 10
_ALERTS_SHOWN = 5
_DATES = (1e8, 2.5e11)  # seconds. Other times are a log's own numbers


def render_report(
    log_name: str, summary: Summary, recorder: Recorder, persistence: Mapping[str, Array]
) -> str:
    """The page for a replay's summary. `persistence` has each channel's Φ, by entity."""
    channels = [
        _section(name, _about(e), channel_section(name, e, recorder, persistence.get(name)), index)
        for index, (name, e) in enumerate(summary["channels"].items())
    ]
    shared = _across_channels(summary, recorder) if summary["events"] else []
    if len(channels) <= 1:
        sections = channels + shared
    else:
        overview = _section("Forecasts beside the baselines", None, _overview(summary))
        if len(channels) > _OPEN_CHANNELS:  # a link into it opens it
            folded = tag("summary", f"Each of the {len(channels)} channels in detail")
            channels = [tag("details.channels", folded, channels)]
        sections = [*shared, overview, *channels]
    risks = [
        _section(f"The risk of {risk['question']}", None, risk_section(risk))
        for risk in findings.every_risk(summary)
    ]
    settings = recorder.settings
    return document(
        "replay report",
        log_name,
        "Every forecast was made before its event was seen, from earlier events alone.",
        [_findings(summary, recorder), _tiles(summary, settings.words), risks, sections],
        f"streamcat {__version__}, seed {settings.seed}, {settings.particles:,} particles."
        " streamcat is not a certified medical device.",
    )


def _findings(summary: Summary, recorder: Recorder) -> Markup | None:
    channels, outcome = summary["channels"], summary.get("outcome")
    risks = findings.every_risk(summary)
    found = [text for risk in risks for text in findings.risk_findings(risk)]
    warnings = warning_list([warning["message"] for risk in risks for warning in risk["warnings"]])
    found += [outcome["sentence"]] if outcome else []
    found += findings.alert_findings(summary["alerts"], recorder.severities)
    found += findings.context_findings(channels) + findings.basket_findings(channels)
    found += findings.forecast_findings(channels) + findings.link_findings(summary.get("graph"))
    listing = tag("ul.findings", [tag("li", text) for text in found])
    return _section("Findings", None, [listing, warnings]) if found else None


def _across_channels(summary: Summary, recorder: Recorder) -> list[Markup]:
    alerts = _section("Alerts", None, _alerts(summary, recorder))
    entities = _section(
        f"Most surprising {recorder.settings.words.entities}", None, _entities(recorder)
    )
    sections = [tag("div.pair", alerts, entities) if summary["channels"] else alerts]
    graph = summary.get("graph")
    if graph and (len(summary["channels"]) > 1 or any(edge["within"] for edge in graph["edges"])):
        title = "Which channels help to predict which"
        sections.append(_section(title, "not proof of cause", describe_graph(graph)))
    return sections


def _section(title: str, note: str | None, body: Any, channel: int | None = None) -> Markup:
    return section(title, note, body, None if channel is None else f"channel-{channel}")


def _about(entry: Mapping[str, Any]) -> str:
    return f"{entry['events']:,} values" + (f", {entry['about']}" if "about" in entry else "")


def _tile(name: str, figure: str, note: str) -> Markup:
    return tag("div.card", tag("dt", name), tag("dd", figure), tag("dd.note", note))


def _tiles(summary: Summary, words: Words) -> Markup:
    events, alerts = summary["events"], sum(summary["alerts"].values())
    flagged = [f"{count:,} flagged {flag}" for flag, count in summary["flagged"].items() if count]
    tiles = [
        _tile("Events", f"{events:,}", ", ".join([f"{summary['rejected']:,} rejected", *flagged])),
        _tile(
            words.entities.capitalize(),
            f"{summary['entities']:,}",
            f"replayed in {summary['seconds']:.1f} s",
        ),
        _tile("Alerts", f"{alerts:,}", "of all kinds"),
    ]
    if entries := [entry for entry in summary["channels"].values() if is_scored(entry)]:
        served = sum(e["events"] * e["models"]["served"]["log_loss"] for e in entries)
        rival = sum(e["events"] * e["models"][best_baseline(e)]["log_loss"] for e in entries)
        loss = f"{served / sum(entry['events'] for entry in entries):.3f}"
        tiles.append(
            _tile("Log-loss", loss, f"{_change(served, rival)} against the best baselines")
        )
    return tag("dl.tiles", tiles)


def _change(served: float, baseline: float) -> str:
    return f"{served / baseline - 1:+.1%}".replace("-", "−") if baseline > 1e-4 else "–"


def _overview(summary: Summary) -> list[Markup]:
    rows = []
    for index, (name, entry) in enumerate(summary["channels"].items()):
        if is_scored(entry):
            rival = best_baseline(entry)
            served, baseline = (entry["models"][model]["log_loss"] for model in ("served", rival))
            losses = (f"{served:.4f}", f"{baseline:.4f}", _change(served, baseline))
            link = tag("a", name, href=f"#channel-{index}")
            rows.append((link, f"{entry['events']:,}", *losses, rival))
    headings = ("Channel", "Values", "Served", "Best baseline", "Change", "Baseline")
    note = "Log-loss is the mean surprise in nats; lower is better. The best baseline is chosen"
    return [
        tag("div.overview", table(headings, rows, range(1, 6))),
        tag("p.note", f"{note} with hindsight."),
    ]


def _alerts(summary: Summary, recorder: Recorder) -> list[Any]:
    outcome, rows = summary.get("outcome"), []
    rates = {kind: 1000 * count / summary["events"] for kind, count in summary["alerts"].items()}
    # A risk's rate is among the events that had a risk, here as everywhere.
    rates["risk"] = sum(risk["alerts"]["per_1000"] or 0.0 for risk in findings.every_risk(summary))
    for kind, count in summary["alerts"].items():
        rows.append([kind.replace("_", " "), f"{count:,}", f"{rates[kind]:.1f}"])
        if outcome:
            rows[-1].append(_share(outcome["kinds"].get(kind, {}).get("precision")))
    headings = ["Kind", "Alerts", "Per 1,000 events", *["Precision"] * bool(outcome)]
    parts: list[Any] = [_outcome(outcome)] if outcome else []
    if not rows:
        return [*parts, tag("p.empty", "None was raised.")]

    latest = [_alert(alert) for alert in recorder.alerts]
    shown = 2 if outcome else _ALERTS_SHOWN
    parts += [
        table(headings, rows, range(1, 4)),
        tag("h3", "The gravest, latest first"),
        latest[:shown],
    ]
    if rest := latest[shown:]:
        parts.append(tag("details", tag("summary", f"{len(rest)} more"), rest))
    return parts


def _alert(alert: Mapping[str, Any]) -> Markup:
    time, who = alert["time"], "All entities" if alert["kind"] == "drift" else alert["entity"]
    about = [alert["severity"], f"event {alert['n']:,}"]
    if time is not None and _DATES[0] < time < _DATES[1]:
        about.append(f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M} UTC")
    head = [tag("b", who), " ", tag("span.note", " · ".join(about))]
    return tag("p.alert", head, tag("span.why", alert["reason"]))


def _outcome(scores: Mapping[str, Any]) -> list[Markup]:
    if not scores["outcomes"]:
        return [tag("p", scores["sentence"])]
    events, seconds = scores["lead_events"], scores["lead_seconds"]
    lead = "–" if events is None else f"{events:g} events"
    tiles = [
        _tile(
            "Recall", _share(scores["recall"]), f"{scores['caught']:,} of {scores['outcomes']:,}"
        ),
        _tile(
            "Precision", _share(scores["precision"]), f"{scores['chance_precision']:.0%} by chance"
        ),
        _tile("Median lead", *((lead, "") if seconds is None else (span(seconds), lead))),
    ]
    note = (
        f"Against the outcomes in “{scores['column']}”. An alert counts during an outcome, or up to"
        f" {scores['window_events']} of the entity's events before it."
    )
    return [tag("dl.tiles.small", tiles), tag("p.note", note)]


def _share(share: float | None) -> str:
    return "–" if share is None else f"{share:.0%}"


def _entities(recorder: Recorder) -> list[Markup]:
    entities = recorder.entities
    rows = [
        (tag("b", shortened(name, 60)), f"{events:,}", f"{surprise:.3f}", f"{alerts:,}")
        for name, events, surprise, alerts in entities.most_surprising(_ENTITIES_SHOWN)
    ]
    note = f"The mean over all entities is {entities.mean_surprise:.3f} nats a value."
    note += " An entity with few values is ranked nearer to that."
    if not entities.complete:
        note += " With this many entities, some events from before one stood out are not counted."
    headings = ("Entity", "Events", "Mean surprise", "Alerts")
    return [table(headings, rows, range(1, 4)), tag("p.note", note)]
