"""Small panels and their dense algebra. Only `Grid.fit` touches the package."""

from dataclasses import dataclass

import cases
import numpy as np
import oracles
import pandas as pd
from scipy.linalg import toeplitz

from pysal_semvb import Panel, VB_Error_MAR, VB_Lag_MAR


@dataclass
class Grid:
    """A `table` with every cell, period by period, and the rows that a fit is `given`."""

    table: pd.DataFrame
    given: pd.Index
    w: np.ndarray
    lag: bool
    effects: bool
    serial: bool

    @property
    def long(self):
        return self.table.loc[self.given]

    @property
    def panel(self):
        return Panel("unit", "year", self.effects, self.serial)

    def fit(self, estimator=None, formula="y ~ x", **options):
        estimator = estimator or (VB_Lag_MAR if self.lag else VB_Error_MAR)
        return estimator.from_formula(formula, self.long, self.w, panel=self.panel, **options)

    def dense(self, lam, phi, sigma2=1.0, nugget=0.0):
        """Return every cell's design, the units' dummies, and the covariance without effects."""
        periods = self.table["year"].nunique()
        in_time = toeplitz(phi ** np.arange(periods)) / (1 - phi**2)
        spread = np.kron(in_time, oracles.covariance(self.w, lam, sigma2))
        x = np.c_[np.ones(len(spread)), self.table["x"]][:, int(self.effects) :]
        x = oracles.reduced(x, np.kron(np.eye(periods), self.w), lam, self.lag)
        dummies = np.tile(np.eye(len(self.w)), (periods, 1))[:, : None if self.effects else 0]
        return x, dummies, spread + nugget * np.eye(len(spread))

    @property
    def seen(self):
        return (self.table["y"].notna() & self.table.index.isin(self.given)).to_numpy()

    def posterior_draws(self, size=6000, cells=(45, 45)):
        """Return draws of the parameters, the effects and every y, under flat priors."""
        rng, seen, y = np.random.default_rng(0), self.seen, self.table["y"].to_numpy()
        lams, phis = (np.linspace(-1, 1, 2 * each + 1)[1::2] for each in cells)
        points, heights, fits = (
            [(a, b) for a in lams for b in (phis if self.serial else [0])],
            [],
            [],
        )
        for lam, phi in points:
            x, dummies, spread = self.dense(lam, phi)
            root = np.linalg.cholesky(spread[np.ix_(seen, seen)])
            triangle = np.linalg.qr(np.linalg.solve(root, np.c_[x, dummies, y][seen]), mode="r")
            logs, freedom = np.log(np.abs(triangle.diagonal())), seen.sum() - len(triangle) + 1
            heights.append(-np.log(root.diagonal()).sum() - logs[:-1].sum() - freedom * logs[-1])
            fits.append(triangle)
        mass, found = np.exp(heights - np.max(heights)), []
        for cell, count in enumerate(rng.multinomial(size, mass / mass.sum())):
            if not count:
                continue
            (lam, phi), triangle = points[cell], fits[cell]
            x, dummies, spread = self.dense(lam, phi)
            sigma = abs(triangle[-1, -1]) / np.sqrt(rng.chisquare(freedom, count))
            scores = triangle[:-1, -1:] + sigma * rng.normal(size=(len(triangle) - 1, count))
            beta = np.linalg.solve(triangle[:-1, :-1], scores)
            free = np.c_[x, dummies] @ beta
            free += sigma * (np.linalg.cholesky(spread) @ rng.normal(size=(len(y), count)))
            misses = np.linalg.solve(spread[np.ix_(seen, seen)], y[seen, None] - free[seen])
            jitter = rng.uniform(-1, 1, (2, count)) / np.c_[list(cells)]
            own = [*beta[: x.shape[1]], lam + jitter[0], sigma**2, *[phi + jitter[1]] * self.serial]
            found.append((np.array(own), beta[x.shape[1] :], free + spread[:, seen] @ misses))
        return [np.hstack(each).T for each in zip(*found, strict=True)]


def make_grid(
    n=16, periods=5, *, lag=False, effects=True, serial=True, missing=0.2, phi=0.5, seed=0
):
    """Simulate, with gaps in all but the first period, and give the rows in a random order."""
    rng, w = np.random.default_rng(seed), cases.nearest(n, 3)
    period, unit = np.divmod(np.arange(n * periods), n)
    levels = effects * 3 * rng.normal(size=n)[unit]
    table = pd.DataFrame({"unit": unit, "year": 2000 + period, "x": rng.normal(size=len(unit))})
    table["x"] += levels / 3
    table.index = [f"r{row}" for row in table.index]
    grid = Grid(table, table.index[rng.permutation(len(table))], w, lag, effects, serial)
    x, _, spread = grid.dense(0.5, phi * serial, 0.25)
    table["truth"] = levels + x.sum(axis=1) + np.linalg.cholesky(spread) @ rng.normal(size=len(x))
    table["y"] = table["truth"].mask((rng.random(len(x)) < missing) & (period > 0))
    return grid


def without(grid, rows):
    """Leave these rows out of what the fit is given."""
    grid.given = grid.given[~grid.given.isin(grid.table.index[rows])]
    return grid
