"""The interface of every release. A release adds to this file, and nothing is ever taken out."""

import dataclasses
import inspect
import warnings

import cases
import kinds
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import pysal_semvb
from pysal_semvb import datasets

SPREG = "y, x, w, slx_lags=0, slx_vars='All', regimes=None, "
NAMES = "epsilon=1e-07, vm=False, name_y=None, name_x=None, name_w=None, name_ds=None, latex=False"
OPTIONS = (
    "seed=None, level=0.95, missing_values=None, align='auto', progress=None, max_factor_gb=4.0"
)
KEYWORDS = "bounds=None, nugget=False, missing_x='raise', n_threads=None, sd_error=0.03"
BAYESIAN = (
    f"{SPREG}method='hvb', {NAMES}, *, {OPTIONS}, priors=None, tol=None, max_iter=None, "
    f"n_factors=None, block_size=None, n_sweeps=None, {KEYWORDS}"
)
FITTED_METHODS = {
    "from_formula": "formula, data, w, **options",
    "predict": "self, x, w, *, regimes=None, nugget=None, align='auto', seed=None",
    "impute": "self, size, seed=None",
    "aggregate": "self, by=None, weights=None, how='sum', smooth=False",
    "exceedance": "self, threshold, smooth=False",
    "predict_draws": "self, x, w, size, seed=None",
    "format_summary": "self, *, dummies=True, latex=False",
    "plot_impacts": "self, variables=None, *, ax=None",
    "plot_imputed": "self, gdf, *, ax=None",
    "plot_smoothed": "self, gdf, *, ax=None",
    "plot_residuals": "self, gdf=None, against=None, *, ax=None",
}
BAYESIAN_METHODS = FITTED_METHODS | {
    "sample": "self, size, seed=None",
    "to_arviz": "self, size=4000, seed=None",
    "plot_posterior": "self, parameters=None, *, ax=None, label=None",
    "plot_convergence": "self, parameters=None, *, ax=None",
}
LAG = (
    "epsilon=1e-07, spat_impacts='full', vm=False, spat_diag=True, name_y=None, name_x=None, "
    f"name_w=None, name_ds=None, latex=False, *, {OPTIONS}, {KEYWORDS}"
)
BAYESIAN_LAG = f"{SPREG}method='hvb', {LAG}, priors=None, tol=None, max_iter=None"
SIGNATURES = {
    "VB_Lag_MAR": BAYESIAN_LAG,
    "VB_Lag_MNAR": f"{BAYESIAN_LAG}, x_miss=None, name_x_miss=None, psi_y=None, n_sweeps=None",
    "ML_Lag_MAR": f"{SPREG}method='full', {LAG}",
    "VB_Lag_MAR.plot_impacts": "self, variables=None, *, ax=None",
    "VB_Error_MAR": BAYESIAN,
    "VB_Error_MNAR": f"{BAYESIAN}, x_miss=None, name_x_miss=None, psi_y=None, n_blocks=None",
    "ML_Error_MAR": f"{SPREG}{NAMES}, *, {OPTIONS}, method=None, {KEYWORDS}",
    **{f"VB_Error_MAR.{name}": text for name, text in BAYESIAN_METHODS.items()},
    **{f"VB_Error_MNAR.{name}": text for name, text in BAYESIAN_METHODS.items()},
    **{f"ML_Error_MAR.{name}": text for name, text in FITTED_METHODS.items()},
    "Priors": "*, beta=None, log_sigma2=None, logit_lambda=None, psi=None, log_nugget=None",
    "Panel": "unit, time, effects=True, serial=True",
    "Random": "*by, spatial=False, serial=None, slope=None, sd=None, name=None",
    "Priors.paper": "",
    "Sensitivity": "table, tipping_points, level",
    "Sensitivity.plot": "self, parameters=None, *, ax=None",
    "compare": "models, folds=5, *, n_jobs=None, seed=None",
    "cross_predict": "model, folds=5, *, n_jobs=None, seed=None",
    "cross_validate": "model, folds=5, *, n_jobs=None, seed=None",
    "impute_frame": (
        "data, w, size=20, *, bounds=None, seed=None, n_jobs=None, columns=None, "
        "missing_values=None, align='auto', progress=None, max_iter=400, max_factor_gb=4.0"
    ),
    "plot_map": "table, gdf, column='mean', *, ax=None",
    "pool": "estimates, variances=None, *, df_complete=None, level=0.95",
    "sensitivity": "model, psi_y=None, *, n_jobs=None, seed=None",
    "summary_table": (
        "models, *, uncertainty='interval', dummies=True, decimals=None, ratios=False, stars=False"
    ),
    "VB_Error_MAR.rates": "self, by=None, *, standard=None, relative_to=None, per=1",
    "datasets.standard_population": "name, bands=None",
    "datasets.load_boston": "",
    "datasets.load_elect80": "",
    "datasets.load_sids": "",
    "datasets.simulate": (
        "w=625, *, mechanism='MAR', missing=0.75, n_covariates=10, beta=None, lam=0.8, "
        "sigma2=1.0, psi_x=0.5, psi_y=-0.1, seed=None, process='error', rho=None, nugget=0.0, "
        "bounds=None"
    ),
}
WARNINGS = ["Approximation", "Boundary", "Convergence", "Identification", "Input", "Semvb"]
METHODS = {
    "VB_Error_MAR": ["hvb", "exact", "hmc", "hvb-nob", "hvb-g", "jvb"],
    "VB_Error_MNAR": ["hvb", "hmc", "hvb-nob", "hvb-allb", "hvb-3b", "jvb"],
}

