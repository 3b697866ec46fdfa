"""The error that becomes an error reply."""

from typing import Any

from streamcat.errors import ServiceError

# Nothing was applied, and the same request may succeed later.
RETRYABLE = ("unavailable", "out_of_order")


class Refusal(ServiceError):
    """A request that the service turned down, with a `code` from docs/protocol.md."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code

    def to_dict(self) -> dict[str, Any]:
        """The body of the reply."""
        return {"error": {"code": self.code, "message": str(self)}}
