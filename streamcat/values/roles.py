"""What the holder of a key or a token may do."""

from typing import NamedTuple

SEND, READ, ADMIN = ROLES = ("send", "read", "admin")


class Caller(NamedTuple):
    """Who makes a request, as the audit trail names them, and the roles that they hold.

    >>> Caller("key till", frozenset([SEND])).may(READ), Caller("anyone").may(SEND, READ)
    (False, True)
    """

    name: str
    roles: frozenset[str] = frozenset([ADMIN])

    def may(self, *needed: str) -> bool:
        """Whether the caller holds all of these roles. An administrator holds every one."""
        return ADMIN in self.roles or self.roles.issuperset(needed)
