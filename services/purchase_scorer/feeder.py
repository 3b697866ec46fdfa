"""Sends the cracker panel one purchase at a time with the shelf's prices, as a till would."""

import argparse
import csv
import time
from collections import Counter
from pathlib import Path

from streamcat import Client

LOG = Path(__file__).resolve().parents[2] / "replay_data" / "cracker.csv"


def purchases() -> list[tuple[str, dict[str, str]]]:
    """The log has no times, so the households take turns. Each keeps its own order."""
    visits, turns = Counter[str](), []
    with LOG.open(newline="") as file:
        for row in csv.DictReader(file):
            household = row.pop("household")
            visits[household] += 1
            turns.append((visits[household], len(turns), household, row))
    return [(household, row) for _, _, household, row in sorted(turns)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--connect", default="tcp://127.0.0.1:5720")
    parser.add_argument("--rate", type=float, default=20, help="purchases a second; 0 is no limit")
    args = parser.parse_args()

    with Client(args.connect, timeout=None) as client:
        # As the only producer, it can take the service's position for its own.
        for household, choice_and_offers in purchases()[client.stats()["position"] :]:
            client.score(household, choice_and_offers)
            if args.rate > 0:
                time.sleep(1 / args.rate)
        print(f"All {client.stats()['position']:,} purchases have been sent.", flush=True)


if __name__ == "__main__":
    main()
