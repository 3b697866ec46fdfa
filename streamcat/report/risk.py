"""The report's section on the risk: how good it was, and what it has learned."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from streamcat.formats.markup import Markup, table, tag
from streamcat.report.charts import Axis, Chart, log_percent_axis, percent_axis, ranked_bars
from streamcat.report.findings import is_chance
from streamcat.results.reasons import percent

Risk = Mapping[str, Any]

_EFFECTS_SHOWN = 8
_MOST_LABELS = 8
_UNITS = {"ratio": "times", "count": "events", "verdicts": "events", "change": "its change"}


def risk_section(risk: Risk) -> list[Any]:
    """The evaluation, then each feature's effect."""
    parts: list[Any] = [tag("p", risk["note"])] if risk["note"] else []
    if risk["models"]:
        charts = [_rankings(risk), calibration_chart(risk["calibration"]), *_alert_curves(risk)]
        parts.append(tag("div.charts", charts))
    if effects := risk["effects"]:
        reach = max(
            abs(height) for effect in effects[1:] or effects for height in effect["effects"]
        )
        figures = [_effect(effect, reach) for effect in effects]
        note = "Against a typical event, with all else the same."
        if is_chance(risk):
            note += " The risk did little better than chance, so these may be noise."
        else:
            note += " They show what foretells the outcome, not what causes it."
        parts += [tag("h3", "What moves the risk, the weightiest first"), tag("p.note", note)]
        parts.append(tag("div.charts", figures[:_EFFECTS_SHOWN]))
        if rest := figures[_EFFECTS_SHOWN:]:
            parts.append(
                tag("details", tag("summary", f"{len(rest)} more"), tag("div.charts", rest))
            )
    return parts


def _rankings(risk: Risk) -> Markup:
    models = {"the risk" if name == "served" else name: own for name, own in risk["models"].items()}
    if risk["at_last_event"]:
        models = {"the risk, at the last event": risk["at_last_event"]} | models
    rows = [(name, f"{own['auroc']:.3f}", f"{own['auprc']:.3f}") for name, own in models.items()]
    caption = f"Over {risk['scored']:,} events, each ranked before its outcome was known."
    if not (risk["horizon_seconds"] or risk["event_id"]):
        caption += " They are each entity's last before its verdict, and up to three earlier ones."
    listing = table(("Ranked by", "AUROC", "AUPRC"), rows, range(1, 3))
    return tag("figure", tag("h3", "Beside simple rankings"), listing, tag("figcaption", caption))


def calibration_chart(
    groups: Sequence[Risk], intervals: Sequence[tuple[float, float]] = ()
) -> Markup:
    """Each group's `forecast` against what was `observed`, with its number of `events`."""
    said, came = (np.array([group[key] for group in groups]) for key in ("forecast", "observed"))
    shares = [*said, *came, *(high for _, high in intervals)]
    x = log_percent_axis("risk given (log scale)", shares)
    chart = Chart("Calibration", x, log_percent_axis("outcome followed (log scale)", shares))
    chart.line([x.low, x.high], [x.low, x.high], kind="guide")
    if intervals:
        chart.whiskers(said, *zip(*intervals, strict=True))
    tips = [
        f"{g['events']:,} risks of {percent(g['forecast'])}: {percent(g['observed'])}"
        for g in groups
    ]
    chart.dots(said, came, [3.0] * len(groups), tips)
    caption = "Honest risks lie on the diagonal." + " Lines are 95% intervals." * bool(intervals)
    return chart.figure(
        caption + " A group without an outcome lies on the lower edge." * (not came.all())
    )


def _alert_curves(risk: Risk) -> list[Markup]:
    alerts, figures = risk["alerts"], []
    points = [point for point in alerts["curve"] if point["per_1000"] and point["recall"]]
    if len(points) < 2:
        return []
    rates = [point["per_1000"] for point in points]
    x = Axis("alerts per 1,000 events", 0.0, max(rates))
    leads = [point["lead_seconds"] or 0.0 for point in points]
    size, unit = _unit(max(leads))
    curves = [("Outcomes caught", percent_axis("had an alert in time"), "recall", 1.0)]
    curves += [
        (
            "Warning given",
            Axis(f"mean lead, {unit}", 0.0, 1.1 * max(leads) / size),
            "lead_seconds",
            size,
        )
    ] * all(leads)
    for title, y, key, scale in curves:
        chart = Chart(title, x, y)
        chart.line(rates, [(point[key] or 0.0) / scale for point in points], kind="series.s0")
        chart.dots([alerts["per_1000"]], [(alerts[key] or 0.0) / scale], [5], ["at the budget"])
        figures.append(chart.figure("The dot is the live threshold, and the line other ones."))
    return figures


def _effect(effect: Risk, reach: float) -> Markup:
    heights = np.array(effect["effects"])
    if effect["form"] == "label":
        order = np.argsort(-np.abs(heights))[:_MOST_LABELS]
        rows = [
            (effect["points"][k], float(heights[k]), f"×{math.exp(heights[k]):.2f}") for k in order
        ]
        return ranked_bars(
            effect["title"], sorted(rows, key=lambda row: -row[1]), "Times the odds."
        )
    size, unit = _unit(effect["points"][-1]) if effect["form"] == "duration" else (1.0, "")
    size, unit = (0.01, "%") if effect["form"] == "share" else (size, unit)
    points, reach = np.array(effect["points"]) / size, max(reach, np.abs(heights).max(), 0.2)
    y = Axis("effect on the log-odds", -1.05 * reach, 1.05 * reach)
    chart = Chart(
        effect["title"],
        Axis(unit or _UNITS.get(effect["form"], "its value"), points[0], points[-1]),
        y,
    )
    chart.line(points[[0, -1]], [0.0, 0.0], kind="guide")
    chart.line(points, heights, kind="series.s0")
    return chart.figure()


def _unit(seconds: float) -> tuple[float, str]:
    units = ((86_400.0, "days"), (3600.0, "hours"), (60.0, "minutes"))
    return next(((size, name) for size, name in units if seconds >= 3 * size), (1.0, "seconds"))
