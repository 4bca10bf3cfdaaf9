"""Each likelihood's tilt, marginal and draws agree with numerical integration, and so each other.

The rows are independent, with normal signals, so every row's cavity is its prior.
"""

import importlib
import pkgutil
from dataclasses import dataclass, field
from functools import cache, reduce

import numpy as np
import pytest
from from_arrays import coefficients
from scipy import stats
from scipy.special import expit

import pysal_semvb.likelihoods
from pysal_semvb.engine._coefficients import given
from pysal_semvb.engine._draws import corrected, deviations
from pysal_semvb.engine._evidence import log_likelihood_at
from pysal_semvb.engine._gaussian import Approximation
from pysal_semvb.engine._latent import LatentModel
from pysal_semvb.engine._propagation import propagate
from pysal_semvb.likelihoods._absence import Absence, LogOdds
from pysal_semvb.likelihoods._bounds import BoundedGaps
from pysal_semvb.likelihoods._estimates import SurveyEstimates
from pysal_semvb.likelihoods._exact import ExactResponses
from pysal_semvb.likelihoods._likelihood import Likelihood
from pysal_semvb.likelihoods._noise import FaintNoise, Noise, Nugget
from pysal_semvb.likelihoods._scale import CurvedScale, LinkScale, Scale
from pysal_semvb.likelihoods._steps import Neighbours
from pysal_semvb.likelihoods._transform import Transform
from pysal_semvb.likelihoods.counts._bands import CountBands
from pysal_semvb.likelihoods.counts._counts import BandedCounts
from pysal_semvb.likelihoods.counts._totals import SharedTotals
from pysal_semvb.linalg._curves import Curve
from pysal_semvb.model._model import Model
from pysal_semvb.parameters._densities import HalfCauchyRatio, Normal
from pysal_semvb.parameters._hyperparameters import Variance
from pysal_semvb.parameters._parameter import Stage
from pysal_semvb.terms._field import Field
from pysal_semvb.terms._independent import Independent
from pysal_semvb.terms._term import Term

N, INF, DRAWS, LEVELS = 6, np.inf, 40_000, np.array([0.025, 0.975])
MEANS = np.array([0.3, -0.5, 1.0, 0.2, 0.8, -0.1])
VARIANCES = np.array([0.5, 0.2, 0.3, 0.6, 0.25, 0.4])
RELATIVE, NUGGET, PSI = np.array([1, 2, 0.5, 1, 3, 0.2]), 0.2, (0.4, -1.5)
# The grid's cells have the bounds among their edges.
GRID, COUNTS = np.arange(-8, 9, 0.002) + 0.001, np.arange(400)
SIGMA2 = Variance("sigma2", Normal(), stage=Stage.PROCESS)


@dataclass
class Case:
    """The package's `likelihoods`, and what an oracle needs to know of them.

    `on_grid` is the (rows, grid) likelihood of the unknown responses, and `exact` has the others.
    For counts, `chances` is (rows, grid, counts), and the gaps' counts may have a `total`.
    """

    likelihoods: list
    scale: Scale
    on_grid: np.ndarray
    exact: np.ndarray = field(default_factory=lambda: np.empty(0))
    log_constant: float = 0.0
    chances: np.ndarray | None = None
    total: int | None = None


def within(bounds):
    return 1.0 * ((bounds[0][:, None] < GRID) & (bounds[1][:, None] > GRID))


def bounded(scale=None, to_users=lambda values: values):
    bounds, y = np.array([[-INF, 0.5, -INF, 0.9], [INF, INF, 0.2, 1.3]]), np.array([1.1, -0.4])
    scale, raw = scale or Scale(np.zeros(N)), np.where(np.isinf(bounds), bounds, to_users(bounds))
    likelihoods = [BoundedGaps(raw, scale), ExactResponses(to_users(y), scale)]
    return Case([*likelihoods, Transform(to_users(y), scale)], scale, within(bounds), y)


def logged():
    case = bounded(CurvedScale(np.zeros(N), curve=Curve.of("log", np.arange(1.0, 4))), np.exp)
    case.log_constant = -case.exact.sum()
    return case


def estimated():
    bounds, scale = np.array([[-INF, 0.5, *[-INF] * 4], [INF] * N]), Scale(np.zeros(N))
    estimates, variance = np.array([0.4, 1.5, -0.2, 0.0]), np.array([0.1, 2.0, 0.01, 0.5])
    on_grid = within(bounds)
    on_grid[2:] = stats.norm.pdf(estimates[:, None], GRID, np.sqrt(variance[:, None]))
    likelihoods = [BoundedGaps(bounds, scale, 2), SurveyEstimates(estimates, variance, scale)]
    return Case(likelihoods, scale, on_grid)


