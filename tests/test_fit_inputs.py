"""The estimators on data frames, on series with gaps, and on arrays that lie the wrong way."""

import enum

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from streamcat import InputError, fit_graph, fit_latent, fit_regimes

RANDOM = np.random.default_rng(4)
DOOR = RANDOM.integers(2, size=300)
LIGHT = np.roll(DOOR, 1)
GAPS = np.arange(300) % 17 == 0
COUNTS = RANDOM.poisson(np.repeat([2, 30], 150))
FRAMES = [pd.DataFrame, pl.DataFrame, pa.table, dict]
QUICK = {"iterations": 2, "particles": 16}


def with_gaps(values):
    """The same series with its gaps written in each way."""
    listed = [None if gap else value for gap, value in zip(GAPS, values.tolist(), strict=True)]
    return [
        listed,
        np.where(GAPS, np.nan, values),
        np.ma.array(np.where(GAPS, 777, values), mask=GAPS),
        pd.Series(listed, dtype="Int64"),
        pd.Series([pd.NA if value is None else value for value in listed], dtype=object),
        pl.Series(listed),
        pa.chunked_array([listed]).dictionary_encode(),
    ]


@pytest.mark.parametrize("frame", FRAMES)
def test_a_graph_keeps_a_frames_names_and_labels(frame):
    columns = {"door": np.array(["shut", "open"])[DOOR].tolist(), "light": LIGHT}
    rooms = np.repeat(["hall", "den"], 150)
    (edge,) = fit_graph(frame(columns | {"room": rooms.tolist()}), entity="room", lam=0.01).edges
    (plain,) = fit_graph(np.column_stack([DOOR, LIGHT]), entity=rooms == "den", lam=0.01).edges
    assert (edge.source, edge.target, edge.source_labels) == ("door", "light", ("open", "shut"))
    assert edge.weight == pytest.approx(plain.weight)


def test_a_graph_takes_every_kind_of_gap_as_missing():
    meant = fit_graph({"door": np.where(GAPS, -1, DOOR), "light": LIGHT}, lam=0.01).to_dict()
    for door in with_gaps(DOOR):
        assert fit_graph({"door": door, "light": LIGHT}, lam=0.01).to_dict() == meant
    masked = np.ma.masked_equal(np.column_stack([np.where(GAPS, 777, DOOR), LIGHT]), 777)
    assert fit_graph(masked, names=["door", "light"], lam=0.01).to_dict() == meant


def test_regimes_pass_over_gaps_and_keep_their_length():
    meant = fit_regimes(COUNTS[~GAPS], "kmeans", 2, order=1)
    for counts in [*with_gaps(COUNTS), pd.DataFrame({"n": np.where(GAPS, np.nan, COUNTS)})]:
        fit = fit_regimes(counts, "kmeans", 2, order=1)
        np.testing.assert_array_equal(fit.model.means, meant.model.means)
        np.testing.assert_array_equal(fit.states[~GAPS], meant.states)
        assert (fit.states[289], fit.probabilities.shape) == (fit.states[288], (300, 2))
    with pytest.raises(InputError, match=r"counts\[0\] is nan"):
        meant.model.smooth(np.ma.array(COUNTS, mask=GAPS))


def test_a_latent_fit_passes_over_gaps():
    labels = fit_latent(DOOR[~GAPS], **QUICK)
    numbers = fit_latent(COUNTS[~GAPS], continuous=True, **QUICK)
    for door, counts in zip(with_gaps(DOOR), with_gaps(COUNTS), strict=True):
        assert fit_latent(door, **QUICK).to_dict() == labels.to_dict()
        assert fit_latent(counts, continuous=True, **QUICK).to_dict() == numbers.to_dict()


@pytest.mark.parametrize("frame", FRAMES)
def test_a_latent_fit_keeps_a_frames_names(frame):
    both = frame({"door": DOOR, "n": COUNTS})
    assert fit_latent(both, continuous=True, **QUICK).names == ("door", "n")
    assert fit_latent(frame({"door": DOOR}), **QUICK).categories == (0, 1)
    with pytest.raises(InputError, match="choose a column"):
        fit_latent(both)
    with pytest.raises(InputError, match="choose one of door, n"):
        fit_regimes(both)


def test_a_latent_fits_labels_stay_the_users_own():
    side = enum.Enum("Side", "LEFT RIGHT")
    for labels in (tuple(side), ((1, 2), (3, 4)), (1, "a")):
        assert fit_latent(labels * 5, **QUICK).categories == labels


def test_a_transposed_input_is_noticed():
    with pytest.raises(InputError, match=r"2 rows.*300 columns.*transpose"):
        fit_graph([DOOR, LIGHT], names=["door", "light"])
    with pytest.raises(InputError, match="transpose"):
        fit_latent(pd.DataFrame({"a": DOOR, "b": COUNTS}).T, continuous=True)
    with pytest.raises(InputError, match="transposing"):
        fit_regimes(COUNTS[None])
    with pytest.warns(UserWarning, match="transpose"):
        fit_graph([DOOR[:9], LIGHT[:9]], lam=0.1)
