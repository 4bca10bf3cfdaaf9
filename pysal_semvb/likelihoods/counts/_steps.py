"""Draws of a response given its count, and of counts given theirs: alone, or to a given sum."""

import math

import numpy as np

from ..._types import Array
from ...linalg._compiled import compiled, subroutine
from .._steps import State, centre_of, follow
from ._probability import band, count_quantile, link, log_probability, log_ways

# Newton's steps for the tilt that gives a group its sum, which only starts the chain.
MOST_STEPS = 60
# Each count is offered this many exchanges with another in a round.
EXCHANGES = 6
# An exchange reaches about this many sds of the smaller count, given the pair's sum.
REACH = 3.0
# Log-odds beyond this leave a share of nothing, and exp could overflow on them.
LARGEST_LOG_ODDS = 50.0
# An exchange that takes the responses along moves up to a pair's whole sum, and at least this share
# of what is typical of the smaller count.
LEAST_SHARE = 0.04
# A slice's window is this many sd wide. It shrinks towards the old value, and ends there at last.
WINDOW, MOST_SHRINKS = 7.0, 100


@compiled(fastmath={"contract", "reassoc", "arcp"})
def count_steps(
    state: State,
    offset: Array,
    size: Array,
    limits: Array,
    information: Array,
    rng: np.random.Generator,
) -> None:
    """Move each response, given that its count lies within the limits that a `Walk` has."""
    for draw in range(state.y.shape[0]):
        y, noise = state.y[draw], state.noise[draw]
        for i in range(len(y)):
            free = state.own[draw, i] + noise[i]
            if free > 0:
                centre = centre_of(state, draw, i)
                count = offset[i], size[i], limits[0, draw, i], limits[1, draw, i], information[i]
                y[i] = _given_count(y[i], centre, free, count, rng)
                follow(state, draw, i, centre, rng.standard_normal() if noise[i] else 0.0)


@compiled(fastmath={"contract", "arcp"})
def _given_count(
    y: float, mean: float, variance: float, count: tuple[float, ...], rng: np.random.Generator
) -> float:
    """Take a slice step (Neal 2003) for a normal y, given a count's band."""
    offset, size, low, high, information = count
    if low <= 0 and high >= size:
        return mean + math.sqrt(variance) * rng.standard_normal()
    level = band(y + offset, size, low, high, 0.0, np.inf)[0] - (y - mean) ** 2 / (2 * variance)
    level -= rng.standard_exponential()
    width = WINDOW / math.sqrt(1 / variance + information)
    left = y - width * rng.random()
    right = left + width
    for _ in range(MOST_SHRINKS):
        new = left + (right - left) * rng.random()
        if (
            band(new + offset, size, low, high, 0.0, np.inf)[0] - (new - mean) ** 2 / (2 * variance)
            > level
        ):
            return new
        left, right = (new, right) if new < y else (left, new)
    return y


@compiled
def _draw(eta: float, size: float, low: float, high: float, rng: np.random.Generator) -> float:
    cell, score = np.empty((6, 1)), rng.standard_normal()
    cell[0, 0], cell[1, 0], cell[2, 0] = eta, 1.0, 0.0
    cell[3, 0], cell[4, 0], cell[5, 0] = band(eta, size, low, high, 0.0, np.inf)
    level, sd = math.erfc(-score / math.sqrt(2)) / 2, math.sqrt(cell[5, 0])
    guess = cell[4, 0] + score * sd
    return count_quantile(level, cell, size, low, high, np.inf, guess, sd, low - 1)[0]


@compiled
def draw_counts(
    eta: Array, size: Array, low: Array, high: Array, rng: np.random.Generator
) -> Array:
    """Draw each count within its band, by inverting its distribution function."""
    counts = np.empty(len(eta))
    for i in range(len(eta)):
        counts[i] = _draw(eta[i], size[i], low[i], high[i], rng) if low[i] < high[i] else low[i]
    return counts


