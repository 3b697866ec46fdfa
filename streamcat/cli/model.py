"""`streamcat model`: save a model as a file, describe one, or have a service change to one."""

import argparse
import hashlib
import json
import uuid
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from streamcat.cli import options
from streamcat.cli.first_model import start_from_model as start_from_model
from streamcat.cli.risk_options import read_model_file
from streamcat.cli.send import add_key_arguments
from streamcat.engine.core import EngineCore
from streamcat.engine.model_file import read_model
from streamcat.errors import ServiceError, state_error
from streamcat.logs import atomic_output
from streamcat.shards.layout import shards_in
from streamcat.store.audit import audit, local_user
from streamcat.store.budget import Budget
from streamcat.store.copies import open_copy
from streamcat.text import printable_lines
from streamcat.wire.connection import Connection
from streamcat.wire.models import PART_BYTES
from streamcat.wire.protocol import DEFAULT_ENDPOINT, Message
from streamcat.wire.security import ClientKeys

_TIMEOUT_SECONDS = 120.0

Ask = Callable[..., Message]


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(title="actions", metavar="ACTION", required=True)

    def action(work: Callable[[argparse.Namespace], None], name: str, summary: str) -> Any:
        own = actions.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        own.set_defaults(action=work)
        return own

    save = action(_save, "save", "write what has been learned, without any entity")
    source = save.add_mutually_exclusive_group(required=True).add_argument
    source("--state", metavar="DIR", help="a state, which may be in use, or a saved engine")
    source("--connect", metavar="ENDPOINT", help="or a running service")
    save.add_argument("--out", required=True, metavar="FILE", help="where the model goes")
    save.add_argument("--shadow", action="store_true", help="with the shadow's risks")
    add_key_arguments(save.add_argument)

    show = action(_show, "show", "say what a model is, and what it learned from")
    use = action(_use, "use", "have a running service change to a model")
    undo = action(_undo, "undo", "have it go back to the model from before a change")
    listing = action(_list, "list", "show the changes that can be undone")
    for own in (show, use):
        own.add_argument("file", metavar="FILE", help="what `model save` wrote")
    undo.add_argument("change", nargs="?", type=int, metavar="N", help="(default: the latest)")
    for own in (use, undo, listing):
        own.add_argument(
            "--connect", default=DEFAULT_ENDPOINT, metavar="ENDPOINT", help="(default %(default)s)"
        )
        add_key_arguments(own.add_argument)
    for own in (show, listing):
        own.add_argument("--json", action="store_true", help="print it as JSON")


def run(args: argparse.Namespace) -> None:
    args.action(args)


def _save(args: argparse.Namespace) -> None:
    with atomic_output(args.out, [args.state]) as draft:
        file = _fetched(args) if args.state is None else _stored(Path(args.state), args.shadow)
        draft.write_bytes(file)
    model = read_model(file)
    risks = f": {_named(model.risk_models)}" * bool(model.risk_models)
    print(
        printable_lines(
            f"Saved to {args.out} what was learned from {model.events:,} events{risks}."
        )
    )


def _stored(path: Path, shadow: bool) -> bytes:
    if not path.is_dir():
        try:
            return EngineCore.restore(path.read_bytes()).model_file(shadow)
        except OSError as error:
            raise state_error(error, "read", path) from None
    path = shards_in(path)[0]
    with open_copy(path, Budget.of()) as state:
        file = state.engine.model_file(shadow)
    audit(path, local_user(), "save model", sha256=hashlib.sha256(file).hexdigest(), shadow=shadow)
    return file


def _fetched(args: argparse.Namespace) -> bytes:
    with _service(args) as ask:
        first = ask("model", shadow=args.shadow)
        file: bytes = first["part"]
        while len(file) < first["total"]:
            file += ask("model", sha256=first["sha256"], offset=len(file))["part"]
    if hashlib.sha256(file).hexdigest() != first["sha256"]:
        raise ServiceError("the model was garbled on its way; try again")
    return file


def _show(args: argparse.Namespace) -> None:
    from streamcat.report.model import describe_model

    plain, text = describe_model(read_model(read_model_file(args.file)))
    print(json.dumps(plain, allow_nan=False) if args.json else printable_lines(text))


def _use(args: argparse.Namespace) -> None:
    file, token = read_model_file(args.file), uuid.uuid4().hex
    with _service(args) as ask:
        for offset in range(0, len(file), PART_BYTES):
            part = file[offset : offset + PART_BYTES]
            reply = ask("use_model", token=token, part=part, offset=offset, total=len(file))
    _tell_change(reply["change"])


def _undo(args: argparse.Namespace) -> None:
    with _service(args) as ask:
        _tell_change(ask("use_model", token=uuid.uuid4().hex, undo=args.change)["change"])


def _list(args: argparse.Namespace) -> None:
    with _service(args) as ask:
        changes = ask("models")["changes"]
    if args.json:
        print(json.dumps({"changes": changes}))
        return
    for change in changes:
        moment = datetime.fromtimestamp(change["time"], UTC).isoformat(timespec="seconds")
        when = f"{moment}, after {change['position']:,} events, by {change['by']}"
        risks = f": from {_named(change['replaced'])} to {_named(change['models'])}"
        print(printable_lines(f"{change['number']}. {when}{risks * bool(change['models'])}"))
    if not changes:
        print("The model has not been changed.")


def _tell_change(change: Message) -> None:
    for note in change["notes"]:
        options.report(note)
    risks = f": {_named(change['models'])}" if change.get("models") else ""
    print(printable_lines(f"The service has changed its model{risks}."))
    if "number" in change:
        print(f"To go back, run `streamcat model undo {change['number']}`.")


def _named(risk_models: dict[str, str | None]) -> str:
    return ", ".join(f"{risk} {name or '(not yet learned)'}" for risk, name in risk_models.items())


@contextmanager
def _service(args: argparse.Namespace) -> Iterator[Ask]:
    keys = ClientKeys(args.key, args.server_key)
    with closing(Connection(args.connect, keys, _TIMEOUT_SECONDS)) as connection:
        yield lambda operation, **body: connection.submit(operation, body, dict).result()
