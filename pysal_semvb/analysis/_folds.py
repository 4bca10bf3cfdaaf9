"""Deals the observed units into folds: at random, by the user's labels, or in patches."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from .._types import Array
from .._warnings import ApproximationWarning, emit
from ..inputs._messages import check_choice, check_count, listing
from ..inputs._problem import Problem
from ..inputs.options._per_unit import Units

GAP_FOLDS = 5
# A patch has about this many units for each squared step of its radius. Each is tried, since the
# right one depends on the weights and on the holes' shapes.
PATCH_SIZES = np.geomspace(0.2, 30, 12)
# Gaps this many times deeper than the hidden units are imputed noticeably worse.
MUCH_DEEPER = 1.5
# Remoteness is measured by the shortest path and by a random walk, with these weights. The walk
# counts for more, since it feels a patch that hangs on the rest by a few links.
SHARES = np.array([0.25, 0.75])
# A walk leaves a hole in a few steps for each squared step of its radius.
STEPS_PER_AREA, MOST_STEPS = 6, 600
LEVELS = np.linspace(0.025, 0.975, 20)
NO_GAPS = 'folds="gaps" imitates the gaps, but there are none. Give a number of folds.'


def make_folds(problem: Problem, folds: Any, rng: np.random.Generator) -> dict[Any, Array]:
    """Return the rows that each fold hides, by its label."""
    seen = ~problem.missing
    if not seen.any():
        raise ValueError("No response is observed exactly, so there is none to hide and to score.")
    if problem.bounded.any():
        message = (
            "These scores describe the observed range only. Gaps whose bounds lie outside it "
            "cannot be checked, and may be imputed far worse."
        )
        emit([ApproximationWarning(message)])
    if isinstance(folds, str):
        check_choice("folds, if it is text,", folds, ["gaps"])
        labels = pd.Series((_run_labels if problem.panel else _patch_labels)(problem, rng))
        seen &= labels.to_numpy() > 0
    elif np.ndim(folds) == 0:
        if check_count("folds", folds, least=2) > seen.sum():
            raise ValueError(f"folds is {folds}, but only {seen.sum()} responses are observed.")
        labels = pd.Series(np.zeros(len(seen), dtype=int))
        labels[seen] = 1 + rng.permutation(seen.sum()) % folds
        emit(_clustering_warnings(problem, labels.to_numpy() == 1))
    else:
        labels = Units.of(problem).take(folds, "folds").values
    unlabelled = seen & labels.isna().to_numpy()
    if unlabelled.any():
        raise ValueError(f"folds has no label in rows {listing(problem.index[unlabelled])}.")
    codes, names = pd.factorize(labels, sort=True)
    hidden = {names.tolist()[code]: seen & (codes == code) for code in np.unique(codes[seen])}
    return hidden if problem.panel is None else _leaving_effects(problem, hidden)


def _leaving_effects(problem: Problem, hidden: dict[Any, Array]) -> dict[Any, Array]:
    """Spare the rows of any unit that a fold would leave without a response for its effect."""
    assert problem.panel is not None
    unit, seen = problem.panel.unit, ~problem.missing
    if problem.has_effects:
        hidden = {
            key: rows & (np.bincount(unit, seen & ~rows)[unit] > 0) for key, rows in hidden.items()
        }
    if not (hidden := {key: rows for key, rows in hidden.items() if rows.any()}):
        raise ValueError(
            "These folds hide whole units or nothing, and a unit that is never observed has no "
            "effect. Use folds that split each unit's periods, such as a number of random ones."
        )
    return hidden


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
    return np.asarray(fold[cells.unit] * borrowed[cells.unit, cells.period])


def patches(problem: Problem, folds: dict[Any, Array]) -> Array:
    """Return a number for each unit, which neighbours that are hidden together share."""
    fold, links = np.dot(1 + np.arange(len(folds)), list(folds.values())), _links(problem).tocoo()
    links.data = (fold[links.row] == fold[links.col]) * 1.0
    links.eliminate_zeros()
    return np.asarray(connected_components(links, directed=False)[1])


def _links(problem: Problem) -> sparse.csr_array:
    """Return the pairs of neighbours, which in a panel are a unit's successive periods."""
    pattern = problem.weights.matrix.astype(bool)
    if (cells := problem.panel) is not None:
        later = pd.Index(cells.numbers).get_indexer(cells.numbers + len(cells.ids))
        # Older SciPy finds paths only with 32-bit indices.
        pairs = np.array([np.arange(len(later)), later], np.int32)[:, later >= 0]
        pattern = sparse.csr_array((np.ones(pairs.shape[1], bool), tuple(pairs)), pattern.shape)
    return sparse.csr_array(pattern + pattern.T, dtype=float)


def _depths(links: sparse.csr_array, seen: Array) -> Array:
    """Return each unit's steps from a seen one, or the most plus one if it has no path."""
    steps = dijkstra(links, indices=np.flatnonzero(seen), min_only=True)
    return np.where(np.isfinite(steps), steps, steps[np.isfinite(steps)].max(initial=0) + 1)


