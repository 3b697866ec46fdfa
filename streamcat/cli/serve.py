"""`streamcat serve`: score live events."""

import argparse
import logging
from pathlib import Path

from streamcat.cli import options
from streamcat.cli.engine_options import add_engine_arguments
from streamcat.cli.json_log import log_as_json
from streamcat.cli.serving import add_serving_arguments, serving_from
from streamcat.cli.starting import Part, exit_on_signals, serve
from streamcat.shards.layout import check_shards

log = logging.getLogger("streamcat.serve")


def configure(parser: argparse.ArgumentParser) -> None:
    add_serving_arguments(parser)
    options.add_settings_arguments(parser)
    add_engine_arguments(parser)


def run(args: argparse.Namespace) -> None:
    log_as_json()
    exit_on_signals()
    serving = serving_from(args)
    check_shards(Path(serving.state), serving.shards)
    if serving.shards is None:
        serve(args, serving, Part())
    else:
        from streamcat.cli.serve_shards import serve_in_shards

        serve_in_shards(args, serving)
    log.info("stopped")
