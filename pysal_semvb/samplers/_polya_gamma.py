"""Exact, vectorised draws from the Pólya-Gamma distribution PG(1, z).

The method is Devroye's alternating series, as used by Polson, Scott and Windle (2013). Here the
envelope's left piece is left untruncated or untilted, so no draw needs a normal distribution
function, and three terms of the series decide acceptance to double precision.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from .._types import Array

SPLIT = 0.64
LEVY_TAIL = float(ndtr(-1 / np.sqrt(SPLIT)))
# Above this tilt the inverse Gaussian is the tighter envelope on the left.
STEEP = -np.log(2 * LEVY_TAIL)


def polya_gamma_mean(z: Array) -> Array:
    """Return the mean of PG(1, z)."""
    z = np.maximum(np.abs(z), 1e-8)
    return np.tanh(z / 2) / (2 * z)


def polya_gamma(z: Array, rng: np.random.Generator) -> Array:
    """Draw one PG(1, z) variate for each entry of `z`."""
    if not np.isfinite(z).all():
        raise FloatingPointError("The selection model's log-odds are not finite.")
    tilts = np.abs(z).ravel() / 2
    draws = np.empty(len(tilts))
    for start in range(0, len(tilts), 1 << 15):  # Pieces that stay in cache.
        pending = np.arange(start, min(start + (1 << 15), len(tilts)))
        while len(pending):
            draws[pending], accepted = _attempt(tilts[pending], rng)
            pending = pending[~accepted]
    return draws.reshape(z.shape) / 4


def _attempt(tilt: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Propose from the envelope of the tilted Jacobi density, and test each proposal."""
    rate = np.pi**2 / 8 + tilt**2 / 2
    left_to_right = (
        np.exp(np.minimum(rate * SPLIT - np.maximum(tilt, STEEP), 100)) * rate * 4 / np.pi
    )
    on_right = rng.random(len(tilt)) * (1 + left_to_right) < 1
    x, exponent = np.empty(len(tilt)), np.empty(len(tilt))
    ceiling = np.ones(len(tilt))

    right = np.flatnonzero(on_right)
    x[right] = far = SPLIT + rng.standard_exponential(len(right)) / rate[right]
    exponent[right] = -(np.pi**2) * far

    steep = tilt > STEEP
    gentle = np.flatnonzero(~(on_right | steep))
    x[gentle] = near = ndtri((1 - rng.random(len(gentle))) * LEVY_TAIL) ** -2
    exponent[gentle] = -4 / near
    ceiling[gentle] = np.exp(-(tilt[gentle] ** 2) * near / 2)

    sharp = np.flatnonzero(steep & ~on_right)
    x[sharp] = near = rng.wald(1 / tilt[sharp], 1.0)
    exponent[sharp] = -4 / near
    ceiling[sharp] = near < SPLIT

    term = np.exp(np.maximum(exponent, -40))
    return x, rng.random(len(tilt)) < ceiling * (1 - term * (3 - 5 * term * term))
