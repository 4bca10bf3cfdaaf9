"""Refuses a model that is too large for memory or for time, before any work on it."""

import numpy as np

from ...linalg._filter import filter_pieces
from ...linalg._precision import Precision
from ...linalg._symbolic import TOO_DENSE, check_size
from .._messages import listing
from .._problem import SHAPE_NAMES, Problem

MOST_COEFFICIENTS = 1000
# The integrator is known to be accurate in up to this many dimensions.
MOST_HYPERPARAMETERS = 10
# Bytes at a fit's peak: for each entry of a design, and for each pair of coefficients.
BYTES_PER_ENTRY, BYTES_PER_PAIR = 64, 1600
# Without a closed form, each coefficient has a value at every point of the integrator's rule, and
# each pair of either equation has one at every node.
BYTES_FOR_POINTS, BYTES_FOR_NODES = 4e5, 500
# A panel's precision holds up to nine pieces for each link, and the pattern's indices. Where every
# cell is unknown, its factor was over this share of one period's, times the periods' square.
BYTES_PER_PANEL_LINK, LEAST_FILL = 100, 0.4
LARGE_PANEL = (
    "This panel would take about {size:.3g} GB or more, above the limit of {limit:g} GB. Fit fewer "
    "periods or a part of the map, or raise max_factor_gb if the machine has the memory. Counts, "
    "se and a nugget take far more than gaps alone."
)
LARGE_TERMS = (
    "With the random {terms}, the fit would take about {{size:.3g}} GB or more, above the limit of "
    "{{limit:g}} GB. Use coarser groups, a sum of terms in place of a product, or fewer neighbours "
    "in w; or raise max_factor_gb if the machine has the memory."
)
ADVICE = "Use fewer covariates, levels, regimes or spatial lags"


def check_coefficient_count(count: int, n: int, what: str, max_gb: float) -> None:
    """Raise if `what` gives more coefficients than the limit, or than memory allows."""
    if count > MOST_COEFFICIENTS:
        raise ValueError(
            f"{what} gives {count:,} coefficients, and the limit is {MOST_COEFFICIENTS:,}: time "
            f"grows with the cube of their number. {ADVICE}."
        )
    _check_memory(count, BYTES_PER_ENTRY * n * count, max_gb)


def check_dimension(problem: Problem) -> Problem:
    """Return the problem, unless it has more parameters than the integrator can take."""
    names = [problem.process.parameter, "sigma2", *["nugget"] * (problem.nugget is not None)]
    names += ["phi"] * (problem.panel is not None and problem.panel.serial)
    names += SHAPE_NAMES * (problem.transform == "flexible")
    names += [each.name for each in problem.nugget_x]
    names += [name for each in problem.all_terms for name in each.parameter_names]
    if problem.mechanism is not None and problem.mechanism.psi_y is None:
        names.append(problem.mechanism.names[-1])
    if len(names) <= MOST_HYPERPARAMETERS:
        return problem
    mends = ["Use fewer covariates in nugget_x."] * bool(problem.nugget_x)
    mends += ["Use fewer random terms. One with few levels does as well as dummies in x."] * bool(
        problem.random
    )
    raise ValueError(
        f"This model has {len(names)} variances and correlations, and the limit is "
        f"{MOST_HYPERPARAMETERS}: {listing(names, 20)}. {' '.join(mends)}"
    )


