"""`streamcat init`: look at a log and write a settings file for it."""

import argparse
import dataclasses
import re
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from streamcat.cli.options import add_format_arguments, log_format_from, report
from streamcat.config.alerts import AlertSettings
from streamcat.engine.settings import Settings
from streamcat.errors import InputError
from streamcat.logs import atomic_output
from streamcat.logs.guess import Guess, Suggestion, suggest
from streamcat.logs.output import check_output

_SIZES = {
    "seed": "two runs with one seed agree",
    "particles": "per filter; more is slower and a little more exact",
    "max_labels": "modelled per channel; rarer labels share next_other",
    "states": "regimes of a count channel",
}
_LISTS = {
    "categorical": "Channels that hold labels.",
    "count": "Channels that hold counts: 0, 1, 2 and so on.",
    "measure": "Channels that hold measurements.",
    "basket": "Channels whose value is several items at once.",
    "covariates": "Traits that inform the forecasts, and are not forecast themselves.",
}
_LOG_KEYS = {
    "long": "the channel's name, and its value",
    "quantity": "rows with a negative quantity are returns, and are left out",
    "pairs": "each value holds two numbers",
    "verdict_time": "a verdict is held back until then",
}
_ALERTS = {
    "unlikely_per_1000": "alerts on single events, per 1,000 ordinary ones; 0 is off",
    "sustained_per_1000": "the same for runs of surprise",
    "regime_per_1000": "the same for lasting shifts in a count",
}


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    parser.add_argument(
        "--out",
        default="streamcat.toml",
        metavar="FILE.toml",
        help="where to write (default %(default)s); - only prints the settings",
    )
    parser.add_argument("--force", action="store_true", help="replace a file of that name")
    add_format_arguments(parser, takes_sources=False)


def run(args: argparse.Namespace) -> None:
    """Write the settings, and print them."""
    if args.out != "-":
        check_output(args.out, [args.file])
        if Path(args.out).is_file() and Path(args.out).stat().st_size and not args.force:
            raise InputError(f"{args.out} exists; use --out for another name, or --force")
    suggestion = suggest(args.file, log_format_from(args), report)
    text = "\n".join(_lines(suggestion, args.file)) + "\n"
    if args.out != "-":
        with atomic_output(args.out) as draft:
            draft.write_text(text, encoding="utf-8")
    sys.stdout.flush()
    sys.stdout.buffer.write(text.encode())  # TOML is UTF-8, whatever the terminal is
    sys.stdout.flush()
    for setting, doubt in suggestion.doubts.items():
        report(f"check {setting}: {doubt}")
    if args.out != "-":
        command = shlex.join(["streamcat", "replay", args.file, "--config", args.out])
        report(f"wrote {args.out}; check its guesses, then run: {command}")


