"""Simulated data from the spatial error or lag model, with responses missing."""

from math import isqrt
from numbers import Integral
from typing import Any

import geopandas
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import brentq
from scipy.special import expit

from .._types import Array, Seed
from ..inputs._messages import check_between, check_choice, check_count
from ..inputs.options._bounds import SIDES, split_bounds
from ..inputs.options._counts import FAMILIES
from ..inputs.options._structure import check_links
from ..inputs.weights._matrix import prepare_weights, read_weights
from ._fields import Fields, in_time, spread

# The sd of the exposures' logarithms, so that the largest tenth are about six times the smallest.
SPREAD_OF_EXPOSURE = 0.7


def simulate(
    w: Any = 625,
    *,
    mechanism: str = "MAR",
    missing: float = 0.75,
    n_covariates: int = 10,
    beta: Any = None,
    lam: float = 0.8,
    sigma2: float = 1.0,
    psi_x: float = 0.5,
    psi_y: float = -0.1,
    process: str = "error",
    rho: float | None = None,
    nugget: float = 0.0,
    bounds: tuple[float | None, float | None] | None = None,
    periods: int | None = None,
    phi: float = 0.0,
    effects: float = 1.0,
    strata: int | None = None,
    groups: int | None = None,
    random: Any = None,
    structure: str = "sar",
    family: str = "normal",
    exposure: float = 1000.0,
    seed: Seed = None,
) -> tuple[geopandas.GeoDataFrame, Any]:
    """Simulate a spatial model with gaps. The defaults are the source paper's design.

    Parameters
    ----------
    w : int, libpysal W, WSP or Graph, or a matrix, default 625
        Spatial weights, or a square number of units for a row-standardised rook grid.
    mechanism : {"MAR", "MNAR"}, default "MAR"
        Under MAR a random set of responses is hidden. Under MNAR each is hidden with log-odds
        ``psi_0 + psi_x * x1 + psi_y * y``.
    missing : float, default 0.75
        Share of responses to hide. Under MNAR it is the expected share, and sets ``psi_0``.
    n_covariates : int, default 10
        Number of standard normal covariates, unless `beta` is given.
    beta : array-like, optional
        Coefficients, the constant first. By default whole numbers drawn from 1 to 5.
    lam, sigma2 : float, default 0.8 and 1
        The spatial parameter and the error variance.
    psi_x, psi_y : float, default 0.5 and -0.1
        The selection coefficients under MNAR.
    process : {"error", "lag"}, default "error"
        The spatial process.
    rho : float, optional
        The lag model's parameter, in place of `lam`. Giving it chooses that process.
    nugget : float, default 0
        The variance of noise that is added to each response.
    bounds : pair of float or None, optional
        ``(lower, upper)``, the range that can be recorded. Responses outside it are censored, on
        top of those that `missing` hides.
    periods : int, optional
        Makes a panel of this many periods: a long table with the columns ``unit`` and ``period``.
    phi, effects : float, default 0 and 1
        A panel's serial correlation, and the sd of its unit effects, which are added to y.
    strata : int, optional
        Gives each unit this many rows, in each of any periods, with the columns ``unit`` and
        ``stratum``. All of a unit's rows share its error, so this is a table for ``unit=``, and no
        panel. A normal response then has a nugget, which by default is `sigma2`.
    groups : int, optional
        Adds the column ``group``, which cuts the units into this many runs, as states do counties.
    random : Random or list of Random, optional
        Terms to add, which name the table's columns. Each one's `sd`, by default one, is here its
        true sd. They have the errors' `lam`, and `phi`.
    structure : {"sar", "car"}, default "sar"
        The kind of the errors, and of any spatial terms.
    family : {"normal", "poisson", "binomial"}, default "normal"
        With the last two, the model is for the log rate or log-odds of counts, so give a `beta`.
    exposure : float, default 1000
        The median exposure of counts. The rows' own are lognormal about it.
    seed : int or numpy.random.Generator, optional
        Makes the data repeatable.

    Returns
    -------
    gdf : geopandas.GeoDataFrame
        ``y`` with its gaps, ``y_true``, and ``x1``, ``x2`` and so on, indexed by the ids of `w`.
        A nugget adds ``z_true``, the response without it. `bounds` adds ``lower`` and ``upper``,
        which are a fit's bounds for the censored gaps, and NaN elsewhere. A panel has the default
        index, and a column ``effect`` with what each unit adds to y, with the constant's part.
        Counts add ``exposure`` and ``rate_true``.
        ``gdf.attrs["truth"]`` maps the rows of a fit's ``posterior`` to their true values. The
        geometry is the grid's points, or empty if weights were given.
    w : libpysal.weights.W, or the weights that were given
    """
    check_choice("mechanism", mechanism, ("MAR", "MNAR"))
    if missing != 0 or mechanism == "MNAR":
        check_between("missing", missing, 0, 1)
    check_between("sigma2", sigma2, 0)
    if nugget != 0:
        check_between("nugget", nugget, 0)
    is_lag = check_choice("process", process, ("error", "lag")) == "lag" or rho is not None
    floor, ceiling = _recordable_range(bounds)
    rng, points = np.random.default_rng(seed), None
    if isinstance(w, Integral):
        w, points = _rook_grid(int(w))
    matrix, ids = read_weights(w)
    weights = prepare_weights(matrix, ids, None, np.inf)
    name, lam = ("lam", lam) if rho is None else ("rho", rho)
    check_between(name, lam, -1 / weights.radius, 1 / weights.radius)
    if beta is None:
        beta = rng.integers(1, 6, 1 + check_count("n_covariates", n_covariates, least=0))
    count = 1 if periods is None else check_count("periods", periods, least=2)
    if check_between("phi", phi, -1, 1) and periods is None:
        raise ValueError("phi is a panel's serial correlation. Pass periods too.")
    is_counts = check_choice("family", family, FAMILIES) != "normal"
    _check_options(is_lag, is_counts, mechanism, strata, structure)
    if structure == "car":
        check_links(weights.matrix, ids)
    beta, table = np.asarray(beta, dtype=float).ravel(), _rows(ids, periods, strata, groups)
    names, n = [f"x{number}" for number in range(1, len(beta))], len(table)
    unit, is_panel = np.arange(n) % len(ids), periods is not None and strata is None

    x, fields = (
        rng.standard_normal((n, len(names))),
        Fields(weights.matrix, lam, phi, structure == "car", rng),
    )
    errors, links, levels = (
        np.sqrt(sigma2) * fields.shocks(count if is_panel else 1),
        weights.matrix,
        0.0 * unit,
    )
    if is_panel:
        links = sparse.block_diag([links] * count, "csr")
        in_time(errors, phi)
        levels = check_between("effects", effects) * rng.standard_normal(len(ids))[unit]
    covariates = dict(zip(names, x.T, strict=True))
    terms, of_terms = fields.terms(random, table.assign(**covariates), unit)
    trend = beta[0] + x @ beta[1:] + terms
    if is_lag:
        y = z = levels + spread(links, lam, trend + errors.ravel())
    else:
        y = z = levels + trend + np.resize(spread(links, lam, errors.ravel()), n)
    truth = dict(zip(["CONSTANT", *names], beta.tolist(), strict=True))
    truth |= {"rho" if is_lag else "lambda": lam, "sigma2": sigma2}
    if nugget := nugget or sigma2 * (strata is not None and not is_counts):
        y, truth["nugget"] = z + np.sqrt(nugget) * rng.standard_normal(n), nugget
    truth |= ({"phi": phi} if is_panel else {}) | of_terms
    of_counts: dict[str, Array] = {}
    if is_counts:
        y, of_counts = _counts(y, family, check_between("exposure", exposure, 0), rng)
    if mechanism == "MAR":
        hidden = rng.permutation(n) < round(missing * n)
    else:
        logit = psi_y * y + (psi_x * x[:, 0] if names else 0)
        reach = np.abs(logit).max() + 50
        psi_0 = brentq(lambda shift: expit(logit + shift).mean() - missing, -reach, reach)
        hidden = rng.random(n) < expit(logit + psi_0)
        truth |= {"psi_CONSTANT": psi_0, **({"psi_x1": psi_x} if names else {}), "psi_y": psi_y}

    columns = {"y": np.where(hidden, np.nan, y), "y_true": y, **covariates, **of_counts}
    if nugget:
        columns["z_true"] = z
    if bounds is not None:
        # A response that was withheld is not known to lie beyond a limit.
        above, below = ~hidden & (y > ceiling), ~hidden & (y < floor)
        columns["y"][above | below] = np.nan
        # A count's bounds are values that it may take.
        columns["lower"] = np.where(above, np.floor(ceiling) + 1 if is_counts else ceiling, np.nan)
        columns["upper"] = np.where(below, np.ceil(floor) - 1 if is_counts else floor, np.nan)
    geometry = geopandas.GeoSeries([None] * len(ids) if points is None else points).array[unit]
    table = pd.DataFrame(columns, table.index).assign(**table)
    if is_panel:
        table["effect"] = levels + (spread(links, lam, np.full(n, beta[0])) if is_lag else beta[0])
    gdf = geopandas.GeoDataFrame(table, geometry=geometry)
    gdf.attrs["truth"] = truth
    return gdf, w


