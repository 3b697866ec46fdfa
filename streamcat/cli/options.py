"""The flags and the settings file that the commands share."""

import argparse
import dataclasses
import os
import shlex
import sys
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamcat.channels.registry import KINDS
from streamcat.cli.format_options import add_format_arguments
from streamcat.cli.risk_options import add_risk_arguments, lay_risk_flags_over, settings_of_model
from streamcat.config.channel import Channel
from streamcat.config.log_format import LogFormat
from streamcat.config.sources import SourceSettings, read_sources
from streamcat.engine.settings import Settings
from streamcat.errors import InputError, SettingsError
from streamcat.store.archive_log import archived_settings, is_archive
from streamcat.text import printable_lines
from streamcat.values.checks import did_you_mean, from_table, names_in, numbers_in

if TYPE_CHECKING:  # `logs` brings pyarrow, whose 35 MB a service has no use for
    from streamcat.logs import Log

__all__ = [
    "add_format_arguments",
    "add_log_arguments",
    "add_settings_arguments",
    "config_table",
    "given_settings",
    "input_paths",
    "log_format_from",
    "log_name",
    "open_log_from",
    "report",
    "settings_from",
]

_PLAIN_FLAGS = ("timing", "seed", "particles", "states", "phi", "max_labels")
OTHER_KEYS = ("entity", "time", "log", "messages", "source", "serve", "bridge")


def add_settings_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the channels, the settings file and the sizes of the models."""
    add = parser.add_argument_group("channels").add_argument
    for setting, kind in KINDS.items():
        add(f"--{setting}", action="append", metavar=kind.flag_help[0], help=kind.flag_help[1])
    add("--valid", action="append", metavar="SPO2=50,100", help="a value outside is missing")
    add("--covariates", action="append", metavar="A,B", help="known, and not forecast, such as age")
    offers = "what each label of a channel was offered at, in the columns price.LABEL"
    add("--offers", action="append", metavar="CHOICE=price,display", help=offers)
    add("--timing", action="store_true", default=None, help="let gaps, hours and weekdays inform")
    add_risk_arguments(parser)
    add = parser.add_argument_group("settings").add_argument
    add("--config", metavar="FILE.toml", help="a settings file; flags win over it")
    add("--seed", type=int, metavar="N", help=f"random seed (default {Settings.seed})")
    add("--particles", type=int, metavar="N", help=f"per filter (default {Settings.particles})")
    add("--states", type=int, metavar="R", help=f"regimes of a count (default {Settings.states})")
    add("--phi", choices=("diagonal", "full"), help=f"latent transition (default {Settings.phi})")
    add(
        "--max-labels",
        type=int,
        metavar="N",
        help=f"labels modelled per channel (default {Settings.max_labels})",
    )


def no_settings() -> dict[str, Any]:
    """The arguments of a command that was given none of those flags."""
    parser = argparse.ArgumentParser()
    add_settings_arguments(parser)
    return vars(parser.parse_args([]))


def add_log_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the log, how to read it, and the settings."""
    add_format_arguments(parser)
    add = parser.add_argument_group("bad rows").add_argument
    add("--strict", action="store_true", help="stop at the first bad row")
    add("--rejects", metavar="FILE.csv", help="save the bad rows, each with its reason")
    add_settings_arguments(parser)


def given_settings(args: argparse.Namespace, from_archive: bool = True) -> dict[str, Any]:
    """Only the settings that the user gave, by file or flag, laid out like `Settings.to_dict`.

    A channel flag replaces the file's channels of that kind, and takes over the names it lists.
    If the log is an archive and no channel is named, they are laid over the archive's settings.
    """
    given = settings_of_model(args)
    given |= {key: value for key, value in _config(args).items() if key not in OTHER_KEYS}
    flags = {key: kind.read_flag(getattr(args, key) or []) for key, kind in KINDS.items()}
    flagged = {name for names in flags.values() for name in names}
    for key in KINDS:
        if flags[key]:
            given[key] = flags[key]
        elif isinstance(given.get(key), dict):
            given[key] = {name: edges for name, edges in given[key].items() if name not in flagged}
        elif isinstance(given.get(key), list):
            given[key] = [name for name in given[key] if str(name) not in flagged]
    file = getattr(args, "file", None)
    if from_archive and file and not any(map(given.get, KINDS)) and is_archive(file):
        given = archived_settings(file).to_dict() | given
    if args.covariates:
        given["covariates"] = names_in(args.covariates)
    if args.offers:
        given["offers"] = {**config_table(args, "offers"), **dict(map(_offer, args.offers))}
    if args.valid:
        ranges = numbers_in(args.valid, "--valid", "its lowest and highest, such as spo2=50,100")
        given["valid"] = {**config_table(args, "valid"), **ranges}
    lay_risk_flags_over(given, args, report)
    for key in _PLAIN_FLAGS:
        if getattr(args, key) is not None:
            given[key] = getattr(args, key)
    return given


def settings_from(args: argparse.Namespace) -> Settings:
    """The settings file with the flags laid over it. There may be no channels."""
    return Settings.from_dict(given_settings(args))


def config_table(args: argparse.Namespace, name: str) -> dict[str, Any]:
    """One table of the settings file, empty when there is none."""
    table = _config(args).get(name, {})
    if not isinstance(table, dict):
        raise SettingsError(f"{args.config}: {name} must be a table: write [{name}]")
    return table


