"""Lloyd's K-means in three dimensions, written so that every pass vectorises.

`points` is (3, ≥ n) and `centres` (K, 3). `labels` (n,) holds cluster numbers as floats.
"""

import numpy as np
from numpy.typing import NDArray

from streamcat.kernels.jit import hot

Floats = NDArray[np.float64]


@hot
def spread_centres(points: Floats, n: int, centres: Floats) -> None:
    """Start the centres evenly over the range of the first coordinate."""
    low = high = points[0, 0]
    for t in range(n):
        low, high = min(low, points[0, t]), max(high, points[0, t])
    for k in range(len(centres)):
        centres[k, 0] = low + (high - low) * (k + 0.25) / len(centres)
        centres[k, 1] = centres[k, 2] = 0.0


@hot
def lloyd(points: Floats, centres: Floats, labels: Floats, nearest: Floats, rounds: int) -> float:
    """Move the centres until they rest, or for so many rounds. Returns the sum of squares."""
    for _ in range(rounds):
        for k in range(len(centres)):
            _assign_nearer(points, centres, k, labels, nearest)
        moved = False
        for k in range(len(centres)):
            moved |= _recentre(points, centres, k, labels)
        if not moved:
            break
    total = 0.0
    for t in range(len(labels)):
        total += nearest[t]
    return total


@hot
def _assign_nearer(
    points: Floats, centres: Floats, k: int, labels: Floats, nearest: Floats
) -> None:
    """Give cluster k the points that are nearer to its centre than to any earlier one."""
    a, b, c = centres[k, 0], centres[k, 1], centres[k, 2]
    for t in range(len(labels)):
        distance = (points[0, t] - a) ** 2 + (points[1, t] - b) ** 2 + (points[2, t] - c) ** 2
        closer = (k == 0) | (distance < nearest[t])
        nearest[t] = distance if closer else nearest[t]
        labels[t] = k if closer else labels[t]


@hot
def _recentre(points: Floats, centres: Floats, k: int, labels: Floats) -> bool:
    """Move centre k to the mean of its points. Returns whether it moved."""
    members = a = b = c = 0.0
    for t in range(len(labels)):
        inside = 1.0 if labels[t] == k else 0.0
        members += inside
        a += inside * points[0, t]
        b += inside * points[1, t]
        c += inside * points[2, t]
    if members == 0.0:
        return False
    a, b, c = a / members, b / members, c / members
    moved = a != centres[k, 0] or b != centres[k, 1] or c != centres[k, 2]
    centres[k, 0], centres[k, 1], centres[k, 2] = a, b, c
    return bool(moved)
