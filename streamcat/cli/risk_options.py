"""The flags that say which outcome's risk is learned, and from which model it starts."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from streamcat.errors import SettingsError, StateError, state_error
from streamcat.values.checks import names_in

# For each key of a `[risk]` table, the flag that sets it.
_FLAGS = {
    "outcome": "--risk",
    "horizon": "--horizon",
    "delay": "--outcome-delay",
    "yes": "--yes",
    "event_id": "--event-id",
    "maturity": "--maturity",
}


def add_risk_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the outcome, when it is known, and the model."""
    add = parser.add_argument_group("risk").add_argument
    many: dict[str, Any] = {"action": "append"}
    add("--risk", metavar="COL", help="learn the chance of the outcome in this column", **many)
    add("--horizon", metavar="6h", help="within this long (default: the entity's verdict)", **many)
    add("--outcome-delay", metavar="3d", help="how late an outcome may be reported")
    add("--yes", metavar="A,B", help="the values that mean yes (default: the usual ones)", **many)
    add("--event-id", metavar="COL", help="the outcome is a verdict on the event with this id")
    add("--maturity", metavar="7d", help="an event without a verdict by then counts as no")
    add("--party", metavar="A,B", help="other keys with a history, such as a terminal", **many)
    add("--amount", metavar="COL", help="what is at stake; alerts go by risk times amount")
    add("--from-model", metavar="FILE", help="start from what `streamcat model save` wrote")
    switch = argparse.BooleanOptionalAction
    add("--frozen", action=switch, help="entities go on, and the shared model learns nothing")
    add("--shadow", action=switch, help="beside a frozen risk, let another go on learning")


def model_bytes(args: argparse.Namespace) -> bytes | None:
    """The file that `--from-model` names, which is read and checked once."""
    if args.from_model and not hasattr(args, "model_bytes"):
        args.model_bytes = read_model_file(args.from_model)
    return args.model_bytes if args.from_model else None


def read_model_file(path: str) -> bytes:
    """The bytes of a model file, provided that they are one."""
    from streamcat.engine.model_file import read_model

    try:
        file = Path(path).read_bytes()
        read_model(file)
    except OSError as error:
        raise state_error(error, "read", path) from None
    except StateError as error:
        raise StateError(f"{path}: {error}") from None
    return file


def settings_of_model(args: argparse.Namespace) -> dict[str, Any]:
    """The settings in the file of `--from-model`, which a settings file and flags are laid over."""
    if (file := model_bytes(args)) is None:
        return {}
    from streamcat.engine.model_file import read_model

    table = read_model(file).settings.to_dict()
    listed = {
        key: list(value) if isinstance(value, tuple) else value for key, value in table.items()
    }
    return {key: value for key, value in listed.items() if key not in ("frozen", "shadow")}


def lay_risk_flags_over(
    given: dict[str, Any], args: argparse.Namespace, report: Callable[[str], None]
) -> None:
    """Change the settings that were `given` in a file by what the flags say of the risk."""
    others = {
        "parties": args.party and names_in(args.party),
        "amount": args.amount,
        "frozen": args.frozen,
    }
    others["shadow"] = False if args.frozen is False and args.shadow is None else args.shadow
    given |= {key: value for key, value in others.items() if value is not None}

    flags = {key: getattr(args, flag[2:].replace("-", "_")) for key, flag in _FLAGS.items()}
    for key in ("outcome", "horizon"):
        flags[key] = _last(flags[key], _FLAGS[key], args, report)
    flags["yes"] = flags["yes"] and names_in(flags["yes"])
    if not (flags := {key: value for key, value in flags.items() if value}):
        return
    from_file = given.get("risk")
    tables = [
        dict(table) if isinstance(table, dict) else {"outcome": table}
        for table in (from_file if isinstance(from_file, list) and from_file else [from_file])
    ]
    if len(tables) > 1 and (set(flags) - {"delay"}):
        raise SettingsError(
            f"there are {len(tables)} [[risk]] tables, so {_FLAGS[next(iter(flags))]} could mean"
            " any of them; say it in the settings file"
        )
    if not (flags.get("outcome") or tables[0].get("outcome")):
        raise SettingsError(
            f"{_FLAGS[next(iter(flags))]} goes with --risk, which names the outcome's column"
        )
    given["risk"] = [table | flags for table in tables] if len(tables) > 1 else tables[0] | flags


def _last(
    values: list[str] | str | None,
    flag: str,
    args: argparse.Namespace,
    report: Callable[[str], None],
) -> str | None:
    """The last use of a flag. Any that it overrides are told, once."""
    if not isinstance(values, list):
        return values
    if dropped := [value for value in values if value != values[-1]]:
        report(
            f"only the last {flag} counts: {values[-1]} is used, and {', '.join(dropped)} is not."
            " For several risks, give each a [[risk]] table in a settings file"
        )
    setattr(args, flag[2:], values[-1])
    return values[-1]
