"""The default method, and its way to impute: in closed form if there is one, and else by EP."""

import numpy as np

from .._types import Array
from ..closed_form._exact import fit_closed_form
from ..closed_form._imputation import impute_directly
from ..integrator._integrate import TOLERANCE, Integral, default_tolerance, integrate
from ..model._model import Model
from ..record._fit import Fit, Imputation, Run
from ..record._posterior import Posterior
from ._evidence import Evidence, log_likelihood_at
from ._latent import LatentModel
from ._node_record import impute_at
from ._other_posteriors import impute_by_nodes
from ._posterior import NodePosterior
from ._propagation import mixed
from ._starts import starts

# The integrator's iterations, unless the user sets `max_iter`.
MOST_ITERATIONS = 200
# The exact method asks for this much less error.
EXACT_PRECISION = 0.3


def fit_default(model: Model, run: Run) -> Fit:
    """Return the posterior: in closed form under plain MAR, and otherwise from the engine."""
    if model.has_closed_form:
        return fit_closed_form(model, run)
    return _fit_engine(model, run, run.tuning.tol or _usual_tolerance(model))


def fit_exact(model: Model, run: Run) -> Fit:
    """Return the same more finely, for a model without sites, in which EP has nothing to guess."""
    if model.has_closed_form:
        return fit_closed_form(model, run, coarseness=0.1)
    return _fit_engine(model, run, EXACT_PRECISION * _usual_tolerance(model))


def impute_under(model: Model, posterior: Posterior, run: Run) -> Imputation:
    """Integrate the gaps' conditional distribution over a posterior, which they do not update."""
    return (impute_directly if model.has_closed_form else impute_by_nodes)(model, posterior, run)


def _usual_tolerance(model: Model) -> float:
    return default_tolerance(len(model.layout.hyperparameters))


def _fit_engine(model: Model, run: Run, tol: float) -> Fit:
    first, latent = starts(model, run), LatentModel(model)
    evidence = Evidence(latent, run, precision=min(1.0, tol / TOLERANCE))
    max_iter = run.tuning.max_iter or MOST_ITERATIONS
    integral = integrate(evidence.log_posterior, first, tol, max_iter)
    # Only a fit that was cut short has to make do with a rough node.
    nodes = [evidence.polished(node).state for node in integral.nodes]
    posterior = NodePosterior(
        integral.rule,
        model.layout,
        evidence.coordinates,
        np.array([node.theta for node in nodes]),
        np.array([node.root for node in nodes]),
    )
    imputation = impute_at(model, posterior, nodes, run.level)
    fit = Fit(posterior, imputation, _path(posterior, integral))
    shares = integral.rule.node_weights
    guess = mixed([(shares[j], nodes[j].sites) for j in np.argsort(-shares) if shares[j]])
    fit.log_likelihood = log_likelihood_at(latent, fit.path[-1], guess)
    fit.diagnostics = {
        "nodes": integral.evaluations,
        "sweeps": evidence.sweeps,
        "integration_error": integral.error,
        "non_normality": integral.non_normality,
        "monte_carlo_error": 0.0,
    }
    if not integral.converged:
        # Otherwise the integrator ran out of nodes, which more iterations would not mend.
        keyword = "max_iter" if len(fit.path) >= max_iter else "tol"
        fit.fail(
            f"after {len(fit.path)} iterations, the integral over {_names(model)} had not settled "
            f"to within tol. Raise {keyword}, or give what the data leave open a tighter prior."
        )
    if not evidence.accurate:
        fit.fail("log|A| could not be interpolated. Use a larger epsilon.")
    return fit


def _path(posterior: NodePosterior, integral: Integral) -> Array:
    """Return theta after each iteration, and at the end the posterior means."""
    path = np.array([node.state.theta for node in integral.best])
    estimates = posterior.hyperparameters(integral.path)
    path[:, posterior.layout.hyper_places] = estimates[:, posterior.layout.hyper_places]
    path[-1] = posterior.mixture(posterior.layout).at_means(posterior.layout)
    return path


def _names(model: Model) -> str:
    names = ", ".join(each.names[0] for each in model.layout.hyperparameters)
    return " and ".join(names.rsplit(", ", 1))
