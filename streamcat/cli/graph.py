"""`streamcat graph`: find which channels of a log help to predict which."""

import argparse
import json
import os
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcat.cli.options import (
    add_log_arguments,
    input_paths,
    open_log_from,
    report,
    settings_from,
)
from streamcat.engine.settings import Settings
from streamcat.errors import SettingsError
from streamcat.granger.export import to_dot, to_graphml, to_table
from streamcat.granger.fit import MODELS, PENALTIES, SOLVERS, fit_graph
from streamcat.granger.patterns import Floats
from streamcat.logs import atomic_output
from streamcat.logs.output import check_output
from streamcat.text import printable
from streamcat.values.batch import Batch, Text
from streamcat.values.checks import check_range, did_you_mean

_ENGINE_BATCH_EVENTS = 65_536
_PLOTS = (".png", ".svg", ".pdf")


def _to_json(graph: dict[str, Any]) -> str:
    return json.dumps(graph, allow_nan=False) + "\n"


_EXPORTS = {".json": _to_json, ".graphml": to_graphml, ".dot": to_dot}


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    add = parser.add_argument_group("model").add_argument
    add("--model", choices=MODELS, default=MODELS[0], help="default %(default)s")
    add("--penalty", choices=PENALTIES, help="default l1; mltd always takes group")
    add(
        "--lambda",
        dest="lam",
        type=float,
        metavar="X",
        help="the penalty's strength (default: cross-validated for each target)",
    )
    add("--lags", type=int, metavar="N", help="past values of each channel to use (default 1)")
    add("--solver", choices=SOLVERS, default=SOLVERS[0], help="default %(default)s")
    add("--effort", type=float, default=1.0, metavar="X", help="multiplies the limits on work")
    add("--min-count", action="append", metavar="COL=N", help="rarer labels become one")
    add(
        "--skip",
        type=int,
        default=0,
        metavar="N",
        help="use each entity's first N events only as history",
    )
    add = parser.add_argument_group("output").add_argument
    add(
        "--threshold",
        type=float,
        metavar="W",
        help="list edges of at least this weight; 0 lists all (default: those clear of noise)",
    )
    add("--stability", type=int, default=0, metavar="N", help="score edges on N resampled fits")
    add("--json", action="store_true", help="print the graph as JSON")
    add("--out", action="append", default=[], metavar="FILE", help=", ".join(_EXPORTS))
    add("--plot", metavar="FILE", help=", ".join(_PLOTS))
    add_log_arguments(parser)


def run(args: argparse.Namespace) -> None:
    """Fit the graph, write it where asked, and print it."""
    settings = settings_from(args)
    inputs = input_paths(args)
    options = _options(args, settings)
    min_counts = _min_counts(args.min_count, settings)
    for path in args.out:
        _check_target("--out", path, tuple(_EXPORTS), inputs)
    if args.plot:
        _check_target("--plot", args.plot, _PLOTS, inputs)

    with open_log_from(args, settings) as log:
        batch = log.read_all()
    columns = _columns(batch, settings, min_counts)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        graph = fit_graph(
            np.column_stack([column.codes for column in columns.values()]),
            names=list(columns),
            labels=[column.values for column in columns.values()],
            entity=batch.entity.codes,
            weights=_weights(batch.entity.codes, args.skip, settings.graph.half_life_events),
            map=pool.map,
            **options,
        ).to_dict()

    _warn(graph)
    for path in args.out:
        with atomic_output(path, inputs) as draft:
            draft.write_text(_EXPORTS[Path(path).suffix.lower()](graph), encoding="utf-8")
    if args.plot:
        _plot(graph, args.plot, inputs)
    print(_to_json(graph).rstrip() if args.json else to_table(graph))


def _options(args: argparse.Namespace, settings: Settings) -> dict[str, Any]:
    check_range("--skip", args.skip, 0, 10**12)
    if args.model == "mltd" and args.penalty == "l1":
        report("the mltd model has only the group penalty, so that is used")
    options = {
        "model": args.model,
        "penalty": args.penalty or settings.graph.penalty,
        "lam": args.lam,
        "lags": settings.graph.lags if args.lags is None else args.lags,
        "threshold": args.threshold,
        "solver": args.solver,
        "stability": args.stability,
        "seed": settings.seed,
        "effort": args.effort,
    }
    fit_graph(np.zeros((0, 0), np.int64), **options)  # refuses a bad one before the log is read
    return options


