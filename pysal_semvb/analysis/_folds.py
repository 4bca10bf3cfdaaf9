"""Deals the observed units into folds: at random, by the user's labels, or in patches."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._types import Array
from .._warnings import ApproximationWarning, emit
from ..inputs._messages import check_choice, check_count, listing
from ..inputs._problem import Problem
from ..inputs.options._per_unit import Units, crossed
from ._patches import GAP_FOLDS, NO_GAPS, patch_labels, steps_from_seen

# Gaps this many times deeper than the hidden units are imputed noticeably worse.
MUCH_DEEPER = 1.5
LOO, SCATTERED = "loo", 23


def is_loo(folds: Any) -> bool:
    """Tell whether each row is to be left out by itself."""
    return isinstance(folds, str) and folds == LOO


def make_folds(problem: Problem, folds: Any, rng: np.random.Generator) -> dict[Any, Array]:
    """Return the rows that each fold hides, by its label. Under `LOO` they are all under that."""
    seen = ~problem.missing
    if not seen.any():
        raise ValueError("No response is observed exactly, so there is none to hide and to score.")
    if problem.bounded.any():
        message = (
            "These scores describe the observed range only. Gaps whose bounds lie outside it "
            "cannot be checked, and may be imputed far worse."
        )
        emit([ApproximationWarning(message)])
    if is_loo(folds):
        # Few of these rows are neighbours, so they lie as deep as one row alone does.
        emit(_clustering_warnings(problem, seen & (seen.cumsum() % SCATTERED == 1), "single rows"))
        return {LOO: seen & (problem.exposure > 0)}
    if isinstance(folds, str):
        check_choice("folds, if it is text,", folds, ["gaps", LOO])
        deal = _run_labels if problem.panel else _share_labels if problem.strata else _tile_labels
        labels = pd.Series(deal(problem, rng))
        seen &= labels.to_numpy() > 0
    elif not isinstance(folds, list | tuple) and np.ndim(folds) == 0:
        if check_count("folds", folds, least=2) > seen.sum():
            raise ValueError(f"folds is {folds}, but only {seen.sum()} responses are observed.")
        labels = pd.Series(np.zeros(len(seen), dtype=int))
        labels[seen] = 1 + rng.permutation(seen.sum()) % folds
        emit(_clustering_warnings(problem, labels.to_numpy() == 1, "random folds"))
    else:
        labels = crossed(Units.of(problem).groups(folds, "folds"))
    unlabelled = seen & labels.isna().to_numpy()
    if unlabelled.any():
        raise ValueError(f"folds has no label in rows {listing(problem.index[unlabelled])}.")
    codes, names = pd.factorize(labels, sort=True)
    hidden = {names.tolist()[code]: seen & (codes == code) for code in np.unique(codes[seen])}
    return sparing_effects(problem, hidden)


def sparing_effects(problem: Problem, hidden: dict[Any, Array]) -> dict[Any, Array]:
    """Spare the rows of any unit or period whose free effect a fold would leave open."""
    if not (problem.has_effects or problem.has_period_effects):
        return hidden
    unit, seen = problem.unit * problem.has_effects, ~problem.missing

    def spared(rows: Array) -> Array:
        without = replace(problem, y=np.where(rows, np.nan, problem.y))
        return rows & (np.bincount(unit, seen & ~rows)[unit] > 0) & ~without.lacks_effect

    if not (hidden := {key: own for key, rows in hidden.items() if (own := spared(rows)).any()}):
        raise ValueError(
            "These folds hide whole units or periods, and one that is never observed has no free "
            "effect. Use folds that split each of them, such as a number of random ones."
        )
    return hidden


def neighbour_links(problem: Problem) -> sparse.csr_array:
    """Return the pairs of neighbours, which in a panel are a unit's successive periods.

    With strata they are units, and otherwise rows.
    """
    pattern = problem.weights.matrix.astype(bool)
    if (cells := problem.panel) is not None:
        later = pd.Index(cells.numbers).get_indexer(cells.numbers + len(cells.ids))
        # Older SciPy finds paths only with 32-bit indices.
        pairs = np.array([np.arange(len(later)), later], np.int32)[:, later >= 0]
        pattern = sparse.csr_array((np.ones(pairs.shape[1], bool), tuple(pairs)), pattern.shape)
    return sparse.csr_array(pattern + pattern.T, dtype=float)


def _tile_labels(problem: Problem, rng: np.random.Generator) -> Array:
    gaps = problem.missing & problem.recordable
    return patch_labels(neighbour_links(problem), ~problem.missing, gaps, rng)


def _share_labels(problem: Problem, rng: np.random.Generator) -> Array:
    """Give each unit a fold, in which it lacks as large a share of its rows as another does.

    Where whole units are missing, the folds are tiles like those holes. Zero is no fold.
    """
    unit, count = problem.unit, len(problem.unit_labels)
    sizes, gaps, seen = (
        np.bincount(unit, rows, count)
        for rows in (problem.recordable, problem.missing & problem.recordable, ~problem.missing)
    )
    if not gaps.any():
        raise ValueError(NO_GAPS)
    fold = 1 + rng.permutation(count) % GAP_FOLDS
    if (holes := (gaps > 0) & (seen == 0)).any():
        fold = patch_labels(neighbour_links(problem), seen > 0, holes, rng)
    shares = rng.choice(gaps[gaps > 0] / sizes[gaps > 0], count)
    ranks = pd.Series(rng.random(len(unit)) + problem.missing).groupby(unit).rank().to_numpy()
    return np.asarray(fold[unit] * (ranks <= np.ceil(shares * seen)[unit]))


def _run_labels(problem: Problem, rng: np.random.Generator) -> Array:
    """Give each unit a fold, in which it lacks the periods that another does. Zero is no fold."""
    cells, whole = problem.panel, problem.whole
    assert cells is not None and whole.panel is not None
    gaps = np.zeros((len(cells.ids), cells.n_periods), bool)
    gaps[whole.panel.unit, whole.panel.period] = whole.missing
    models = np.flatnonzero(
        gaps[:, np.unique(cells.period)].any(axis=1) & (problem.known_units | (not cells.effects))
    )
    if not len(models):
        raise ValueError(NO_GAPS)
    borrowed, fold = gaps[rng.choice(models, len(gaps))], 1 + rng.permutation(len(gaps)) % GAP_FOLDS
    labels = fold[cells.unit] * borrowed[cells.unit, cells.period]
    if not labels[~problem.missing].any():
        raise ValueError(
            'folds="gaps" gives each unit the gaps of another, but all lack the same periods. To '
            "hide whole periods, pass each row's time as folds."
        )
    return np.asarray(labels)


def patches(problem: Problem, folds: dict[Any, Array]) -> Array:
    """Return a number for each unit, which neighbours that are hidden together share."""
    fold = np.dot(1 + np.arange(len(folds)), list(folds.values()))
    if problem.strata is not None:  # Rows of one unit are the nearest neighbours.
        return np.asarray(problem.unit * (1 + len(folds)) + fold)
    links = neighbour_links(problem).tocoo()
    links.data = (fold[links.row] == fold[links.col]) * 1.0
    links.eliminate_zeros()
    return np.asarray(connected_components(links, directed=False)[1])


def _clustering_warnings(problem: Problem, hidden: Array, name: str) -> list[ApproximationWarning]:
    gaps, problem = problem.missing & problem.recordable, problem.whole
    absent = (0, len(problem.y) - len(gaps))
    links = neighbour_links(problem)
    gaps = np.pad(gaps, absent, constant_values=True)
    hidden = np.pad(hidden, absent)
    gaps &= problem.panel is None or problem.known_units[problem.panel.unit]
    if not gaps.any():
        return []

    def depths(seen: Array) -> Array:
        if problem.strata is None:
            return steps_from_seen(links, seen)
        # The first step is to the unit's other rows.
        has_rows = np.bincount(problem.unit, seen, links.shape[0]) > 0
        return np.asarray(1 + steps_from_seen(links, has_rows)[problem.unit])

    real, own = (
        depths(~problem.missing)[gaps].mean(),
        depths(~problem.missing & ~hidden)[hidden].mean(),
    )
    message = (
        f"The real gaps lie {real:.1f} steps from an observed unit on average, and those of {name} "
        f'only {own:.1f}, so these scores flatter the imputations. Use folds="gaps".'
    )
    return [ApproximationWarning(message)] if real > MUCH_DEEPER * own else []
