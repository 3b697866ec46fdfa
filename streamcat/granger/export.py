"""A graph's dictionary (`Graph.to_dict`) as a text table, GraphML or DOT."""

from collections.abc import Mapping
from typing import Any
from xml.etree import ElementTree

from streamcat.text import printable

_GRAPHML_KEYS = {"weight": "double", "lag": "int", "stability": "double", "words": "string"}
_GRAPHML_KEYS |= {"within": "boolean"}

BETWEEN = "Not seen within entities, so these may only reflect how entities differ"
NONE_WITHIN = "No edge is seen to hold within entities."


def is_within(edge: Mapping[str, Any]) -> bool:
    """Whether an edge holds within entities. One stored before that was tested counts as so."""
    return bool(edge.get("within", True))


def to_table(graph: Mapping[str, Any], limit: int | None = None) -> str:
    """At most `limit` edges as aligned text, led by the heaviest that hold within entities.

    >>> from streamcat.granger import fit_graph
    >>> graph = fit_graph([0, 1, 1] * 50, names=["a"], lam=0).to_dict()
    >>> print(to_table(graph))
    source  target  lag  weight  main effect
    a       a         1   0.495  a = 1 raises the chance of a = 0 from 33% to 49%
    """
    edges = sorted(graph["edges"], key=lambda edge: not is_within(edge))[:limit]
    if not graph["edges"]:
        return "No edges: no channel clearly helps to predict another, or itself."
    resampled = any(edge["stability"] is not None for edge in edges)
    lines = [["source", "target", "lag", "weight", *["stability"] * resampled, "main effect"]]
    for edge in edges:
        numbers = [str(edge["lag"]), f"{edge['weight']:.3f}"]
        numbers += [f"{edge['stability']:.2f}"] if resampled else []
        cells = [edge["source"], edge["target"], *numbers, "".join(edge["words"][:1])]
        lines.append([printable(cell) for cell in cells])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    aligns = ["<", "<", *[">"] * (len(widths) - 3), "<"]
    text = ["  ".join(map("{:{}{}}".format, line, aligns, widths)).rstrip() for line in lines]
    within = sum(map(is_within, graph["edges"]))
    if within < len(edges):
        text.insert(1 + within if within else 0, f"{BETWEEN}:")
    if not within:
        text.insert(0, NONE_WITHIN)
    if hidden := len(graph["edges"]) - len(edges):
        between = len(graph["edges"]) - max(within, len(edges))
        of_which = f", {between:,} not within entities" if between > 0 else ""
        text.append(f"and {hidden:,} more{of_which}")
    return "\n".join(text)


def to_graphml(graph: Mapping[str, Any]) -> str:
    """The graph as GraphML, for Gephi, Cytoscape or networkx. Each lag is an edge of its own.

    >>> from streamcat.granger import fit_graph
    >>> '<edge source="x0" target="x0">' in to_graphml(fit_graph([0, 1] * 50).to_dict())
    True
    """
    add = ElementTree.SubElement
    root = ElementTree.Element("graphml", xmlns="http://graphml.graphdrawing.org/xmlns")
    for key, kind in _GRAPHML_KEYS.items():
        add(root, "key", {"id": key, "for": "edge", "attr.name": key, "attr.type": kind})
    body = add(root, "graph", edgedefault="directed")
    for name in graph["channels"]:
        add(body, "node", id=printable(name))
    for edge in graph["edges"]:
        link = add(body, "edge", source=printable(edge["source"]), target=printable(edge["target"]))
        values = {**edge, "words": "; ".join(edge["words"]), "within": str(is_within(edge)).lower()}
        for key in _GRAPHML_KEYS:
            if values[key] is not None:
                add(link, "data", key=key).text = printable(str(values[key]))
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}\n'


def to_dot(graph: Mapping[str, Any]) -> str:
    """The graph as DOT, for Graphviz. An edge that does not hold within entities is dashed.

    >>> from streamcat.granger import fit_graph
    >>> '"x0" -> "x0" [label="1.00"' in to_dot(fit_graph([0, 1] * 50).to_dict())
    True
    """
    lines = ["digraph granger {"]
    lines += [f"  {_quoted(name)} [label={_label(name)}];" for name in graph["channels"]]
    heaviest = max((edge["weight"] for edge in graph["edges"]), default=1.0)
    for edge in graph["edges"]:
        label = f"{edge['weight']:.2f}" + (f" (lag {edge['lag']})" if graph["lags"] > 1 else "")
        lines.append(
            f"  {_quoted(edge['source'])} -> {_quoted(edge['target'])} [label={_label(label)},"
            f" penwidth={0.5 + 4 * edge['weight'] / heaviest:.2f},"
            f"{'' if is_within(edge) else ' style=dashed, color=gray60,'}"
            f" tooltip={_label('; '.join(edge['words']))}];"
        )
    return "\n".join([*lines, "}", ""])


def _quoted(text: str) -> str:
    return '"' + printable(text).replace("\\", "\\\\").replace('"', '\\"') + '"'


def _label(text: str) -> str:
    return _quoted(text.replace("&", "&amp;"))  # Graphviz expands entities in labels
