"""Finds the fitted units and the new ones in weights that cover both."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._types import Array
from ..._warnings import InputWarning, SemvbWarning
from .._messages import check_choice, listing
from .._problem import Problem
from ..weights._labels import SHARED, holds_positions, is_default, loose_keys, match, spelt_alike
from ..weights._matrix import (
    Weights,
    check_link_count,
    label_warnings,
    prepare_weights,
    read_weights,
)

# New units take links away from the fitted ones, but add next to none between them. These shares
# of added links suggest other weights, and another order of the units.
OTHER_WEIGHTS, OTHER_ORDER = 0.1, 0.5
# With fewer of its links left than this, a neighbour differs from the one that was fitted.
LEAST_SURVIVING = 0.5
# New neighbours move an adaptive kernel's weights a little. This factor is another kernel or unit.
OTHER_SCALE = 1.5
# Weights in single precision keep their total to within this share.
SAME_TOTAL = 1e-6
DOUBLY, STABILISED = 'doubly standardised ("D")', 'variance-stabilised ("V")'


def wider_weights(
    problem: Problem, w: Any, labels: pd.Index | None, count: int, align: str
) -> tuple[Weights, pd.Index, list[SemvbWarning]]:
    """Return the weights with the fitted units first, the `count` new ones' ids, and doubts."""
    check_choice("align", align, ("auto", "index", "position"))
    (matrix, ids), n, limit = read_weights(w), len(problem.origin.ids), problem.origin.max_factor_gb
    check_link_count(matrix, limit)
    _check_coverage(problem, ids, count, align)
    links, fitted = sparse.csr_array(matrix).astype(bool), problem.weights.matrix.astype(bool)

    def shared(old: Array) -> int:
        return int(links[old][:, old].multiply(fitted).count_nonzero())

    rows = np.arange(n + count)
    if align != "position":
        places = _places_of_fitted(problem, ids, labels, align)
        old = _best(places, [shared(each) for each in places])
        rows = np.r_[old, _places_of_new(old, ids, labels, align)]
    weights = prepare_weights(matrix, ids, rows, limit)
    weights = _on_fitted_scale(weights, problem)
    doubts = _link_warnings(shared(rows[:n]), weights.matrix[:n, :n].nnz, fitted.nnz, align)
    return weights, ids[rows[n:]], [*label_warnings(w), *doubts]


def _transform(weights: Weights) -> str:
    """Name the one of libpysal's transforms that these weights are the result of."""
    matrix = weights.matrix
    total = float(matrix.sum())
    fits = {
        'row-standardised ("R")': weights.row_standardised,
        'binary ("B")': (matrix.data == 1).all(),
        DOUBLY: np.isclose(total, 1, SAME_TOTAL, 0),
        STABILISED: np.isclose(total, matrix.shape[0], SAME_TOTAL, 0),
    }
    return next((name for name, holds in fits.items() if holds), "not transformed")


def _on_fitted_scale(weights: Weights, problem: Problem) -> Weights:
    """Return the weights so that a link weighs what it did in the fit, or else raise."""
    old, n, parameter = problem.weights, len(problem.origin.ids), problem.process.parameter
    had, has = _transform(old), _transform(weights)
    if had != has:
        raise ValueError(
            f"The fit's weights were {had}, and these are {has}, so {parameter} does not carry "
            "over. Transform w in the same way."
        )
    ratios = weights.matrix[:n, :n].multiply(old.matrix.power(-1)).data
    if old.row_standardised or not len(ratios):
        return weights
    ratio = float(np.median(ratios))
    if had in (DOUBLY, STABILISED):  # These divide by a sum over the whole map, which has grown.
        return replace(weights, matrix=weights.matrix / ratio, radius=weights.radius / ratio)
    if not 1 / OTHER_SCALE < ratio < OTHER_SCALE:
        raise ValueError(
            f"Links between fitted units weigh {ratio:.3g} times as much in w as in the fit, so "
            f"{parameter} does not carry over. Build both with one kernel and unit of distance."
        )
    return weights


