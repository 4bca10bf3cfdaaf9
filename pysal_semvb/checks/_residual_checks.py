"""Score tests on the residuals, each set against its distribution under the fitted model.

What estimating lambda, sigma² and any nugget takes from a statistic is regressed out of it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import fdtrc, stdtr

from .._types import Array
from ..model._model import Model
from ..record._fit import Fit
from ._outliers import Outliers, find_outliers
from ._residuals import ResidualMaker, Residuals

# Simulated sets: this many values in all, within limits.
AFFORDABLE_VALUES, FEWEST_DRAWS, MOST_DRAWS = 5e4, 8, 500
# A large map has few draws, so its variances are summed over stretches of it, each a sample in its
# own right. Together they give this many samples.
SAMPLES = 96
# For a plot, enough for each residual's sd to be right to a few per cent.
PLOT_VALUES, FEWEST_PLOT_DRAWS, MOST_PLOT_DRAWS = 3e6, 32, 500
NORMALITY, CORRELATION, NUGGET = "Normality", "Spatial correlation", "Nugget"
ERRORS, UNEQUAL, SERIAL = "Spatial error", "Unequal variances", "Serial correlation"
# A variance cannot be negative.
ONE_SIDED = {NUGGET}
# No variable or size counts as farther than this many sd from its mean, lest a few units decide.
FARTHEST = 2.0
# Residuals this large lie outside their 95% intervals. Their share is told for the end of a
# variable's range that holds this share of the units.
OUTSIDE, END_SHARE = 1.96, 0.2


class Spread(NamedTuple):
    """How the residuals' spread follows one variable: its z, and p as one of many such tests.

    `covered` is the share of the residuals within their 95% intervals, at the wider end.
    """

    z: float
    prob: float
    covered: float


def _maker(model: Model, fit: Fit) -> ResidualMaker:
    # A seed of its own, so that the checks do not vary with the fit's.
    return ResidualMaker(model, fit, np.random.default_rng(0))


def standardised_residuals(model: Model, fit: Fit) -> Array:
    """Return each unit's residual, in the model's order. A gap's is zero, or rests on a draw."""
    count = int(np.clip(PLOT_VALUES / model.n, FEWEST_PLOT_DRAWS, MOST_PLOT_DRAWS))
    return _maker(model, fit)(count).standardised[0]


