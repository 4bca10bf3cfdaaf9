"""Lists the terms and the likelihoods that a problem's options stand for."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..._types import Array
from ...likelihoods._bounds import BoundedGaps
from ...likelihoods._estimates import SurveyEstimates
from ...likelihoods._exact import ExactResponses
from ...likelihoods._likelihood import Likelihood
from ...likelihoods._noise import Noise, NoiseSlope, Nugget, SeparateNugget
from ...likelihoods._scale import CurvedScale, LearnedScale, LinkScale, Scale
from ...likelihoods._transform import Shape, Tail, Transform
from ...likelihoods.counts._counts import BandedCounts
from ...likelihoods.counts._totals import SharedTotals
from ...model._model import Model, Rows
from ...parameters._densities import HalfCauchyRatio, Normal
from ...parameters._hyperparameters import Variance
from ...parameters._links import from_lambda
from ...parameters._parameter import Stage
from ...terms._conditional import Conditional
from ...terms._field import Field
from ...terms._process import Process
from ...terms._serial import Serial
from ...terms._simultaneous import Simultaneous
from ...terms._term import Term
from .._map import Cells
from .._priors import Priors
from .._problem import SHAPE_NAMES, Problem
from ..columns._size_limits import refusal_of_factor
from ._parameters import absence, coefficients, correlation, sigma2_prior, variance_prior
from ._random import first_variance, odds_term, random_term, started
from ._rough import first_phi, inverse_link
from ._working import WorkingData

# An exact estimate gets this standard error, in residual sd. EP could not take a smaller site out
# of its marginal again.
LEAST_SE = 1e-3
# The noise that a start's responses are given, in the same units.
JITTER = 0.05
STRUCTURES = {"sar": Simultaneous, "car": Conditional}


def build_model(problem: Problem, priors: Priors) -> Model:
    """Return the model, with factors of its own."""
    working = WorkingData(problem, priors)
    problem, rough = working.problem, working.unit_means.without_effects(working.residuals)
    if problem.is_indirect:  # Stand-ins for counts may fit their trend perfectly.
        rough = rough + JITTER * np.cos(np.arange(len(rough)) ** 2)
    # The plain model gives a start only where it is all that is random.
    is_plain = not problem.has_shared_terms and problem.structure == "sar"
    n_known = int(problem.informative.sum())
    rows = Rows(working.order, working.position, n_known, rough[: len(rough) * is_plain])

    process = _process(working, rough)
    terms = [process, *working.unit_means.terms(working.y, working.y_centre)]
    terms += [random_term(working, each, process) for each in problem.random]
    scale = _scale(working, terms)
    likelihoods = _normal(working, scale) if problem.counts is None else _counts(working)
    if problem.nugget is not None:
        likelihoods.append(_noise(working, problem.nugget, process, n_known))
    if problem.mechanism is not None:
        likelihoods.append(selection := absence(working, problem.mechanism))
        terms += [odds_term(working, each, process, selection) for each in problem.selection_terms]
    limits = problem.origin.max_factor_gb, refusal_of_factor(problem)
    field = Field(terms, working.x, *limits, _local_sums(working))
    return Model(coefficients(working, process), field, likelihoods, scale, rows)


def _process(working: WorkingData, rough: Array) -> Process:
    problem, radius = working.problem, working.problem.weights.radius
    lam = correlation(
        working, problem.process.parameter, "logit_lambda", "t", Stage.PROCESS, radius
    )
    variance = Variance("sigma2", sigma2_prior(working), working.sd, "log_sigma2", Stage.PROCESS)
    variance.start_at(first_variance(working))
    # In one period, the rows are the units, unless they share them.
    times, w, levels = [], working.w, [np.arange(len(working.order))]
    if problem.strata is not None:
        levels = [problem.unit[working.order]]
    if (cells := problem.panel) is not None:
        times, w = [_time(working, cells, rough)], cells.weights.matrix / radius
        levels = [cells.period[working.order], cells.unit[working.order]]
    space = STRUCTURES[problem.structure](w, started(lam), problem.origin.max_factor_gb)
    return working.process(times, space, levels, variance, working.parts_of_trend, working.w)


def _time(working: WorkingData, cells: Cells, rough: Array) -> Serial:
    if not cells.serial:
        return Serial(cells.n_periods)
    phi = correlation(working, "phi", "logit_phi", "serial", Stage.TIME)
    start, phi.first_share = first_phi(cells, working.order, rough)
    phi.first_scores = [from_lambda(start)]
    return Serial(cells.n_periods, phi)


def _local_sums(working: WorkingData) -> sparse.csr_array | None:
    if not working.problem.has_local_totals:
        return None
    (rows, starts), shape = working.bands.members, (len(working.bands.sums), len(working.order))
    return sparse.csr_array((np.ones(len(rows)), rows, starts), shape)


def _scale(working: WorkingData, terms: list[Term]) -> Scale:
    if working.problem.counts is not None:
        return LinkScale(working.trend, inverse_link=inverse_link(working.bands))
    if working.curve is None:
        return Scale(working.trend, working.sd)
    if (first := working.first_shape) is None:
        return CurvedScale(working.trend, working.sd, curve=working.curve)
    of_skew, of_tail = (Normal(*each) for each in working.shape_priors)
    skew = Shape(SHAPE_NAMES[0], of_skew, first, 0)
    # A lasting variance is measured against the process's, and so follows it already.
    variances = [own for each in terms for own in each.variances if type(own) is Variance]
    tail = Tail(SHAPE_NAMES[1], of_tail, first, skew, *variances)
    return LearnedScale(working.trend, working.sd, curve=working.curve, skew=skew, tail=tail)


def _normal(working: WorkingData, scale: Scale) -> list[Likelihood]:
    problem, y, means = working.problem, working.recorded, working.unit_means
    bounds = np.array(problem.limits)[:, working.order]
    if problem.se is None:
        gaps = BoundedGaps(bounds[:, : working.n_gaps].copy(), scale)
        return [
            gaps,
            ExactResponses(y, scale),
            Transform(y, scale, means.shares, means.log_constant),
        ]
    # Errors follow the first curve's slope at the estimate. If they followed a learned one, the
    # likelihood would be no density, and would favour absurd shapes.
    se = problem.se[working.order[working.fitted]]
    slopes = None if working.curve is None else working.curve.slopes_for_errors(y, se)
    transform = Transform(y, scale, means.shares, means.log_constant, slopes)
    estimates = SurveyEstimates(y, np.maximum(se * transform.slopes, LEAST_SE) ** 2, scale)
    return [BoundedGaps(bounds, scale, working.n_gaps), estimates, transform]


def _counts(working: WorkingData) -> list[Likelihood]:
    bands = replace(working.bands, offset=working.bands.offset + working.trend)
    near = np.r_[np.zeros(working.n_free), working.residuals]
    counts = BandedCounts(bands, near, working.n_free, working.n_gaps)
    return [counts, SharedTotals(bands, near)] if len(bands.sums) else [counts]


def _noise(working: WorkingData, relative: Array, process: Process, n_known: int) -> Noise:
    problem, order = working.problem, working.order
    prior = variance_prior(working, "nugget", "log_nugget", HalfCauchyRatio())
    relative = np.where(np.isfinite(relative) & ~problem.design.omitted, relative, 1.0)
    kind = Nugget if process.is_one_to_one else SeparateNugget
    nugget = kind("nugget", prior, process.variance, n_known)
    if not process.is_one_to_one:
        nugget.start_at(first_variance(working))
    slopes = [NoiseSlope(each.name, each.scores[order], each.sd) for each in problem.nugget_x]
    rows = problem.informative[order], problem.recordable[order]
    return Noise(nugget, relative[order], *rows, slopes)
