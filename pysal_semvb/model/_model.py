"""Puts a problem on the scale and in the order in which the algorithms work.

The working response is the residual from a least-squares trend, with unit variance, and each
design is orthonormal. So every entry of theta is of order one whatever the data's units.
"""

from copy import copy
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from .._types import Array
from ..inputs._problem import Problem
from ..inputs.assembly._effects import effects_of
from ..likelihoods._absence import Selection, build_selection
from ..likelihoods._noise import Noise
from ..likelihoods._transform import FirstShape, Responses, Transformed
from ..likelihoods.counts._counts import CountBands
from ..linalg._curves import Curve
from ..linalg._rows import orthonormal
from ..parameters._layout import Layout
from ..parameters._parameters import Affine, Parameters
from ..parameters._priors import Prior, Priors, default_sds, shape_prior
from ._box import Box
from ._gaps import GapColumns
from ._outcome import Outcome
from ._panel import Periods
from ._process import PROCESSES, Trend

# An exact estimate gets this standard error, in residual sd. EP could not take a smaller site out
# of its marginal again.
LEAST_SE = 1e-3
# The noise that a start's responses are given, in the same units.
JITTER = 0.05


class Model:
    """The outcome density, any bounds, nugget and selection, the prior and theta's map.

    Counts, and estimates with standard errors, are `indirect`: they only tell of y, which is then
    unknown at every unit, so that the outcome has nothing but gaps. `n_known` units tell of theta.

    The working responses are those of the transform's `curve`. If that is learned, it is the
    `first_shape`'s, which fixes the trend and the scale, and `at` gives the model under another.

    A panel has `periods`, and its units here are cells, the absent ones among them.
    """

    def __init__(self, problem: Problem, priors: Priors) -> None:
        problem = problem.whole
        self.layout = Layout(problem)
        self.radius = problem.weights.radius
        self.process = problem.process
        observed, n_free = self._arrange(problem)
        x, to_raw = problem.design.standardised()
        self.x, basis = orthonormal(problem.within(x)[self.order], observed)
        transformed = self._transform(problem, priors, observed)
        if self.counts is None:
            y = transformed.y
            y_centre, y_scale = y.mean(), y.std()
        else:
            (y_centre, y), y_scale = self.counts.stand_in(self.x, observed, self.effects), 1.0
        least_squares, trend = self._set_outcome(problem, y, y_centre, observed)
        self.sampling_variance = None
        if problem.se is not None:
            # Errors follow the first curve's slope at the estimate. If they followed a learned one,
            # the likelihood would be no density, and would favour absurd shapes.
            errors = problem.se[self.order[observed]] * transformed.slopes / self.scale
            self.sampling_variance = np.maximum(errors, LEAST_SE) ** 2
        self._set_bounds_and_slopes(transformed, n_free, len(self.missing_rows) - n_free)
        self.noise = None if problem.nugget is None else self._noise(problem, problem.nugget)

        # Two maps from theta: to the parameters of the centred and scaled data, and of the raw.
        ratio, coefficients = self.scale / y_scale, basis @ least_squares
        unchanged = dict.fromkeys(self.layout.parts, Affine.shifting(0.0))
        standard = unchanged | {
            "beta": Affine(basis * ratio, coefficients / y_scale),
            "log_sigma2": Affine.shifting(2 * np.log(ratio)),
        }
        constants = y_centre * problem.design.constants
        natural = unchanged | dict.fromkeys(
            ("log_sigma2", "log_kappa"), Affine.shifting(2 * np.log(self.scale))
        )
        natural["beta"] = Affine(to_raw @ basis * self.scale, to_raw @ coefficients + constants)
        self.selection: Selection | None = None
        if problem.mechanism is not None:
            self.selection, standard["psi"], natural["psi"] = build_selection(
                problem, self.order, self.layout, trend, (y_centre, y_scale, self.scale)
            )
        self._set_parameters(problem, priors, standard, natural)

    def _arrange(self, problem: Problem) -> tuple[slice, int]:
        """Order the units. Return those that the scale is fitted on, and the count of free gaps."""
        missing, local_order = problem.missing, problem.weights.local_order
        # GapColumns of which nothing is known come first, then the other gaps, then the observed units.
        partly_known = missing & (
            problem.bounded if problem.counts is None else problem.informative
        )
        # Units with near positions are near on the map.
        self.position = np.argsort((partly_known + 2 * ~missing)[local_order], kind="stable")
        self.order = local_order[self.position]
        n_missing, n_free = int(missing.sum()), int((missing & ~partly_known).sum())
        self.missing_rows, self.indirect = self.order[:n_missing], problem.is_indirect
        self.counts = None if problem.counts is None else CountBands.of(problem, self.order)
        observed = slice(n_missing if self.counts is None else n_free, None)
        self.n_known = int(problem.informative.sum())
        self.effects = effects_of(problem, self.order, observed)
        cells, variances = problem.panel, self.effects.variances
        self.periods = None if cells is None else Periods(cells, self.order, variances)
        return observed, n_free

    def _transform(self, problem: Problem, priors: Priors, observed: slice) -> Transformed:
        """Choose the curve, and put the responses and their limits through it."""
        unknown = self.order if self.indirect else self.missing_rows
        y = problem.y[self.order[observed]]
        self.responses = Responses(y, np.array(problem.limits)[:, unknown])
        self.curve, self.first_shape = problem.curve, None
        if self.curve is not None and self.curve.is_learned:
            self.first_shape = FirstShape.of(
                self.curve, y, self.x[observed], shape_prior(priors), self.effects
            )
            self.curve = self.curve.shaped(*self.first_shape.shape)
        found = self.responses.through(self.curve)
        if self.curve is not None and problem.se is not None:
            slopes = self.curve.slopes_for_errors(y, problem.se[self.order[observed]])
            found = found._replace(slopes=slopes)
        return found

    def _set_outcome(
        self, problem: Problem, y: Array, y_centre: float, observed: slice
    ) -> tuple[Array, Array]:
        """Set the working scale and the process. Return x's slopes, and the trend less y_centre."""
        x, (centre, levels) = self.x, self.effects.origin(y, y_centre)
        y = y - levels[observed] - centre
        least_squares = y @ x[observed] / len(y)
        w = problem.weights.matrix[self.order][:, self.order].sorted_indices()
        w.data /= self.radius
        kind_of_process, linear = PROCESSES[problem.process], x @ least_squares
        self.spillovers = kind_of_process.spillovers(x, observed, linear, w)
        spillover = self.spillovers @ (self.effects.within(y) @ self.spillovers[observed] / len(y))
        trend = linear + spillover
        residual = y - trend[observed]
        self.scale = scale = float(residual.std()) if self.counts is None else 1.0
        self._trend = (centre + levels) * ~problem.design.omitted[self.order] + trend
        process = kind_of_process(
            Trend(x, observed, centre / scale, linear / scale, spillover / scale), w
        )
        # The working responses of those rows: observations, estimates, or stand-ins for counts.
        self.recorded, max_gb = residual / scale, problem.origin.max_factor_gb
        exact = self.recorded[:0] if self.indirect else self.recorded
        self.outcome = Outcome(self.layout, process, exact, w, max_gb, self.periods)
        if self.counts is not None:
            self.counts = replace(self.counts, offset=self.counts.offset + self._trend)
        return least_squares, trend + (levels + (centre - y_centre))

    def _noise(self, problem: Problem, relative: Array) -> Noise:
        relative = np.where(np.isfinite(relative) & ~problem.design.omitted, relative, 1.0)
        recordable = problem.recordable[self.order][self.outcome.gaps.rows]
        return Noise(
            self.outcome, relative[self.order], recordable, problem.informative[self.order]
        )

    def _set_parameters(
        self,
        problem: Problem,
        priors: Priors,
        standard: dict[str, Affine],
        natural: dict[str, Affine],
    ) -> None:
        """Join each part's maps, and set the prior."""
        process = self.outcome.process
        to_standard, to_natural = (
            Affine.beside([maps[name] for name in self.layout.parts])
            for maps in (standard, natural)
        )
        if self.noise is not None:
            to_natural.matrix[self.layout.log_kappa, self.layout.log_sigma2] = 1
        # Centring y removes the first shear.
        self.parameters = self._sheared(to_natural, process.shears.sum(axis=0))
        self.standard_parameters = self._sheared(to_standard, process.shears[1])
        defaults = default_sds(problem, process.constant_sd)
        self._prior = partial(Prior, priors, defaults, self.standard_parameters, self.parameters)
        self.prior = self._prior(exponential=self.indirect)

    def _set_bounds_and_slopes(self, found: Transformed, n_free: int, n_bounded: int) -> None:
        self.slopes = found.slopes
        if self.counts is not None:  # The bounds are the counts', and leave y free.
            endless = np.full(self.outcome.n, np.inf)
            self.box = Box(-endless, endless, n_free, 0)
        else:
            lower, upper = self.to_working(found.limits)
            self.box = Box(lower, upper, n_free, n_bounded)

    def curve_at(self, theta: Array) -> Curve | None:
        """Return the transform's curve under one theta."""
        if self.curve is None or not self.curve.is_learned:
            return self.curve
        return self.curve.shaped(*theta[self.layout.shape])

    def at(self, theta: Array) -> "Model":
        """Return the model whose responses and bounds went through theta's curve."""
        if not self.layout.learns_curve:
            return self
        model = copy(self)
        model.curve = self.curve_at(theta)
        found = self.responses.through(model.curve)
        model.recorded = (found.y - self._trend[len(self.missing_rows) :]) / self.scale
        model.outcome = self.outcome if self.indirect else self.outcome.observing(model.recorded)
        model._set_bounds_and_slopes(found, self.box.n_free, self.box.n_bounded)
        return model

    def as_if_exact(self) -> "Model":
        """Return the model in which the `recorded` responses are y itself, to start from.

        A panel's periods are taken for independent, and its effects for known.
        """
        if not self.indirect and self.periods is None:
            return self
        model, own = copy(self), self.outcome
        # Stand-ins for counts may fit their trend perfectly.
        recorded = self.effects.within(self.recorded) + self.indirect * JITTER * np.cos(
            np.arange(len(self.recorded)) ** 2
        )
        model.outcome = Outcome(self.layout, own.process, recorded, own.w, own.gaps.max_gb)
        model.outcome.log_determinant = own.log_determinant
        model.prior = self._prior()
        return model

    def _sheared(self, linear: Affine, shear: Array) -> Parameters:
        return Parameters(self.layout, linear, linear.matrix[:, self.layout.beta] @ shear)

    @property
    def gaps_integrate_out(self) -> bool:
        """Whether the missing responses are Gaussian given theta, so that EP is exact."""
        return self.selection is None and not self.box.n_bounded and self.counts is None

    @property
    def has_closed_form(self) -> bool:
        """Whether beta and sigma² integrate out as well, as they do under plain MAR."""
        plain = (
            self.noise is None
            and self.periods is None
            and not (self.indirect or self.layout.learns_curve)
        )
        return self.gaps_integrate_out and plain

    @cached_property
    def free_gaps(self) -> GapColumns:
        """The gaps without bounds."""
        gaps = self.outcome.gaps
        return gaps.resized(self.box.n_free) if self.box.n_free < gaps.size else gaps

    @property
    def log_jacobian(self) -> float:
        """What turns a log density of the working responses into one of the users'."""
        effects = self.effects
        return float(
            np.sum(effects.shares * np.log(self.slopes / self.scale)) + effects.log_constant
        )

    def to_response(self, values: Array) -> Array:
        """Return working values, of the gaps or of all the units, on the scale of the model.

        That is the users' own, but for a transform or a link. An omitted row has no trend, so there
        the result is its residual.
        """
        return self._trend[: values.shape[-1]] + self.scale * values

    def to_working(self, values: Array) -> Array:
        """Invert `to_response`."""
        return (values - self._trend[: values.shape[-1]]) / self.scale

    def expected(self, values: Array) -> Array:
        """Return values on the scale of the model with any transform or link undone."""
        if self.counts is not None:
            return self.counts.rates(values)
        return values if self.curve is None else self.curve.inverse(values)

    def to_users(self, values: Array, thetas: Array | None = None) -> Array:
        """Return `to_response`, as `expected`: under each row's own theta, if they are given."""
        values = self.to_response(values)
        if self.curve is None or thetas is None or not self.curve.is_learned:
            return self.expected(values)
        shapes = thetas[:, self.layout.shape]
        return np.array(
            [self.curve.shaped(*s).inverse(v) for s, v in zip(shapes, values, strict=True)]
        )