def check_fit_memory(problem: Problem) -> None:
    """Raise if the whole fit is predicted to pass the limit on memory."""
    k, mechanism = len(problem.design.names), problem.mechanism
    n_psi = 0 if mechanism is None else len(mechanism.design.names)
    size = BYTES_PER_ENTRY * len(problem.y) * (k + n_psi) + float(BYTES_PER_PAIR * k**2)
    if (
        n_psi
        or problem.bounded.any()
        or problem.nugget is not None
        or problem.is_indirect
        or problem.panel
        or problem.has_shared_terms
        or problem.structure == "car"
    ):
        size += BYTES_FOR_POINTS * (k + n_psi) + BYTES_FOR_NODES * (k + n_psi) ** 2
    _check_memory(k + n_psi, size, problem.origin.max_factor_gb)
    if problem.panel is not None:
        check_size(_least_panel_bytes(problem), problem.origin.max_factor_gb, LARGE_PANEL)
    if problem.all_terms:
        size = _least_bytes_of_terms(problem)
        check_size(size, problem.origin.max_factor_gb, refusal_of_factor(problem))
    is_wide = problem.counts is not None and not problem.has_local_totals
    n_sums = len(problem.count_bands.sums) if is_wide else 0
    size = BYTES_PER_ENTRY * len(problem.y) * n_sums / 1e9
    if n_sums > MOST_COEFFICIENTS or size > problem.origin.max_factor_gb:
        raise ValueError(
            f"totals has {n_sums:,} groups with hidden counts to share out, which would take "
            f"{size:.3g} GB. Unless each lies within one unit, the limits are "
            f"{MOST_COEFFICIENTS:,} groups, and max_factor_gb. Add them up into fewer and larger "
            "groups, or fit parts of the map."
        )


def refusal_of_factor(problem: Problem) -> str:
    """Return the message for a factor that is too large. It names any terms, from the largest."""
    if not problem.random:
        return TOO_DENSE if problem.panel is None else LARGE_PANEL
    sizes = {each.name: each.size(len(problem.unit_labels)) for each in problem.random}
    terms = [
        f"{name!r} ({sizes[name]:,} values)" for name in sorted(sizes, key=lambda own: -sizes[own])
    ]
    named = "term" + "s" * (len(terms) > 1) + " " + " and ".join(terms)
    return LARGE_TERMS.format(terms=named.replace("{", "{{").replace("}", "}}"))


def _least_bytes_of_terms(problem: Problem) -> float:
    """Return what the random terms' own precisions take at least, from that of one map."""
    w, n, size = problem.unit_weights.matrix, len(problem.unit_labels), 0.0
    for term in problem.all_terms:
        periods = term.periods.clock.n_periods if term.periods else 1
        links, fill = min(periods, 2.0), 0.0
        if term.spatial:
            pieces = filter_pieces(w, n)[: 2 if problem.structure == "car" else 3]
            one = Precision(pieces, problem.origin.max_factor_gb)
            links *= one.pattern.nnz / n
            fill = LEAST_FILL * one.bytes / n * min(periods, np.sqrt(n)) if periods > 1 else 0.0
        size += term.size(n) * max(BYTES_PER_PANEL_LINK * links, fill)
    return size


def _least_panel_bytes(problem: Problem) -> float:
    """Return what a panel's precision takes at least, from that of one period."""
    cells = problem.panel
    assert cells is not None
    n, periods = len(cells.ids), cells.n_periods
    one = Precision(filter_pieces(cells.weights.matrix, n), problem.origin.max_factor_gb)
    is_latent = problem.is_indirect or problem.nugget is not None
    share = 1.0 if is_latent else 1 - np.count_nonzero(~problem.missing) / (n * periods)
    # A cell is linked to its neighbours in up to three periods, and to their effects.
    links = (1 + 2 * cells.serial) * share**2 + 2 * cells.effects * share
    size = BYTES_PER_PANEL_LINK * one.pattern.nnz * periods * links
    if is_latent and cells.serial:
        size = max(size, LEAST_FILL * one.bytes * periods * min(periods, np.sqrt(n)))
    return float(size)


def _check_memory(count: int, size: float, max_gb: float) -> None:
    if size > max_gb * 1e9:
        raise ValueError(
            f"A fit with {count:,} coefficients would take about {size / 1e9:.3g} GB or more, "
            f"above the limit of {max_gb:g} GB. {ADVICE}, or raise max_factor_gb if the machine "
            "has the memory."
        )
