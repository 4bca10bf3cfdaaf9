"""Maximum likelihood with sampling errors, or a nugget (Wijayawardhana et al., arXiv 2403.17257).

The engine's evidence, at the best beta, is the profile likelihood. The integrator surveys it, and
a local search finishes in (level, t, log sigma²), where a nugget of zero is an ordinary bound.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.optimize import LinearConstraint, minimize
from scipy.special import ndtri

from ..._types import Array
from ..._warnings import IdentificationWarning
from ...engine._coefficients import flat, maximised
from ...engine._evidence import Evidence, log_likelihood_at
from ...engine._fit import MOST_ITERATIONS, impute_under
from ...engine._latent import LatentModel
from ...engine._other_posteriors import centred_on
from ...engine._starts import starts
from ...integrator._integrate import integrate
from ...integrator._nodes import Node, Request
from ...integrator._rule import Chart, Rule
from ...likelihoods._estimates import SurveyEstimates
from ...likelihoods._noise import LEAST_LEVEL, Noise
from ...model._model import Model
from ...parameters._layout import Layout
from ...parameters._links import to_lambda
from ...parameters._maps import Parameters
from ...record._comparison import check_second_peak
from ...record._fit import Fit, Run
from ...record._posterior import Gaussian, Mixture, Posterior, balanced_scores
from ._maximum_likelihood import LEAST_CURVATURE, fit_plain_likelihood

# The survey's tolerance, and the share of its points at each end of the level that are thin.
SURVEY_TOLERANCE, THIN_SHARE = 0.03, 0.01
# A nugget this many times sigma² is as good as no process, and more would cost digits.
HIGHEST_KAPPA = 1e6
# The search keeps within this many of the survey's sd, and stops at this gain in the logarithm.
SEARCH_REACH, LEAST_GAIN = 10.0, 1e-8
# The step of the gradient's differences, in the same sd.
STEP = 3e-3
# Points that stand for the estimates' spread.
POINTS = 2000
# The search stops about this near to an end.
ZERO_LEVEL = 1e-6
# A 95% profile interval is two standard errors long each way, if those can be trusted.
PROFILE_DROP, MISLEADING_SD = 1.92, 5.0
# With a larger sd of its entry in theta, a parameter is about one sd from the end of its range.
VAGUE_SD = 1.0
# The t of lambda = -0.99 and 0.99, which stand for the ends of its range.
ENDS = np.array([-2.0, 2.0])


@dataclass(frozen=True)
class CutNormal:
    """The estimates' normal distribution, with the nugget's level in log kappa's place.

    A level below zero counts as zero, so the estimate may lie at that end.
    """

    normal: Gaussian
    place: int
    pivot: float

    def _to_theta(self, points: Array) -> Array:
        level = np.maximum(points[..., self.place], LEAST_LEVEL)
        thetas = points.copy()
        thetas[..., self.place] = np.log(self.pivot * np.expm1(level))
        return thetas

    def maximum(self) -> tuple[Array, Array]:
        """Return theta's estimate, and its covariance by the delta method."""
        root = self.normal.root.copy()
        root[self.place] /= -np.expm1(-max(self.normal.mean[self.place], LEAST_LEVEL))
        return self._to_theta(self.normal.mean), root @ root.T

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return self._to_theta(self.normal.draw(size, rng))

    def mixture(self, layout: Layout) -> Mixture:
        scores = balanced_scores(POINTS, layout.size, np.random.default_rng(0))
        weights, within = np.full(len(scores), 1 / len(scores)), np.zeros((layout.size,) * 2)
        return Mixture(weights, self._to_theta(self.normal.place(scores)), within)

    def quantiles(self, parameters: Parameters, levels: Array) -> Array:
        theta, covariance = self.maximum()
        matrix, centre = parameters.linear.matrix, parameters.linear(theta)
        moves = ndtri(levels)[:, None] * np.sqrt(np.vecdot(matrix @ covariance, matrix))
        # The nugget's interval is symmetric in log(nugget + pivot sigma²), and is cut at zero.
        ratio = 1 + self.pivot / np.exp(theta[self.place])
        grown = 1 + ratio * np.expm1(np.minimum(moves[:, self.place] / ratio, 100))
        moves[:, self.place] = np.log(grown, out=np.full(len(grown), -np.inf), where=grown > 0)
        return centre + moves


