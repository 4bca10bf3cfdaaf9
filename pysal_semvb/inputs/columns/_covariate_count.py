"""Refuses more covariates than a fit can bear, before their matrices are built."""

from .._problem import Problem

MOST_COEFFICIENTS = 1000
# Bytes at a fit's peak: for each entry of a design, and for each pair of coefficients.
BYTES_PER_ENTRY, BYTES_PER_PAIR = 64, 1600
# Without a closed form, each coefficient has a value at every point of the integrator's rule, and
# each pair of either equation has one at every node.
BYTES_FOR_POINTS, BYTES_FOR_NODES = 4e5, 500
ADVICE = "Use fewer covariates, levels, regimes or spatial lags"


def check_coefficient_count(count: int, n: int, what: str, max_gb: float) -> None:
    """Raise if `what` gives more coefficients than the limit, or than memory allows."""
    if count > MOST_COEFFICIENTS:
        raise ValueError(
            f"{what} gives {count:,} coefficients, and the limit is {MOST_COEFFICIENTS:,}: time "
            f"grows with the cube of their number. {ADVICE}."
        )
    _check_memory(count, BYTES_PER_ENTRY * n * count, max_gb)


def check_fit_memory(problem: Problem) -> None:
    """Raise if the whole fit is predicted to pass the limit on memory."""
    k, mechanism = len(problem.design.names), problem.mechanism
    n_psi = 0 if mechanism is None else len(mechanism.design.names)
    size = BYTES_PER_ENTRY * len(problem.y) * (k + n_psi) + float(BYTES_PER_PAIR * k**2)
    if n_psi or problem.bounded.any() or problem.nugget is not None:
        size += BYTES_FOR_POINTS * (k + n_psi) + BYTES_FOR_NODES * (k + n_psi) ** 2
    _check_memory(k + n_psi, size, problem.origin.max_factor_gb)


def _check_memory(count: int, size: float, max_gb: float) -> None:
    if size > max_gb * 1e9:
        raise ValueError(
            f"A fit with {count:,} coefficients would take about {size / 1e9:.3g} GB or more, "
            f"above the limit of {max_gb:g} GB. {ADVICE}, or raise max_factor_gb if the machine "
            "has the memory."
        )
