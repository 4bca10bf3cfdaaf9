"""Makes the model's terms of a problem's random ones."""

import numpy as np

from ...likelihoods._absence import Absence
from ...parameters._densities import ExponentialSd
from ...parameters._hyperparameters import Correlation, LastingVariance, Variance
from ...terms._independent import Independent
from ...terms._odds import OddsCorrelation, OddsTerm, OddsVariance
from ...terms._process import Process
from ...terms._serial import MarginalSerial
from ...terms._structure import Structure
from ...terms._term import Term
from .._random_terms import RandomTerm
from ._rough import first_strength
from ._working import WorkingData

# Where the climb starts, for a lambda or a phi of which nothing is known.
FIRST_CORRELATION = 0.6
# Stand-ins for counts may fit their trend perfectly, so a start takes them to have this variance.
LEAST_VARIANCE = 0.01


def random_term(working: WorkingData, given: RandomTerm, process: Process) -> Term:
    """Return it on the working scale. Any spatial part is of the same kind as the errors'."""
    problem, names, space = working.problem, iter(given.parameter_names), process.space
    weights, structures = problem.unit_weights, list[Structure]()
    if given.groups:
        structures.append(Independent(len(given.groups.labels)))
    if given.spatial:
        lam = started(Correlation(next(names), radius=weights.radius, least=0.0))
        structures.append(type(space)(weights.matrix / weights.radius, lam, twin=space))
    elif given.by_unit:
        structures.append(Independent(space.size))
    if given.periods:
        phi = started(Correlation(next(names)))
        structures.append(MarginalSerial(given.periods.clock.n_periods, phi))
    variance = _variance(working, given, next(names), process)
    levels = [codes[working.order] for codes, _ in given.axes(problem.unit, space.size)]
    return Term(given.name, structures, levels, variance, given.loadings[working.order])


def odds_term(
    working: WorkingData, given: RandomTerm, process: Process, absence: Absence
) -> OddsTerm:
    """Return the selection equation's spatial term, which is of the same kind as the errors'."""
    problem, (of_lambda, of_variance) = working.problem, given.parameter_names
    weights, unit = problem.unit_weights, problem.unit[working.order]
    w, x = weights.matrix / weights.radius, np.c_[absence.odds.x, absence.odds.offset]
    strength, information = first_strength(w, unit, absence.sign, x)
    lam = OddsCorrelation(of_lambda, weights.radius, strength)
    space = type(process.space)(w, lam, twin=process.space)
    variance = OddsVariance(of_variance, lam, strength, information, space.size)
    return OddsTerm(given.name, space, unit, variance)


def _variance(working: WorkingData, given: RandomTerm, name: str, process: Process) -> Variance:
    per = given.slope.sd if given.slope else 1.0
    prior = ExponentialSd((given.sd or working.y_sd / per) / working.sd)
    phis = [own for each in process.structures[:-1] for own in each.hyperparameters]
    if phis and given.has_a_constant_for_each(working.problem.unit):
        return LastingVariance(name, prior, process.variance, *phis)
    variance = Variance(name, prior, working.sd)
    variance.start_at(first_variance(working) / per**2)
    return variance


def started(correlation: Correlation) -> Correlation:
    """Return it with a start that suits most data."""
    correlation.first_scores = [float(correlation.working.inverse(np.array(FIRST_CORRELATION)))]
    return correlation


def first_variance(working: WorkingData) -> float:
    """Return an equal share of the residuals' variance, for each part of the model."""
    return max(float(working.residuals.var()), LEAST_VARIANCE) / (len(working.problem.random) + 2)
