"""What observed sums of responses do to the Gaussian, given the coefficients.

A sum over much of the map would fill the factor, so such sums are an update of low rank beside it.
A sum within one unit links few values, which are linked already, so those go into the factor.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._types import Array
from ..likelihoods._sums import Sums
from ..linalg._precision import Precision
from ._signal import pairs_in_rows


class CoupledRows(NamedTuple):
    """For each row: any change in its `signal`'s variance, beyond the factor's inverse.

    Then that signal's `covariance` with the value that it is coupled to, and that one's `variance`.
    A sum's multiplier is imaginary, so its variance is negative.
    """

    signal: Array | float
    covariance: Array
    variance: Array


@dataclass(frozen=True)
class Update:
    """Some `sums`, whose `multipliers` are (g, columns).

    The outer products of the columns of `z` come off the factor's inverse. `log_constant` is their
    part of the evidence, beside the factor's determinant.
    """

    sums: Sums
    multipliers: Array
    z: Array
    log_constant: float

    def of_rows(self, inverse: Array) -> CoupledRows:
        """Return them, given the entries of the factor's inverse."""
        raise NotImplementedError

    def impose(self, z: Array, y: Array, excess: Array) -> tuple[Array, Array]:
        """Return (size, r) z and (r, unknown) y, drawn with the factor, whose sums must change.

        `excess` is (r, g).
        """
        raise NotImplementedError


@dataclass(frozen=True)
class WideUpdate(Update):
    """`whitening` is the (g, g) inverse root of the sums' covariance.

    `signal` and `y` have g columns, as `z` does.
    """

    whitening: Array
    signal: Array
    y: Array

    def of_rows(self, inverse: Array) -> CoupledRows:
        fixed = self.whitening.T[self.sums.group]
        pairs = (self.signal, self.signal), (self.signal, fixed), (fixed, fixed)
        own, covariance, variance = (np.vecdot(*each) for each in pairs)
        return CoupledRows(-own, covariance, -variance)

    def impose(self, z: Array, y: Array, excess: Array) -> tuple[Array, Array]:
        excess = excess @ self.whitening.T
        return z - self.z @ excess.T, y - excess @ self.y.T


class SumDesign:
    """The entries of z that each sum sees, given the (g, rows) `groups` and the rows' `design`."""

    def __init__(
        self, groups: sparse.csr_array, design: sparse.csr_array, precision: Precision
    ) -> None:
        members, seen = groups.tocoo(), design[groups.indices].tocoo()
        self.rows, self.entries = members.col[seen.row], seen.data
        keys = members.row[seen.row].astype(np.int64) * precision.size + seen.col
        # Each entry of a member's row is part of one of its sum's.
        keys, self.parts = np.unique(keys, return_inverse=True)
        shape = groups.shape[0], precision.size
        self.pattern = sparse.csr_array((np.ones(len(keys)), np.divmod(keys, shape[1])), shape)
        self.pairs = pairs_in_rows(self.pattern, precision)

    def loadings(self, weights: Array) -> sparse.csr_array:
        """Return the (g, size) matrix that takes z to the sums of the signals so weighted."""
        data = np.bincount(self.parts, self.entries * weights[self.rows])
        pattern = self.pattern
        return sparse.csr_array((data, pattern.indices, pattern.indptr), pattern.shape)


class LocalSums:
    """The sums as observations of ``loadings @ z``, whose `variances` take in the rows' noise.

    `passed` is the share of a factor on y that reaches its signal. A multiplier moves the noise by
    its row's entry of `leaks`.
    """

    def __init__(self, design: SumDesign, sums: Sums, passed: Array, noise: Array) -> None:
        self._design, self.sums, self.leaks = design, sums, sums.slope * passed * noise
        self.loadings = design.loadings(sums.slope * passed)
        self.variances = sums.noise + sums.loadings @ self.leaks

    def add_precisions(self, values: Array) -> None:
        """Add what they give the `values` of z's precision."""
        (one, other, group, places), data = self._design.pairs, self.loadings.data
        np.add.at(values, places, data[one] * data[other] / self.variances[group])

    def with_multipliers(self, inverse: Array) -> tuple[Array, Array]:
        """Return each signal's covariance with its multiplier, and the multipliers' variances."""
        design, data, count = self._design, self.loadings.data, len(self.variances)
        one, other, group, places = design.pairs
        scaled = inverse[places] / self.variances[group]
        with_z = np.bincount(one, scaled * data[other])
        with_z += np.bincount(other, scaled * data[one] * (one != other))
        parts = design.entries * with_z[design.parts]
        of_sums = np.add.reduceat(data * with_z, self.loadings.indptr[:count])
        return np.bincount(design.rows, parts, len(self.leaks)), (of_sums - 1) / self.variances


@dataclass(frozen=True)
class LocalUpdate(Update):
    """The factor has these `local` sums in it, so only the rows' noise has yet to heed them."""

    local: LocalSums

    def of_rows(self, inverse: Array) -> CoupledRows:
        covariance, variance = self.local.with_multipliers(inverse)
        return CoupledRows(0.0, covariance, variance[self.sums.group])

    def impose(self, z: Array, y: Array, excess: Array) -> tuple[Array, Array]:
        return z, y - self.local.leaks * (excess / self.local.variances)[:, self.sums.group]