class Profile:
    """The profile likelihood, at points of any nugget's level, t, log sigma² and the rest."""

    def __init__(self, evidence: Evidence, noise: Noise | None) -> None:
        self.evidence, self.noise, layout = evidence, noise, evidence.latent.layout
        first = () if noise is None else (noise.nugget,)
        self.places = layout.places(
            sorted(layout.hyperparameters, key=lambda own: own not in first)
        )

    def points(self, thetas: Array) -> Array:
        """Return the points of a stack of theta."""
        points = thetas[:, self.places]
        if self.noise is not None:
            points[:, 0] = self.noise.level(points[:, 0])
        return points

    def thetas(self, points: Array) -> Array:
        """Invert that, with beta at zero."""
        thetas = np.zeros((len(points), self.evidence.latent.layout.size))
        thetas[:, self.places] = points
        if self.noise is not None:
            thetas[:, self.places[0]] = self.noise.log_kappa(points[:, 0])
        return thetas

    def __call__(self, points: Array) -> tuple[Array, Array, Array]:
        """Return the heights, the gradients, and theta with the best beta."""
        found = self.evidence.fixed_points(self.thetas(points), lambda _: maximised)
        gradients = np.array([each.gradient[self.places] for each in found])
        if self.noise is not None:
            gradients[:, 0] /= -np.expm1(-np.maximum(points[:, 0], LEAST_LEVEL))
        heights, thetas = zip(*((each.height, each.theta) for each in found), strict=True)
        return np.array(heights), gradients, np.array(thetas)


def fit_maximum_likelihood(model: Model, run: Run) -> Fit:
    """Return the estimates, with their asymptotic distribution as the posterior."""
    if model.has_closed_form:
        return fit_plain_likelihood(model, run)
    noise, layout = next(iter(model.every(Noise)), None), model.layout
    first, latent = starts(model, run), LatentModel(model)
    profile = Profile(Evidence(latent, run), noise)
    thetas, heights, rule = _survey(profile.evidence, first)
    points = profile.points(thetas)
    root = Chart.of(points, rule.weights).root
    searches = [_search(profile, Chart(points[j], root)) for j in _rivals(points, heights, rule)]
    top, best, found = max(searches, key=lambda each: each[0])
    normal = _asymptotic(profile, best, root)
    posterior: Posterior = normal
    theta, covariance = normal.mean, normal.root @ normal.root.T
    if noise is not None:
        posterior = cut = CutNormal(normal, profile.places[0], noise.pivot)
        theta, covariance = cut.maximum()
    imputation = centred_on(theta, model, impute_under(model, posterior, run))
    fit = Fit(posterior, imputation, theta[None], maximum=(theta, covariance))
    fit.log_likelihood = log_likelihood_at(latent, theta)
    drops = top - np.r_[heights, _without_process(profile, model.rows.n_known - model.n_fixed)]
    _check_width_of_lambda(model, fit, np.r_[thetas[:, layout.t], ENDS][drops < PROFILE_DROP])
    _check_term_parameters(model, fit, thetas[drops[: len(thetas)] < PROFILE_DROP])
    if len(tops := sorted(_tops(heights, rule), key=lambda j: thetas[j, layout.t])) > 1:
        # The climbs did not meet, so a valley lies between each two.
        peaks = np.column_stack([heights[tops], np.full(len(tops), -np.inf)]).ravel()
        check_second_peak(model, fit, thetas[tops, layout.t].repeat(2), peaks)
    if noise is not None and best[0] < ZERO_LEVEL:
        fit.notes.append("The nugget's estimate is zero, the end of its range.")
    if not (found and profile.evidence.accurate):
        bayesian = model.kind.estimator()
        fit.fail(f"the likelihood's maximum was not found. Use a larger epsilon, or {bayesian}.")
    return fit


def _survey(evidence: Evidence, first: list[tuple[Array, Array]]) -> tuple[Array, Array, Rule]:
    """Return many theta where the profile is high, its heights there, and their rule.

    The default prior keeps the survey within bounds, and is then taken out again.
    """
    coordinates, prior = evidence.coordinates, evidence.latent.model.prior

    def weighted(requests: list[Request]) -> list[Node]:
        points = np.array([each.point for each in requests])
        found = evidence.fixed_points(coordinates(points), lambda _: maximised)
        priors, slopes = prior.evaluate(coordinates(points))
        return [
            Node(point, *coordinates.pull_back(point, each.height + value, each.gradient + slope))
            for point, each, value, slope in zip(points, found, priors, slopes, strict=True)
        ]

    integral = integrate(weighted, first, SURVEY_TOLERANCE, MOST_ITERATIONS)
    points = integral.rule.points()[0]
    thetas = coordinates(points)
    heights = integral.heights - coordinates.log_jacobian(points) - prior.evaluate(thetas)[0]
    return thetas, heights, integral.rule


def _tops(heights: Array, rule: Rule) -> list[int]:
    """Return the highest point of each basin."""
    ends = np.cumsum([0, *(len(patch.weights) for patch in rule.patches)])
    return [start + int(heights[start:stop].argmax()) for start, stop in pairwise(ends)]


def _rivals(points: Array, heights: Array, rule: Rule) -> list[int]:
    """Return starts for the search. Either variance may be zero, where the survey thins out."""
    high = np.flatnonzero(heights > heights.max() - PROFILE_DROP)
    ends = high[[points[high, 0].argmin(), points[high, 0].argmax()]]
    outer = np.quantile(points[:, 0], [THIN_SHARE, 1 - THIN_SHARE])
    return [*_tops(heights, rule), *ends[np.array([-1, 1]) * (points[ends, 0] - outer) > 0]]


