"""The parts of their docstrings that the estimators share."""

from typing import TypeVar

Class = TypeVar("Class", bound=type)

PARTS = {
    "data": """y : array-like
    The response, a value for every unit. NaN, None, ``pd.NA``, a null or a mask marks a gap.
    NumPy, pandas, polars and Arrow objects are all read, here and for the other columns.
x : array-like or None
    Covariates, without gaps; the constant is added. Categorical columns become dummies.
w : libpysal W, WSP or Graph, or a sparse or dense matrix
    Spatial weights for all units, observed or not. They are used as given.
slx_lags : int, default 0
    Number of spatial lags of the covariates to add.
slx_vars : "All", list of bool or list of str, default "All"
    Which columns of `x` to lag.
regimes : array-like, optional
    A label for each unit. Each regime gets its own coefficients, under a common lambda and
    variance.""",
    "output": """epsilon : float, default 1e-7
    Numerical precision of the work on lambda. A smaller value adds interpolation nodes.
vm : bool, default False
    Whether the summary shows the covariance matrix of `betas`.
name_y, name_x, name_w, name_ds : str or list of str, optional
    Names for the summary. Those of pandas objects are used by default.
latex : bool, default False
    Whether the summary's tables are LaTeX.""",
    "bounds": """bounds : pair, optional
    ``(lower, upper)``: where each missing response is known to lie, on the scale of `y`. Each side
    is None, a number, or a value for each unit, matched like `y`. NaN and infinities mean no bound,
    and observed rows ignore it. For values over 50,000, pass ``(50_000, None)``. It needs the
    default method.""",
    "nugget": """nugget : bool or array-like, default False
    Whether each response has noise of its own, on top of the spatial process. True gives it one
    variance. Values, matched like `y`, are relative variances such as ``1 / households``; they are
    rescaled to a geometric mean of one over the observed units. A gap whose value is NaN or
    infinite gets no imputation. It needs the default method, "exact" or maximum likelihood.""",
    "options": """seed : int or numpy.random.Generator, optional
    Makes the fit repeatable.
level : float, default 0.95
    Probability of every reported interval.
missing_values : list or dict, optional
    Numbers or text that mark gaps, or a dict from a column's name to its own codes.
align : {"auto", "index", "position"}, default "auto"
    How rows are matched to the units of `w`. "auto" matches by id where both carry the same
    real ids, refuses where that is ambiguous, and otherwise matches by position.
progress : bool, optional
    Whether to show a progress bar. By default long fits show one on a terminal or in a notebook.
max_factor_gb : float, default 4
    Weights whose factorisation is predicted to need more gigabytes than this are refused.""",
    "tuning": """priors : Priors, optional
    Priors in the data's units. The defaults are weak, and follow those units.
tol : float, optional
    Monte Carlo error at which to stop, in posterior standard deviations.
max_iter : int, optional
    Most iterations, or draws in each chain for "hmc".
n_factors : int, optional
    Columns of B in the paper's factor covariance; 4 by default.
block_size, n_sweeps : int, optional
    Missing values in a block, and sweeps of the sampler in each iteration. They are chosen by
    trial runs if left out. A tuning keyword that the method does not use is an error.""",
    "results": """summary : str
    The results as text.
imputed : pandas.DataFrame
    ``mean``, ``sd``, ``lower``, ``upper`` and ``missing`` for each unit, on the input's index.
    Observed rows hold their observation. Intervals include the parameters' uncertainty, and are
    skewed under bounds or strong selection.
smoothed : pandas.DataFrame or None
    With a nugget, the ``mean``, ``sd``, ``lower`` and ``upper`` of every unit's value without it.
residual_checks : pandas.DataFrame
    The ``statistic`` and ``prob`` of tests for normality, for leftover spatial correlation and,
    if the model has none, for a nugget.
betas, lam, sig2 : array, float, array
    Coefficients with lambda last, shaped (k + 1, 1); lambda; the error variance, shaped (1, 1).
vm, vm1, std_err, z_stat, output
    Covariances of `betas` and of (lambda, sigma²), standard errors, (z, p) pairs, and their table.
y, x, n, k, predy, u, e_filtered
    As in ``spreg.ML_Error``, for all n units. `u` and `e_filtered` are NaN where `y` is.
mean_y, std_y, pr2, utu, logll, aic, schwarz : float
    Statistics of the observed responses, at the estimates. The last three are NaN under MNAR
    or with bounds.
missing, n_missing : array of bool, int
    Which responses are missing, and how many.
converged : bool
    Whether the stopping rule was met and every check on the algorithm passed.
title, method, epsilon, name_y, name_x, name_w, name_ds
    As in ``spreg.ML_Error``.""",
    "posterior": """posterior : pandas.DataFrame
    ``mean``, ``sd``, ``lower``, ``median`` and ``upper`` of the coefficients, ``lambda``,
    ``sigma2``, any ``nugget`` (a variance) and any selection coefficients. All estimates are
    posterior means.
n_iter, trace : int, pandas.DataFrame
    The number of iterations, and the estimates at each.
acceptance : float or None
    Share of the sampler's proposals that were accepted; None for methods that make none.
diagnostics : dict
    The method's own measures of how the fit went, such as ``r_hat`` or ``shift_from_exact``.""",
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