def check_residuals(
    model: Model, fit: Fit, covariates: Array
) -> tuple[dict[str, tuple[float, float]], dict[int, Spread], Outliers]:
    """Return each check's statistic and p-value: chi-square for normality, and otherwise z.

    Return the spreads too, by column of the (n, c) `covariates`, and at -1 for the fitted value,
    and any outliers.
    """
    n, maker = model.n, _maker(model, fit)
    count = int(np.clip(AFFORDABLE_VALUES / n, FEWEST_DRAWS, MOST_DRAWS))
    found, n_stretches = maker(count), max(SAMPLES // count, 1)
    # The rows of a stretch lie in a few runs.
    stretch = model.rows.position * n_stretches // n
    runs = np.flatnonzero(np.diff(stretch, prepend=-1))
    of_runs = sparse.csr_array((np.ones(len(runs)), (stretch[runs], np.arange(len(runs)))))

    def total(values: Array) -> Array:
        return np.asarray((of_runs @ np.add.reduceat(values, runs, axis=1).T).T)

    squares = found.standardised**2
    in_mean = 0 if found.mean_score is None else found.mean_score
    times = model.process.filters[:-1]
    *in_time, in_space = (
        found.errors * maker.shock_slopes(axis, found.field) for axis in range(len(times) + 1)
    )
    nuisance = [
        total(found.errors**2 + found.noise**2),
        total(in_space + in_mean),
    ]
    # Each further score is a nuisance if the model estimates its parameter, and otherwise a test.
    nugget = total(found.pulls**2 * model.noise.relative)
    further = [(NUGGET, nugget, model.noise.parameters, True)]
    for own, each in zip(in_time, times, strict=True):
        # A term beside the process uses up one of its contrasts between periods.
        further.insert(0, (SERIAL, total(own), each.hyperparameters, each.size > len(model.terms)))
    nuisance += [score for _, score, estimated, _ in further if estimated]
    tested = {name: score for name, score, estimated, can in further if can and not estimated}
    df = n_stretches * (count - 1) - len(nuisance) - 1
    shape = [total(squares * found.standardised), total(squares**2)]
    chi_square = sum(_z(moment, [*nuisance, total(squares)]) ** 2 for moment in shape)
    lagged = maker.lag(found.errors)

    def two_sided(statistic: Array) -> tuple[float, float]:
        z = _z(statistic, nuisance)
        return z, float(2 * stdtr(df, -abs(z)))

    checks = {
        NORMALITY: (chi_square, float(fdtrc(2, df, chi_square / 2))),
        CORRELATION: two_sided(total(maker.lag(lagged) ** 2)),
    }
    if found.mean_score is not None:
        # Where the mean tells lambda too, the errors' own correlation need not agree with it.
        checks[ERRORS] = two_sided(total(found.errors * lagged))
    for name, score in tested.items():
        z, prob = two_sided(score)
        checks[name] = z, float(stdtr(df, -z)) if name in ONE_SIDED else prob

    variables = {-1: maker.fitted} | dict(enumerate(covariates.T))
    varied = {
        key: each[found.known] for key, each in variables.items() if _varies(each[found.known])
    }
    sizes, spreads = _sizes(found), {}
    for key, values in varied.items():
        scores = np.zeros(n)
        scores[found.known] = np.clip((values - values.mean()) / values.std(), -FARTHEST, FARTHEST)
        z, prob = two_sided(total(sizes * scores))
        # Sidak's (1967) allowance for the number of tests.
        prob = -np.expm1(len(varied) * np.log1p(-min(prob, 1 - 1e-12)))
        if np.isfinite(z):
            spreads[key] = Spread(z, float(prob), _covered(found, values * np.sign(z)))
    if spreads:
        checks[UNEQUAL] = max(spreads.values(), key=lambda each: abs(each.z))[:2]
    return checks, spreads, find_outliers(found.standardised[0], found.known, maker.links)


def _varies(values: Array) -> bool:
    return bool(np.ptp(values) > 1e-9 * np.abs(values).max())


def _sizes(found: Residuals) -> Array:
    """Return each set's residuals as standard scores of their size, which are zero at a gap.

    The cube root of a square is nearly normal, and scaling each set by itself, as Koenker (1981)
    does, keeps heavy tails from passing for unequal variances.
    """
    sizes = np.zeros(found.standardised.shape)
    own = np.cbrt(found.standardised.compress(found.known, axis=1) ** 2)
    own = np.minimum(
        own, own.mean(axis=1, keepdims=True) + FARTHEST * own.std(axis=1, keepdims=True)
    )
    own -= own.mean(axis=1, keepdims=True)
    sizes[:, found.known] = own / own.std(axis=1, keepdims=True)
    return sizes


def _covered(found: Residuals, values: Array) -> float:
    """Return the share of the data's residuals within their intervals, where `values` are high."""
    end = (values >= np.quantile(values, 1 - END_SHARE)) & (values > values.min())
    return float(np.mean(np.abs(found.standardised[0][found.known][end]) < OUTSIDE))


def _z(statistic: Array, nuisance: list[Array]) -> float:
    """Return the data's z-score. Arrays have a row for each set, and a column for each stretch."""
    values = np.stack([statistic, *nuisance], axis=-1)
    values = values - values[1:].mean(axis=0)
    count, simulated = len(values) - 1, values[1:].reshape(-1, values.shape[-1])
    slopes = np.linalg.lstsq(simulated[:, 1:], simulated[:, 0], rcond=1e-8)[0]
    left = values[..., 0] - values[..., 1:] @ slopes
    variance = (left[1:] ** 2).sum() / (count - 1 - len(slopes) / left.shape[1]) * (1 + 1 / count)
    # With hardly any data, the estimates can use up all of a statistic.
    return float(left[0].sum() / np.sqrt(variance)) if variance > 1e-12 else np.nan
