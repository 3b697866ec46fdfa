"""What `init` makes of invented tables of payments."""

import random

import pytest

from streamcat.logs import LogFormat
from streamcat.logs.guess import suggest
from tests.logs.test_guess import as_csv


def payments():
    rng = random.Random(0)
    for i in range(600):
        is_fraud, time = rng.random() < 0.05, 1710316800 + 97 * i
        yield {
            "TRANSACTION_ID": i,
            "TX_DATETIME": time,
            "CUSTOMER_ID": rng.randrange(40),
            "terminal": rng.randrange(100, 160),
            "TX_AMOUNT": round(rng.uniform(1, 200), 2),
            "category": rng.choice(["food", "fuel", "travel"]),
            "TX_FRAUD": int(is_fraud),
            "TX_FRAUD_SCENARIO": is_fraud * rng.randint(1, 3),
            "analyst": rng.choice(["ann", "bo"]) if is_fraud else "",
            "chargeback_date": time + rng.randrange(5 * 86_400) if is_fraud else "",
        }


@pytest.fixture
def guessed(tmp_path):
    def guessed(*without):
        rows = [{k: v for k, v in row.items() if k not in without} for row in payments()]
        (tmp_path / "log").write_text(as_csv(rows))
        found = suggest(tmp_path / "log", LogFormat())
        return found, {guess.name: guess.kind for guess in found.guesses if guess.kind}

    return guessed


def test_the_label_is_a_verdict_and_nothing_that_gives_it_away_is_read(guessed):
    found, kinds = guessed()
    assert (found.how.entity, found.how.time) == ("CUSTOMER_ID", "TX_DATETIME")
    assert found.risk == {"outcome": "TX_FRAUD", "event_id": "TRANSACTION_ID", "maturity": "5d"}
    assert (found.parties, found.amount) == (["terminal"], "TX_AMOUNT")
    assert (found.how.verdict_time, kinds) == ("chargeback_date", {"category": "covariates"})


def test_without_the_verdicts_times_the_maturity_is_a_doubt(guessed):
    found, _ = guessed("chargeback_date")
    assert (found.risk["maturity"], "is a guess" in found.doubts["risk"]) == ("30d", True)


def test_without_an_id_the_label_is_still_no_channel(guessed):
    found, kinds = guessed("TRANSACTION_ID")
    assert (found.risk, "add a column that numbers the rows" in found.doubts["risk"]) == ({}, True)
    assert kinds == {"terminal": "categorical", "TX_AMOUNT": "measure", "category": "categorical"}
