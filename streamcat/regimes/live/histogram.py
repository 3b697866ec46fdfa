"""The served forecast: a histogram whose cells follow the blend.

Small counts have a cell each. Larger ones share cells, evenly spaced in
asinh((ln(1 + x) − ln(1 + centre)) / spread), so the cost does not depend on the size of the
counts. From the last edge E on, P(X ≥ x) = beyond · (E/x)². The histogram *is* the forecast:
`p`, `tail`, the mean and the quantiles are all read from it.

`cells` is scratch of shape (CELL_ROWS, CELLS + 1).
"""

import math

import numpy as np

from streamcat.kernels.jit import hot
from streamcat.regimes.live.level import shape_of
from streamcat.regimes.live.records import CELLS, Floats, Record
from streamcat.regimes.special import log_rising, vector_exp, vector_log

_MASS, _MIDDLE, _LOG_MIDDLE, _PART = range(4)
CELL_ROWS = 4
_QUANTILES = (0.05, 0.5, 0.95)
_MAX_COUNT = 2.0**53
_RECIPROCAL = 1.0 / np.arange(1.0, CELLS + 1)


@hot
def clear(entity: Record, cells: Floats, centre: float, deviation: float, top: float) -> None:
    """Start an empty histogram that is finest around `centre` and reaches `top`.

    The previous histogram's edges are kept if they are still about right, which saves time.
    """
    edges, laid = entity.edges, entity.laid_deviation
    near = (
        abs(centre - entity.laid_centre) < 1.5 * laid and 0.6 * laid < deviation + 2.0 < 2.0 * laid
    )
    if not (near and top <= edges[CELLS] <= 4.0 * max(top, CELLS)):
        _lay_edges(entity, cells[_PART], centre, deviation + 2.0, 1.5 * max(top, CELLS))
    for c in range(CELLS):
        cells[_MASS, c] = 0.0
        cells[_MIDDLE, c] = max(0.5 * (edges[c] + edges[c + 1] - 1.0), 1.0)
        cells[_LOG_MIDDLE, c] = vector_log(cells[_MIDDLE, c] + 1.0)
    entity.beyond = 0.0


@hot
def _single_cells(entity: Record) -> int:
    """How many cells, from the first on, hold one count each."""
    return CELLS // 2 if entity.laid_centre < CELLS // 2 + 8 else CELLS // 8


@hot
def _lay_edges(entity: Record, grown: Floats, centre: float, deviation: float, top: float) -> None:
    """Place the cells' edges anew, closest around `centre`. `grown` is scratch."""
    entity.laid_centre, entity.laid_deviation = centre, deviation
    single, middle = _single_cells(entity), math.log(centre + 1.0)
    spread = min(2.0 * deviation / (centre + 1.0), 1.0)
    low = _asinh((math.log(single + 1.0) - middle) / spread)
    high = _asinh((math.log(top) - middle) / spread)
    step = (high - low) / (CELLS - single)
    for c in range(CELLS):
        grown[c] = vector_exp(low + step * (c + 1 - single))
    for c in range(CELLS):
        edge = np.floor(vector_exp(middle + 0.5 * spread * (grown[c] - 1.0 / grown[c])) - 0.5)
        entity.edges[c + 1] = c + 1.0 if c < single else edge


@hot
def _asinh(z: float) -> float:
    return math.copysign(math.log(abs(z) + math.sqrt(z * z + 1.0)), z)


@hot
def _cell_of(entity: Record, x: float) -> int:
    """The cell that holds x, or CELLS beyond the last."""
    below = 0
    for c in range(CELLS):
        below += entity.edges[c + 1] <= x
    return below


@hot
def add_negative_binomial(
    entity: Record, cells: Floats, weight: float, mean: float, variance: float
) -> None:
    """Add a negative binomial with this weight to the histogram, by the midpoint rule.

    A peak so narrow that it would fall between two midpoints is widened first.
    """
    edges = entity.edges
    home = min(_cell_of(entity, mean), CELLS - 1)
    size = shape_of(mean, max(variance, 0.5 * (edges[home + 1] - edges[home] - 1.0) ** 2))
    log_ratio = -math.log1p(size / mean)
    # Two short loops overlap in the processor better than one long one.
    for c in range(CELLS):
        x = cells[_MIDDLE, c]
        cells[_PART, c] = log_rising(x, cells[_LOG_MIDDLE, c], size) + x * log_ratio
    peak = cells[_PART, home]
    for c in range(CELLS):
        cells[_PART, c] = vector_exp(cells[_PART, c] - peak) * (edges[c + 1] - edges[c])
    cells[_PART, 0] = cells[_PART, 1] * (size + mean) / (size * mean)
    total = 0.0
    for c in range(CELLS):
        total += cells[_PART, c]
    for c in range(CELLS):
        cells[_MASS, c] += cells[_PART, c] * (weight / total)