def _search(profile: Profile, chart: Chart) -> tuple[float, Array, bool]:
    """Climb from the chart's centre. Return the height, the point, and whether it is a maximum."""
    start = profile(chart.centre[None])[0][0]

    def cost(scores: Array) -> tuple[float, Array]:
        heights, gradients, _ = profile(chart.place(scores[None]))
        return start - heights[0], -gradients[0] @ chart.root

    # The root is triangular, so the level depends on the first score alone.
    limits = np.tile([-SEARCH_REACH, SEARCH_REACH], (len(chart.centre), 1))
    if profile.noise is not None:
        levels = np.array([0, profile.noise.level(np.log(HIGHEST_KAPPA))])
        limits[0] = (levels - chart.centre[0]) / chart.root[0, 0]
    # As bounds, older SciPy would warn whenever rounding carried a step past one.
    box = LinearConstraint(np.eye(len(limits)), *limits.T)
    found = minimize(
        cost, 0 * chart.centre, jac=True, method="SLSQP", constraints=box, tol=LEAST_GAIN
    )
    return float(start - found.fun), chart.place(found.x.clip(*limits.T)), bool(found.success)


def _asymptotic(profile: Profile, best: Array, root: Array) -> Gaussian:
    """Return the estimates' normal distribution, from the observed information."""
    steps, centre, count = STEP * root.T, best.copy(), len(best)
    if profile.noise is not None:
        centre[0] = max(centre[0], steps[0, 0])
    _, gradients, thetas = profile(np.vstack([centre + steps, centre - steps]))
    information = np.linalg.solve(2 * steps, gradients[count:] - gradients[:count])
    sizes, axes = np.linalg.eigh((information + information.T) / 2)
    spread = axes / np.sqrt(np.maximum(sizes, LEAST_CURVATURE))
    (at_best,) = profile.evidence.fixed_points(profile.thetas(best[None]), lambda _: flat)
    mean, beta = at_best.theta, profile.evidence.latent.layout.beta
    whole = np.zeros((len(mean), len(mean)))
    mean[profile.places], whole[profile.places, -count:] = best, spread
    whole[beta, -count:] = (
        np.linalg.solve(2 * steps, thetas[:count, beta] - thetas[count:, beta]).T @ spread
    )
    whole[beta, :-count] = at_best.root
    return Gaussian(mean, whole)


def _without_process(profile: Profile, observed: int) -> Array:
    """Return the profile's heights at the `ENDS`, with all variance in the noise.

    If noise alone fits the errors, any lambda does. The survey's prior keeps it from that corner.
    """
    others = [0.0] * (len(profile.places) - 2 - (profile.noise is not None))
    points = np.array([[t, -np.log(HIGHEST_KAPPA), *others] for t in ENDS])
    if profile.noise is None:
        return profile(points)[0]
    points = np.column_stack([np.full(2, profile.noise.level(np.log(HIGHEST_KAPPA))), points])
    # The slope in log sigma² is (sum of squares / sigma² - observed) / 2, so one step is exact.
    # With sampling errors it falls short, which can only hold a warning back.
    points[:, 2] += np.log1p(2 * profile(points)[1][:, 2] / observed)
    return profile(points)[0]


def _check_width_of_lambda(model: Model, fit: Fit, plausible: Array) -> None:
    """Warn if the plausible t have a far wider range than the standard error shows."""
    assert fit.maximum is not None
    (theta, covariance), place = fit.maximum, model.layout.t
    plausible = np.r_[plausible, theta[place]]
    if np.abs(plausible - theta[place]).max() > MISLEADING_SD * np.sqrt(covariance[place, place]):
        low, high = to_lambda(np.array([plausible.min(), plausible.max()])) / model.process.radius
        noise = "sampling errors" if model.every(SurveyEstimates) else "panel's other parameters"
        noise = "nugget" if model.every(Noise) else noise
        fit.warnings.append(
            IdentificationWarning(
                f"The data can hardly tell the {noise} from the process: {model.kind.parameter} "
                f"from {low:.2g} to {high:.2g} fits about as well, far beyond what the standard "
                f"errors show. {model.kind.estimator()} allows for that."
            )
        )


def _check_term_parameters(model: Model, fit: Fit, plausible: Array) -> None:
    """Warn of a random term's parameters that lie too near an end for their standard errors."""
    assert fit.maximum is not None
    (theta, covariance), layout = fit.maximum, model.layout
    values = model.parameters.natural(np.vstack([plausible, theta])).T
    places = layout.places(own for term in model.terms[1:] for own in term.parameters)
    ranges = [
        f"{layout.names[place]} from {values[place].min():.2g} to {values[place].max():.2g}"
        for place in places[covariance[places, places] > VAGUE_SD**2]
    ]
    message = (
        "A random term's estimates are at or near the end of their range, where standard errors "
        f"and intervals mean little. These fit about as well: {'; '.join(ranges)}. Leave out a "
        f"term whose variance is zero, or use {model.kind.estimator()}, which allows for that."
    )
    fit.warnings += [IdentificationWarning(message)] * bool(ranges)
