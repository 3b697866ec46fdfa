"""`streamcat simulate`: write a simulated log, and the truth behind it."""

import argparse
import csv
import json
import sys
from contextlib import ExitStack
from typing import Any

import numpy as np

from streamcat.channels.layout import Arrays
from streamcat.errors import InputError
from streamcat.granger.simulate import sparse_mtd
from streamcat.lava import simulation as lava
from streamcat.logs import atomic_output
from streamcat.regimes import RegimeModel
from streamcat.regimes import simulate as simulate_counts
from streamcat.values.checks import check_range

Simulated = tuple[Arrays, dict[str, Any]]  # columns of shape (entities, length), and the truth

_MAX_EVENTS = 50_000_000


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--model",
        choices=tuple(_MODELS),
        default="latent",
        help="latent: a column `label`; regimes: `count` and its true `regime`;"
        " graph: channels x0, x1, ... (default %(default)s)",
    )
    add("--entities", type=int, default=10, metavar="N", help="(default %(default)s)")
    add("--length", type=int, default=500, metavar="T", help="events each (default %(default)s)")
    add("--labels", type=int, default=3, metavar="K", help="per channel (default %(default)s)")
    add("--channels", type=int, default=5, metavar="D", help="of a graph (default %(default)s)")
    add("--seed", type=int, default=0, metavar="N", help="(default %(default)s)")
    add("--out", default="-", metavar="FILE.csv", help="the log (default: standard output)")
    add("--truth", metavar="FILE.json", help="save the parameters that made it")


def run(args: argparse.Namespace) -> None:
    check_range("--entities", args.entities, 1, _MAX_EVENTS)
    check_range("--length", args.length, 1, _MAX_EVENTS // args.entities)
    check_range("--labels", args.labels, 2, 26)
    check_range("--channels", args.channels, 1, 128)
    check_range("--seed", args.seed, 0, 2**63 - 1)
    if args.out != "-" and not args.out.lower().endswith(".csv"):
        raise InputError(f"simulate writes CSV, so --out must end in .csv, unlike {args.out}")
    with ExitStack() as stack:
        truth_path = args.truth and stack.enter_context(atomic_output(args.truth))
        file: Any = sys.stdout
        if args.out != "-":
            draft = stack.enter_context(atomic_output(args.out))
            file = stack.enter_context(draft.open("w", newline=""))

        names = [f"e{number}" for number in range(args.entities)]
        columns, truth = _MODELS[args.model](args, names, np.random.default_rng(args.seed))
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["entity", "t", *columns])
        for t in range(args.length):  # entities interleave, as in a live feed
            values = (column[:, t].tolist() for column in columns.values())
            writer.writerows(zip(names, [t + 1] * len(names), *values, strict=True))
        if truth_path:
            truth_path.write_text(json.dumps({"simulated": args.model, **truth}, indent=1) + "\n")


def _latent(args: argparse.Namespace, names: list[str], rng: np.random.Generator) -> Simulated:
    c, phi = zip(*(lava.random_parameters(args.labels, rng) for _ in names), strict=True)
    labels = _letters(args.labels)
    truth = {
        name: {"categories": labels.tolist(), "c": c[i].tolist(), "phi": phi[i].tolist()}
        for i, name in enumerate(names)
    }
    return {"label": labels[lava.simulate(c, phi, args.length, rng)]}, {"entities": truth}


def _regimes(args: argparse.Namespace, names: list[str], rng: np.random.Generator) -> Simulated:
    truth: dict[str, Any] = {"means": [1, 10], "thinning": [0.05, 0.4], "transitions": 0.98}
    model = RegimeModel(**truth)
    draws = np.array([simulate_counts(model, args.length, rng) for _ in names])
    return {"count": draws[:, 0], "regime": draws[:, 1]}, truth


def _graph(args: argparse.Namespace, names: list[str], rng: np.random.Generator) -> Simulated:
    """One long series, cut into entities, so that they share one graph."""
    events = len(names) * args.length
    codes, adjacency = sparse_mtd(args.channels, args.labels, events, density=0.25, seed=args.seed)
    labels = _letters(args.labels)[codes].reshape(len(names), args.length, -1)
    edges = [{"source": f"x{i}", "target": f"x{j}"} for i, j in np.argwhere(adjacency)]
    return {f"x{j}": labels[:, :, j] for j in range(args.channels)}, {"edges": edges}


def _letters(count: int) -> Any:
    return np.array(list("abcdefghijklmnopqrstuvwxyz"[:count]))


_MODELS = {"latent": _latent, "regimes": _regimes, "graph": _graph}
