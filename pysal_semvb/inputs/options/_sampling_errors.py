"""Reads and checks the known standard errors of the observed responses."""

from dataclasses import replace

import numpy as np

from .._messages import listing
from .._problem import Problem
from ..columns._reader import Column
from ._per_unit import read_numbers


def with_sampling_errors(problem: Problem, column: Column) -> Problem:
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
    return replace(problem, se=np.where(seen, values, 0.0))
