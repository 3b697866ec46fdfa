"""A replay's summary, as text."""

import textwrap
from typing import Any

from streamcat.cli.terminal import table
from streamcat.granger.export import to_table
from streamcat.report import findings
from streamcat.report.scores import SCORE_COLUMNS, best_baseline, is_scored
from streamcat.text import counted, printable

__all__ = ["counted", "prose", "render"]

_EDGES_SHOWN = 10
_HEADINGS = [
    "channel",
    "values",
    "log-loss",
    "best baseline",
    "change",
    "other score (baseline)",
]
_WIDTH = 100  # of a line of prose
_HEADLINE_SCORES = (
    "recall_at_10",
    "rmse",
    "accuracy",
)  # a channel's line has the first that it has


def render(summary: dict[str, Any], tables: bool = False) -> str:
    """A line for each channel, or with `tables` every model's scores and the graph's edges."""
    channels, graph = summary["channels"], summary.get("graph")
    blocks = [_headline(summary)]
    for risk in findings.every_risk(summary):
        said = findings.risk_findings({**risk, "note": None}) if risk["ready"] else []
        blocks.append(
            prose(said + [f"Warning: {warning['message']}" for warning in risk["warnings"]])
        )
    if tables:
        blocks += [_channel(name, entry) for name, entry in channels.items()]
    elif summary["events"] and channels:
        blocks.append(table([_HEADINGS, *(_line(name, channels[name]) for name in channels)], ""))
    found = findings.context_findings(channels)
    blocks.append(prose(found + ([] if tables else findings.link_findings(graph))))
    if summary["events"]:
        blocks.append(_alerts(summary))
    if graph and tables:
        edges = to_table(graph, _EDGES_SHOWN)
        title = "Which channels help to predict which (not proof of cause)"
        rough = [n for n, t in graph["targets"].items() if t["left_out"] or not t["converged"]]
        if rough:
            edges += f"\nThe limit on work cut short the fit of {printable(', '.join(rough))}."
        blocks.append("\n  ".join([title, *edges.splitlines()]))
    return "\n\n".join(filter(None, blocks))


def prose(sentences: list[str], indent: str = "") -> str:
    """Each on lines of its own."""
    wrapper = textwrap.TextWrapper(_WIDTH, indent, indent + "  ", break_on_hyphens=False)
    return "\n".join(wrapper.fill(printable(text)) for text in sentences)


def _headline(summary: dict[str, Any]) -> str:
    events, seconds = summary["events"], summary["seconds"]
    line = f"{counted(events, 'event')} of {counted(summary['entities'], 'entity', 'entities')}"
    line += f" in {seconds:.1f} s"
    if summary["rejected"]:
        line += f"; {counted(summary['rejected'], 'row')} rejected in whole or in part"
    for flag, number in summary["flagged"].items():
        if number:
            line += f"; {number:,} flagged {flag}"
    return line


def _line(name: str, entry: dict[str, Any]) -> list[str]:
    if not is_scored(entry):
        return [
            name,
            f"{entry['events']:,}",
            "",
            "",
            "",
            "nothing to score" * bool(entry["events"]),
        ]
    both = [entry["models"][model] for model in ("served", best_baseline(entry))]
    gain, compared = findings.gain_of(entry), ""
    for key in _HEADLINE_SCORES:
        if not compared and all(own.get(key) is not None for own in both):
            heading, style = SCORE_COLUMNS[key]
            compared = f"{heading} {both[0][key]:{style}} ({both[1][key]:{style}})"
    losses = [f"{own['log_loss']:.4f}" for own in both]
    return [
        name,
        f"{entry['events']:,}",
        *losses,
        "" if gain is None else f"{-gain:+.1%}",
        compared,
    ]


def _channel(name: str, entry: dict[str, Any]) -> str:
    title = f"{printable(name)}: {counted(entry['events'], 'value')}"
    if not is_scored(entry):
        return title
    title += f", {entry['about']}" if "about" in entry else ""

    models = entry["models"]
    columns = {key: shown for key, shown in SCORE_COLUMNS.items() if key in models["served"]}
    ranked = sorted(set(models) - {"served"}, key=lambda model: (models[model]["log_loss"], model))
    rows = [["model", *(heading for heading, _ in columns.values())]]
    for model in ("served", *ranked):
        scores = models[model]
        cells = ("" if scores[k] is None else format(scores[k], s) for k, (_, s) in columns.items())
        rows.append([model + " (baseline)" * scores["baseline"], *cells])
    return f"{title}\n{table(rows)}"


def _alerts(summary: dict[str, Any]) -> str:
    counts = [f"{number:,} {kind}" for kind, number in summary["alerts"].items() if number]
    text = f"Alerts: {', '.join(counts) or 'none'}"
    if outcome := summary.get("outcome"):
        text += "\n" + prose([outcome["sentence"]], "  ")
    return text
