import pytest

from tests.support.brokers import MOSQUITTO
from tests.support.namespace import run_inside, why_unavailable


@pytest.mark.parametrize("feed", ["kafka", "mqtt", "mllp"])
def test_killed_bridges_and_services_give_the_results_of_a_replay(feed):
    if reason := why_unavailable() or (not MOSQUITTO and "mosquitto is not installed"):
        pytest.skip(reason)
    assert f"{feed}: 1 seeds passed" in run_inside("tests.support.feed_storm", "1", feed)
