"""The report's charts, as SVG. Each series has its own dashes as well as its own colour."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamcat.formats.markup import Markup, shortened, tag

__all__ = ["Axis", "Chart", "compact", "log_percent_axis", "percent_axis", "ranked_bars"]

_WIDTH, _HEIGHT = 300, 220
_LEFT, _RIGHT, _TOP, _BOTTOM = 50, 16, 8, 36


def compact(number: float) -> str:
    """A tick's label.

    >>> compact(0.25), compact(20_000)
    ('0.25', '20k')
    """
    for size, suffix in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(number) >= size:
            return f"{number / size:.4g}{suffix}"
    return f"{round(number, 10) + 0.0:.4g}"


@dataclass(frozen=True)
class Axis:
    """A range, linear or logarithmic. `finest` is the least distance between ticks."""

    title: str
    low: float
    high: float
    log: bool = False
    finest: float = 0.0
    label: Callable[[float], str] = compact

    def share(self, values: ArrayLike) -> Any:
        """How far along the axis some values lie, from 0 to 1."""
        scale = np.log if self.log else np.asarray
        low, high = scale([self.low, self.high])
        return (scale(np.clip(values, self.low, self.high)) - low) / ((high - low) or 1.0)

    def ticks(self) -> list[float]:
        """A few round numbers."""
        if self.log:
            powers = range(math.ceil(math.log10(self.low)), math.floor(math.log10(self.high)) + 1)
            if len(powers) > 2:
                return [10.0**power for power in powers[:: len(powers) // 7 + 1]]
            steps = (
                m * 10.0**power for power in range(powers.start - 1, powers.stop) for m in (1, 2, 5)
            )
            return [step for step in steps if self.low <= step <= self.high]
        rough = max((self.high - self.low) / 5, self.finest, 1e-9)
        unit = 10.0 ** math.floor(math.log10(rough))
        step = next(m * unit for m in (1, 2, 5, 10) if m * unit >= rough * 0.999)
        first, last = math.ceil(self.low / step - 1e-9), math.floor(self.high / step + 1e-9)
        return [k * step for k in range(first, last + 1)]


def percent_axis(title: str, top: float = 1.0) -> Axis:
    """An axis from 0%."""
    return Axis(title, 0.0, top, label=lambda share: f"{100 * share:.3g}%")


def log_percent_axis(title: str, shares: Sequence[float]) -> Axis:
    """A logarithmic axis around these shares, which suits the chances of rare outcomes."""
    shown = [share for share in shares if share > 0.0] or [0.01]
    low, high = min(shown) / 1.5, min(1.5 * max(shown), 1.0)
    return Axis(title, low, high, log=True, label=lambda share: f"{100 * share:.3g}%")


class Chart:
    """Add marks, and then take the `figure`."""

    def __init__(self, title: str, x: Axis, y: Axis) -> None:
        self._title, self._x, self._y = title, x, y
        self._marks: list[Markup] = []
        self._key: list[Markup] = []

    def line(self, xs: ArrayLike, ys: ArrayLike, name: str | None = None, kind: str = "") -> None:
        """A named line takes the next style, and joins the key."""
        kind = kind or f"series.s{len(self._key)}"
        places = zip(self._across(xs), self._up(ys), strict=True)
        points = dict.fromkeys(f"{x:.1f},{y:.1f}" for x, y in places)
        self._marks.insert(0, tag(f"polyline.{kind}", points=" ".join(points)))
        if name is not None:
            sample = tag("svg", tag(f"path.{kind}", d="M0 4h26"), width=26, height=8)
            self._key.append(tag("li", sample, name))

    def band(self, xs: ArrayLike, lows: ArrayLike, highs: ArrayLike) -> None:
        """The area between two lines."""
        across = self._across(xs)
        places = zip(across + across[::-1], self._up(lows) + self._up(highs)[::-1], strict=True)
        self._marks.append(
            tag("polygon.band", points=" ".join(f"{x:.1f},{y:.1f}" for x, y in places))
        )

    def whiskers(self, xs: ArrayLike, lows: ArrayLike, highs: ArrayLike) -> None:
        """An upright line for each interval."""
        ends = zip(self._across(xs), self._up(lows), self._up(highs), strict=True)
        self._marks.append(
            tag("path.whisker", d="".join(f"M{x:.1f} {a:.1f}V{b:.1f}" for x, a, b in ends))
        )

    def dots(self, xs: ArrayLike, ys: ArrayLike, radii: ArrayLike, tips: Sequence[str]) -> None:
        """Circles, each with a tooltip."""
        columns = (self._across(xs), self._up(ys), np.asarray(radii).tolist(), tips)
        for x, y, radius, tip in zip(*columns, strict=True):
            self._marks.append(tag("circle.point", tag("title", tip), cx=x, cy=y, r=radius))

    def bars(self, edges: ArrayLike, heights: ArrayLike, kind: str = "bar") -> None:
        """A bar between each two edges."""
        xs, (floor,) = self._across(edges), self._up([self._y.low])
        tops = zip(xs, xs[1:], self._up(heights), strict=False)
        path = (f"M{a:.1f} {floor}V{top:.1f}H{b:.1f}V{floor}z" for a, b, top in tops if top < floor)
        self._marks.append(tag(f"path.{kind}", d="".join(path)))

    def figure(self, caption: str | None = None) -> Markup:
        """The chart with its title, key and caption."""
        box = f"0 0 {_WIDTH} {_HEIGHT}"
        drawing = tag(
            "svg", self._axes(), self._marks, viewBox=box, role="img", aria_label=self._title
        )
        key = tag("ul.legend", self._key) if self._key else None
        title = tag("h3", shortened(self._title, 120))
        return tag("figure", title, drawing, key, caption and tag("figcaption", caption))

    def _axes(self) -> list[Markup]:
        right, bottom = _WIDTH - _RIGHT, _HEIGHT - _BOTTOM
        marks = []
        for tick, y in zip(self._y.ticks(), self._up(self._y.ticks()), strict=True):
            marks.append(tag("path.grid", d=f"M{_LEFT} {y:.1f}H{right}"))
            marks.append(tag("text", self._y.label(tick), x=_LEFT - 5, y=y + 4, text_anchor="end"))
        marks.append(tag("path.grid", d=f"M{_LEFT} {bottom}H{right}"))
        middle = {"text_anchor": "middle"}
        for tick, x in zip(self._x.ticks(), self._across(self._x.ticks()), strict=True):
            marks.append(tag("path.grid", d=f"M{x:.1f} {bottom}v4"))
            marks.append(tag("text", self._x.label(tick), x=x, y=bottom + 16, **middle))
        upright = f"translate(9 {(_TOP + bottom) // 2}) rotate(-90)"
        return [
            *marks,
            tag("text", self._x.title, x=(_LEFT + right) // 2, y=_HEIGHT - 4, **middle),
            tag("text", shortened(self._y.title, 30), transform=upright, **middle),
        ]

    def _across(self, values: ArrayLike) -> list[float]:
        return list(_LEFT + self._x.share(values) * (_WIDTH - _LEFT - _RIGHT))

    def _up(self, values: ArrayLike) -> list[float]:
        bottom = _HEIGHT - _BOTTOM
        return list(bottom - self._y.share(values) * (bottom - _TOP))


def ranked_bars(
    title: str, rows: Sequence[tuple[str, float, str]], caption: str | None = None
) -> Markup:
    """A bar for each (name, size, text). Sizes below 0 point left."""
    low, high = min(0.0, *(row[1] for row in rows)), max(1e-9, *(row[1] for row in rows))
    lines = []
    for name, size, text in rows:
        start, width = 100 * (min(size, 0.0) - low) / (high - low), 100 * abs(size) / (high - low)
        bar = tag(
            "i" if size >= 0.0 else "i.below", style=f"margin-left:{start:.1f}%;width:{width:.1f}%"
        )
        lines += [tag("span", shortened(name, 40)), tag("span", bar), tag("span.number", text)]
    return tag(
        "figure",
        tag("h3", shortened(title, 120)),
        tag("div.bars", lines),
        caption and tag("figcaption", caption),
    )
