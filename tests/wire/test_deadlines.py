"""Past its deadline a call raises, and its event still counts exactly once."""

import asyncio
import threading

import pytest

from streamcat import AsyncClient, Client, DeadlineError, Engine, ServiceError, SettingsError
from streamcat.wire import deadlines
from tests.support.processes import free_port
from tests.support.serving import Line, serving

GIVEN = {"count": ["n"]}


@pytest.fixture
def endpoint():
    return f"tcp://127.0.0.1:{free_port()}"


def test_overdue_events_outlast_the_timeout_and_count_once_in_order(tmp_path, endpoint):
    with Client(endpoint, timeout=0.3) as client:
        for number in range(40):
            with pytest.raises(DeadlineError, match="do not send it again"):
                client.score("card", {"n": number}, deadline_ms=1)
        with pytest.raises(DeadlineError):
            client.peek("card", {"n": 1}, deadline_ms=1)
        with pytest.raises(ServiceError, match="no result from"):
            client.score("card", {"n": 99})  # this one gives up, before it was ever sent
        with serving(tmp_path, GIVEN, {"bind": endpoint}):
            result = client.score("card", {"n": 40}, deadline_ms=120_000)
    engine = Engine(**GIVEN)
    assert result == [engine.score("card", {"n": number}) for number in range(41)][-1]


def test_an_event_whose_reply_is_lost_counts_once_and_closing_waits_for_it(tmp_path):
    is_stalled, may_go_on = threading.Event(), threading.Event()

    def stall():
        is_stalled.set()
        may_go_on.wait(120)

    async def pay(endpoint, line):
        async with AsyncClient(endpoint) as client:
            assert (await client.score("card", {"n": 1}, deadline_ms=120_000))["n"] == 1
            server.defer(stall)
            assert await asyncio.to_thread(is_stalled.wait, 120)
            with pytest.raises(DeadlineError):
                await client.score("card", {"n": 2}, deadline_ms=50)
            line.cut()
            may_go_on.set()

    with serving(tmp_path, GIVEN) as server, Line(server.service.endpoints["bind"]) as line:
        asyncio.run(pay(line.endpoint, line))
        assert server.call({"op": "state", "entity": "card"})["state"]["n"] == 2


def test_a_client_holds_only_so_many_and_says_what_it_leaves(endpoint, monkeypatch, caplog):
    monkeypatch.setattr(deadlines, "MAX_OVERDUE", 1)
    with Client(endpoint, timeout=0.2) as client:
        with pytest.raises(SettingsError, match="deadline_ms"):
            client.score("card", {}, deadline_ms=-1)
        with pytest.raises(DeadlineError):
            client.score("card", {}, deadline_ms=0)
        with pytest.raises(ServiceError, match="was not sent") as refusal:
            client.score("card", {}, deadline_ms=0)
        assert not isinstance(refusal.value, DeadlineError)
    assert "1 overdue events that may not have counted" in caplog.text
