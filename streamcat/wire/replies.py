"""The bodies of the replies to scoring requests."""

from streamcat.results.columnar import encode_results
from streamcat.store.failures import InDoubt, WriteError
from streamcat.store.producers import Reply, Stamp
from streamcat.wire.protocol import Message, listed
from streamcat.wire.refusal import Refusal


def unwritten(error: WriteError, stamp: Stamp | None) -> Refusal:
    """The answer to a request that the journal did not take."""
    if not isinstance(error, InDoubt):
        return Refusal("unavailable", f"nothing was applied: {error}")
    message = f"it was not applied, but may yet be if the service crashes: {error}"
    return Refusal("unavailable" if stamp else "in_doubt", message)


def form_of(message: Message) -> str:
    """How a request holds its events."""
    return "batch" if "batch" in message else "events" if "events" in message else "lone"


def bodies(reply: Reply, form: str) -> list[Message]:
    """The reply in the form of its request: one body, or one for each lone event."""
    results, problems, dropped, _ = reply
    if form == "batch":
        columns = results and encode_results(results)
        return [{"batch": columns, "dropped": dropped, "problems": listed(problems)}]
    plain: list[Message | None] = list(results.to_dicts()) if results else []
    for row in dropped:
        plain.insert(row, None)
    if form == "events":
        return [{"results": plain, "problems": listed(problems)}]

    bodies: list[Message] = [{"result": result, "problems": []} for result in plain]
    for problem in problems:
        if plain[problem.row] is None:
            bodies[problem.row] = Refusal("bad_event", problem.reason).to_dict()
        else:
            bodies[problem.row]["problems"] += listed([problem._replace(row=0)])
    return bodies
