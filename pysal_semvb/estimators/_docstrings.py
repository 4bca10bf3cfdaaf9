"""The parts of their docstrings that the estimators share."""

from typing import TypeVar

Class = TypeVar("Class", bound=type)

PARTS = {
    "data": """y : array-like
    The response, a value for every unit. NaN, None, ``pd.NA``, a null or a mask marks a gap.
    NumPy, pandas, polars and Arrow objects are all read, here and for the other columns.
x : array-like or None
    Covariates; the constant is added. Categorical columns become dummies. For gaps in them, see
    `missing_x`.
w : libpysal W, WSP or Graph, or a sparse or dense matrix
    Spatial weights for all units, observed or not. They are used as given.
slx_lags : int, default 0
    Number of spatial lags of the covariates to add.
slx_vars : "All", list of bool or list of str, default "All"
    Which columns of `x` to lag. In a formula, a term's name stands for all of its columns.
    In a panel, "All" leaves out period dummies, whose lags would repeat them. With `unit`, only
    covariates that are the same in all of a unit's rows have lags.
regimes : array-like, optional
    A label for each unit, or a DataFrame or list of several such columns, whose combinations are
    the labels. Each regime gets its own coefficients, under a common spatial parameter and
    variance.""",
    "output": """epsilon : float, default 1e-7
    Numerical precision of the work on lambda or rho. A smaller value adds interpolation nodes.
vm : bool, default False
    Whether the summary shows the covariance matrix of `betas`.
name_y, name_x, name_w, name_ds : str or list of str, optional
    Names for the summary. Those of pandas objects are used by default.
latex : bool, default False
    Whether the summary is LaTeX, which compiles alone or within a document.""",
    "impacts": """spat_impacts : {"full", "simple", "power", "all"}, list or None, default "full"
    "full" gives the exact impacts, and so does "power". "simple", alone, takes a coefficient for
    its direct impact, as spreg's default does. None leaves the impacts out.
spat_diag : bool, default True
    Whether to test the common factor, where covariates have one spatial lag.""",
    "selection": """x_miss : array-like or list of str, optional
    The selection model's covariates, as values or as names of columns of `x`. All of `x` by
    default, and none if it is an empty list.
name_x_miss : list of str, optional
    Their names for the summary.
psi_y : float, optional
    Fixes the response's coefficient, in log-odds per unit of `y`, after any `transform`. Zero
    gives the MAR model.
spatial_selection : bool, default False
    Whether the log-odds have a spatial term of their own, so that gaps may cluster for reasons
    other than `y`. A unit's rows share its value, which is in ``random_effects["selection"]``. It
    needs the default method.""",
    "psi": """psi : array
    The selection coefficients as a column: the constant, the covariates', then the response's.""",
    "bounds": """bounds : pair, optional
    ``(lower, upper)``: where each missing response is known to lie, on the scale of `y`. Each side
    is None, a number, or a value for each unit, matched like `y`. NaN and infinities mean no bound,
    and observed rows ignore it. For values over 50,000, pass ``(50_000, None)``. It needs the
    default method.""",
    "nugget": """nugget : bool or array-like, default False
    Whether each response has noise of its own, on top of the spatial process. True gives it one
    variance. Values, matched like `y`, are relative variances such as ``1 / households``; they are
    rescaled to a geometric mean of one over the observed units. A gap whose value is infinite, or
    NaN without bounds, gets no imputation. It needs the default method, "exact" or ML.
nugget_x : array-like or list of str, optional
    Covariates in which the logarithm of the nugget's variance is linear, as values or as names of
    columns of `x`. They are centred on the observed rows, where ``nugget`` is then the variance. It
    implies a nugget, and multiplies any relative variances.""",
    "counts": """family : {"normal", "poisson", "binomial"}, default "normal"
    With the last two, `y` holds counts, and the process is their log rate or log-odds. `bounds` are
    then counts, with both ends included, as in ``(1, 9)``; a nugget is each unit's own departure in
    its rate; and imputations are counts. It needs the default method.
exposure : array-like, optional
    For counts: each unit's population, person-years or expected count; or its binomial trials.
    Without it each row has one, so a binomial `y` is binary: 0 and 1, or False and True.
totals : number or pair, optional
    For counts: their published sum, or ``(groups, sums)``, with a label for each unit and a Series
    by label. The groups may be a DataFrame or a list of columns, with sums on a MultiIndex, as
    ``groupby`` gives them; its levels are matched by name, or else in order. Sums include the
    observed counts. A group that is absent or NaN has no total.""",
    "no counts": """family, exposure, totals
    Only `VB_Error_MAR` and `VB_Lag_MAR` fit counts.""",
    "se": """se : array-like, optional
    The known standard error of each observed response, which is zero if it is exact. A gap needs
    none: it is imputed, bounded and selected as a true value. It needs "hvb" or ML.""",
    "transform": """transform : {"log", "sqrt", "logit", "flexible"}, optional
    The model, with any selection, is for this transform of `y`. Pass `y`, `bounds` and `se` in
    their own units, in which every imputation, prediction, score and map comes back. "flexible"
    learns its curve, whose slope is one at the median; it needs the default method or "exact".""",
    "panel": """panel : Panel, optional
    Says that the rows are unit-periods, and that `w` covers the units alone. Spatial lags and
    impacts are those within a period. It needs the default method, "exact" or ML.""",
    "unit": """unit : array-like or str, optional
    Each row's unit, as one of the ids of `w`, which then covers the units alone. A unit may have
    any number of rows, in any order, and they share its spatial error. A normal response then has a
    nugget, unless it has `se`. Text names a column of the data or a level of the index. It needs
    the default method, "exact" or ML, and no `panel`.""",
    "random": """random : Random, str or a list of those, optional
    Normal terms to add beside X beta, such as the effects of groups, or slopes that vary over the
    map. Text stands for ``Random(text)``. It needs the default method, "exact" or ML.""",
    "structure": """structure : {"sar", "car"}, default "sar"
    With "car", the errors and any spatial `random` terms are proper conditional autoregressions,
    with the precision D(I - lambda W) / sigma2, where D counts each unit's neighbours and is one
    for an island. `w` must be symmetric links, row-standardised. With a nugget this is the proper
    form of the BYM model. It needs the default method, "exact" or ML.""",
    "no unit": """unit, structure
    Only the error classes take several rows for a unit, or a CAR.""",
    "omit": """missing_x : {"raise", "omit"}, default "raise"
    With "omit", a row with a gap in `x`, in a spatial lag of it, in `regimes` or in `x_miss` stays
    in `w`, and its residual is integrated out. Its response is neither used nor imputed. That is
    valid if those gaps do not depend on `y`, given `x`. Otherwise use `impute_frame`.""",
    "no omit": """missing_x : {"raise"}, default "raise"
    A lag model needs every unit's covariates. For gaps in them, use `impute_frame`.""",
    "options": """seed : int or numpy.random.Generator, optional
    Makes the draws of the other methods repeatable. The default method and maximum likelihood draw
    nothing, and it then only seeds later random folds.
level : float, default 0.95
    Probability of every reported interval.
sd_error : float, default 0.03
    Accepted, so that older programs run. It changes nothing.
missing_values : list or dict, optional
    Numbers or text that mark gaps, or a dict from a column's name to its own codes.
align : {"auto", "index", "position"}, default "auto"
    How rows are matched to the units of `w`. "auto" matches by id where both carry the same
    real ids, refuses where that is ambiguous, and otherwise matches by position.
progress : bool, optional
    Whether to show a progress bar. By default long fits show one on a terminal or in a notebook.
n_threads : int, optional
    Most threads to use. By default the cores that the process may use, or its share of them in
    one of joblib's workers. The results do not depend on it.
max_factor_gb : float, default 4
    Weights, or covariates, that need more gigabytes than this are refused.""",
    "tuning": """priors : Priors, optional
    Priors in the data's units. The defaults are weak, and follow those units.
tol : float, optional
    Error at which to stop, in posterior standard deviations: of the default's integral, or the
    Monte Carlo error of another method.
max_iter : int, optional
    Most iterations: batches of nodes for the default, or draws in each chain for "hmc".""",
    "paper tuning": """n_factors : int, optional
    Columns of B in the paper's factor covariance; 4 by default.
block_size, n_sweeps : int, optional
    Missing values in a block, and sweeps of the sampler in each iteration. They are chosen by
    trial runs if left out. A tuning keyword that the method does not use is an error.""",
    "others": """**others
    spreg's `constant_regi`, `cols2regi`, `regime_err_sep` and `regime_lag_sep`, where they ask for
    what `regimes` does: "many", "all", False and False. Anything else is an error.""",
    "results": """summary : str
    The results as text, with one line for any set of over ten dummies; see `format_summary`.
imputed : pandas.DataFrame
    ``mean``, ``sd``, ``lower``, ``upper`` and ``missing`` for each unit, on the input's index.
    Observed rows hold their observation. Intervals include the parameters' uncertainty, and are
    skewed under bounds or selection.
smoothed : pandas.DataFrame or None
    The ``mean``, ``sd``, ``lower`` and ``upper`` of every unit's rate or probability, for counts;
    of its true value, with `se`; and otherwise of its value without any nugget. The first two
    include a nugget.
unit_effects : pandas.DataFrame or None
    In a panel with effects, the ``mean``, ``sd``, ``lower`` and ``upper`` of each unit's, on the
    scale of any link or transform. `predy` includes them, and the next two.
period_effects : pandas.DataFrame or None
    The same for each period's free effect, which is measured from the first period's.
random_effects : dict
    The same for the values of each random term, by its name, in the order given. A panel's random
    unit effects come first, and the term of `spatial_selection` last, in log-odds. A slope's
    values are for one unit of its covariate.
residual_checks : pandas.DataFrame
    The ``statistic`` and ``prob`` of tests for normality, for leftover spatial correlation, in
    a lag model for correlated errors, for a nugget if the model has none, and for variances that
    follow the fitted value or a covariate.
impacts : pandas.DataFrame or None
    In a lag model, or with `slx_lags`: the ``mean``, ``sd``, ``lower``, ``median`` and ``upper`` of
    each covariate's average ``direct``, ``indirect`` and ``total`` impact, with its spatial lags
    taken in. Rows are (variable, effect). Under maximum likelihood ``mean`` is the impact at the
    estimates. They are on the scale of any link or transform.
chow : object or None
    With `regimes`, Wald's tests that they share their coefficients, as in spreg: ``joint`` is the
    statistic and p-value for all, and ``regi`` has such a row for each variable. Unit effects leave
    the constant out.
betas, vm, std_err, z_stat, output
    The coefficients with lambda or rho last, as a column; their covariance, standard errors and
    (z, p) pairs; and their table.
y, x, n, k
    As in spreg, for all n units.
mean_y, std_y, pr2, utu, logll, aic, schwarz : float
    Statistics of the observed responses, at the estimates. The last three include the
    probability of any bounds, any transform's Jacobian and, under MNAR, the selection equation.
missing, n_missing : array of bool, int
    Which responses are missing, and how many.
omitted : array of bool
    Which rows ``missing_x="omit"`` left out. There `imputed` has the observed response or NaN,
    and fitted values and residuals are NaN.
converged : bool
    Whether the stopping rule was met and every check on the algorithm passed.
title, method, epsilon, name_y, name_x, name_w, name_ds
    As in spreg.""",
    "error results": """lam, sig2, vm1 : float, array, array
    Lambda; the error variance, shaped (1, 1); and the covariance of those two.
predy, u, e_filtered : array
    As in ``spreg.ML_Error``. `u` and `e_filtered` are NaN where `y` is, and a missing neighbour
    enters `e_filtered` through its imputed mean. For counts, `predy` is the count at the trend's
    rate, and with a transform the median at the trend; `e_filtered` is on the model's scale.""",
    "lag results": """sp_multipliers : dict or None
    For each kind of impact, the direct, indirect and total multiplier at the estimate of rho.
rho, sig2, vm1 : float, float, array
    Rho; the error variance; and the covariance of `betas` and that variance. `k` counts rho.
predy, u : array
    rho W y + X beta, and y less that. A missing neighbour enters W y through its imputed mean.
    For counts, this prediction and the next are turned into counts, and with a transform into the
    units of `y`.
predy_e, e_pred, pr2_e : array, array, float
    The prediction from x alone, y less that, and their squared correlation. `u` and `e_pred` are
    NaN where `y` is.
cfh_test : tuple
    The Wald statistic and p-value of the common-factor test on the lagged covariates, if any.
slx_lags, slx_vars
    As given.""",
    "posterior": """posterior : pandas.DataFrame
    ``mean``, ``sd``, ``lower``, ``median`` and ``upper`` of the coefficients, ``lambda`` or
    ``rho``, ``sigma2``, any ``nugget`` (a variance), a panel's ``phi``, a learned curve's
    ``skew`` and ``tail``, the slopes of `nugget_x`, each random term's ``lambda[name]``,
    ``phi[name]`` and ``sigma2[name]``, any selection coefficients, and the ``lambda[selection]``
    and ``sigma2[selection]`` of `spatial_selection`. All estimates are posterior means.
n_iter, trace : int, pandas.DataFrame
    The number of iterations, and the estimates at each.
acceptance : float or None
    Share of the sampler's proposals that were accepted; None for methods that make none.
diagnostics : dict
    The method's own measures of how the fit went, such as ``integration_error`` or ``r_hat``.""",
}


def shared_docstring(cls: Class) -> Class:
    """Replace each line ``[name]`` of a class's docstring by the part of that name."""
    lines = []
    for line in (cls.__doc__ or "").splitlines():
        indent, key = line[: len(line) - len(line.lstrip())], line.strip()
        part = PARTS[key[1:-1]] if key[:1] == "[" and key[-1:] == "]" else key
        lines += [indent + piece for piece in part.split("\n")]
    cls.__doc__ = "\n".join(lines)
    return cls
