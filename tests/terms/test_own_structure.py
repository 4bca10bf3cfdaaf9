"""A structure that the package lacks, in a model with two terms and several rows for each unit."""

import cases
import numpy as np
import oracles
import pytest
from from_arrays import coefficients, run
from scipy import sparse, stats
from scipy.linalg import toeplitz
from scipy.special import ndtr, softmax

from pysal_semvb.engine._fit import fit_default
from pysal_semvb.likelihoods._bounds import BoundedGaps
from pysal_semvb.likelihoods._exact import ExactResponses
from pysal_semvb.likelihoods._noise import Noise, Nugget
from pysal_semvb.likelihoods._scale import Scale
from pysal_semvb.model._model import Model
from pysal_semvb.parameters._densities import ExponentialSd
from pysal_semvb.parameters._hyperparameters import Correlation, Variance
from pysal_semvb.parameters._parameter import Stage
from pysal_semvb.record._fit import draw_responses
from pysal_semvb.terms._field import Field
from pysal_semvb.terms._simultaneous import Simultaneous
from pysal_semvb.terms._structure import Structure
from pysal_semvb.terms._term import Term


class SecondOrder(Structure):
    """A stationary AR(2) with shocks of variance one, by its two partial autocorrelations."""

    def __init__(self, size):
        self.size, self.hyperparameters = size, (Correlation("first"), Correlation("second"))

    def pieces(self):
        def band(lag, trimmed):
            diagonal = np.pad(np.ones(self.size - lag - 2 * trimmed), trimmed)
            upper = sparse.diags_array(diagonal, offsets=lag)
            return upper + upper.T if lag else upper

        return [band(0, 0), band(0, 1), band(0, 2), band(1, 0), band(1, 1), band(2, 0)]

    def weights(self, first, second):
        a, b = first * (1 - second), second
        return np.array([1, a**2, b**2, -a, a * b, -b])

    def log_determinant(self, first, second):
        return np.log(1 - first**2) + 2 * np.log(1 - second**2)


W, PERIODS, N, GAPS, BETA_SD = cases.rook(4).full()[0], 30, 170, 20, 3.0
RNG = np.random.default_rng(0)
UNIT, PERIOD = RNG.integers(16, size=N), RNG.integers(PERIODS, size=N)
X = np.column_stack([np.ones(N), RNG.normal(size=N)])
# What takes the coefficients, the units' values and the periods' to the rows.
DESIGN = np.hstack([X, np.eye(16)[UNIT], np.eye(PERIODS)[PERIOD]])
NAMES = ("one", "x", "lambda", "sigma2", "nugget", "first", "second", "in time")


def prior_covariance(lam, sigma2, first, second, in_time):
    """That of the coefficients and of both terms. The AR(2)'s is by the Yule-Walker equations."""
    correlations = [1, first]
    while len(correlations) < PERIODS:
        correlations.append(first * (1 - second) * correlations[-1] + second * correlations[-2])
    covariance = BETA_SD**2 * np.eye(DESIGN.shape[1])
    covariance[2:18, 2:18] = oracles.covariance(W, lam, sigma2)
    covariance[18:, 18:] = in_time * toeplitz(correlations) / (1 - first**2) / (1 - second**2)
    return covariance


Y = DESIGN @ np.linalg.cholesky(prior_covariance(0.5, 0.6, 0.6, -0.4, 0.5)) @ RNG.normal(size=48)
Y += 0.5 * RNG.normal(size=N)
SEEN, GRAM = DESIGN[GAPS:], DESIGN[GAPS:].T @ DESIGN[GAPS:]


def dense(values):
    """Return the log posterior of the hyperparameters, and the moments of all the latent values."""
    lam, sigma2, nugget, *of_time = values
    prior = prior_covariance(lam, sigma2, *of_time)
    covariance = np.linalg.inv(np.linalg.inv(prior) + GRAM / nugget)
    mean = covariance @ (Y[GAPS:] @ SEEN) / nugget
    deviance = Y[GAPS:] @ (Y[GAPS:] - SEEN @ mean) / nugget + len(SEEN) * np.log(2 * np.pi * nugget)
    deviance += np.linalg.slogdet(prior)[1] - np.linalg.slogdet(covariance)[1]
    # The correlations are uniform, and the sds exponential.
    sds = np.sqrt([sigma2, nugget, of_time[-1]])
    return -deviance / 2 - 3 * np.log(2) - (sds + np.log(2 * sds)).sum(), mean, covariance


