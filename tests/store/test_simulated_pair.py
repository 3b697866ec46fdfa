from collections import Counter
from unittest import mock

import pytest

from streamcat.wire.gate import Gate
from streamcat.wire.pair.seat import Seat
from tests.support.pair_simulator import simulate_pair


def test_no_storm_over_a_pair_loses_or_repeats_an_event():
    happened = sum(map(simulate_pair, range(15)), Counter())
    kinds = (
        "kills",
        "pauses",
        "cut links",
        "one-way links",
        "losses of etcd",
        "takeovers",
        "seeds",
    )
    assert happened >= Counter(dict.fromkeys(kinds, 2))


@pytest.mark.parametrize(
    "sabotage",
    [
        mock.patch.object(Gate, "is_open", True),
        mock.patch.object(
            Seat,
            "agree",
            lambda seat, term, in_sync, agree=Seat.agree: (
                agree(seat, term, in_sync) or (seat.identity.is_primary and in_sync is None)
            ),
        ),
    ],
    ids=["replies do not wait", "the primary goes on alone without etcd's word"],
)
def test_the_storm_finds_a_pair_that_is_unsafe(sabotage):
    with sabotage, pytest.raises(AssertionError):
        list(map(simulate_pair, range(1, 100)))
