"""The symbolic analysis of a multifrontal Cholesky factor (Liu 1992): all that needs no values.

Columns of the factor with much the same pattern form a *front*: a dense matrix on `height` rows,
of which the first `width` are eliminated there. Those columns are its *panel* of the factor. What
is left on the other rows, its *border*, is an *update* that waits on a stack for the parent front.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._types import Array
from ._compiled import in_place
from ._lanes import TRUNK, lanes_of
from ._ordering import NONE, minimum_degree

BYTES_PER_FLOAT = 8
# Up to each width, a front may hold this share of zeros: a narrow front's overhead costs more than
# arithmetic on zeros does.
ZEROS_BY_WIDTH = ((4, 1.0), (16, 0.4), (48, 0.1))
ZEROS_IF_WIDER = 0.03
TOO_DENSE = (
    "w is too dense: factorising it would take about {size:.3g} GB or more, above the limit of "
    "{limit:g} GB. Use fewer and nearer neighbours (contiguity, k nearest, a shorter distance "
    "band), or raise max_factor_gb if the machine has the memory."
)


class Fronts(NamedTuple):
    """The fronts, children before parents. Front f has ``start[f]:start[f + 1]`` of each list."""

    width: Array
    first_child: Array
    next_sibling: Array
    row_start: Array
    rows: Array  # Numbered as in the matrix, and listed in the order of elimination.
    in_parent: Array  # Beside `rows`: a border row's position among the parent's rows.
    entry_start: Array
    entries: Array  # Positions in the pattern's data.
    in_front: Array  # Beside `entries`: an entry's position in the column-major front.
    panel_start: Array
    update_start: Array  # Where the update's packed triangle lies on the stack.


class Analysis(NamedTuple):
    """A pattern's fronts, and the storage that they need. Nothing changes it once it is made.

    `lanes` lists the fronts of each lane and then of the trunk, and `tallest` has their heights.
    The second lane has copies of the `trunk_rows`, which it numbers after the matrix's own.
    """

    fronts: Fronts
    lanes: list[Array]
    tallest: list[int]
    stack_size: int
    trunk_rows: Array

    @property
    def storage(self) -> tuple[int, int, int]:
        """The number of floats in the panels, in the fronts at work and on the stack."""
        one, other, trunk = (each**2 for each in self.tallest)
        return int(self.fronts.panel_start[-1]), max(one + other, trunk), self.stack_size

    @property
    def bytes(self) -> int:
        """The size of one factor with its work space."""
        return BYTES_PER_FLOAT * sum(self.storage)


def check_size(n_bytes: float, max_gb: float, message: str = TOO_DENSE) -> None:
    """Refuse a factor that takes at least `n_bytes`, if that is over the limit."""
    if n_bytes > max_gb * 1e9:
        raise ValueError(message.format(size=n_bytes / 1e9, limit=max_gb))


def analyse(
    upper: sparse.csc_array, max_gb: float, groups: Array | None = None, message: str = TOO_DENSE
) -> Analysis:
    """Analyse an upper-triangular pattern that includes its diagonal.

    An order that keeps the rows of any `groups` together is tried too, and the smaller one is kept.
    Raises the `message` as soon as the factor is known to need more than `max_gb`.
    """
    size, most_floats = upper.shape[0], float(max_gb) * 1e9 / BYTES_PER_FLOAT
    # Both triangles, each entry with its position in `upper`. From one, since zeros are dropped.
    numbered = sparse.csc_array(
        (np.arange(1, upper.nnz + 1, dtype=np.uint32), upper.indices, upper.indptr), upper.shape
    )
    links = numbered.maximum(numbered.T)
    pattern = links.indptr.astype(np.int64), links.indices.astype(np.uint32)
    orders = [minimum_degree(links, most_floats)]
    orders += [] if groups is None else [_order_by_groups(links, groups, most_floats)]
    check_size(BYTES_PER_FLOAT * min(floats for _, floats in orders), max_gb, message)

    trees = []
    for order in (order for order, floats in orders if floats <= most_floats):
        parent, visited = np.full((2, size), NONE)
        below, n_entries = np.zeros((2, size), np.int64)
        floats = _elimination_tree(
            *pattern, order, _ranks(order), parent, visited, below, n_entries, most_floats
        )
        trees.append((floats, order, parent, below, n_entries))
    floats, order, parent, below, n_entries = min(trees, key=lambda each: each[0])
    check_size(BYTES_PER_FLOAT * floats, max_gb, message)

    columns, widths, subtrees = _group_columns(parent, below)
    owner = np.repeat(np.arange(len(widths)), widths)
    ends = np.cumsum(widths)
    tops = columns[ends - 1]
    front_parent = np.where(parent[tops] == NONE, NONE, owner[_ranks(columns)[parent[tops]]])
    front_entries = np.diff(_starts(n_entries[columns])[ends], prepend=0)
    lanes = lanes_of(widths, widths + below[tops], front_parent, owner[ends - subtrees])
    analysis = _lay_out(widths, below[tops], front_parent, front_entries, lanes)
    check_size(analysis.bytes, max_gb, message)

    fronts, order = analysis.fronts, order[columns]
    progress = np.array(
        [np.full(len(widths), NONE), np.zeros_like(widths), fronts.entry_start[:-1]]
    )
    _fill_fronts(fronts, *pattern, links.data, order, _ranks(order), owner, front_parent, *progress)
    if not len(analysis.lanes[1]):
        return analysis
    shared, copies = order[lanes[owner] == TRUNK], np.arange(size, dtype=np.uint32)
    copies[shared] = size + np.arange(len(shared))
    own = (lanes == 1).repeat(np.diff(fronts.row_start))
    fronts.rows[own] = copies[fronts.rows[own]]
    return analysis._replace(trunk_rows=shared)


def _order_by_groups(
    links: sparse.csc_array, groups: Array, most_floats: float
) -> tuple[Array, float]:
    """Return `minimum_degree` of the graph of the groups, as an order of their rows."""
    groups = np.unique(groups, return_inverse=True)[1]
    members = sparse.csc_array((np.ones(len(groups), bool), (np.arange(len(groups)), groups)))
    order, floats = minimum_degree(
        sparse.csc_array(members.T @ links.astype(bool) @ members), most_floats
    )
    return np.argsort(
        _ranks(order)[groups], kind="stable"
    ) if floats <= most_floats else order, floats


def _ranks(order: Array) -> Array:
    """Return the inverse permutation."""
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    return ranks


def _starts(counts: Array) -> Array:
    """Return where lists of these lengths start if laid end to end, and where the last ends."""
    return np.concatenate(([0], np.cumsum(counts)))


@in_place
def _elimination_tree(
    starts: Array,
    neighbours: Array,
    order: Array,
    rank: Array,
    parent: Array,
    visited: Array,
    below: Array,
    n_entries: Array,
    most_floats: float,
) -> int:
    """Find each column's `parent`, its count `below` the factor's diagonal, and its `n_entries`.

    A row of the factor holds the paths up the tree from that row's entries in the matrix. Returns
    the factor's count so far, and stops once that is over `most_floats`.
    """
    total = 0
    for row in range(len(order)):
        visited[row] = row
        for place in range(starts[order[row]], starts[order[row] + 1]):
            column = rank[neighbours[place]]
            if column > row:
                continue
            n_entries[column] += 1
            while visited[column] != row:
                if parent[column] == NONE:
                    parent[column] = row
                below[column] += 1
                total += 1
                visited[column], column = row, parent[column]
        if total > most_floats:
            break
    return total


def _group_columns(parent: Array, below: Array) -> tuple[Array, Array, Array]:
    """Return the columns front by front, in a postorder of the tree.

    Return too how many are in each front, and in its subtree.
    """
    size = len(parent)
    top, (width, subtree) = np.arange(size), np.ones((2, size), np.int64)
    zeros, rank, own_end, free_end = np.zeros((4, size), np.int64)
    _amalgamate(parent, below, top, width, zeros, subtree)
    _postorder(parent, top, width, subtree, rank, own_end, free_end)
    columns = _ranks(rank)
    last = columns[top[columns] == columns]
    return columns, width[last], subtree[last]


@in_place
def _amalgamate(
    parent: Array, below: Array, top: Array, width: Array, zeros: Array, subtree: Array
) -> None:
    """Merge each column's front into its parent's where that adds few zeros.

    `top` then leads up to the front's last column, which holds its `width` and `subtree` size.
    """
    for column in range(len(parent)):
        above = parent[column]
        if above == NONE:
            continue
        subtree[above] += subtree[column]
        new_rows = width[above] + below[above] - below[column]
        all_zeros = zeros[column] + zeros[above] + width[column] * new_rows
        merged, allowed = width[column] + width[above], ZEROS_IF_WIDER
        for widest, share in ZEROS_BY_WIDTH:
            if merged <= widest:
                allowed = share
                break
        if all_zeros <= allowed * merged * ((merged + 1) / 2 + below[above]):
            width[above], zeros[above], top[column] = merged, all_zeros, above


@in_place
def _postorder(
    parent: Array,
    top: Array,
    width: Array,
    subtree: Array,
    rank: Array,
    own_end: Array,
    free_end: Array,
) -> None:
    """Give each subtree a range of ranks, from the roots down, with its front's columns last."""
    roots_end = len(parent)
    for column in range(len(parent) - 1, -1, -1):
        front = top[column] = top[top[column]]
        if front == column:
            if parent[column] == NONE:
                own_end[front] = roots_end
                roots_end -= subtree[front]
            else:
                own_end[front] = free_end[top[parent[column]]]
                free_end[top[parent[column]]] -= subtree[front]
            free_end[front] = own_end[front] - width[front]
        own_end[front] -= 1
        rank[column] = own_end[front]