def _clustering_warnings(problem: Problem, hidden: Array) -> list[ApproximationWarning]:
    gaps, problem = problem.missing & problem.recordable, problem.whole
    absent = (0, len(problem.y) - len(gaps))
    links = _links(problem)
    gaps = np.pad(gaps, absent, constant_values=True)
    hidden = np.pad(hidden, absent)
    gaps &= problem.panel is None or problem.known_units[problem.panel.unit]
    if not gaps.any():
        return []
    real = _depths(links, ~problem.missing)[gaps].mean()
    own = _depths(links, ~problem.missing & ~hidden)[hidden].mean()
    message = (
        f"The real gaps lie {real:.1f} steps from an observed unit on average, and those of random "
        f'folds only {own:.1f}, so these scores flatter the imputations. Use folds="gaps".'
    )
    return [ApproximationWarning(message)] if real > MUCH_DEEPER * own else []


def _patch_labels(problem: Problem, rng: np.random.Generator) -> Array:
    """Tile the map, and deal out the tiles, so that hidden units lie as deep as the real gaps."""
    links, seen, gaps = _links(problem), ~problem.missing, problem.missing & problem.recordable
    if not gaps.any():
        raise ValueError(NO_GAPS)
    walk = sparse.csr_array(sparse.diags_array(1 / np.maximum(links.sum(axis=1), 1)) @ links)
    depths = _depths(links, seen)
    radii = _radii(links, depths)[gaps]
    steps = int(min(STEPS_PER_AREA * np.quantile(radii, LEVELS[-1]) ** 2, MOST_STEPS))

    def remoteness(hidden: list[Array]) -> Array:
        """Return quantiles of how far some sets of hidden units lie from the seen ones."""
        direct = [_depths(links, seen & ~rows)[rows] for rows in hidden]
        wandering = [_walk_lengths(walk, ~seen | rows, steps)[rows] ** 0.5 for rows in hidden]
        return np.quantile(
            np.log([np.concatenate(direct), np.concatenate(wandering)]), LEVELS, axis=1
        )

    wanted = remoteness([gaps])

    def misfit(labels: Array) -> float:
        hidden = [seen & (labels == label) for label in np.unique(labels[seen])]
        return (
            np.inf
            if len(hidden) < 2
            else float(np.abs(remoteness(hidden) - wanted).mean(axis=0) @ SHARES)
        )

    sizes = [np.ones(1), *(size * radii**2 for size in PATCH_SIZES)]
    return min((_deal(_tiles(links, each, rng), seen, rng) for each in sizes), key=misfit)


def _walk_lengths(walk: sparse.csr_array, unseen: Array, steps: int) -> Array:
    """Return how long a random walk from each unit takes to reach a seen one, up to `steps`."""
    within, lengths = walk[unseen][:, unseen], np.zeros(len(unseen))
    left, total = np.ones(within.shape[0]), np.ones(within.shape[0])
    for _ in range(steps):
        left = within @ left
        total += left
    lengths[unseen] = total
    return lengths


def _radii(links: sparse.csr_array, depths: Array) -> Array:
    """Return the greatest depth that each unit reaches by going only deeper: its hole's radius."""
    radii, links = depths.copy(), links.tocoo()
    inner = (depths[links.row] > depths[links.col]) & (depths[links.col] > 0)
    deep, shallow = links.row[inner], links.col[inner]
    order = np.argsort(-depths[deep], kind="stable")
    for step in np.split(order, np.flatnonzero(np.diff(depths[deep][order])) + 1):
        np.maximum.at(radii, shallow[step], radii[deep[step]])
    return radii


def _tiles(links: sparse.csr_array, sizes: Array, rng: np.random.Generator) -> Array:
    """Return each unit's tile. Each of `sizes` covers about an equal part of the map."""
    n = links.shape[0]
    sizes = np.clip(sizes, 1, max(n / GAP_FOLDS, 1))

    def around_seeds(size: Array | float) -> Array:
        # Seeds are taken at even steps of chance, so that their number does not vary.
        order = rng.permutation(n)
        chance = np.broadcast_to(1 / size, n)[order].cumsum() + rng.random()
        seeds = order[np.diff(np.floor(chance), prepend=0) > 0]
        nearest = dijkstra(links, indices=seeds, min_only=True, return_predecessors=True)[2]
        return np.unique(np.where(nearest < 0, np.arange(n), nearest), return_inverse=True)[1]

    regions = around_seeds(np.quantile(sizes, LEVELS[-1]))
    count = regions.max() + 1
    return around_seeds(np.quantile(sizes, (rng.permutation(count) + 0.5) / count)[regions])


def _deal(tiles: Array, seen: Array, rng: np.random.Generator) -> Array:
    """Return each unit's fold. Tiles go round the folds from the largest down, to even them out."""
    counts = np.bincount(tiles, seen)
    rank = np.argsort(np.argsort(-(counts + rng.random(len(counts)))))
    return np.asarray(1 + rank[tiles] % GAP_FOLDS)
