"""The Gaussian family with covariance BB' + D² (Ong, Nott and Smith 2018)."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array


@dataclass(frozen=True)
class FactorGaussian:
    """Its variational parameters as rows: the mean, D's diagonal, then each column of B."""

    rows: Array

    @classmethod
    def standard(cls, size: int, n_factors: int) -> "FactorGaussian":
        """Return a member close to the standard normal, off the saddle point at B = 0."""
        factors = np.eye(min(n_factors, size), size) / 10
        return cls(np.vstack([np.zeros(size), np.ones(size), factors]))

    @property
    def mean(self) -> Array:
        """The mean."""
        return self.rows[0]

    @property
    def variance(self) -> Array:
        """The diagonal of the covariance."""
        return np.einsum("ij,ij->j", self.rows[1:], self.rows[1:])

    def covariance(self, size: int) -> Array:
        """Return the covariance of the first `size` entries."""
        factors = self.rows[2:, :size]
        return factors.T @ factors + np.diag(self.rows[1, :size] ** 2)

    def noise(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw the standard normals behind the factors, and those behind the diagonal."""
        count, size = len(self.rows) - 2, self.rows.shape[1]
        draws = rng.standard_normal(count + size)
        return draws[:count], draws[count:]

    def deviation(self, noise: tuple[Array, Array]) -> Array:
        """Return the draw that `noise` gives, less the mean."""
        return noise[0] @ self.rows[2:] + noise[1] * self.rows[1]

    def log_density(self, deviation: Array) -> tuple[float, Array]:
        """Return the log density and its gradient, by Woodbury's identity in linear time."""
        factors, precision = self.rows[2:], 1 / self.rows[1] ** 2
        scaled = factors * precision
        core = scaled @ factors.T + np.eye(len(factors))
        solved = precision * deviation - np.linalg.solve(core, scaled @ deviation) @ scaled
        log_determinant = np.linalg.slogdet(core)[1] - np.log(precision / (2 * np.pi)).sum()
        return -(deviation @ solved + log_determinant) / 2, -solved

    def pull_back(self, noise: tuple[Array, Array], gradient: Array) -> Array:
        """Turn a gradient at the draw into one in `rows`, keeping B lower triangular."""
        result = np.empty(self.rows.shape)
        result[0], result[1] = gradient, gradient * noise[1]
        np.multiply(noise[0][:, None], gradient, out=result[2:])
        for column in range(1, len(noise[0])):
            result[2 + column, :column] = 0
        return result
