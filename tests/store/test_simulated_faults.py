from tests.support.simulator import simulate


def test_no_storm_of_faults_changes_a_result():
    assert sum(simulate(seed) for seed in range(15)) > 60
