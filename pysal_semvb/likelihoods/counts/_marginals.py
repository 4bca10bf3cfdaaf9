"""Each row's rate and each gap's count: their tilted distributions, mixed over the nodes.

All the nodes' densities of a row are tabulated on one row of cells, so that the count's
likelihood is computed once for each cell. The counts that share totals come from `_shares`.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ..._types import Array
from ...linalg._compiled import compiled
from ...linalg._threads import in_threads
from .._expectations import SQUARE_SHIFT, mixed_moments
from .._summary import Summary
from .._tables import Marginals, in_parts, parts_of
from .._tilted import Tilted
from ._bands import CountBands
from ._probability import band, count_below, count_moments, count_quantile
from ._shares import shared_counts
from ._tilts import extent

# The fewest cells, which give the end of a 95% interval to 0.01 sd; the fewest across any one
# node's density; and the most, where counts are so large that a cell holds many of their sd.
CELLS, CELLS_FOR_NODE, MOST_CELLS = 64, 16, 512
# A rate that nothing caps is followed to where its square has its mass, under up to this variance.
MOST_VARIANCE = 9.0
# A table reaches this many sd farther than a normal's moments need.
SPARE_REACH = 2.0
# Cells must suit the counts at an interval's upper end, which is about this share of a table's
# reach above the mode.
UPPER_END = 1 / 3
NO_BAND = (1.0, 0.0)


@dataclass(frozen=True)
class CountMarginals:
    """Those of some `bands`, whose first `n_gaps` are gaps. The rates' link is y plus `trend`."""

    bands: CountBands
    trend: Array
    n_gaps: int
    nodes: list[Tilted]
    weights: Array

    def summaries(self, levels: Array) -> tuple[Summary, Summary]:
        link, rates, counts = self._tabulated(levels, np.full(self.n_gaps, True), NO_BAND)
        imputed, smoothed = (
            Summary(link.mean - self.trend, link.variance, each.quantiles, np.array(each[:2]))
            for each in (counts, rates)
        )
        return imputed, smoothed

    def quantiles(self, levels: Array) -> Array:
        return self.forecasts(levels, np.full(self.n_gaps, True)).quantiles

    def components(self) -> tuple[Array, list[Tilted]]:
        return self.weights, self.nodes

    def forecasts(
        self, levels: Array, wanted: Array, skipped: tuple[float, float] | None = None
    ) -> Marginals:
        """Return the gaps' counts. Those `wanted` get quantiles, and miss any `skipped` band."""
        return self._tabulated(levels, wanted, skipped or NO_BAND)[2]

    def _tabulated(
        self, levels: Array, wanted: Array, skipped: tuple[float, float]
    ) -> tuple[Marginals, Marginals, Marginals]:
        """Return the marginals of every row's link and rate, and those of the gaps' counts."""
        bands, n = self.bands, len(self.trend)
        # Whether a row needs nothing of its count, its moments, or its quantiles too.
        needs = np.pad(1 + wanted, (0, n - self.n_gaps)) * (bands.group < 0)
        rows = np.vstack([self._rows(), np.where(needs > 1, np.c_[[*skipped]], np.c_[[*NO_BAND]])])

        def work(part: slice) -> Marginals:
            own, offset = rows[:, part].copy(), bands.offset[part] - self.trend[part]
            tables = self._cavities(part)
            found = _mix(self.weights, tables, own, offset, needs[part], levels, ndtri(levels))
            return Marginals(found[:, 0], found[:, 1], found[:, 2:])

        link, rates, counts = map(Marginals, *in_parts(work, n, len(levels)))
        if len(bands.sums):
            for whole, shared in zip(counts, self._shared(levels, np.zeros(n))[0], strict=True):
                whole[..., bands.members[0]] = shared
        return link, rates, Marginals(*(each[..., : self.n_gaps] for each in counts))

    def chances_above(self, thresholds: Array, *, smooth: bool) -> Array:
        bands, rows, limits = self.bands, self._rows(), np.floor(thresholds[: self.n_gaps])
        if smooth:
            most = np.where(np.isfinite(bands.size), 1.0, np.inf)
            within = np.clip(thresholds, 0, most)
            with np.errstate(divide="ignore"):  # Beyond the rates' range, the link is infinite.
                link = np.log(within) - np.log1p(-np.where(most == 1, within, 0))
            limits = link + bands.offset - self.trend

        def work(part: slice) -> Array:
            own = rows[:, part].copy()
            return _above(self.weights, self._cavities(part), own, limits[part], smooth)

        found = np.concatenate([np.empty(0), *in_threads(work, parts_of(len(limits)))])
        if len(bands.sums) and not smooth:
            found[bands.members[0]] = self._shared(np.empty(0), limits)[1]
        return found

    def _shared(self, levels: Array, thresholds: Array) -> tuple[Marginals, Array]:
        nodes, rows = np.array([node.from_total[3:] for node in self.nodes]), self.bands.members[0]
        return shared_counts(self.bands, nodes, self.weights, levels, thresholds[rows])

    def _rows(self) -> Array:
        """Return each count's size, band and weight from its total, as in `Row`."""
        bands, weights, rows = self.bands, self.weights, self.bands.members[0]
        merged = np.outer([0, 0, np.inf], np.ones(len(bands.group)))
        centre, fall, spread = np.swapaxes([node.from_total[:3] for node in self.nodes], 0, 1)
        mean = weights @ [node.table[0, rows] for node in self.nodes]
        centre, fall = centre - fall * mean, weights @ fall
        spread = weights @ (spread + (centre - weights @ centre) ** 2)
        merged[:, rows] = weights @ centre + fall * (mean + bands.offset[rows]), fall, spread
        return np.vstack([bands.size, bands.low, bands.high, merged])

    def _cavities(self, part: slice) -> Array:
        """Return some rows' (m, 2, rows) cavities, on the scale of their counts' link."""
        tables = np.array([node.table[2:4, part] for node in self.nodes])
        tables[:, 0] += self.bands.offset[part]
        return tables