@hot
def add_thinned(entity: Record, cells: Floats, weight: float, regime: Record) -> None:
    """Add a regime's RrNGINAR transition from the latest count.

    Single counts get it exactly. The rest of its mass falls off as Geo(μ), as the transition
    itself does once the thinned part is spent.
    """
    edges, lag, single = entity.edges, entity.lag, _single_cells(entity)
    a, b = regime.thinning / (1.0 + regime.thinning), regime.mean / (1.0 + regime.mean)
    to_small = weight * regime.ahead_small * (1.0 - a)
    to_large = weight * (regime.ahead - regime.ahead_small) / (1.0 + regime.mean)
    thinned = math.exp(-lag * math.log(1.0 + regime.thinning)) if a else 1.0
    small = large = 0.0
    left = weight * regime.ahead
    for x in range(single):
        small, large = a * small + thinned, b * large + thinned
        thinned *= a * (x + lag) * _RECIPROCAL[x]
        mass = to_small * small + to_large * large
        cells[_MASS, x] += mass
        left -= mass
    left = max(left, 0.0)
    for c in range(CELLS):
        cells[_PART, c + 1] = vector_exp(max(edges[c + 1] - single, 0.0) * regime.log_ratio)
    cells[_PART, 0] = 1.0
    for c in range(CELLS):
        cells[_MASS, c] += left * max(cells[_PART, c] - cells[_PART, c + 1], 0.0)
    entity.beyond += left * cells[_PART, CELLS]


@hot
def heavy_mass(low: float, high: float, scale: float) -> float:
    """P(low ≤ X < high) where P(X ≥ x) = (scale / (scale + x))²."""
    root = scale / ((scale + low) * (scale + high))
    return root * root * (high - low) * (2.0 * scale + low + high)


@hot
def heavy_probability(x: float, scale: float) -> float:
    """`heavy_mass` of one count, even where x + 1 rounds to x."""
    root = scale / ((scale + x) * (scale + x + 1.0))
    return root * root * (2.0 * (scale + x) + 1.0)


@hot
def finish(entity: Record, cells: Floats, heavy_weight: float, scale: float) -> None:
    """Add the heavy member, which leaves no count impossible, and read off the summaries."""
    edges, end = entity.edges, entity.edges[CELLS]
    for c in range(CELLS):
        cells[_MASS, c] += heavy_weight * heavy_mass(edges[c], edges[c + 1], scale)
    beyond = entity.beyond + heavy_weight * (scale / (scale + end)) ** 2
    total, moment = beyond, beyond * (2.0 * end - 0.5)
    for c in range(CELLS):
        total += cells[_MASS, c]
        moment += cells[_MASS, c] * 0.5 * (edges[c] + edges[c + 1] - 1.0)
    for c in range(CELLS):
        entity.density[c] = cells[_MASS, c] / (total * max(edges[c + 1] - edges[c], 1.0))
    entity.beyond, entity.mean = beyond / total, moment / total
    c, below = 0, 0.0
    for q in range(3):
        wanted = _QUANTILES[q] * total
        while c < CELLS - 1 and below + cells[_MASS, c] < wanted:
            below += cells[_MASS, c]
            c += 1
        inside = np.ceil((wanted - below) / (total * entity.density[c])) - 1.0
        entity.quantiles[q] = min(edges[c] + inside, edges[c + 1] - 1.0, _MAX_COUNT)


@hot
def score(entity: Record, x: float) -> tuple[float, float]:
    """The probability of x, and that of all outcomes no more likely than x."""
    edges, density, end = entity.edges, entity.density, entity.edges[CELLS]
    if x < end:
        p, tail = density[_cell_of(entity, x)], entity.beyond
    else:
        tail = entity.beyond * (end / x) ** 2
        p = tail * (2.0 * x + 1.0) / (x + 1.0) ** 2
    for c in range(CELLS):
        tail += density[c] * (edges[c + 1] - edges[c]) if density[c] <= p else 0.0
    return p, min(tail, 1.0)
