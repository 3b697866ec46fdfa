"""A replay's summary, as text."""

from typing import Any

from streamcat.cli.terminal import table
from streamcat.granger.export import to_table
from streamcat.report.scores import SCORE_COLUMNS
from streamcat.text import printable

_EDGES_SHOWN = 10


def render(summary: dict[str, Any], brief: bool = False) -> str:
    """With `brief`, each channel shows only the served forecast and the best baseline."""
    blocks = [_headline(summary)]
    blocks += [_channel(name, entry, brief) for name, entry in summary["channels"].items()]
    if summary["events"]:
        blocks.append(_alerts(summary))
    if graph := summary.get("graph"):
        edges = to_table(graph, _EDGES_SHOWN // 2 if brief else _EDGES_SHOWN)
        title = "Which channels help to predict which (not proof of cause)"
        rough = [n for n, t in graph["targets"].items() if t["left_out"] or not t["converged"]]
        if rough:
            edges += f"\nThe limit on work cut short the fit of {printable(', '.join(rough))}."
        blocks.append("\n  ".join([title, *edges.splitlines()]))
    return "\n\n".join(blocks)


def counted(number: int, noun: str, plural: str = "") -> str:
    """Such as "1 entity" or "1,200 events"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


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


def _channel(name: str, entry: dict[str, Any], brief: bool) -> str:
    title = f"{printable(name)}: {counted(entry['events'], 'value')}"
    if not entry["events"]:
        return title
    title += f", {entry['about']}" if "about" in entry else ""

    models = entry["models"]
    columns = {key: shown for key, shown in SCORE_COLUMNS.items() if key in models["served"]}
    ranked = sorted(set(models) - {"served"}, key=lambda model: (models[model]["log_loss"], model))
    if brief:
        ranked = [model for model in ranked if models[model]["baseline"]][:1]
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
        text += f"\n  {printable(outcome['sentence'])}"
    return text
