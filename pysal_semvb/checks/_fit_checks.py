"""Checks on a finished fit, each of which may add a warning to it."""

import numpy as np
from scipy.special import ndtr

from .._types import Array
from .._warnings import ApproximationWarning, BoundaryWarning, IdentificationWarning, InputWarning
from ..linalg._curves import NAMES
from ..model._model import Model
from ..parameters._links import EDGE, to_lambda
from ..record._fit import Fit
from ..record._posterior import Posterior

# A shift in standard deviations, and a relative error in width, beyond which conclusions change.
SHIFT_THAT_MATTERS, WIDTH_THAT_MATTERS = 0.3, 0.25
# A second peak counts if a likelihood-ratio test at 1% would keep it, and the valley before it is
# deep enough for the first peak's curvature to put it two standard errors away.
RIVAL_DROP, LEAST_VALLEY = 3.3, 0.1
# The distance from lambda's bound to its interval, over that to its median. It is 0.05 where the
# density is highest at the bound, and 0.2 for a normal density that is 2.5 sd away.
PRESSING = 0.2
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


def distance(model: Model, found: Posterior, reference: Posterior) -> tuple[float, float]:
    """Return the largest shift of a median in reference sd, and the worst ratio of widths."""

    def summary(posterior: Posterior) -> tuple[Array, Array]:
        low, median, high = posterior.quantiles(model.parameters, ndtr(np.arange(-1.0, 2)))
        free = model.parameters.linear.matrix.any(axis=1)
        return median[free], (high - low)[free] / 2

    (median, width), (true_median, true_width) = summary(found), summary(reference)
    ratios = width / true_width
    shift = np.abs((median - true_median) / true_width).max()
    return float(shift), float(ratios[np.abs(ratios - 1).argmax()])


def compare(model: Model, fit: Fit, reference: Posterior, *, warn: bool = True) -> None:
    """Report the distance from the exact posterior (MAR) or the default fit (MNAR)."""
    shift, width = distance(model, fit.posterior, reference)
    name, method = ("exact", "exact") if model.gaps_integrate_out else ("default", "hvb")
    fit.diagnostics |= {f"shift_from_{name}": shift, f"width_ratio_to_{name}": width}
    if warn and (shift > SHIFT_THAT_MATTERS or abs(width - 1) > WIDTH_THAT_MATTERS):
        fit.warnings.append(
            ApproximationWarning(
                f"This fit is far from the {name} posterior: an estimate is off by {shift:.2f} "
                f"standard deviations, and an interval has {width:.2f} times its width there. "
                f'Use method="{method}".'
            )
        )


def check_settled(model: Model, fit: Fit) -> None:
    """Fail a fit whose imputations rest on sites that EP had not finished with."""
    if not fit.imputation.settled:
        reason = "expectation propagation did not reach its fixed point, so the estimates and "
        reason += "imputations are unreliable. Check any bounds against the observed values."
        if model.counts is not None and len(model.counts.sums):
            reason += " A total that a few very uncertain counts share can cause this: give those "
            reason += "bounds, or add small groups up into larger ones."
        if model.selection is not None:
            reason += " If the gaps do not depend on the response, use "
            reason += (
                f"{model.process.estimator()}; otherwise fix psi_y, or give it a tighter prior."
            )
        fit.fail(reason)


def check_boundary(model: Model, fit: Fit) -> None:
    """Warn if lambda's 95% interval comes within 1% of an end of its range.

    With noise of any kind that is usual, and the posterior must also pile up there.
    """
    levels = np.array([0.025, 0.5, 0.975])
    values = to_lambda(fit.posterior.quantiles(model.parameters, levels)[:, model.layout.t])
    end = values[np.abs(values).argmax()]
    presses = (model.noise is None and not model.indirect) or EDGE - abs(end) < PRESSING * (
        EDGE - abs(values[1])
    )
    if abs(end) > 0.99 and presses:
        fit.warnings.append(
            BoundaryWarning(
                f"{model.process.parameter.capitalize()} crowds its bound of "
                f"{np.sign(end) / model.radius:.4g}, where {model.process.lost_at_bound} poorly "
                "determined. Look for a spatial trend that x leaves out, or for weights that do "
                "not suit the data."
            )
        )


