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
from ._arrangement import Frame
from ._parameters import absence, coefficients, correlation, sigma2_prior, variance_prior
from ._random import first_variance, odds_term, random_term, started
from ._rough import first_phi, inverse_link

# An exact estimate gets this standard error, in residual sd. EP could not take a smaller site out
# of its marginal again.
LEAST_SE = 1e-3
# The noise that a start's responses are given, in the same units.
JITTER = 0.05
STRUCTURES = {"sar": Simultaneous, "car": Conditional}


def build_model(problem: Problem, priors: Priors) -> Model:
    """Return the model, with factors of its own."""
    frame = Frame(problem, priors)
    problem, rough = frame.problem, frame.unit_means.without_effects(frame.residuals)
    if problem.is_indirect:  # Stand-ins for counts may fit their trend perfectly.
        rough = rough + JITTER * np.cos(np.arange(len(rough)) ** 2)
    # The plain model gives a start only where it is all that is random.
    is_plain = not problem.has_shared_terms and problem.structure == "sar"
    n_known = int(problem.informative.sum())
    rows = Rows(frame.order, frame.position, n_known, rough[: len(rough) * is_plain])

    process = _process(frame, rough)
    terms = [process, *frame.unit_means.terms(frame.y, frame.y_centre)]
    terms += [random_term(frame, each, process) for each in problem.random]
    scale = _scale(frame, terms)
    likelihoods = _normal(frame, scale) if problem.counts is None else _counts(frame)
    if problem.nugget is not None:
        likelihoods.append(_noise(frame, problem.nugget, process, n_known))
    if problem.mechanism is not None:
        likelihoods.append(selection := absence(frame, problem.mechanism))
        terms += [odds_term(frame, each, process, selection) for each in problem.selection_terms]
    limits = problem.origin.max_factor_gb, refusal_of_factor(problem)
    field = Field(terms, frame.x, *limits, _local_sums(frame))
    return Model(coefficients(frame, process), field, likelihoods, scale, rows)


def _process(frame: Frame, rough: Array) -> Process:
    problem, radius = frame.problem, frame.problem.weights.radius
    lam = correlation(frame, problem.process.parameter, "logit_lambda", "t", Stage.PROCESS, radius)
    variance = Variance("sigma2", sigma2_prior(frame), frame.sd, "log_sigma2", Stage.PROCESS)
    variance.start_at(first_variance(frame))
    # In one period, the rows are the units, unless they share them.
    times, w, levels = [], frame.w, [np.arange(len(frame.order))]
    if problem.strata is not None:
        levels = [problem.unit[frame.order]]
    if (cells := problem.panel) is not None:
        times, w = [_time(frame, cells, rough)], cells.weights.matrix / radius
        levels = [cells.period[frame.order], cells.unit[frame.order]]
    space = STRUCTURES[problem.structure](w, started(lam), problem.origin.max_factor_gb)
    return frame.process(times, space, levels, variance, frame.parts_of_trend, frame.w)


def _time(frame: Frame, cells: Cells, rough: Array) -> Serial:
    if not cells.serial:
        return Serial(cells.n_periods)
    phi = correlation(frame, "phi", "logit_phi", "serial", Stage.TIME)
    start, phi.first_share = first_phi(cells, frame.order, rough)
    phi.first_scores = [from_lambda(start)]
    return Serial(cells.n_periods, phi)


def _local_sums(frame: Frame) -> sparse.csr_array | None:
    if not frame.problem.has_local_totals:
        return None
    (rows, starts), shape = frame.bands.members, (len(frame.bands.sums), len(frame.order))
    return sparse.csr_array((np.ones(len(rows)), rows, starts), shape)


def _scale(frame: Frame, terms: list[Term]) -> Scale:
    if frame.problem.counts is not None:
        return LinkScale(frame.trend, inverse_link=inverse_link(frame.bands))
    if frame.curve is None:
        return Scale(frame.trend, frame.sd)
    if (first := frame.first_shape) is None:
        return CurvedScale(frame.trend, frame.sd, curve=frame.curve)
    of_skew, of_tail = (Normal(*each) for each in frame.shape_priors)
    skew = Shape(SHAPE_NAMES[0], of_skew, first, 0)
    # A lasting variance is measured against the process's, and so follows it already.
    variances = [own for each in terms for own in each.variances if type(own) is Variance]
    tail = Tail(SHAPE_NAMES[1], of_tail, first, skew, *variances)
    return LearnedScale(frame.trend, frame.sd, curve=frame.curve, skew=skew, tail=tail)


def _normal(frame: Frame, scale: Scale) -> list[Likelihood]:
    problem, y, means = frame.problem, frame.recorded, frame.unit_means
    bounds = np.array(problem.limits)[:, frame.order]
    if problem.se is None:
        gaps = BoundedGaps(bounds[:, : frame.n_gaps].copy(), scale)
        return [
            gaps,
            ExactResponses(y, scale),
            Transform(y, scale, means.shares, means.log_constant),
        ]
    # Errors follow the first curve's slope at the estimate. If they followed a learned one, the
    # likelihood would be no density, and would favour absurd shapes.
    se = problem.se[frame.order[frame.fitted]]
    slopes = None if frame.curve is None else frame.curve.slopes_for_errors(y, se)
    transform = Transform(y, scale, means.shares, means.log_constant, slopes)
    estimates = SurveyEstimates(y, np.maximum(se * transform.slopes, LEAST_SE) ** 2, scale)
    return [BoundedGaps(bounds, scale, frame.n_gaps), estimates, transform]


def _counts(frame: Frame) -> list[Likelihood]:
    bands = replace(frame.bands, offset=frame.bands.offset + frame.trend)
    near = np.r_[np.zeros(frame.n_free), frame.residuals]
    counts = BandedCounts(bands, near, frame.n_free, frame.n_gaps)
    return [counts, SharedTotals(bands, near)] if len(bands.sums) else [counts]


def _noise(frame: Frame, relative: Array, process: Process, n_known: int) -> Noise:
    problem, order = frame.problem, frame.order
    prior = variance_prior(frame, "nugget", "log_nugget", HalfCauchyRatio())
    relative = np.where(np.isfinite(relative) & ~problem.design.omitted, relative, 1.0)
    kind = Nugget if process.is_one_to_one else SeparateNugget
    nugget = kind("nugget", prior, process.variance, n_known)
    if not process.is_one_to_one:
        nugget.start_at(first_variance(frame))
    slopes = [NoiseSlope(each.name, each.scores[order], each.sd) for each in problem.nugget_x]
    rows = problem.informative[order], problem.recordable[order]
    return Noise(nugget, relative[order], *rows, slopes)
