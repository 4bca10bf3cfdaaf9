"""What the residual checks are called, what they return, and how a statistic becomes a z-score."""

from typing import NamedTuple

import numpy as np

from .._types import Array
from .._warnings import SemvbWarning
from ._outliers import Outliers
from ._spreads import Spread

NORMALITY, CORRELATION, NUGGET = "Normality", "Spatial correlation", "Nugget"
ERRORS, UNEQUAL, SERIAL = "Spatial error", "Unequal variances", "Serial correlation"
TERMS = "Normality of terms"


class Checks(NamedTuple):
    """Each of the `tests` has a statistic and a p-value: chi-square for normality, and else z."""

    tests: dict[str, tuple[float, float]]
    spreads: dict[int, Spread]
    outliers: Outliers
    warnings: tuple[SemvbWarning, ...] = ()

    def with_spreads(self) -> "Checks":
        """Return them with the clearest of any spreads as the last test."""
        if not self.spreads:
            return self
        clearest = max(self.spreads.values(), key=lambda each: abs(each.z))
        return self._replace(tests=self.tests | {UNEQUAL: clearest[:2]})


def z_score(statistic: Array, nuisance: list[Array]) -> float:
    """Return the data's z-score. Arrays have a row for each set, and a column for each stretch."""
    values = np.stack([statistic, *nuisance], axis=-1)
    values = values - values[1:].mean(axis=0)
    count, simulated = len(values) - 1, values[1:].reshape(-1, values.shape[-1])
    slopes = np.linalg.lstsq(simulated[:, 1:], simulated[:, 0], rcond=1e-8)[0]
    left = values[..., 0] - values[..., 1:] @ slopes
    variance = (left[1:] ** 2).sum() / (count - 1 - len(slopes) / left.shape[1]) * (1 + 1 / count)
    # With hardly any data, the estimates can use up all of a statistic.
    return float(left[0].sum() / np.sqrt(variance)) if variance > 1e-12 else np.nan
