"""Says what a fit has found out about psi_y, and warns where that should not be taken on trust.

Here psi_y is in log-odds for each residual sd of y. docs/accuracy.md gives the study behind the
thresholds, and how often each check fires.
"""

import numpy as np

from .._types import Array
from .._warnings import IdentificationWarning
from ..inputs._messages import listing
from ..inputs._problem import Problem
from ..likelihoods._absence import ResponseSlope
from ..model._model import Model
from ..record._fit import Fit
from ._absence_scores import instrumented_z, outside_selection
from ._selection_tests import SelectionTests

# Fixed draws that stand for a Gaussian posterior.
DRAWS = 20_000
# From here on, a response half an sd higher has over seven times the odds of being missing.
THRESHOLD_LIKE = 4.0
# Selection this strong moves the gaps' mean by most of an sd. Either sign is in play if each has
# this probability of being so strong.
STRONG, IN_PLAY = 1.0, 0.05
# An interval this wide leaves the gaps' mean open by about an sd.
WIDE = 1.0
# Evidence against MAR that does not lean on normality: a one-sided test at 5%.
SUPPORTING_Z = 1.64
# The prior sets an end that would move by this share of what it would without any data.
PRIOR_SHARE = 0.5
# How much the prior's log density is weakened to find that out: little, so that weights stay even.
WEAKENING = 0.2
# Gaps form holes if absence is this correlated between neighbours. Even strong selection gives
# less, unless lambda is above 0.9.
IN_HOLES = 0.6
LOGISTIC_VARIANCE = np.pi**2 / 3
ENDS = np.array([0.025, 0.975])
HOLES = (
    "These gaps form holes, which the model can explain only by extreme values. If whole regions "
    "are missing for another reason, its imputations are far off. Pass spatial_selection=True."
)
CLUSTERS = (
    "The gaps cluster more than the selection model explains. It then takes such patches for "
    "selection on y, or misses selection that there is. Pass spatial_selection=True."
)
ADVICE = "See what depends on it with sensitivity(model)."


def check_selection(problem: Problem, model: Model, fit: Fit) -> None:
    """Add what is so of any selection model to the fit's notes or warnings."""
    for absence in model.absences:
        tests, count = SelectionTests(model, fit), len(fit.warnings)
        fit.gaps_cluster = _lacks_term(model) and tests.gaps_cluster()
        for psi_y in absence.odds.estimated:
            _check_psi_y(problem, model, fit, psi_y, tests)
        patches = _patches(model, fit, selects=absence.odds.fixed != 0)
        fit.warnings += map(IdentificationWarning, patches * (len(fit.warnings) == count))


def _lacks_term(model: Model) -> bool:
    return not len(model.field.in_odds)


def _check_psi_y(
    problem: Problem, model: Model, fit: Fit, psi_y: ResponseSlope, tests: SelectionTests
) -> None:
    thetas, weights = _points_in_order(model, fit)
    values = model.layout.read(thetas)[psi_y] * _attenuation(model, fit)
    low, median, high = np.interp([ENDS[0], 0.5, ENDS[1]], weights.cumsum(), values)
    negative = weights @ (values < 0)
    side = "negative" if negative >= 0.5 else "positive"
    either = f"psi_y may have either sign ({min(max(negative, 1 - negative), 0.99):.0%} {side})"
    # What rests on the errors' shape or on the prior, and what else may pass for selection.
    frail, rivals, patches = [], [], _patches(model, fit, selects=not low < 0 < high)
    if min(weights @ (values < -STRONG), weights @ (values > STRONG)) >= IN_PLAY:
        frail.append(
            f"{either}: the gaps could hide much lower or much higher values. Estimates and "
            "imputations average over both, as the errors' shape and the prior weigh them."
        )
    elif abs(median) > THRESHOLD_LIKE:
        frail.append(
            f"The selection model all but separates on the response: the fit has values "
            f"{'below' if median < 0 else 'above'} a threshold missing. If they were censored, use "
            f"{model.kind.estimator()} with bounds=(lower, upper). Otherwise this rests on the "
            "errors' shape: skewed errors give the same result under MAR."
        )
    elif low < 0 < high:
        if high - low > WIDE:
            fit.notes.append(f"{either}: the data allow MAR, and also marked selection.")
    else:
        excluded = (
            f"The data exclude MAR, if errors are normal: {'low' if high < 0 else 'high'} values "
            "go missing more often."
        )
        z = instrumented_z(model, fit.imputation.imputed.mean, _mean_in_odds(model, fit))
        if np.sign(high) * z > SUPPORTING_Z:
            outside = _outside_x_miss(problem, model)
            rivals = _left_out(tests.left_out(outside))
            if rivals or patches:
                rivals.insert(0, excluded)
            else:
                assumed = (
                    f" That also assumes no effect of {listing(list(outside))} on absence, which "
                    "a small map can hardly test."
                )
                fit.notes.append(excluded + assumed * bool(outside))
        else:
            frail.append(
                f"{excluded} That rests on the residuals' shape alone, and skewed errors would "
                "look the same under MAR."
            )
    rivals += patches
    if ends := _ends_set_by_prior(model, thetas, weights):
        sentence = f"The prior sets the {ends} of psi_y's interval."
        (fit.notes if psi_y.is_stated else frail).append(sentence)
    remedy = _remedy(model) if frail else []
    if frail or rivals:
        fit.warnings.append(IdentificationWarning(" ".join([*frail, *rivals, ADVICE, *remedy])))
        fit.frail_selection = fit.warnings[-1] if remedy else None


