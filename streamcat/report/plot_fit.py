"""Draws the entities' fitted latent VAR models, from the document of `streamcat fit --json`."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from streamcat.errors import InputError
from streamcat.formats.markup import shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["check_plot_name", "plot_fit"]

_SUFFIXES = (".png", ".svg", ".pdf")
_INK, _MEDIAN = "#1f5fa8", "#d55e00"
_MAX_NAME = 24
_MAX_NUMBERED = 8  # dimensions, beyond which a cell has no room for its value
_MAX_DOTS = 2000  # entities


def check_plot_name(path: str | Path) -> None:
    """Refuse a name that says nothing of the format, before any fitting is done."""
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"--plot {path}: the name must end in {', '.join(_SUFFIXES)}")


def plot_fit(document: Mapping[str, Any], path: str | Path) -> None:
    """Write each entity's c and Φ's diagonal, and the median Φ where that is not diagonal.

    >>> import tempfile
    >>> fit = {"categories": ["AF", "sinus"], "c": [-0.4], "phi": [[0.8]]}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     document = {"method": "lamore", "dimensions": ["AF"], "entities": {"p17": fit}}
    ...     plot_fit(document, Path(folder, "fit.png"))
    ...     Path(folder, "fit.png").read_bytes()[1:4]
    b'PNG'
    """
    check_plot_name(path)
    if not document["dimensions"]:
        raise InputError("the log has a single label, so there is nothing to plot")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the font draws a box, which says as much
        _figure(document).savefig(path, format=Path(path).suffix[1:].lower(), dpi=150)


def _figure(document: Mapping[str, Any]) -> "Figure":
    from matplotlib.figure import Figure

    names = [shortened(name, _MAX_NAME) for name in document["dimensions"]]
    fits = list(document["entities"].values())
    c, phi = (np.array([fit[key] for fit in fits]) for key in ("c", "phi"))
    coupled = bool((phi * (1 - np.eye(len(names)))).any())

    height = min(max(2.0 + 0.55 * len(names), 4.2 * coupled), 16.0)
    figure = Figure(figsize=(10 + 4.5 * coupled, height), layout="constrained")
    left, right, *matrix = figure.subplots(1, 2 + coupled)
    _draw_dots(left, c, names, "c, the constant")
    _draw_dots(
        right, phi.diagonal(axis1=1, axis2=2), [""] * len(names), "Φ's diagonal: persistence"
    )
    if coupled:
        _draw_matrix(figure, matrix[0], np.median(phi, axis=0), names)

    categories = fits[0]["categories"]
    scale = f"log-odds against {shortened(categories[-1], _MAX_NAME)}" if categories else "values"
    who = f"{len(fits):,} entities, with their median" if len(fits) > 1 else "1 entity"
    title = f"x(t) = c + Φ x(t−1) + noise, in {scale} ({document['method']}; {who})"
    figure.suptitle(title, parse_math=False)
    return figure


def _draw_dots(axes: "Axes", values: NDArray[np.float64], names: list[str], title: str) -> None:
    rows, several = np.arange(len(names)), len(values) > 1
    shown = values[:: len(values) // _MAX_DOTS + 1]
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, shown.shape) * several
    alpha = float(np.clip(4 / np.sqrt(len(shown)), 0.12, 1.0))
    axes.axvline(0, color="0.75", linewidth=0.8, zorder=0)
    axes.scatter(shown, rows + jitter, s=14 if several else 50, c=_INK, alpha=alpha, linewidths=0)
    if several:
        axes.vlines(np.median(values, axis=0), rows - 0.36, rows + 0.36, _MEDIAN, linewidth=2.5)
    axes.set_yticks(rows, names, parse_math=False, fontsize=9)
    axes.set(xlabel=title, ylim=(len(names) - 0.4, -0.6))
    axes.spines[["top", "right"]].set_visible(False)


def _draw_matrix(
    figure: "Figure", axes: "Axes", phi: NDArray[np.float64], names: list[str]
) -> None:
    image = axes.imshow(phi, cmap="RdBu", vmin=-1, vmax=1, aspect="auto")
    style: dict[str, Any] = {"parse_math": False, "fontsize": 9}
    ticks = range(len(names))
    axes.set_xticks(ticks, names, rotation=45, ha="right", rotation_mode="anchor", **style)
    axes.set_yticks(ticks, names, **style)
    axes.set(xlabel="x(t−1)", ylabel="x(t)")
    if len(names) <= _MAX_NUMBERED:
        for (row, column), value in np.ndenumerate(phi):
            colour = "white" if abs(value) > 0.6 else "black"
            axes.text(column, row, f"{value:.2f}", ha="center", va="center", c=colour, size=8)
    figure.colorbar(image, ax=axes, label="median Φ", shrink=0.7)
