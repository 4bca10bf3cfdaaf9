"""What users bring from other tools is done, or gets an error that names what stands for it."""

import numpy as np
import pytest

import pysal_semvb
from pysal_semvb import ML_Error_MAR, VB_Error_MAR, VB_Error_MNAR

CLASSES = [name for name in pysal_semvb.__all__ if name.startswith(("VB_", "ML_"))]


@pytest.mark.parametrize("name", CLASSES)
def test_the_keyword_offset_names_exposure_and_others_stay_unknown(survey, name):
    (df, w), model = survey, getattr(pysal_semvb, name)
    with pytest.raises(TypeError, match=r"'offset'.*exposure.*not its logarithm"):
        model.from_formula("rooms ~ x", df, w, offset="np.log(pop)")
    with pytest.raises(TypeError, match=f"{name} got an unexpected keyword argument 'sed'"):
        model(df.y, df.x, w, sed=0)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("rooms ~ x + offset(np.log(pop))", "exposure"),
        ("rooms ~ x + offset(offset)", "exposure"),
        ("cbind(rooms, pop - rooms) ~ x", "binomial.*exposure"),
        ("cbind(gappy, pop - gappy) ~ x", "binomial.*exposure"),
        *(
            (f"y ~ x {part}", 'pass random="zone"')
            for part in ("+ (1 | zone)", "+ (1 + x|zone)", "+ (1 || zone)", "| zone")
        ),
    ],
)
def test_other_tools_formulas(survey, formula, message):
    df, w = survey
    cbind = "a variable that is no function"  # noqa: F841
    data = df.assign(offset=1.0, gappy=df.rooms.mask(df.index < 9))
    with pytest.raises(ValueError, match=message):
        VB_Error_MAR.from_formula(formula, data, w)


def test_the_callers_own_function_may_be_called_offset(survey):
    def offset(values):
        return values + 1

    model = ML_Error_MAR.from_formula("y ~ offset(x)", *survey)
    np.testing.assert_array_equal(model.x[:, 1], survey[0].x + 1)


def test_spregs_keywords_for_regimes_pass_where_they_ask_for_what_is_done(survey):
    df, w = survey
    expected = ML_Error_MAR(df.y, df.x, w, regimes=df.zone)
    same = {"constant_regi": "many", "regime_err_sep": False, "regime_lag_sep": False}
    for columns in ("all", [True]):
        found = ML_Error_MAR(df.y, df.x, w, regimes=df.zone, cols2regi=columns, **same)
        np.testing.assert_array_equal(found.betas, expected.betas)
    other = {"constant_regi": "one", "cols2regi": [False], "regime_err_sep": True}
    for name, value in other.items():
        with pytest.raises(TypeError, match=f"{name}=.* is not offered. Each regime has its own"):
            ML_Error_MAR(df.y, df.x, w, regimes=df.zone, **{name: value})


@pytest.mark.parametrize(
    ("x_miss", "formula"),
    [(["pop"], "~ pop"), ("zone", "~ zone"), (["moe", "rooms", "x"], "~ moe + np.log(rooms) + x")],
)
def test_x_miss_may_name_columns_that_the_formula_lacks(survey, x_miss, formula):
    df, w = survey
    given = ("y ~ x + np.log(rooms)", df.assign(y=df.y.mask(df.index % 5 == 0)), w)
    found = VB_Error_MNAR.from_formula(*given, x_miss=x_miss, psi_y=0)
    expected = VB_Error_MNAR.from_formula(*given, missing_formula=formula, psi_y=0)
    assert found.posterior.equals(expected.posterior)


def test_x_miss_blames_only_the_name_that_is_no_column(survey):
    with pytest.raises(ValueError, match="x_miss names 'size', but"):
        VB_Error_MNAR.from_formula("y ~ x", *survey, x_miss=["pop", "size"])


def test_pooled_se_refuses_a_code_as_se_does_and_ignores_one_at_a_gap(survey):
    df, w = survey
    coded = df.assign(moe=df.moe.mask(df.index == 4, -555555555))
    with pytest.raises(ValueError, match="se is negative in rows 4") as caught:
        ML_Error_MAR.from_formula("y ~ x", coded, w, se="moe")
    with pytest.raises(ValueError, match="se is negative in rows 4") as pooled:
        ML_Error_MAR.from_formula("y ~ x", coded, w, se="pooled_se(moe, pop)")
    assert str(pooled.value) == str(caught.value)
    gap = coded.assign(y=df.y.mask(df.index == 4))
    with pytest.warns(pysal_semvb.InputWarning, match="holds -555555555"):
        found = ML_Error_MAR.from_formula("y ~ x", gap, w, se="pooled_se(moe, pop)")
    errors = np.sqrt((df.moe**2 * df["pop"]).drop(4).mean() / df["pop"])
    np.testing.assert_allclose(found.betas, ML_Error_MAR(gap.y, df.x, w, se=errors).betas, 1e-6)