def selected():
    scale, y, sign = Scale(np.zeros(N)), np.array([1.1, -0.4]), np.array([1.0, 1, -1, 0, -1, -1])
    odds = LogOdds(np.ones((N, 1)), np.linspace(-1, 1, N), fixed=PSI[1])
    absence = Absence(odds, sign, (coefficients(["psi"], 10, "psi", Stage.SELECTION),))

    def chance(values, rows):
        logit = PSI[0] + PSI[1] * (values + odds.offset[rows, None])
        return expit(sign[rows, None] * logit) ** np.abs(sign[rows, None])

    gaps = BoundedGaps(np.outer([-INF, INF], np.ones(4)), scale)
    likelihoods, of_exact = (
        [gaps, ExactResponses(y, scale), absence],
        chance(y[:, None], slice(4, N)),
    )
    return Case(likelihoods, scale, chance(GRID, slice(4)), y, np.log(of_exact).sum())


def counted(trials=INF, total=None):
    low, high = np.array([[0, 1, 0, 3, 2, 5], [trials, 9, 4, trials, 6, 5]], float)
    offset = np.full(N, 1.0 if trials == INF else -1.0)
    group = np.where(np.arange(N) < 5 * (total is not None), 0, -1)
    sums = np.array([total] * (total is not None), float)
    bands = CountBands(np.full(N, trials), offset, low, high, group, sums)
    likelihoods = [BandedCounts(bands, MEANS, int(total is None), 5)]
    likelihoods += [SharedTotals(bands, MEANS)] * len(sums)
    eta = GRID[:, None] + offset[0]
    own = stats.poisson(np.exp(eta)) if trials == INF else stats.binom(trials, expit(eta))
    in_band = (low[:, None] <= COUNTS) & (high[:, None] >= COUNTS)
    chances = own.pmf(COUNTS) * in_band[:, None]
    scale = LinkScale(offset, inverse_link=np.exp if trials == INF else expit)
    return Case(likelihoods, scale, chances.sum(axis=2), chances=chances, total=total)


CASES = {
    "bounds": bounded,
    "log": logged,
    "estimates": estimated,
    "absence": selected,
    "poisson": counted,
    "binomial": lambda: counted(12.0),
    "totals": lambda: counted(total=22),
}


def integrate(case, variances):
    """Return the log likelihood, the responses' masses on the grid, and the data with theirs."""
    unknown, sds = len(case.on_grid), np.sqrt(variances)
    priors = 0.002 * stats.norm.pdf(GRID, MEANS[:unknown, None], sds[:unknown, None])
    of_exact = stats.norm.logpdf(case.exact, MEANS[unknown:], sds[unknown:]).sum()
    masses = priors * case.on_grid
    log_mass = np.log(masses.sum(axis=1))
    if case.chances is None:
        data = case.scale.expected(GRID), masses
    else:
        alone, weights = np.einsum("ig,igk->ik", priors, case.chances), np.ones((N, len(COUNTS)))
        for row in range(5 * (case.total is not None)):
            others = reduce(np.convolve, np.delete(alone[:5], row, axis=0))
            weights[row] = np.pad(others[case.total :: -1], (0, len(COUNTS) - case.total - 1))
            log_mass[row] = np.log(alone[row] @ weights[row]) / 5
        masses, data = (
            priors * np.einsum("igk,ik->ig", case.chances, weights),
            (COUNTS, alone * weights),
        )
    return log_mass.sum() + of_exact + case.log_constant, masses, data


def describe(values, masses):
    """Return each row's mean, sd and quantiles."""
    masses = masses / masses.sum(axis=1, keepdims=True)
    mean = masses @ values
    ends = [values[(masses.cumsum(axis=1) >= level).argmax(axis=1)] for level in LEVELS]
    return np.array([mean, np.sqrt(masses @ values**2 - mean**2), *ends])


@cache
def solved(name, noisy):
    """Return a case's approximation, EP's fixed point, and what `integrate` gives."""
    case, term = CASES[name](), Term("own", [Independent(N, VARIANCES)], [np.arange(N)], SIGMA2)
    if noisy:
        noise = Noise(Nugget("nugget", HalfCauchyRatio(), SIGMA2, N), RELATIVE)
        case.likelihoods.insert(1, noise)
    model = Model(
        coefficients(["x"], 10), Field([term], MEANS[:, None]), case.likelihoods, case.scale
    )
    theta = np.r_[1.0, 0.0, [np.log(NUGGET)] * noisy, PSI[0]][: model.layout.size]
    approximation = Approximation(
        LatentModel(model), theta, given(theta[model.layout.coefficients])
    )
    found = propagate(approximation, slack=1e-8, keep_values=True)
    return approximation, found, integrate(case, VARIANCES + noisy * NUGGET * RELATIVE)