def _min_counts(flags: list[str] | None, settings: Settings) -> dict[str, int]:
    names = [channel.name for channel in settings.channels]
    counts = {}
    for item in (item for flag in flags or () for item in flag.split(",")):
        name, equals, count = (part.strip() for part in item.rpartition("="))
        if not (equals and count.isdecimal()):
            raise SettingsError(f"--min-count takes COL=N, such as chord=200, not {item!r}")
        if name not in names:
            raise SettingsError(
                f"--min-count names {name!r}, which is not a channel{did_you_mean(name, names)}"
            )
        counts[name] = int(count)
    return counts


def _check_target(flag: str, path: str, suffixes: tuple[str, ...], inputs: list[Any]) -> None:
    if Path(path).suffix.lower() not in suffixes:
        raise SettingsError(f"{flag} takes a file ending in {', '.join(suffixes)}, not {path!r}")
    check_output(path, inputs)


def _columns(batch: Batch, settings: Settings, min_counts: dict[str, int]) -> dict[str, Text]:
    """Every channel as labels."""
    coded = _coded(batch, settings)
    columns = {}
    for channel in settings.channels:
        name, column = channel.name, batch.channels[channel.name]
        column = channel.as_labels(column) if channel.has_labels else coded[name]
        most = settings.max_labels if channel.rule.text else len(column.values)
        columns[name] = _merge_rare(name, column.compact(), min_counts.get(name, 0), most)
    return columns


def _coded(batch: Batch, settings: Settings) -> dict[str, Text]:
    """The codes, such as regimes, that the engine gives numbers. It never sees a later event."""
    from streamcat.engine.core import EngineCore

    kinds = {channel.kind for channel in settings.channels if not channel.has_labels}
    if not kinds:
        return {}
    wanted = {key: value for key, value in settings.to_dict().items() if key in kinds}
    sizes = {"states": settings.states, "window": settings.window, "alerts": {"drift": False}}
    engine = EngineCore(
        Settings.from_dict(wanted | sizes | {"graph": {"retain_events": len(batch) or 1}})
    )
    for start in range(0, len(batch), _ENGINE_BATCH_EVENTS):
        engine.step(batch[start : start + _ENGINE_BATCH_EVENTS])
    names, labels, codes, *_ = engine.queries.retained()
    columns = zip(names, labels, codes.T.astype(np.int32), strict=True)
    return {name: Text(own, column) for name, own, column in columns}


def _merge_rare(name: str, column: Text, min_count: int, most: int) -> Text:
    """Make one label of those seen under `min_count` times or beyond the `most` commonest."""
    counts = np.bincount(column.codes[column.codes >= 0], minlength=len(column.values)).tolist()
    common = [code for code, count in enumerate(counts) if count >= min_count]
    kept = sorted(common, key=lambda code: (-counts[code], column.values[code]))[:most]
    if len(kept) == len(counts):
        return column
    labels, other = [column.values[code] for code in kept], "(other)"
    while other in labels:
        other = f"({other})"
    if len(common) > most:
        report(
            f"{name!r} has {len(counts):,} labels; all but the {most} commonest become {other}"
            " (see --max-labels and --min-count)"
        )
    recode = np.full(len(counts) + 1, len(kept), np.int32)
    recode[kept], recode[-1] = np.arange(len(kept)), -1
    return Text([*labels, other], recode[column.codes])


def _weights(entity: NDArray[np.int32], skip: int, half_life_events: int) -> Floats:
    weights = np.ones(len(entity))
    if half_life_events:
        weights = 0.5 ** (np.arange(len(entity))[::-1] / half_life_events)
    if skip:
        order = np.argsort(entity, kind="stable")
        earlier = np.arange(len(entity)) - np.searchsorted(entity[order], entity[order])
        weights[order[earlier < skip]] = 0.0
    return weights


def _warn(graph: dict[str, Any]) -> None:
    for name, target in graph["targets"].items():
        if not target["transitions"]:
            report(f"{name!r} has no transitions: no entity has enough values of it")
        if target["left_out"]:
            report(
                f"{name!r} is fitted to its latest {target['transitions']:,} transitions, without"
                f" {target['left_out']:,} older ones; raise --effort to use them"
            )
        if not target["converged"]:
            report(
                f"the fit of {name!r} stopped early, with its objective at most"
                f" {target['gap']:.3g} above the optimum; raise --effort or --lambda"
            )


def _plot(graph: dict[str, Any], path: str, inputs: list[Any]) -> None:
    from streamcat.report.plot_graph import plot_graph

    with warnings.catch_warnings(record=True) as caught, atomic_output(path, inputs) as draft:
        warnings.simplefilter("always")
        plot_graph(graph).savefig(draft, format=Path(path).suffix[1:].lower(), dpi=150)
    if any("Glyph" in str(warning.message) for warning in caught):
        report(f"{printable(path)}: the plot's font lacks some characters of the channels' names")
