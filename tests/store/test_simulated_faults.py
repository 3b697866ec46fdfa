from collections import Counter

from tests.support.simulator import simulate


def test_no_storm_of_faults_changes_a_result():
    happened = sum(map(simulate, range(25)), Counter())
    assert happened["faults"] > 60
    kinds = ("overlaps", "closes", "restores", "changes of settings", "ticks", "acknowledgements")
    assert min(happened[kind] for kind in kinds) >= 3
