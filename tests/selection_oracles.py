"""A selection model with a spatial term, by dense algebra and quadrature."""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import expit, log_expit, logsumexp
from term_oracles import on_map

SCORES, WEIGHTS = hermegauss(120)


class DenseSelection:
    """The true responses and the term's values, given the observed responses and the parameters.

    Absence follows x1, and `model` is a `term_oracles.Dense`.
    """

    def __init__(self, model, values, table):
        mean, covariance = model.conditional(values, table)
        term = on_map(model.w, values["lambda[selection]"], model.structure)
        self.mean = np.r_[mean, np.zeros(len(term))]
        self.covariance = block_diag(covariance, values["sigma2[selection]"] * term)
        self.design = np.c_[values["psi_y"] * np.eye(len(table)), np.eye(len(term))[table["unit"]]]
        self.offset = values["psi_CONSTANT"] + values["psi_x1"] * table["x1"].to_numpy()
        self.sign = np.where(table["y"].isna(), 1, -1)
        self.of_responses = model.log_likelihood(values, table)

    def propagated(self):
        """Return EP's log-likelihood, mean and covariance, by one site at a time."""
        centre, prior = self.design @ self.mean + self.offset, self.design @ self.covariance
        whole, (tau, nu, logs) = prior @ self.design.T, np.zeros((3, len(centre)))
        mean, spread = np.zeros(len(centre)), whole.copy()
        for i in np.tile(range(len(centre)), 25):
            variance = 1 / (1 / spread[i, i] - tau[i])
            cavity = variance * (mean[i] / spread[i, i] - nu[i])
            points = cavity + np.sqrt(variance) * SCORES
            masses = WEIGHTS / WEIGHTS.sum() * expit(self.sign[i] * (centre[i] + points))
            first = masses @ points / masses.sum()
            second = masses @ (points - first) ** 2 / masses.sum()
            change = 1 / second - 1 / variance - tau[i]
            tau[i], nu[i] = tau[i] + change, first / second - cavity / variance
            own = np.log(variance / second) + cavity**2 / variance - first**2 / second
            logs[i] = np.log(masses.sum()) + own / 2
            spread -= np.outer(spread[i], spread[i]) * change / (1 + change * spread[i, i])
            mean = spread @ nu
        inner = np.eye(len(tau)) + tau[:, None] * whole
        height = logs.sum() + (nu @ mean - np.linalg.slogdet(inner)[1]) / 2
        moved = prior.T @ np.linalg.solve(inner, np.c_[nu, tau[:, None] * prior])
        return self.of_responses + height, self.mean + moved[:, 0], self.covariance - moved[:, 1:]

    def exact(self, size=200_000):
        """Return the log-likelihood, and weighted draws, by importance sampling."""
        _, mean, covariance = self.propagated()
        sizes, axes = np.linalg.eigh(self.covariance)
        root = (axes * np.sqrt(sizes.clip(0)))[:, sizes > 1e-9]
        back = np.linalg.pinv(root)
        proposal = stats.multivariate_normal(back @ (mean - self.mean), back @ covariance @ back.T)
        scores = proposal.rvs(size, np.random.default_rng(0))
        draws = self.mean + scores @ root.T
        logs = log_expit(self.sign * (draws @ self.design.T + self.offset)).sum(axis=1)
        logs += stats.norm.logpdf(scores).sum(axis=1) - proposal.logpdf(scores)
        return (
            self.of_responses + logsumexp(logs, b=1 / size),
            draws,
            np.exp(logs - logsumexp(logs)),
        )
