"""The error that becomes an error reply."""

from typing import Any, Self

from streamcat.errors import ServiceError

# The same request may succeed later, and sending it again is safe.
RETRYABLE = ("unavailable", "out_of_order")


class Refusal(ServiceError):
    """A request that the service turned down, with a `code` from docs/protocol.md."""

    def __init__(self, code: str, message: str, max_events: int | None = None) -> None:
        super().__init__(message)
        self.code, self.max_events = code, max_events

    @classmethod
    def from_dict(cls, body: dict[str, Any]) -> Self:
        """The inverse of `to_dict`."""
        error = body["error"]
        return cls(error["code"], error["message"], error.get("max_events"))

    def to_dict(self) -> dict[str, Any]:
        """The body of the reply."""
        advice = {"max_events": self.max_events} if self.max_events else {}
        return {"error": {"code": self.code, "message": str(self), **advice}}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.code, str(self), self.max_events)