def check_bounds(model: Model, fit: Fit) -> None:
    """Note bounds that every imputation keeps well clear of."""
    mean, sd = fit.imputation.mean, np.sqrt(fit.imputation.variance)
    for side, room in [("lower", mean - model.box.lower), ("upper", model.box.upper - mean)]:
        if np.isfinite(room).any() and (room > IDLE_BOUND * sd).all():
            fit.notes.append(
                f"The {side} bounds bind nowhere, so they hardly change the fit. Check that they "
                "are on the scale of the response as you passed it."
            )


def check_second_peak(model: Model, fit: Fit, t: Array, heights: Array) -> None:
    """Warn if the observed responses' log density in t has two peaks, and the fit shows one."""
    top = int(heights.argmax())
    valleys = np.r_[
        np.minimum.accumulate(heights[top::-1])[:0:-1], np.minimum.accumulate(heights[top:])
    ]
    rivals = (heights > valleys + LEAST_VALLEY) & (heights > heights[top] - RIVAL_DROP)
    if not rivals.any():
        return
    peaks = np.sort([t[top], t[rivals][heights[rivals].argmax()]])
    low, high = _interval_of_t(model, fit)
    if peaks[0] < low or peaks[1] > high:
        (first, second), name = to_lambda(peaks) / model.radius, model.process.parameter
        fit.warnings.append(
            IdentificationWarning(
                f"The observed responses fit {name} = {first:.2g} and {name} = {second:.2g} about "
                "equally well, as when few observed units are neighbours, but this fit's estimates "
                f'and imputations show only one. {model.process.estimator()} with method="exact" '
                f"holds both, and Priors(logit_lambda=(2, 1)) says that {name} is positive."
            )
        )


def _interval_of_t(model: Model, fit: Fit) -> Array:
    return fit.posterior.quantiles(model.parameters, np.array([0.025, 0.975]))[:, model.layout.t]


def check_sampling_errors(model: Model, fit: Fit, smoothed: Array) -> None:
    """Warn if smoothing moves the estimates one way because their errors follow them.

    Each moves by its sampling variance times a pull, which under the model is unrelated to that
    variance. A pull that they all share, as censoring gives them, is taken out. `smoothed` has
    every unit's true value in the users' units, in which the moves are measured.
    """
    variance, estimates = model.sampling_variance, model.responses.y
    assert variance is not None
    rows, theta = slice(len(model.missing_rows), None), fit.path[-1]
    # Working means mix the nodes' curves, while the intervals are under the model's own.
    centres, ends = fit.imputation.mean, fit.imputation.ends
    centres = ends.mean(axis=0) if model.layout.learns_curve and ends is not None else centres
    pulls = (centres[rows] - model.recorded) / variance
    own = np.exp(theta[model.layout.log_sigma2])
    own += 0 if model.noise is None else model.noise.variance(theta)[rows]
    information, reach = 1 / (variance + own), variance * model.scale / model.slopes
    shared = reach @ information / information.sum()
    shift = np.mean(smoothed[rows] - estimates - shared * pulls)
    sd = np.sqrt((reach - shared) ** 2 @ information) / len(pulls)
    if abs(shift) < max(CLEAR_DRIFT * sd, LEAST_DRIFT * estimates.std()):
        return
    share = f", or {abs(shift / estimates.mean()):.0%}" if estimates.min() >= 0 else ""
    remedy, scale = "se=np.sqrt(np.nanmean(se**2 * size) / size)", ""
    if model.curve is not None:
        stretch, scale = STRETCHES[NAMES[model.curve.kind]], ", on the transform's scale"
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
