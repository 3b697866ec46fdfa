import importlib.util
import json

import pytest

from streamcat.cluster.fence import FencedShard, StaleCall
from streamcat.cluster.packing import pack, unpack
from streamcat.engine.core import EngineCore
from tests.support.namespace import why_unavailable
from tests.support.ray_lab import isolated
from tests.support.streams import MIXED


@pytest.mark.timeout(900)  # three nodes share the cores with the other tests
def test_a_cluster_loses_a_node_between_restarts_on_local_workers():
    if not importlib.util.find_spec("ray"):
        pytest.skip("the ray extra is not installed")
    if reason := why_unavailable():
        pytest.skip(reason)
    found = json.loads(isolated("tests.support.ray_scenario").splitlines()[-1])
    assert found["identical"]
    assert 0.0 < found["risk"] < 1.0
    assert found["position"] == 9000
    assert found["failovers"] >= 1
    assert found["scored"] == found["expected_scored"]
    assert found["edges"] > 0
    assert found["partitions"]


def test_stale_repeated_and_skipped_calls_are_fenced():
    shard, model, calls = (
        FencedShard(),
        EngineCore(MIXED).population.model,
        [pack(("statistics", ()))],
    )
    with pytest.raises(StaleCall):
        shard.run((1, 1), calls)  # restarted, and not yet started again
    shard.start(2, model)
    assert unpack(shard.run((2, 1), calls)) == {name: {} for name in model.parts}
    for stamp in ((2, 1), (2, 3), (1, 2)):
        with pytest.raises(StaleCall):
            shard.run(stamp, calls)
    with pytest.raises(StaleCall):
        shard.start(1, model)
