"""Checks `structure`, which says what kind of autoregression the spatial terms are."""

import numpy as np
import pandas as pd
from scipy import sparse

from .._messages import check_choice, listing
from .._problem import Problem

# Weights in single precision are equal to within this share.
EQUAL = 1e-6
MEND = 'Build contiguity weights, and row-standardise them with w.transform = "r".'


def check_structure(problem: Problem) -> None:
    """Refuse a CAR in a lag model, or on weights that are not symmetric links, row-standardised."""
    if check_choice("structure", problem.structure, ("sar", "car")) == "sar":
        return
    if problem.process.lags_y:
        raise ValueError(
            'structure="car" is for the errors of an error model. Use that, or leave structure out.'
        )
    check_links(problem.unit_weights.matrix, problem.unit_labels)


def check_links(w: sparse.csr_array, labels: pd.Index) -> None:
    """Refuse weights, for units with these labels, on which there is no CAR."""
    counts, links = np.diff(w.indptr), w.astype(bool).astype(int)
    one_way = (links > links.T).tocoo()
    if one_way.nnz:
        first, second = (listing(labels[each[:1]]) for each in (one_way.row, one_way.col))
        raise ValueError(
            f'structure="car" needs links that run both ways, but {first} has the neighbour '
            f'{second}, and not the reverse. {MEND} Or use structure="sar", which takes any w.'
        )
    if (uneven := np.abs(w.data * counts.repeat(counts) - 1) > EQUAL).any():
        rows = np.unique(np.arange(len(counts)).repeat(counts)[uneven])
        raise ValueError(
            'structure="car" needs each unit to weigh its neighbours equally, with a sum of one, '
            f'but {listing(labels[rows])} do not. {MEND} Or use structure="sar", which takes any w.'
        )