def _lay_out(
    widths: Array, borders: Array, parent: Array, n_entries: Array, lanes: Array
) -> Analysis:
    """Place fronts of these shapes in storage. Their rows and entries are still to be listed."""
    heights, updates = widths + borders, borders * (borders + 1) // 2
    row_start, entry_start = _starts(heights), _starts(n_entries)
    fronts = Fronts(
        width=widths,
        first_child=np.full(len(widths), NONE),
        next_sibling=np.full(len(widths), NONE),
        row_start=row_start,
        # Unsigned indices spare the kernels a test for negative ones.
        rows=np.empty(row_start[-1], np.uint32),
        in_parent=np.zeros(row_start[-1], np.uint32),
        entry_start=entry_start,
        entries=np.empty(entry_start[-1], np.uint32),
        in_front=np.empty(entry_start[-1], np.uint64),
        panel_start=_starts(widths * heights),
        update_start=np.zeros(len(widths), np.int64),
    )
    links = fronts.first_child, fronts.next_sibling
    _stack_updates(
        *links, parent, updates, lanes, np.zeros(TRUNK + 1, np.int64), fronts.update_start
    )
    # Each lane has a stack of its own, and they lie end to end.
    members, end = [np.flatnonzero(lanes == each) for each in range(TRUNK + 1)], 0
    for own in members:
        fronts.update_start[own] += end
        end = int((fronts.update_start + updates)[own].max(initial=end))
    tallest = [int(heights[own].max(initial=0)) for own in members]
    return Analysis(fronts, members, tallest, end, np.empty(0, np.int64))


