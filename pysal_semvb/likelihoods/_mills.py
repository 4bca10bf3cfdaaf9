"""Mills' ratio, by which the tilts keep their digits far into a normal tail."""

import math
from typing import Any

from numpy.polynomial import chebyshev
from scipy.special import erfcx

from ..linalg._compiled import subroutine

ROOT_2PI = math.sqrt(2 * math.pi)
# Mills' ratio at x, times x + MILLS_SCALE, is a polynomial in (x - MILLS_SCALE) / (x + MILLS_SCALE)
# to about 1e-14, however large x is.
MILLS_SCALE, MILLS_DEGREE = 4.0, 21


def _scaled_mills_ratio(place: Any) -> Any:
    x = MILLS_SCALE * (1 + place) / (1 - place)
    return (x + MILLS_SCALE) * ROOT_2PI / 2 * erfcx(x / math.sqrt(2))


MILLS_SERIES = tuple(
    chebyshev.cheb2poly(chebyshev.chebinterpolate(_scaled_mills_ratio, MILLS_DEGREE))[::-1].tolist()
)


@subroutine
def mills_ratio(x: float) -> float:
    """Return the normal probability above x >= 0, over the density there."""
    inverse, total = 1 / (x + MILLS_SCALE), 0.0
    for coefficient in MILLS_SERIES:
        total = total * (1 - 2 * MILLS_SCALE * inverse) + coefficient
    return total * inverse
