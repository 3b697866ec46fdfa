"""The report's figures of what offers, timing and covariates have taught a channel."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from streamcat.formats.markup import Markup
from streamcat.report.charts import Axis, Chart, ranked_bars

_MOST_SHARES = 8


def context_figures(entry: Mapping[str, Any]) -> list[Markup]:
    """Nothing for a channel without context."""
    if "context" not in entry:
        return []
    context = entry["context"]
    losses = {
        "the past alone": context["blend_log_loss"],
        "when issued": context["issued_log_loss"],
        "on arrival": entry["models"]["served"]["log_loss"],
    }
    rows = [(name, loss, f"{loss:.3f}") for name, loss in losses.items()]
    caption = (
        "Covariates and past times are known when a forecast is issued, and an event's own time"
        " and offers when it arrives."
    )
    figures = [ranked_bars("Log-loss as more is known", rows, caption)]
    figures += [_offer(name, own) for name, own in context["offers"].items() if own["deviation"]]
    if len(context["shares"]) > 1:
        shares = sorted(context["shares"].items(), key=lambda item: -item[1])[:_MOST_SHARES]
        rows = [(name, share, f"{share:.0%}") for name, share in shares]
        figures.append(ranked_bars("What the correction leans on", rows))
    return figures


def _offer(name: str, offer: Mapping[str, float]) -> Markup:
    reach, slope = 2.0 * offer["deviation"], offer["log_odds_per_unit"]
    changes = np.linspace(-reach, reach, 21)
    y = Axis("its odds, times", 0.0, max(math.exp(abs(slope) * reach), 2.0))
    chart = Chart(
        f"The effect of {name}", Axis(f"a label's {name}, from its usual", -reach, reach), y
    )
    chart.line([-reach, reach], [1.0, 1.0], kind="guide")
    chart.line(changes, np.exp(slope * changes), kind="series.s0")
    return chart.figure("For the average entity, with the other labels' offers unchanged.")
