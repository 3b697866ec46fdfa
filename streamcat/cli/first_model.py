"""`--from-model` for a stored state, which takes the model through its journal."""

import argparse
import hashlib

from streamcat.cli import options
from streamcat.cli.risk_options import model_bytes
from streamcat.store.audit import audit, local_user
from streamcat.store.durable import Durable


def start_from_model(args: argparse.Namespace, state: Durable) -> None:
    """Give a new state the model of `--from-model`. One that has had events keeps its own."""
    if (file := model_bytes(args)) is None:
        return
    if state.engine.position:
        options.report(
            f"{state.files.folder} has had events, so it goes on with its own model and not with"
            f" {args.from_model}; `streamcat model use` changes the model of a service"
        )
        return
    state.use_model(file, local_user())
    audit(state.files.folder, local_user(), "use model", sha256=hashlib.sha256(file).hexdigest())