@in_place
def _stack_updates(
    first_child: Array,
    next_sibling: Array,
    parent: Array,
    updates: Array,
    lanes: Array,
    tops: Array,
    starts: Array,
) -> None:
    """Link the children, and put each front's update on its lane's stack in place of theirs."""
    for front in range(len(parent)):
        lane, child = lanes[front], first_child[front]
        while child != NONE:
            tops[lane] -= updates[child] * (lanes[child] == lane)
            child = next_sibling[child]
        starts[front] = tops[lane]
        tops[lane] += updates[front]
        if parent[front] != NONE:
            next_sibling[front], first_child[parent[front]] = first_child[parent[front]], front


@in_place
def _fill_fronts(
    fronts: Fronts,
    starts: Array,
    neighbours: Array,
    numbers: Array,
    order: Array,
    rank: Array,
    owner: Array,
    parent: Array,
    last_row: Array,
    n_rows: Array,
    next_entry: Array,
) -> None:
    """List each front's rows and entries. Rows are dealt out in order, so nothing needs sorting."""
    row_start = fronts.row_start
    for row in range(len(order)):
        original, front = order[row], owner[row]
        fronts.rows[row_start[front] + n_rows[front]], last_row[front] = original, row
        n_rows[front] += 1
        for place in range(starts[original], starts[original + 1]):
            column = rank[neighbours[place]]
            if column > row:
                continue
            front = owner[column]
            while last_row[front] != row:
                slot, above = row_start[front] + n_rows[front], parent[front]
                fronts.rows[slot], last_row[front] = original, row
                fronts.in_parent[slot] = n_rows[above] - (last_row[above] == row)
                n_rows[front] += 1
                front = above
            front = owner[column]
            height = row_start[front + 1] - row_start[front]
            own_column = column - rank[fronts.rows[row_start[front]]]
            fronts.entries[next_entry[front]] = numbers[place] - 1
            fronts.in_front[next_entry[front]] = own_column * height + n_rows[front] - 1
            next_entry[front] += 1