def _check_coverage(problem: Problem, ids: pd.Index, count: int, align: str) -> None:
    n, lacking = len(problem.origin.ids), ""
    for own in (problem.origin.ids, problem.unit_labels):
        if match(own, ids) is not None:
            lacking = ""
            break
        found = loose_keys(own).isin(loose_keys(ids))
        if align != "position" and SHARED < found.mean() < 1:
            lacking = f" It lacks the fitted units {listing(own[~found])}."
    if len(ids) != n + count or (lacking and not holds_positions(ids)):
        raise ValueError(
            f"w must cover the {n} fitted units and the {count} new ones in x, and has {len(ids)} "
            f"units.{lacking} Build it on both sets together, and pass only the new ones in x."
        )


def _places_of_fitted(
    problem: Problem, ids: pd.Index, labels: pd.Index | None, align: str
) -> list[Array]:
    """Return where in w the fitted units may be. Ids that count the rows allow several answers."""
    known = [own for own in (problem.origin.ids, problem.unit_labels) if not is_default(own)]
    matches = (match(own, ids) for own in known or [problem.unit_labels])
    places = [rows for rows in matches if rows is not None]
    if align == "index" and not places:
        raise ValueError(
            f'align="index" needs the fitted units\' ids ({listing(problem.origin.ids, 3)}) among '
            f"those of w ({listing(ids, 3)}). Build w with the same ids."
        )
    if align == "auto" and (holds_positions(ids) or not places):
        new = None if labels is None or is_default(labels) else match(labels, ids)
        first = [np.arange(len(problem.origin.ids))]
        others = [] if new is None else [np.setdiff1d(np.arange(len(ids)), new)]
        places += first + others if holds_positions(ids) else others or first
    return places


def _best(places: list[Array], links_kept: list[int]) -> Array:
    """Return the places that keep most of the fit's links, unless a lattice leaves that open."""
    best, *tied = (each for each, n in zip(places, links_kept, strict=True) if n == max(links_kept))
    if any((each != best).any() for each in tied):
        raise ValueError(
            'The fitted units can be found in w in two ways. Pass align="index" if the labels of '
            'the rows are w\'s ids, or align="position" if w has the fitted units first.'
        )
    return best


def _places_of_new(old: Array, ids: pd.Index, labels: pd.Index | None, align: str) -> Array:
    rest, in_order = np.setdiff1d(np.arange(len(ids)), old), (old == np.arange(len(old))).all()
    rows = None if labels is None else match(labels, ids[rest])
    if rows is not None:
        if align == "auto" and holds_positions(ids) and in_order and (np.diff(rows) != 1).any():
            raise ValueError(
                "The ids of w count its rows, and the index of x holds the last of them in "
                'another order, so the new units can be matched in two ways. Pass align="index" if '
                'the labels are w\'s ids, or align="position" if w follows the rows of x.'
            )
        return np.asarray(rest[rows])
    unlabelled = labels is None or is_default(labels) or (holds_positions(ids) and in_order)
    if unlabelled and align == "auto":
        return rest
    raise ValueError(
        f"The index of x ({listing([] if labels is None else labels, 3)}) does not match the ids "
        f"of the new units in w ({listing(ids[rest], 3)}). Give both the same unique ids, or pass "
        'align="position" if w has the fitted units first, and then those of x in order.'
        + ("" if labels is None else spelt_alike(labels, ids[rest]))
    )


def _link_warnings(shared: int, now: int, fitted: int, align: str) -> list[InputWarning]:
    """Compare the links between fitted units: those in both weights, in the new and in the old."""
    added = 1 - shared / now if now else 0.0
    fault = f"{added:.0%} of the links between fitted units in w were not in the fit's weights"
    if added > OTHER_ORDER and align == "auto":
        raise ValueError(
            f"{fault}, so its units seem to be in another order. Give w the fit's ids, or put the "
            'fitted units first. If it is meant to differ, pass align="index" or "position".'
        )
    if added > OTHER_WEIGHTS:
        return [InputWarning(f"{fault}, so the fit may not carry over. Build both alike.")]
    if shared < LEAST_SURVIVING * fitted:
        message = (
            f"The new units displace {1 - shared / fitted:.0%} of the links between fitted ones, "
            "so neighbours are much nearer than the fit took them to be. Refit on this w, with "
            "the new units as rows whose response is NaN."
        )
        return [InputWarning(message)]
    return []
