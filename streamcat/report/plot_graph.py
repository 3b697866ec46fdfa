"""Draws a Granger graph from its dictionary, as a network beside a matrix of weights."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from streamcat.formats.markup import shortened
from streamcat.granger.export import is_within

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["plot_graph"]

_INK = "#1f5fa8"
_MAX_NAME = 24
_MAX_ARROWS = 120
_MAX_NUMBERED = 10  # channels, beyond which a cell has no room for its weight


def plot_graph(graph: Mapping[str, Any]) -> "Figure":
    """A figure of `Graph.to_dict()`. The weights of a source's lags are added up.

    >>> from streamcat.granger import fit_graph
    >>> figure = plot_graph(fit_graph([0, 1] * 50, names=["light"]).to_dict())
    >>> figure.get_suptitle()
    'Which channels help to predict which (MTD, 1 edge)'
    """
    from matplotlib.figure import Figure

    index = {name: i for i, name in enumerate(graph["channels"])}
    weights, others = np.zeros((2, len(index), len(index)))
    for edge in graph["edges"]:
        table = weights if is_within(edge) else others
        table[index[edge["source"]], index[edge["target"]]] += edge["weight"]
    others[weights > 0] = 0.0
    names = [shortened(name, _MAX_NAME) for name in index]

    side = min(max(5.0, 2.5 + 0.22 * len(names)), 18.0)
    figure = Figure(figsize=(2.3 * side, side + 0.4), layout="constrained")
    network, matrix = figure.subplots(1, 2)
    _draw_network(network, names, weights, others)
    _draw_matrix(figure, matrix, names, weights, others)
    model, edges = {"mtd": "MTD", "mltd": "mLTD"}[graph["model"]], len(graph["edges"])
    count, within = f"{edges:,} edge{'s' * (edges != 1)}", sum(map(is_within, graph["edges"]))
    if within < edges:
        count = f"{within:,} of {count} seen within entities"
    figure.suptitle(f"Which channels help to predict which ({model}, {count})")
    return figure


def _draw_network(
    axes: "Axes", names: list[str], weights: NDArray[np.float64], others: NDArray[np.float64]
) -> None:
    from matplotlib.patches import FancyArrowPatch

    angles = np.pi - 2 * np.pi * np.arange(len(names)) / max(len(names), 1)
    places = np.column_stack([np.cos(angles), np.sin(angles)]) * (len(names) > 1)
    own = np.diag(weights)
    between = weights - np.diag(own)
    faint = others - np.diag(np.diag(others))
    links = np.count_nonzero(between + faint)
    heaviest = np.lexsort((-faint.ravel(), -between.ravel()))[: min(links, _MAX_ARROWS)]
    for source, target in zip(*np.unravel_index(heaviest[::-1], between.shape), strict=True):
        share = between[source, target] / (between.max() or 1.0)
        arrow = FancyArrowPatch(
            tuple(places[source]),
            tuple(places[target]),
            arrowstyle="-|>",
            connectionstyle="arc3,rad=0.12",
            mutation_scale=9 + 9 * share,
            linewidth=0.6 + 3.4 * share,
            alpha=0.35 + 0.6 * share,
            color=_INK if share else "0.4",
            linestyle="-" if share else (0, (5, 4)),
            shrinkA=9,
            shrinkB=9,
        )
        axes.add_patch(arrow)
    top = weights.max(initial=0.0) or 1.0
    axes.scatter(
        places[:, 0], places[:, 1], s=220, c=own, cmap="Blues", vmin=0, vmax=top, edgecolors="0.3"
    )
    for name, place, angle in zip(names, places, angles, strict=True):
        x, y = np.cos(angle), np.sin(angle)
        crowded = len(names) > _MAX_NUMBERED
        axes.annotate(
            name,
            tuple(place),
            (13 * x, 13 * y),
            textcoords="offset points",
            ha="left" if x > 0 else "right",
            va="center",
            rotation=np.degrees(angle) + 180 * (x <= 0) if crowded else 0,
            rotation_mode="anchor",
            fontsize=9,
            parse_math=False,
        )
    note = "An arrow points from source to target.\nA node's shade is its self-edge."
    if others.any():
        note += "\nGrey: not seen within entities,\nso it may only reflect how entities differ."
    if links > _MAX_ARROWS:
        note += f"\nOnly the {_MAX_ARROWS} heaviest arrows are drawn."
    axes.set(xlim=(-1.45, 1.45), ylim=(-1.45, 1.45), aspect="equal", xticks=[], yticks=[])
    axes.set_xlabel(note, fontsize=9, color="0.35")
    axes.set_frame_on(False)


def _draw_matrix(
    figure: "Figure",
    axes: "Axes",
    names: list[str],
    weights: NDArray[np.float64],
    others: NDArray[np.float64],
) -> None:
    top = weights.max(initial=0.0) or 1.0
    cells = np.ma.masked_equal(weights, 0.0)
    axes.imshow(np.ma.masked_equal(others, 0.0) * 0 + 0.15, cmap="Greys", vmin=0, vmax=1)
    image = axes.imshow(cells, cmap="Blues", vmin=0, vmax=top, aspect="auto")
    ticks = range(len(names))
    style: dict[str, Any] = {"parse_math": False, "fontsize": 9}
    axes.set_xticks(ticks, names, rotation=45, ha="right", rotation_mode="anchor", **style)
    axes.set_yticks(ticks, names, **style)
    axes.set(xlabel="target", ylabel="source")
    if len(names) <= _MAX_NUMBERED:
        for row, column in np.argwhere(weights):
            weight = weights[row, column]
            colour = "white" if weight > 0.6 * top else "black"
            axes.text(column, row, f"{weight:.2f}", ha="center", va="center", c=colour, size=8)
        for row, column in np.argwhere(others):
            text = f"({others[row, column]:.2f})"
            axes.text(column, row, text, ha="center", va="center", c="0.45", size=8)
    figure.colorbar(image, ax=axes, label="weight", shrink=0.7)
