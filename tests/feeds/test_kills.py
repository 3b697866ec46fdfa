import pytest

from tests.support.brokers import MOSQUITTO
from tests.support.namespace import run_inside, why_unavailable


def test_killed_bridges_and_services_give_the_results_of_a_replay():
    if reason := why_unavailable() or (not MOSQUITTO and "mosquitto is not installed"):
        pytest.skip(reason)
    told = run_inside("tests.support.feed_storm", "1", "kafka", "mqtt", "mllp")
    assert told.count(": 1 seeds passed") == 3


def test_so_do_killed_shards_whether_the_bridge_routes_or_the_gateway_does():
    if reason := why_unavailable() or (not MOSQUITTO and "mosquitto is not installed"):
        pytest.skip(reason)
    told = run_inside("tests.support.feed_storm", "1", "kafka+shards", "mqtt+shards")
    assert told.count(": 1 seeds passed") == 2
