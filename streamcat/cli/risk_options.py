"""The flags that say which outcome's risk is learned."""

import argparse
from typing import Any

from streamcat.errors import SettingsError


def add_risk_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the outcome and its horizon."""
    add = parser.add_argument_group("risk").add_argument
    add("--risk", metavar="COL", help="learn the chance of the outcome in this column")
    add("--horizon", metavar="6h", help="within this long (default: it is the entity's verdict)")


def lay_risk_flags_over(given: dict[str, Any], args: argparse.Namespace) -> None:
    """Change the settings that were `given` in a file by what the flags say of the risk."""
    if not (args.risk or args.horizon):
        return
    from_file = given.get("risk")
    risk = dict(from_file) if isinstance(from_file, dict) else {"outcome": from_file}
    risk |= {key: flag for key, flag in (("outcome", args.risk), ("horizon", args.horizon)) if flag}
    if risk.get("outcome") is None:
        raise SettingsError("--horizon goes with --risk, which names the outcome's column")
    given["risk"] = risk
