"""`streamcat model`: save a model as a file, describe one, or have a service change to one."""

import argparse

from streamcat.cli import options
from streamcat.cli.risk_options import model_bytes
from streamcat.store.durable import Durable


def start_from_model(args: argparse.Namespace, state: Durable) -> None:
    """Give a new state the model of `--from-model`. One that has had events keeps its own."""
    if (file := model_bytes(args)) is None:
        return
    if state.engine.position:
        options.report(
            f"{args.state} has had events, so it goes on with its own model and not with"
            f" {args.from_model}; `streamcat model use` changes the model of a service"
        )
        return
    state.engine.use_model(file)
    state.checkpoint()
