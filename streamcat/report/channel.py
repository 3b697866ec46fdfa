"""A channel's section of the report."""

from typing import Any

import numpy as np

from streamcat.formats.markup import Markup, shortened, table, tag
from streamcat.report.charts import Axis, Chart, percent_axis
from streamcat.report.context import context_figures
from streamcat.report.persistence import persistence_figures
from streamcat.report.recorder import Recorder
from streamcat.report.scores import SCORE_COLUMNS, best_baseline, is_scored, ranked
from streamcat.values.durations import span

__all__ = ["channel_section"]

Entry = dict[str, Any]

_ROC_LABELS = 6
_EXAMPLES, _EXAMPLE_COUNTS = 2, 600
_EXAMPLE_VALUES = 80


def channel_section(name: str, entry: Entry, recorder: Recorder, phi: Any) -> list[Any]:
    """The charts, and the models beside the baselines."""
    if not entry["events"]:
        return [tag("p.empty", "No event had a value for this channel.")]
    if not is_scored(entry):
        return [tag("p.empty", "No entity had a second value, so no forecast could be scored.")]
    charts: list[Markup | None] = [_learning(name, entry, recorder)]
    if entry["kind"] == "measure":
        charts = [_measurement(entry), *_traces(name, recorder)]
    if entry["kind"] == "count":
        charts += _regimes(name, recorder)
    elif entry["kind"] == "categorical":
        charts += [
            *context_figures(entry),
            _calibration(entry),
            _roc(entry),
            *persistence_figures(phi, recorder),
        ]
    poisson = "The baselines are Poisson forecasts, which do badly on widely spread counts."
    note = tag("p.note", poisson) if entry["kind"] == "count" else None
    return [tag("div.charts", charts), _models(entry), note]


def _models(entry: Entry) -> list[Markup]:
    models = entry["models"]
    keys = [key for key in SCORE_COLUMNS if key in models["served"]]

    headings = [text[0].upper() + text[1:] for text in (SCORE_COLUMNS[key][0] for key in keys)]

    def listing(names: list[str]) -> Markup:
        rows = []
        for name in names:
            scores = models[name]
            role = (
                "streamcat" if name == "served" else "baseline" if scores["baseline"] else "model"
            )
            cells = (
                "–" if scores[k] is None else format(scores[k], SCORE_COLUMNS[k][1]) for k in keys
            )
            rows.append([[tag("b", name), " ", tag("span.note", role)], *cells])
        return table(["Forecast", *headings], rows, range(1, 9))

    leading = ["served", *ranked(entry, False)[:2], *ranked(entry, True)[:2]]
    ordered = sorted(models, key=lambda name: (name != "served", models[name]["log_loss"]))
    rest = [name for name in ordered if name not in leading]
    if len(rest) < 2:
        return [listing(ordered)]
    more = tag("details", tag("summary", f"{len(rest)} more models and baselines"), listing(rest))
    return [listing([name for name in ordered if name in leading]), more]


