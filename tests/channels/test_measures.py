"""Measurement channels, against exact filters and simulated truth."""

import json
import math

import numpy as np
import pytest
from scipy import stats

from streamcat import Engine as Api
from streamcat import SettingsError
from streamcat.channels.layout import zeros
from streamcat.channels.measures import filter as kalman
from streamcat.channels.measures import learning, student, tracker
from streamcat.channels.signals import Events
from streamcat.engine.core import EngineCore
from streamcat.engine.settings import Settings
from streamcat.kernels.jit import hot
from streamcat.values.batch import Batch, Text

SETTINGS = Settings(measure=["x"])
HOUR = 3600.0


def simulate(entities=150, length=60, seed=0, noise=0.3, regular=False):
    """A slow state of variance 1 and a fast one of 0.25, at random gaps. Returns the level too."""
    rng = np.random.default_rng(seed)
    gaps = np.ones((length, entities)) if regular else rng.gamma(3, 1 / 3, (length, entities))
    state, levels = rng.normal(size=(2, entities)) * [[1.0], [0.5]], []
    for gap in gaps:
        kept = np.exp(-gap / [[50.0], [2.0]])
        state = kept * state + np.sqrt(1 - kept**2) * [[1.0], [0.5]] * rng.normal(size=state.shape)
        levels.append(state.sum(axis=0))
    times = HOUR * (gaps.cumsum(axis=0) + np.arange(entities)).ravel() + 1e9
    order, levels = times.argsort(), np.ravel(levels)
    who = Text.of(f"e{i}" for i in np.tile(np.arange(entities), length)[order])
    return who, times[order], (levels + rng.normal(0, noise, len(levels)))[order], levels[order]


def run(who, times, values, settings=SETTINGS):
    engine = EngineCore(settings)
    return engine, engine.step(Batch(who, times, {"x": np.array(values, float)}))


@hot
def follow(entities, population, sums, events, values, out):
    for e in range(len(values)):
        tracker.observe(entities, population, sums, events, e, values[e])
        out[e, 0] = entities.tracks[0].anchor
        out[e, 1], out[e, 2] = tracker.forecast(entities, population, 0, 2.0)


def test_without_its_robustness_it_is_kalmans_filter():
    rng, size = np.random.default_rng(0), 200
    gaps = rng.choice([0.0, 1e-4, 0.5, 1.0, 7.0, 500.0], size)
    times, values = gaps.cumsum(), rng.standard_t(2, size)
    arrays = learning.new_population()
    entities, population = tracker.bind(zeros(tracker.state_layout(), 1), arrays)
    population.units["resolution"], population.units["seen"] = 1e-9, 1
    rows = np.zeros(size, np.int64)
    events = Events(rows, rows.view(np.uint64), times, times, rows, rows, rows, 0)
    sums, out = learning.bind(zeros(learning.statistics_layout())), np.empty((size, 3))
    follow(entities, population._replace(robust=0), sums, events, values, out)

    own = arrays["lanes"][:, 0].astype(float)
    steady, rates = np.diag(own[1:3]), own[[kalman.SLOW_RATE, kalman.FAST_RATE]]

    def advance(mean, covariance, gap):
        kept = np.diag(np.exp(-rates * (gap + own[kalman.TICK])))
        return kept @ mean, kept @ (covariance - steady) @ kept + steady

    mean, covariance = np.zeros(2), steady
    for gap, value, (level, centre, scale) in zip(gaps, values, out, strict=True):
        mean, covariance = advance(mean, covariance, gap)
        gain = covariance.sum(axis=1) / (covariance.sum() + own[kalman.NOISE])
        mean, covariance = (
            mean + gain * (value - mean.sum()),
            covariance - np.outer(gain, covariance.sum(axis=1)),
        )
        ahead, spread = advance(mean, covariance, 2.0)
        expected = (mean.sum(), ahead.sum(), math.sqrt(spread.sum() + own[kalman.NOISE]))
        assert (level, centre, scale) == pytest.approx(expected, abs=2e-5)


def test_students_t_agrees_with_scipy():
    for z in (-1e5, -30.0, -1.0, 0.0, 0.2, student.Q95, 8.0):
        assert student.below(z) == pytest.approx(stats.t.cdf(z, 4), rel=1e-9)
    assert student.judge(3.0, 3.0 + 1e-12)[0] == pytest.approx(1e-12 * stats.t.pdf(3, 4), rel=1e-3)
    assert student.judge(-4.0, -3.0)[1] == pytest.approx(2 * stats.t.sf(3, 4))


def test_it_learns_the_level_and_honest_intervals():
    who, times, values, levels = simulate()
    engine, results = run(who, times, values)
    own, scores = results.channels["x"], engine.queries.scores()["x"]["models"]
    later = slice(3000, None)
    assert np.std((own.level - levels)[later]) < 0.85 * np.std(values - levels)
    assert scores["served"]["rmse"] < 0.95 * scores["last"]["rmse"]
    assert scores["served"]["log_loss"] < scores["smoothing"]["log_loss"]
    assert 0.88 < scores["served"]["coverage_90"] < 0.92
    assert 0.02 < np.mean(own.tail[later] < 0.05) < 0.06
    assert sum(alert.kind == "unlikely" for alert in results.alerts) < 15


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0.0), (1.0, 101_325.0), (1e12, -3e13)])
def test_units_need_no_settings(scale, shift):
    who, times, values, _ = simulate(60)
    plain, other = (
        run(who, times, v)[0].queries.scores()["x"] for v in (values, values * scale + shift)
    )
    ratio = other["models"]["served"]["rmse"] / scale / plain["models"]["served"]["rmse"]
    assert ratio == pytest.approx(1, abs=0.02)


