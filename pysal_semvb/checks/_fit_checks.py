"""Checks on a finished fit, each of which may add a warning to it."""

import numpy as np

from .._warnings import BoundaryWarning, InputWarning
from ..likelihoods._estimates import SurveyEstimates
from ..likelihoods._transform import Transform
from ..likelihoods.counts._totals import SharedTotals
from ..linalg._curves import NAMES
from ..model._model import Model
from ..parameters._links import EDGE, to_lambda
from ..record._fit import Fit
from ..terms._conditional import Conditional
from ..terms._process_kind import ERROR

# The distance from lambda's bound to its interval, over that to its median. It is 0.05 where the
# density is highest at the bound, and 0.2 for a normal density that is 2.5 sd away.
PRESSING = 0.2
# Islands are few up to this share of the units. They are noted if they have the second share of the
# information on the constant, which is then at least twice their due.
FEW_ISLANDS, ISLANDS_SHARE = 0.1, 0.2
# Beyond this phi, a level keeps under a fifth of its weight beside a change.
NEAR_ONE = 0.8
# A bound this many sd from its imputation cuts off less than a thousandth of it.
IDLE_BOUND = 3.1

# Smoothing drifts if it moves the estimates' mean by this many of its own sd, and of theirs.
CLEAR_DRIFT, LEAST_DRIFT = 3.0, 0.02
# One over each transform's slope, up to a factor. A learned curve for skewed data is near a log.
STRETCHES = {
    "log": "y",
    "sqrt": "np.sqrt(y + se / 2)",
    "logit": "y * (1 - y)",
    "flexible": "y, or its root",
}


def check_settled(model: Model, fit: Fit) -> None:
    """Fail a fit whose imputations rest on sites that EP had not finished with."""
    if not fit.imputation.settled:
        reason = "expectation propagation did not reach its fixed point, so the estimates and "
        reason += "imputations are unreliable. Check any bounds against the observed values."
        if model.every(SharedTotals):
            reason += " A total that a few very uncertain counts share can cause this: give those "
            reason += "bounds, or add small groups up into larger ones."
        if model.absences:
            reason += " If the gaps do not depend on the response, use "
            reason += f"{model.kind.estimator()}; otherwise fix psi_y, or give it a tighter prior."
        fit.fail(reason)


def check_boundary(model: Model, fit: Fit) -> None:
    """Warn if lambda's 95% interval comes within 1% of an end of its range.

    With noise of any kind that is usual, and the posterior must also pile up there.
    """
    levels = np.array([0.025, 0.5, 0.975])
    values = to_lambda(fit.posterior.quantiles(model.parameters, levels)[:, model.layout.t])
    end = values[np.abs(values).argmax()]
    presses = model.n_latent < model.n or EDGE - abs(end) < PRESSING * (EDGE - abs(values[1]))
    if end > 0.99 and isinstance(model.process.space, Conditional):
        fit.notes.append(
            "Lambda may be near one, as is usual for a CAR. The errors then take over the level of "
            "the map, so the constant is poorly determined, but not the rest."
        )
    elif abs(end) > 0.99 and presses:
        fit.warnings.append(
            BoundaryWarning(
                f"{model.kind.parameter.capitalize()} crowds its bound of "
                f"{np.sign(end) / model.process.radius:.4g}, where {model.kind.lost_at_bound} "
                "poorly determined. Look for a spatial trend that x leaves out, or for weights "
                "that do not suit the data."
            )
        )


def check_islands(model: Model, fit: Fit) -> None:
    """Note a few islands that hold the constant, because lambda leaves the rest's level open."""
    space, islands = model.process.space, 1.0 * (np.diff(model.process.space.w.indptr) == 0)
    if model.kind is not ERROR or model.n_fixed or not 0 < islands.mean() <= FEW_ISLANDS:
        return
    lam = to_lambda(fit.posterior.quantiles(model.parameters, np.array([0.5]))[0, model.layout.t])
    # What the errors tell of the constant is the sum of their precision's entries.
    whole = space.weights(lam) @ [piece.sum() for piece in space.pieces()]
    if (share := islands.sum() / whole) > ISLANDS_SHARE:
        fit.notes.append(
            f"Lambda is so high that the linked units say little of the constant: {share:.0%} of "
            f"what fixes it comes from the {islands.sum():.0f} without neighbours. So the constant "
            "describes those islands more than the map. To avoid that, link each to a unit."
        )


