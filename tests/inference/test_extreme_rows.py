"""A few rows with extreme errors, variances or responses neither decide a fit nor pass unseen."""

import numpy as np
import pandas as pd
import pytest
from small_table import fit, fit_counts, table, words

from pysal_semvb import InputWarning, Panel


@pytest.mark.parametrize("size", [1e4, 1e6, 1e12])
@pytest.mark.parametrize("options", [{}, {"transform": "sqrt"}], ids=str)
def test_an_estimate_with_an_enormous_error_is_as_good_as_a_gap(size, options):
    data = table().assign(se=0.1).eval("y = y + 10")
    data.loc[0, ["y", "se"]] = np.nan
    expected = fit(data, se="se", **options).posterior
    data.loc[0, ["y", "se"]] = size, size * (size if options else 1)
    found = fit(data, se="se", **options).posterior
    np.testing.assert_allclose((found - expected).T / expected["sd"], 0, atol=0.03)


def test_errors_that_are_rounding_dust_warn_but_exact_zeros_do_not():
    data = table().assign(se=np.where(np.arange(144) % 8, 0.5, 1e-13))
    with pytest.warns(InputWarning, match="all but zero in rows 0, 8, .* taken as exact"):
        dusty = fit(data, se="se")
    pd.testing.assert_frame_equal(fit(data, se="se.round(6)").posterior, dusty.posterior)


@pytest.mark.parametrize("scale", [1, 100])
def test_sampled_shares_of_none_or_all_are_no_limits(scale):
    data = table()
    shares = np.random.default_rng(0).binomial(20, 1 / (1 + np.exp(3 - 0.5 * data.u))) / 20
    for own in (shares, 1 - shares):
        assert "code" not in words(fit(data.assign(y=scale * own), se=0.05 * scale))


def test_bounds_hold_at_gaps_whose_relative_variance_is_infinite():
    data = table()
    data = data.assign(y=data.y.mask(data.y > 1), size=np.where(data.y > 1, 0, 10))
    model = fit(data, bounds=(1, None), nugget="1 / size")
    assert (model.imputed["lower"][model.missing] > 1).all()
    pd.testing.assert_frame_equal(
        model.posterior, fit(data, bounds=(1, None), nugget=True).posterior
    )


def named_rows(model):
    found = words(model).partition("the neighbours predict in rows ")[2].partition(", by up to")[0]
    return sorted(map(int, found.split(", "))) if found else []


@pytest.mark.parametrize("options", [{}, {"nugget": True}], ids=str)
def test_responses_that_are_ten_times_too_large_are_named(options):
    data = table().eval("y = y + 5")
    data.loc[data.chance < 0.1, "y"] = np.nan
    assert named_rows(fit(data, **options)) == []
    rows = data.y.dropna().index[[9, 10, 90]]
    data.loc[rows, "y"] *= 10
    model = fit(data.iloc[::-1], align="index", **options)
    assert named_rows(model) == list(rows) and "Try transform" not in words(model)


def test_an_outliers_neighbours_in_space_and_time_are_not_named():
    long = pd.concat([table(year).assign(unit=range(144), year=year) for year in range(4)])
    long = long.reset_index().eval("y = x + 3 * u")
    long.loc[200, "y"] += 60
    assert named_rows(fit(long, panel=Panel("unit", "year"))) == [200]


def test_a_count_that_is_far_too_large_is_named():
    data = table()
    data.loc[70, "n"] *= 100
    assert named_rows(fit_counts(data)) == [70]


def test_a_skewed_response_is_still_advised_a_transform():
    model = fit(table().eval("y = exp(y / 2)"))
    assert 'Try transform="flexible"' in words(model)
