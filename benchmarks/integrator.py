"""Integrate densities whose answers are known, in 2 to 10 dimensions, at the default tolerance."""

import argparse

import numpy as np
from common import header, row
from scipy import stats
from scipy.special import log_ndtr, softmax

from pysal_semvb.integrator._integrate import default_tolerance, integrate
from pysal_semvb.integrator._nodes import Node

LEVELS = np.array([0.025, 0.158655, 0.5, 0.841345, 0.975])
# Sobol's points, which leave under 0.001 sd in a true median, and a grid for each distribution.
DRAWS, GRID = 2**18, np.linspace(-12, 8, 8001)
# The reported error must also hold under this tolerance, and with this many iterations too few.
LOOSE, CUT = 0.1, 3


def normal(dimension, rng):
    """Return a function that gives independent variables' log densities and slopes."""
    return lambda z: (-(z**2) / 2 * np.ones(dimension), -z)


def log_gamma(dimension, rng):
    """The logarithms of variances with 4 to 20 degrees of freedom. Skewness is 0.3 to 0.8."""
    shape = np.exp(rng.uniform(np.log(2), np.log(10), dimension))
    return lambda z: (shape * z - np.exp(z), shape - np.exp(z))


def skew_normal(dimension, rng):
    """Normal scores that the data bound on one side only. Skewness is 0.15 to 0.8."""
    slant = rng.uniform(1, 4, dimension)

    def terms(z):
        below = log_ndtr(slant * z)
        hazard = np.exp(-((slant * z) ** 2) / 2 - below) / np.sqrt(2 * np.pi)
        return below - z**2 / 2, slant * hazard - z

    return terms


def weak_variance(dimension, rng):
    """Every third is the normal score of an sd that 20 noisy groups cannot tell from zero.

    Its prior is exponential, and shows as a shelf in the lower tail. Skewness is 0.9 to 1.6.
    """
    groups, found = 20.0 * (np.arange(dimension) % 3 == 0), rng.uniform(1.5, 2.5, dimension)

    def terms(z):
        sd = -log_ndtr(-z)
        variance, growth = 1 + sd**2, 2 * sd * np.exp(sd - z**2 / 2) / np.sqrt(2 * np.pi)
        heights = -groups / 2 * (np.log(variance) + found / variance) - z**2 / 2
        return heights, groups / 2 * (found - variance) / variance**2 * growth - z

    return terms


def exact_draws(terms, dimension, rng):
    masses = softmax(terms(GRID[:, None])[0], axis=0)
    levels = stats.qmc.Sobol(dimension, seed=rng).random(DRAWS)
    pairs = zip(levels.T, (masses.cumsum(axis=0) - masses / 2).T, strict=True)
    return np.column_stack([np.interp(own, below, GRID) for own, below in pairs])


KINDS = {
    "normal": normal,
    "log-gamma": log_gamma,
    "skew-normal": skew_normal,
    "weak-variance": weak_variance,
}


def instance(kind, dimension, seed):
    """Return a density, a poor start, and exact draws.

    Even seeds rotate the independent variables. Odd ones shear them, which keeps more skew.
    """
    rng = np.random.default_rng([seed, dimension, list(KINDS).index(kind)])
    terms = KINDS[kind](dimension, rng)
    draws = exact_draws(terms, dimension, rng)
    if seed % 2:
        mixing = np.eye(dimension) + 0.5 * np.tril(rng.normal(size=(dimension, dimension)), -1)
    else:
        mixing = stats.ortho_group.rvs(dimension, random_state=rng) * rng.uniform(0.2, 1, dimension)
    sds = np.exp(rng.uniform(np.log(0.03), np.log(0.6), dimension))
    mixing *= (sds / np.linalg.norm(mixing, axis=1))[:, None] / draws.std(axis=0)
    inverse = np.linalg.inv(mixing)

    def density(requests):
        found = [(each.point, *terms(inverse @ each.point)) for each in requests]
        return [Node(at, heights.sum(), slopes @ inverse) for at, heights, slopes in found]

    draws = draws @ mixing.T
    # Each variable starts some 2 sd off, and its curvature is misjudged some three times.
    start = draws.mean(axis=0) + np.sqrt(2) * np.subtract(*rng.choice(draws, 2))
    return density, (start, np.diag(np.exp(rng.normal(size=dimension)) / sds**2)), draws


def errors(integral, draws, true):
    """Return the worst variable's errors in its median, mean, 68% width, sd and 95% ends."""
    points = np.vstack([patch.chart.place(patch.scores) for patch in integral.rule.patches])
    weights, sds = integral.rule.weights, draws.std(axis=0)
    own = np.quantile(points, LEVELS, axis=0, weights=weights, method="inverted_cdf")
    mean, shifts = weights @ points, (own - true) / sds
    found = [
        shifts[2],
        (mean - draws.mean(axis=0)) / sds,
        (own[3] - own[1]) / (true[3] - true[1]) - 1,
        np.sqrt(weights @ (points - mean) ** 2) / sds - 1,
        shifts[[0, 4]],
    ]
    return [np.abs(each).max() for each in found]


def study(kind, dimension, seeds):
    """Return a row of numbers for each seed, and all runs' true errors over the reported ones."""
    found, ratios = [], []
    for seed in seeds:
        density, start, draws = instance(kind, dimension, seed)
        true = np.quantile(draws, LEVELS, axis=0)
        settings = [(default_tolerance(dimension), 200), (LOOSE, 200)]
        default, loose = (integrate(density, [start], *each) for each in settings)
        short = integrate(density, [start], default_tolerance(dimension), len(default.best) - CUT)
        own = [errors(each, draws, true) for each in (default, loose, short)]
        ratios.append(np.array(own)[:, 0] / [default.error, loose.error, short.error])
        found.append([*own[0], default.error, default.evaluations, default.converged])
    return np.array(found), np.array(ratios)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=1000)
    args = parser.parse_args()
    seeds, ratios = range(args.first_seed, args.first_seed + args.instances), {}
    columns = ("median", "mean", "68% width", "sd", "95% ends", "reported", "nodes", "converged")
    header("The worst errors, with shifts in sd, and the median nodes", "d", "density", *columns)
    for dimension in range(2, 11):
        for kind in KINDS:
            found, own = study(kind, dimension, seeds)
            ratios.setdefault(dimension, []).extend(own)
            median, mean, width, sd, ends, reported = found[:, :6].max(axis=0)
            cells = (
                f"{median:.3f} {mean:.3f} {width:.1%} {sd:.1%} {ends:.2f} {reported:.3f}".split()
            )
            nodes, converged = np.median(found[:, 6]), found[:, 7].sum()
            row(dimension, kind, *cells, f"{nodes:.0f}", f"{converged:.0f} of {len(seeds)}")
    title = "The worst median's error over the reported one: median, largest, and runs above 2"
    header(title, "d", "default", f"tol={LOOSE}", f"{CUT} iterations short")
    for dimension, own in ratios.items():
        cells = [
            f"{np.median(each):.1f}, {each.max():.1f}, {(each > 2).sum()} of {len(each)}"
            for each in np.transpose(own)
        ]
        row(dimension, *cells)


if __name__ == "__main__":
    main()