def check_persistence(model: Model, fit: Fit) -> None:
    """Note a panel's phi that is so near one that the model is all but one of differences."""
    for phi in (own for each in model.process.structures[:-1] for own in each.hyperparameters):
        if (value := float(phi.value(model.layout.read(fit.path[-1])[phi]))) > NEAR_ONE:
            fit.notes.append(
                f"Phi is {value:.2f}, so the coefficients rest on changes from one period to the "
                "next, and are short-run effects. Those of the levels can be far larger: compare "
                "Panel(..., serial=False), which is the textbook model."
            )


def check_bounds(model: Model, fit: Fit) -> None:
    """Note bounds that every imputation keeps well clear of."""
    imputed, (lower, upper) = fit.imputation.imputed, model.family.limits
    mean, sd = imputed.mean, np.sqrt(imputed.variance)
    for side, room in [("lower", mean - lower), ("upper", upper - mean)]:
        if np.isfinite(room).any() and (room > IDLE_BOUND * sd).all():
            fit.notes.append(
                f"The {side} bounds bind nowhere, so they hardly change the fit. Check that they "
                "are on the scale of the response as you passed it."
            )


def check_sampling_errors(model: Model, fit: Fit, level: float) -> None:
    """Warn if smoothing moves the estimates one way because their errors follow them.

    Each moves by its sampling variance times a pull, which under the model is unrelated to that
    variance. A pull that they all share, as censoring gives them, is taken out. The moves are
    measured in the users' units.
    """
    if not (surveys := model.every(SurveyEstimates)):
        return
    (survey,), (transform,), found = surveys, model.every(Transform), fit.imputation.imputed
    variance, estimates, rows, theta = survey.variance, survey.estimates, survey.rows, fit.path[-1]
    smoothed, *ends, _ = found.in_users_units(model.scale, level)
    # Working means mix the nodes' curves, while the intervals are under the model's own.
    centres = (
        model.scale.from_users(np.array(ends)).mean(axis=0) if model.scale.shape else found.mean
    )
    pulls = (centres[rows] - survey.values) / variance
    own = np.exp(theta[model.layout.log_sigma2])
    own += model.noise.variances(model.layout.read(theta), model.n)[rows]
    information, reach = 1 / (variance + own), variance / transform.slopes
    shared = reach @ information / information.sum()
    shift = np.mean(smoothed[rows] - estimates - shared * pulls)
    sd = np.sqrt((reach - shared) ** 2 @ information) / len(pulls)
    if not abs(shift) >= max(CLEAR_DRIFT * sd, LEAST_DRIFT * estimates.std()):
        return
    share = f", or {abs(shift / estimates.mean()):.0%}" if estimates.min() >= 0 else ""
    remedy, scale = "se=np.sqrt(np.nanmean(se**2 * size) / size)", ""
    for curve in model.scale.curves:
        stretch, scale = STRETCHES[NAMES[curve.kind]], ", on the transform's scale"
        remedy = f"se=s * np.sqrt(np.nanmean((se / s)**2 * size) / size), where s is {stretch}"
    fit.warnings.append(
        InputWarning(
            f"The standard errors {'grow' if shift < 0 else 'shrink'} with the estimates{scale}, "
            f"so the {'low' if shift < 0 else 'high'} ones count for too much: smoothing moves the "
            f"mean {'down' if shift < 0 else 'up'} by {abs(shift):.3g}{share}. Use errors that "
            f"follow only each unit's size, {remedy}, with size=1 if there is none. In "
            "from_formula, pooled_se(se, size) is that root."
        )
    )
