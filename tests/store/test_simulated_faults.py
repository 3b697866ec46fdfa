from collections import Counter

from tests.support.simulator import simulate


def test_no_storm_of_faults_changes_a_result(caplog):
    """A checkpoint's thread sways what a seed does, so seeds run until enough has happened."""
    kinds = ("overlaps", "closes", "restores", "changes of settings", "ticks", "acknowledgements")
    wanted, happened = Counter({"faults": 61, **dict.fromkeys(kinds, 3)}), Counter()
    for seed in range(100):
        happened += simulate(seed)
        if seed >= 24 and happened >= wanted:
            break
    assert happened >= wanted
    assert "the first release" not in caplog.text
