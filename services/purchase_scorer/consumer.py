"""Suggests a coupon when a household has strayed from a brand and may or may not come back."""

import argparse
import contextlib
import sys
from typing import Any

from streamcat import Subscriber

SURPRISING = 0.1  # the chance that the purchase had been given
UNDECIDED = (0.3, 0.7)  # a coupon is wasted on a brand that is sure or hopeless


def coupon(result: dict[str, Any]) -> str | None:
    """Put your own rule here."""
    choice = result["channels"].get("choice")
    if choice is None or choice["p"] > SURPRISING or result["n"] < 4:
        return None
    chance, brand = max((p, label) for label, p in choice["next"].items())
    if brand == choice["value"] or not UNDECIDED[0] < chance < UNDECIDED[1]:
        return None
    return (
        f"coupon for {brand!r} to household {result['entity']!r}:"
        f" it bought {choice['value']!r}, and its chance of coming back is {chance:.0%}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subscribe", default="tcp://127.0.0.1:5721")
    parser.add_argument("--connect", help="not needed: a late coupon is not worth fetching")
    args = parser.parse_args()

    with Subscriber(args.subscribe, "results") as feed:
        for message in feed:
            if message["replaced"]:
                print("the service's state was replaced", file=sys.stderr)
            if message["missed"]:
                print(f"missed {message['missed']:,} purchases", file=sys.stderr)
            for offer in filter(None, map(coupon, message["results"])):
                print(offer + "\n", end="", flush=True)


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main()
