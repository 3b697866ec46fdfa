"""The charts of an evaluation's report."""

from collections.abc import Mapping
from typing import Any

from streamcat.formats.markup import Markup, shortened
from streamcat.report.answers import model_name
from streamcat.report.charts import Axis, Chart, log_percent_axis, percent_axis
from streamcat.report.risk import calibration_chart
from streamcat.results.reasons import percent

Risk = Mapping[str, Any]

_MOST_LINES = 6


def charts_of(risk: Risk) -> list[Markup | None]:
    """Those that the risk's figures can support."""
    if not risk["curves"]["risk"]["recall"]:
        return []
    return [_roc(risk), _precision(risk), _calibration(risk), _caught(risk), _decision_curve(risk)]


def _curves(risk: Risk) -> list[tuple[str, Risk]]:
    named = [
        (shortened(model_name(model), 30), own)
        for model, own in risk["curves"].items()
        if own["recall"]
    ]
    return named[:_MOST_LINES]


def _roc(risk: Risk) -> Markup:
    chart = Chart(
        "Ranking (ROC)",
        percent_axis("events without the outcome flagged"),
        percent_axis("events with it flagged"),
    )
    for name, curve in _curves(risk):
        chart.line([0.0, *curve["false_positive_rate"]], [0.0, *curve["recall"]], name)
    chart.line([0, 1], [0, 1], kind="guide")
    return chart.figure("Higher is better. The diagonal is chance, and the area is the AUROC.")


def _precision(risk: Risk) -> Markup:
    # Precision among the first few events flagged is mostly noise.
    curves = []
    for name, curve in _curves(risk):
        first = sum(recall < 0.02 for recall in curve["recall"])
        curves.append((name, curve["recall"][first:], curve["precision"][first:]))
    top = min(1.1 * max(max(precision) for _, _, precision in curves), 1.0)
    chart = Chart(
        "Precision and recall",
        percent_axis("events with the outcome flagged"),
        percent_axis("flagged that had it", top),
    )
    for name, recall, precision in curves:
        chart.line(recall, precision, name)
    return chart.figure("Higher is better. The area is the AUPRC.")


def _calibration(risk: Risk) -> Markup:
    groups = [group | {"observed": group["observed"]["value"]} for group in risk["calibration"]]
    observed = [group["observed"] for group in risk["calibration"]]
    ends = [
        (own["value"],) * 2 if own["low"] is None else (own["low"], own["high"]) for own in observed
    ]
    return calibration_chart(groups, ends)


def _caught(risk: Risk) -> Markup | None:
    rows = [
        row
        for row in risk["thresholds"]
        if row["alerts_per_day"] and row["alerts_per_day"]["value"]
    ]
    if len(rows) < 2:
        return None
    points = [(row["alerts_per_day"]["value"], row["caught"]["value"]) for row in rows]
    live = risk["models"]["risk"]
    dots = [(live["alerts_per_day"]["value"], live["caught"]["value"])] * bool(
        live["alerts"]["value"]
    )
    rates = [rate for rate, _ in points + dots]
    x = Axis("alerts a day (log scale)", min(rates) / 1.3, max(rates) * 1.3, log=True)
    chart = Chart("What more alerts would catch", x, percent_axis("outcomes caught"))
    chart.line(rates[: len(points)], [caught for _, caught in points], kind="series.s0")
    for rate, caught in dots:
        chart.dots([rate], [caught], [5], [f"as it ran: {percent(caught)}"])
    return chart.figure("The line is for fixed thresholds, and the dot is the risk as it ran.")


def _decision_curve(risk: Risk) -> Markup | None:
    if len(rows := risk["decision_curve"]) < 2:
        return None
    thresholds = [row["threshold"] for row in rows]
    ours, everyone = (
        [1000 * row[key]["value"] for row in rows] for key in ("net_benefit", "net_benefit_of_all")
    )
    top = 1.1 * max(*ours, *everyone, 1e-3)
    y = Axis("net benefit per 1,000 events", -0.2 * top, top)
    chart = Chart(
        "Decision curve", log_percent_axis("risk worth acting on (log scale)", thresholds), y
    )
    chart.line(thresholds, ours, "act by the risk")
    shown = 1 + sum(benefit > y.low for benefit in everyone)
    chart.line(thresholds[:shown], everyone[:shown], "act on every event")
    chart.line(thresholds, [0.0] * len(rows), "act on none")
    if all(row["net_benefit"]["low"] is not None for row in rows):
        chart.band(
            thresholds,
            *([1000 * row["net_benefit"][end] for row in rows] for end in ("low", "high")),
        )
    return chart.figure(
        "True alarms, less false ones weighed by the odds of the threshold. The highest line is"
        " the best policy."
    )
