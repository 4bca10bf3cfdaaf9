"""A problem's parameters: their names, their priors, and their maps to the users' units."""

from collections.abc import Mapping

import numpy as np

from ..._types import Array
from ...likelihoods._absence import GROUP, Absence, LogOdds, ResponseSlope
from ...linalg._rows import orthonormal
from ...parameters._densities import ExponentialSd, Normal, NormalLogit, PriorDensity
from ...parameters._hyperparameters import Correlation
from ...parameters._parameter import Affine, Parameter, Stage
from ...terms._process import Process
from .._priors import stated_for
from .._problem import Mechanism
from ._working import WorkingData

# Standard deviations of the default priors, on centred and scaled data.
SLOPE_SD, LOG_SIGMA2_SD, PSI_SD = 100.0, 100.0, 10.0
# For counts that is the constant's, about the pooled rate.
COUNT_CONSTANT_SD = 2.5


def correlation(
    working: WorkingData, name: str, field: str, key: str, stage: Stage, radius: float = 1.0
) -> Correlation:
    """Return lambda or phi, with any prior that a `field` states for its logit."""
    stated = stated_for(working.priors, field, [name])
    return Correlation(name, NormalLogit(*stated[0]) if stated else None, radius, key, stage)


def variance_prior(
    working: WorkingData, name: str, field: str, default: PriorDensity
) -> PriorDensity:
    """Return the prior that a `field` states for a log variance, or else its default."""
    if stated := stated_for(working.priors, field, [name]):
        return Normal(stated[0][0] - 2 * np.log(working.sd), stated[0][1])
    # Where the likelihood outlasts a variance of zero, a prior on its logarithm would not do.
    problem = working.problem
    may_vanish = problem.is_indirect or problem.has_shared_terms or problem.nugget_x
    return ExponentialSd(working.y_sd / working.sd) if may_vanish else default


def sigma2_prior(working: WorkingData) -> PriorDensity:
    """Return that of the process's variance."""
    default = Normal(2 * np.log(working.y_sd / working.sd), LOG_SIGMA2_SD)
    return variance_prior(working, "sigma2", "log_sigma2", default)


def coefficients(working: WorkingData, process: Process) -> Parameter:
    """Return beta."""
    problem, basis, found = working.problem, working.basis, working.basis @ working.least_squares
    design, slopes, constant = (
        problem.design,
        SLOPE_SD / problem.spreads_within,
        process.constant_sd,
    )
    if problem.counts is not None:
        slopes, constant = np.minimum(slopes, problem.counts.widest_prior), COUNT_CONSTANT_SD
    sds, stated = (
        np.where(design.constants, constant, slopes),
        stated_for(working.priors, "beta", design.names),
    )
    standard = Affine(basis * working.sd / working.y_sd, found / working.y_sd)
    constants = working.y_centre * design.constants
    natural = Affine(working.to_raw @ basis * working.sd, working.to_raw @ found + constants)
    # Centring y removes the first shear.
    shears = np.array(
        [natural.matrix @ process.shears.sum(axis=0), standard.matrix @ process.shears[1] / sds]
    )
    for row, (_, sd) in stated.items():
        shears[1, row] = shears[0, row] / sd
    scores, group = _scores(standard, sds, natural, stated), ("beta", "coefficient")
    return Parameter("beta", design.names, natural, scores, Stage.COEFFICIENTS, group, (), shears)


def absence(working: WorkingData, mechanism: Mechanism) -> Absence:
    """Return the selection model on the working scale, with its parameters."""
    (x, to_raw), trend, names = (
        mechanism.design.standardised(),
        working.centred_trend / working.sd,
        mechanism.names,
    )
    x, basis = orthonormal(x[working.order], slice(None))
    # The part of y's trend that the covariates explain goes to their coefficients.
    explained = trend @ x / len(x)
    x, offset = np.ascontiguousarray(x), trend - x @ explained
    # Both maps act on psi_x and then psi_y.
    to_standard = np.column_stack([basis, -basis @ explained])
    to_natural = to_raw @ to_standard
    to_natural[0, -1] -= working.y_centre / working.sd
    stated, psi_y = (
        stated_for(working.priors, "psi", names),
        _response_slope(working, mechanism, offset),
    )
    stated.pop(len(basis), None)
    odds = LogOdds(x, offset, fixed=(mechanism.psi_y or 0.0) * working.sd)
    if isinstance(psi_y, ResponseSlope):
        odds = LogOdds(x, offset, (psi_y,))
    standard, natural = (
        Affine(each[:, : len(basis) + psi_y.size], odds.fixed * each[:, -1])
        for each in (to_standard, to_natural)
    )
    scores = _scores(standard, np.minimum(PSI_SD, mechanism.widest_prior), natural, stated)
    psi_x = Parameter("psi_x", names[:-1], natural, scores, Stage.SELECTION, GROUP, odds.estimated)
    takes_part = working.problem.recordable & ~mechanism.design.omitted
    sign = np.where(mechanism.absent, 1.0, -1.0) * takes_part
    return Absence(odds, sign[working.order], (psi_x, psi_y))


def _response_slope(working: WorkingData, mechanism: Mechanism, offset: Array) -> Parameter:
    *others, name = mechanism.names
    if mechanism.psi_y is not None:
        natural, scores = (
            Affine(np.empty((1, 0)), np.array([at])) for at in (mechanism.psi_y, 0.0)
        )
        return Parameter("psi_y", (name,), natural, scores, Stage.SELECTION, GROUP)
    stated = stated_for(working.priors, "psi", mechanism.names).get(len(others))
    mean, sd = stated or (0.0, PSI_SD / working.y_sd)
    prior = Normal(mean * working.sd, sd * working.sd)
    return ResponseSlope(name, prior, working.sd, offset, stated is not None)


def _scores(
    standard: Affine, sds: Array, natural: Affine, stated: Mapping[int, tuple[float, float]]
) -> Affine:
    """Return the default priors' scores, on centred and scaled data, or any that are `stated`."""
    matrix, shift = standard.matrix / sds[:, None], standard.shift / sds
    for row, (mean, sd) in stated.items():
        matrix[row], shift[row] = natural.matrix[row] / sd, (natural.shift[row] - mean) / sd
    return Affine(matrix, shift)
