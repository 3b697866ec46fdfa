"""The live page as a ward and a shop use it: what is unresolved stays in sight, and it is true."""

import re

import pytest

from tests.support.pages import DATA, PHONE, picture, served
from tests.support.processes import streamcat

expect = pytest.importorskip("playwright.sync_api").expect

START = 1.9e9
BEDS = [f"bed {number:02}" for number in range(1, 9)]
WARD = """
measure = ["spo2", "pulse", "resp"]
valid.spo2 = [1, 100]
risk = {outcome = "call", horizon = "2h"}
words = {entity = "patient", outcome = "a rapid response"}
[alerts]
silence = "1h"
unlikely_per_1000 = 0
sustained_per_1000 = 0
limit = [
    {channel = "spo2", below = 88, severity = "critical"},
    {channel = "pulse", above = 160, severity = "medium"},
]
"""


class Ward:
    """A served ward whose calm beds report every half hour, with the page open on it."""

    def __init__(self, service, client, page):
        self.service, self.client, self.page = service, client, page
        self.url, self.minute = service.listening()["http"], 0

    def send(self, bed, minutes_ago=0, **values):
        return self.client.score(bed, values, START + 60 * (self.minute - minutes_ago))

    def pass_time(self, minutes, without=()):
        for _ in range(minutes // 30):
            self.minute += 30
            calm = {"time": START + 60 * self.minute, "spo2": 97, "pulse": 70, "resp": 15}
            self.client.score_many([calm | {"entity": bed} for bed in BEDS if bed not in without])

    def row(self, bed):
        return self.page.locator("#ranking .row", has_text=bed)

    def alert(self, words):
        return self.page.locator("#alerts li", has_text=words)

    def acknowledged(self):
        alerts = self.client.alerts()
        return {a["entity"]: a["acknowledged"]["by"] for a in alerts if "acknowledged" in a}


@pytest.fixture
def ward(tmp_path, page):
    (tmp_path / "ward.toml").write_text(WARD)
    with served(tmp_path, "--config", tmp_path / "ward.toml") as (service, client):
        ward = Ward(service, client, page)
        ward.pass_time(300)
        page.goto(ward.url)
        yield ward


def test_acknowledging_has_a_name_an_undo_and_no_accidents(ward, page):
    for bed in BEDS[:4]:
        ward.send(bed, spo2=80)
    expect(page.locator("#alerts li")).to_have_count(4)

    ward.alert("bed 04").get_by_role("button", name="Acknowledge", exact=True).dblclick()
    picture(page, "name")
    page.get_by_label("Your name").fill(" Kim / <b> ")
    page.keyboard.press("Enter")
    for place in (ward.alert("bed 04"), ward.row("bed 04")):
        expect(place).to_contain_text("Acknowledged by Kim / <b>")

    page.reload()  # the name is not asked for again
    button = ward.alert("bed 03").locator(".control")
    button.dblclick(delay=120)
    expect(button).to_have_text("Undo")
    assert ward.acknowledged() == {"bed 03": "Kim / <b>", "bed 04": "Kim / <b>"}
    picture(page, "acknowledged")
    button.click()
    expect(button).to_have_text("Acknowledge")
    expect(ward.row("bed 03")).not_to_contain_text("Acknowledged")
    assert list(ward.acknowledged()) == ["bed 04"]

    # By keyboard, the focus stays on the alert, and then in its place once it has gone.
    ward.alert("bed 03").locator(".row").focus()
    for key in ("ArrowDown", "Tab", "Enter"):
        page.keyboard.press(key)
    expect(ward.alert("bed 02").locator(":focus")).to_have_text("Undo")
    page.evaluate("() => { const later = performance.now() + 6e4; performance.now = () => later; }")
    expect(ward.alert("bed 02")).to_have_count(0)
    expect(page.locator(".row:focus")).to_contain_text("bed 01")

    # A graver alert slides under a resting pointer. The page's clock still stands.
    button.hover()
    ward.send("bed 05", spo2=80)
    expect(page.locator("#alerts li").first).to_contain_text("bed 05")
    page.mouse.down()
    page.mouse.up()
    expect(page.locator("#failure")).to_contain_text("nothing was done")
    assert list(ward.acknowledged()) == ["bed 02", "bed 04"]

    ward.service.kill()
    button.click()
    expect(page.locator("#failure")).to_contain_text(
        "The alert for bed 03 may not have been acknowledged: the service is not answering."
    )


def test_what_was_never_resolved_stays_in_sight(ward, page):
    first = page.locator("#ranking .row").first
    expect(page.locator("#attention-title")).to_have_text("Patients")
    expect(page.locator("#ranking .row")).to_have_count(8)
    expect(page.locator("#ranking .severity, #alerts li, #banner li")).to_have_count(0)
    expect(page.locator("#disclaimer")).to_be_visible()

    # A good value from three hours before does not make a bad one go away.
    ward.send("bed 08", spo2=83)
    ward.client.acknowledge(1, by="Kim")
    ward.send("bed 08", minutes_ago=180, spo2=98)
    expect(first).to_contain_text("spo2 83 (then 98, dated 3 h earlier)")
    expect(first).to_contain_text("criticalspo2 is 83, below the limit of 88. Acknowledged by Kim")
    expect(page.locator(".lane", has_text="spo2").locator("p")).to_contain_text("spo283")
    ward.pass_time(30)
    expect(page.locator("#ranking .severity")).to_have_count(0)

    # The newest value is the reason, and a lone pulse hides no other sign.
    ward.send("bed 07", spo2=86)
    ward.client.acknowledge(2, by="Kim")
    ward.send("bed 07", minutes_ago=-5, spo2=72)
    ward.send("bed 07", minutes_ago=-20, pulse=170)
    expect(first).to_contain_text("spo2 72 (15 min ago)pulse 170resp 15 (20 min ago)")
    expect(first).to_contain_text("spo2 is 72, below the limit of 88.")
    expect(first).not_to_contain_text("Acknowledged")
    expect(page.locator("#banner .severity")).to_have_text(["critical", "medium"])

    # Silence adds to a broken limit, however long it lasts, and through a restart.
    ward.send("bed 06", spo2=80)
    ward.pass_time(270, without=["bed 06"])
    ward.client.acknowledge(*(alert["id"] for alert in ward.client.alerts()))
    for is_restarted in (False, True):
        expect(first).to_contain_text("criticalspo2 is 80, below the limit of 88. 4.5 h ago")
        expect(first).to_contain_text("silentPatient bed 06 has sent no usable value")
        expect(first).to_contain_text("spo2 80pulse 70")
        if not is_restarted:
            picture(page, "silent")
            ward.service.stop()
            ward.service.start()
            page.reload()

    # Just after an outcome, the patient stays near the top, whatever the risk of another.
    ward.send("bed 05", call="yes")
    ward.send("bed 05", pulse=149, resp=29)
    expect(page.locator("#ranking .row").nth(1)).to_contain_text("bed 05outcomeA rapid response.")
    ward.row("bed 05").click()
    expect(page.locator("#timeline .outcome").first).to_be_attached()
    page.press("#timeline", "ArrowLeft")
    expect(page.locator("#reading")).to_contain_text("the outcome, a rapid response.")
    ward.pass_time(150, without=["bed 06"])
    expect(ward.row("bed 05")).to_contain_text("Last outcome: a rapid response · 2.5 h ago")
    expect(ward.row("bed 05").locator(".severity")).to_have_count(0)

    # What cannot be judged is named, and is in sight too.
    ward.send("bed 04", spo2="probe off")
    ward.send("bed 03", spo2="<90", resp="many")
    expect(page.locator("#notices")).to_contain_text(re.compile("resp of bed 03.*spo2 of bed 04"))
    expect(ward.row("bed 04")).to_contain_text("mediumspo2 has a value that cannot be used")
    expect(ward.row("bed 03")).to_contain_text(re.compile("criticalspo2 is <90, .*spo2 <90"))
    picture(page, "unreadable")


def test_a_phone_shows_the_chosen_patient_first_and_says_when_the_feed_stops(ward, page):
    def is_on_the_first_screen(selector):
        expect(page.locator(selector).first).to_be_in_viewport(ratio=1)

    for bed in BEDS:
        ward.send(bed, spo2=80)
    page.set_viewport_size(PHONE)
    page.goto("about:blank")
    page.goto(f"{ward.url}#entity=bed+02")
    expect(page.locator("#banner")).to_contain_text("spo2 is 80")
    for part in ("#entity-name", "#banner .control", "#signs", ".lane"):
        is_on_the_first_screen(part)
    picture(page, "phone")

    page.get_by_role("button", name="All patients").click()
    is_on_the_first_screen("#alerts li")
    picture(page, "phone-lists")
    page.fill("#search", "BED3")
    expect(page.locator("#ranking b")).to_have_text(["bed 03"])
    expect(page.locator("#alerts b")).to_have_text(["bed 03"])
    ward.row("bed 03").click()
    expect(page.locator("#entity-name")).to_have_text("bed 03")
    is_on_the_first_screen("#entity-name")
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]

    expect(page.locator("#status")).to_have_text(re.compile(r"Last event \d+ s ago"))

    def an_hour_later(route):
        route.fulfill(json=route.fetch().json() | {"idle": 3600.0})

    page.route("**/data/alerts*", an_hour_later)
    expect(page.locator("#trouble")).to_have_text("No event has come for 1 h.")
    picture(page, "stopped")
    page.unroute_all(behavior="wait")
    ward.send("bed 01", spo2=97)
    expect(page.locator("#status")).to_have_text("Live")
    expect(page.locator("#trouble")).to_be_hidden()


