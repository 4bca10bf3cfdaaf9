"""Draws of a response given its count, and of counts given theirs: alone, or to a given sum."""

import math

import numpy as np

from ..._types import Array
from ...linalg._compiled import in_place, subroutine
from .._steps import State, centre_of, follow
from ._probability import (
    MOST_TERMS,
    band,
    count_quantile,
    link,
    log_band,
    log_probability,
    log_ways,
)
from ._tilts import band_moments

# Newton's steps for the tilt that gives a group its sum. It starts a chain within this many sd.
MOST_STEPS, START_ERROR = 60, 0.1
# The least variance of a count, lest a total that its bounds all but fix have none.
LEAST_VARIANCE = 1e-6
# Each count is offered this many exchanges with another in a round.
EXCHANGES = 6
# An exchange reaches about this many sds of the smaller count, given the pair's sum.
REACH = 3.0
# Log-odds beyond this leave a share of nothing, and exp could overflow on them.
LARGEST_LOG_ODDS = 50.0
# An exchange that takes the responses along moves up to a pair's whole sum, and at least this share
# of what is typical of the smaller count.
LEAST_SHARE = 0.04
# From this eta up, a short band's count is at its upper end, and rounding would hide its terms.
NEAR_END = 25.0
# A slice's window is this many sd wide. It shrinks towards the old value, and ends there at last.
WINDOW, MOST_SHRINKS = 7.0, 100


@in_place
def count_steps(
    state: State, rows: Array, limits: Array, scores: Array, rng: np.random.Generator
) -> None:
    """Move each response, given that its count lies within the limits that a `Walk` has.

    `rows` has each one's offset, size and information. `scores` are (draws, rows) standard normals.
    """
    for draw in range(len(scores)):
        for i in range(scores.shape[1]):
            free = state.own[draw, i] + state.noise[draw, i]
            if free > 0:
                centre, offset = centre_of(state, draw, i), rows[i, 0]
                count = rows[i, 1], limits[0, draw, i], limits[1, draw, i], rows[i, 2]
                eta = _given_count(state.y[draw, i] + offset, centre + offset, free, count, rng)
                state.y[draw, i] = eta - offset
                follow(state, draw, i, centre, scores[draw, i])


@subroutine
def _given_count(
    eta: float, mean: float, variance: float, count: tuple[float, ...], rng: np.random.Generator
) -> float:
    """Take a slice step (Neal 2003) for a normal eta, given a count's band."""
    size, low, high, information = count
    width = WINDOW / math.sqrt(1 / variance + information)
    left, level, new = eta - width * rng.random(), math.log(1 - rng.random()), eta
    right = left + width
    for shrinks in range(MOST_SHRINKS):
        height = -((new - mean) ** 2) / (2 * variance)
        # The band can only lower a height, so most proposals fail without it.
        if (low > 0 or high < size) and (height > level or not shrinks):
            height += log_band(new, size, low, high, 0.0, np.inf)
        if not shrinks:
            level += height
        elif height > level:
            return new
        else:
            left, right = (new, right) if new < eta else (left, new)
        new = left + (right - left) * rng.random()
    return eta


def draw_counts(
    eta: Array, size: Array, low: Array, high: Array, rng: np.random.Generator
) -> Array:
    """Draw each count within its band, by inverting its distribution function."""
    rows, counts = np.empty((4, *eta.shape)), rng.random(eta.shape)
    rows[0], rows[1], rows[2], rows[3] = eta, size, low, high
    _invert(rows.reshape(4, -1), np.ones((6, 1)), counts.reshape(-1))
    return counts


@in_place
def _invert(rows: Array, cell: Array, levels: Array) -> None:
    """Put each count in its level's place. A short band is walked through, and others searched."""
    for i in range(len(levels)):
        eta, size, low, high, level = rows[0, i], rows[1, i], rows[2, i], rows[3, i], levels[i]
        count = low
        if high - low > MOST_TERMS:
            cell[0, 0], cell[2, 0] = eta, 0.0
            cell[3, 0], cell[4, 0], cell[5, 0], _, _ = band(eta, size, low, high, 0.0, np.inf)
            # Tukey's lambda distribution has nearly a normal's quantiles.
            sd, score = math.sqrt(cell[5, 0]), 4.91 * (level**0.14 - (1 - level) ** 0.14)
            search = size, low, high, np.inf, cell[4, 0] + score * sd, sd, low - 1
            count = count_quantile(level, cell, len(cell[0]), *search)[0]
        elif low < high:
            eta = min(eta, NEAR_END)
            share = log_probability(eta, size, low) - log_band(eta, size, low, high, 0.0, np.inf)
            term, odds = math.exp(share), math.exp(eta)
            while count < high and not term >= level:
                level, count = level - term, count + 1
                term *= odds * (1.0 if size == np.inf else size - count + 1) / count
        levels[i] = count


def tilted_to(
    eta: Array, limits: tuple[Array, Array, Array], group: Array, sums: Array, error: float
) -> Array:
    """Return the counts' means and variances, and the tilts under which the groups have their sums.

    That holds on average, to within this `error` in sd.
    """
    tilts = np.zeros(len(sums))
    for _ in range(MOST_STEPS):
        moments = band_moments(eta - tilts[group], *limits)[:2]
        total, spread = (np.bincount(group, each) for each in moments)
        if ((total - sums) ** 2 <= error**2 * spread).all():
            break
        tilts += np.clip((total - sums) / (spread + LEAST_VARIANCE), -1, 1)
    return np.vstack([moments, tilts[group]])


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
    group = np.arange(len(sums)).repeat(np.diff(starts))
    _, variances, tilts = tilted_to(eta, (size, low, high), group, sums, START_ERROR)
    counts = draw_counts(eta - tilts, size, low, high, rng)
    while (lack := (sums - np.bincount(group, counts))[group]).any():
        weights = (variances + LEAST_VARIANCE) * np.where(lack > 0, counts < high, counts > low)
        shares = lack * weights / np.bincount(group, weights).clip(LEAST_VARIANCE)[group]
        # Systematic rounding keeps the shares' sum.
        owed = shares.cumsum()
        owed += (rng.random(len(sums)) - (owed - shares)[starts[:-1]])[group]
        counts = np.clip(counts + np.floor(owed) - np.floor(owed - shares), low, high)
    return counts


@in_place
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
                if gain > math.log(rng.random()):
                    counts[i], counts[j] = own, other


@subroutine
def _pair(first: int, members: int, turn: int, rng: np.random.Generator) -> tuple[int, int]:
    other = turn + 1 + int(rng.random() * (members - 1))
    return first + turn % members, first + other % members


@in_place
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
            gain = earlier = step = 0.0
            for place, new in ((i, own), (j, other)):
                size, eta = limits[1, place], state.y[draw, rows[place]] + limits[0, place]
                # Half a count keeps the link finite at zero and at the full size.
                earlier, step = (
                    step,
                    link(new + 0.5, size + 1) - link(counts[place] + 0.5, size + 1),
                )
                gain += log_probability(eta + step, size, new)
                gain -= log_probability(eta, size, counts[place])
                gain += _shift(state, draw, rows[place], step)
            if gain > math.log(rng.random()):
                counts[i], counts[j] = own, other
            else:
                _shift(state, draw, rows[j], -step)
                _shift(state, draw, rows[i], -earlier)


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
