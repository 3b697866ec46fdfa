"""Draws each entity's counts, coloured by regime."""

from collections.abc import Mapping
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamcat.regimes import RegimeFit
from streamcat.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["plot_regimes"]

_MAX_PANELS = 8
_MAX_NAME = 60
_LOG_SCALE_FROM = 20  # the largest count over the median, plus one
_MAX_VECTOR_POINTS = 5000
# Cool to warm, and distinct under the common kinds of colour blindness.
_COLOURS = ("#332288", "#0072b2", "#56b4e9", "#009e73", "#999933", "#e69f00", "#d55e00", "#882255")


def plot_regimes(channel: str, entities: Mapping[str, tuple[ArrayLike, RegimeFit]]) -> "Figure":
    """A panel for each of the first few entities, from its counts and their fit.

    >>> from streamcat.regimes import fit_regimes
    >>> counts = [0, 1, 0, 2] * 8 + [14, 9, 31, 6] * 8
    >>> plot_regimes("alarms", {"bed 4": (counts, fit_regimes(counts))}).get_suptitle()
    'Regimes of alarms'
    """
    from matplotlib.figure import Figure

    panels = min(len(entities), _MAX_PANELS)
    figure = Figure(figsize=(11, 1.3 + 2.1 * panels), layout="constrained")
    column = figure.subplots(panels, squeeze=False)[:, 0]
    for axes, (entity, (counts, fit)) in zip(column, islice(entities.items(), panels), strict=True):
        _draw(axes, np.asarray(counts, np.float64), fit)
        axes.set_title(_name(entity), loc="left", fontsize=10, parse_math=False)
    column[-1].set_xlabel("the entity's counts, in order")
    shown = f" (the first {panels} of {len(entities):,} entities)" * (panels < len(entities))
    figure.suptitle(f"Regimes of {_name(channel)}{shown}", parse_math=False)
    return figure


def _name(text: str) -> str:
    text = printable(text)
    return text if len(text) <= _MAX_NAME else f"{text[: _MAX_NAME - 1]}…"


def _draw(axes: "Axes", counts: NDArray[np.float64], fit: RegimeFit) -> None:
    from matplotlib.ticker import MaxNLocator

    number, means = np.arange(1, len(counts) + 1), fit.model.means
    ends = (1, 6) if len(means) <= 6 else (0, 7)
    colours = [_COLOURS[i] for i in np.linspace(*ends, len(means)).round().astype(int)]
    style: dict[str, Any] = {"rasterized": len(counts) > _MAX_VECTOR_POINTS}
    for j, colour in enumerate(colours):
        axes.axhline(means[j], color=colour, linewidth=0.8, linestyle="--", alpha=0.6)
        inside, label = fit.states == j, f"{j}: mean {means[j]:,.{2 if means[j] < 100 else 0}f}"
        axes.plot(number[inside], counts[inside], ".", color=colour, ms=4, label=label, **style)
    if counts.max() > _LOG_SCALE_FROM * (np.median(counts) + 1):
        axes.set_yscale("symlog", linthresh=1, linscale=0.4)
        axes.yaxis.set_major_formatter("{x:,.0f}")
        axes.set_ylim(-0.3, 1.6 * counts.max())
    axes.set_ylabel("count")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(
        loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8, markerscale=2
    )
    axes.spines[["top", "right"]].set_visible(False)
