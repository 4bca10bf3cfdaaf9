"""Puts a problem on the scale and in the order in which the algorithms work.

The working response is the residual from a least-squares trend, with unit variance, and each
design is orthonormal. So every entry of theta is of order one whatever the data's units.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from .._types import Array
from ..inputs._problem import Problem
from ._box import Box
from ._gaps import Gaps
from ._layout import Layout
from ._noise import Noise
from ._outcome import Outcome
from ._parameters import Affine, Parameters
from ._priors import Prior, Priors, default_sds
from ._process import PROCESSES, Trend
from ._selection import Selection


class Model:
    """The outcome density, any bounds, nugget and selection, the prior and theta's map."""

    def __init__(self, problem: Problem, priors: Priors) -> None:
        weights, missing, design = problem.weights, problem.missing, problem.design
        self.layout, self.radius, self.kind = Layout(problem), weights.radius, problem.process
        # Gaps without bounds come first, then those with bounds, then the observed units.
        kind = (problem.bounded + 2 * ~missing)[weights.local_order]
        # Units with near positions are near on the map.
        self.position = np.argsort(kind, kind="stable")
        self.order = weights.local_order[self.position]
        n_missing = int(missing.sum())
        self.missing_rows, observed = self.order[:n_missing], slice(n_missing, None)

        y = problem.y[self.order[n_missing:]]
        y_centre, y_scale = y.mean(), y.std()
        x, to_raw = design.standardised()
        x, basis = _orthonormal(x[self.order], observed)
        least_squares = (y - y_centre) @ x[observed] / len(y)
        w = weights.matrix[self.order][:, self.order].sorted_indices()
        w.data /= weights.radius
        kind_of_process, linear = PROCESSES[problem.process], x @ least_squares
        self.x, self.spillovers = x, kind_of_process.spillovers(x, observed, linear, w)
        spillover = self.spillovers @ ((y - y_centre) @ self.spillovers[observed] / len(y))
        trend = linear + spillover
        residual = y - y_centre - trend[observed]
        self.scale = scale = float(residual.std())
        self._trend = y_centre * ~design.omitted[self.order] + trend
        process = kind_of_process(
            Trend(x, observed, y_centre / scale, linear / scale, spillover / scale), w
        )
        self.outcome = Outcome(
            self.layout, process, residual / scale, w, problem.origin.max_factor_gb
        )

        lower, upper = (
            (side[self.missing_rows] - self._trend[:n_missing]) / self.scale
            for side in problem.limits
        )
        self.box = Box(lower, upper, n_missing - int(problem.bounded.sum()))

        # Two maps from theta: to the parameters of the centred and scaled data, and of the raw.
        ratio, coefficients = self.scale / y_scale, basis @ least_squares
        standard = {
            "beta": Affine(basis * ratio, coefficients / y_scale),
            "t": Affine.shifting(0.0),
            "log_sigma2": Affine.shifting(2 * np.log(ratio)),
        }
        natural = {
            "beta": Affine(
                to_raw @ basis * self.scale, to_raw @ coefficients + y_centre * design.constants
            ),
            "t": Affine.shifting(0.0),
            "log_sigma2": Affine.shifting(2 * np.log(self.scale)),
        }
        self.noise: Noise | None = None
        if problem.nugget is not None:
            recordable = problem.recordable[self.order]
            relative = np.where(recordable, problem.nugget[self.order], 1.0)
            self.noise = Noise(self.outcome, relative, recordable[:n_missing])
            standard["log_kappa"], natural["log_kappa"] = (
                Affine.shifting(0.0),
                natural["log_sigma2"],
            )
        self.selection: Selection | None = None
        if problem.mechanism is not None:
            self.selection, standard["psi"], natural["psi"] = self._build_selection(
                problem, trend / self.scale, y_centre, y_scale
            )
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
        self.prior = Prior(priors, defaults, self.standard_parameters, self.parameters)

    def _sheared(self, linear: Affine, shear: Array) -> Parameters:
        return Parameters(self.layout, linear, linear.matrix[:, self.layout.beta] @ shear)

    @property
    def gaps_integrate_out(self) -> bool:
        """Whether the missing responses are Gaussian given theta, so that there are no sites."""
        return self.selection is None and not self.box.n_bounded

    @property
    def has_closed_form(self) -> bool:
        """Whether beta and sigma² integrate out as well, as they do under plain MAR."""
        return self.gaps_integrate_out and self.noise is None

    @cached_property
    def free_gaps(self) -> Gaps:
        """The gaps without bounds."""
        gaps = self.outcome.gaps
        return Gaps(gaps.w, self.box.n_free, gaps.max_gb) if self.box.n_bounded else gaps

    @property
    def log_jacobian(self) -> float:
        """What turns a log density of the working responses into one of the users'."""
        return float(-self.outcome.n_observed * np.log(self.scale))

    def to_response(self, values: Array) -> Array:
        """Return working values, of the gaps or of all the units, in the users' units.

        An omitted row has no trend, so there the result is its residual.
        """
        return self._trend[: values.shape[-1]] + self.scale * values

    def _build_selection(
        self, problem: Problem, trend: Array, y_centre: float, y_scale: float
    ) -> tuple[Selection, Affine, Affine]:
        mechanism = problem.mechanism
        assert mechanism is not None
        x, to_raw = mechanism.design.standardised()
        x, basis = _orthonormal(x[self.order], slice(None))
        # The part of y's trend that the covariates explain goes to their coefficients.
        explained = trend @ x / len(x)
        takes_part = problem.recordable & ~mechanism.design.omitted
        selection = Selection(
            x=x,
            offset=trend - x @ explained,
            sign=(np.where(mechanism.absent, 1.0, -1.0) * takes_part)[self.order],
            layout=self.layout,
            fixed=None if mechanism.psi_y is None else mechanism.psi_y * self.scale,
        )
        to_standard = block_diag(basis, y_scale / self.scale)
        to_standard[:-1, -1] = -basis @ explained
        to_natural = block_diag(to_raw, 1 / y_scale)
        to_natural[0, -1] = -y_centre / y_scale
        maps = [
            Affine(each, np.zeros(len(each))) for each in (to_standard, to_natural @ to_standard)
        ]
        if selection.fixed is not None:
            maps = [each.with_last_fixed(selection.fixed) for each in maps]
        return selection, maps[0], maps[1]


def _orthonormal(x: Array, rows: slice) -> tuple[Array, Array]:
    """Return ``x @ basis``, whose columns are orthogonal with unit mean square on `rows`."""
    triangle = np.linalg.qr(x[rows], mode="r")
    basis = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None]) * np.sqrt(len(x[rows]))
    return (basis.T @ x.T).T, basis
