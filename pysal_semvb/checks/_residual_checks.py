"""Score tests on the residuals, each set against its distribution under the fitted model.

What estimating lambda, sigma² and any nugget takes from a statistic is regressed out of it. That
takes sparse filters, so a model with random terms, shared units or a CAR has `_term_checks.py`.
"""

import numpy as np
from scipy import sparse
from scipy.special import fdtrc, stdtr

from .._types import Array
from ..model._model import Model
from ..record._fit import Fit
from ._check_results import CORRELATION, ERRORS, NORMALITY, NUGGET, SERIAL, Checks, z_score
from ._outliers import find_outliers
from ._residuals import ResidualMaker
from ._spreads import find_spreads
from ._term_checks import DrawnShocks, check_terms

# Simulated sets: this many values in all, within limits.
AFFORDABLE_VALUES, FEWEST_DRAWS, MOST_DRAWS = 5e4, 8, 500
# A large map has few draws, so its variances are summed over stretches of it, each a sample in its
# own right. Together they give this many samples.
SAMPLES = 96
# For a plot, enough for each residual's sd to be right to a few per cent.
PLOT_VALUES, FEWEST_PLOT_DRAWS, MOST_PLOT_DRAWS = 3e6, 32, 500
# A variance cannot be negative.
ONE_SIDED = {NUGGET}


def _maker(model: Model, fit: Fit) -> ResidualMaker:
    # A seed of its own, so that the checks do not vary with the fit's.
    return ResidualMaker(model, fit, np.random.default_rng(0))


def standardised_residuals(model: Model, fit: Fit) -> Array:
    """Return each unit's residual, in the model's order. A gap's is zero, or rests on a draw."""
    if not model.is_filtered:
        return DrawnShocks(model, fit).residuals
    count = int(np.clip(PLOT_VALUES / model.n, FEWEST_PLOT_DRAWS, MOST_PLOT_DRAWS))
    return _maker(model, fit)(count).standardised[0]


def check_residuals(model: Model, fit: Fit, covariates: Array) -> Checks:
    """Return the checks that suit the model, with the spreads by the (n, c) `covariates`."""
    if model.is_filtered:
        return _check_by_filters(model, fit, covariates).with_spreads()
    checks = check_terms(model, fit, covariates).with_spreads()
    estimated = {NUGGET: model.noise.parameters}
    tests = {name: each for name, each in checks.tests.items() if not estimated.get(name)}
    return checks._replace(tests=tests)


def _check_by_filters(model: Model, fit: Fit, covariates: Array) -> Checks:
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
    of_noise = found.pulls**2 * maker.relative
    nuisance += [total(of_noise * each.covariate) for each in model.noise.slopes]
    # Each further score is a nuisance if the model estimates its parameter, and otherwise a test.
    further = [(NUGGET, total(of_noise), model.noise.parameters, True)]
    n_terms = len(model.in_signal)
    for own, each in zip(in_time, times, strict=True):
        # A term beside the process uses up one of its contrasts between periods.
        further.insert(0, (SERIAL, total(own), each.hyperparameters, each.size > n_terms))
    nuisance += [score for _, score, estimated, _ in further if estimated]
    tested = {name: score for name, score, estimated, can in further if can and not estimated}
    df = n_stretches * (count - 1) - len(nuisance) - 1
    shape = [total(squares * found.standardised), total(squares**2)]
    chi_square = sum(z_score(moment, [*nuisance, total(squares)]) ** 2 for moment in shape)
    lagged = maker.lag(found.errors)

    def two_sided(statistic: Array) -> tuple[float, float]:
        z = z_score(statistic, nuisance)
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

    spreads = find_spreads(
        found.standardised,
        found.known,
        maker.fitted,
        covariates,
        lambda sizes, scores: two_sided(total(sizes * scores)),
    )
    return Checks(checks, spreads, find_outliers(found.standardised[0], found.known, maker.links))
