"""The level's reaction to simulated outbreaks, and alerts on lasting shifts."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from streamcat import Engine as PublicEngine
from streamcat.engine.core import EngineCore
from streamcat.engine.settings import Settings
from streamcat.regimes.live import reaction


@pytest.fixture
def run(batch_of):
    def step(grid, **settings):
        """`grid` is (counts of an entity, entities), and the entities take turns."""
        who = np.tile(np.arange(grid.shape[1]), len(grid))
        return EngineCore(Settings(count=["x"], **settings)).step(batch_of(grid.ravel(), who))

    return step


def shifts(results):
    return [alert for alert in results.alerts if alert.kind == "regime_change"]


def waves(rng, length, entities, jitter):
    """A wave about once in 52 counts, from a level of 3 to some 500."""
    peaks = np.arange(30, length, 52)[:, None] + rng.uniform(
        -jitter, jitter, (length // 52, entities)
    )
    shape = np.exp(-0.5 * ((np.arange(length)[:, None, None] - peaks) / 3) ** 2)
    return rng.negative_binomial(50, 50 / (53 + 500 * shape.sum(axis=1)))


def test_waves_are_forecast_better_than_by_the_last_count(run):
    grid = waves(np.random.default_rng(0), 312, 10, jitter=20)
    channel = run(grid).channels["x"]
    mean, high = (a.reshape(grid.shape)[104:-1] for a in (channel.mean, channel.quantiles[:, 2]))
    now, following = grid[104:-1], grid[105:]
    assert np.std(following - mean) < 0.95 * np.std(following - now)
    assert (following <= high)[(now > grid[103:-2]) & (now > 20)].mean() > 0.8


def test_a_year_of_52_counts_is_used_if_the_window_holds_it(run):
    grid = waves(np.random.default_rng(1), 312, 10, jitter=1)
    short, long = (
        run(grid, window=size).channels["x"].surprise[1560:].mean() for size in (48, 128)
    )
    assert long < short - 0.05


def test_late_reports_are_not_chased(run):
    rng = np.random.default_rng(2)
    grid = rng.poisson(200, (400, 10))
    for t, entity in np.argwhere(rng.random((399, 10)) < 0.1):
        grid[t : t + 2, entity] = 0, grid[t : t + 2, entity].sum()
    errors = run(grid).channels["x"].mean.reshape(grid.shape)[100:-1] - grid[101:]
    assert errors.std() < 1.02 * grid.std()


def test_the_slopes_approach_least_squares():
    rng, table = np.random.default_rng(3), np.zeros((reaction.ROWS, reaction.TERMS), np.float32)
    sums, moments = np.zeros((5, 4), np.int64), np.zeros((5, 4))
    slopes, features = np.zeros(4), rng.normal(size=(400, 4)) * [10, 0.1, 0.1, 0.1]
    errors = features @ [0.5, 30, -20, 0] + rng.normal(size=400)
    for row, error in zip(features, errors, strict=True):
        table[reaction._FEATURES] = row
        reaction.learn_reaction(table, slopes, sums, 100 + error, 100.0, 400.0)
    reaction.merge_reactions(moments, sums, slopes)

    weights, design = 1 / (400 + errors**2 / 4), features * [1, 100, 100, 100]
    blocks = np.equal.outer(np.arange(4) > 0, np.arange(4) > 0)
    for found, fade, ridge in ((slopes, 1.0, 10), (table[reaction._OFFSETS], 0.997, 60)):
        weighted = design.T * weights * fade ** np.arange(400)[::-1]
        expected = np.linalg.solve(
            weighted @ design * blocks + ridge * np.eye(4), weighted @ errors
        )
        np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.mark.parametrize("rate", [1, 4])
@pytest.mark.parametrize("kind", ["poisson", "sparse", "heavy runs"])
def test_steady_counts_raise_regime_alerts_at_the_rate_that_was_set(run, kind, rate):
    rng = np.random.default_rng(4)
    grid = {
        "poisson": rng.poisson(rng.uniform(2, 200, 100), (1000, 100)),
        "sparse": rng.poisson(0.1, (1000, 100)),
        "heavy runs": rng.poisson(rng.lognormal(1.5, 1.2, (200, 100)).repeat(5, axis=0)),
    }[kind]
    found = len(shifts(run(grid, alerts={"regime_per_1000": rate})))
    assert rate / 1.8 < found / 100 < rate * 1.6


def test_a_rise_of_two_fifths_is_found_once_and_put_into_words(run):
    rng, usual = np.random.default_rng(5), np.linspace(2, 8, 400)
    means = np.tile(usual, (450, 1))
    means[400:, ::4] *= 1.4
    found = [a for a in shifts(run(rng.poisson(means))) if a.row >= 160_000 and a.row % 4 == 0]
    entities = [alert.row % 400 for alert in found]
    assert len(set(entities)) >= max(92, len(entities) - 4)
    said = [
        re.fullmatch(r"x moved up from about (.*) to (.*), over its last \d+ counts\.", a.reason)
        for a in found
    ]
    ratios = [
        np.array(s.groups(), float) / usual[e] for s, e in zip(said, entities, strict=True) if s
    ]
    assert np.median(ratios, axis=0) == pytest.approx([1.0, 1.5], abs=0.1)


def test_wild_counts_constant_series_and_a_rate_of_zero_raise_none(run):
    grid = np.tile([0, 7, 2**53, 5], (600, 1))
    grid[50::50, 3] = 10**9
    assert not shifts(run(grid))
    step = np.repeat([[1], [30]], 100, axis=0)
    assert [alert.row for alert in shifts(run(step))] == [103]
    assert not shifts(run(step, alerts={"regime_per_1000": 0}))


def test_an_entity_of_the_first_release_goes_on_to_follow_a_shift(tmp_path):
    saved = Path(__file__).parents[1] / "store" / "format-1" / "saved.streamcat"
    engine = PublicEngine.load(shutil.copy(saved, tmp_path))
    name = engine.settings.count[0]
    counts = np.random.default_rng(6).poisson(np.repeat([10, 60], 40)).tolist()
    results = engine.score_many([{"entity": "e0", name: count} for count in counts])
    raised = [i for i, r in enumerate(results) for a in r["alerts"] if a["kind"] == "regime_change"]
    assert [i // 8 for i in raised] == [5]
    assert results[-1]["channels"][name]["next"]["mean"] == pytest.approx(60, abs=10)
