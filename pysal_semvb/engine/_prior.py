"""The terms' prior at one value of the hyperparameters."""

import numpy as np

from .._types import Array
from ..linalg._compiled import compiled
from ._latent import LatentModel

# Integrating z out cancels up to this share of what the pieces give a coefficient's precision.
# Adding it back keeps rounding from making that precision negative.
ROUNDING = 1e-14


class NodePrior:
    """The `values` of z's precision, and its `border` and `corner` in (beta, 1)."""

    def __init__(self, latent: LatentModel, theta: Array) -> None:
        self._latent, self._theta, blocks = latent, latent.layout.read(theta), latent.blocks
        self._by_term = latent.model.field.weights(self._theta)
        self.weights = weights = np.concatenate(self._by_term)
        self.values = weights @ latent.precision.pieces
        self.border, self.corner = (
            (weights @ _flat(each)).reshape(each.shape[1:]) for each in blocks
        )
        sizes = np.abs(weights) @ np.abs(blocks.corners.diagonal(axis1=1, axis2=2))
        self.corner += np.diag(ROUNDING * sizes)

    def score(
        self, z: Array, coefficients: Array, inverse: Array, fixed: Array
    ) -> tuple[float, Array]:
        """Return the log density at the mean, and its expected gradient, without the constants.

        `z` and `coefficients` are columns, and `inverse` has the entries of the factor's. The outer
        products of the `fixed` directions come off z's covariance.
        """
        precision, blocks = self._latent.precision, self._latent.blocks
        pattern, mean = precision.pattern, coefficients[:, -1]
        moments, deviance = _second_moments(
            pattern.indptr, pattern.indices, inverse, z, np.ascontiguousarray(fixed), self.values
        )
        deviance += (2 * z[:, -1] @ self.border + mean @ self.corner) @ mean
        # The gradient needs one number from each piece: the expectation of its quadratic form.
        expected = precision.pieces @ moments
        expected += 2 * (_flat(blocks.borders) @ (z @ coefficients.T).ravel())
        expected += _flat(blocks.corners) @ (coefficients @ coefficients.T).ravel()
        gradient, start = self._latent.layout.read(0 * self._theta.array), 0
        for term, weights in zip(self._latent.model.terms, self._by_term, strict=True):
            term.add_slopes(self._theta, expected[start : start + len(weights)], gradient)
            start += len(weights)
        return float(-deviance / 2), gradient.array


def _flat(blocks: Array) -> Array:
    return blocks.reshape(len(blocks), -1)


@compiled(any_order=True)
def _second_moments(
    starts: Array, rows: Array, inverse: Array, z: Array, fixed: Array, values: Array
) -> tuple[Array, float]:
    """Return z's on the pattern, doubled off the diagonal, and the form of `values` at its mean."""
    moments, form = np.empty(len(inverse)), 0.0
    for column in range(len(z)):
        for entry in range(starts[column], starts[column + 1]):
            row, total = rows[entry], inverse[entry]
            for j in range(z.shape[1]):
                total += z[row, j] * z[column, j]
            for j in range(fixed.shape[1]):
                total -= fixed[row, j] * fixed[column, j]
            copies = 1.0 if row == column else 2.0
            moments[entry] = copies * total
            form += copies * values[entry] * z[row, -1] * z[column, -1]
    return moments, form