def test_skewed_values_are_modelled_as_ratios():
    who, times, values, _ = simulate()
    engine, results = run(who, times, np.exp(values))
    low, middle, high = results.channels["x"].quantiles[3000:].T
    assert engine.queries.scores()["x"]["logarithmic"]
    assert not run(who, times, values + 100)[0].queries.scores()["x"]["logarithmic"]
    assert low.min() >= 0
    assert np.median((high - middle) / (middle - low)) > 1.5


def test_p_is_a_distribution_over_the_readings():
    who, times, values, _ = simulate(40)
    engine, _ = run(who, times, np.round(80 + 10 * values))
    grid = np.arange(-3000.0, 3000.0)
    tried = Batch(Text.of(["e7"] * len(grid)), np.full(len(grid), times[-1]), {"x": grid})
    own = engine.peek(tried).channels["x"]
    assert engine.queries.scores()["x"]["resolution"] == 1
    assert own.p.sum() == pytest.approx(1, abs=1e-6)
    assert own.tail[3040] == pytest.approx(own.p[own.p <= own.p[3040]].sum(), rel=0.15)


def test_a_longer_gap_widens_the_forecast():
    who, times, values, _ = simulate()
    engine, _ = run(who, times, values)
    last = engine.queries.describe("e149")["time"]
    ahead = [engine.forecast("e149", last + h * HOUR, [np.nan]) for h in (0.1, 1, 100)]
    widths = [(own := f["channels"]["x"]["next"])["q95"] - own["q05"] for f in ahead]
    assert widths[0] < widths[1] < 0.6 * widths[2]


@pytest.mark.parametrize("how", ["none", "equal", "late", "wild"])
def test_any_times_will_do(how):
    who, times, values, _ = simulate(regular=True)
    rng, good = np.random.default_rng(1), run(who, times, values)[0].queries.scores()["x"]["models"]
    odd = rng.random(len(times)) < 0.05
    changed = {"none": times * np.nan, "equal": times * 0, "late": times - odd * 3 * HOUR}
    engine, results = run(who, changed.get(how, np.where(odd, 1e15, times)), values)
    assert engine.queries.scores()["x"]["models"]["served"]["rmse"] < 1.04 * good["served"]["rmse"]
    json.dumps(results.to_dicts(), allow_nan=False)


@pytest.mark.parametrize("fault", [-999.0, 65_535.0, 1e300])
@pytest.mark.parametrize("skewed", [False, True])
def test_a_fault_is_surprising_and_leaves_the_level_alone(fault, skewed):
    who, times, values, _ = simulate()
    values = 20 * np.exp(values / 2) if skewed else 80 + 10 * values
    spells = (np.arange(len(values)) // 150 + who.codes) % 25 < 1  # several in a row
    spells[:200] = False
    own = run(who, times, np.where(spells, fault, values))[1].channels["x"]
    clean = run(who, times, np.where(spells, np.nan, values))[1].channels["x"]
    assert own.tail[spells].max() < 0.002
    assert np.quantile(np.abs(own.level - clean.level)[~spells][500:], 0.99) < 2.5
    assert values.min() < own.level[spells].min() < own.level[spells].max() < values.max()


def test_an_interval_passes_0_only_once_the_values_do():
    who, times, values, _ = simulate()
    values += 1.0 - np.quantile(values, 0.02)
    for given, dips in ((np.maximum(values, 0.01 * np.exp(values)) / 2, False), (values - 2, True)):
        lows = [r["channels"]["x"]["next"]["q05"] for r in run(who, times, given)[1].to_dicts()]
        assert (min(lows[1000:]) < 0) == dips


def test_a_real_leap_is_followed():
    who, times, values, _ = simulate()
    own = (who.codes == who.values.index("e100")).nonzero()[0]
    values[own[30:]] += 40
    levels = run(who, times, values)[1].channels["x"].level[own]
    assert levels[30] < 10
    assert np.abs(levels - values[own])[32:].max() < 3


def test_a_valid_range_makes_a_value_missing_and_names_it():
    valid = {"spo2": [50, 100], "hr": [20, 300], "alarms": [0, math.inf]}
    engine = Api(measure=["spo2"], bins={"hr": [60]}, count=["alarms"], valid=valid)
    result = engine.score("p", {"spo2": -999, "hr": 65_535, "alarms": 3})
    assert list(result["channels"]) == ["alarms"]
    assert [problem["column"] for problem in result["problems"]] == ["spo2", "hr"]
    assert "50 to 100" in result["problems"][0]["reason"]
    assert engine.score("p", {"spo2": 100})["channels"]["spo2"]["value"] == 100
    for bad in ({"spo3": [1, 2]}, {"spo2": [2, 1]}, {"spo2": [1]}, [1, 2]):
        with pytest.raises(SettingsError, match="valid"):
            Api(measure=["spo2"], valid=bad)


def test_bins_gain_from_the_number_itself():
    who, times, values, _ = simulate()
    models = run(who, times, values, Settings(bins={"x": [-1, 0, 1]}))[0].queries.scores()["x"][
        "models"
    ]
    others = (own["log_loss"] for name, own in models.items() if name not in ("served", "measured"))
    assert max(models["served"]["log_loss"], models["measured"]["log_loss"]) < 0.95 * min(others)


def test_measurements_take_part_in_graphs():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 3000))
    engine = Api(measure=["x", "y", "z"])
    engine.score_table({"x": x, "y": np.roll(x, 1) + 0.5 * rng.normal(size=3000), "z": z})
    assert [(edge["source"], edge["target"]) for edge in engine.graph()["edges"]] == [("x", "y")]
