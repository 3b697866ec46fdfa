"""Count channels in the engine."""

import itertools
import json

import numpy as np
import pytest

from benchmarks.regimes import forecast_scores
from streamcat.channels.registry import new_channel
from streamcat.engine.core import EngineCore
from streamcat.engine.settings import Settings
from streamcat.logs import LogFormat, open_log
from streamcat.regimes import simulate

SETTINGS = Settings(count=["x"])


@pytest.fixture
def run(batch_of):
    def step(counts, entities=None, settings=SETTINGS):
        return EngineCore(settings, details=True).step(batch_of(counts, entities)).channels["x"]

    return step


@pytest.fixture(scope="module")
def mixed(batch_of):
    """Entities of very different scales, with gaps and a few absurd counts."""
    rng = np.random.default_rng(0)
    entities = rng.integers(6, size=3000)
    level = 9.0**entities * np.where(np.arange(3000) // 400 % 2, 1, 0.2)
    counts = rng.poisson(level).astype(float)
    counts[rng.random(3000) < 0.05] = np.nan
    counts[rng.integers(3000, size=6)] = 2.0**53
    return batch_of(counts, entities)


@pytest.mark.parametrize("settings", [SETTINGS, Settings(count=["x"], states=5, window=33)])
def test_results_ignore_batches_restarts_and_evictions(mixed, settings):
    whole = EngineCore(settings, details=True).step(mixed).to_dicts()
    cuts = np.unique([0, *np.random.default_rng(1).integers(len(mixed), size=150), len(mixed)])
    engine, pieces = EngineCore(settings, details=True, max_entities=4), []
    for number, (start, stop) in enumerate(itertools.pairwise(cuts)):
        pieces += engine.step(mixed[start:stop]).to_dicts()
        if number % 25 == 0:
            engine = EngineCore.restore(engine.snapshot(), details=True, max_entities=4)
    assert pieces == whole
    json.dumps(whole, allow_nan=False)


def test_no_result_depends_on_a_later_event(mixed):
    whole = EngineCore(SETTINGS).step(mixed).to_dicts()
    assert EngineCore(SETTINGS).step(mixed[:1234]).to_dicts() == whole[:1234]


@pytest.mark.parametrize(("mean", "length"), [(0.0, 50), (4.0, 1), (4.0, 300), (900.0, 200)])
def test_p_tail_mean_and_quantiles_are_one_distribution(batch_of, mean, length):
    rng = np.random.default_rng(3)
    engine = EngineCore(SETTINGS)
    last = engine.step(batch_of(rng.poisson(mean, length))).channels["x"]
    engine.step(batch_of(rng.poisson(50, 300), rng.integers(9, size=300)))  # the population moves
    outcomes = np.arange(40_000)
    scores = engine.peek(batch_of(outcomes)).channels["x"]
    p = scores.p
    assert p.min() > 0
    assert p.sum() == pytest.approx(1, abs=1e-6)
    assert p @ outcomes == pytest.approx(last.mean[-1], rel=1e-3)
    assert np.searchsorted(p.cumsum(), [0.05, 0.5, 0.95]).tolist() == last.quantiles[-1].tolist()
    rising = np.sort(p)
    tail = rising.cumsum()[np.searchsorted(rising, p, side="right") - 1]
    np.testing.assert_allclose(scores.tail, tail, atol=3e-5)


@pytest.mark.parametrize(("mean", "size"), [(0.3, 1e6), (8, 1e6), (8, 1), (300, 4), (2e5, 1e7)])
def test_tails_are_calibrated_or_conservative(run, mean, size):
    counts = np.random.default_rng(2).negative_binomial(size, size / (size + mean), 20_000)
    results = run(counts, np.arange(len(counts)) % 20)
    assert (results.tail <= 0.01).mean() < 0.013
    assert (results.tail <= 0.001).mean() < 0.0015
    low, _, high = results.quantiles[:-20].T
    assert ((low <= counts[20:]) & (counts[20:] <= high)).mean() > 0.89


@pytest.mark.parametrize("in_turn", [True, False])
def test_live_regime_on_regimes_apart(apart, run, in_turn):
    counts, truth = np.array([simulate(apart, 500, seed) for seed in range(30)]).swapaxes(0, 1)
    order = "F" if in_turn else "C"
    results = run(counts.ravel(order), np.indices(counts.shape)[0].ravel(order))
    assert (results.regime.reshape(30, 500, order=order) == truth)[:, 100:].mean() >= 0.89
    renes = results.details["renes"].reshape(30, 500, order=order)
    assert (renes == truth)[:, 100:].mean() >= 0.75
    np.testing.assert_allclose(results.regime_p.sum(axis=1), 1)


def test_regime_numbers_hold_through_spells_longer_than_the_window(run):
    truth = np.repeat([0, 1, 0, 1, 0], [60, 60, 700, 700, 100])
    results = run(np.random.default_rng(0).poisson(np.array([3, 30])[truth]))
    assert (results.regime == truth).mean() > 0.99


def test_three_regimes_are_numbered_by_rising_mean(run):
    truth = np.tile(np.repeat([1, 0, 2], 40), 8)
    counts = np.random.default_rng(0).poisson(np.array([2, 20, 70])[truth])
    results = run(counts, settings=Settings(count=["x"], states=3))
    assert (results.regime == truth)[200:].mean() > 0.98


@pytest.mark.parametrize("mean", [0.5, 5, 50, 2e5])
def test_a_steady_series_keeps_its_regime(run, mean):
    rng = np.random.default_rng(0)
    changes = [np.abs(np.diff(run(rng.poisson(mean, 500)).regime)).mean() for _ in range(8)]
    assert np.mean(changes) < 0.012


def test_young_entities_borrow_from_the_population(run):
    rng = np.random.default_rng(0)
    others = rng.poisson(np.tile(np.repeat([40, 400], 50), 20))
    newcomer = rng.poisson(400, 5)
    taught = run([*others, *newcomer], [*np.arange(2000) // 200, *["new"] * 5])
    assert taught.regime[-5:].tolist() == [1] * 5
    assert taught.surprise[-5] < run(newcomer).surprise[0] - 2


@pytest.mark.parametrize("value", [0, 7, 150_000, 2**53])
@pytest.mark.parametrize("states", [1, 2, 8])
def test_constant_series(run, value, states):
    results = run([value] * 3000, settings=Settings(count=["x"], states=states))
    assert results.mean[-1] == pytest.approx(value, rel=0.01, abs=0.03)
    assert results.quantiles[-1, 1] == pytest.approx(value, rel=1e-3)
    assert results.tail[5:].min() > 0.3
    assert not results.regime.any()


def test_counts_after_a_long_run_of_zeros(run):
    results = run([0] * 1000 + [6, 4, 7, 5, 6] * 6)
    assert results.tail[1000] < 0.001
    assert results.regime[1002:].all()
    assert results.mean[1012:] == pytest.approx(5.6, abs=1.5)


@pytest.mark.parametrize("at", [[0], [1], [20], [300], [300, 301]])
def test_an_absurd_spike_is_flagged_and_soon_forgotten(run, at):
    calm = np.random.default_rng(0).poisson(5, 500)
    spiked = calm.copy()
    spiked[at] = 10**9
    usual, results = run(calm), run(spiked)
    assert results.tail[at[0]] < 1e-9
    assert np.isfinite(results.surprise).all()
    after = slice(at[-1] + 10, at[-1] + 190)
    assert np.abs(results.mean - usual.mean)[after].max() < 3
    assert results.surprise[after].mean() < usual.surprise[after].mean() + 0.05


@pytest.mark.parametrize(("before", "after"), [(5, 2e5), (2e5, 5)])
def test_a_lasting_change_of_scale_is_followed(run, before, after):
    results = run(np.random.default_rng(0).poisson(np.repeat([before, after], 200)))
    assert results.mean[215:] == pytest.approx(after, rel=0.5)
    assert (results.regime[215:] == (after > before)).all()


def test_a_weekly_pattern_is_learned(run):
    counts = np.random.default_rng(0).poisson(np.tile([100, 100, 100, 100, 100, 30, 10], 60))
    errors = (run(counts).mean[:-1] - counts[1:])[100:]
    assert errors.std() < 0.5 * counts.std()


@pytest.mark.parametrize(
    ("name", "entity", "channel"),
    [
        ("burglary.csv", "area", "burglaries"),
        ("covid.csv", "country", "cases"),
        *((f"counts_{name}.csv", "series", "cases") for name in ("influenza", "campy", "ecoli")),
    ],
)
def test_real_counts_are_forecast_as_well_as_by_the_best_smoother(data, name, entity, channel):
    with open_log(data / name, [new_channel(channel, "count")], LogFormat(entity=entity)) as log:
        scores = forecast_scores(log.read_all(), channel)
    assert scores["ratio"] <= 1.02
    assert scores["coverage"] >= 0.88
    assert scores["log_loss"] < scores["poisson"]


def test_scores_match_a_direct_calculation(batch_of):
    from scipy.stats import poisson

    counts = np.random.default_rng(0).geometric(0.1, 2000) - 1.0
    counts[5::50] = np.nan
    counts.flags.writeable = False
    engine = EngineCore(SETTINGS)
    assert engine.queries.scores()["x"]["models"]["served"]["rmse"] is None
    columns = engine.step(batch_of(counts)).channels["x"].columns
    assert engine.queries.entity_bytes() < 2550

    summary, present = engine.queries.scores()["x"], ~np.isnan(counts)
    x, seen = counts[present], {name: column[present] for name, column in columns.items()}
    assert (columns["regime"][~present] == -1).all()
    assert summary["events"] == len(x)
    assert summary["regime_share"][1] == pytest.approx(seen["regime"].mean())

    outcomes = np.arange(20_000)
    first_mean = EngineCore(SETTINGS).peek(batch_of(outcomes)).channels["x"].p @ outcomes
    means = np.r_[first_mean, seen["mean"][:-1]]
    low, _, high = seen["quantiles"][:-1].T
    served = summary["models"]["served"]
    assert served["log_loss"] == pytest.approx(-np.log(seen["p"]).mean())
    assert served["rmse"] == pytest.approx(np.sqrt(np.mean((x - means) ** 2)), rel=1e-5)
    assert served["coverage_90"] == pytest.approx(
        np.mean((low <= x[1:]) & (x[1:] <= high)), abs=1e-3
    )

    rates = np.r_[means[0], np.cumsum(x)[:-1] / np.arange(1, len(x))].clip(0.1)
    low, high = poisson.interval(0.9, rates)
    baseline = summary["models"]["mean"]
    assert baseline["log_loss"] == pytest.approx(-poisson.logpmf(x, rates).mean(), rel=1e-5)
    assert baseline["coverage_90"] == pytest.approx(np.mean((low <= x) & (x <= high)), abs=0.01)


def test_describe_repeats_the_last_forecast(batch_of):
    engine = EngineCore(SETTINGS)
    last = engine.step(batch_of([3, 1, 4, 1, 5, 9])).to_dicts()[-1]["channels"]["x"]
    described = json.loads(json.dumps(engine.queries.describe("only"), allow_nan=False))[
        "channels"
    ]["x"]
    for key in ("value", "next", "regime", "regime_p"):
        assert described[key] == last[key]


def test_an_asked_forecast_is_the_last_next_or_what_a_first_count_would_get(batch_of):
    engine = EngineCore(SETTINGS)
    last = engine.step(batch_of([3, 1, 4, 1, 5, 9])).to_dicts()[-1]["channels"]["x"]
    before = engine.snapshot()
    assert engine.forecast("only", np.nan, [np.nan])["channels"]["x"] == {"next": last["next"]}
    asked = engine.forecast("new", np.nan, [np.nan])["channels"]["x"]["next"]
    assert engine.snapshot() == before
    outcomes = np.arange(20_000)
    p = engine.peek(batch_of(outcomes, ["new"] * len(outcomes))).channels["x"].p
    assert asked["mean"] == pytest.approx(p @ outcomes, rel=1e-3)
    assert asked["q95"] == np.searchsorted(p.cumsum(), 0.95)
