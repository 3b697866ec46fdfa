"""What the gateway of a sharded service keeps, besides the alerts and cursors of any state."""

from typing import Any


class GatewayBook:
    """The *parcels* that have yet to reach their shards, and how far the shards' alerts are copied.

    A request that moves a cursor must count whole or not at all, though its events belong to
    several shards. So the gateway first stores it as a parcel, in the same commit as the cursor,
    and delivers it after that, again after a crash if need be.
    """

    def __init__(self, shards: int, stored: dict[str, Any] | None) -> None:
        stored = stored or {}
        self.parcels: dict[int, bytes] = dict(stored.get("parcels", ()))  # by number, oldest first
        self.last_parcel: int = stored.get("last_parcel", 0)
        # For each shard, its epoch and the id there of the last alert that has been copied.
        self.copied: list[list[Any]] = stored.get("copied", [["", 0]] * shards)

    def add_parcel(self, request: bytes) -> None:
        """Keep a request under the next number. It is empty if nothing is to be delivered."""
        self.last_parcel += 1
        if request:
            self.parcels[self.last_parcel] = request

    def drop_parcels(self, numbers: list[int]) -> None:
        """These have been delivered."""
        for number in numbers:
            self.parcels.pop(number, None)

    def snapshot(self) -> dict[str, Any]:
        """What the constructor needs. The keys are part of the stored format."""
        parcels = list(self.parcels.items())
        return {"parcels": parcels, "last_parcel": self.last_parcel, "copied": self.copied}
