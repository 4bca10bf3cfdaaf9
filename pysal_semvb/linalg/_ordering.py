"""A fill-reducing order, by approximate minimum degree (Amestoy, Davis and Duff 1996).

Eliminating a *variable* links all its neighbours to each other. The quotient graph keeps that
clique as an *element*, a list of members under the pivot's number, and so never grows. Variables
with the same links are merged into one, whose *weight* is their count.

Nested dissection by level sets would save a fifth of the work on a huge grid, but doubles it on
nearest neighbours.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._types import Array
from ._compiled import in_place, subroutine

NONE = -1
# A variable with this many times sqrt(size) links would be visited at almost every step, so it is
# put last from the start. The number is the customary one.
HUB_LINKS = 10


class _Graph(NamedTuple):
    """The quotient graph. All but `links` and `members` have an entry for each node."""

    links: Array  # Each variable's elements, and then its variables.
    link_start: Array
    n_links: Array
    n_elements: Array
    members: Array  # The elements' variables, in the order of their pivots.
    member_start: Array
    n_members: Array  # Zero once a later element has absorbed this one.
    weight: Array  # Zero once a variable is merged or eliminated.
    degree: Array  # A bound on the weight of a variable's neighbours; an element's own weight.
    outside: Array  # The part of that weight which the newest element does not hold.
    last_pivot: Array  # The latest pivot that reached this node.
    next_merged: Array  # A list of the variables that this one stands for.
    last_merged: Array
    marked: Array


class _Buckets(NamedTuple):
    """Doubly linked lists of variables, one for each key from 0 to size."""

    first: Array
    following: Array
    previous: Array
    key: Array


def minimum_degree(links: sparse.csc_array, most_floats: float) -> tuple[Array, float]:
    """Order a symmetric pattern that includes its diagonal.

    Returns
    -------
    order : (size,) array
        The rows, in the order of their elimination.
    floats : float
        A lower bound on the storage of the factor and its largest front. If it is above
        `most_floats`, the search was given up and `order` is meaningless.
    """
    size, counts = links.shape[0], np.diff(links.indptr).astype(np.int32)
    is_hub = counts > HUB_LINKS * np.sqrt(size)
    graph = _Graph(
        links=links.indices.astype(np.uint32),
        link_start=links.indptr.astype(np.int64),
        n_links=counts,
        n_elements=np.zeros(size, np.int32),
        # Live elements never hold more than the links did. The rest is room for new ones.
        members=np.empty(links.nnz + 2 * size, np.uint32),
        member_start=np.zeros(size, np.int64),
        n_members=np.zeros(size, np.int32),
        weight=(~is_hub).astype(np.int32),
        degree=counts - 1,
        outside=np.zeros(size, np.int32),
        last_pivot=np.full(size, NONE, np.int32),
        next_merged=np.full(size, NONE, np.int32),
        last_merged=np.arange(size, dtype=np.int32),
        marked=np.zeros(size, bool),
    )
    by_degree, by_hash = (_Buckets(*np.full((4, size + 1), NONE, np.int32)) for _ in range(2))
    order = np.argsort(is_hub, kind="stable")
    floats = _eliminate_all(graph, by_degree, by_hash, order[: size - is_hub.sum()], most_floats)
    return order, floats


@in_place
def _eliminate_all(
    graph: _Graph, by_degree: _Buckets, by_hash: _Buckets, order: Array, most_floats: float
) -> float:
    """Rearrange the variables in `order`, and return the bound on the storage."""
    for variable in order:
        _insert(by_degree, variable, graph.degree[variable])
    done, least, end, entries, floats = 0, 0, 0, 0.0, 0.0
    while done < len(order) and floats <= most_floats:
        while by_degree.first[least] == NONE:
            least += 1
        pivot = by_degree.first[least]
        if end + len(order) > len(graph.members):
            end = _compact(graph, order[:done])
        members = graph.members[end : _form_element(graph, by_degree, pivot, end)]
        _weigh_outside(graph, pivot, members)
        _update_links(graph, by_hash, pivot, members)
        _merge_twins(graph, by_hash, members)

        before, variable = done, pivot
        while variable != NONE:
            order[done], variable = variable, graph.next_merged[variable]
            done += 1
        least = min(least, _update_degrees(graph, by_degree, pivot, members, len(order) - done))
        end += graph.n_members[pivot]

        # The members are a clique now, so they will fill a triangle of their own.
        width, border = done - before, graph.degree[pivot]
        entries += width * (width / 2 + border)
        floats = max(floats, entries + border * border / 2 + (width + border) * (width + border))
    return floats


@subroutine
def _form_element(graph: _Graph, by_degree: _Buckets, pivot: int, start: int) -> int:
    """Absorb the pivot's elements and variables into a new element, and return where it ends."""
    _remove(by_degree, pivot)
    graph.weight[pivot] = 0
    end, links = start, graph.links[_span(graph, pivot)]
    for place in range(graph.n_elements[pivot] + 1):
        if place < graph.n_elements[pivot]:
            element = links[place]
            candidates = graph.members[graph.member_start[element] :][: graph.n_members[element]]
            graph.n_members[element] = 0
        else:
            candidates = links[place:]
        for variable in candidates:
            if graph.weight[variable] and graph.last_pivot[variable] != pivot:
                graph.last_pivot[variable], graph.members[end] = pivot, variable
                end += 1
                _remove(by_degree, variable)
    graph.member_start[pivot] = start
    return end


