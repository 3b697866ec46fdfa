"""Stands in for a checkout and a bank: simulated payments, and days later their chargebacks."""

import argparse
import csv
import time
from datetime import UTC, datetime
from pathlib import Path

from streamcat import Client, DeadlineError

LOG = Path(__file__).resolve().parents[2] / "replay_data" / "payments.csv"
DEADLINE_MS = 250

Row = dict[str, str]


def happenings() -> list[tuple[float, bool, Row]]:
    """The payments and chargebacks in order: each one's time, whether it is the latter, its row."""
    with LOG.open(newline="") as file:
        rows = list(csv.DictReader(file))
    found = [(seconds(row["time"]), False, row) for row in rows]
    found += [(seconds(row["reported"]), True, row) for row in rows if row["fraud"]]
    return sorted(found, key=lambda happening: happening[:2])


def seconds(text: str) -> float:
    """The log's times are in UTC."""
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()


def pay(client: Client, row: Row, when: float) -> bool:
    """Put your checkout here. Returns whether the risk was known."""
    values = {name: row[name] for name in ("payment", "terminal", "amount")}
    try:
        risk = client.score(row["card"], values, when, deadline_ms=DEADLINE_MS)["risk"]
    except DeadlineError:  # accept it unscored. It is still delivered, and may come up for review
        print(f"accepted {row['payment']} without waiting for its risk\n", end="", flush=True)
        return False
    if risk["action"] == "block":
        print(f"declined {row['payment']}: {risk['p']:.0%} risk\n", end="", flush=True)
    return risk["p"] is not None


def charge_back(client: Client, row: Row, when: float) -> None:
    """A verdict is an event with only the id and the outcome. What was declined gets none."""
    decision = client.decision(row["payment"])
    if decision and decision["risk"]["action"] != "block":
        client.score(row["card"], {"payment": row["payment"], "fraud": "yes"}, when)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--connect", default="tcp://127.0.0.1:5730")
    parser.add_argument("--rate", type=float, default=10, help="payments a second; 0 is no limit")
    args = parser.parse_args()

    with Client(args.connect, timeout=None) as client:
        reached = max((card["time"] for card in client.entities()), default=0.0)
        for when, is_chargeback, row in happenings():
            if when < reached or (when == reached and client.decision(row["payment"])):
                continue  # an earlier run sent it
            if is_chargeback:
                charge_back(client, row, when)
            elif pay(client, row, when) and args.rate > 0:  # it hurries until there is a risk
                time.sleep(1 / args.rate)
        print("All the payments and chargebacks have been sent.", flush=True)


if __name__ == "__main__":
    main()
