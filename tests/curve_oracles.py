"""The flexible transform by dense algebra. Nothing here imports the package."""

import numpy as np
import oracles
from scipy import stats


class Curve:
    """The manual's curve for some observed values: sinh-arcsinh among them, and straight beyond."""

    def __init__(self, observed, skew, tail):
        self.median, self.ends = np.median(observed), np.array([min(observed), max(observed)])
        distances = np.abs(observed - self.median)
        self.spread, self.skew, self.tail = 0.75 * np.median(distances[distances > 0]), skew, tail

    def _angle(self, y):
        u = (np.clip(y, *self.ends) - self.median) / self.spread
        return self.tail * np.arcsinh(u) - self.skew, u

    def slope(self, y):
        angle, u = self._angle(y)
        return np.cosh(angle) / np.cosh(self.skew) / np.hypot(1, u)

    def __call__(self, y):
        bent = (np.sinh(self._angle(y)[0]) + np.sinh(self.skew)) / self.tail / np.cosh(self.skew)
        return self.median + self.spread * bent + self.slope(y) * (y - np.clip(y, *self.ends))

    def inverse(self, values):
        within = np.clip(values, *self(self.ends))
        w = (within - self.median) / self.spread * self.tail * np.cosh(self.skew)
        angle = np.arcsinh(w - np.sinh(self.skew)) + self.skew
        y = self.median + self.spread * np.sinh(angle / self.tail)
        return y + (values - within) / self.slope(y)


def flexible_draws(y, x, w, centre, spread, lag=False, size=6000):
    """Draws of the parameters and the gaps under MAR, flat in beta, lambda and log sigma².

    Skew and log tail are standard normal. For each lambda on a grid, they are importance sampled
    from a wide t about `centre`.
    """
    rng, seen, k = np.random.default_rng(0), ~np.isnan(y), x.shape[1]
    proposal = stats.multivariate_t(centre, 2 * spread, 5)
    shapes, lams = proposal.rvs(3000, rng), np.linspace(-0.99, 0.99, 100)
    curves = [Curve(y[seen], skew, np.exp(log_tail)) for skew, log_tail in shapes]
    values = np.array([curve(y[seen]) for curve in curves]).T
    level = np.array([np.log(curve.slope(y[seen])).sum() for curve in curves])
    level -= (shapes**2).sum(axis=1) / 2 + proposal.logpdf(shapes)
    heights, fits, freedom = [], [], seen.sum() - k
    for lam in lams:
        design, whole = oracles.reduced(x, w, lam, lag), oracles.covariance(w, lam, 1.0)
        root = np.linalg.cholesky(whole[np.ix_(seen, seen)])
        white_x, white_y = np.linalg.solve(root, design[seen]), np.linalg.solve(root, values)
        beta, squares = np.linalg.lstsq(white_x, white_y)[:2]
        volume = np.log(root.diagonal()).sum() + np.linalg.slogdet(white_x.T @ white_x)[1] / 2
        heights.append(level - volume - freedom / 2 * np.log(squares))
        gain = np.linalg.solve(root @ root.T, whole[np.ix_(seen, ~seen)]).T
        left = whole[np.ix_(~seen, ~seen)] - gain @ whole[np.ix_(seen, ~seen)]
        roots = map(np.linalg.cholesky, (np.linalg.inv(white_x.T @ white_x), left))
        fits.append((design, beta, squares, gain, *roots))
    mass = np.exp(heights - np.max(heights))
    assert mass.sum() ** 2 / (mass.sum(axis=0) ** 2).sum() > 1000
    draws, filled = [], []
    for cell in rng.choice(mass.size, size, p=mass.ravel() / mass.sum()):
        row, column = divmod(cell, len(shapes))
        (design, beta, squares, gain, of_beta, of_gaps), curve = fits[row], curves[column]
        sigma = np.sqrt(squares[column] / rng.chisquare(freedom))
        beta = beta[:, column] + sigma * of_beta @ rng.normal(size=k)
        mean = design[~seen] @ beta + gain @ (values[:, column] - design[seen] @ beta)
        filled.append(curve.inverse(mean + sigma * of_gaps @ rng.normal(size=len(mean))))
        draws.append(
            [*beta, lams[row] + rng.uniform(-0.01, 0.01), sigma**2, curve.skew, curve.tail]
        )
    return np.array(draws), np.array(filled)
