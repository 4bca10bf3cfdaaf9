"""What many coefficients do to rho, and to maximum likelihood's standard errors."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtr

from .._warnings import IdentificationWarning
from ..model._model import Model
from ..parameters._links import to_lambda
from ..record._fit import Fit

# With fewer coefficients than this, the bias of rho is that of any small sample, and no news.
MANY_COEFFICIENTS = 20
# A bias in sd at which a 95% interval covers 92% of the time.
BIAS_THAT_MATTERS = 0.5
# Maximum likelihood's standard errors are 5% too small with this many coefficients to a response.
CROWDED = 0.1
# A trace is summed over orthogonal directions: all of them, or as many as have this many values.
PROBE_VALUES, FEWEST_PROBES = 2e6, 16
# The step in rho over which log|A| gives its slope.
STEP = 1e-6


def check_crowding(model: Model, fit: Fit, *, maximised: bool) -> None:
    """Say what many coefficients do to a `maximised` likelihood, or to a lag model's posterior."""
    k, n = model.k, model.rows.n_known
    if maximised and k > CROWDED * n:
        fit.notes.append(
            f"With {k} coefficients for {n} responses, maximum likelihood's sigma-square and "
            f"standard errors are too small: by about {k / n:.0%} and {1 - np.sqrt(1 - k / n):.0%}."
        )
    # The formula is for responses that are seen as they are. Each of a panel's period dummies
    # counts in full, though, however few they are and however those are seen.
    is_panel = len(model.process.filters) > 1 and k > 0
    is_direct = model.n_unknown < model.n
    may_matter = is_panel or (k >= MANY_COEFFICIENTS and is_direct)
    # In an error model they bias the maximum alike, but not the posterior.
    if not (may_matter and (model.kind.lags_y or (is_panel and maximised))):
        return
    of_posterior, of_maximum = _biases_of_rho(model, fit)
    bias = of_maximum if maximised else of_posterior
    if abs(bias) < BIAS_THAT_MATTERS:
        return
    message = (
        f"With {k} coefficients for {n} responses, {model.kind.parameter} is too "
        f"{'low' if bias < 0 else 'high'} by about {abs(bias):.1f} standard deviations"
        f"{', and the impacts follow it' * model.kind.lags_y}. "
    )
    if is_panel:
        message += "Period dummies do that on few units: replace any by period_effects=True. "
    if maximised:
        fit.notes.append(message + "Use fewer dummies, or coarser ones.")
        return
    other = model.kind.estimator("ML")
    message += (
        f"Use {other}, which is free of that bias here, or fewer dummies."
        if abs(of_maximum) < BIAS_THAT_MATTERS and is_direct
        else f"Use fewer dummies, or coarser ones: in {other} the bias is {abs(of_maximum):.1f}."
    )
    fit.warnings.append(IdentificationWarning(message))


def _biases_of_rho(model: Model, fit: Fit) -> tuple[float, float]:
    """Return the first-order bias in sd of the posterior mean, and of maximum likelihood.

    With P the projection on X, and G = W inverse(A), their scores have the expectations -tr(PG) and
    (k tr G - n tr(PG)) / (n - k). Lee and Yu (2010) treat the case of unit effects.
    """
    process, levels = model.process, ndtr(np.arange(-1.0, 2))
    low, rho, high = to_lambda(fit.posterior.quantiles(model.parameters, levels)[:, model.layout.t])
    n, k, sd = model.n, model.k, (high - low) / 2
    # A seed of its own, so that the check does not vary with the fit's.
    count = min(k, max(int(PROBE_VALUES / n), FEWEST_PROBES))
    directions = np.linalg.qr(np.random.default_rng(0).standard_normal((k, count)))[0]
    root = np.linalg.cholesky(model.x.T @ model.x)
    probes = solve_triangular(root, directions, lower=True, trans="T").T @ model.x.T
    projected = k * np.vecdot(probes @ process.w, process.solve(rho, probes)).mean()
    whole = (process.log_filter(rho - STEP) - process.log_filter(rho + STEP)) / (2 * STEP)
    return float(-projected * sd), float((k * whole - n * projected) / (n - k) * sd)