def _check_options(
    is_lag: bool, is_counts: bool, mechanism: str, strata: int | None, structure: str
) -> None:
    check_choice("structure", structure, ("sar", "car"))
    if is_lag and (strata is not None or structure == "car"):
        raise ValueError('strata and structure="car" are for the error model.')
    if is_counts and mechanism == "MNAR":
        raise ValueError("Counts have no selection model. To hide the small ones, pass bounds.")


def _rows(
    ids: pd.Index, periods: int | None, strata: int | None, groups: int | None
) -> pd.DataFrame:
    """Return the labels of the rows, in which the units change fastest."""
    layers = 1 if strata is None else check_count("strata", strata)
    period, stratum, unit = np.indices([periods or 1, layers, len(ids)]).reshape(3, -1)
    columns = {"unit": ids[unit]} if periods or strata else {}
    columns |= {"period": period} if periods else {}
    columns |= {"stratum": stratum} if strata else {}
    if groups is not None:
        columns["group"] = unit * check_count("groups", groups) // len(ids)
    return pd.DataFrame(columns, None if periods or strata else ids)


def _counts(
    link: Array, family: str, typical: float, rng: np.random.Generator
) -> tuple[Array, dict[str, Array]]:
    """Return counts with these log rates or log-odds, and their exposures and true rates."""
    sizes = np.ceil(typical * rng.lognormal(0, SPREAD_OF_EXPOSURE, len(link)))
    rates = np.exp(link) if family == "poisson" else expit(link)
    counts = (
        rng.poisson(sizes * rates)
        if family == "poisson"
        else rng.binomial(sizes.astype(int), rates)
    )
    return counts.astype(float), {"exposure": sizes, "rate_true": rates}


def _recordable_range(bounds: Any) -> tuple[float, float]:
    sides = split_bounds(bounds)
    floor, ceiling = (
        endless if sides.get(name, endless) == endless else check_between(name, sides[name])
        for name, endless in zip(SIDES, (-np.inf, np.inf), strict=True)
    )
    if floor >= ceiling:
        raise ValueError(
            f"bounds is the range (lower, upper) that can be recorded, not {bounds!r}."
        )
    return floor, ceiling


def _rook_grid(n: int) -> tuple[Any, Any]:
    from libpysal.weights import lat2W

    side = isqrt(max(n, 0))
    if side < 2 or side**2 != n:
        raise ValueError(f"A grid needs a square number of units, such as 625, not {n}.")
    w = lat2W(side, side)
    w.transform = "r"
    row, column = np.divmod(np.arange(n), side)
    return w, geopandas.points_from_xy(column, row)