# For 144 units and two covariates: a type, or the shape of an array.
ATTRIBUTES = {
    **dict.fromkeys(["aic", "epsilon", "lam", "logll", "mean_y", "pr2", "schwarz"], float),
    **dict.fromkeys(["std_y", "utu"], float),
    **dict.fromkeys(["k", "n", "n_missing"], int),
    **dict.fromkeys(["method", "name_ds", "name_w", "name_y", "summary", "title"], str),
    **dict.fromkeys(["e_filtered", "predy", "u", "y"], (144, 1)),
    **{"betas": (4, 1), "sig2": (1, 1), "std_err": (4,), "vm": (4, 4), "vm1": (2, 2)},
    **{
        "x": (144, 3),
        "missing": (144,),
        "omitted": (144,),
        "converged": bool,
        "name_x": list,
        "z_stat": list,
    },
}
BAYESIAN_ATTRIBUTES = {"n_iter": int, "diagnostics": dict, "acceptance": type(None)}
PARAMETERS = ["CONSTANT", "rooms", "age", "lambda", "sigma2"]
SELECTION = ["psi_CONSTANT", "psi_rooms", "psi_age", "psi_price"]


def find(path):
    found = pysal_semvb
    for name in path.split("."):
        found = getattr(found, name)
    return found


def starts_with(labels, released):
    return list(labels)[: len(released)] == released


def test_the_public_names_are_exactly_those_pinned_here():
    pinned = {path.partition(".")[0] for path in SIGNATURES}
    assert set(pysal_semvb.__all__) == pinned | {f"{kind}Warning" for kind in WARNINGS}
    assert {f"datasets.{name}" for name in datasets.__all__} <= set(SIGNATURES)
    assert isinstance(pysal_semvb.__version__, str)
    for kind in WARNINGS:
        assert issubclass(find(f"{kind}Warning"), pysal_semvb.SemvbWarning)
    assert issubclass(pysal_semvb.SemvbWarning, UserWarning)


def assert_binds_as(path, signature):
    released = inspect.signature(eval(f"lambda {signature}: None")).parameters
    present = inspect.signature(find(path)).parameters
    for name, parameter in released.items():
        assert (present[name].kind, present[name].default) == (parameter.kind, parameter.default)
    positional = [name for name, each in released.items() if each.kind < each.KEYWORD_ONLY]
    assert starts_with(present, positional)
    assert all(
        each.default is not each.empty or each.kind == each.VAR_KEYWORD
        for name, each in present.items()
        if name not in released
    )


@pytest.mark.parametrize("path", SIGNATURES)
def test_a_released_call_still_binds_the_same_way(path):
    assert_binds_as(path, SIGNATURES[path])


