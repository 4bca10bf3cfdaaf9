"""Notices a panel whose unit and time have changed places, though each could be the other."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..._types import Array
from ..._warnings import InputWarning
from .._map import Cells
from ..weights._labels import is_default, match

# Twice the log of the ratio of two pseudo-likelihoods. These count each link twice, so it is
# about 20 for true likelihoods, which chance all but never gives.
DECISIVE = 40.0
# A few units may have no row, so counts of units and times with this ratio or more tell nothing.
ALIKE = 0.85


def swap_warnings(cells: Cells, values: Callable[[], Array]) -> list[InputWarning]:
    """Warn if the times are more of W's units than the units are, or suit some `values` better."""
    (unit, time), times = cells.names, pd.Index(list(cells.clock.labels.values()))
    places, n_units = match(times, cells.ids), len(np.unique(cells.unit))
    if places is None and is_default(cells.ids) and len(times) == len(cells.ids):
        places = np.arange(len(times))
    if places is None or len(times) < ALIKE * n_units:
        return []
    cause = f"{unit!r} has {n_units} of w's {len(cells.ids)} units, and {time!r} has {len(times)}"
    if n_units >= ALIKE * len(times):
        table = pd.Series(values(), [cells.unit, cells.period]).unstack()
        if _gain_of_swap(cells, table, places) < DECISIVE:
            return []
        cause = f"w links the values of {time!r} far better than those of {unit!r}"
    message = (
        f"The panel's unit and time may be swapped: {cause}. The order is Panel(unit, time). If it "
        "is right, give the units ids that no time has."
    )
    return [InputWarning(message)]


def _gain_of_swap(cells: Cells, table: pd.DataFrame, places: Array) -> float:
    """Compare how well a cell's neighbours in space and time predict it, in the two readings."""
    table = table - table.mean()
    table = table.sub(table.mean(axis=1), axis=0)
    grid, seen = table.fillna(0).to_numpy(), table.notna().to_numpy()

    def misfit(grid: Array, seen: Array, units: Array) -> float:
        padded, w = np.pad(grid, [(0, 0), (1, 1)]), cells.weights.matrix[units][:, units]
        in_time, w = padded[:, :-2] + padded[:, 2:], w + w.T
        x = np.column_stack([each[seen] for each in (in_time, w @ grid, w @ in_time)])
        left = grid[seen] - x @ np.linalg.lstsq(x, grid[seen])[0]
        return float(len(left) * np.log(left @ left + np.finfo(float).tiny))

    order = cells.labels[table.index].argsort()
    as_given = misfit(grid, seen, table.index.to_numpy())
    return as_given - misfit(grid[order].T, seen[order].T, places)
