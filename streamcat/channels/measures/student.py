"""Student's t with four degrees of freedom, which has a closed form for everything."""

import math

from streamcat.kernels.jit import hot

Q95 = 2.1318467863266495
# A value's Fisher information about the centre, and about the logarithm of the squared scale.
CENTRE_INFORMATION, SCALE_INFORMATION = 5.0 / 7.0, 2.0 / 7.0


@hot
def beyond(z: float) -> float:
    """The mass above |z|, without cancellation however far out."""
    z = min(abs(z), 1e40)
    root = math.sqrt(z * z + 4.0)
    rest = 4.0 / (root * (root + z))  # 1 − z / root
    return 0.25 * rest * rest * (3.0 - rest)


@hot
def below(z: float) -> float:
    """The distribution function."""
    return beyond(z) if z < 0.0 else 1.0 - beyond(z)


@hot
def judge(low: float, high: float) -> tuple[float, float]:
    """The mass between two points, and that of all that is at least as far from the centre."""
    left, right = beyond(low), beyond(high)
    if low < 0.0 < high:
        return max(1.0 - left - right, 1e-100), 1.0
    p = abs(left - right)
    if p < 1e-9 * left:  # the cell is too narrow for a difference
        p = 0.375 * (high - low) * (1.0 + 0.25 * low * low) ** -2.5
    p = max(p, 1e-100)
    return p, max(min(2.0 * max(left, right), 1.0), p)


@hot
def weight(z: float) -> float:
    """How far the likelihood believes a value: its score is `weight(z) × z`."""
    return 5.0 / (4.0 + z * z)
