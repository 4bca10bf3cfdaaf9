"""The order of theta's entries, which follows from a model's list of parameters alone."""

from collections.abc import Iterable

import numpy as np

from .._types import Array
from ._hyperparameters import Variance
from ._links import Link, to_lambda
from ._parameter import Entries, Hyperparameter, Parameter, Stage


class Layout:
    """Where each of the `parts` lies along the last axis of theta, and of the users' parameters.

    The two differ only in that a fixed parameter is not in theta, so `estimated` has each entry's
    row among the users'. The coefficients `beta` lead. In a spatial process, lambda's `t` and
    `log_sigma2` follow them.
    """

    def __init__(self, parameters: Iterable[Parameter]) -> None:
        self.parts = sorted(parameters, key=lambda part: (part.stage, len(part.names) > part.size))
        self.names = tuple(name for part in self.parts for name in part.names)
        self.size = sum(part.size for part in self.parts)
        self.hyperparameters = [each for each in self.parts if isinstance(each, Hyperparameter)]
        self._rows: dict[str, slice] = {}
        self._places: dict[str, slice | int] = {}
        row = start = 0
        for part in self.parts:
            if part.key in self._rows:
                raise ValueError(f"Two parameters of the model have the key {part.key!r}.")
            self._rows[part.key] = slice(row, row + len(part.names))
            is_scalar = isinstance(part, Hyperparameter)
            self._places[part.key] = start if is_scalar else slice(start, start + part.size)
            row, start = row + len(part.names), start + part.size
        self.estimated = np.flatnonzero([part.size for part in self.parts for _ in part.names])
        self.beta = self.rows(self.parts[0])
        self.t, self.log_sigma2 = self.beta.stop, self.beta.stop + 1
        self.hyper_places = self.places(self.hyperparameters)
        # Given the hyperparameters, the coefficients enter the signal and the log-odds linearly.
        self.coefficients = np.delete(np.arange(self.size), self.hyper_places)

    def rows(self, part: Parameter) -> slice:
        """Return where a part lies among the users' parameters."""
        return self._rows[part.key]

    def places(self, parts: Iterable[Parameter]) -> Array:
        """Return where some parts' entries lie in theta."""
        runs = [self.rows(part).start + np.arange(part.size) for part in parts]
        return self.estimated.searchsorted(np.concatenate([np.empty(0, int), *runs]))

    def read(self, theta: Array) -> Entries:
        """Return a view of one theta, or of a stack, that is indexed by parameter."""
        return Entries(theta, self._places)

    @property
    def spreg_betas(self) -> slice:
        """What spreg calls `betas`: the coefficients, then lambda."""
        return slice(self.t + 1)

    @property
    def outcome(self) -> slice:
        """The parameters of the response's own model, without those of the selection equation."""
        return slice(sum(len(part.names) for part in self.parts if part.stage < Stage.SELECTION))

    @property
    def psi(self) -> slice:
        """The coefficients of the selection equation. Those of any term in it follow."""
        stop = sum(len(part.names) for part in self.parts if part.stage <= Stage.SELECTION)
        return slice(self.outcome.stop, stop)

    @property
    def unsigned(self) -> Array:
        """The users' parameters that cannot be zero, and so have no test."""
        own = self.places(each for each in self.hyperparameters if not each.is_signed)
        return self.estimated[own]

    @property
    def linked(self) -> Array:
        """The entries that the users' parameters do not follow linearly."""
        return self.places(part for part in self.parts if type(part.link) is not Link)

    @property
    def variances(self) -> Array:
        """The entries of sigma² and then of any nugget."""
        own = (part for part in self.parts if part.stage < Stage.TERMS)
        return self.places(part for part in own if isinstance(part, Variance))

    @property
    def loose(self) -> Array:
        """The entries of the hyperparameters that are marked as loose."""
        return self.places(each for each in self.hyperparameters if each.is_loose)

    def lam(self, theta: Array) -> Array:
        """Return lambda for weights of radius one, with a last axis of length one."""
        return to_lambda(theta[..., self.t, None])

    def sigma(self, theta: Array) -> Array:
        """Return the errors' standard deviation, with a last axis of length one."""
        return np.exp(theta[..., self.log_sigma2, None] / 2)

    def join(self, **parts: Array | float) -> Array:
        """Return theta, or a stack of them, from the entries under some keys. The rest are zero."""
        values = {
            key: np.asarray(value)[... if isinstance(self._places[key], slice) else (..., None)]
            for key, value in parts.items()
        }
        stack = np.broadcast_shapes(*(value.shape[:-1] for value in values.values()))
        theta = np.zeros((*stack, self.size))
        for key, value in values.items():
            theta[..., np.r_[self._places[key]]] = value
        return theta