@pytest.fixture(scope="module", params=["VB_Error_MAR", "VB_Error_MNAR", "ML_Error_MAR"])
def model(request):
    df, w = cases.houses()
    options = {"psi_y": 0.1} if request.param == "VB_Error_MNAR" else {}
    return find(request.param)(df["price"], df[["rooms", "age"]], w, seed=0, **options)


def test_attributes_keep_their_types_and_shapes(model):
    expected = ATTRIBUTES | ({} if model.method == "ml" else BAYESIAN_ATTRIBUTES)
    expected |= {"psi": (4, 1)} if "MNAR" in model.title else {}
    for name, form in expected.items():
        value = getattr(model, name)
        if isinstance(form, tuple):
            assert isinstance(value, np.ndarray) and value.shape == form, name
        else:
            assert type(value) is form, name
    assert model.name_x == PARAMETERS[:-1] and np.shape(model.z_stat) == (4, 2)


def test_tables_keep_their_rows_and_columns(model):
    assert list(model.imputed) == ["mean", "sd", "lower", "upper", "missing"]
    assert list(model.imputed.dtypes) == [float] * 4 + [bool]
    assert list(model.output) == ["var_names", "coefficients", "std_err", "zt_stat", "prob"]
    assert list(model.residual_checks) == ["statistic", "prob"] and model.smoothed is None
    assert list(model.impute(2)) == [0, 1] and len(model.impute(2)) == 144
    if model.method == "ml":
        return
    mnar = "MNAR" in model.title
    names = PARAMETERS + SELECTION * mnar
    assert list(model.posterior) == ["mean", "sd", "lower", "median", "upper"]
    assert list(model.posterior.index) == list(model.sample(2)) == names
    assert list(model.trace) == names + ["elbo"] * (not mnar)
    assert model.trace.index.name == "iteration"
    keys = {"non_normality"} if mnar else {"shift_from_exact", "width_ratio_to_exact"}
    assert set(model.diagnostics) >= {"monte_carlo_error", *keys}
    draws = model.to_arviz(16).posterior
    assert set(draws.data_vars) == {"beta", "lambda", "sigma2", *["psi"] * mnar}
    assert draws["beta"].dims == ("chain", "draw", "coefficient")
    assert not mnar or draws["psi"].dims == ("chain", "draw", "selection")


@pytest.mark.parametrize(
    ("name", "method"), [(name, method) for name in METHODS for method in METHODS[name]]
)
def test_every_released_method_runs(houses, name, method):
    df, w = houses
    options = {} if method == "exact" else {"max_iter": 10}
    options |= {"n_sweeps": 1} if name.endswith("MNAR") and method.startswith("hvb") else {}
    options |= {"psi_y": 0.1} if name.endswith("MNAR") and method != "hvb" else {}
    with warnings.catch_warnings(action="ignore", category=pysal_semvb.SemvbWarning):
        model = find(name)(df["price"], df[["rooms"]], w, method=method, seed=0, **options)
    assert model.method == method and np.isfinite(model.betas).all()


def test_analyses_keep_their_tables(base):
    scores = pysal_semvb.cross_validate(base, 2)
    assert list(scores.index) == ["spatial", "non-spatial"]
    assert starts_with(scores, ["rmse", "crps", "coverage", "n"])
    pooled = pysal_semvb.pool([1.0, 2.0], [1.0, 1.0])
    assert starts_with(pooled, ["estimate", "std_err", "lower", "upper", "df", "fmi"])
    result = pysal_semvb.sensitivity(base, [0.0])
    columns = ["psi_y", "parameter", "mean", "sd", "lower", "upper", "converged"]
    assert starts_with(result.table, columns) and result.level == 0.95
    assert list(result.table["parameter"]) == [*PARAMETERS, "mean_y"]
    assert list(result.tipping_points) == ["below", "above"]
    assert list(result.tipping_points.index) == [*PARAMETERS[:-1], "mean_y"]
    assert dataclasses.asdict(pysal_semvb.Priors.paper())["psi"] == (0, 100)


