"""Small data sets, made without the package's simulator, and helpers that several tests use."""

from dataclasses import dataclass, replace

import libpysal
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.special import expit

from pysal_semvb import Priors, VB_Error_MAR, VB_Error_MNAR, VB_Lag_MAR, VB_Lag_MNAR
from pysal_semvb.engine._evidence import Evidence
from pysal_semvb.engine._latent import LatentModel
from pysal_semvb.inputs._build import Arguments, build_problem
from pysal_semvb.inputs.assembly._model import build_model
from pysal_semvb.inputs.options._selection import SelectionArguments
from pysal_semvb.integrator._nodes import Need, Request
from pysal_semvb.record._fit import Run, Tuning
from pysal_semvb.terms._process_kind import ERROR, LAG

FLAT = Priors(beta=(0, 1e4), log_sigma2=(0, 1e3), psi=(0, 1e3))


def evidence_of(model, precision=1e-6):
    """The engine's evidence, with EP and log|A| far finer than a fit needs them."""
    run = Run(Tuning(), 1e-7, 0.95, np.random.default_rng(0), lambda: None)
    return Evidence(LatentModel(model), run, precision=precision)


def node_at(evidence, point):
    """The log posterior of the hyperparameters, and its gradient."""
    return evidence.log_posterior([Request(point, Need(np.ones(len(point))), [])])[0]


def rook(rows, columns=None):
    w = libpysal.weights.lat2W(rows, columns or rows)
    w.transform = "r"
    return w


def nearest(n, k=4):
    points = np.random.default_rng(0).random((n, 2))
    order = np.linalg.norm(points[:, None] - points, axis=-1).argsort(axis=1)
    w = np.zeros((n, n))
    np.put_along_axis(w, order[:, 1 : k + 1], 1 / k, axis=1)
    return w


def houses():
    """The frame and weights that the input tests vary."""
    rng, w = np.random.default_rng(0), rook(12)
    df = pd.DataFrame({"rooms": rng.normal(6, 1, 144), "age": rng.uniform(0, 90, 144)})
    errors = np.linalg.solve(np.eye(144) - 0.6 * w.full()[0], rng.normal(size=144))
    df["price"] = 3 + 2 * df.rooms - 0.05 * df.age + errors
    df.loc[rng.random(144) < 0.3, "price"] = np.nan
    return df, w


def survey():
    """A complete table with columns of every ordinary kind, and its weights."""
    rng, w = np.random.default_rng(0), rook(12)
    df = pd.DataFrame(
        {
            "x": rng.normal(size=144),
            "rooms": rng.integers(2, 12, 144),
            "pop": rng.integers(3000, 60000, 144),
            "zone": rng.choice(["Coast", "North"], 144),
            "moe": rng.uniform(0.2, 0.4, 144),
        }
    )
    errors = np.linalg.solve(np.eye(144) - 0.5 * w.full()[0], rng.normal(size=144))
    return df.assign(y=df.x + 0.5 * df.rooms + errors), w


def fit_houses(df, w, columns=("rooms", "age"), **options):
    return VB_Error_MAR(df["price"], df[list(columns)], w, seed=0, **options)


def assert_same_fit(found, expected, tolerance=0.02):
    """The same estimates and imputations, within Monte Carlo error, unit by unit."""
    scale = expected.posterior[["sd"]].replace(0, 1).to_numpy()
    assert (
        np.abs((found.posterior.to_numpy() - expected.posterior.to_numpy()) / scale).max()
        < tolerance
    )
    own, wanted = found.imputed.sort_index(), expected.imputed.sort_index()
    np.testing.assert_allclose(own["mean"], wanted["mean"], atol=tolerance * wanted["sd"].max())
    np.testing.assert_allclose(own["sd"], wanted["sd"], rtol=0.06)


@dataclass
class Case:
    y: np.ndarray
    x: np.ndarray  # With its constant.
    w: np.ndarray
    psi_y: float | None
    truth: np.ndarray | None = None
    bounds: tuple | None = None
    nugget: object = False
    lag: bool = False

    @property
    def x_miss(self):
        return self.x[:, :2]

    def fit(self, **options):
        options = {"seed": 0, "bounds": self.bounds, "nugget": self.nugget, **options}
        mar, mnar = (VB_Lag_MAR, VB_Lag_MNAR) if self.lag else (VB_Error_MAR, VB_Error_MNAR)
        if self.psi_y is None:
            return mar(self.y, self.x[:, 1:], self.w, **options)
        return mnar(self.y, self.x[:, 1:], self.w, x_miss=["var_1"], **options)

    def model(self, priors=FLAT, fixed=None, **options):
        arguments = Arguments(
            self.y,
            self.x[:, 1:],
            self.w,
            0,
            "All",
            None,
            None,
            None,
            None,
            "auto",
            self.bounds,
            self.nugget,
            LAG if self.lag else ERROR,
            **options,
        )
        selection = (
            None if self.psi_y is None else SelectionArguments(["var_1"], None, fixed, False)
        )
        return build_model(build_problem(arguments, 4.0, selection), priors)


