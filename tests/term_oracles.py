"""Dense covariances of models with random terms, written from their definitions."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats


def on_map(w, lam, structure="sar"):
    """Return the covariance of the units' values, with a sigma² of one."""
    if structure == "car":
        return np.linalg.inv(np.diag(np.maximum((w > 0).sum(axis=1), 1)) - lam * (w > 0))
    return np.linalg.inv((np.eye(len(w)) - lam * w).T @ (np.eye(len(w)) - lam * w))


def same(one, other):
    return np.equal.outer(np.asarray(one), np.asarray(other))


@dataclass
class Dense:
    """A normal model of a table with the columns y, x1 and unit, and perhaps period and se.

    `terms` has the keywords of each `Random` by its name, with `by` as a list. `centres` has the
    slopes' means.
    """

    w: np.ndarray
    terms: dict = field(default_factory=dict)
    structure: str = "sar"
    is_lag: bool = False
    is_panel: bool = False
    centres: dict = field(default_factory=dict)

    def term(self, name, values, one, other):
        """Return the covariance of a term's values at the labels of two tables."""
        own, found = self.terms[name], np.full((len(one), len(other)), values[f"sigma2[{name}]"])
        for column in own.get("by", []):
            found *= same(one[column], other[column])
        if own.get("spatial"):
            whole = on_map(self.w, values[f"lambda[{name}]"], self.structure)
            found *= whole[np.ix_(one["unit"], other["unit"])]
        if time := own.get("serial"):
            steps = np.subtract.outer(one[time].to_numpy(), other[time].to_numpy())
            found *= values[f"phi[{name}]"] ** np.abs(steps)
        return found

    def loadings(self, name, table):
        slope = self.terms[name].get("slope")
        return (
            np.ones(len(table))
            if slope is None
            else (table[slope] - self.centres[slope]).to_numpy()
        )

    def spread(self, values, table):
        """Return what takes the right side of the equation to y."""
        if not self.is_lag:
            return np.eye(len(table))
        links = self.w[np.ix_(table["unit"], table["unit"])]
        links = links * same(table["period"], table["period"]) if self.is_panel else links
        return np.linalg.inv(np.eye(len(table)) - values["rho"] * links)

    def moments(self, values, table):
        """Return the mean and covariance of the true responses."""
        errors = on_map(self.w, values.get("lambda", 0), self.structure)
        errors = values["sigma2"] * errors[np.ix_(table["unit"], table["unit"])]
        if self.is_panel:
            phi, periods = values.get("phi", 0), table["period"].to_numpy()
            errors = errors * phi ** np.abs(np.subtract.outer(periods, periods)) / (1 - phi**2)
        for name in self.terms:
            loadings = self.loadings(name, table)
            errors = errors + np.outer(loadings, loadings) * self.term(name, values, table, table)
        spread = self.spread(values, table)
        mean = spread @ (values["CONSTANT"] + values["x1"] * table["x1"].to_numpy())
        return mean, spread @ errors @ spread.T + values.get("nugget", 0) * np.eye(len(table))

    def _observed(self, values, table):
        (mean, covariance), seen = self.moments(values, table), table["y"].notna().to_numpy()
        errors = np.diag(table["se"][seen] ** 2) if "se" in table else 0
        return (
            seen,
            table["y"].to_numpy()[seen] - mean[seen],
            covariance[np.ix_(seen, seen)] + errors,
        )

    def log_likelihood(self, values, table):
        _, residuals, covariance = self._observed(values, table)
        root = np.linalg.cholesky(covariance)
        scores = np.linalg.solve(root, residuals)
        return stats.norm.logpdf(scores).sum() - np.log(root.diagonal()).sum()

    def conditional(self, values, table):
        """Return the mean and covariance of the true responses, given the observed ones."""
        (mean, whole), (seen, residuals, own) = (
            self.moments(values, table),
            self._observed(values, table),
        )
        gain = np.linalg.solve(own, whole[seen]).T
        return mean + gain @ residuals, whole - gain @ whole[seen]

    def effects(self, name, values, table, index):
        """Return the means of a term's values at the labels of an index."""
        seen, residuals, own = self._observed(values, table)
        levels = index.to_frame(index=False).rename(columns={0: "unit"})
        across = self.term(name, values, levels, table) * self.loadings(name, table)
        return pd.Series(
            (across @ self.spread(values, table).T)[:, seen] @ np.linalg.solve(own, residuals),
            index,
        )
