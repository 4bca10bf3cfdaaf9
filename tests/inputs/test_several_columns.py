"""Groups may be named by several columns, wherever one would do."""

import cases
import numpy as np
import pandas as pd
import polars
import pytest

from pysal_semvb import InputWarning, ML_Error_MAR, VB_Error_MAR, cross_validate

KEYS = ["zone", "sex"]


@pytest.fixture(scope="module")
def data():
    df, w = cases.survey()
    rng = np.random.default_rng(1)
    df = df.assign(zone=np.arange(144) // 72, sex=np.arange(144) % 2, n=rng.poisson(12, 144))
    # The one label that stands for both columns, and sorts as they do.
    df["both"] = 2 * df.zone + df.sex
    gaps = rng.random(144) < 0.15
    return df.assign(y=df.y.mask(gaps), seen=df.n.mask(gaps)), w


@pytest.fixture(scope="module")
def model(data):
    return ML_Error_MAR.from_formula("y ~ x", *data)


@pytest.fixture(scope="module")
def by_one(model):
    return model.aggregate("both")


@pytest.mark.parametrize(
    "by",
    [
        lambda df: KEYS,
        lambda df: df[KEYS].columns,
        lambda df: df[KEYS].iloc[::-1],
        lambda df: [df.zone.iloc[::-1], df.sex],
        lambda df: ["zone", df.sex],
        lambda df: polars.DataFrame(df[KEYS].to_dict("list")),
    ],
)
def test_aggregate_is_on_the_index_that_groupby_gives(data, model, by_one, by):
    found = model.aggregate(by(data[0]))
    pd.testing.assert_index_equal(found.index, data[0].groupby(KEYS).size().index)
    np.testing.assert_array_equal(found, by_one)


def test_only_combinations_that_occur_are_groups_and_categories_keep_their_order(data, model):
    df = data[0]
    band = pd.Categorical.from_codes(df.both.clip(upper=2), ["young", "middle", "old"])
    found = model.aggregate([band, df.zone.to_numpy()])
    assert found.index.tolist() == [("young", 0), ("middle", 0), ("old", 1)]
    assert found.index.names == [None, None]
    sums = model.imputed["mean"].groupby(band.codes).sum()
    np.testing.assert_allclose(found["mean"], sums)


def test_a_list_of_labels_stays_one_even_if_they_name_columns(model):
    assert model.aggregate(KEYS * 72).index.tolist() == ["sex", "zone"]
    pd.testing.assert_frame_equal(model.aggregate(["zone"]), model.aggregate("zone"))


def test_faults_in_any_column_are_named(data, model):
    df, w = data
    with pytest.raises(ValueError, match="by has no label in rows 5"):
        model.aggregate(["zone", df.sex.mask(df.index == 5)])
    with pytest.raises(ValueError, match="'age' is not defined"):
        model.aggregate(["zone", "age"])
    with pytest.raises(ValueError, match=r"by\[1\] has 143 rows"):
        model.aggregate([df.zone, df.sex[1:]])
    with pytest.raises(TypeError, match="knows no column 'zone'"):
        ML_Error_MAR(df.y, df.x, w).aggregate(KEYS)
    with pytest.warns(InputWarning, match="holds both 'm' and 'M'"):
        model.aggregate(["zone", df.sex.map({0: "f", 1: "m"}).mask(df.index == 1, "M")])


def published(data, groups, sums):
    """Return the total that each row shares, as the inputs are read."""
    options = {"family": "poisson", "totals": (groups, sums)}
    with pytest.MonkeyPatch.context() as patch, pytest.raises(StopIteration) as stop:
        patch.setattr("pysal_semvb.results._recipe.Recipe.solve", stop_with_totals)
        VB_Error_MAR.from_formula("seen ~ x", *data, **options)
    totals = stop.value.value
    return np.where(totals.group < 0, np.nan, totals.sums[totals.group])


def stop_with_totals(recipe, *_):
    raise StopIteration(recipe.problem.counts.totals)


@pytest.mark.parametrize(
    "write",
    [
        lambda df, sums: (KEYS, sums),
        lambda df, sums: (df[KEYS], sums.iloc[::-1]),
        lambda df, sums: ([df.zone, df.sex], sums.to_dict()),
        lambda df, sums: (KEYS, sums.swaplevel()),
        lambda df, sums: (KEYS, sums.swaplevel().rename_axis(["sex", "area"])),
        lambda df, sums: (KEYS, sums.rename(lambda zone: f"0{zone}", level="zone")),
        lambda df, sums: (df[KEYS].astype("category"), sums.to_frame()),
        lambda df, sums: (df[KEYS].to_numpy(), sums),
    ],
)
def test_each_row_gets_the_total_of_its_combination(data, write):
    groups = data[0].groupby(KEYS).n
    found = published(data, *write(data[0], groups.sum()))
    np.testing.assert_array_equal(found, groups.transform("sum"))


def test_a_combination_without_a_sum_has_no_total_and_sums_need_every_level(data):
    df = data[0]
    sums = df.groupby(KEYS).n.sum()
    np.testing.assert_array_equal(np.isnan(published(data, KEYS, sums[1:])), df.both == 0)
    with pytest.raises(ValueError, match=r"2 columns, so its sums need.*as many levels"):
        published(data, KEYS, df.groupby("zone").n.sum())
    with pytest.raises(ValueError, match=r"sums of totals are for \(0, 0\)"):
        published(data, "zone", sums)
    with pytest.raises(ValueError, match="pass the columns themselves"):
        VB_Error_MAR(df.seen, df.x, data[1], family="poisson", totals=(KEYS, sums))


@pytest.mark.slow
def test_a_fit_meets_totals_by_several_columns(data):
    sums = data[0].groupby(KEYS).n.sum()
    model = VB_Error_MAR.from_formula("seen ~ x", *data, family="poisson", totals=(KEYS, sums))
    draws = model.impute(3, seed=0).groupby([data[0][key] for key in KEYS]).sum()
    assert draws.eq(sums, axis=0).all(axis=None)
    np.testing.assert_allclose(model.aggregate(KEYS)["mean"], sums, rtol=1e-3)


def test_regimes_by_several_columns_fit_and_predict_as_one_label_does(data):
    (df, w), small = data, cases.rook(11, 12)
    found, expected = (
        ML_Error_MAR.from_formula("y ~ x", df[:132], small, regimes=by) for by in (KEYS, "both")
    )
    assert found.name_x[:2] == ["(0, 0)_CONSTANT", "(0, 0)_x"]
    np.testing.assert_array_equal(found.betas, expected.betas)
    pd.testing.assert_frame_equal(
        found.predict(df[132:], w, regimes=KEYS), expected.predict(df[132:], w)
    )


def test_folds_by_several_columns_score_as_one_label_does(data, model):
    df = data[0]
    expected = cross_validate(model, df.both)
    for folds in (df[KEYS], [df.zone, df.sex]):
        pd.testing.assert_frame_equal(cross_validate(model, folds), expected)
