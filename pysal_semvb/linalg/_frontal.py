"""The numeric kernels of the multifrontal factor: factorising, solving and selected inversion.

`_symbolic` defines the terms. Fronts and panels are flat and column-major, with `height` entries
to a column, and only their lower triangles mean anything. In the formulas, 1 stands for a front's
own columns and 2 for its border. A kernel works on the fronts of one `lane`, in their order.
"""

import math

import numpy as np

from .._types import Array
from ._blas import (
    LEFT,
    LOWER,
    NON_UNIT,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    dgemm,
    dpotrf,
    dpotri,
    dsymm,
    dsyrk,
    dtrsm,
)
from ._compiled import in_place, subroutine
from ._ordering import NONE
from ._symbolic import Fronts

# On the working scale the diagonal is of order one, so a smaller pivot is rounding around zero.
LEAST_PIVOT = 1e-14
# Up to this width times height squared, loops finish sooner than a few calls into BLAS.
LOOPS_TO_FACTORISE, LOOPS_TO_INVERT = 1000, 2000
# So they do for the own columns of a front up to this width. OpenBLAS takes a lock in every call,
# so that also lets two threads run side by side.
NARROW = 16
# The same for a solve, in entries of the panel times right-hand sides.
LOOPS_TO_SOLVE = 1000


@in_place
def factorise(
    fronts: Fronts,
    lane: Array,
    front: Array,
    values: Array,
    diagonal: Array,
    panels: Array,
    stack: Array,
) -> float:
    """Write the factor of `values` plus `diagonal` to `panels`, from the leaves up.

    Returns the log-determinant, or NaN if the matrix is not positive definite.
    """
    log_determinant = 0.0
    for f in lane:
        rows, width = fronts.rows[_span(fronts, f)], fronts.width[f]
        panel = panels[fronts.panel_start[f] :]
        height = len(rows)
        _assemble(fronts, f, values, stack, front)
        for j in range(width):
            front[j * height + j] += diagonal[rows[j]]
        if not _eliminate(front, width, height):
            return math.nan
        for j in range(width):
            corner = j * height + j
            pivot = front[corner] * front[corner]
            if not LEAST_PIVOT < pivot < math.inf:
                return math.nan
            log_determinant += math.log(pivot)
            _copy(panel, corner, front, corner, height - j)
        top = fronts.update_start[f]
        for j in range(width, height):
            _copy(stack, top, front, j * height + j, height - j)
            top += height - j
    return log_determinant


@subroutine
def _assemble(fronts: Fronts, f: int, values: Array, stack: Array, front: Array) -> None:
    """Set the front to its entries of the matrix, plus its children's updates."""
    height = fronts.row_start[f + 1] - fronts.row_start[f]
    for place in range(height * height):
        front[place] = 0.0
    for entry in range(fronts.entry_start[f], fronts.entry_start[f + 1]):
        front[fronts.in_front[entry]] = values[fronts.entries[entry]]
    child = fronts.first_child[f]
    while child != NONE:
        places, top = fronts.in_parent[_border(fronts, child)], fronts.update_start[child]
        for j in range(len(places)):
            column = places[j] * height
            for i in range(j, len(places)):
                front[np.uintp(column + places[np.uintp(i)])] += stack[np.uintp(top)]
                top += 1
        child = fronts.next_sibling[child]


@subroutine
def _eliminate(front: Array, width: int, height: int) -> bool:
    """Find L11 and L21, and take L21 L21' from the border.

    A pivot that is not positive gives False, or leaves NaN or zero.
    """
    border, below = height - width, front[width:]
    stop = height if width * height * height <= LOOPS_TO_FACTORISE else width
    if width > NARROW:
        if dpotrf(LOWER, width, front, height, 0):
            return False
        dtrsm(RIGHT, LOWER, TRANSPOSED, NON_UNIT, border, width, 1.0, front, height, below, height)
    for j in range(width * (width <= NARROW)):
        column = j * height
        root = front[column + j] = math.sqrt(front[column + j])
        _scale(front, column + j + 1, 1 / root, height - j - 1)
        for k in range(j + 1, stop):
            _subtract(front, k * height + k, front[column + k], front, column + k, height - k)
    if stop < height:
        dsyrk(
            LOWER, PLAIN, border, width, -1.0, below, height, 1.0, below[width * height :], height
        )
    return True


