"""Each row's rate and each gap's count: their tilted distributions, mixed over the nodes.

All the nodes' densities of a row are tabulated on one row of cells, so that the count's
likelihood is computed once for each cell. The counts that share totals come from `_shares`.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._types import Array
from ...linalg._compiled import in_place, subroutine
from ...linalg._threads import by_rows
from .._expectations import SQUARE_SHIFT, mixed_moments
from .._marginals import RowSummary
from .._tables import Marginals
from .._tilted import Tilted
from ._bands import CountBands
from ._probability import MOST_ETA, band, count_below, count_moments, count_quantile
from ._shares import shared_counts
from ._tilts import end, peak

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
# A table that ends where one density has dropped enough does for another that drops this much more
# or less, and then leaves out under 1e-5 of it.
LIKE_DROP = 3.0
NO_BAND = (1.0, 0.0)
# The rows of a table's cells that hold the count's mean and the rate. Each one's variance follows.
COUNTS, RATES = 4, 6


class Room(NamedTuple):
    """Room for a row's `cells`, as `count_below` takes them, and each node's masses in those."""

    cells: Array
    densities: Array
    by_node: Array
    spare: Array

    @classmethod
    def of(cls, n_nodes: int) -> "Room":
        """Return it for so many nodes."""
        cells, densities = (np.zeros((rows, MOST_CELLS)) for rows in (RATES + 2, n_nodes))
        return cls(cells, densities, np.empty(n_nodes), np.empty(max(n_nodes, MOST_CELLS)))


@dataclass(frozen=True)
class CountMarginals:
    """Those of some `bands`, whose first `n_gaps` are gaps. The rates' link is y plus `trend`."""

    bands: CountBands
    trend: Array
    n_gaps: int
    nodes: list[Tilted]
    weights: Array

    def summaries(self, levels: Array) -> tuple[RowSummary, RowSummary]:
        link, rates, counts = self._tabulated(levels, np.full(self.n_gaps, True), NO_BAND)
        imputed, smoothed = (
            RowSummary(link.mean - self.trend, link.variance, each.quantiles, np.array(each[:2]))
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
        offset, missed = (
            bands.offset - self.trend,
            np.where(needs > 1, np.c_[[*skipped]], np.c_[[*NO_BAND]]),
        )
        rows = np.ascontiguousarray(np.vstack([self._rows(), missed, offset, needs]).T)
        found, probits = np.zeros((n, 3, 2 + len(levels))), ndtri(levels)

        def work(part: slice) -> None:
            given = self.weights, self._cavities(part), rows[part], levels, probits
            _mix(*given, Room.of(len(self.weights)), found[part])

        by_rows(work, n)
        found[:, 0, 0] -= offset
        link, rates, counts = (
            Marginals(each[0], each[1], each[2:]) for each in found.transpose(1, 2, 0)
        )
        link.quantiles[:] -= offset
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

        found, rows = limits.astype(float), np.ascontiguousarray(rows.T)

        def work(part: slice) -> None:
            given = self.weights, self._cavities(part), rows[part], smooth
            _above(*given, Room.of(len(self.weights)), found[part])

        by_rows(work, len(found))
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
        """Return some rows' (rows, m, 2) cavities, on the scale of their counts' link."""
        tables = np.array([node.table[2:4, part] for node in self.nodes])
        tables[:, 0] += self.bands.offset[part]
        return np.ascontiguousarray(tables.transpose(2, 0, 1))


@subroutine
def _span(
    weights: Array, cavities: Array, row: Array, for_count: bool, modes: Array
) -> tuple[float, float, int]:
    """Return the start, the width and the number of a row's cells, and fill in the nodes' `modes`.

    The nodes have (m, 2) `cavities`. One whose density differs little from the last that was
    searched takes that one's mode and ends.
    """
    start, stop, narrowest, upper = np.inf, -np.inf, np.inf, 0.0
    left = mode = right = slope = bend = 0.0
    for j in range(len(weights)):
        mean, variance = cavities[j, 0], cavities[j, 1]
        # The cavities' slope and curvature give the change in the drop to each end.
        tilt, bent = (mode - mean) / variance - slope, (1 / variance - bend) / 2
        below, above = (
            (left - mode) * (tilt + bent * (left - mode)),
            (right - mode) * (tilt + bent * (right - mode)),
        )
        if not j or abs(below) > LIKE_DROP or abs(above) > LIKE_DROP:
            own = mean, variance, row[0], row[1], row[2], row[3], row[4], row[5]
            at_peak = peak(own)
            left, mode, right = end(own, at_peak, -1.0), at_peak[0], end(own, at_peak, 1.0)
            slope, bend = (mode - mean) / variance, 1 / variance
        farther = SQUARE_SHIFT * min(variance, MOST_VARIANCE) - SPARE_REACH * math.sqrt(variance)
        farther = max(farther, 0.0) * _has_long_tail(row)
        start, stop, modes[j] = min(start, left), max(stop, right + farther), mode
        narrowest = min(narrowest, right - left)
        upper += weights[j] * min(right, mode + UPPER_END * (mode - left))
    fineness = CELLS_FOR_NODE / narrowest
    if for_count:
        fineness = max(fineness, math.sqrt(count_moments(upper, row[0])[1]))
    count = min(max(float(CELLS), (stop - start) * fineness), float(MOST_CELLS)) // 1
    return start, (stop - start) / count, int(count)


@subroutine
def _tabulate(weights: Array, cavities: Array, row: Array, for_count: bool, room: Room) -> int:
    """Fill in one row's cells and each node's masses in them, and return the number of cells."""
    cells, densities, modes, rises = room
    start, step, count = _span(weights, cavities, row, for_count, modes)
    for cell in range(count):
        eta = start + step * (cell + 0.5)
        centre = row[3] - row[4] * eta
        log_mass, mean, variance, _, _ = band(eta, row[0], row[1], row[2], centre, row[5])
        cells[0, cell], cells[1, cell], cells[2, cell] = eta, 0.0, centre
        cells[3, cell], cells[4, cell], cells[5, cell] = log_mass, mean, variance
        rises[cell] = _bounded_exp(log_mass - cells[3, cell - 1]) if cell else 1.0
    for j in range(len(weights)):
        # From near its mode, a density goes from cell to cell by multiplication.
        first, scale = min(int((modes[j] - start) / step), count - 1), step / cavities[j, 1]
        ratio = _bounded_exp((cavities[j, 0] - cells[0, first] - step / 2) * scale)
        bend, total, densities[j, first] = _bounded_exp(-step * scale), 1.0, 1.0
        mass, factor = 1.0, ratio
        for cell in range(first + 1, count):
            densities[j, cell] = mass = mass * (rises[cell] * factor)
            total, factor = total + mass, factor * bend
        mass, factor = 1.0, bend / ratio
        for cell in range(first - 1, -1, -1):
            densities[j, cell] = mass = mass * (factor / rises[cell + 1])
            total, factor = total + mass, factor * bend
        for cell in range(count):
            densities[j, cell] /= total
            cells[1, cell] += weights[j] * densities[j, cell]
    return count


@subroutine
def _bounded_exp(power: float) -> float:
    return math.exp(min(max(power, -MOST_ETA), MOST_ETA))


@subroutine
def _has_long_tail(row: Array) -> bool:
    """Tell whether no trials, bound or total cap a count."""
    return bool(row[2] == np.inf and row[5] == np.inf)


@subroutine
def _left_open(weights: Array, room: Room, count: int, kind: int, found: Array) -> None:
    """Make the mean and variance that begin `found` NaN, if the nodes do not settle them.

    They are of the values in this row of the cells, whose own variances are in the next.
    """
    cells, densities, means, variances = room
    for j in range(len(weights)):
        means[j], variances[j] = _moments(densities[j], cells[kind], count)
        variances[j] += _moments(densities[j], cells[kind + 1], count)[0]
    mean, variance = mixed_moments(weights, means, variances, True)
    found[0] = found[0] if math.isfinite(mean) else np.nan
    found[1] = found[1] if math.isfinite(variance) else np.nan


@subroutine(any_order=True)
def _moments(masses: Array, values: Array, count: int) -> tuple[float, float]:
    mean = variance = 0.0
    for cell in range(count):
        mean += masses[cell] * values[cell]
    for cell in range(count):
        variance += masses[cell] * (values[cell] - mean) ** 2
    return mean, variance


@subroutine
def _rate(eta: float, size: float) -> float:
    return count_moments(eta, size if size == np.inf else 1.0)[0]


@in_place
def _mix(
    weights: Array,
    cavities: Array,
    rows: Array,
    levels: Array,
    probits: Array,
    room: Room,
    found: Array,
) -> None:
    """Fill in (rows, 3, 2 + levels): the mean, variance and quantiles of eta, rate and count."""
    cells = room.cells
    for i in range(len(rows)):
        row, (of_link, of_rate, of_count) = rows[i], (found[i, 0], found[i, 1], found[i, 2])
        size, offset, needs = row[0], row[8], row[9]
        count = _tabulate(weights, cavities[i], row, needs > 1, room)
        masses, step = cells[1], cells[0, 1] - cells[0, 0]
        for cell in range(count):
            cells[RATES, cell] = _rate(cells[0, cell] - offset, size)
        of_link[0], of_link[1] = _moments(masses, cells[0], count)
        of_rate[0], of_rate[1] = _moments(masses, cells[RATES], count)
        cell, below = 0, 0.0
        for place in range(len(levels)):
            while cell < count - 1 and below + masses[cell] < levels[place]:
                cell, below = cell + 1, below + masses[cell]
            eta = cells[0, cell] + step * ((levels[place] - below) / masses[cell] - 0.5)
            of_link[2 + place], of_rate[2 + place] = eta, _rate(eta - offset, size)
        if needs:
            _of_count(cells, count, row, levels[: len(levels) * (needs > 1)], probits, of_count)
        for kind in range(COUNTS, RATES + 1 if _has_long_tail(row) else 0, 2):
            _left_open(weights, room, count, kind, of_rate if kind == RATES else of_count)


@subroutine
def _of_count(
    cells: Array, n_cells: int, row: Array, levels: Array, probits: Array, found: Array
) -> None:
    """Fill in the count's mean, variance and quantiles, without the band that ends `row`."""
    size, low, high, spread = row[0], row[1], row[2], row[5]
    mean, variance = _moments(cells[1], cells[4], n_cells)
    first, last = max(row[6], low), min(row[7], high)
    lost = shift = 0.0
    for cell in range(n_cells):
        variance += cells[1, cell] * cells[5, cell]
        if first <= last:
            log_mass, within, own, _, _ = band(
                cells[0, cell], size, first, last, cells[2, cell], spread
            )
            mass = cells[1, cell] * math.exp(log_mass - cells[3, cell])
            lost, shift = lost + mass, shift - mass * (within - mean)
            variance -= mass * (own + (within - mean) ** 2)
    kept = max(1 - lost, 1e-12)
    found[0], found[1] = mean + shift / kept, max(variance / kept - (shift / kept) ** 2, 0.0)
    before = count_below(first - 1, cells, n_cells, size, low, spread) if lost else 0.0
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
            count, reached = count_quantile(level, cells, n_cells, *search)
        found[2 + place] = count


@in_place
def _above(
    weights: Array, cavities: Array, rows: Array, rates: bool, room: Room, found: Array
) -> None:
    """Turn the limits in `found`, counts or for the `rates` eta, into the chances beyond them."""
    cells = room.cells
    for i in range(len(rows)):
        size, low, high, spread, limit = rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 5], found[i]
        if not rates and not low <= limit < high:
            found[i] = limit < low
            continue
        count, found[i] = _tabulate(weights, cavities[i], rows[i], not rates, room), 0.0
        if rates:
            step = cells[0, 1] - cells[0, 0]
            for cell in range(count):
                found[i] += cells[1, cell] * min(
                    max((cells[0, cell] - limit) / step + 0.5, 0.0), 1.0
                )
        else:
            found[i] = 1 - count_below(limit, cells, count, size, low, spread)