def assert_close(found, expected, limit):
    """Compare rows of means, sds and any quantiles, in sd."""
    expected = expected[: len(found), : found.shape[1]]
    np.testing.assert_allclose((found - expected) / expected[1], 0, atol=limit)


every_case = pytest.mark.parametrize(
    ("name", "noisy"), [(name, noisy) for name in CASES for noisy in (False, True)]
)


@every_case
def test_the_tilt_gives_the_likelihood_and_the_responses_moments(name, noisy):
    approximation, found, (log_likelihood, masses, _) = solved(name, noisy)
    # A total is the one likelihood that links rows, so that EP is not exact.
    limit = 0.1 if name == "totals" else 1e-4
    own = log_likelihood_at(approximation.latent, found.theta, found.sites)
    assert found.settled and own == pytest.approx(log_likelihood, abs=limit)
    mean, variance = found.values.tilted.table[:2]
    assert_close(np.array([mean, np.sqrt(variance)]), describe(GRID, masses), limit)


@every_case
def test_the_marginal_is_the_integrals(name, noisy):
    approximation, found, (_, masses, data) = solved(name, noisy)
    model, limit = approximation.model, 0.02
    marginals = model.family.marginals(model.scale, [found.values.tilted], np.ones(1))
    imputed, expected = marginals.summaries(LEVELS)[0], describe(*data)
    # The responses behind a total take the rest of it for normal, but its counts do not.
    moments = np.array([imputed.mean, np.sqrt(imputed.variance)])
    assert_close(moments, describe(GRID, masses), 0.1 if name == "totals" else limit)
    mean, lower, upper, sd = imputed.in_users_units(model.scale, 0.95)[:, : model.n_gaps]
    assert_close(np.array([mean, sd]), expected, limit)
    # A count's end is a whole number, which an error of a little mass can move.
    (values, masses), gaps = data, slice(model.n_gaps)
    masses, slack = (
        masses[gaps] / masses[gaps].sum(axis=1, keepdims=True),
        limit * expected[1, gaps],
    )
    for level, ends in zip(LEVELS, (lower, upper), strict=True):
        assert (np.vecdot(masses, values < (ends - slack)[:, None]) < level + limit / 10).all()
        assert (np.vecdot(masses, values <= (ends + slack)[:, None]) > level - limit / 10).all()
    above = marginals.chances_above(np.resize(expected[0], N), smooth=False)[gaps]
    np.testing.assert_allclose(
        above, np.vecdot(masses, values > expected[0, gaps, None]), atol=limit / 4
    )


@every_case
@pytest.mark.slow
def test_the_draws_follow_the_integral(name, noisy):
    approximation, found, (_, masses, data) = solved(name, noisy)
    latent, rng = approximation.latent, np.random.default_rng(0)
    count = DRAWS if name != "totals" else DRAWS // 4
    with approximation.gaussian(found.sites) as gaussian:
        responses = approximation.responses(gaussian)
        *_, signal, y = deviations(approximation, gaussian, responses, count, rng)
    state = np.tile(found.theta, (count, 1)), signal + gaussian.signal[:, -1], y + responses[:, -1]
    neighbours = Neighbours(latent.precision, 0, *[latent.model.n_unknown] * 2)
    draws = corrected(latent, neighbours, gaussian.factors.precision, *state, rng, True)
    for own, expected in [(draws.y, describe(GRID, masses)), (draws.data, describe(*data))]:
        # Four standard errors of the sd of a distribution whose kurtosis is up to 37.
        assert_close(np.array([own.mean(axis=0), own.std(axis=0)]), expected, 12 / np.sqrt(count))


def test_the_cases_hold_every_likelihood_of_the_package():
    package = pysal_semvb.likelihoods
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        importlib.import_module(module.name)

    def leaves(kind):
        return {leaf for each in kind.__subclasses__() for leaf in leaves(each)} or {kind}

    models = [solved(name, True)[0].model for name in CASES]
    found = {type(each) for model in models for each in model.likelihoods}
    # No fit has faint noise. Leave-one-out adds it, and its tests hold it to dense algebra.
    assert found == leaves(Likelihood) - {FaintNoise}
