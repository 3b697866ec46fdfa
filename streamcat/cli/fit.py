"""`streamcat fit`: estimate each entity's latent VAR model from a whole log."""

import argparse
import json
from typing import Any

import numpy as np

from streamcat.channels.layout import Array
from streamcat.cli import options
from streamcat.cli.terminal import progress, table
from streamcat.config.channel import Channel
from streamcat.engine.settings import Settings
from streamcat.errors import InputError
from streamcat.lava.fit import MAX_CATEGORIES, METHODS, LatentFit, fit_latent
from streamcat.logs import atomic_output
from streamcat.logs.output import check_output
from streamcat.values.batch import Batch, Text
from streamcat.values.checks import did_you_mean

_ENTITIES_SHOWN = 20
_PARTICLES = 256  # unless set: EM over one series needs more than the stream's default


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_log_arguments(parser)
    add = parser.add_argument_group("fit").add_argument
    add("--method", choices=METHODS, default=METHODS[0], help="(default %(default)s)")
    add("--reference", metavar="LABEL", help="the label at log-odds 0 (default: the commonest)")
    add("--continuous", metavar="A,B", help="fit these numeric columns instead of labels")
    add("--json", action="store_true", help="print every entity's fit as JSON")
    add("--plot", metavar="FILE.png", help="draw the fitted parameters: .png, .svg or .pdf")


def run(args: argparse.Namespace) -> None:
    settings = options.settings_from(args)
    if args.plot:
        from streamcat.report.plot_fit import check_plot_name

        check_plot_name(args.plot)
        check_output(args.plot, options.input_paths(args))
    names, fits = (_fit_measurements if args.continuous else _fit_labels)(args, settings)
    document = {
        "method": args.method,
        "dimensions": names,
        "entities": {entity: fit.to_dict() for entity, fit in fits.items()},
    }
    if args.plot:
        from streamcat.report.plot_fit import plot_fit

        with atomic_output(args.plot, options.input_paths(args)) as draft:
            plot_fit(document, draft)
    print(json.dumps(document, allow_nan=False) if args.json else _describe(names, fits))


def _fit_labels(args: argparse.Namespace, settings: Settings) -> tuple[list[str], dict[str, Any]]:
    channels = [channel for channel in settings.channels if channel.has_labels]
    if settings.channels and len(channels) != 1:
        raise InputError("fit takes one channel, named by --categorical or --bins")
    with options.open_log_from(args, settings) as log:
        batch = log.read_all()
    column = channels[0].as_labels(batch.channels[channels[0].name])
    categories = _categories(column, channels[0], args.reference)
    labels = np.array([*column.values, None], object)[column.codes]
    fits = _fit_each(args, settings, batch, labels, column.codes >= 0, categories=categories)
    return categories[:-1], fits


def _fit_measurements(
    args: argparse.Namespace, settings: Settings
) -> tuple[list[str], dict[str, Any]]:
    names = [name.strip() for name in args.continuous.split(",")]
    numeric = Settings(bins=dict.fromkeys(names, (0.0,)))  # the reader leaves bins as numbers
    with options.open_log_from(args, numeric) as log:
        batch = log.read_all()
    values = np.column_stack([np.asarray(batch.channels[name]) for name in names])
    complete = ~np.isnan(values).any(axis=1)
    return names, _fit_each(args, settings, batch, values, complete, continuous=True)


def _fit_each(
    args: argparse.Namespace,
    settings: Settings,
    batch: Batch,
    values: Array,
    usable: Array,
    **kind: Any,
) -> dict[str, LatentFit]:
    if not usable.any():
        raise InputError(f"{args.file or args.config} has no values to fit")
    chosen = args.particles or settings.particles != Settings.particles
    how: dict[str, Any] = {
        "phi": settings.phi,
        "particles": settings.particles if chosen else _PARTICLES,
        "seed": settings.seed,
    }
    fits, done = {}, 0
    with progress("Fitting") as show:
        for entity, rows in batch.entity.groups(usable).items():
            fits[entity] = fit_latent(values[rows], method=args.method, **how, **kind)
            done += len(rows)
            show(done, done / len(batch))
    return fits


def _categories(column: Text, channel: Channel, reference: str | None) -> list[str]:
    """The labels of the whole log, so that every entity's rows mean the same."""
    counts = np.bincount(column.codes[column.codes >= 0], minlength=len(column.values))
    seen = {label: count for label, count in zip(column.values, counts, strict=True) if count}
    if len(seen) > MAX_CATEGORIES:
        raise InputError(
            f"{channel.name!r} has {len(seen):,} labels; fit takes at most {MAX_CATEGORIES}"
        )
    ordered = list(seen) if channel.bin_labels else sorted(seen)
    if reference is None:
        reference = max(ordered, key=seen.__getitem__, default="")
    elif reference not in seen:
        hint = did_you_mean(reference, seen)
        raise InputError(f"--reference {reference!r} is no label of {channel.name!r}{hint}")
    return [*(label for label in ordered if label != reference), reference]


def _describe(names: list[str], fits: dict[str, LatentFit]) -> str:
    if not names:
        return "The log has a single label, so there is nothing to fit."
    rows = [["entity", *(f"{symbol}[{name}]" for symbol in "cΦ" for name in names)]]
    numbers = np.array([[*fit.c, *fit.phi.diagonal()] for fit in fits.values()])
    shown = list(zip(fits, numbers, strict=True))[:_ENTITIES_SHOWN]
    if len(fits) > 1:
        shown.append((f"median of {len(fits):,}", np.median(numbers, axis=0)))
    rows += [[entity, *(f"{number:.2f}" for number in row)] for entity, row in shown]
    categories = next(iter(fits.values())).categories
    scale = f"log-odds against {categories[-1]!r}" if categories else "measured values"
    more = "\n--json lists every entity." * (len(fits) > _ENTITIES_SHOWN)
    return f"x_t = c + Φ x_(t-1) + noise, in {scale}; Φ is persistence.\n{table(rows)}{more}"
