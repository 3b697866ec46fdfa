"""The live page in Chromium, against a real service."""

import re
import resource
import zlib

import pytest

from streamcat import Client, ServiceError
from tests.support.processes import ServeProcess, free_port

expect = pytest.importorskip("playwright.sync_api").expect

MARKUP = "<img src=x onerror=alert(1)>"
TOKEN = "0123456789abcdef"
LIMITS = """
categorical = ["rhythm"]
alerts.limit = [
    {channel = "rhythm", label = "Asystole", severity = "critical"},
    {channel = "rhythm", label = "Sinus"},
    {channel = "alarms", above = 5, severity = "medium"},
]
"""


def serve(folder, *flags):
    return ServeProcess(folder, "--count", "alarms", "--http", free_port(), *flags)


def calm(channel="rhythm", label="sinus", rounds=150):
    beds = [f"bed {number}" for number in range(40)]
    return [{"entity": bed, "channels": {channel: label, "alarms": 1}} for bed in beds] * rounds


def test_it_updates_says_when_it_is_cut_off_and_recovers(tmp_path, page):
    with serve(tmp_path, "--categorical", "rhythm") as service, Client(service.endpoint) as client:
        url, requests = service.listening()["http"], []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(url)
        expect(page.locator("#loss")).to_be_hidden()
        page.click("#technical")
        expect(page.locator("#status")).to_have_text("No events yet")
        expect(page.locator("#ranking-empty")).to_have_text("Waiting for the first event.")

        client.score_many(calm())
        expect(page.locator("#events")).to_have_text("6,000")
        client.score("bed 7", {"rhythm": "AF", "alarms": 1})
        expect(page.locator("#ranking button").first).to_contain_text("bed 7")
        expect(page.locator("#alerts button").first).to_contain_text("rhythm was “AF”")
        expect(page.locator("#entity-name")).to_have_text("bed 7")
        expect(page.locator("#timeline .rare")).to_have_count(1)
        expect(page.locator("#quality")).to_contain_text("rhythm")

        saved = next(tmp_path.rglob("state.db")).with_name("page.bin")
        while not saved.exists() or b"rhythm was" not in zlib.decompress(saved.read_bytes()):
            page.wait_for_timeout(100)
        service.kill()
        expect(page.locator("#status")).to_have_text("Connection lost")
        expect(page.get_by_role("alert")).to_contain_text("not answering")
        service.start()
        expect(page.locator("#status")).to_have_text(re.compile("Live|Last event"))
        expect(page.locator("#trouble")).not_to_contain_text("not answering")
        expect(page.locator("#alerts")).to_contain_text("rhythm was “AF”")
        expect(page.locator("#ranking button")).to_have_count(40)
        expect(page.locator("#ranking button").first).to_contain_text("rhythm was “AF”")
        expect(page.locator("#timeline .rare")).to_have_count(1)

        page.fill("#search", "bed 12")
        page.press("#search", "Enter")
        expect(page.locator("#entity-name")).to_have_text("bed 12")
        expect(page.locator("#reading")).to_contain_text("Event 150")
        expect(page.locator("#timeline")).to_contain_text(">99%")
        client.score("bed 12", {"rhythm": "sinus"})
        expect(page.locator("#reading")).to_contain_text("Event 151")
        assert all(request.startswith(url) for request in requests)

        client.close("bed 7")
        client.forget("bed 12")
        assert not saved.exists() or b"bed 12" not in zlib.decompress(saved.read_bytes())
        page.fill("#search", "")
        expect(page.locator("#ranking button")).to_have_count(38)


