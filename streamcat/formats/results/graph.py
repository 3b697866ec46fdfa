"""A Granger graph as SVG beside its edges in words, for the live page and the report."""

import cmath
from collections import Counter
from collections.abc import Mapping
from typing import Any

from streamcat.formats.markup import Markup, shortened, table, tag
from streamcat.granger.export import BETWEEN, NONE_WITHIN, is_within

__all__ = ["describe_graph"]

_WIDTH, _HEIGHT, _RADIUS, _NODE = 480, 320, 122, 11
_MAX_NODES, _MAX_ARROWS = 20, 40
_ROWS_SHOWN, _MAX_ROWS = 6, 200


def describe_graph(graph: Mapping[str, Any]) -> Markup:
    """HTML for `Graph.to_dict()`. In the drawing, the weights of a source's lags are added up.

    >>> from streamcat.granger import fit_graph
    >>> "light → itself" in describe_graph(fit_graph([0, 1] * 50, names=["light"]).to_dict())
    True
    """
    if not graph["edges"]:
        return tag("p.empty", "No channel clearly helps to predict another, or itself.")
    edges = sorted(graph["edges"], key=lambda e: (e["source"] == e["target"], -e["weight"]))
    within, lags = [edge for edge in edges if is_within(edge)], graph["lags"]
    words = [_listed(within[:_ROWS_SHOWN], lags) if within else tag("p.empty", NONE_WITHIN)]
    if rest := within[_ROWS_SHOWN:]:
        words.append(_folded(f"{len(rest):,} more", rest, lags))
    if between := [edge for edge in edges if not is_within(edge)]:
        words.append(_folded(f"{BETWEEN} ({len(between):,})", between, lags))
    figure = _figure(graph) if len(graph["channels"]) > 1 else None
    return tag("div.network", figure, tag("div", words))


def _folded(title: str, edges: list[Any], lags: int) -> Markup:
    cut = tag("p.note", f"The first {_MAX_ROWS} are listed.") if len(edges) > _MAX_ROWS else None
    return tag("details", tag("summary", title), _listed(edges[:_MAX_ROWS], lags), cut)


def _listed(edges: list[Any], lags: int) -> Markup:
    rows = (
        ([tag("b", _title(e, lags)), tag("p.note", e["words"][:1])], f"{e['weight']:.2f}")
        for e in edges
    )
    return table(("Edge and its main effect", "Weight"), rows, range(1, 2))


def _title(edge: Mapping[str, Any], lags: int) -> str:
    target = "itself" if edge["source"] == edge["target"] else edge["target"]
    return f"{edge['source']} → {target}" + f" (lag {edge['lag']})" * (lags > 1)


def _figure(graph: Mapping[str, Any]) -> Markup:
    weights, between = Counter[tuple[str, str]](), Counter[tuple[str, str]]()
    ties = Counter[str]()
    for edge in graph["edges"]:
        (weights if is_within(edge) else between)[edge["source"], edge["target"]] += edge["weight"]
        if edge["source"] != edge["target"] and is_within(edge):
            ties.update(dict.fromkeys((edge["source"], edge["target"]), edge["weight"]))
    best = sorted(graph["channels"], key=lambda name: -ties[name])[:_MAX_NODES]
    names = [name for name in graph["channels"] if name in best]
    turn = {name: -cmath.exp(2j * cmath.pi * i / len(names)) for i, name in enumerate(names)}

    pairs = [*weights.most_common(), *(x for x in between.most_common() if x[0] not in weights)]
    links = [(s, t, w) for (s, t), w in pairs if s != t and {s, t} <= turn.keys()]
    drawn = links[:_MAX_ARROWS]
    shares = [weights[s, t] / drawn[0][2] for s, t, _ in drawn]
    arrows = [
        _arrow(_RADIUS * turn[s], _RADIUS * turn[t], share, f"{s} → {t}: {w:.2f}")
        for (s, t, w), share in zip(drawn, shares, strict=True)
    ][::-1]
    heaviest = max(weights.values(), default=1.0)
    nodes = [_node(name, turn[name], weights[name, name] / heaviest) for name in names]
    height = _HEIGHT if len(names) > 2 else _HEIGHT // 3  # two nodes lie side by side
    box = f"{-_WIDTH // 2} {-height // 2} {_WIDTH} {height}"
    drawing = tag("svg", arrows, nodes, viewBox=box, role="img", aria_label="The Granger graph")
    note = "A thicker arrow weighs more. A fuller node leans more on its own past."
    if not all(shares):
        note += " A dashed arrow is not seen within entities."
    if len(names) < len(graph["channels"]) or len(links) > _MAX_ARROWS:
        note += " Only the heaviest are drawn."
    return tag("figure", drawing, tag("figcaption", note))


def _arrow(source: complex, target: complex, share: float, title: str) -> Markup:
    """Points are complex numbers. The curve bends to its left, so that opposite arrows part.

    `share` is of the heaviest weight within entities. An arrow with none is faint and dashed.
    """
    bend = (source + target) / 2 - 0.13j * (target - source)
    leaving, arriving = ((b - a) / abs(b - a) for a, b in ((source, bend), (bend, target)))
    head, tip = 7 + 7 * share, target - (_NODE + 3) * arriving
    start, neck = source + (_NODE + 3) * leaving, tip - head * arriving
    barbs = (neck + side * 0.45j * head * arriving for side in (1, -1))
    return tag(
        "g.arrow",
        tag("title", title),
        tag(
            "path",
            d=f"M{_xy(start)}Q{_xy(bend)} {_xy(neck)}",
            stroke_width=1 + 3.5 * share,
            stroke_dasharray=None if share else "4 4",
        ),
        tag("polygon", points=" ".join(map(_xy, (tip, *barbs)))),
        opacity=0.55 + 0.45 * share if share else 0.25,
    )


def _node(name: str, direction: complex, own: float) -> Markup:
    centre, label = _RADIUS * direction, (_RADIUS + _NODE + 8) * direction
    anchor = "middle" if abs(direction.real) < 0.1 else "start" if direction.real > 0 else "end"
    place = {"cx": centre.real, "cy": centre.imag}
    return tag(
        "g.node",
        tag("title", name),
        tag("circle", r=_NODE, **place),
        tag("circle.own", r=(_NODE - 2) * own**0.5, **place),
        tag("text", shortened(name, 14), x=label.real, y=label.imag + 4, text_anchor=anchor),
    )


def _xy(point: complex) -> str:
    return f"{point.real:.1f},{point.imag:.1f}"
