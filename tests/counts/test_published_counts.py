"""Counts as agencies publish them: each trap warns, and the mended table does not."""

import numpy as np
import pandas as pd
import pytest
from small_table import W, fit, fit_counts, table, words

from pysal_semvb import InputWarning, Panel, VB_Error_MAR, datasets, pool


@pytest.mark.parametrize(("total", "side"), [(1623, "more"), (1430, "less"), (1503, None)])
def test_a_total_that_the_other_counts_contradict_warns(total, side, recwarn):
    gdf, w = datasets.load_sids()
    gdf["deaths"] = gdf["deaths"].mask(gdf["deaths"] < 10)
    options = {"family": "poisson", "exposure": "births", "bounds": (0, 9), "totals": total}
    VB_Error_MAR.from_formula("deaths ~ nonwhite", gdf, w, **options)
    found = [f"sd {side} than the other counts imply" in str(each.message) for each in recwarn]
    assert found == [True] * bool(side)


def test_the_contradicted_group_is_named():
    data = table()
    sums = data.groupby("zone").n.sum().set_axis([f"zone {each}" for each in range(12)])
    sums["zone 7"] += 400
    # The first zone has no hidden count, so the sums that are shared out have other places.
    hidden = (data.index % 12 < 4) & (data.zone > 0)
    with pytest.warns(InputWarning, match=r"total of 'zone 7' leaves \d+ .* imply\. The hidden"):
        fit_counts(data, hidden, totals=("zone " + data.zone.astype(str), sums))


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_suppressed_counts_that_arrive_as_zeros_warn(family):
    data = table()
    with pytest.warns(InputWarning, match="no count from 1 to 9.* 57 zeros were fitted as real"):
        fit_counts(data.assign(n=data.n * (data.n > 9)), family=family)
    mended = fit_counts(data, data.n < 10, family=family, bounds=(0, 9))
    assert mended.posterior.loc["x", "mean"] == pytest.approx(0.29, abs=0.03)


@pytest.mark.parametrize(("limit", "bounds"), [(10, (0, 9)), (10, None), (2, (0, 1))])
def test_a_panel_without_its_suppressed_rows_warns(limit, bounds):
    long = pd.concat([table(year).assign(unit=range(144), year=year) for year in range(3)])
    long, panel = long.reset_index(), Panel("unit", "year", effects=False, serial=False)
    with pytest.warns(InputWarning, match="absent rows are not known to be small. Give each"):
        fit_counts(long[long.n >= limit], panel=panel, bounds=bounds)


def test_rows_that_are_absent_at_random_do_not_warn():
    long = pd.concat([table(year).assign(unit=range(144), year=year) for year in range(2)])
    long = long.reset_index().query("chance > 0.2")
    panel = Panel("unit", "year", effects=False, serial=False)
    assert fit_counts(long, long.n < 10, panel=panel, bounds=(0, 9)).converged


@pytest.mark.parametrize("logged", ["np.log(pop)", "np.log10(pop)"])
@pytest.mark.parametrize("suppressed", [False, True])
def test_a_logged_exposure_warns_and_the_summary_names_it(logged, suppressed):
    data, bounds = table(), (0, 9) if suppressed else None
    with pytest.warns(InputWarning, match=r"grow as the power [5-9]\.\d of their exposure"):
        model = fit_counts(data, suppressed & (data.n < 10), exposure=logged, bounds=bounds)
    assert f"The exposure is '{logged}'" in words(model)


def test_an_exposure_in_thousands_does_not_warn():
    model = fit_counts(table(), exposure="pop / 1000")
    assert model.posterior.loc["CONSTANT", "mean"] == pytest.approx(np.log(1000) - 5.5, abs=0.15)


def test_fits_on_different_scales_are_not_pooled():
    data = table().eval("n = n + 20")
    normal = fit(data, "n ~ x")
    for other in (
        fit_counts(data.assign(pop=1)),
        VB_Error_MAR(data.n, data[["x"]], W, transform="log"),
    ):
        with pytest.raises(
            ValueError, match="response itself, but that at position 1 is for the log"
        ):
            pool([normal, other])


@pytest.mark.slow
def test_true_totals_of_a_few_rare_counts_are_not_called_contradicted():
    for seed in range(8):
        design = {"beta": [-8.5, 0.3], "lam": 0.7, "sigma2": 0.25, "missing": 0.33, "seed": seed}
        table, w = datasets.simulate(900, family="poisson", **design)
        table["zone"] = np.arange(900) // 5
        totals = "zone", table.groupby("zone")["y_true"].sum()
        model = VB_Error_MAR.from_formula(
            "y ~ x1", table, w, family="poisson", exposure="exposure", totals=totals
        )
        assert "leaves" not in model.summary
