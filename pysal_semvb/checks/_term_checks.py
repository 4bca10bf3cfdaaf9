"""Residual checks for any list of terms, from one joint draw of all that is unknown.

If the model holds, such a draw is distributed as the truth is (Johnson 2007). So each term's
shocks, the noise and the data's own errors are then independent standard normals, with nothing to
allow for what was estimated.
"""

import numpy as np
from scipy import sparse
from scipy.special import ndtr, stdtr
from scipy.stats import normaltest

from .._types import Array
from .._warnings import IdentificationWarning
from ..linalg._rows import apply, batches
from ..model._model import Model
from ..parameters._parameter import Entries
from ..record._fit import Draws, Fit
from ._check_results import CORRELATION, ERRORS, NORMALITY, NUGGET, SERIAL, TERMS, Checks, z_score
from ._outliers import find_outliers
from ._residuals import IGNORABLE_STRENGTH
from ._spreads import as_least_of, find_spreads

# Simulated sets of the process's shocks: this many values in all, within limits.
AFFORDABLE_VALUES, FEWEST_SETS, MOST_SETS = 5e5, 30, 500
# D'Agostino and Pearson's (1973) test of normality needs this many values.
FEWEST_VALUES = 20
# Where errors are this many times too large, 95% intervals cover under 88%. That is a warning, if
# the test's z is beyond the second number, and less is a note.
GROSS, CLEAR = 1.25, 5.0


class DrawnShocks:
    """The shocks `of_terms` that rows share, and those of the process as (periods, units).

    A row's entry of `residuals` joins all that is its own, and is zero unless the row is `known`.
    `of_data` has the errors of any counts or estimates. `fitted` is the mean given x alone, and
    `drift` any slope of that in lambda.
    """

    def __init__(self, model: Model, fit: Fit) -> None:
        # A seed of its own, so that the checks do not vary with the fit's.
        self.rng, found = np.random.default_rng(0), list[Draws]()
        fit.imputation.completer.stream(model, 1, self.rng, lambda _, draws: found.append(draws))
        entries, y, data, _, z = (each[0] for each in found[0])
        self.model = model = model.at(entries)
        theta, field, y = model.layout.read(entries), model.field, model.complete(y)
        signal = model.origin + np.pad(z[field.n_shared :], (0, model.n + field.n_shared - len(z)))
        self.of_terms = {
            term: term.shocks(theta, z[place])
            for term, place in field.shared
            if term.variances and term.is_in_signal
        }
        sds = np.sqrt(model.noise.variances(theta, model.n))
        parts = [(y - signal, sds)]
        if field.is_tied:
            self.of_process, sd = self._of_tied_process(theta, signal, z)
            parts.append((sd * self.of_process.flat[model.process.seen], np.full(model.n, sd)))
        else:
            self.of_process = self.of_terms[model.process]
        self.of_process = self.of_process.reshape(-1, model.process.space.size)

        self.of_data, scores, sds = np.empty((2, 0)), *np.zeros((2, model.n))
        selects = model.odds.slope(theta).item() ** 2 > IGNORABLE_STRENGTH
        self.known = (np.arange(model.n) >= model.family.n_free) | selects
        for own in filter(None, (each.errors(y, data, self.rng) for each in model.likelihoods)):
            scores[own.rows], sds[own.rows] = own.scores, own.sds
            self.of_data = np.array([scores, sds])[:, self.known & (sds > 0)]
        errors, sds = np.array([*parts, (scores * sds, sds)]).swapaxes(0, 1)
        sds = np.linalg.norm(sds, axis=0)
        self.known &= (sds > 0) & model.noise.recordable
        self.residuals = np.where(self.known, errors.sum(axis=0) / np.where(sds, sds, 1), 0)
        beta, lam = theta[model.beta], model.layout.lam(entries).item()
        mean, _, self.drift = model.process.mean_and_slopes(beta, lam)
        self.fitted = model.scale.to_response(mean)

    def _of_tied_process(self, theta: Entries, signal: Array, z: Array) -> tuple[Array, float]:
        """Return its shocks, and a typical sd of a value given the others."""
        model, process, others = self.model, self.model.process, np.zeros((2, self.model.n))
        for term, place in model.field.shared:
            others[int(term.is_added_to_y)] += term.design @ z[place]
        lam, values = model.layout.lam(theta.array).item(), np.empty(model.n)
        values[process.seen] = process.values_given(
            theta[model.beta], lam, signal - others[1], others[0]
        )
        precision = process.space.pieces()[0].diagonal().mean() * process.weights(theta)[0]
        return process.shocks(theta, values), float(precision**-0.5)


