"""Shards on a Ray cluster of three nodes."""

import importlib.util
import json

import pytest

from tests.support.namespace import why_unavailable
from tests.support.ray_lab import isolated


def test_ray_gives_the_local_results_and_a_lost_node_stops_a_replay_but_no_service():
    if not importlib.util.find_spec("ray"):
        pytest.skip("the ray extra is not installed")
    if reason := why_unavailable():
        pytest.skip(reason)
    found = json.loads(isolated("tests.shards.on_ray").splitlines()[-1])
    assert (found["codes"], found["identical"], found["partial"]) == ([0, 0, 2], True, False)
    assert (found["once"], found["served"]) == (True, [3000, 1, 0])
