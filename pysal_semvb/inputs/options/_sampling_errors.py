"""Reads and checks the known standard errors of the observed responses."""

from dataclasses import replace

import numpy as np

from ..._warnings import InputWarning
from .._messages import Remarks, listing
from .._problem import Problem
from ..columns._reader import Column
from ._per_unit import read_numbers

# An error under this share of both the largest one and the estimates' own spread is what rounding
# leaves of a zero.
DUST = 1e-6


def with_sampling_errors(problem: Problem, column: Column, remarks: Remarks) -> Problem:
    """Add them. Those of gaps are never looked at."""
    seen, index = ~problem.missing, problem.index
    advice = "Give standard errors, such as a 90% margin of error over 1.645."
    values = read_numbers(column, "se", advice, seen)
    if (bad := seen & (values < 0)).any():
        raise ValueError(
            f"se is negative in rows {listing(index[bad])} ({values[bad][0]:.10g} in the first). "
            "If that is a code, give an exact value zero, and make any other estimate NaN. The "
            "US Census marks the margin of an exact value -555555555."
        )
    if (bad := seen & ~np.isfinite(values)).any():
        raise ValueError(
            f"se is missing or infinite in rows {listing(index[bad])}, where {problem.name_y!r} is "
            "observed. Give zero for an exact value, or make the estimate NaN there."
        )
    spread = np.subtract(*np.quantile(problem.y[seen], [0.9, 0.1]))
    if (dust := seen & (values > 0) & (values < DUST * min(values[seen].max(), spread))).any():
        message = (
            f"se is all but zero in rows {listing(index[dust])} ({values[dust][0]:.3g} in the "
            "first), so those estimates were taken as exact. A sample whose values are all alike "
            "gives such an error. Give those rows a realistic one, or zero if they are exact."
        )
        remarks.warnings.append(InputWarning(message))
    return replace(problem, se=np.where(seen, values, 0.0))
