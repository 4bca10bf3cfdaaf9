"""Totals over each unit's rows, which go into the sparse factor."""

from itertools import product

import cases
import numpy as np
import pytest
from scipy import stats

from pysal_semvb import Panel, Priors, Random, VB_Error_MAR, datasets
from pysal_semvb.inputs._problem import Problem

BY_STRATUM = Random("unit", "stratum", sd=0.4)


def suppressed(units=25, family="poisson", **options):
    options = {"strata": 4, "random": BY_STRATUM, "lam": 0.0} | options
    table, w = datasets.simulate(
        units,
        family=family,
        beta=[-5.3, 0.3],
        sigma2=0.2,
        missing=0,
        bounds=(7, None),
        seed=0,
        **options,
    )
    totals = "unit", table.groupby("unit")["y_true"].sum()
    return table, w, {"family": family, "exposure": "exposure", "bounds": (0, 6), "totals": totals}


@pytest.mark.parametrize(
    "options",
    [
        {"unit": "unit", "random": BY_STRATUM},
        {"unit": "unit", "nugget": True, "random": Random(spatial=True, slope="x1")},
        {"panel": Panel("unit", "stratum", effects="random")},
    ],
    ids=["strata", "noise and slopes", "panel"],
)
@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.slow
def test_they_give_the_fit_of_totals_that_stand_beside_the_factor(options, family, monkeypatch):
    table, w, counts = suppressed(family=family)
    local = VB_Error_MAR.from_formula("y ~ x1", table, w, **counts, **options)
    draws, models = local.impute(1500, seed=0), [local._recipe.model()]
    monkeypatch.setattr(Problem, "has_local_totals", property(lambda _: False))
    models.append(local._recipe.model())
    assert [each.field.sums is None for each in models] == [False, True]
    point = np.linspace(0.3, -0.8, len(models[0].layout.hyperparameters))
    one, other = (cases.node_at(cases.evidence_of(each), point) for each in models)
    assert one.height == pytest.approx(other.height, abs=1e-7)
    np.testing.assert_allclose(one.gradient, other.gradient, atol=1e-5)
    for name in ("table", "from_total", "signal"):
        own, theirs = (getattr(each.state.values.tilted, name) for each in (one, other))
        np.testing.assert_allclose(own, theirs, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(*(each.state.values.shared.variances for each in (one, other)))
    assert draws.groupby(table["unit"]).sum().eq(counts["totals"][1], axis=0).all(axis=None)
    open_ = local.imputed["sd"] > 0.1
    errors = (draws.mean(axis=1) - local.imputed["mean"]) / local.imputed["sd"]
    assert errors[open_].abs().max() < 0.15
    np.testing.assert_allclose(draws.std(axis=1)[open_], local.imputed["sd"][open_], rtol=0.12)


@pytest.mark.parametrize("own_variance", [0.0, 0.16])
def test_the_shares_are_those_of_enumeration(own_variance):
    """With the parameters held still and lambda at zero, each unit is a problem of its own."""
    table, w, counts = suppressed()
    still = {"logit_lambda": (0, 1e-3), "log_sigma2": (np.log(0.2), 1e-3)}
    still |= {"log_nugget": (np.log(own_variance), 1e-3)} if own_variance else {}
    priors = Priors(beta=([-5.3, 0.3], 1e-4), **still)
    options = {"unit": "unit", "priors": priors, "nugget": bool(own_variance)}
    model = VB_Error_MAR.from_formula("y ~ x1", table, w, **counts, **options)
    rng, compared = np.random.default_rng(0), 0
    for _, rows in table.groupby("unit"):
        if (gaps := rows["y"].isna().to_numpy()).sum() < 2:
            continue
        links = np.sqrt(0.2) * rng.normal(size=(20_000, 1)) - 5.3 + 0.3 * rows["x1"].to_numpy()
        means = rows["exposure"].to_numpy() * np.exp(
            links + own_variance**0.5 * rng.normal(size=links.shape)
        )
        ways = np.array([*product(range(7), repeat=gaps.sum())])
        ways = ways[ways.sum(axis=1) == rows["y_true"][gaps].sum()]
        of_seen = stats.poisson.pmf(rows["y"][~gaps], means[:, ~gaps]).prod(axis=1)
        each = stats.poisson.pmf(np.arange(7)[:, None, None], means[:, gaps].T)
        chances = each[ways, np.arange(gaps.sum())].prod(axis=1) @ of_seen
        mean = np.average(ways, 0, chances)
        sd = np.sqrt(np.average((ways - mean) ** 2, 0, chances))
        found = model.imputed.loc[rows.index[gaps]]
        np.testing.assert_allclose(found["mean"], mean, atol=0.06 * sd.max() + 1e-6)
        np.testing.assert_allclose(found["sd"], sd, atol=0.06 * sd.max() + 1e-6)
        compared += 1
    assert compared > 15


@pytest.mark.slow
def test_there_may_be_more_of_them_than_of_wide_ones():
    table, w, counts = suppressed(1444, random=None)
    model = VB_Error_MAR.from_formula("y ~ x1", table, w, unit="unit", **counts)
    assert model.converged and len(model._recipe.problem.count_bands.sums) > 1000
    np.testing.assert_allclose(
        model.imputed["mean"].groupby(table["unit"]).sum(), counts["totals"][1]
    )
    pairs = table["unit"] // 2 * 2 + table["stratum"] % 2
    counts["totals"] = pairs, table["y_true"].groupby(pairs).sum()
    with pytest.raises(ValueError, match="Unless each lies within one unit"):
        VB_Error_MAR.from_formula("y ~ x1", table, w, unit="unit", **counts)


def test_totals_that_cross_are_refused():
    table, w, counts = suppressed()
    counts["totals"] = [counts["totals"], ("stratum", table.groupby("stratum")["y_true"].sum())]
    with pytest.raises(ValueError, match="totals that cross"):
        VB_Error_MAR.from_formula("y ~ x1", table, w, unit="unit", **counts)