def check_terms(model: Model, fit: Fit, covariates: Array) -> Checks:
    """Test the rows' residuals, the pattern in the process's shocks, and the terms' shape.

    The test for a nugget means nothing if the model has one.
    """
    drawn = DrawnShocks(model, fit)
    residuals, known, process = drawn.residuals, drawn.known, model.process
    tests = _normality(NORMALITY, [residuals[known]]) | _patterns(drawn)
    doubts: tuple[IdentificationWarning, ...] = ()
    if not model.field.is_tied and drawn.of_data.size:
        tests[NUGGET], doubts = _overdispersion(*drawn.of_data)
    tests |= _normality(TERMS, [each.ravel() for each in drawn.of_terms.values()])

    def two_sided(sizes: Array, scores: Array) -> tuple[float, float]:
        z = float(sizes[0] @ scores / scores[known].std() / np.sqrt(known.sum()))
        return z, float(2 * ndtr(-abs(z)))

    spreads = find_spreads(residuals[None], known, drawn.fitted, covariates, two_sided)
    near = [abs(process.space.w) + sparse.eye_array(process.space.size)] * model.field.is_tied
    of_units = sparse.csr_array(
        process.design
        @ sparse.kron(np.ones((len(drawn.of_process), 1)), sparse.eye_array(process.space.size))
    )
    outliers = find_outliers(residuals, known, [of_units, *near, of_units.T])
    return Checks(tests, spreads, outliers, doubts)


def _normality(name: str, samples: list[Array]) -> dict[str, tuple[float, float]]:
    """Return the test of the least normal of some samples, if any is large enough."""
    found = [normaltest(each) for each in samples if len(each) >= FEWEST_VALUES]
    if not found:
        return {}
    statistic, prob = max(found)
    return {name: (float(statistic), as_least_of(len(found), prob))}


def _overdispersion(
    scores: Array, sds: Array
) -> tuple[tuple[float, float], tuple[IdentificationWarning, ...]]:
    """Test for noise of the rows' own, which the most precise data show best.

    None counts for more than the median one, lest a few rows decide.
    """
    weights = np.maximum(sds, np.median(sds)) ** -2.0
    z = float(weights @ (scores**2 - 1) / np.sqrt(2 * weights @ weights))
    ratio = np.sqrt(weights @ scores**2 / weights.sum())
    message = (
        f"The responses scatter {ratio:.1f} times as widely as their sampling errors and the "
        "model's terms allow, so all intervals are too narrow. Pass nugget=True, or add the terms "
        "that set the rows of a unit apart."
    )
    return (z, float(ndtr(-z))), (IdentificationWarning(message),) * bool(
        ratio > GROSS and z > CLEAR
    )


def _patterns(drawn: DrawnShocks) -> dict[str, tuple[float, float]]:
    """Test the process's shocks for correlation, beside simulated ones."""
    model, shocks, w = drawn.model, drawn.of_process, drawn.model.process.space.w

    def sums(sets: Array) -> Array:
        own = sets.reshape(-1, w.shape[0])
        lagged = apply(w, own)
        pairs = [(own, own), (own, lagged), (apply(w, lagged),) * 2, (apply(w.T, own),) * 2]
        pairs.append((sets[:, 1:], sets[:, :-1]))
        return np.array([(a * b).reshape(len(sets), -1).sum(axis=1) for a, b in pairs])

    count = int(np.clip(AFFORDABLE_VALUES / shocks.size, FEWEST_SETS, MOST_SETS))
    shapes = [(each.stop - each.start, *shocks.shape) for each in batches(count, shocks.size)]
    found = [
        sums(shocks[None] / shocks.std()),
        *(sums(drawn.rng.normal(size=each)) for each in shapes),
    ]
    squares, near, far, rough, in_time = np.hstack(found)[..., None]

    def test(statistic: Array, *nuisance: Array, sides: int = 2) -> tuple[float, float]:
        z = z_score(statistic, [squares, *nuisance])
        return z, float(sides * stdtr(count - 4, -abs(z) if sides == 2 else -z))

    tests = {CORRELATION: test(far, near)}
    if len(drawn.drift):  # Where the mean tells lambda too, the shocks need not agree with it.
        tests[ERRORS] = test(near)
    if any(not each.hyperparameters for each in model.process.structures[:-1]):
        tests[SERIAL] = test(in_time)
    if model.field.is_tied:
        tests[NUGGET] = test(rough, near, sides=1)
    return tests