@in_place
def invert(
    fronts: Fronts, lane: Array, front: Array, panels: Array, stack: Array, inverse: Array
) -> None:
    """Write the entries of the inverse, Z, on the matrix's pattern. This spoils `panels`.

    From the roots down, each front gets Z22 from its parent and extends it to its own columns
    (Takahashi, Fagan and Chin 1973). The stack runs through the factorisation's states in reverse.
    """
    for f in lane:
        rows, width = fronts.rows[_span(fronts, f)], fronts.width[f]
        panel = panels[fronts.panel_start[f] :]
        height, top = len(rows), fronts.update_start[f]
        for j in range(width, height):
            _copy(front, j * height + j, stack, top, height - j)
            top += height - j
        if width <= NARROW:
            _invert_by_loops(panel, front, width, height)
        else:
            _invert_by_blas(panel, front, width, height)
        _hand_down(fronts, f, front, stack, inverse)


@subroutine(any_order=True)
def _invert_by_loops(panel: Array, front: Array, width: int, height: int) -> None:
    """Extend Z a column at a time: with r = L21 / L11, Z21 = -Z22 r and Z11 = 1 / L11² - r'Z21."""
    stop = height if width * height * height <= LOOPS_TO_INVERT else width
    for j in range(width):
        column = j * height
        _scale(panel, column + j + 1, 1 / panel[column + j], height - j - 1)
        for k in range(j + 1, stop):
            front[np.uintp(column + k)] = 0.0
    if stop < height:  # BLAS gives the border's own part in all the columns.
        r, z21, z22 = panel[width:], front[width:], front[width * height + width :]
        dsymm(LEFT, LOWER, height - width, width, -1.0, z22, height, r, height, 0.0, z21, height)
    for j in range(width - 1, -1, -1):
        column = j * height
        for k in range(j + 1, stop):
            # Column k of the lower triangle serves as a column of Z22, and as a row.
            ratio, known = panel[column + k], k * height
            total = front[column + k] - front[known + k] * ratio
            for i in range(k + 1, height):
                own, entry = np.uintp(column + i), front[np.uintp(known + i)]
                front[own] -= entry * ratio
                total -= entry * panel[own]
            front[column + k] = total
        variance = 1 / panel[column + j] ** 2
        for place in range(column + j + 1, column + height):
            variance -= front[np.uintp(place)] * panel[np.uintp(place)]
        front[column + j] = variance


@subroutine
def _invert_by_blas(panel: Array, front: Array, width: int, height: int) -> None:
    """With R = L21 inverse(L11), set Z21 = -Z22 R and Z11 = inverse(L11 L11') - R'Z21."""
    for j in range(width):
        _copy(front, j * height + j, panel, j * height + j, width - j)
    dpotri(LOWER, width, front, height, 0)
    if height > width:
        border = height - width
        r, z21, z22 = panel[width:], front[width:], front[width * height + width :]
        dtrsm(RIGHT, LOWER, PLAIN, NON_UNIT, border, width, 1.0, panel, height, r, height)
        dsymm(LEFT, LOWER, border, width, -1.0, z22, height, r, height, 0.0, z21, height)
        dgemm(
            TRANSPOSED, PLAIN, width, width, border,
            -1.0, r, height, z21, height, 1.0, front, height,
        )  # fmt: skip


@subroutine
def _hand_down(fronts: Fronts, f: int, front: Array, stack: Array, inverse: Array) -> None:
    """Undo `_assemble`: copy the front to its entries of the inverse, and to its children."""
    height = fronts.row_start[f + 1] - fronts.row_start[f]
    for entry in range(fronts.entry_start[f], fronts.entry_start[f + 1]):
        inverse[fronts.entries[entry]] = front[fronts.in_front[entry]]
    child = fronts.first_child[f]
    while child != NONE:
        places, top = fronts.in_parent[_border(fronts, child)], fronts.update_start[child]
        for j in range(len(places)):
            column = places[j] * height
            for i in range(j, len(places)):
                stack[np.uintp(top)] = front[np.uintp(column + places[np.uintp(i)])]
                top += 1
        child = fronts.next_sibling[child]


@in_place
def solve_vector_forward(fronts: Fronts, lane: Array, panels: Array, x: Array) -> None:
    """Overwrite one vector with inverse(L) x. Memory sets the pace, so BLAS would not help."""
    for f in lane:
        rows, width = fronts.rows[_span(fronts, f)], fronts.width[f]
        panel = panels[fronts.panel_start[f] :]
        for j in range(width):
            column = j * len(rows)
            value = x[rows[j]] = x[rows[j]] / panel[column + j]
            for i in range(j + 1, len(rows)):
                x[rows[np.uintp(i)]] -= panel[np.uintp(column + i)] * value