@subroutine
def _weigh_outside(graph: _Graph, pivot: int, members: Array) -> None:
    """For each element that overlaps the new one, find the weight of its other members."""
    for variable in members:
        for element in graph.links[_span(graph, variable)][: graph.n_elements[variable]]:
            if graph.last_pivot[element] != pivot:
                graph.last_pivot[element], graph.outside[element] = pivot, graph.degree[element]
            graph.outside[element] -= graph.weight[variable]


@subroutine
def _update_links(graph: _Graph, by_hash: _Buckets, pivot: int, members: Array) -> None:
    """Link the members to the new element, in place of the links that it makes redundant."""
    size = len(graph.weight)
    for variable in members:
        links, kept, outside, checksum = graph.links[_span(graph, variable)], 0, 0, 0
        for element in links[: graph.n_elements[variable]]:
            if graph.n_members[element] and graph.outside[element]:
                links[kept] = element
                kept += 1
                outside += graph.outside[element]
                checksum += element
            else:
                graph.n_members[element] = 0
        n_elements = kept
        for other in links[graph.n_elements[variable] :]:
            if graph.weight[other] and graph.last_pivot[other] != pivot:
                links[kept] = other
                kept += 1
                outside += graph.weight[other]
                checksum += other
        if not kept:
            # It has no neighbour but the pivot's, so it can go with the pivot at no cost in fill.
            _merge(graph, pivot, variable)
            continue
        # There is room, since a link to the pivot or to an absorbed element has gone.
        links[kept] = links[n_elements]
        links[n_elements] = links[0]
        links[0] = pivot
        graph.n_elements[variable], graph.n_links[variable] = n_elements + 1, kept + 1
        graph.outside[variable] = min(graph.degree[variable], outside)
        _insert(by_hash, variable, checksum % size)


@subroutine
def _merge_twins(graph: _Graph, by_hash: _Buckets, members: Array) -> None:
    """Merge members that have the same links, and empty the hash table."""
    for member in members:
        if not graph.weight[member]:
            continue
        key = by_hash.key[member]
        variable, by_hash.first[key] = by_hash.first[key], NONE
        while variable != NONE and by_hash.following[variable] != NONE:
            links, other = graph.links[_span(graph, variable)], by_hash.following[variable]
            for node in links:
                graph.marked[node] = True
            while other != NONE:
                if graph.n_links[other] == len(links) and _all_marked(graph, other):
                    graph.weight[variable] += graph.weight[other]
                    _merge(graph, variable, other)
                    _remove(by_hash, other)
                other = by_hash.following[other]
            for node in links:
                graph.marked[node] = False
            variable = by_hash.following[variable]


@subroutine
def _update_degrees(
    graph: _Graph, by_degree: _Buckets, pivot: int, members: Array, remaining: int
) -> int:
    """Drop merged members, queue the others by their new degrees, and return the least."""
    count, total, least = 0, 0, remaining
    for variable in members:
        if graph.weight[variable]:
            members[count] = variable
            count += 1
            total += graph.weight[variable]
    graph.n_members[pivot], graph.degree[pivot] = count, total
    for variable in members[:count]:
        degree = min(graph.outside[variable] + total, remaining) - graph.weight[variable]
        graph.degree[variable], least = degree, min(least, degree)
        _insert(by_degree, variable, degree)
    return least


@subroutine
def _compact(graph: _Graph, eliminated: Array) -> int:
    """Move the live elements to the start of `members`, and return where they end."""
    end = 0
    for element in eliminated:
        start, graph.member_start[element] = graph.member_start[element], end
        for place in range(start, start + graph.n_members[element]):
            graph.members[end] = graph.members[place]
            end += 1
    return end


@subroutine
def _span(graph: _Graph, variable: int) -> slice:
    """Return where a variable's links lie."""
    start = graph.link_start[variable]
    return slice(start, start + graph.n_links[variable])


@subroutine
def _all_marked(graph: _Graph, variable: int) -> bool:
    for node in graph.links[_span(graph, variable)]:  # noqa: SIM110 (numba has no generator expressions)
        if not graph.marked[node]:
            return False
    return True


@subroutine
def _merge(graph: _Graph, kept: int, other: int) -> None:
    """Have `other` eliminated straight after `kept`."""
    graph.next_merged[graph.last_merged[kept]] = other
    graph.last_merged[kept], graph.weight[other] = graph.last_merged[other], 0


@subroutine
def _insert(buckets: _Buckets, variable: int, key: int) -> None:
    following, buckets.first[key] = buckets.first[key], variable
    buckets.key[variable] = key
    buckets.previous[variable], buckets.following[variable] = NONE, following
    if following != NONE:
        buckets.previous[following] = variable


@subroutine
def _remove(buckets: _Buckets, variable: int) -> None:
    previous, following = buckets.previous[variable], buckets.following[variable]
    if previous == NONE:
        buckets.first[buckets.key[variable]] = following
    else:
        buckets.following[previous] = following
    if following != NONE:
        buckets.previous[following] = previous