def test_data_sets_keep_their_columns():
    boston = "TOWN median censored CMEDV CRIM ZN INDUS CHAS NOX RM AGE DIS RAD TAX PTRATIO LSTAT"
    assert set(datasets.load_boston()[0]) >= {*boston.split(), "units", "POP", "geometry"}
    election = datasets.load_elect80()[0]
    raw = {"pc_turnout", "pc_college", "pc_homeownership", "pc_income", "log_turnout", "geometry"}
    terms = "college homes income college_homes college_income homes_income all_three"
    assert set(election) >= raw
    assert list(election.filter(like="z_")) == [f"z_{term}" for term in terms.split()]
    gdf = datasets.simulate(25, mechanism="MNAR", n_covariates=1, seed=0)[0]
    assert list(gdf) == ["y", "y_true", "x1", "geometry"] and isinstance(gdf, pd.DataFrame)
    truth = ["CONSTANT", "x1", "lambda", "sigma2", "psi_CONSTANT", "psi_x1", "psi_y"]
    assert list(gdf.attrs["truth"]) == truth


# Added in 0.2.0.
SUMMARIES = ["mean", "sd", "lower", "median", "upper"]
NOT_IN_LAG_MODELS = ("lam", "e_filtered")
LAG_ATTRIBUTES = {
    **{name: form for name, form in ATTRIBUTES.items() if name not in NOT_IN_LAG_MODELS},
    **dict.fromkeys(["pr2_e", "rho", "sig2"], float),
    **dict.fromkeys(["e_pred", "predy_e"], (144, 1)),
    **{"vm1": (5, 5), "slx_lags": int, "slx_vars": str, "sp_multipliers": dict},
}


@pytest.fixture(scope="module", params=["VB_Lag_MAR", "VB_Lag_MNAR", "ML_Lag_MAR"])
def lag_model(request):
    df, w = cases.houses()
    options = {"psi_y": 0.1} if request.param == "VB_Lag_MNAR" else {}
    return find(request.param)(df["price"], df[["rooms", "age"]], w, seed=0, **options)


def test_lag_attributes_keep_their_types_and_shapes(lag_model):
    bayesian = not isinstance(lag_model, pysal_semvb.ML_Lag_MAR)
    expected = LAG_ATTRIBUTES | (BAYESIAN_ATTRIBUTES if bayesian else {})
    expected |= {"psi": (4, 1)} if "MNAR" in lag_model.title else {}
    for name, form in expected.items():
        value = getattr(lag_model, name)
        if isinstance(form, tuple):
            assert isinstance(value, np.ndarray) and value.shape == form, name
        else:
            assert type(value) is form, name


@pytest.mark.parametrize("name", ["VB_Lag_MAR", "VB_Lag_MNAR", "ML_Lag_MAR"])
def test_lag_classes_have_the_methods_of_the_error_classes(name):
    twin = name.replace("Lag", "Error")
    for method in FITTED_METHODS if name.startswith("ML") else BAYESIAN_METHODS:
        own, pinned = (inspect.signature(find(f"{each}.{method}")) for each in (name, twin))
        assert own.parameters == pinned.parameters, method
    assert find(f"{name}.plot_impacts") is find("VB_Lag_MAR.plot_impacts")


def test_lag_tables_keep_their_rows_and_columns(lag_model):
    impacts, effects = lag_model.impacts, ["direct", "indirect", "total"]
    assert list(impacts) == SUMMARIES and impacts.index.names == ["variable", "effect"]
    assert list(impacts.index) == [(name, each) for name in ("rooms", "age") for each in effects]
    assert np.shape(lag_model.sp_multipliers["full"]) == (3,)
    assert list(lag_model.imputed) == ["mean", "sd", "lower", "upper", "missing"]
    assert list(lag_model.output) == ["var_names", "coefficients", "std_err", "zt_stat", "prob"]
    checks = ["Normality", "Spatial correlation", "Spatial error", "Nugget"]
    assert starts_with(lag_model.residual_checks.index, checks) and lag_model.smoothed is None
    assert lag_model.impute(2).shape == (144, 2)
    if not isinstance(lag_model, pysal_semvb.ML_Lag_MAR):
        names = [*PARAMETERS[:3], "rho", "sigma2", *SELECTION * ("MNAR" in lag_model.title)]
        assert list(lag_model.posterior) == SUMMARIES
        assert list(lag_model.posterior.index) == list(lag_model.sample(2)) == names
        assert starts_with(lag_model.trace, names)


