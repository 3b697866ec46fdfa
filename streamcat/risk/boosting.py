"""Gradient boosting of small trees on the log-loss, by histograms of binned features.

With G and H the sums of the loss's first and second derivatives over a node's examples,

    a node's value is −G / (H + penalty),    and its worth is −G × value.

A node is split where its two children are worth the most. Each tree sees a random share of the
columns, so that a node's histograms are its parent's less its sibling's. The whole fit is one
kernel, which holds no GIL and so does not delay the thread that scores events.
"""

import math
from typing import NamedTuple

import numpy as np

from streamcat.channels.layout import Array
from streamcat.kernels.jit import hot
from streamcat.risk.scoring import SPLITS

BINS = 256
NODES = 2 * SPLITS + 1  # of a full tree, in which node k has the children 2k + 1 and 2k + 2

_SLOPE, _CURVATURE, _COUNT = range(3)  # the sums in each bin of a histogram


class Task(NamedTuple):
    """What T trees are fitted to: N examples with C columns."""

    values: Array  # (C, N) float32, none of them missing
    edges: Array  # (C, BINS) float32 and rising, of which the last is infinite
    label: Array  # (N,) 1 or 0
    weight: Array  # (N,)
    directions: Array  # (C,) 1 if the score may only rise with a column, -1 if only fall, or 0
    offered: Array  # (T, K) the columns on which each tree may split
    intercept: float  # the log-odds before the first tree
    rate: float  # the share of each leaf's value that is used
    penalty: float
    fewest: float  # examples in a leaf


class Grown(NamedTuple):
    """The T trees, by node. Examples up to a split's edge go to its first child."""

    columns: Array  # (T, SPLITS)
    points: Array  # (T, SPLITS) the edge, which is infinite where the node is a leaf
    strengths: Array  # (T, SPLITS) how much more the children are worth than the node
    values: Array  # (T, NODES) before the `rate`
    sizes: Array  # (T, NODES) the number of examples, which is 0 below a leaf


class _Room(NamedTuple):
    """The kernel's working arrays."""

    bins: Array  # (N, C) the first edge that each value does not pass
    scores: Array  # (N,) the log-odds by the trees so far
    derivatives: Array  # (N, 2)
    order: Array  # (2, N) the examples sorted by node, and a row to sort them in
    starts: Array  # (NODES,) where each node's examples start in `order`
    bounds: Array  # (NODES, 2) the least and the greatest value that `directions` allow a node
    histograms: Array  # (SPLITS, K, BINS, 4)


def boost(task: Task) -> Grown:
    """Fit the trees, one after another."""
    (columns, size), (trees, offered) = task.values.shape, task.offered.shape
    grown = Grown(
        np.zeros((trees, SPLITS), np.int64),
        np.full((trees, SPLITS), np.inf, np.float32),
        np.zeros((trees, SPLITS)),
        np.zeros((trees, NODES)),
        np.zeros((trees, NODES), np.int64),
    )
    room = _Room(
        np.empty((size, columns), np.uint8),
        np.full(size, task.intercept),
        np.empty((size, 2), np.float32),
        np.empty((2, size), np.uint32),
        np.zeros(NODES, np.int64),
        np.tile([-np.inf, np.inf], (NODES, 1)),
        np.empty((SPLITS, offered, BINS, 4), np.float32),
    )
    _boost(task, room, grown)
    return grown


@hot
def _boost(task: Task, room: _Room, grown: Grown) -> None:
    _bin(task.values, task.edges, room.bins)
    for tree in range(len(task.offered)):
        sizes = grown.sizes[tree]
        sizes[0] = len(task.label)
        grown.values[tree, 0] = _differentiate(task, room)
        for node in range(NODES):
            if not sizes[node]:
                continue
            if node < SPLITS and (node == 0 or node % 2):
                _count_siblings(task.offered[tree], room, sizes, node)
            if node >= SPLITS or not _split(task, room, grown, tree, node):
                step = task.rate * grown.values[tree, node]
                for i in range(room.starts[node], room.starts[node] + sizes[node]):
                    room.scores[room.order[0, i]] += step


@hot
def _bin(values: Array, edges: Array, bins: Array) -> None:
    """Find each value's bin, by a binary search that has no branch to mispredict."""
    for column in range(len(values)):
        for i in range(len(bins)):
            place = 0
            for step in (128, 64, 32, 16, 8, 4, 2, 1):
                place += step * (values[column, i] > edges[column, np.uint32(place + step - 1)])
            bins[i, column] = place


