"""`streamcat regimes`: find each entity's regimes in a whole log of counts."""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np

from streamcat.channels.layout import Array
from streamcat.cli import options
from streamcat.cli.terminal import progress, table
from streamcat.errors import InputError
from streamcat.logs import atomic_output
from streamcat.logs.output import check_output
from streamcat.regimes.fit import FAMILIES, METHODS, RegimeFit, fit_regimes
from streamcat.regimes.renes import DEFAULT_WEIGHTS
from streamcat.values.batch import Batch

_ENTITIES_SHOWN = 20
_PLOT_SUFFIXES = (".png", ".svg", ".pdf")


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    parser.epilog = "Here BIC chooses each entity's number of regimes, unless --states is given."
    options.add_log_arguments(parser)
    add = parser.add_argument_group("regimes").add_argument
    add("--method", choices=METHODS, default=METHODS[0], help="(default %(default)s)")
    add("--family", choices=FAMILIES, default=FAMILIES[0], help="of the model (default: by BIC)")
    add("--order", type=int, metavar="P", help="the model's top order (default: 1 to 4, by BIC)")
    add("--variant", choices=("max", "1"), default="max", help="how the order grows (default max)")
    add(
        "--weights",
        type=_weights,
        default=",".join(f"{weight:g}" for weight in DEFAULT_WEIGHTS),
        metavar="M,A,P",
        help="RENES's weights of mean, thinning and order, or auto (default %(default)s)",
    )
    add("--json", action="store_true", help="print every entity's regimes and parameters as JSON")
    add("--plot", metavar="FILE.png", help="draw the counts by regime: .png, .svg or .pdf")


def run(args: argparse.Namespace) -> None:
    """Fit every entity, and print a table or JSON."""
    settings = options.settings_from(args)
    if settings.channels and len(settings.count) != 1:
        raise InputError("regimes takes one channel of counts, named by --count")
    if args.plot:
        if Path(args.plot).suffix.lower() not in _PLOT_SUFFIXES:
            raise InputError(f"--plot needs a name ending in .png, .svg or .pdf, not {args.plot!r}")
        check_output(args.plot, options.input_paths(args))
    with options.open_log_from(args, settings) as log:
        series = _by_entity(log.read_all(), settings.count[0])
    if not series:
        raise InputError(f"{args.file or args.config} has no counts in {settings.count[0]!r}")

    states = settings.states if "states" in options.given_settings(args) else None
    fits = _fit_each(series, args, states, settings.seed)
    if args.plot:
        from streamcat.report.plot_regimes import plot_regimes

        figure = plot_regimes(settings.count[0], {e: (series[e], fit) for e, fit in fits.items()})
        with atomic_output(args.plot, options.input_paths(args)) as draft:
            figure.savefig(draft, format=Path(args.plot).suffix[1:].lower(), dpi=120)
    if args.json:
        entities = {entity: fit.to_dict() for entity, fit in fits.items()}
        print(json.dumps({"channel": settings.count[0], "entities": entities}, allow_nan=False))
    else:
        print(_describe(fits))


def _weights(text: str) -> Any:
    try:
        return text if text == "auto" else tuple(map(float, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"give three numbers or auto, not {text!r}") from None


def _by_entity(batch: Batch, channel: str) -> dict[str, Array]:
    """Each entity's counts without the missing ones, in order of first appearance."""
    counts = np.asarray(batch.channels[channel])
    return {entity: counts[rows] for entity, rows in batch.entity.groups(~np.isnan(counts)).items()}


def _fit_each(
    series: dict[str, Array], args: argparse.Namespace, states: int | None, seed: int
) -> dict[str, RegimeFit]:
    how = {name: getattr(args, name) for name in ("family", "order", "variant", "weights")}
    fits, done, total = {}, 0, sum(map(len, series.values()))
    with progress("Finding regimes") as show:
        for entity, counts in series.items():
            fits[entity] = fit_regimes(counts, args.method, states, seed=seed, **how)
            done += len(counts)
            show(done, done / total)
    return fits


def _describe(fits: dict[str, RegimeFit]) -> str:
    rows = [["entity", "regime", "counts", "spells", "mean", "shape", "thinning", "order", "stay"]]
    for entity, fit in list(fits.items())[:_ENTITIES_SHOWN]:
        model, spells = fit.model, fit.states[np.diff(fit.states, prepend=-1) != 0]
        rows += [
            [
                entity if j == 0 else "",
                *(f"{n:,}" for n in (j, (fit.states == j).sum(), (spells == j).sum())),
                *(
                    f"{mean:,.2f}",
                    f"{model.shapes[j]:.3g}",
                    f"{model.thinning[j]:.2f}",
                    str(model.orders[j]),
                ),
                f"{model.transitions[j, j]:.1%}",
            ]
            for j, mean in enumerate(model.means)
        ]
    lines = [
        table(rows),
        "Variance is mean + mean²/shape. Stay is the chance of no change of regime.",
    ]
    if len(fits) > _ENTITIES_SHOWN:
        lines.append(f"These are the first {_ENTITIES_SHOWN} of {len(fits):,} entities.")
    if unfinished := sum(not fit.converged for fit in fits.values()):
        lines.append(f"EM was still improving at its last round for {unfinished:,} of the fits.")
    return "\n".join([*lines, "--json gives the regime of every count."])