@in_place
def solve_vector_backward(fronts: Fronts, lane: Array, panels: Array, x: Array) -> None:
    """Overwrite one vector with inverse(L') x."""
    for f in lane:
        rows, width = fronts.rows[_span(fronts, f)], fronts.width[f]
        panel = panels[fronts.panel_start[f] :]
        for j in range(width - 1, -1, -1):
            column, value = j * len(rows), x[rows[j]]
            for i in range(len(rows) - 1, j, -1):
                value -= panel[np.uintp(column + i)] * x[rows[np.uintp(i)]]
            x[rows[j]] = value / panel[column + j]


@in_place
def solve_forward(
    fronts: Fronts, lane: Array, work: Array, panels: Array, x: Array, count: int
) -> None:
    """Overwrite x with inverse(L) x. It is flat, with `count` values for each row of the matrix.

    BLAS reads such rows as columns, and so works on the transposed equations.
    """
    for f in lane:
        rows, width = fronts.rows[_span(fronts, f)], fronts.width[f]
        panel = panels[fronts.panel_start[f] :]
        height = len(rows)
        stop = height if width * height * count <= LOOPS_TO_SOLVE else width
        by_loops = width * stop * count <= LOOPS_TO_SOLVE
        for j in range(width * by_loops):
            own = rows[j] * count
            _scale(x, own, 1 / panel[j * height + j], count)
            for i in range(j + 1, stop):
                _subtract(x, rows[i] * count, panel[j * height + i], x, own, count)
        if by_loops and stop == height:
            continue
        _gather(work, x, rows, count)
        if not by_loops:
            dtrsm(RIGHT, LOWER, TRANSPOSED, NON_UNIT, count, width, 1.0, panel, height, work, count)
        l21, x2, border = panel[width:], work[width * count :], height - width
        dgemm(
            PLAIN, TRANSPOSED, count, border, width, -1.0, work, count, l21, height, 1.0, x2, count
        )
        _scatter(work, x, rows, count)


@in_place
def solve_backward(
    fronts: Fronts, lane: Array, work: Array, panels: Array, x: Array, count: int
) -> None:
    """Overwrite x with inverse(L') x, laid out as for `solve_forward`."""
    for f in lane:
        rows, width = fronts.rows[_span(fronts, f)], fronts.width[f]
        panel = panels[fronts.panel_start[f] :]
        height = len(rows)
        stop = height if width * height * count <= LOOPS_TO_SOLVE else width
        by_loops = width * stop * count <= LOOPS_TO_SOLVE
        if stop < height or not by_loops:
            _gather(work, x, rows, count)
            l21, x2, border = panel[width:], work[width * count :], height - width
            dgemm(
                PLAIN, PLAIN, count, width, border, -1.0, x2, count, l21, height, 1.0, work, count
            )
            if not by_loops:
                dtrsm(RIGHT, LOWER, PLAIN, NON_UNIT, count, width, 1.0, panel, height, work, count)
            _scatter(work, x, rows[:width], count)
        for j in range(width * by_loops - 1, -1, -1):
            own = rows[j] * count
            for i in range(j + 1, stop):
                _subtract(x, own, panel[j * height + i], x, rows[i] * count, count)
            _scale(x, own, 1 / panel[j * height + j], count)


@subroutine
def _span(fronts: Fronts, f: int) -> slice:
    """Return where a front's rows are listed."""
    return slice(fronts.row_start[f], fronts.row_start[f + 1])


@subroutine
def _border(fronts: Fronts, f: int) -> slice:
    """Return where the rows of its border are listed."""
    return slice(fronts.row_start[f] + fronts.width[f], fronts.row_start[f + 1])


@subroutine
def _gather(work: Array, x: Array, rows: Array, count: int) -> None:
    for i in range(len(rows)):
        _copy(work, i * count, x, rows[i] * count, count)


@subroutine
def _scatter(work: Array, x: Array, rows: Array, count: int) -> None:
    for i in range(len(rows)):
        _copy(x, rows[i] * count, work, i * count, count)


# Offsets cost less than slices, and unsigned ones let the loops be vectorised.


@subroutine
def _copy(target: Array, at: int, source: Array, start: int, count: int) -> None:
    for i in range(count):
        target[np.uintp(at + i)] = source[np.uintp(start + i)]


@subroutine
def _scale(target: Array, at: int, multiple: float, count: int) -> None:
    for i in range(count):
        target[np.uintp(at + i)] *= multiple


@subroutine
def _subtract(
    target: Array, at: int, multiple: float, source: Array, start: int, count: int
) -> None:
    for i in range(count):
        target[np.uintp(at + i)] -= multiple * source[np.uintp(start + i)]
