"""Refuses more covariates than a fit can bear, before their matrices are built."""

from ._problem import Problem

MOST_COEFFICIENTS = 1000
# Bytes at a fit's peak: for each entry of a design, and for each pair of coefficients. With a
# nugget, the second is for a grid in two parameters.
BYTES_PER_ENTRY, BYTES_PER_PAIR, BYTES_PER_PAIR_WITH_A_NUGGET = 64, 1600, 45_000
# Where the gaps are sampled there are two chains for each parameter, and this is for each gap.
BYTES_PER_SAMPLED_GAP = 80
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
    sampled = problem.missing.sum() if n_psi or problem.bounded.any() else 0
    size = (BYTES_PER_ENTRY * len(problem.y) + BYTES_PER_SAMPLED_GAP * sampled) * (k + n_psi)
    size += BYTES_PER_PAIR * max(k, n_psi) ** 2
    size += BYTES_PER_PAIR_WITH_A_NUGGET * k**2 * (problem.nugget is not None)
    _check_memory(k + n_psi, size, problem.origin.max_factor_gb)


def _check_memory(count: int, size: float, max_gb: float) -> None:
    if size > max_gb * 1e9:
        raise ValueError(
            f"A fit with {count:,} coefficients would take about {size / 1e9:.3g} GB or more, "
            f"above the limit of {max_gb:g} GB. {ADVICE}, or raise max_factor_gb if the machine "
            "has the memory."
        )
