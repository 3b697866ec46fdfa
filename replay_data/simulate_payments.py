"""Writes payments.csv: simulated card payments with planted fraud. Nothing in it is real."""

import csv
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

CARDS, TERMINALS, DAYS = 300, 150, 50
START, HOUR, DAY = datetime(2030, 3, 1), 3600, 86_400
THEFTS, CROOKED_TERMINALS = 45, 9


class Payment(NamedTuple):
    """One row, with its time in seconds from the start."""

    time: float
    card: int
    terminal: int
    amount: float
    is_fraud: bool


def own_payments(rng: np.random.Generator, card: int, usual: float) -> Iterator[Payment]:
    """A holder pays by day at a few terminals. Trips and big purchases look like fraud."""
    haunts = rng.choice(TERMINALS, 6, replace=False)
    for _ in range(rng.poisson(DAYS * rng.gamma(4, 0.28))):
        time = DAY * rng.integers(DAYS) + HOUR * (rng.normal(14.5, 3.5) % 24)
        is_trip = rng.random() < 0.025
        for _ in range(rng.integers(2, 5) if is_trip else 1):
            is_away = is_trip or rng.random() < 0.1
            terminal = rng.integers(TERMINALS) if is_away else rng.choice(haunts)
            amount = usual * rng.lognormal(0, 0.5) * (5 if rng.random() < 0.015 else 1)
            # A few holders dispute a payment of their own, which nothing could foretell.
            yield Payment(time, card, terminal, amount, rng.random() < 0.001)
            time += rng.exponential(HOUR)


def theft(rng: np.random.Generator, card: int, usual: float) -> Iterator[Payment]:
    """A thief often tries a small sum first, and then spends quickly, anywhere, at any hour."""
    time, begins_small = rng.uniform(0, DAYS * DAY), rng.random() < 0.5
    for turn in range(rng.integers(3, 9)):
        is_trial = begins_small and turn == 0
        amount = rng.uniform(1, 3) if is_trial else usual * rng.lognormal(1.2, 0.6)
        yield Payment(time, card, rng.integers(TERMINALS), amount, True)
        time += rng.exponential(HOUR / 2)


def simulate(rng: np.random.Generator) -> list[Payment]:
    """Every payment, in time order. For twelve days, most at a crooked terminal are fraud."""
    usual = rng.lognormal(3.3, 0.5, CARDS)
    payments = [p for card in range(CARDS) for p in own_payments(rng, card, usual[card])]
    for card in rng.choice(CARDS, THEFTS, replace=False):
        payments += theft(rng, card, usual[card])
    crooked_from = {
        terminal: rng.uniform(0, (DAYS - 6) * DAY)
        for terminal in rng.choice(TERMINALS, CROOKED_TERMINALS, replace=False)
    }
    for place, payment in enumerate(payments):
        since = payment.time - crooked_from.get(payment.terminal, np.inf)
        if 0 <= since < 12 * DAY and rng.random() < 0.7:
            payments[place] = payment._replace(is_fraud=True)
    return sorted(payment for payment in payments if payment.time < DAYS * DAY)


def write(path: Path, seed: int = 0) -> None:
    """A fraud has the time of its chargeback, which comes within a week. Others get no verdict."""
    rng = np.random.default_rng(seed)

    def written(seconds: float) -> str:
        return (START + timedelta(seconds=int(seconds))).isoformat()

    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(("time", "payment", "card", "terminal", "amount", "fraud", "reported"))
        for number, (time, card, terminal, amount, is_fraud) in enumerate(simulate(rng), 1):
            delay = min(rng.lognormal(np.log(1.5 * DAY), 0.6), 6.9 * DAY)
            verdict = ("yes", written(time + delay)) if is_fraud else ("", "")
            names = (f"p{number}", f"c{card + 1:03}", f"t{terminal + 1:03}")
            writer.writerow((written(time), *names, f"{amount:.2f}", *verdict))


if __name__ == "__main__":
    write(Path(__file__).with_name("payments.csv"))
