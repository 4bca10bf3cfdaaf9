"""Checks on a finished fit, each of which may add a warning to it."""

import numpy as np
from scipy.special import ndtr

from .._types import Array
from .._warnings import ApproximationWarning, BoundaryWarning, IdentificationWarning
from ..model._links import to_lambda
from ..model._model import Model
from ._fit import Fit
from ._logistic import separates
from ._posterior import Posterior

# A shift in standard deviations, and a relative error in width, beyond which conclusions change.
SHIFT_THAT_MATTERS, WIDTH_THAT_MATTERS = 0.3, 0.25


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


def compare(model: Model, fit: Fit, reference: Posterior) -> None:
    """Report the distance from the exact posterior (MAR) or the default fit (MNAR)."""
    shift, width = distance(model, fit.posterior, reference)
    name, method = ("exact", "exact") if model.gaps_integrate_out else ("default", "hvb")
    fit.diagnostics |= {f"shift_from_{name}": shift, f"width_ratio_to_{name}": width}
    if shift > SHIFT_THAT_MATTERS or abs(width - 1) > WIDTH_THAT_MATTERS:
        fit.warnings.append(
            ApproximationWarning(
                f"This fit is far from the {name} posterior: an estimate is off by {shift:.2f} "
                f"standard deviations, and an interval has {width:.2f} times its width there. "
                f'Use method="{method}".'
            )
        )


def check_boundary(model: Model, fit: Fit) -> None:
    """Warn if lambda's 95% interval comes within 1% of an end of its range."""
    ends = fit.posterior.quantiles(model.parameters, np.array([0.025, 0.975]))[:, model.layout.t]
    end = to_lambda(ends[np.abs(ends).argmax()])
    if abs(end) > 0.99:
        fit.warnings.append(
            BoundaryWarning(
                f"Lambda crowds its bound of {np.sign(end) / model.radius:.4g}, where "
                "the constant is poorly determined. Look for a spatial trend that x leaves out, "
                "or for weights that do not suit the data."
            )
        )


def check_selection(model: Model, fit: Fit) -> None:
    """Warn if the selection model separates, or says little about the response's coefficient."""
    if model.selection is None:
        return
    if separates(model):
        fit.warnings.append(
            IdentificationWarning(
                "The selection model separates: its covariates predict perfectly whether some "
                "responses are missing, so the prior alone bounds their coefficients. Leave the "
                "separating covariate out of x_miss, or give it a prior."
            )
        )
    if (place := model.layout.psi_y) is None:
        return
    means, covariance = fit.posterior.mixture(model.layout).moments()
    mean, sd = means[place], np.sqrt(covariance[place, place])
    advice = 'Compare fixed values with sensitivity(model), and check with method="hmc".'
    if abs(mean) > 5:
        fit.warnings.append(
            IdentificationWarning(
                "The selection model all but separates on the response, as when values are "
                f"censored, so psi_y is weakly identified and depends on its prior. {advice}"
            )
        )
    elif _is_weak(mean, sd, fit.diagnostics.get("non_normality", 0)):
        fit.warnings.append(
            IdentificationWarning(
                "psi_y is weakly identified: the data say little about how being missing depends "
                f"on the response, so results lean on the model's normality. {advice}"
            )
        )


def _is_weak(mean: float, sd: float, non_normality: float) -> bool:
    """Judge psi_y, in log-odds per residual sd of y.

    Past these limits, NUTS found heavier tails or a second mode that a Gaussian does not show.
    """
    return (sd > 0.25 and abs(mean) < 6 * sd) or (sd > 0.15 and non_normality > 0.55)