@pytest.fixture(scope="module")
def model():
    sd, scale = ExponentialSd(1.0), Scale(np.zeros(N))
    sigma2 = Variance("sigma2", sd, stage=Stage.PROCESS)
    space = Simultaneous(sparse.csr_array(W), Correlation("lambda", stage=Stage.PROCESS))
    terms = [
        Term("space", [space], [UNIT], sigma2),
        Term("time", [SecondOrder(PERIODS)], [PERIOD], Variance("in time", sd)),
    ]
    likelihoods = [
        BoundedGaps(np.outer([-np.inf, np.inf], np.ones(GAPS)), scale),
        ExactResponses(Y[GAPS:], scale),
        Noise(Nugget("nugget", sd, sigma2, N - GAPS), np.ones(N)),
    ]
    return Model(coefficients(NAMES[:2], BETA_SD), Field(terms, X), likelihoods, scale)


def test_theta_follows_the_models_lists(model):
    assert model.layout.names == NAMES


def test_the_evidence_its_gradient_and_the_latent_values_equal_dense_algebra(model):
    evidence, point = cases.evidence_of(model), np.array([0.5, 0.2, -0.3, 0.6, -0.4, 0.1])

    def natural(at):
        return model.parameters.natural(evidence.coordinates(at))[2:]

    def expected(at):
        volume = np.linalg.slogdet(oracles.finite_gradient(natural, at, 1e-4))[1]
        # The package's correlations stop a hair short of their bounds.
        return dense(natural(at))[0] + volume - 3 * np.log(1 - 1e-5)

    node, (_, mean, covariance) = cases.node_at(evidence, point), dense(natural(point))
    assert node.height == pytest.approx(expected(point), abs=1e-6)
    slopes = oracles.finite_gradient(expected, point, 3e-4)
    np.testing.assert_allclose(node.gradient, slopes, atol=1e-4)
    values = node.state.values
    np.testing.assert_allclose(np.r_[node.state.theta[:2], values.shared.means], mean, atol=1e-9)
    np.testing.assert_allclose(values.shared.variances, covariance.diagonal()[2:], rtol=1e-8)
    of_gaps = np.vecdot(DESIGN[:GAPS] @ covariance, DESIGN[:GAPS]) + natural(point)[2]
    np.testing.assert_allclose(values.tilted.table[:2], [DESIGN[:GAPS] @ mean, of_gaps], rtol=1e-8)


def importance_sample(size=40_000):
    """Return weights, and draws of the parameters, of both terms' values and of the gaps."""
    rng, is_variance = np.random.default_rng(1), np.array([0, 1, 1, 0, 0, 1], bool)
    centre, spread = np.array([0, -1, -1, 0, 0, -1.0]), np.eye(6) / 4
    for count in (*[size // 10] * 4, size):
        proposal = stats.multivariate_t(centre, 1.3 * spread, df=6, seed=rng)
        points = proposal.rvs(count).clip(-7, 7)
        values = np.where(is_variance, np.exp(points), np.tanh(points / 2))
        heights, means, covariances = map(np.array, zip(*map(dense, values), strict=True))
        volumes = np.log(np.where(is_variance, values, (1 - values**2) / 2)).sum(axis=1)
        weights = softmax(heights + volumes - proposal.logpdf(points))
        centre, spread = weights @ points, np.cov(points.T, aweights=weights)
    latent = means + (np.linalg.cholesky(covariances) @ rng.normal(size=(size, 48, 1)))[..., 0]
    gaps = latent @ DESIGN[:GAPS].T + np.sqrt(values[:, 2:3]) * rng.normal(size=(size, GAPS))
    return weights, np.hstack([latent[:, :2], values]), latent[:, 2:], gaps


@pytest.mark.slow
def test_the_whole_fit_agrees_with_importance_sampling(model):
    fit, (weights, parameters, values, gaps) = fit_default(model, run()), importance_sample()
    assert fit.converged and not fit.warnings and 1 / (weights @ weights) > 5000
    levels = ndtr(np.arange(-1.0, 2))
    low, median, high = np.quantile(parameters, levels, 0, weights=weights, method="inverted_cdf")
    found = model.parameters.link(fit.posterior.quantiles(model.parameters, levels))
    np.testing.assert_allclose(2 * (found[1] - median) / (high - low), 0, atol=0.08)
    np.testing.assert_allclose(found[2] - found[0], high - low, rtol=0.06)

    terms, imputed = [*fit.imputation.terms.values()], fit.imputation.imputed
    drawn = draw_responses(fit.imputation.completer, model, 10_000, np.random.default_rng(0))[1]
    for mean, sd, draws in [
        (*(np.concatenate([term[part] for term in terms]) for part in (0, 1)), values),
        (imputed.mean, np.sqrt(imputed.variance), gaps),
        (drawn.mean(axis=0), drawn.std(axis=0), gaps),
    ]:
        true_sd = np.sqrt(weights @ (draws - weights @ draws) ** 2)
        np.testing.assert_allclose((mean - weights @ draws) / true_sd, 0, atol=0.06)
        np.testing.assert_allclose(sd, true_sd, rtol=0.06)