@pytest.mark.parametrize("name", ["VB_Error_MAR", "VB_Error_MNAR", "VB_Lag_MAR", "VB_Lag_MNAR"])
@pytest.mark.parametrize("feature", ["plain", "bounds", "nugget", "bounds and nugget"])
def test_the_default_keeps_its_options_and_its_record_of_the_fit(houses, name, feature):
    (df, w), mnar, nugget = houses, name.endswith("MNAR"), "nugget" in feature
    options = {"tol": 0.2, "max_iter": 20, "sd_error": 0.1, "nugget": nugget}
    upper = np.where(df.index % 2, df["price"].max(), np.nan)
    options |= {"bounds": (None, upper)} if "bounds" in feature else {}
    options |= {"psi_y": 0.1, "n_sweeps": 2} if mnar else {}
    with warnings.catch_warnings(action="ignore", category=pysal_semvb.SemvbWarning):
        model = find(name)(df["price"], df[["rooms", "age"]], w, seed=0, **options)
    names = [*PARAMETERS[:3], "rho" if "Lag" in name else "lambda", "sigma2"]
    names += ["nugget"] * nugget + SELECTION * mnar
    assert model.method == "hvb" and list(model.posterior.index) == names
    assert starts_with(model.trace, names) and model.trace.index.name == "iteration"
    assert len(model.trace) and np.isfinite(model.trace[names]).all(axis=None)
    assert type(model.n_iter) is int and type(model.diagnostics) is dict
    assert np.size(model.plot_convergence(["sigma2"]))
    pyplot.close("all")
    if nugget:
        assert list(model.smoothed) == ["mean", "sd", "lower", "upper"]
        assert model.smoothed.index.equals(df.index)
    checks = set(model.residual_checks.index)
    assert checks >= {"Normality", "Spatial correlation"} and ("Nugget" in checks) != nugget


def test_the_analyses_of_the_second_release_keep_their_tables(base, houses):
    df, w = houses
    assert starts_with(base.residual_checks.index, ["Normality", "Spatial correlation", "Nugget"])
    scores = pysal_semvb.compare({"first": base, "second": base}, 2, seed=0)
    assert list(scores.index) == ["first", "second"]
    assert starts_with(scores, ["rmse", "crps", "coverage", "n", "crps_diff", "crps_diff_se"])
    held_out = pysal_semvb.cross_predict(base, 2, seed=0)
    assert starts_with(held_out, ["observed", "mean", "sd", "lower", "upper", "fold"])
    assert held_out.index.equals(df["price"].dropna().index)
    shifts = pysal_semvb.sensitivity(base, [0.0]).shifts
    assert starts_with(shifts, ["units", "sd"]) and shifts.index.name == "psi_y"
    copies = pysal_semvb.impute_frame(df, w, 2, seed=0)
    assert type(copies) is list and len(copies) == 2
    for copy in copies:
        assert list(copy) == list(df) and copy.index.equals(df.index)
        assert copy.notna().all(axis=None)


# Added in 0.3.0.
OF_THIRD_RELEASE = (
    "family='normal', exposure=None, totals=None, se=None, transform=None, panel=None"
)
NEW_UNITS = "regimes=None, nugget=None, exposure=None, panel=None, align='auto'"
THIRD_SIGNATURES = {
    "predict": f"self, x, w, *, {NEW_UNITS}",
    "predict_draws": f"self, x, w, size, seed=None, *, {NEW_UNITS}",
    "smooth": "self, size, seed=None",
    "plot_imputed": "self, gdf, *, period=None",
    "plot_smoothed": "self, gdf, *, period=None",
    "plot_residuals": "self, gdf=None, against=None, *, period=None",
}
ESTIMATORS = [name for name in SIGNATURES if name.endswith("AR")]


