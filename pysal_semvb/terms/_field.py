"""The joint prior of all the terms' values, as a quadratic form in one vector u and (beta, 1).

A row's signal is x beta plus the values that it sees. Where the first term has one value for each
row, it is *tied* to the rows: u holds the other terms' values, and then each row's signal in place
of that term's own. An exact response is then an entry of u, and is conditioned away by leaving it
out. Otherwise u is just the terms' values.

The unknown z is the leading part of u, with each signal measured from its row's *origin*: the
recorded response, or zero. That keeps the digits of a tiny noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._types import Array
from ..linalg._precision import Precision
from ..linalg._symbolic import TOO_DENSE
from ..parameters._parameter import Entries
from ._term import Form, Linear, Term


class Blocks(NamedTuple):
    """What each of p pieces adds to the precision of (z, beta, 1), beside its block in z alone.

    The `borders` are (p, size, k + 1), and the `corners` (p, k + 1, k + 1).
    """

    borders: Array
    corners: Array


@dataclass(frozen=True)
class Quadratics:
    """Each piece's whole form in u, with its (p, u, k + 1) `borders` and its `corners`."""

    forms: list[Form]
    borders: Array
    corners: Array

    def about(self, origin: Array, size: int) -> Blocks:
        """Return the forms in the first `size` entries of u less `origin`. The rest are zero."""
        pulled = self._squares_times(origin)
        along, corners = origin @ self.borders, self.corners.copy()
        corners[:, -1] += along
        corners[:, :, -1] += along
        corners[:, -1, -1] += pulled @ origin
        borders = self.borders[:, :size].copy()
        borders[..., -1] += pulled[:, :size]
        return Blocks(borders, corners)

    def slopes_at(self, weights: Array, u: Array, coefficients: Array) -> Array:
        """Return the log density's slope in each entry of u, at one u and (beta, 1)."""
        return np.asarray(-weights @ (self._squares_times(u) + self.borders @ coefficients))

    @cached_property
    def _transposes(self) -> list[tuple[sparse.sparray, sparse.sparray]]:
        """Those of each form's two sides. On a small map they take longer than the products."""
        return [(each.left.on_latent.T, each.right.on_latent.T) for each in self.forms]

    def _squares_times(self, u: Array) -> Array:
        found = np.empty((len(self.forms), len(u)))
        for own, (left, piece, right), back in zip(
            found, self.forms, self._transposes, strict=True
        ):
            own[:] = back[0] @ (piece @ (right.on_latent @ u))
            if left is not right:
                own[:] = (own + back[1] @ (piece @ (left.on_latent @ u))) / 2
        return found


