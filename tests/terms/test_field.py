"""A term that is not tied to the rows gives what the tied one does, under every likelihood."""

import cases
import kinds
import numpy as np
import pytest
from from_arrays import run

from pysal_semvb.engine._fit import fit_default
from pysal_semvb.model._model import Model
from pysal_semvb.record._fit import draw_responses
from pysal_semvb.terms._field import Field
from pysal_semvb.terms._term import Term

pytestmark = pytest.mark.filterwarnings("ignore::pysal_semvb.SemvbWarning")
WITH_EVERY_SIGNAL_UNKNOWN = {
    "nugget": {},
    "se, nugget and selection": {},
    "curve": {"nugget": True},
    "curve and se": {},
    "poisson": {},
    "totals": {},
    "totals and nugget": {},
    "panel with selection": {"transform": "flexible"},
}


def untied(model):
    """The same model, in which each row sees minus its value of the process."""
    process, *others = model.terms
    own = Term("process", process.structures, process.levels, process.variance, slopes=-1.0)
    return Model(model.beta, Field([own, *others], model.x), model.likelihoods, model.scale)


@pytest.mark.parametrize(("kind", "options"), WITH_EVERY_SIGNAL_UNKNOWN.items())
def test_the_evidence_and_the_rows_distributions_are_the_same(kind, options):
    model = kinds.KINDS[kind](max_iter=1, **options)._recipe.model()
    other = untied(model)
    assert model.field.is_tied and not other.field.is_tied
    point = np.array([0.5, -0.2, 0.4, 0.3, -0.1, 0.2, 0.1])[: len(model.layout.hyperparameters)]
    tied, found = (cases.node_at(cases.evidence_of(each), point) for each in (model, other))
    assert found.height == pytest.approx(tied.height, abs=1e-5)
    np.testing.assert_allclose(found.gradient, tied.gradient, atol=1e-4)
    np.testing.assert_allclose(
        found.state.values.tilted.table, tied.state.values.tilted.table, atol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["poisson", "totals", "totals and nugget"])
def test_a_fit_without_a_plain_start_and_its_draws_are_the_same(kind):
    model = kinds.KINDS[kind](max_iter=1)._recipe.model()
    other = untied(model)
    tied, found = (fit_default(each, run()) for each in (model, other))
    assert found.converged
    expected, sd = tied.imputation.imputed.mean, np.sqrt(tied.imputation.imputed.variance)
    np.testing.assert_allclose((found.imputation.imputed.mean - expected) / sd, 0, atol=0.03)
    draws = draw_responses(found.imputation.completer, other, 2000, np.random.default_rng(0))[1]
    np.testing.assert_allclose((draws.mean(axis=0) - expected) / sd, 0, atol=0.15)
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.1)


def test_exact_responses_need_a_tied_term_or_noise():
    with pytest.raises(ValueError, match="Exact responses need noise"):
        untied(kinds.KINDS["error"]()._recipe.model())