def log_format_from(args: argparse.Namespace) -> LogFormat:
    """How to read the log, from the settings file and the flags."""
    config = _config(args)
    own = {key: config[key] for key in ("entity", "time", "messages") if key in config}
    given = config_table(args, "log") | own
    for item in dataclasses.fields(LogFormat):
        if getattr(args, item.name, None) is not None:
            given[item.name] = getattr(args, item.name)
    return from_table(LogFormat, given, "log.")


@contextmanager
def open_log_from(args: argparse.Namespace, settings: Settings, *extra: Channel) -> Iterator["Log"]:
    """Open the command's log, and report its bad rows on standard error.

    The `extra` channels are read beside those of the settings.
    """
    from streamcat.logs import open_log
    from streamcat.logs.sources import open_sources

    how = log_format_from(args)
    sources = [] if args.file else _sources(args)
    event_ids = [risk.event_id for risk in settings.risks if risk.event_id]
    if settings.is_empty:
        raise InputError(_ask_for_channels(args.file, how))
    if args.rejects is not None:
        _check_rejects(args)
    channels = {channel.name: channel for channel in (*extra, *settings.inputs)}
    inputs = list(channels.values())
    bad_rows = {"strict": args.strict, "rejects": args.rejects, "report": report}
    if sources:
        opening = open_sources(sources, _folder(args), inputs, event_ids=event_ids, **bad_rows)
    else:
        if "source" in _config(args):
            report(f"reading {args.file} in place of the sources in {args.config}")
        opening = open_log(args.file, inputs, how, **bad_rows)
    with opening as log:
        for risk in () if log.has_times else settings.risks:
            if wait := "horizon" if risk.horizon else "maturity" if risk.maturity else None:
                raise InputError(
                    f"a {wait} needs times: name their column with --time, or leave it out"
                )
        yield log


def input_paths(args: argparse.Namespace) -> list[Any]:
    """All that a command reads, so that none of it is overwritten."""
    from streamcat.logs.sources import files_of

    sources = [] if args.file else _sources(args)
    files = (path for source in sources for path in files_of(source, _folder(args)))
    return [args.file, args.config, *files]


def log_name(args: argparse.Namespace) -> str:
    """What to call the log in a title."""
    return os.path.basename(os.path.normpath(args.file or args.config))


def report(message: str) -> None:
    """Tell the user something beside the command's output."""
    print(f"streamcat: {printable_lines(message)}", file=sys.stderr)


def _sources(args: argparse.Namespace) -> list[SourceSettings]:
    """The tables that stand in for a command's FILE."""
    if not (tables := _config(args).get("source")):
        raise InputError("name a FILE, or give --config a settings file that has [[source]] tables")
    return read_sources(tables, log_format_from(args))


def _folder(args: argparse.Namespace) -> Path:
    """Where the paths of sources start: beside the settings file, unless that is a pipe."""
    return Path(args.config).parent if os.path.isfile(args.config) else Path()


def _ask_for_channels(file: str | None, how: LogFormat) -> str:
    from streamcat.logs.guess import suggest

    request = "name the channels with --categorical, --count, --measure or --bins."
    if file is None:
        return request
    suggestion = suggest(file, how)
    if not any(guess.kind for guess in suggestion.guesses):
        return f"{request} No column of this log looks like one."
    return (
        f"{request} For this log streamcat would suggest\n\n  {suggestion.flags()}\n\n"
        f"`streamcat init {shlex.quote(file)}` writes that to a settings file, with its reasons."
    )


def _check_rejects(args: argparse.Namespace) -> None:
    from streamcat.logs.output import check_output

    if args.rejects == "-":
        raise InputError("--rejects needs a file's name")
    check_output(args.rejects, [args.config])
    for flag in ("out", "summary", "report"):
        other = getattr(args, flag, None)
        if other and os.path.realpath(other) == os.path.realpath(args.rejects):
            raise InputError(f"--rejects and --{flag} name the same file")


def _offer(flag: str) -> tuple[str, list[str]]:
    channel, _, attributes = flag.partition("=")
    if not (channel.strip() and names_in([attributes])):
        raise SettingsError(
            f"--offers takes a channel and attributes, as in choice=price: {flag!r}"
        )
    return channel.strip(), names_in([attributes])


def _config(args: argparse.Namespace) -> dict[str, Any]:
    if getattr(args, "config", None) is None:
        return {}
    if not hasattr(args, "parsed_config"):  # it may be a pipe, which can be read only once
        args.parsed_config = _read_config(args.config)
    return args.parsed_config


def _read_config(path: str) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            raw = file.read()
        utf16 = raw.startswith((b"\xff\xfe", b"\xfe\xff"))
        config = tomllib.loads(raw.decode("utf-16" if utf16 else "utf-8-sig"))
    except OSError as error:
        raise SettingsError(f"cannot read the settings file {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise SettingsError(f"{path} is not UTF-8, which TOML requires") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise SettingsError(f"{path} is not valid TOML: {error}") from None
    known = [*Settings().to_dict(), *KINDS, *OTHER_KEYS]
    for key in config:
        if key not in known:
            raise SettingsError(f"{path}: unknown setting {key!r}{did_you_mean(key, known)}")
    return config
