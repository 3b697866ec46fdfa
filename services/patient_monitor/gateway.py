"""Sends the simulated ward as HL7 v2 over MLLP, an ORU^R01 a reading, as its monitors would."""

import argparse
import csv
import re
import socket
import time
from itertools import groupby, islice
from urllib.parse import urlsplit

from feeder import LOG

from streamcat import Client

# Each column's type, code and unit.
OBSERVATIONS = {
    "rhythm": ("ST", "8884-9^Heart rate rhythm^LN", ""),
    "consciousness": ("ST", "67775-7^Level of responsiveness^LN", ""),
    "heart_rate": ("NM", "8867-4^Heart rate^LN", "/min"),
    "resp_rate": ("NM", "9279-1^Respiratory rate^LN", "/min"),
    "spo2": ("NM", "59408-5^Oxygen saturation^LN", "%"),
    "age": ("NM", "30525-0^Age^LN", "a"),
    "alarms": ("NM", "alarms^Alarms^L", ""),
    "outcome": ("ST", "outcome^Outcome^L", ""),
}


def as_frame(number: int, row: dict[str, str]) -> bytes:
    """It is marked as production, since a bridge passes over messages that are for training."""
    when = re.sub(r"\D", "", row["time"])
    segments = [
        f"MSH|^~\\&|simulated monitor|ward|streamcat||{when}||ORU^R01|{number}|P|2.6",
        f"PID|||{row['bed']}",
        f"OBR|1|||vitals|||{when}",
    ]
    for place, (column, (kind, code, unit)) in enumerate(OBSERVATIONS.items(), 1):
        segments.append(f"OBX|{place}|{kind}|{code}||{row[column]}|{unit}|||||F")
    return "\r".join(["\x0b" + segments[0], *segments[1:], "\x1c\r"]).encode()


def exchange(line: socket.socket, frames: list[bytes]) -> None:
    """Returns once each of them is durable."""
    line.sendall(b"".join(frames))
    answers = b""
    while answers.count(b"\x1c\r") < len(frames):
        if not (more := line.recv(65_536)):
            raise SystemExit("The bridge hung up.")
        answers += more
    if answers.count(b"\rMSA|AA|") < len(frames):
        raise SystemExit(f"A reading was refused: {answers!r}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("feed", nargs="?", default="mllp://127.0.0.1:5712")
    parser.add_argument(
        "--connect", default="tcp://127.0.0.1:5710", help="only to ask how far it is"
    )
    parser.add_argument("--rate", type=float, default=48, help="readings a second; 0 is no limit")
    args = parser.parse_args()

    place = urlsplit(args.feed)
    if place.scheme != "mllp":
        parser.error("the ward's feed is mllp://HOST:PORT")
    with (
        Client(args.connect, timeout=None) as client,
        socket.create_connection((place.hostname, place.port)) as line,
        LOG.open(newline="") as file,
    ):
        unsent = islice(enumerate(csv.DictReader(file)), client.stats()["position"], None)
        for _, rows in groupby(unsent, key=lambda pair: pair[1]["time"]):
            exchange(line, frames := [as_frame(*pair) for pair in rows])
            if args.rate > 0:
                time.sleep(len(frames) / args.rate)
        print(f"All {client.stats()['position']:,} readings have been sent.", flush=True)


if __name__ == "__main__":
    main()
