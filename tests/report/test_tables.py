"""Tables for a paper: `summary_table`, summaries without dummies, and their LaTeX."""

import io
import re
import shutil
import subprocess
from decimal import Decimal

import cases
import numpy as np
import pandas as pd
import pytest
import small_table

from pysal_semvb import (
    ConvergenceWarning,
    ML_Error_MAR,
    ML_Lag_MAR,
    VB_Error_MAR,
    VB_Error_MNAR,
    VB_Lag_MAR,
    VB_Lag_MNAR,
    datasets,
    summary_table,
)

AWKWARD = ["[a]_%&#$", r"\input{x}<|>~^", '*"Δ é"']


@pytest.fixture(scope="module")
def data():
    df, w = cases.houses()
    return df.assign(zone=np.tile(list("abcd"), 36), lot=np.arange(144) // 48), w


@pytest.fixture(scope="module")
def models(data):
    return {
        "Error": ML_Error_MAR.from_formula("price ~ rooms + C(lot)", *data),
        "Lag": ML_Lag_MAR.from_formula("price ~ rooms + age + zone", *data),
        "Nugget": VB_Error_MAR.from_formula("price ~ age + rooms", *data, nugget=True),
    }


def numbers(cell):
    return [float(each) for each in re.findall(r"-?[\d.]+(?:e[+-]\d+)?", cell)]


def test_cells_hold_each_models_own_results(models):
    table, errors = summary_table(models), summary_table(models, uncertainty="se", decimals=6)
    assert isinstance(table, pd.DataFrame) and list(table) == list(models)
    own, impacts = models["Nugget"].posterior, models["Lag"].impacts
    expected = [(name, "Nugget", row) for name, row in own.iterrows()]
    expected += [(f"{x}, {effect}", "Lag", row) for (x, effect), row in impacts.iterrows()]
    for term, column, row in expected:
        found = numbers(" ".join(table.loc[term, column]))
        assert found == pytest.approx(row[["mean", "lower", "upper"]], abs=0.05 * row["sd"])
        found = numbers(" ".join(errors.loc[term, column]))
        assert found == pytest.approx(row[["mean", "sd"]], abs=5e-7)
    assert table.loc["rho", "Error"].tolist() == ["", ""]
    terms = table.index.unique("term").tolist()
    assert terms.index("zone[T.d]") < terms.index("lambda") < terms.index("rho")
    assert terms.index("rho") < terms.index("sigma2") < terms.index("rooms, direct")


def test_the_criteria_count_every_parameter_and_aic_stays_spregs(models):
    rows = summary_table(models).xs("value", level="statistic")
    for (name, model), count in zip(models.items(), [4 + 2, 6 + 2, 3 + 3], strict=True):
        expected = [count, 2 * count - 2 * model.logll, count * np.log(102) - 2 * model.logll]
        found = rows.loc[["Parameters", "AIC", "BIC"], name].astype(float)
        np.testing.assert_allclose(found, expected, atol=0.051)
    assert models["Error"].aic == pytest.approx(2 * 4 - 2 * models["Error"].logll)
    assert rows.loc["Observed"].tolist() == ["102"] * 3
    assert not {"Criteria compare within", "Converged", "Units"} & set(rows.index)


def test_likelihoods_of_different_data_are_told_apart(data, base):
    df, w = data
    backwards = VB_Error_MAR.from_formula("price ~ 1", df[::-1], w, align="index")
    table = summary_table(
        {
            1: base,
            2: VB_Error_MAR.from_formula("np.log(price) ~ rooms", df, w),
            3: VB_Error_MAR.from_formula("price ~ rooms", df, w, transform="log"),
            4: VB_Error_MNAR.from_formula("price ~ rooms", df, w, psi_y=0.25),
            5: VB_Error_MAR.from_formula("price ~ rooms", df, w, bounds=(None, 17)),
            6: backwards,
        }
    )
    assert "".join(table.loc[("Criteria compare within", "value")]) == "ABACDA"
    assert table.loc["psi_price", 4].tolist() == ["0.25", "(fixed)"]
    assert table.loc[("Parameters", "value"), 4] == "6"
    assert table.loc[("Scale", "value"), 3] == "logarithm"


@pytest.mark.parametrize("scale", [1e-12, 1e-4, 1e5, 1e15])
def test_estimates_keep_their_digits_in_any_units(houses, scale):
    df, w = houses
    model = cases.fit_houses(df.assign(price=df["price"] * scale), w)
    table = summary_table({"a": model}, uncertainty="se")["a"]
    for name, row in model.posterior.iterrows():
        found = numbers(" ".join(table[name]))
        assert found == pytest.approx(row[["mean", "sd"]], abs=0.05 * row["sd"])
    assert table.str.len().max() <= 16


def test_dummies_are_left_out_of_the_table(models):
    table = summary_table(models, dummies=False)
    assert not table.index.get_level_values("term").str.contains(r"\[").any()
    assert table.loc[("C(lot)", "value")].tolist() == ["yes", "no", "no"]
    assert table.loc[("zone", "value")].tolist() == ["no", "yes", "no"]
    terms = summary_table(models, dummies=["lot"]).index.unique("term")
    assert {"C(lot)[T.1]", "zone"} <= set(terms) and "zone[T.b], total" not in terms


def test_only_a_models_own_dummies_are_left_out_and_each_equation_has_its_row(data):
    df, w = data
    df = df.assign(zone=df["zone"].astype("category"), km_to_zone_b=df["age"])
    by_hand = pd.get_dummies(df[["zone"]], drop_first=True)
    models = {
        "declared": VB_Error_MAR(df["price"], df[["zone", "km_to_zone_b"]], w),
        "by hand": VB_Error_MAR(df["price"], by_hand, w),
        "selects": VB_Error_MNAR.from_formula(
            "price ~ rooms", df, w, missing_formula="~ zone", psi_y=0
        ),
    }
    table = summary_table(models, dummies=False)
    assert table.loc[("zone_b", "estimate")].astype(bool).tolist() == [False, True, False]
    assert table.loc[("km_to_zone_b", "estimate"), "declared"]
    assert table.loc[("zone", "value")].tolist() == ["yes", "no", "no"]
    assert table.loc[("zone, in selection", "value")].tolist() == ["no", "no", "yes"]


def test_omitted_rows_are_counted_as_the_summary_does_and_any_name_is_escaped(data):
    df, w = data
    df = df.assign(age=df["age"].mask(df.index < 10))
    model = VB_Error_MAR.from_formula("price ~ age", df, w, missing_x="omit")
    table = summary_table({("SEM", "k_6"): model})
    counts = table.loc[["Observed", "Observed but omitted", "Missing"]].iloc[:, 0].astype(int)
    assert counts.tolist() == [df["price"].count(), df["price"][:10].count(), model.n_missing]
    assert r"k\_6" in table.to_latex()


@pytest.mark.parametrize("by_formula", [True, False])
# By chance the fixture's gaps cluster, with a Moran's z of 2.6.
@pytest.mark.filterwarnings("ignore:The gaps cluster")
def test_dummies_are_left_out_of_every_part_of_a_summary(data, by_formula):
    df, w = data
    df = df.assign(ozone_b=df["age"], zone=df["zone"].astype("category"))
    options = {"slx_lags": 1, "regimes": np.arange(144) // 72, "vm": True, "psi_y": 0}
    if by_formula:
        options["missing_formula"] = "~ zone + C(lot)"
        model = VB_Lag_MNAR.from_formula("price ~ ozone_b + zone", df, w, **options)
    else:
        model = VB_Lag_MNAR(df["price"], df[["ozone_b", "zone"]], w, **options)
    short, dummy = model.format_summary(dummies=False), r"(?<!o)zone(_|\[T\.)[bcd]|\[T\.1"
    assert re.search(dummy, model.summary) and not re.search(dummy, short)
    assert "Not shown: 15 coefficients of zone." in short
    for part in ("1_W_ozone_b", "psi_CONSTANT", "(7)", "Global test", "Indirect"):
        assert part in short
    assert "(8)" not in short and model.format_summary() == model.summary


def test_bad_arguments_and_failed_fits(models, houses):
    for given, options, kind, message in [
        (list(models.values()), {}, TypeError, "dict of fitted models"),
        ({"a": "model"}, {}, TypeError, "not str"),
        (models, {"uncertainty": "sd"}, ValueError, "'interval', 'se'"),
        (models, {"decimals": -1}, ValueError, "at least 0"),
        (models, {"dummies": ["zones"]}, ValueError, "'zones'.*'zone'"),
        (models, {"stars": "yes"}, TypeError, "stars must be True or False"),
        (models, {"ratios": None}, TypeError, "ratios must be True or False"),
        (models, {"dummies": None}, TypeError, "True, False or a list"),
    ]:
        with pytest.raises(kind, match=message):
            summary_table(given, **options)
    with pytest.warns(ConvergenceWarning):
        cut = cases.fit_houses(*houses, nugget=True, max_iter=2)
    with pytest.warns(ConvergenceWarning, match="'cut'"):
        table = summary_table({"cut": cut, "whole": models["Nugget"]})
    assert table.loc[("Converged", "value")].tolist() == ["NO", "yes"]


def test_a_users_name_never_takes_the_row_of_another(houses, base):
    df, w = houses
    lag = VB_Lag_MAR(df["price"], df[["rooms", "age"]], w, name_x=["lambda", "AIC"])
    table = summary_table({"error": base, "lag": lag})
    assert table.index.is_unique and table.loc[("lambda", "estimate"), "lag"] == ""
    assert float(table.loc[("lambda_2", "estimate"), "lag"]) == pytest.approx(lag.betas[1, 0], 0.02)


def test_a_spreadsheet_finds_no_formula_and_no_negative_error(houses):
    model = cases.fit_houses(*houses, name_x=["=1+1", "@age"], name_y="-price")
    table = summary_table({"+a": model}, uncertainty="se", decimals=4)
    read = pd.read_csv(io.StringIO(table.to_csv()), index_col=[0, 1])["'+a"]
    assert read["'@age"].tolist() == [f"{x:.4f}" for x in (model.betas[2, 0], model.std_err[2])]
    assert read[("Response", "value")] == "'-price" and "'=1+1" in read


def test_the_axes_names_new_headers_and_single_columns_stay_text(models):
    table, name, safe = summary_table(models), "a_b & 5%", r"a\_b \& 5\%"
    for text in (
        table.rename_axis(columns=name).to_latex(),
        table.rename_axis(index=[name, "statistic"]).to_latex(),
        table.rename_axis(columns=name).T.to_latex(),
        table.to_latex(header=[name, "b", "c"]),
        table["Lag"].rename(name).to_latex(),
    ):
        assert safe in text and name not in text
    assert name in table.rename_axis(columns=name).to_latex(escape=False)
    for text in (
        table.rename_axis(index=["=A1", "statistic"]).to_csv(),
        table.to_csv(header=["=A1", "b", "c"]),
        table.to_csv(index_label=["=A1", "statistic"]),
        table["Lag"].rename("=A1").to_csv(),
    ):
        assert "'=A1" in text


def test_latex_follows_renaming_and_leaves_escaping_to_whoever_asks(models):
    table = summary_table(models).rename(index={"rooms": "rooms_%"}).drop(columns="Lag")
    assert r"rooms\_\% &" in table.to_latex() and table.to_latex().count("lambda") == 1
    assert (
        table.rename(columns={"Error": "a_b"}).to_latex(columns=["a_b"]).count("&")
        == len(table) + 1
    )
    assert r"$\lambda$ &" in table.rename(index={"lambda": r"$\lambda$"}).to_latex(escape=False)


@pytest.fixture(scope="module")
def multiplying():
    data = small_table.table().eval("size = exp(y / 3)")
    counted = {"family": "poisson", "exposure": "pop"}
    return {
        "Poisson": small_table.fit_counts(data),
        "Binomial": small_table.fit_counts(data, family="binomial"),
        "Lag": VB_Lag_MAR.from_formula("n ~ x", data, small_table.W, **counted),
        "Log": small_table.fit(data, "size ~ x", transform="log", slx_lags=1),
    }


def test_ratios_are_exponentials_of_medians_and_the_table_says_of_what(multiplying):
    table = summary_table(multiplying, ratios=True)
    errors = summary_table(multiplying, ratios=True, uncertainty="se", decimals=8)
    for column, model in multiplying.items():
        rows = [(name, model.posterior.loc[name]) for name in ("CONSTANT", "x")]
        if column in ("Lag", "Log"):
            rows += [(f"{x}, {effect}", row) for (x, effect), row in model.impacts.iterrows()]
        for term, row in rows:
            found = np.log(numbers(" ".join(table.loc[term, column])))
            assert found == pytest.approx(row[["median", "lower", "upper"]], abs=0.06 * row["sd"])
            expected = np.exp(row["median"]) * np.array([1, row["sd"]])
            assert numbers(" ".join(errors.loc[term, column])) == pytest.approx(expected, abs=1e-8)
    unchanged = ["lambda", "rho", "sigma2", "AIC"]
    assert table.loc[unchanged].equals(summary_table(multiplying).loc[unchanged])
    notes = table.xs("value", level="statistic").T
    kinds = ["rate ratios", "odds ratios", "rate ratios", "ratios of medians"]
    assert notes["Coefficients shown as"].tolist() == kinds
    assert notes["Impacts shown as"].tolist() == ["", "", *kinds[2:]]
    constants = ["baseline rate", "baseline odds", "exp(constant)", "baseline median"]
    assert notes["Constant shown as"].tolist() == constants
    assert set(errors.loc[("Ratios' standard errors", "value")]) == {"delta method"}


def test_a_ratio_is_of_the_maximum_and_selection_stays_in_log_odds(data):
    lag = ML_Lag_MAR.from_formula("price ~ rooms", *data, transform="log")
    mnar = VB_Error_MNAR.from_formula("price ~ rooms", *data, transform="log", psi_y=0)
    both = {"ML": lag, "MNAR": mnar}
    table = summary_table(both, ratios=True, decimals=9)
    expected = np.exp([lag.betas[1, 0], lag.impacts.loc[("rooms", "total"), "mean"]])
    found = table.xs("estimate", level="statistic").loc[["rooms", "rooms, total"], "ML"]
    assert found.astype(float).tolist() == pytest.approx(expected, abs=1e-9)
    assert table.loc["psi_rooms"].equals(summary_table(both, decimals=9).loc["psi_rooms"])
    assert table.loc[("Selection shown as", "value")].tolist() == ["", "log-odds"]


def test_a_model_without_ratios_is_refused_beside_those_with_them(multiplying, base):
    with pytest.raises(ValueError, match=r"none of them: 'Prices'\. Give them a table"):
        summary_table(multiplying | {"Prices": base}, ratios=True)


@pytest.mark.parametrize("covariate", ["x / 1e5", "x / -1e5", "x / 30", "x * 1e6", "x + 5000"])
def test_ratios_keep_their_digits_in_any_units(covariate):
    model = small_table.fit_counts(small_table.table().eval(f"x = {covariate}"))
    table = summary_table({"a": model}, ratios=True)["a"]
    for name, row in model.posterior[:2].iterrows():
        cells = re.findall(r"[\d.e+-]+", " ".join(table[name]))
        found = [float(Decimal(each).ln()) for each in cells]
        assert found == pytest.approx(row[["median", "lower", "upper"]], abs=0.06 * row["sd"])
        assert max(map(len, cells)) <= 12


def stars_in(table):
    return table.xs("estimate", level="statistic").iloc[:, 0].str.count(r"\*")


@pytest.fixture(scope="module")
def graded():
    """A table whose slopes run from nothing to several standard errors."""
    return datasets.simulate(144, beta=[1, *np.linspace(-0.5, 0.5, 15)], lam=0.4, missing=0, seed=0)


@pytest.mark.parametrize("kind", [VB_Error_MAR, ML_Lag_MAR])
def test_stars_follow_the_summarys_probabilities(graded, kind):
    model = kind(graded[0]["y"], graded[0].filter(like="x"), graded[1])
    table = summary_table({"a": model}, stars=True)
    chances = model.output.set_index("var_names")["prob"]
    expected = [3 if p < 0.001 else 2 if p < 0.01 else int(p < 0.05) for p in chances]
    assert stars_in(table)[: len(expected)].tolist() == expected and len(set(expected)) > 2
    assert stars_in(table)["sigma2"] == 0
    assert table.loc[("Stars (*, **, ***)", "value"), "a"] == "p < 0.05, 0.01, 0.001"
    bare = table.drop("Stars (*, **, ***)", level="term").replace(r"\*", "", regex=True)
    assert bare.equals(summary_table({"a": model}))


@pytest.mark.parametrize(("kind", "lags"), [(VB_Lag_MAR, 0), (ML_Lag_MAR, 0), (VB_Error_MAR, 1)])
def test_an_impacts_stars_agree_with_its_intervals_at_those_levels(graded, kind, lags):
    data = graded[0]["y"], graded[0].filter(like="x"), graded[1]
    fits = [kind(*data, slx_lags=lags, level=level) for level in (0.95, 0.99, 0.999)]
    expected = sum(each.impacts.eval("lower * upper > 0") for each in fits).tolist()
    found = stars_in(summary_table({"a": kind(*data, slx_lags=lags, level=0.5)}, stars=True))
    assert found[-len(expected) :].tolist() == expected and len(set(expected)) > 2


def test_what_is_fixed_has_no_stars(data):
    options = {"psi_y": 0.25, "slx_lags": 1, "slx_vars": ["age"]}
    model = VB_Error_MNAR.from_formula("price ~ rooms + age", *data, **options)
    found = stars_in(summary_table({"a": model}, stars=True))
    assert found[["psi_price", "rooms, indirect", "rooms"]].tolist() == [0, 0, 3]


def test_stars_are_safe_to_export(multiplying):
    table = summary_table({"a": multiplying["Poisson"]}, stars=True, decimals=1)
    constant, text = multiplying["Poisson"].betas[0, 0], table.to_csv()
    assert f"CONSTANT,estimate,'{constant:.1f}***" in text and "x,estimate,0.3***" in text
    assert "0.3{*}{*}{*}" in table.to_latex() and "<" not in table.to_latex()


def compiled(folder, source):
    (folder / "paper.tex").write_text(source, "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-2000:]
    assert "Overfull" not in done.stdout
    text = subprocess.check_output(["pdftotext", "-layout", "paper.pdf", "-"], cwd=folder)
    return text.decode()


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="no LaTeX")
def test_latex_compiles_alone_and_within_a_paper(houses, tmp_path):
    df, w = houses
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(144, 3)), columns=AWKWARD)
    x["g"] = pd.Categorical(np.arange(144) % 18)
    options = {"name_y": AWKWARD[0], "name_ds": AWKWARD[1], "latex": True, "vm": True}
    model = VB_Lag_MAR(df["price"], x, w, **options)
    text = compiled(tmp_path, model.summary)
    for words in (r"\input{x}<|>", "%&#$", "RESIDUAL CHECKS", f"{model.rho:.5f}"):
        assert words in text

    model = ML_Lag_MAR(df["price"], x[AWKWARD[:2]], w, name_y=AWKWARD[0])
    (tmp_path / "summary.tex").write_text(model.format_summary(latex=True))
    summary_table({AWKWARD[1]: model, "b": model}, stars=True).to_latex(tmp_path / "table.tex")
    preamble = r"\documentclass{article}\usepackage{booktabs}\usepackage[margin=1cm]{geometry}"
    body = r"\begin{document}\input{summary}\input{table}\par The end\end{document}"
    text = compiled(tmp_path, preamble + body)
    assert "RESIDUAL CHECKS" in text and "BIC" in text and "The end" in text
