"""A kernel's results must not depend on what the process compiled before it."""

import numpy as np
import pytest

from streamcat.kernels.numba_internals import dispatcher_for


def by_power(x, y):
    return x**2 + y


def by_product(x, y):
    return x * x + y


@pytest.mark.parametrize("fastmath", [False, {"contract"}], ids=["strict", "fused"])
def test_a_power_is_compiled_with_its_own_callers_fastmath(fastmath):
    """numba's helper for `**` would keep the setting of whichever of these ran first.

    A fused multiply-add rounds once instead of twice, so the other would differ from its product.
    """
    power, product = (dispatcher_for(f, False, fastmath) for f in (by_power, by_product))
    pairs = np.random.default_rng(0).normal(size=(200, 2)).tolist()
    assert [power(x, y) for x, y in pairs] == [product(x, y) for x, y in pairs]
