"""Each structure, and a term that is their product, against dense algebra."""

import cases
import numpy as np
import oracles
import pytest
from scipy import sparse, stats
from scipy.linalg import block_diag, toeplitz

from pysal_semvb.parameters._densities import Normal
from pysal_semvb.parameters._hyperparameters import Correlation, Variance
from pysal_semvb.parameters._layout import Layout
from pysal_semvb.terms._conditional import Conditional
from pysal_semvb.terms._independent import Independent
from pysal_semvb.terms._serial import MarginalSerial, Serial
from pysal_semvb.terms._simultaneous import Simultaneous
from pysal_semvb.terms._structure import Structure
from pysal_semvb.terms._term import Linear, LogConstants, Term

ROOK, NEAREST, VARIANCES = cases.rook(3, 4).full()[0], cases.nearest(9, 3), np.array([1, 4, 0.5])


def spatial(w):
    return Simultaneous(sparse.csr_array(w), Correlation("lambda")), lambda lam: oracles.covariance(
        w, lam, 1
    )


def serial(size):
    return Serial(
        size, Correlation("phi")
    ), lambda phi: toeplitz(phi ** np.arange(size)) / (1 - phi**2)


def conditional(w, least=-1.0):
    counts, lam = np.maximum((w > 0).sum(axis=1), 1), Correlation("lambda", least=least)
    return Conditional(sparse.csr_array(w), lam), lambda lam: np.linalg.inv(
        np.diag(counts) - lam * (w > 0)
    )


def twin(w):
    """A lambda above zero, whose determinants come from the same map in another order."""
    other, lam = spatial(w[::-1, ::-1])[0], Correlation("lambda", least=0.0)
    return Simultaneous(sparse.csr_array(w), lam, twin=other), spatial(w)[1]


# Each with its covariance, as a function of its hyperparameters' values.
STRUCTURES = {
    "independent": (Independent(3, VARIANCES), lambda: np.diag(VARIANCES)),
    "periods": (Serial(4), lambda: np.eye(4)),
    **{f"AR(1) of {size}": serial(size) for size in (1, 2, 5)},
    "symmetric SAR": spatial(ROOK),
    "SAR": spatial(NEAREST),
    "positive SAR": twin(NEAREST),
    "marginal AR(1)": (
        MarginalSerial(4, Correlation("phi")),
        lambda phi: toeplitz(phi ** np.arange(4)),
    ),
    "CAR": conditional(ROOK),
    "CAR with an island and two parts": conditional(block_diag(ROOK, 0, ROOK), least=0.0),
}
FILTERS = [name for name, (own, _) in STRUCTURES.items() if type(own) in (Serial, Simultaneous)]


@pytest.mark.parametrize("entry", [-1.2, 0.0, 0.7, 2.0])
@pytest.mark.parametrize("name", STRUCTURES)
def test_the_pieces_and_the_determinant_are_those_of_the_covariance(name, entry):
    structure, covariance = STRUCTURES[name]
    entries = np.full(len(structure.hyperparameters), entry)
    values, pieces = structure.values(entries), np.array([p.toarray() for p in structure.pieces()])

    def precision(at):
        return np.linalg.inv(covariance(*structure.values(at)))

    def log_determinant(at):
        return np.linalg.slogdet(precision(at))[1]

    np.testing.assert_array_equal(pieces, pieces.mT)
    found = np.tensordot(structure.weights(*values), pieces, 1)
    np.testing.assert_allclose(found, precision(entries), atol=1e-9)
    assert structure.log_determinant(*values) == pytest.approx(log_determinant(entries), abs=1e-9)
    (height,), (slopes,) = structure.determinants(1e-9)(entries[None])
    assert height == pytest.approx(log_determinant(entries), abs=1e-7)
    steps = 1e-4 * np.eye(len(entries))
    for step, slope, weights in zip(steps, slopes, structure.weight_slopes(entries), strict=True):
        changes = [
            (f(entries + step) - f(entries - step)) / 2e-4 for f in (log_determinant, precision)
        ]
        assert slope == pytest.approx(changes[0], abs=1e-5)
        np.testing.assert_allclose(np.tensordot(weights, pieces, 1), changes[1], atol=1e-6)


@pytest.mark.parametrize("name", FILTERS)
def test_a_filters_root_gives_independent_shocks(name):
    structure, covariance = STRUCTURES[name]
    values = [0.6] * len(structure.hyperparameters)
    at, identity = sum(values), np.eye(structure.size)
    root = structure.root(at).toarray()
    np.testing.assert_allclose(root @ covariance(*values) @ root.T, identity, atol=1e-12)
    np.testing.assert_allclose(structure.solve(at, identity) @ root.T, identity, atol=1e-12)
    change = (structure.root(at - 1e-6) - structure.root(at + 1e-6)).toarray() / 2e-6
    np.testing.assert_allclose(structure.root_slope(at).toarray(), change, atol=1e-8)


@pytest.mark.parametrize("name", STRUCTURES)
def test_shocks_are_independent(name):
    structure, covariance = STRUCTURES[name]
    values, identity = [0.9] * len(structure.hyperparameters), np.eye(structure.size)
    root = structure.shocks(identity, *values)
    np.testing.assert_allclose(root.T @ covariance(*values) @ root, identity, atol=1e-10)


def test_these_are_all_the_structures_of_the_package():
    def leaves(kind):
        own = [each for each in kind.__subclasses__() if each.__module__.startswith("pysal_semvb")]
        return {leaf for each in own for leaf in leaves(each)} or {kind}

    assert {type(own) for own, _ in STRUCTURES.values()} == leaves(Structure) | {Serial}


def test_a_terms_density_and_gradient_are_those_of_the_kronecker_product():
    parts = [STRUCTURES[name] for name in ("independent", "AR(1) of 5", "SAR")]
    rng, structures = np.random.default_rng(0), [own for own, _ in parts]
    levels, slopes = [rng.integers(own.size, size=20) for own in structures], rng.normal(size=20)
    term = Term("product", structures, levels, Variance("variance", Normal()), slopes)
    layout, values = Layout(term.parameters), rng.normal(size=term.size)
    np.testing.assert_allclose(term.design @ values, slopes * values.reshape(3, 5, 9)[*levels])
    assert layout.names == ("phi", "lambda", "variance")

    def dense(at):
        (phi,), (lam,) = (structures[j + 1].values(at[j : j + 1]) for j in range(2))
        covariance = np.kron(np.kron(parts[0][1](), parts[1][1](phi)), parts[2][1](lam))
        return stats.multivariate_normal.logpdf(values, cov=np.exp(at[2]) * covariance)

    theta, gradient = np.array([0.4, 0.9, -0.3]), np.zeros((1, 3))
    own = Linear(sparse.eye_array(term.size), np.empty((term.size, 0)))
    forms = np.array([values @ form.piece @ values for form in term.forms(own)])
    (constant,) = LogConstants(term, 1e-9)(layout.read(theta[None]), layout.read(gradient))
    term.add_slopes(layout.read(theta), forms, layout.read(gradient[0]))
    assert constant == pytest.approx(term.log_constant(layout.read(theta)))
    assert constant - term.weights(layout.read(theta)) @ forms / 2 == pytest.approx(dense(theta))
    np.testing.assert_allclose(gradient[0], oracles.finite_gradient(dense, theta), atol=1e-4)
