import numpy as np
import pytest

from streamcat.regimes import RegimeModel
from streamcat.values.batch import Batch, Text

LAGS = [[[1], [0.9, 0.1]], [[1], [0.1, 0.9], [0.1, 0.45, 0.45], [0.1, 0.1, 0.4, 0.4]]]


@pytest.fixture(scope="session")
def close():
    return RegimeModel([1, 1.5], [0.05, 0.6], [[0.9, 0.1], [0.2, 0.8]], lags=LAGS, start=[0.6, 0.4])


@pytest.fixture(scope="session")
def apart():
    return RegimeModel([1, 10], [0.05, 0.4], 0.98, lags=LAGS, start=[0.6, 0.4])


@pytest.fixture(scope="session")
def batch_of():
    """Makes a batch of the count channel `x`, by default of one entity."""

    def make(counts, entities=None):
        names = ["only"] * len(counts) if entities is None else map(str, entities)
        return Batch(Text.of(names), np.full(len(counts), np.nan), {"x": np.array(counts, float)})

    return make