def _remedy(model: Model) -> list[str]:
    """Name the steps towards a robust fit that this one has not taken."""
    trim = "leave out of x_miss the predictors of y that cannot affect response"
    steps = [trim] * (model.odds.x.shape[1] > 1)
    keywords = ['transform="flexible"'] * (not model.scale.shape)
    # The term alone is no cure for what is frail.
    keywords += ["spatial_selection=True"] * bool(_lacks_term(model) and steps + keywords)
    steps += [f"pass {' and '.join(keywords)}"] * bool(keywords)
    return [f"What works is to {', and then to '.join(steps)}."] if steps else []


def _outside_x_miss(problem: Problem, model: Model) -> dict[str, Array]:
    """Return the standardised (n,) covariates that the selection model lacks, by name."""
    design = problem.whole.design
    x = design.standardised()[0][model.rows.order]
    columns = np.flatnonzero((design.constants == 0) & outside_selection(model, x))
    return {design.names[column]: x[:, column] for column in columns}


def _attenuation(model: Model, fit: Fit) -> float:
    """Return the share of psi_y that acts on a gap, whose value of any term is unknown too.

    In a hole that is so open that even a large psi_y hardly moves the imputations.
    """
    terms, absent = fit.imputation.terms, model.absences[0].sign > 0
    sds = model.field.odds_at(_joined([terms[term.name].sd for term, _ in model.field.shared]))
    return float(1 / np.sqrt(1 + np.mean(sds[absent] ** 2) / LOGISTIC_VARIANCE))


def _joined(values: list[Array]) -> Array:
    return np.concatenate([np.empty(0), *values])


def _mean_in_odds(model: Model, fit: Fit) -> Array:
    """Return the posterior mean of any term's part in each row's log-odds."""
    means = [fit.imputation.terms[term.name].working for term, _ in model.field.shared]
    return model.field.odds_at(_joined(means))


def _left_out(found: list[str]) -> list[str]:
    sentence = (
        f"But even given y, absence follows {listing(found)}, "
        "which x_miss leaves out, and whose effect then passes for selection on y. Put back in "
        "x_miss whatever can affect response."
    )
    return [sentence] if len(found) else []


def _points_in_order(model: Model, fit: Fit) -> tuple[Array, Array]:
    """Return values of theta by increasing psi_y, and their weights."""
    mixture, (place,) = fit.posterior.mixture(model.layout), model.layout.loose
    thetas, weights = mixture.centres, mixture.weights
    if mixture.within[place, place]:
        thetas = fit.posterior.draw(DRAWS, np.random.default_rng(0))
        weights = np.full(DRAWS, 1 / DRAWS)
    order = thetas[:, place].argsort()
    return thetas[order], weights[order]


def _patches(model: Model, fit: Fit, *, selects: bool) -> list[str]:
    """Name clusters or holes as another cause of what looks like selection.

    A model that `selects` can fill holes with values that leave no trace of them in its residuals.
    """
    if not (fit.gaps_cluster or (selects and _lacks_term(model))):
        return []
    absent, w = model.process.by_place(1.0 * (model.absences[0].sign > 0)), abs(model.process.w)
    beside_gaps, links = absent @ (w @ absent), absent @ w.sum(axis=1)
    if selects and beside_gaps > links * (absent.mean() + IN_HOLES * (1 - absent.mean())):
        fit.gaps_cluster = True
        return [HOLES]
    return [CLUSTERS] * fit.gaps_cluster


def _ends_set_by_prior(model: Model, thetas: Array, weights: Array) -> str:
    """Name the ends of psi_y's interval that move when its prior is weakened, by reweighting."""
    own, prior = model.layout.psi, model.prior.scores
    values = thetas[:, model.layout.loose[0]]
    # The other coefficients grow with psi_y, so their priors hold it back too.
    offsets = values - weights @ values
    rates = prior.matrix[own] @ (weights * offsets @ thetas) / (weights @ offsets**2)
    centre = np.linalg.lstsq(prior.matrix[own, own], -prior.shift[own])[0][-1]
    squares = rates @ rates * (values - centre) ** 2
    weakened = weights * np.exp(WEAKENING * (squares - squares.max()) / 2)
    before, after = (
        np.interp(ENDS, each.cumsum() / each.sum(), values) for each in (weights, weakened)
    )
    without_data = (before - centre) * (1 / np.sqrt(1 - WEAKENING) - 1)
    outwards = np.array([-1, 1]) * (before - centre) > 0
    moved = outwards & ((after - before) / without_data > PRIOR_SHARE)
    return {(1, 0): "lower end", (0, 1): "upper end", (1, 1): "two ends"}.get(tuple(moved), "")
