"""Sends the simulated ward, one round of readings a message, as a bedside gateway would."""

import argparse
import csv
import time
from itertools import groupby, islice
from pathlib import Path

from streamcat import Client

LOG = Path(__file__).resolve().parents[2] / "replay_data" / "ward.csv"


def as_event(row: dict[str, str]) -> dict[str, object]:
    channels = {name: text for name, text in row.items() if text and name not in ("bed", "time")}
    return {"entity": row["bed"], "time": row["time"], "channels": channels}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--connect", default="tcp://127.0.0.1:5710")
    parser.add_argument("--rate", type=float, default=48, help="readings a second; 0 is no limit")
    args = parser.parse_args()

    with Client(args.connect, timeout=None) as client, LOG.open(newline="") as file:
        # As the only producer, it can take the service's position for its own.
        unsent = islice(csv.DictReader(file), client.stats()["position"], None)
        for _, rows in groupby(unsent, key=lambda row: row["time"]):
            results = client.score_many(map(as_event, rows))
            if args.rate > 0:
                time.sleep(len(results) / args.rate)
        print(f"All {client.stats()['position']:,} readings have been sent.", flush=True)


if __name__ == "__main__":
    main()