def test_a_replayed_shop_has_its_households_its_prices_and_the_chances_given(tmp_path, page):
    log = (DATA / "cracker.csv", "--config", DATA / "cracker.toml")
    streamcat("replay", *log, "--no-graph", "--state", tmp_path / "state")
    with served(tmp_path) as (service, client):
        page.goto(service.listening()["http"])
        expect(page.locator("#attention-title")).to_have_text("Households")
        expect(page.locator("#ranking .row")).to_have_count(50)
        expect(page.locator("#notices li")).to_have_count(0)
        concerns = sorted(client.entities(), key=lambda entity: -entity["concern"])
        expect(page.locator("#ranking b").first).to_have_text(concerns[0]["entity"])
        picture(page, "replayed")
        page.fill("#search", "0099")  # among the last by name
        page.press("#search", "Enter")
        expect(page.locator("#entity-name")).to_have_text("99")
        assert not re.search("entit|attention|medical", page.inner_text("body"), re.IGNORECASE)

        shelf = {"nabisco": 120, "private": 70, "kleebler": 110, "sunshine": 95}
        usual = client.score("99", {"choice": "nabisco", "price": shelf})["channels"]["choice"]
        offers = {"price": shelf | {"kleebler": 39}, "display": {"kleebler": 1}}
        given = client.score("99", {"choice": "kleebler", **offers})["channels"]["choice"]["p"]
        assert given > 3 * usual["next"]["kleebler"]
        lane = page.locator(".lane", has_text="choice")
        expect(lane).to_contain_text(f"kleebler, which was given {given:.0%}")
        expect(page.locator(".lane", has_text="price")).to_contain_text("kleebler 39, ")
        expect(page.locator("#ranking .row").first).to_contain_text("choice kleeblerprice 39")
        shades = lane.evaluate(
            """(lane) => {
                const dot = [...lane.querySelectorAll(".dot, .rare")].at(-1).getBBox();
                const middle = new DOMPoint(dot.x + dot.width / 2, dot.y + dot.height / 2);
                const shades = [...lane.querySelectorAll(".shade")];
                const under = shades.filter((shade) => shade.isPointInFill(middle));
                return under.map((shade) => Number(shade.getAttribute("opacity")));
            }"""
        )
        assert shades == [pytest.approx(0.5 * given**0.7, abs=1 / 32)]
        picture(page, "shop")
