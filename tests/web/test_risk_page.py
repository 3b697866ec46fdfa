"""The live page with a risk: a reviewer's verdicts, several risks, and a risk's warnings."""

import re
from datetime import datetime, timedelta

import numpy as np
import pytest

from tests.support.pages import DATA, PHONE, picture, served
from tests.support.processes import streamcat

expect = pytest.importorskip("playwright.sync_api").expect

TWO_RISKS = """
categorical = ["lactate", "urea"]
risk = [{outcome = "sepsis", horizon = "3h"}, {outcome = "aki", horizon = "3h", name = "kidney"}]
alerts = {risk_above = 0.3, unlikely_per_1000 = 0, sustained_per_1000 = 0, drift = false}
"""


def test_a_reviewer_marks_payments_as_fraud_or_genuine(tmp_path, page):
    log = (DATA / "payments.csv", "--config", DATA / "payments.toml")
    streamcat("replay", *log, "--no-graph", "--state", tmp_path / "state")
    with served(tmp_path) as (service, client):

        def pay(payment, minute, amount, terminal):
            time = datetime(2030, 4, 20, 2) + timedelta(minutes=minute)
            values = {"payment": payment, "terminal": terminal, "amount": amount}
            return client.score("c007", values, time.isoformat())

        def decided(payment):
            return client.decision(payment)["verdict"]

        pay("x1", 0, 1.5, "t001")
        results = [pay(f"x{k}", 9 * k, 90.0 * k, f"t00{k}") for k in (2, 3, 4)]
        assert results[-1]["risk"]["action"] == "review"
        assert [a["event_id"] for a in client.alerts(limit=9999)][-1] == "x4"

        page.goto(service.listening()["http"])
        alert, row = page.locator("#alerts li", has_text="x4"), page.locator("#ranking .row").first
        expect(row).to_contain_text(re.compile(r"c007\S+% risk.*payment x4terminal t004amount 360"))
        picture(page, "payments")
        alert.get_by_role("button", name="Fraud", exact=True).dblclick()
        page.get_by_label("Your name").fill("Kim")
        page.keyboard.press("Enter")
        expect(alert.get_by_role("button", pressed=True)).to_have_text("Fraud")
        expect(alert).to_contain_text("Acknowledged by Kim")
        assert decided("x4") == "yes"

        # A payment that raised no alert can be marked too, and a verdict can be changed.
        page.set_viewport_size(PHONE)
        row.click()
        first, last = (page.locator("#cases li", has_text=name) for name in ("x1", "x4"))
        first.get_by_role("button", name="Fraud", exact=True).click()
        expect(first.get_by_role("button", pressed=True)).to_have_text("Fraud")
        last.get_by_role("button", name="Genuine", exact=True).click()
        expect(last.get_by_role("button", pressed=True)).to_have_text("Genuine")
        assert (decided("x1"), decided("x2"), decided("x4")) == ("yes", None, "no")
        picture(page, "payments-phone")
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]

        # Verdicts are no payments: the card keeps its risk, its count and its place.
        expect(page.locator("#cases li")).to_have_count(4)
        expect(row).to_contain_text(re.compile(rf"c007\S+% risk.*{results[-1]['n']} events"))

        for day in range(1, 10):  # past the maturity
            values = {"payment": f"y{day}", "terminal": "t001", "amount": 20}
            client.score(f"c10{day}", values, f"2030-04-2{day}T12:00")
        page.locator("#cases li", has_text="x2").get_by_text("Fraud", exact=True).click()
        expect(page.locator("#failure")).to_contain_text("The verdict on x2 was not recorded: ")


def test_each_risk_is_shown_and_a_high_second_one_leads_and_a_warning_is_told(tmp_path, page):
    def stays(hours, reported=True):
        """A high value of each channel is followed by its own outcome an hour later."""
        for hour in hours:
            for bed in range(60):
                event = {"entity": f"b{bed}", "time": start + 3600 * hour}
                for k, (channel, outcome) in enumerate([("lactate", "sepsis"), ("urea", "aki")]):
                    event[outcome] = "yes" if was_high[bed, k] and reported else None
                    was_high[bed, k] = rng.random() < 0.02
                    event[channel] = "high" if was_high[bed, k] else "normal"
                yield event

    rng, start, was_high = np.random.default_rng(0), 1.9e9, np.zeros((60, 2), bool)
    (tmp_path / "s.toml").write_text(TWO_RISKS)
    with served(tmp_path, "--config", tmp_path / "s.toml") as (service, client):
        client.score_many(stays(range(100, 200)))
        for hour in range(200, 205):
            calm = {"time": start + 3600 * hour, "lactate": "normal", "urea": "normal"}
            client.score_many(calm | {"entity": f"b{bed}"} for bed in range(60))
        risks = client.score("b7", {"urea": "high"}, start + 3600 * 205)["risks"]
        assert risks["sepsis"]["p"] < 0.1 < 0.3 < risks["kidney"]["p"]

        page.goto(service.listening()["http"])
        row = page.locator("#ranking .row").first
        expect(row).to_contain_text("The risk of aki has alerted, and is still high.")
        expect(row).to_contain_text(
            re.compile(r"of sepsis within 3 h · \S+% risk of aki within 3 h")
        )
        expect(page.locator("#ranking .severity")).to_have_count(1)
        expect(page.locator(".lane b")).to_contain_text(["Risk of sepsis", "Risk of aki"])
        expect(page.locator("#notices li")).to_have_count(0)
        picture(page, "two-risks")

        client.score_many(stays(range(206, 260), reported=False))
        expect(page.locator("#notices")).to_contain_text("sepsis")
        picture(page, "warning")