def test_markup_is_text_behind_a_token_on_a_phone(tmp_path, page):
    (tmp_path / "token").write_text(TOKEN)
    channel, entity = f"c{MARKUP}", f"e{MARKUP}&#?\u202e\x9b" + "w" * 200
    flags = ["--categorical", f"{channel},constructor", "--http-token-file", tmp_path / "token"]
    with serve(tmp_path, *flags) as service, Client(service.endpoint) as client:
        labels = ["__proto__", MARKUP]
        for turn in range(60):
            client.score_many(calm(channel, labels[turn // 10 % 2], 2))
        for label, alarms in [(MARKUP, 1)] * 10 + [(f"rare{MARKUP}", 5000)]:
            client.score(entity, {channel: label, "constructor": "__proto__", "alarms": alarms})
        client.refit()

        page.set_viewport_size({"width": 375, "height": 700})
        page.goto(service.listening()["http"].replace("//", f"//viewer:{TOKEN}@"))
        entity = entity.replace("\u202e\x9b", r"\u202e\u009b")
        page.locator("#alerts button", has_text=entity).first.click()
        page.click("#technical")
        expect(page.locator("#follow")).to_be_visible()
        expect(page.locator("#entity-name")).to_have_text(entity)
        for part in ("#ranking", "#alerts", "#timeline", "#graph", "#quality"):
            expect(page.locator(part)).to_contain_text(MARKUP)
        assert not {"\u202e", "\x9b"} & set(page.inner_html("main"))
        tops = [
            page.locator(part).bounding_box()["y"] for part in ("#entity", "#feed", "#attention")
        ]
        assert tops == sorted(tops)
        assert page.locator("main img").count() == 0
        assert "NaN" not in page.inner_html("main")
        assert page.evaluate("document.documentElement.scrollWidth") == 375


def test_it_works_by_keyboard_alone(tmp_path, page):
    with serve(tmp_path, "--categorical", "rhythm") as service, Client(service.endpoint) as client:
        client.score_many(calm())
        client.score("bed 31", {"rhythm": "AF"})
        page.goto(service.listening()["http"])
        expect(page.locator("#ranking button")).to_have_count(40)
        page.keyboard.type("/BED 3")
        expect(page.locator("#ranking button")).to_have_count(11)
        page.keyboard.press("Tab")
        expect(page.locator(":focus b")).to_have_text("bed 3")  # the whole name comes first
        page.keyboard.press("ArrowDown")
        expect(page.locator(":focus b")).to_have_text("bed 31")
        page.keyboard.press("ArrowDown")
        second = page.locator(":focus b").inner_text()

        client.score(second, {"rhythm": "VT", "alarms": 900})  # it moves up, and keeps the focus
        expect(page.locator("#ranking b").nth(1)).to_have_text(second)
        expect(page.locator(":focus b")).to_have_text(second)
        page.keyboard.press("Enter")
        expect(page.locator("#entity-name")).to_have_text(second)
        expect(page.locator("#follow")).to_be_visible()
        expect(page.locator("#banner")).to_contain_text("alarms was 900")
        for key in ("Tab", "Tab", "Tab", "ArrowLeft", "ArrowLeft"):
            page.keyboard.press(key)
        expect(page.locator("#reading")).to_have_text("Event 149: no alert.")

        expect(page.locator("#events")).to_have_text("6,002")
        page.press("#pause", "Enter")
        expect(page.locator("#status")).to_have_text("Paused")
        client.score("bed 0", {"alarms": 1})
        page.wait_for_timeout(1500)
        expect(page.locator("#events")).to_have_text("6,002")
        page.press("#pause", "Enter")
        expect(page.locator("#events")).to_have_text("6,003")


def test_alerts_are_filtered_and_acknowledged_for_good(tmp_path, page):
    (tmp_path / "ward.toml").write_text(LIMITS)
    flags = ("--config", tmp_path / "ward.toml", "--http-acknowledge")
    with serve(tmp_path, *flags) as service, Client(service.endpoint) as client:
        client.score_many(calm())
        client.score("bed 1", {"rhythm": "Asystole"})
        client.score("bed 2", {"rhythm": "sinus", "alarms": 7})
        page.goto(service.listening()["http"])
        rows = page.locator("#alerts .row")
        expect(rows.first).to_contain_text("criticalrhythm is “Asystole”.")
        expect(page.locator("#ranking b").first).to_have_text("bed 1")
        expect(page.locator("#entity-name")).to_have_text("bed 1")
        expect(page.locator("#notices")).to_contain_text("“Sinus”, which has not occurred")
        assert all(page.locator("#ranking .why").all_inner_texts())

        page.select_option("#kind", "limit")
        expect(rows).to_have_count(2)
        page.select_option("#severity", "critical")
        expect(rows).to_have_count(1)
        client.acknowledge(*(a["id"] for a in client.alerts() if a["entity"] == "bed 1"), by="Kim")
        expect(rows).to_have_count(0)
        page.select_option("#severity", "")
        expect(rows).to_contain_text(["alarms is 7, above the limit of 5."])
        client.score("bed 1", {"rhythm": "sinus"})
        expect(page.locator("#ranking b").first).to_have_text("bed 2")
        expect(page.locator("#ranking .severity")).to_have_count(1)
        client.score("bed 2", {"rhythm": "sinus", "alarms": 1})  # which no longer puts it first
        expect(page.locator("#ranking .severity")).to_have_count(0)

        service.kill()
        service.start()
        page.select_option("#shown", "all")
        expect(rows.first).to_contain_text("by Kim")
        expect(page.locator("#alerts .control")).to_have_text(["Undo", "Acknowledge"])


def test_it_says_while_the_store_cannot_be_written(tmp_path, page):
    with serve(tmp_path, "--categorical", "rhythm") as service:
        page.goto(service.listening()["http"])
        expect(page.locator("#status")).to_have_text("No events yet")
        resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))
        with Client(service.endpoint, timeout=2) as client, pytest.raises(ServiceError):
            client.score_many(calm())
        expect(page.locator("#trouble")).to_contain_text("the store cannot be written")
        resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        with Client(service.endpoint) as client:
            client.score_many(calm())
        expect(page.locator("#trouble")).to_be_hidden()


def test_a_broken_limit_leads_until_it_is_kept_and_every_reading_is_shown(tmp_path, page):
    (tmp_path / "s.toml").write_text(f'measure = ["spo2"]\nvalid.spo2 = [1, 100]\n{LIMITS}')
    flags = ("--config", tmp_path / "s.toml")
    with serve(tmp_path, *flags) as service, Client(service.endpoint) as client:
        beds = [{"entity": f"bed {i % 40}", "spo2": 95 + i % 7 / 2} for i in range(4000)]
        client.score_many([*calm(), *beds, {"entity": "bed 3", "spo2": 0}])
        client.score("new", {"rhythm": "Asystole"})
        client.score_many([{"entity": "new", "spo2": 60}] * 30)
        client.acknowledge(*(alert["id"] for alert in client.alerts()))
        client.score_many([{"entity": "flaps", "rhythm": r} for r in ["Asystole", "sinus"] * 150])
        client.score("bed 9", {"rhythm": "Asystole"})
        client.close("bed 9")
        client.score_many([{"entity": "bed 9", "rhythm": "sinus"}] * 255)  # the next patient
        page.goto(service.listening()["http"])
        rows = page.locator("#ranking button")
        expect(rows.first).to_contain_text("rhythm is “Asystole”. 30 events ago")
        expect(page.locator("#ranking .severity")).to_have_count(1)
        expect(page.locator("#timeline .lane", has_text="spo2")).to_contain_text("60")
        expect(rows.filter(has_text="no usable reading")).to_contain_text(["bed 3"])
        client.score("new", {"rhythm": "sinus"})
        expect(page.locator("#ranking .severity")).to_have_count(0)
