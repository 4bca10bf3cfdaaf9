"""The order of theta's entries. No other module knows it."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..inputs._problem import Problem
from ._links import Exponential, Link, Probit, to_lambda


@dataclass(frozen=True)
class Part:
    """A run of entries. `label` and `dimension` name it in ArviZ; a scalar has no dimension."""

    label: str
    size: int = 1
    link: Link | None = None
    dimension: str | None = None


def _parts(problem: Problem) -> dict[str, Part]:
    """Return the parts in order, by their names on the working scale."""
    parts = {
        "beta": Part("beta", len(problem.design.names), dimension="coefficient"),
        "t": Part(problem.process.parameter, link=Probit(problem.weights.radius)),
        "log_sigma2": Part("sigma2", link=Exponential()),
    }
    if problem.nugget is not None:
        # Users get the nugget's variance, which is kappa times sigma².
        parts["log_kappa"] = Part("nugget", link=Exponential())
    if problem.panel is not None and problem.panel.serial:
        parts["serial"] = Part("phi", link=Probit(1.0))
    if problem.curve is not None and problem.curve.is_learned:
        parts |= {"skew": Part("skew"), "log_tail": Part("tail", link=Exponential())}
    if problem.mechanism is not None:
        parts["psi"] = Part("psi", len(problem.mechanism.design.names) + 1, dimension="selection")
    return parts


class Layout:
    """Where each part lies along the last axis of theta, and of the users' parameters.

    The two differ only in that a fixed psi_y, which comes last, is not in theta.
    """

    def __init__(self, problem: Problem) -> None:
        self.parts, self.names = _parts(problem), problem.parameter_names
        self.places: dict[str, slice] = {}
        end = 0
        for name, part in self.parts.items():
            self.places[name], end = slice(end, end + part.size), end + part.size
        self.beta, self.psi = self.places["beta"], self.places.get("psi", slice(end, end))
        self.t, self.log_sigma2 = self.places["t"].start, self.places["log_sigma2"].start
        self.log_kappa = self.places["log_kappa"].start if "log_kappa" in self.parts else None
        self.serial = self.places["serial"].start if "serial" in self.parts else None
        # The two entries that shape a learned curve, or none.
        self.shape = slice(self.places.get("skew", self.psi).start, self.psi.start)
        self.learns_curve = "skew" in self.parts
        self.psi_x = slice(self.psi.start, end - 1)
        # psi_y's place in theta, where it is estimated.
        fixed = problem.mechanism is not None and problem.mechanism.psi_y is not None
        self.psi_y = None if fixed or problem.mechanism is None else end - 1
        self.size = end - fixed
        # Given the hyperparameters, the coefficients enter the errors and the log-odds linearly.
        self.coefficients = np.r_[self.beta, self.psi_x]
        self.hyperparameters = np.delete(np.arange(self.size), self.coefficients)

    @property
    def spreg_betas(self) -> slice:
        """What spreg calls `betas`: the coefficients, then lambda."""
        return slice(self.t + 1)

    @property
    def outcome(self) -> slice:
        """The parameters of the response's own model, without the selection coefficients."""
        return slice(self.psi.start)

    @property
    def variances(self) -> list[int]:
        """Sigma², and any nugget."""
        return [place for place in (self.log_sigma2, self.log_kappa) if place is not None]

    @property
    def linked(self) -> list[int]:
        """The entries that the users' parameters do not follow linearly."""
        return [self.places[name].start for name, part in self.parts.items() if part.link]

    def lam(self, theta: Array) -> Array:
        """Return lambda for weights of radius one, with a last axis of length one."""
        return to_lambda(theta[..., self.places["t"]])

    def phi(self, theta: Array) -> Array:
        """Return the serial correlation, or zero, with a last axis of length one."""
        return (
            0 * theta[..., :1] if self.serial is None else to_lambda(theta[..., self.serial, None])
        )

    def sigma(self, theta: Array) -> Array:
        """Return the errors' standard deviation, with a last axis of length one."""
        return np.exp(theta[..., self.places["log_sigma2"]] / 2)

    def kappa(self, theta: Array) -> Array:
        """Return the nugget's variance over sigma², with a last axis of length one."""
        return np.exp(theta[..., self.places["log_kappa"]])

    def join(self, **parts: Array | float) -> Array:
        """Return theta, or a stack of them, from the values of some parts. The rest are zero."""
        values = {
            name: np.asarray(value)[... if self.parts[name].dimension else (..., None)]
            for name, value in parts.items()
        }
        stack = np.broadcast_shapes(*(value.shape[:-1] for value in values.values()))
        theta = np.zeros((*stack, self.size))
        for name, value in values.items():
            theta[..., self.places[name]] = value
        return theta
