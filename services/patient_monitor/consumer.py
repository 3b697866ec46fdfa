"""Prints every alert once and in order, including those raised while it was away."""

import argparse
import contextlib
from datetime import UTC, datetime
from typing import Any

from streamcat import Client, Subscriber


def notify(alert: dict[str, Any]) -> None:
    """Put your pager here."""
    when = "" if alert["time"] is None else f"{datetime.fromtimestamp(alert['time'], UTC):%a %H:%M}"
    who = "ward" if alert["kind"] == "drift" else alert["entity"]
    line = f"alert {alert['id']}  {when}  {who}  {alert['reason']}"
    print("".join(c if c.isprintable() else "?" for c in line) + "\n", end="", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--connect", default="tcp://127.0.0.1:5710")
    parser.add_argument("--subscribe", default="tcp://127.0.0.1:5711")
    parser.add_argument("--after", type=int, default=0, help="the last alert already dealt with")
    args = parser.parse_args()

    done = args.after
    with Client(args.connect, timeout=None) as client, Subscriber(args.subscribe, "alerts") as feed:
        for message in feed:
            # A subscription can lose messages, but the service keeps its alerts.
            while done < message["after"] and (missed := client.alerts(after=done)):
                for alert in missed:
                    notify(alert)
                done = missed[-1]["id"]
            for alert in message["alerts"]:
                if alert["id"] > done:
                    notify(alert)
            done = max(done, message["upto"])


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main()