def _lines(suggestion: Suggestion, file: str) -> Iterator[str]:
    yield f"# Settings for {_quoted(Path(file).name)}, guessed from {suggestion.rows:,} rows."
    yield "# Pass this file with --config. Flags win over it."
    placed = ("entity", "time", "time_format", "risk", "valid", "no_entity")
    for setting, doubt in suggestion.doubts.items():
        if setting not in placed:
            yield f"# Check {_printable(setting)}: {_printable(doubt)}."
    if not suggestion.of_messages:
        yield from _keys(suggestion)
    if suggestion.parties:
        yield "\n# Others who take part in an event, each with a history of its own."
        yield f"parties = {_value(suggestion.parties)}"
    if suggestion.amount:
        yield f"amount = {_value(suggestion.amount)}  # what is at stake"
    for kind, holds in _LISTS.items():
        listed = [f"    {_quoted(g.name)},  # {_reason(g)}" for g in suggestion.named(kind)]
        if listed or kind != "basket":
            yield f"\n# {holds}"
            yield from [f"{kind} = [", *listed, "]"] if listed else [f"{kind} = []"]
    if suggestion.named(None):
        yield "\n# Left out:"
        yield from (
            f"#   {_quoted(guess.name)}: {_reason(guess)}" for guess in suggestion.named(None)
        )
    yield "\n# The defaults, to change if need be."
    yield from (f"# {key} = {getattr(Settings, key)}  # {why}" for key, why in _SIZES.items())
    yield "\n# Channels of numbers that are cut into labels at these edges."
    yield "[bins]"
    for guess in suggestion.named("bins"):
        edges = ", ".join(f"{edge:.15g}" for edge in guess.edges)
        yield f"{_key(guess.name)} = [{edges}]  # {_reason(guess)}"
    if suggestion.offers:
        yield "\n# What each label was offered at, in the columns ATTRIBUTE.LABEL."
        yield "[offers]"
        for name, keys in suggestion.offers.items():
            yield f"{_key(name)} = [{', '.join(map(_quoted, keys))}]"
    if ranged := [guess for guess in suggestion.guesses if guess.valid]:
        yield "\n# A value outside its range is missing, and is reported."
        yield from _doubt(suggestion, "valid")
        yield "[valid]"
        yield from (f"{_key(guess.name)} = {_value(guess.valid)}" for guess in ranged)
    if suggestion.risk or "risk" in suggestion.doubts:
        yield "\n# The chance of the verdict yes on each event. None by its maturity counts as no."
        yield from _doubt(suggestion, "risk")
        yield "[risk]" if suggestion.risk else "# [risk]"
        yield from (f"{key} = {_value(value)}" for key, value in suggestion.risk.items())
    yield "\n[alerts]"
    yield from (f"# {key} = {getattr(AlertSettings, key)}  # {why}" for key, why in _ALERTS.items())
    yield from _log_table(suggestion)
    yield from _message_tables(suggestion)


def _keys(suggestion: Suggestion) -> Iterator[str]:
    how = suggestion.how
    yield "\n# Whose event a row is. Without it the log is one entity."
    yield from _doubt(suggestion, "entity")
    yield f"entity = {_quoted(how.entity)}" if how.entity else '# entity = "COLUMN"'
    yield "\n# Events are processed in the order of this column. Without it, in file order."
    yield from _doubt(suggestion, "time")
    yield f"time = {_quoted(how.time)}" if how.time else '# time = "COLUMN"'


def _message_tables(suggestion: Suggestion) -> Iterator[str]:
    if suggestion.of_messages:
        yield "\n# To rename a channel, map its code here, and use the name above and below."
        yield "[messages.channels]"
        yield '# "8867-4" = "hr"'
    if suggestion.of_messages or suggestion.how.messages.units:
        yield "\n# A value in another unit is converted, or else rejected."
        yield "[messages.units]"
        for name, spellings in suggestion.how.messages.units.items():
            yield f"{_key(name)} = {_value(spellings[0])}"


def _log_table(suggestion: Suggestion) -> Iterator[str]:
    yield "\n# How the file is written. Whatever is not given here is detected."
    yield "[log]"
    for key, value in dataclasses.asdict(suggestion.how).items():
        if key not in ("entity", "time", "messages") and value:
            yield from _doubt(suggestion, key) if key == "no_entity" else ()
            yield f"{key} = {_value(value)}" + (f"  # {_LOG_KEYS[key]}" if key in _LOG_KEYS else "")
    if "time_format" in suggestion.doubts:
        yield '# The dates are ambiguous. Choose "dmy" (day first), "mdy" or "ymd".'
        yield '# time_format = "dmy"'


def _doubt(suggestion: Suggestion, setting: str) -> Iterator[str]:
    if setting in suggestion.doubts:
        yield f"# Check this: {_printable(suggestion.doubts[setting])}."


def _reason(guess: Guess) -> str:
    return _printable(guess.why) + f"; could also go under {guess.other}" * bool(guess.other)


def _printable(text: str) -> str:
    """Text that stays within its comment."""
    return "".join(c if c.isprintable() else " " for c in text)


def _value(value: Any) -> str:
    """Text, a number, a list or a table as TOML."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_key(key)} = {_value(own)}" for key, own in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    return _quoted(value) if isinstance(value, str) else f"{value:.15g}"


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _quoted(name)


def _quoted(text: str) -> str:
    """A TOML string that is also safe in a comment and on a terminal."""
    text = text.encode("utf-8", "replace").decode().replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in text) + '"'
