"""Prints every alert once and in order, including those raised while it was away.

Alerts from history that `streamcat replay` loaded page nobody.
"""

import argparse
import contextlib
import sys
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from typing import Any

from streamcat import Client, Subscriber


def notify(alert: dict[str, Any]) -> None:
    """Put your pager here."""
    when = "" if alert["time"] is None else f"{datetime.fromtimestamp(alert['time'], UTC):%a %H:%M}"
    who = "ward" if alert["kind"] == "drift" else alert["entity"]
    again = "ESCALATED: " if "escalated" in alert else ""
    line = f"alert {alert['id']}  {when}  {who}  {again}{alert['reason']}"
    print("".join(c if c.isprintable() else "?" for c in line) + "\n", end="", flush=True)


def follow(
    client: Client, feed: Iterable[dict[str, Any]], done: int, epoch: str | None
) -> Iterator[dict[str, Any]]:
    """Each alert after number `done`, which counts in `epoch` if that is known."""
    for number, message in enumerate(feed):
        other = number == 0 and (epoch not in (None, message["epoch"]) or message["upto"] < done)
        if message["replaced"] or other:
            # A restored state gives out numbers again that were dealt with before.
            done = min(done, message["epoch_after_alert"])
            print(f"the state was replaced; going on after its alert {done}", file=sys.stderr)
        if number == 0 or message["replaced"]:
            print(f"following epoch {message['epoch']}", file=sys.stderr)
        # A subscription can lose messages, but the service keeps its alerts.
        while done < message["after"] and (missed := client.alerts(after=done)):
            if client.epoch != message["epoch"]:  # replaced just now, as the feed will soon say
                break
            yield from missed
            done = missed[-1]["id"]
        yield from (alert for alert in message["alerts"] if alert["id"] > done)
        done = max(done, message["upto"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--connect", default="tcp://127.0.0.1:5710")
    parser.add_argument("--subscribe", default="tcp://127.0.0.1:5711")
    parser.add_argument("--after", type=int, default=0, help="the last alert already dealt with")
    parser.add_argument("--epoch", help="the epoch of that alert")
    args = parser.parse_args()

    with Client(args.connect, timeout=None) as client, Subscriber(args.subscribe, "alerts") as feed:
        for alert in follow(client, feed, args.after, args.epoch):
            if not alert.get("replayed"):
                notify(alert)


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main()
