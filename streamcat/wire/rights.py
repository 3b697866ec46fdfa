"""Which operations need which roles, and which of them only a primary can do."""

from streamcat.values.roles import ADMIN, READ, SEND, Caller
from streamcat.wire.refusal import Refusal

ANYONE = Caller("a client without a key")
OWN_PAGE = Caller("the service's own HTTP side")  # which has checked its client's token

WRITES = frozenset(
    [
        *("score", "close", "forget", "acknowledge", "unacknowledge", "refit", "use_model"),
        *("exchange", "learn"),
    ]
)

# An operation that is not listed here needs an administrator.
_NEEDS = {
    **dict.fromkeys(("hello", "cursors", "peek", "forecast"), ()),
    **dict.fromkeys(("score", "close"), (SEND,)),
    **dict.fromkeys(("state", "entities", "stats", "alerts", "graph", "kept"), (READ,)),
    **dict.fromkeys(("decision", "models"), (READ,)),
    **dict.fromkeys(("acknowledge", "unacknowledge"), (SEND, READ)),
}


def check_right(caller: Caller, operation: str) -> None:
    """Refuse an operation that the caller's roles do not cover."""
    needed = _NEEDS.get(operation, (ADMIN,))
    if not (caller.roles and caller.may(*needed)):
        held = f"may only {' and '.join(sorted(caller.roles))}"
        why = held if caller.roles else "is no longer allowed"
        hint = f", and {operation} needs the role {' and '.join(needed)}" * bool(caller.roles)
        raise Refusal("forbidden", f"this key {why}{hint}")
