"""Prints the review queue: each payment that raised an alert, with its reasons."""

import argparse
import contextlib
import time
from typing import Any

from streamcat import Client


def review(alert: dict[str, Any]) -> None:
    """Put your case system here. Its reviewers' verdicts go back as the feeder's chargebacks do."""
    line = f"review {alert['event_id']} of card {alert['entity']}: {alert['reason']}"
    print("".join(c if c.isprintable() else "?" for c in line) + "\n", end="", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--connect", default="tcp://127.0.0.1:5730")
    parser.add_argument("--subscribe", help="not needed: a review can wait for half a second")
    parser.add_argument("--after", type=int, default=0, help="the last alert already dealt with")
    args = parser.parse_args()

    with Client(args.connect, timeout=None) as client:
        done, epoch = args.after, None
        while True:
            alerts = client.alerts(after=done)
            if epoch not in (None, client.epoch):  # a restored state gives out ids again
                done, alerts = min(done, client.stats()["epoch_after_alert"]), []
            epoch = client.epoch
            for alert in alerts:
                if "event_id" in alert and not alert.keys() & {"replayed", "acknowledged"}:
                    review(alert)
                done = alert["id"]
            if not alerts:
                time.sleep(0.5)


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main()