def make_case(w, *, lam=0.6, missing=0.4, psi_y=None, gaps=None, seed=0, lag=False, sd=1.2):
    """Simulate on dense weights. `gaps` hides exactly those units."""
    w = w.full()[0] if hasattr(w, "full") else w
    rng, n = np.random.default_rng(seed), len(w)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
    a, trend, errors = np.eye(n) - lam * w, x @ [3.0, 1.0, -2.0], sd * rng.normal(size=n)
    y = np.linalg.solve(a, trend + errors) if lag else trend + np.linalg.solve(a, errors)
    centre = 3 / (1 - lam * lag)
    chance = missing if psi_y is None else expit(-0.5 + 0.5 * x[:, 1] + psi_y * (y - centre))
    hidden = rng.random(n) < chance if gaps is None else np.isin(np.arange(n), gaps)
    return Case(np.where(hidden, np.nan, y), x, w, psi_y, y, lag=lag)


def censored(case, rows, lower=-np.inf, upper=np.inf):
    """The case with these units hidden too, but known to lie between bounds."""
    hidden = np.isin(np.arange(len(case.y)), np.arange(len(case.y))[rows])
    before = case.bounds or (-np.inf, np.inf)
    bounds = tuple(np.where(hidden, *pair) for pair in zip((lower, upper), before, strict=True))
    return replace(case, y=np.where(hidden, np.nan, case.y), bounds=bounds)


def noisy(case, variance, spread=0.0):
    """The case with a nugget, whose relative variances have logarithms with this sd."""
    rng, seen = np.random.default_rng(7), ~np.isnan(case.y)
    logs = spread * rng.normal(size=len(seen))
    relative = np.exp(logs - logs[seen].mean())
    noise = rng.normal(0, np.sqrt(variance * relative))
    return replace(case, y=case.y + noise, truth=case.truth + noise, nugget=relative)


def three_kinds_of_gap(w, psi_y):
    """Three neighbours: one without bounds, one bounded below and one in a band."""
    case = make_case(w, gaps=[0], psi_y=psi_y)
    case = censored(case, [1], lower=case.truth + 0.5)
    return censored(case, [9], np.floor(case.truth), np.ceil(case.truth))


def imputation_errors(model, filled):
    """Root mean squares, in sd, of the errors in the imputed means, sds and interval ends."""
    imputed, sd = model.imputed[model.missing], filled.std(axis=0)
    found = imputed[["lower", "upper"]].to_numpy().T
    errors = [imputed["mean"] - filled.mean(axis=0), imputed["sd"] - sd]
    errors.append(found - np.quantile(filled, [0.025, 0.975], axis=0))
    return np.array([np.sqrt(np.mean(np.square(error / sd))) for error in errors])


def distances(found, reference):
    """The worst shift of a median in sd, and the worst error of a width, between sets of draws."""
    own, true = (np.quantile(draws, [0.1587, 0.5, 0.8413], axis=0) for draws in (found, reference))
    width = (true[2] - true[0]) / 2
    return np.abs((own[1] - true[1]) / width).max(), np.abs((own[2] - own[0]) / 2 / width - 1).max()


def counted(side, typical, family="poisson", lam=0.6, sigma=0.5, nugget=0.0, seed=0):
    """Complete counts on a grid, of this typical size, and a uniform `u` to hide them by."""
    rng, w, n = np.random.default_rng(seed), rook(side), side**2
    x, filter_ = rng.normal(size=n), sparse.csc_array(sparse.eye(n) - lam * w.sparse)
    link = -3 + 0.3 * x + spsolve(filter_, sigma * rng.normal(size=n)) + nugget * rng.normal(size=n)
    size = np.ceil(typical * np.exp(3 + 0.8 * rng.normal(size=n))).astype(int)
    rate = np.exp(link) if family == "poisson" else expit(link)
    count = rng.poisson(size * rate) if family == "poisson" else rng.binomial(size, rate)
    return pd.DataFrame({"count": count, "size": size, "rate": rate, "x": x, "u": rng.random(n)}), w


def fit_counts(data, w, hidden, kind=VB_Error_MAR, family="poisson", **options):
    data = data.assign(y=data["count"].mask(hidden))
    return kind.from_formula("y ~ x", data, w, family=family, exposure="size", seed=0, **options)


def totals(data, members=4):
    groups = pd.Series(np.arange(len(data)) // members)
    return groups, data["count"].groupby(groups).sum()