@compiled
def start_sums(
    eta: Array,
    size: Array,
    low: Array,
    high: Array,
    starts: Array,
    sums: Array,
    rng: np.random.Generator,
) -> Array:
    """Return counts with these sums, for groups that lie between the `starts`.

    They are drawn under the tilt that gives the sum on average, and then share out what is left.
    """
    counts, variances = np.empty(len(eta)), np.empty(len(eta))
    for group in range(len(sums)):
        first, stop, tilt = starts[group], starts[group + 1], 0.0
        for _ in range(MOST_STEPS):
            excess, spread = -sums[group], 1e-12
            for i in range(first, stop):
                _, mean, variances[i] = band(eta[i] - tilt, size[i], low[i], high[i], 0.0, np.inf)
                excess, spread = excess + mean, spread + variances[i]
            if excess * excess < spread / 100:
                break
            tilt += min(max(excess / spread, -1.0), 1.0)
        lack = sums[group]
        for i in range(first, stop):
            counts[i] = _draw(eta[i] - tilt, size[i], low[i], high[i], rng)
            lack -= counts[i]
        while lack:
            weights = np.zeros(stop - first)
            for i in range(first, stop):
                if counts[i] < high[i] if lack > 0 else counts[i] > low[i]:
                    weights[i - first] = variances[i] + 1e-12
            # Systematic rounding keeps the shares' sum.
            owed, share = rng.random(), lack / weights.sum()
            for i in range(first, stop):
                owed += share * weights[i - first]
                moved = min(max(counts[i] + np.floor(owed), low[i]), high[i]) - counts[i]
                counts[i], lack, owed = counts[i] + moved, lack - moved, owed - np.floor(owed)
    return counts


@compiled
def exchange(
    counts: Array,
    eta: Array,
    size: Array,
    low: Array,
    high: Array,
    starts: Array,
    rng: np.random.Generator,
) -> None:
    """Move counts between random pairs in each group, by Metropolis steps that keep the sums."""
    for group in range(len(starts) - 1):
        first, members = starts[group], starts[group + 1] - starts[group]
        for turn in range(EXCHANGES * members):
            i, j = _pair(first, members, turn, rng)
            # The step's size rests on what the move keeps, so that it can be reversed.
            both = counts[i] + counts[j]
            share = 1 / (1 + math.exp(min(abs(eta[i] - eta[j]), LARGEST_LOG_ODDS)))
            reach = min(REACH * math.sqrt(both * share), high[i] - low[i], high[j] - low[j])
            move = (1 + np.floor(rng.random() * reach)) * (1.0 if rng.random() < 0.5 else -1.0)
            own, other = counts[i] + move, counts[j] - move
            if low[i] <= own <= high[i] and low[j] <= other <= high[j]:
                gain = move * (eta[i] - eta[j]) + log_ways(own, size[i]) + log_ways(other, size[j])
                gain -= log_ways(counts[i], size[i]) + log_ways(counts[j], size[j])
                if gain > -rng.standard_exponential():
                    counts[i], counts[j] = own, other


@compiled
def _pair(first: int, members: int, turn: int, rng: np.random.Generator) -> tuple[int, int]:
    other = turn + 1 + int(rng.random() * (members - 1))
    return first + turn % members, first + other % members


@compiled
def exchange_with_responses(
    state: State,
    draw: int,
    counts: Array,
    rows: Array,
    limits: Array,
    starts: Array,
    rng: np.random.Generator,
) -> None:
    """As `exchange`, but each y follows its count. A large count and its y else hold each other.

    `counts` belong to the `rows` of one draw. `limits` has their offset, size, band and typical
    count.
    """
    moves = np.empty(2)
    for group in range(len(starts) - 1):
        first, members = starts[group], starts[group + 1] - starts[group]
        for turn in range(EXCHANGES * members):
            i, j = _pair(first, members, turn, rng)
            both = counts[i] + counts[j] + 1
            least = max(LEAST_SHARE * min(limits[4, i], limits[4, j], both), 0.5)
            move = np.floor(least * (both / least) ** rng.random() + 0.5)
            move *= 1.0 if rng.random() < 0.5 else -1.0
            own, other = counts[i] + move, counts[j] - move
            if not (limits[2, i] <= own <= limits[3, i] and limits[2, j] <= other <= limits[3, j]):
                continue
            gain = 0.0
            for side, place, new in ((0, i, own), (1, j, other)):
                size, eta = limits[1, place], state.y[draw, rows[place]] + limits[0, place]
                # Half a count keeps the link finite at zero and at the full size.
                moves[side] = link(new + 0.5, size + 1) - link(counts[place] + 0.5, size + 1)
                gain += log_probability(eta + moves[side], size, new)
                gain -= log_probability(eta, size, counts[place])
                gain += _shift(state, draw, rows[place], moves[side])
            if gain > -rng.standard_exponential():
                counts[i], counts[j] = own, other
            else:
                _shift(state, draw, rows[j], -moves[1])
                _shift(state, draw, rows[i], -moves[0])


@subroutine
def _shift(state: State, draw: int, row: int, move: float) -> float:
    """Move a y, and its signal by its own share of the variance. Return the log density's gain."""
    own, noise, place = state.own[draw, row], state.noise[draw, row], state.first + row
    if own + noise == 0:
        return -np.inf
    # Both squared distances change by their shares of y's own from its centre.
    gain = -move * (state.y[draw, row] - centre_of(state, draw, row) + move / 2) / (own + noise)
    state.y[draw, row] += move
    state.z[draw, place] += move * own / (own + noise)
    return float(gain)