@compiled(fastmath={"contract", "arcp"})
def _tabulate(weights: Array, cavities: Array, row: Array, for_count: bool) -> tuple[Array, Array]:
    """Return one row's cells, as `count_below` takes them, and each node's masses in them.

    The nodes have (m, 2) `cavities`.
    """
    size, low, high, centre, fall, spread = row[0], row[1], row[2], row[3], row[4], row[5]
    start, stop, narrowest, upper = np.inf, -np.inf, np.inf, 0.0
    for j in range(len(weights)):
        own = cavities[j, 0], cavities[j, 1], size, low, high, centre, fall, spread
        left, mode, right, _ = extent(own)
        farther = SQUARE_SHIFT * min(own[1], MOST_VARIANCE) - SPARE_REACH * math.sqrt(own[1])
        farther = max(farther, 0.0) * _has_long_tail(row)
        start, stop = min(start, left), max(stop, right + farther)
        narrowest = min(narrowest, right - left)
        upper += weights[j] * min(right, mode + UPPER_END * (mode - left))
    fineness = CELLS_FOR_NODE / narrowest
    if for_count:
        fineness = max(fineness, math.sqrt(count_moments(upper, size)[1]))
    count = int(min(max(CELLS, (stop - start) * fineness), MOST_CELLS))
    cells, densities = np.zeros((6, count)), np.empty((len(weights), count))
    for cell in range(count):
        cells[0, cell] = eta = start + (stop - start) * (cell + 0.5) / count
        cells[2, cell] = centre - fall * eta
        found = band(eta, size, low, high, cells[2, cell], spread)
        cells[3, cell], cells[4, cell], cells[5, cell] = found
    for j in range(len(weights)):
        density, top, total = densities[j], -np.inf, 0.0
        for cell in range(count):
            density[cell] = cells[3, cell] - (cells[0, cell] - cavities[j, 0]) ** 2 / (
                2 * cavities[j, 1]
            )
            top = max(top, density[cell])
        for cell in range(count):
            density[cell] = math.exp(density[cell] - top)
            total += density[cell]
        for cell in range(count):
            density[cell] /= total
            cells[1, cell] += weights[j] * density[cell]
    return cells, densities


@compiled
def _has_long_tail(row: Array) -> bool:
    """Tell whether no trials, bound or total cap a count."""
    return bool(row[2] == np.inf and row[5] == np.inf)


@compiled
def _left_open(
    weights: Array, densities: Array, values: Array, scatter: Array, found: Array
) -> None:
    """Make the mean and variance that begin `found` NaN, if the nodes do not settle them."""
    means, variances = np.empty(len(weights)), np.empty(len(weights))
    for j in range(len(weights)):
        means[j], variances[j] = _moments(densities[j], values)
        variances[j] += _moments(densities[j], scatter)[0]
    for place, moment in enumerate(mixed_moments(weights, means, variances, True)):
        found[place] = found[place] if np.isfinite(moment) else np.nan


@compiled(fastmath={"contract", "reassoc"})
def _moments(masses: Array, values: Array) -> tuple[float, float]:
    mean = variance = 0.0
    for cell in range(len(masses)):
        mean += masses[cell] * values[cell]
    for cell in range(len(masses)):
        variance += masses[cell] * (values[cell] - mean) ** 2
    return mean, variance


