"""A label's own surprise and tail, where the forecast pools the unlisted labels."""

import numpy as np
import pytest

from streamcat.engine.core import EngineCore
from streamcat.engine.settings import Settings
from streamcat.formats.results.table import results_table
from tests.support.streams import label_batch, pieces

SETTINGS = Settings(categorical=["x"], max_labels=7)
CHANCES = 1 / np.arange(1, 401) ** 1.2 / (1 / np.arange(1, 401) ** 1.2).sum()


@pytest.fixture(scope="module")
def zipf():
    """Independent draws of 400 labels, and now and then one that never comes again."""
    rng = np.random.default_rng(0)
    labels = rng.choice(400, 80_000, p=CHANCES)
    labels[60_000::2500] = 1000 + np.arange(8)
    return labels, EngineCore(SETTINGS).step(
        label_batch(labels, rng.integers(50, size=len(labels)))
    )


def test_own_scores_are_those_of_the_true_chances(zipf):
    labels, results = zipf
    late, channel = (np.arange(len(labels)) > 40_000) & (labels < 400), results.channels["x"]
    errors = channel.own_surprise[late] + np.log(CHANCES[labels[late]])
    assert abs(errors.mean()) < 0.03
    assert errors.std() < 0.2
    tails = CHANCES[::-1].cumsum()[::-1]
    assert np.abs(channel.own_tail[late] - tails[labels[late]]).mean() < 0.02
    assert np.mean(channel.own_tail[late] <= 0.01) == pytest.approx(0.01, abs=0.004)
    assert (
        channel.surprise[labels >= 1000].max()
        < 1.5
        < 10
        < channel.own_surprise[labels >= 1000].min()
    )


def test_alerts_go_to_the_rarest_labels_and_a_steady_stream_does_not_drift(zipf):
    labels, results = zipf
    unlikely = [a.row for a in results.alerts if a.kind == "unlikely" and a.row > 20_000]
    assert set(np.flatnonzero(labels >= 1000)) <= set(unlikely)
    assert labels[unlikely].min() > 100
    assert len(results.alerts) < 2.5 * len(labels) / 1000
    assert not [alert for alert in results.alerts if alert.kind == "drift"]


def test_with_every_label_listed_the_own_scores_are_the_plain_ones():
    rng = np.random.default_rng(1)
    channel = EngineCore(SETTINGS).step(label_batch(rng.integers(5, size=500))).channels["x"]
    np.testing.assert_array_equal(channel.own_surprise, channel.surprise)
    np.testing.assert_allclose(channel.own_tail, channel.tail)


def test_labels_listed_since_an_entitys_forecast_divide_its_unlisted_mass():
    others = [*"b" * 90, *"c" * 10]
    found = {}
    for label in "bc":
        batch = label_batch(["a", *others, label], [0, *[1] * 100, 0])
        channel = EngineCore(SETTINGS).step(batch).channels["x"]
        found[label] = np.exp(channel.surprise[-1] - channel.own_surprise[-1])
    assert found == pytest.approx({"b": 0.88, "c": 0.11}, abs=0.02)


def test_own_scores_do_not_depend_on_batches_or_restarts():
    rng = np.random.default_rng(2)
    batch = label_batch(rng.choice(400, 3000, p=CHANCES), rng.integers(9, size=3000))
    whole, engine, parts = EngineCore(SETTINGS).step(batch), EngineCore(SETTINGS), []
    for piece in pieces(batch, 400):
        parts += engine.step(piece).to_dicts()
        engine = EngineCore.restore(engine.snapshot())
    assert parts == whole.to_dicts()
    assert results_table(whole).column_names[-2:] == ["x.own_surprise", "x.own_tail"]