def _learning(name: str, entry: Entry, recorder: Recorder) -> Markup:
    members = ["latent"] if "latent" in entry["models"] else ranked(entry, False)[:1]
    chosen = {"served": "", **dict.fromkeys(members, ""), best_baseline(entry): " (best baseline)"}
    first = max(min(entry["events"] // 30, 100), 1)  # before it the means are mostly noise
    curves = {}
    for model, role in chosen.items():
        values, means = recorder.curves[name].of(model)
        if len(values):
            curves[model + role] = (values[values >= first], means[values >= first])
    every = np.concatenate([means for _, means in curves.values()])
    margin = 0.06 * np.ptp(every) + 1e-3
    is_basket = entry["kind"] == "basket"
    x = Axis(f"{'baskets' if is_basket else 'values'} so far", first, entry["events"], log=True)
    y = Axis("log-loss so far", max(every.min() - margin, 0.0), every.max() + margin)
    chart = Chart("Learning curve", x, y)
    for label, curve in curves.items():
        chart.line(*curve, label)
    if is_basket:
        return chart.figure("The mean over items. It can rise while the catalogue grows.")
    rare = entry.get("labels", 0) > entry.get("modelled", 0)
    return chart.figure("Unlisted labels count as one here, unlike in the table." if rare else None)


def _calibration(entry: Entry) -> Markup:
    bins = entry["calibration"]
    said, came, events = (
        np.array([b[k] for b in bins]) for k in ("confidence", "accuracy", "events")
    )
    chart = Chart(
        "Calibration",
        percent_axis("chance given to the favourite"),
        percent_axis("share that came true"),
    )
    chart.line([0, 1], [0, 1], kind="guide")
    tips = [
        f"{b['events']:,} forecasts of {b['confidence']:.0%}: {b['accuracy']:.0%}" for b in bins
    ]
    chart.dots(said, came, 2.5 + 5.5 * np.sqrt(events / events.max()), tips)
    return chart.figure("Honest forecasts lie on the diagonal. Larger dots hold more of them.")


def _roc(entry: Entry) -> Markup | None:
    curves = sorted(entry["roc"].items(), key=lambda item: -item[1]["events"])
    if not curves:
        return None
    axes = percent_axis("false positive rate"), percent_axis("true positive rate")
    chart = Chart("ROC, each label against the rest", *axes)
    for label, curve in curves[:_ROC_LABELS]:
        rates = curve["false_positive_rate"], curve["true_positive_rate"]
        chart.line(*rates, f"{shortened(label, 40)} ({curve['auroc']:.2f})")
    chart.line([0, 1], [0, 1], kind="guide")
    return chart.figure(f"The {_ROC_LABELS} commonest labels." * (len(curves) > _ROC_LABELS))


def _regimes(name: str, recorder: Recorder) -> list[Markup]:
    regimes = recorder.regimes[name]
    rows = [
        (
            regime,
            f"{events / regimes.events.sum():.1%}",
            f"{total / events:,.2f}" if events else "–",
        )
        for regime, (events, total) in enumerate(zip(regimes.events, regimes.sums, strict=True))
    ]
    listing = table(("Regime", "Share of counts", "Mean count"), rows, range(1, 3))
    note = tag("figcaption", "Each entity's regimes are its own, numbered by rising mean.")
    figures = [tag("figure", tag("h3", "Regimes"), listing, note)]
    for entity, counts, states in regimes.examples(_EXAMPLES, _EXAMPLE_COUNTS):
        top, number = max(counts.max(), 1.0), np.arange(len(counts))
        x = Axis("the entity's counts, in order", 0, len(counts), finest=1)
        chart = Chart(f"Regimes of {entity}", x, Axis("count", 0, top, finest=1))
        starts = np.flatnonzero(np.diff(states, prepend=-1))
        heights = top * states[starts] / max(len(rows) - 1, 1)
        chart.bars(np.r_[starts, len(counts)], heights, "regime")
        chart.line(number + 0.5, counts, kind="counts")
        figures.append(chart.figure("The shading is taller in a higher regime, and absent in 0."))
    return figures


def _measurement(entry: Entry) -> Markup:
    slow, fast = sorted(entry["half_lives"], reverse=True)
    lasting = (span(x) if entry["timed"] else f"{x:,.1f} values" for x in (slow, fast))
    rows = [
        ("Read to the nearest", f"{entry['resolution']:g}"),
        ("Varies by", "ratios" if entry["logarithmic"] else "differences"),
        *zip(("Half of a slow change lasts", "Half of a quick one lasts"), lasting, strict=True),
        ("Values taken for faults", f"{entry['doubted']:,}"),
    ]
    return tag("figure", tag("h3", "What was learned"), table(("", ""), rows, range(1, 2)))


def _traces(name: str, recorder: Recorder) -> list[Markup]:
    figures = []
    for entity, (values, low, high) in recorder.traces[name].examples(_EXAMPLES, _EXAMPLE_VALUES):
        number, ends = np.arange(1, len(values) + 1), np.r_[values, low, high]
        bottom, top = np.quantile(ends, [0.003, 0.997], method="nearest")
        x = Axis("the entity's values, in order", 1, max(len(values), 2), finest=1)
        chart = Chart(
            f"{name} of {entity}", x, Axis(name, bottom, top if top > bottom else top + 1)
        )
        chart.band(number[1:], low[:-1], high[:-1])
        chart.line(number, values, kind="counts")
        figures.append(chart.figure("The shading is the 90% interval, issued one value earlier."))
    return figures
