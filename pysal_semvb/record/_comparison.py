"""How far a fit lies from a better posterior, and whether it has missed a peak."""

import numpy as np
from scipy.special import ndtr

from .._types import Array
from .._warnings import ApproximationWarning, IdentificationWarning
from ..model._model import Model
from ..parameters._links import to_lambda
from ._fit import Fit
from ._posterior import Posterior

# A shift in standard deviations, and a relative error in width, beyond which conclusions change.
SHIFT_THAT_MATTERS, WIDTH_THAT_MATTERS = 0.3, 0.25
# A second peak counts if a likelihood-ratio test at 1% would keep it, and the valley before it is
# deep enough for the first peak's curvature to put it two standard errors away.
RIVAL_DROP, LEAST_VALLEY = 3.3, 0.1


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


def report_distance(
    model: Model, fit: Fit, reference: Posterior, name: str, *, warn: bool = True
) -> None:
    """Report the distance from a reference that has this `name`: "exact" or "default"."""
    shift, width = distance(model, fit.posterior, reference)
    method = "hvb" if name == "default" else name
    fit.diagnostics |= {f"shift_from_{name}": shift, f"width_ratio_to_{name}": width}
    if warn and (shift > SHIFT_THAT_MATTERS or abs(width - 1) > WIDTH_THAT_MATTERS):
        fit.warnings.append(
            ApproximationWarning(
                f"This fit is far from the {name} posterior: an estimate is off by {shift:.2f} "
                f"standard deviations, and an interval has {width:.2f} times its width there. "
                f'Use method="{method}".'
            )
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
        (first, second), name = (
            to_lambda(peaks) / model.process.radius,
            model.kind.parameter,
        )
        fit.warnings.append(
            IdentificationWarning(
                f"The observed responses fit {name} = {first:.2g} and {name} = {second:.2g} about "
                "equally well, as when few observed units are neighbours, but this fit's estimates "
                f'and imputations show only one. {model.kind.estimator()} with method="exact" '
                f"holds both, and Priors(logit_lambda=(2, 1)) says that {name} is positive."
            )
        )


def _interval_of_t(model: Model, fit: Fit) -> Array:
    return fit.posterior.quantiles(model.parameters, np.array([0.025, 0.975]))[:, model.layout.t]