@pytest.mark.parametrize(
    ("path", "signature"),
    [
        *((name, f"y, x, w, *, {OF_THIRD_RELEASE}") for name in ESTIMATORS),
        *((f"{name}.{key}", text) for name in ESTIMATORS for key, text in THIRD_SIGNATURES.items()),
        ("Priors", "*, logit_phi=None, skew=None, log_tail=None"),
        ("impute_frame", "data, w, *, panel=None"),
        ("datasets.simulate", "w=625, *, periods=None, phi=0.0, effects=1.0"),
    ],
)
def test_a_call_of_the_third_release_still_binds_the_same_way(path, signature):
    assert_binds_as(path, signature)


@pytest.mark.filterwarnings("ignore::pysal_semvb.SemvbWarning")
def test_the_parameters_of_the_third_release_keep_their_names_and_order():
    model = kinds.KINDS["panel with selection"](transform="flexible", max_iter=1)
    own = ["lambda", "sigma2", "nugget", "phi", "skew", "tail"]
    assert list(model.posterior.index) == ["x", *own, "psi_CONSTANT", "psi_x", "psi_y"]
    assert list(model.to_arviz(16).posterior.data_vars) == ["beta", *own, "psi"]
    assert list(model.unit_effects) == list(model.smoothed) == ["mean", "sd", "lower", "upper"]


# The log posterior of the hyperparameters in the users' units, and its gradient, at `POINT`.
POINT = np.array([0.5, -0.2, 0.4, 0.3, -0.1, 0.2])
EVIDENCE = {
    "error": (-64.41152, [-1.47318, 2.79355]),
    "lag": (-69.91908, [-0.04938, 6.24682]),
    "bounds": (-65.28343, [-1.83905, 3.72399]),
    "nugget": (-72.86635, [-0.30112, 1.72452, -0.16462]),
    "selection": (-93.02552, [3.52611, 0.16876, 6.81956]),
    "fixed selection": (-88.27145, [3.88594, 0.38121]),
    "stated priors": (-93.14056, [5.35849, -16.62903, -25.26086, 0.35512]),
    "se": (-61.00082, [-0.64119, -6.32790]),
    "se, nugget and selection": (-103.57997, [4.80571, 24.17990, -1.93069, 6.35829]),
    "log": (-32.61786, [-1.83905, 3.72399]),
    "curve": (-42.25690, [-0.04128, 13.35641, 39.12517, -82.63226]),
    "curve with all": (-93.66165, [6.27940, 9.27913, -1.62053, 5.97794, -4.51164, 6.17856]),
    "curve and se": (-34.49791, [-0.38677, 15.04458, 31.47024, -61.66593]),
    "poisson": (-133.14549, [-1.62894, -2.25924]),
    "binomial lag": (-123.48927, [-0.87454, 9.37045, -1.03440]),
    "totals": (-140.33894, [-1.29165, -4.21329]),
    "totals and nugget": (-142.01681, [0.35813, -1.01104, -1.04906]),
    "panel": (-34.28737, [0.65699, 7.06147, -3.12848]),
    "lag panel": (-35.38329, [28.59041, 9.13568, -3.88599]),
    "pooled panel": (-49.35508, [5.29993, 1.53065, -3.46383]),
    "panel with selection": (-60.25959, [7.02750, 7.26018, -4.30718, 1.59311, 4.22808]),
    "panel with a curve": (-42.28851, [-5.02882, 10.15856, -5.83687, -25.64317, -13.77893]),
    "panel of counts": (-133.96969, [-6.41706, -21.87625, 2.09492]),
}


@pytest.mark.filterwarnings("ignore::pysal_semvb.SemvbWarning")
@pytest.mark.parametrize("kind", kinds.KINDS)
def test_each_kind_of_model_keeps_the_evidence_of_the_third_release(kind):
    model, (height, gradient) = kinds.KINDS[kind](max_iter=1)._recipe.model(), EVIDENCE[kind]
    node = cases.node_at(cases.evidence_of(model), POINT[: len(gradient)])
    assert node.height + model.log_jacobian == pytest.approx(height, abs=1e-4)
    np.testing.assert_allclose(node.gradient, gradient, atol=1e-4, rtol=1e-5)