@compiled
def _rate(eta: float, size: float) -> float:
    return count_moments(eta, size if size == np.inf else 1.0)[0]


@compiled
def _mix(
    weights: Array,
    tables: Array,
    rows: Array,
    offset: Array,
    needs: Array,
    levels: Array,
    probits: Array,
) -> Array:
    """Return (3, 2 + levels, rows): mean, variance and quantiles of y, rate and count."""
    found = np.zeros((3, 2 + len(levels), len(offset)))
    for i in range(len(offset)):
        cells, densities = _tabulate(weights, tables[:, :, i], rows[:, i], needs[i] > 1)
        masses, step, rates = cells[1], cells[0, 1] - cells[0, 0], np.empty(cells.shape[1])
        for cell in range(len(rates)):
            rates[cell] = _rate(cells[0, cell] - offset[i], rows[0, i])
        mean, found[0, 1, i] = _moments(masses, cells[0])
        found[0, 0, i] = mean - offset[i]
        found[1, 0, i], found[1, 1, i] = _moments(masses, rates)
        cell, below = 0, 0.0
        for place in range(len(levels)):
            while cell < len(rates) - 1 and below + masses[cell] < levels[place]:
                cell, below = cell + 1, below + masses[cell]
            y = cells[0, cell] - offset[i] + step * ((levels[place] - below) / masses[cell] - 0.5)
            found[0, 2 + place, i], found[1, 2 + place, i] = y, _rate(y, rows[0, i])
        if needs[i]:
            own = levels[: len(levels) if needs[i] > 1 else 0]
            _of_count(cells, rows[:, i], own, probits, found[2, :, i])
        if _has_long_tail(rows[:, i]):
            _left_open(weights, densities, rates, 0 * rates, found[1, :, i])
            _left_open(weights, densities, cells[4], cells[5], found[2, :, i])
    return found


@compiled
def _of_count(cells: Array, row: Array, levels: Array, probits: Array, found: Array) -> None:
    """Fill in the count's mean, variance and quantiles, without the band that ends `row`."""
    size, low, high, spread = row[0], row[1], row[2], row[5]
    mean, variance = _moments(cells[1], cells[4])
    first, last = max(row[6], low), min(row[7], high)
    lost = shift = 0.0
    for cell in range(cells.shape[1]):
        variance += cells[1, cell] * cells[5, cell]
        if first <= last:
            log_mass, within, own = band(cells[0, cell], size, first, last, cells[2, cell], spread)
            mass = cells[1, cell] * math.exp(log_mass - cells[3, cell])
            lost, shift = lost + mass, shift - mass * (within - mean)
            variance -= mass * (own + (within - mean) ** 2)
    kept = max(1 - lost, 1e-12)
    found[0], found[1] = mean + shift / kept, max(variance / kept - (shift / kept) ** 2, 0.0)
    before = count_below(first - 1, cells, size, low, spread) if lost else 0.0
    sd = math.sqrt(found[1])
    # The search starts at the quantile of a lognormal with these moments.
    log_variance, count, reached = math.log1p(found[1] / (found[0] + 1) ** 2), low - 1, 0.0
    for place in range(len(levels)):
        guess = (found[0] + 1) * math.exp(
            probits[place] * math.sqrt(log_variance) - log_variance / 2
        )
        guess = guess if guess < 1e15 else 1.0  # The moments may have overflowed.
        level = levels[place] * kept + (lost if levels[place] * kept > before else 0.0)
        if level > reached:  # The levels rise, and a small count is the quantile of many.
            search = size, low, high, spread, guess - 1, sd, count
            count, reached = count_quantile(level, cells, *search)
        found[2 + place] = count


@compiled
def _above(weights: Array, tables: Array, rows: Array, limits: Array, rates: bool) -> Array:
    """Return the probabilities beyond `limits`, which are counts or, for the `rates`, eta."""
    found = np.zeros(len(limits))
    for i in range(len(limits)):
        size, low, high, spread = rows[0, i], rows[1, i], rows[2, i], rows[5, i]
        if not rates and not low <= limits[i] < high:
            found[i] = limits[i] < low
            continue
        cells = _tabulate(weights, tables[:, :, i], rows[:, i], not rates)[0]
        if rates:
            step = cells[0, 1] - cells[0, 0]
            for cell in range(cells.shape[1]):
                found[i] += cells[1, cell] * min(
                    max((cells[0, cell] - limits[i]) / step + 0.5, 0), 1
                )
        else:
            found[i] = 1 - count_below(limits[i], cells, size, low, spread)
    return found