class Field:
    """The prior of some `terms`, beside the (n, k) design `x`.

    `shared` has each term whose values are not tied to rows, with their place in u. A factor that
    would take more than `max_gb` is refused with the `message`. `sums` is (g, n), and marks any
    groups of rows whose sums are observed within the factor. If a term is in the log-odds,
    `in_odds` has the place in u of each row's value, and otherwise it is empty.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        x: Array,
        max_gb: float = np.inf,
        message: str = TOO_DENSE,
        sums: sparse.csr_array | None = None,
    ) -> None:
        self.terms, self.x, self.max_gb, self.message, self.sums = terms, x, max_gb, message, sums
        self.is_tied, self.n_shared = terms[0].is_one_to_one, 0
        self.shared: list[tuple[Term, slice]] = []
        for term in terms[self.is_tied :]:
            self.shared.append((term, slice(self.n_shared, self.n_shared + term.size)))
            self.n_shared += term.size
        self.in_odds = np.empty(0, np.int32)
        for term, place in self.shared:
            self.in_odds = self.in_odds if term.is_in_signal else place.start + term.seen
        self._precisions: dict[int, Precision] = {}

    def size(self, n_rows: int) -> int:
        """Return the length of z, if the signal is unknown in so many leading rows."""
        return self.n_shared + n_rows * self.is_tied

    def with_signals(self, signals: Array) -> Array:
        """Return the u that has these (n,) signals if it has any, and is otherwise zero."""
        return np.r_[np.zeros(self.n_shared), signals[: len(signals) * self.is_tied]]

    def weights(self, theta: Entries) -> list[Array]:
        """Return those of each term's pieces."""
        return [term.weights(theta) for term in self.terms]

    def shared_design(self) -> sparse.csr_array:
        """Return the (n, shared) matrix that says which of those values each row sees."""
        designs = [term.design for term, _ in self.shared]
        return sparse.hstack(designs, "csr") if designs else sparse.csr_array((len(self.x), 0))

    def design(self, n_rows: int) -> sparse.csr_array:
        """Return what takes z to the signal of so many leading rows, but for any x beta."""
        if self.is_tied:
            return _picking(n_rows, self.n_shared, self.size(n_rows))
        return self.shared_design()[:n_rows]

    def odds_at(self, z: Array) -> Array:
        """Return any term's part in the n rows' log-odds, for one z or a stack."""
        zeros = np.broadcast_to(0.0, (*z.shape[:-1], len(self.x)))
        return z[..., self.in_odds] if len(self.in_odds) else zeros

    def tied_values(self, n_rows: int) -> sparse.csr_array:
        """Return what takes z to the first term's value in each of the n rows, but for x beta."""
        own = sparse.eye_array(len(self.x), n_rows, format="csr")
        return sparse.hstack([-self.shared_design(), own], "csr") if self.shared else own

    def _beside(self, rows: Array) -> sparse.csr_array | None:
        """Return what takes u to the sum of any terms that stand beside x beta, in these rows."""
        if all(term.is_added_to_y for term, _ in self.shared if term.is_in_signal):
            return None
        designs = [term.design * (not term.is_added_to_y) for term, _ in self.shared]
        design = sparse.hstack([*designs, sparse.csr_array((len(rows), len(rows)))], "csr")
        design.eliminate_zeros()
        return design[rows]

    @cached_property
    def _forms(self) -> list[Form]:
        (n, k), length, forms = self.x.shape, self.size(len(self.x)), list[Form]()
        if self.is_tied:
            term, dense = self.terms[0], np.zeros((n, k + 1))
            dense[term.seen, :-1] = -self.x
            order = term.seen.argsort()
            forms += term.forms(Linear(self.tied_values(n)[order], dense), self._beside(order))
        for term, place in self.shared:
            own = _picking(term.size, place.start, length)
            forms += term.forms(Linear(own, np.zeros((term.size, k + 1))))
        return forms

    def precision(self, n_rows: int) -> Precision:
        """Return the pieces of z's precision, on a pattern that those rows' own factors fit too."""
        if (size := self.size(n_rows)) not in self._precisions:
            pieces = [_square(each, size) for each in self._forms]
            links = [] if self.is_tied else [(seen := abs(self.shared_design())).T @ seen]
            if self.sums is not None:
                links.append((seen := self.sums[:, :n_rows] @ abs(self.design(n_rows))).T @ seen)
            if len(rows := self.in_odds[:n_rows]):
                seen = self.design(n_rows).tocoo()
                across = sparse.csr_array(
                    (abs(seen.data), (rows[seen.row], seen.col)), (size, size)
                )
                links.append(across + across.T)
            self._precisions[size] = Precision(
                pieces, self.max_gb, self._groups(n_rows), links, self.message
            )
        return self._precisions[size]

    def share_precisions(self, other: "Field") -> None:
        """Use those of a field whose terms have the same pieces, so that each is analysed once."""
        self._precisions, self._forms = other._precisions, other._forms

    def _groups(self, n_rows: int) -> Array | None:
        """Label z by the first term's last axis, if the pieces link each unit's values too."""
        first = self.terms[0]
        is_linked = self.shared or any(each.hyperparameters for each in first.structures[:-1])
        if not (self.is_tied and is_linked and self.size(n_rows)):
            return None
        units, groups = first.levels[-1], np.zeros(self.n_shared, int)
        for term, place in self.shared:
            groups[place][term.seen] = units
        return np.r_[groups, units[:n_rows]]

    def release(self) -> None:
        """Free the whole forms, which are large. The precisions are kept."""
        for name in ("_forms", "quadratics"):
            vars(self).pop(name, None)

    @cached_property
    def quadratics(self) -> Quadratics:
        """Every piece's whole form."""
        forms, width = self._forms, self.x.shape[1] + 1
        borders = np.empty((len(forms), self.size(len(self.x)), width))
        corners = np.empty((len(forms), width, width))
        for j, (left, piece, right) in enumerate(forms):
            pulled = piece @ right.dense
            borders[j], corner = left.on_latent.T @ pulled, left.dense.T @ pulled
            corners[j] = (corner + corner.T) / 2
            if left is not right:
                borders[j] = (borders[j] + right.on_latent.T @ (piece @ left.dense)) / 2
        return Quadratics(forms, borders, corners)


def _square(form: Form, size: int) -> sparse.csr_array:
    """Return a form's symmetric block in the first `size` entries of u."""
    left, right = (each.on_latent[:, :size] for each in (form.left, form.right))
    if form.left is form.right and left.nnz == size and (left.diagonal() == 1).all():
        return form.piece[:size, :size]  # The products would only pick it out.
    square = left.T.tocsr() @ form.piece @ right
    return square if form.left is form.right else (square + square.T) / 2


def _picking(count: int, first: int, length: int) -> sparse.csr_array:
    """Return what picks so many entries of a vector of this length, from the `first` on."""
    starts = np.arange(count + 1, dtype=np.int32)
    return sparse.csr_array((np.ones(count), first + starts[:-1], starts), (count, length))