@hot
def _differentiate(task: Task, room: _Room) -> float:
    """Begin a tree, with every example in its root. Returns the root's value."""
    slope, curvature = 0.0, task.penalty
    for i in range(len(task.label)):
        p = 1.0 / (1.0 + math.exp(np.float32(-room.scores[i])))
        first, second = task.weight[i] * (p - task.label[i]), task.weight[i] * p * (1.0 - p)
        room.derivatives[i, _SLOPE], room.derivatives[i, _CURVATURE] = first, second
        room.order[0, i], slope, curvature = i, slope + first, curvature + second
    return -slope / curvature


@hot
def _count_siblings(offered: Array, room: _Room, sizes: Array, first: int) -> None:
    """Fill the histograms of a first child and its sibling, or those of the root."""
    smaller = first + (first > 0 and sizes[first + 1] < sizes[first])
    sums, cells = room.histograms[smaller], room.histograms[0].size
    flat = room.histograms.reshape(SPLITS, cells)
    for cell in range(cells):
        flat[smaller, cell] = 0.0
    for place in range(room.starts[smaller], room.starts[smaller] + sizes[smaller]):
        i = room.order[0, place]
        slope, curvature = room.derivatives[i, _SLOPE], room.derivatives[i, _CURVATURE]
        for k in range(len(offered)):
            found = room.bins[i, offered[k]]
            sums[k, found, _SLOPE] += slope
            sums[k, found, _CURVATURE] += curvature
            sums[k, found, _COUNT] += np.float32(1.0)
    if first:
        parent, less, larger = flat[first // 2], flat[smaller], flat[2 * first + 1 - smaller]
        for cell in range(cells):
            larger[cell] = parent[cell] - less[cell]


@hot
def _split(task: Task, room: _Room, grown: Grown, tree: int, node: int) -> bool:
    """Give a node the best two children that it can have. Returns False if it stays a leaf."""
    sums, size, left = room.histograms[node], grown.sizes[tree, node], 2 * node + 1
    low, high = room.bounds[node, 0], room.bounds[node, 1]
    slope = curvature = 0.0
    for edge in range(BINS):
        slope, curvature = slope + sums[0, edge, _SLOPE], curvature + sums[0, edge, _CURVATURE]
    unsplit = best = -slope * grown.values[tree, node]
    best_column = best_edge = -1
    for k in range(len(sums)):
        column = task.offered[tree, k]
        g = h = count = 0.0
        for edge in range(BINS):
            g, h = g + sums[k, edge, _SLOPE], h + sums[k, edge, _CURVATURE]
            count += sums[k, edge, _COUNT]
            if size - count < task.fewest:
                break
            below = min(max(-g / (h + task.penalty), low), high)
            above = min(max((g - slope) / (curvature - h + task.penalty), low), high)
            worth = (g - slope) * above - g * below
            is_allowed = count >= task.fewest and task.directions[column] * (above - below) >= 0.0
            if worth > best and is_allowed and sums[k, edge, _COUNT]:
                best, best_column, best_edge = worth, column, edge
                grown.values[tree, left], grown.values[tree, left + 1] = below, above
    if best_column < 0:
        return False
    grown.columns[tree, node], grown.strengths[tree, node] = best_column, best - unsplit
    grown.points[tree, node] = task.edges[best_column, best_edge]
    _part_examples(room, grown.sizes[tree], node, best_column, best_edge)
    middle = 0.5 * (grown.values[tree, left] + grown.values[tree, left + 1])
    direction = task.directions[best_column]
    for side in range(2):
        lean = direction * (2 * side - 1)  # above 0 for the child that must be the higher
        room.bounds[left + side, 0] = middle if lean > 0 else low
        room.bounds[left + side, 1] = middle if lean < 0 else high
    return True


@hot
def _part_examples(room: _Room, sizes: Array, node: int, column: int, edge: int) -> None:
    """Deal a node's examples to its children, keeping their order."""
    start, order, left = room.starts[node], room.order, 2 * node + 1
    below = above = 0
    for place in range(start, start + sizes[node]):
        i = order[0, place]
        is_above = room.bins[i, column] > edge
        order[0, start + below] = order[1, above] = i
        below, above = below + 1 - is_above, above + is_above
    for place in range(above):
        order[0, start + below + place] = order[1, place]
    room.starts[left], room.starts[left + 1] = start, start + below
    sizes[left], sizes[left + 1] = below, above
