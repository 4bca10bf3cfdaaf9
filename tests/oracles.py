"""Dense, slow and plain versions of the mathematics. Nothing here imports the package."""

from functools import partial

import numpy as np
from scipy import optimize, sparse, stats
from scipy.linalg import block_diag
from scipy.special import expit, log_expit, ndtr, ndtri


def covariance(w, lam, sigma2):
    """`sigma2` may be a pair: the errors' variance, and each unit's nugget."""
    sigma2, nugget = sigma2 if isinstance(sigma2, tuple) else (sigma2, 0)
    inverse = np.linalg.inv(np.eye(len(w)) - lam * w)
    return sigma2 * inverse @ inverse.T + nugget * np.eye(len(w))


def reduced(x, w, lam, lag=True):
    """The design of y's mean. With it, a lag model is an error model at this lambda."""
    return np.linalg.solve(np.eye(len(w)) - lam * w, x) if lag else x


def impacts(w, rho, coefficients):
    """Direct, indirect and total impacts, given the coefficients of x, Wx, WWx and so on."""
    effects = reduced(
        sum(c * np.linalg.matrix_power(w, p) for p, c in enumerate(coefficients)), w, rho
    )
    direct, total = np.trace(effects) / len(w), effects.sum() / len(w)
    return np.array([direct, total - direct, total])


def log_likelihood(y, x, w, beta, lam, sigma2):
    """Log density of the responses that are not NaN."""
    seen = ~np.isnan(y)
    spread = covariance(w, lam, sigma2)[np.ix_(seen, seen)]
    return stats.multivariate_normal((x @ beta)[seen], spread).logpdf(y[seen])


def conditional(y, x, w, beta, lam, sigma2):
    """Mean and covariance of the NaN responses given the others."""
    gap, spread, trend = np.isnan(y), covariance(w, lam, sigma2), x @ beta
    gain = np.linalg.solve(spread[np.ix_(~gap, ~gap)], spread[np.ix_(~gap, gap)]).T
    mean = trend[gap] + gain @ (y - trend)[~gap]
    return mean, spread[np.ix_(gap, gap)] - gain @ spread[np.ix_(~gap, gap)]


def selection_log_likelihood(absent, y, x_miss, psi):
    logit = x_miss @ psi[:-1] + psi[-1] * y
    return log_expit(np.where(absent, logit, -logit)).sum()


def tilted_conditional(y, x, w, beta, lam, sigma2, x_miss, psi, nodes=14):
    """Probability of the gaps, and their moments under MNAR, by Gauss-Hermite quadrature."""
    mean, spread = conditional(y, x, w, beta, lam, sigma2)
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    cells = np.indices([nodes] * len(mean)).reshape(len(mean), -1).T
    values = mean + points[cells] @ np.linalg.cholesky(spread).T
    mass = (weights / weights.sum())[cells].prod(axis=1)
    mass *= expit(x_miss[np.isnan(y)] @ psi[:-1] + psi[-1] * values).prod(axis=1)
    return mass.sum(), mass @ values / mass.sum(), np.cov(values.T, aweights=mass, bias=True)


def truncated_normal(lower, upper, cells=200_000):
    """Midpoints and masses of a standard normal between bounds, however far out they are."""
    peak = np.clip(0, lower, upper)
    reach = 40 / max(abs(peak), 4)
    edges = np.linspace(max(lower, peak - reach), min(upper, peak + reach), cells + 1)
    values = (edges[1:] + edges[:-1]) / 2
    mass = np.exp(-(values - peak) * (values + peak) / 2)
    return values, mass / mass.sum()


def box_rule(lower, upper, nodes):
    """Points and weights of the Gauss-Legendre product rule on a finite box."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    cells = np.indices([nodes] * len(lower)).reshape(len(lower), -1).T
    half = (upper - lower) / 2
    return lower + half * (1 + points[cells]), (half * weights[cells]).prod(axis=1)


def boxed_conditional(y, x, w, beta, lam, sigma2, bounds, x_miss=None, psi=None, nodes=32):
    """Probability of what is known of the gaps, and their moments, by quadrature."""
    gap, (mean, spread) = np.isnan(y), conditional(y, x, w, beta, lam, sigma2)
    lower, upper, reach = bounds[0][gap], bounds[1][gap], 6.5 * np.sqrt(np.diag(spread))
    centre = np.clip(mean, lower, upper)
    values, mass = box_rule(np.fmax(lower, centre - reach), np.fmin(upper, centre + reach), nodes)
    mass *= stats.multivariate_normal(mean, spread).pdf(values)
    if psi is not None:
        withheld = np.where(np.isinf(lower) & np.isinf(upper), 1, -1)
        mass *= expit(withheld * (x_miss[gap] @ psi[:-1] + psi[-1] * values)).prod(axis=1)
    return mass.sum(), mass @ values / mass.sum(), np.cov(values.T, aweights=mass, bias=True)


def two_bounded_gaps(y, x, w, lower, upper, size=200_000, cells=120):
    """Draws of (beta, lambda, sigma²) and of two gaps in a finite box, with flat priors.

    Beta and sigma² integrate in closed form, and the rest is a grid.
    """
    rng, gap, (n, k) = np.random.default_rng(0), np.isnan(y), x.shape
    middles = (np.arange(cells) + 0.5) / cells
    shares = np.stack(np.meshgrid(middles, middles), axis=-1).reshape(-1, 2)
    terms = np.column_stack([np.ones(len(shares)), lower + shares * (upper - lower)])
    basis = np.column_stack([np.nan_to_num(y), np.eye(n)[:, gap]])
    grid, heights, fits = 2 * middles - 1, [], []
    for lam in grid:
        a = np.eye(n) - lam * w
        slopes = np.linalg.lstsq(a @ x, a @ basis)[0]
        residual, information = a @ (basis - x @ slopes), (a @ x).T @ (a @ x)
        squares = ((terms @ (residual.T @ residual)) * terms).sum(axis=1)
        volume = np.linalg.slogdet(a)[1] - np.linalg.slogdet(information)[1] / 2
        heights.append(volume - (n - k) / 2 * np.log(squares))
        fits.append((slopes, np.linalg.cholesky(np.linalg.inv(information)), squares))
    slopes, roots, squares = map(np.array, zip(*fits, strict=True))
    mass = np.exp(np.ravel(heights) - np.max(heights))
    row, cell = np.divmod(rng.choice(len(mass), size, p=mass / mass.sum()), len(shares))
    sigma2 = squares[row, cell] / rng.chisquare(n - k, size)
    noise = np.einsum("sij,sj->si", roots[row], rng.normal(size=(size, k)))
    beta = np.einsum("sij,sj->si", slopes[row], terms[cell]) + np.sqrt(sigma2)[:, None] * noise
    jitter = rng.uniform(-0.5, 0.5, (size, 3)) / cells
    filled = terms[cell, 1:] + jitter[:, 1:] * (upper - lower)
    return np.column_stack([beta, grid[row] + 2 * jitter[:, 0], sigma2]), filled


def generalised_least_squares(y, x, w, lam, lag=False):
    seen, x = ~np.isnan(y), reduced(x, w, lam, lag)
    root = np.linalg.cholesky(covariance(w, lam, 1)[np.ix_(seen, seen)])
    white_x, white_y = np.linalg.solve(root, x[seen]), np.linalg.solve(root, y[seen])
    beta = np.linalg.lstsq(white_x, white_y)[0]
    squares = ((white_y - white_x @ beta) ** 2).sum()
    return beta, squares, white_x.T @ white_x, np.log(np.diag(root)).sum()


def maximum_likelihood(y, x, w, bound=1.0, lag=False):
    count = np.isfinite(y).sum()

    def cost(lam):
        _, squares, _, log_root = generalised_least_squares(y, x, w, lam, lag)
        return count / 2 * np.log(squares) + log_root

    limits = (-0.999 * bound, 0.999 * bound)
    lam = optimize.minimize_scalar(cost, bounds=limits, options={"xatol": 1e-10}).x
    beta, squares, *_ = generalised_least_squares(y, x, w, lam, lag)
    return beta, lam, squares / count


def flat_prior_draws(y, x, w, size=100_000, cells=200, lag=False):
    """Draws of (beta, lambda, sigma²) under MAR, flat in beta, lambda and log sigma²."""
    rng, freedom = np.random.default_rng(0), np.isfinite(y).sum() - x.shape[1]
    grid = (np.arange(cells) + 0.5) * 2 / cells - 1
    fits = [generalised_least_squares(y, x, w, lam, lag) for lam in grid]
    beta, squares, information, log_root = map(np.array, zip(*fits, strict=True))
    height = -log_root - np.linalg.slogdet(information)[1] / 2 - freedom / 2 * np.log(squares)
    mass = np.exp(height - height.max())
    cell = rng.choice(cells, size, p=mass / mass.sum())
    sigma2 = squares[cell] / rng.chisquare(freedom, size)
    roots = np.linalg.cholesky(np.linalg.inv(information))
    noise = np.einsum("sij,sj->si", roots[cell], rng.normal(size=(size, x.shape[1])))
    lam = grid[cell] + rng.uniform(-1, 1, size) / cells
    return np.column_stack([beta[cell] + np.sqrt(sigma2)[:, None] * noise, lam, sigma2])


def mixed_conditional(y, x, w, draws, lag=False):
    """Mean and sd of the gaps under MAR, averaged over draws of (beta, lambda, sigma²)."""
    parts = [
        conditional(y, reduced(x, w, draw[-2], lag), w, draw[:-2], *draw[-2:]) for draw in draws
    ]
    means = np.array([mean for mean, _ in parts])
    within = np.mean([np.diag(spread) for _, spread in parts], axis=0)
    return means.mean(axis=0), np.sqrt(within + means.var(axis=0))


def gibbs_mnar(
    y,
    x,
    w,
    x_miss,
    sweeps,
    bounds=(-np.inf, np.inf),
    psi_y=None,
    lag=False,
    counted=True,
    constant_sd=np.inf,
):
    """Metropolis within Gibbs under MNAR, with flat priors. Returns parameters and gaps.

    Only the `counted` units take part in the selection model. The constant may have a normal prior
    about zero.
    """
    rng, gap, n = np.random.default_rng(0), np.isnan(y), len(y)
    lower, upper = (np.broadcast_to(side, n) for side in bounds)
    absent, counted = gap & np.isinf(lower) & np.isinf(upper), np.broadcast_to(counted, n)
    grid = np.linspace(-0.995, 0.995, 399)
    log_determinants = np.log(1 - grid[:, None] * np.linalg.eigvals(w)).sum(axis=1).real
    # Units that share no entry of the precision matrix are updated at once.
    reach, colours = (np.eye(n) + w).T @ (np.eye(n) + w) != 0, np.full(n, -1)
    for unit in np.flatnonzero(gap):
        colours[unit] = min(set(range(n)) - set(colours[reach[unit]]))
    groups = [np.flatnonzero(colours == colour) for colour in range(colours.max() + 1)]
    full, lam, sigma2 = np.where(gap, np.clip(np.nanmean(y), lower, upper), y), 0.0, np.nanvar(y)
    psi, lagged_x, own = np.zeros(x_miss.shape[1] + 1), w @ x, (w**2).sum(axis=0)
    design = np.column_stack([x_miss, full])
    stride = 3 * np.linalg.cholesky(np.linalg.inv(design.T @ design))
    if psi_y is not None:
        psi[-1], stride[-1] = psi_y, 0
    columns, kept, filled = [w[:, group].copy() for group in groups], [], []
    w = sparse.csr_array(w)
    for _ in range(sweeps):
        white_x, white_y = x if lag else x - lam * lagged_x, full - lam * (w @ full)
        information = white_x.T @ white_x
        information[0, 0] += sigma2 / constant_sd**2
        spread = np.linalg.inv(information)
        beta = spread @ white_x.T @ white_y
        beta += np.linalg.cholesky(sigma2 * spread) @ rng.normal(size=len(beta))
        u = full - x @ beta
        lagged = w @ (full if lag else u)
        squares = u @ u - 2 * grid * (u @ lagged) + grid**2 * (lagged @ lagged)
        cell = np.argmax(log_determinants - n / 2 * np.log(squares) + rng.gumbel(size=len(grid)))
        lam, sigma2 = grid[cell], squares[cell] / rng.chisquare(n)
        errors = u - lam * lagged
        for group, column in zip(groups, columns, strict=True):
            precision = 1 + lam**2 * own[group]
            move = (lam * (errors @ column) - errors[group]) / precision
            sd, centre = np.sqrt(sigma2 / precision), full[group] + move
            shares = [ndtr((side[group] - centre) / sd) for side in (lower, upper)]
            move += sd * ndtri(rng.uniform(*shares))
            logit = x_miss[group] @ psi[:-1] + psi[-1] * full[group]
            sign = np.where(absent[group], 1, -1) * counted[group]
            ratio = expit(sign * (logit + psi[-1] * move)) / expit(sign * logit)
            move *= rng.random(len(group)) < ratio
            full[group] += move
            errors[group] += move
            errors -= lam * (column @ move)
        selecting = absent[counted], full[counted], x_miss[counted]
        height = selection_log_likelihood(*selecting, psi)
        for _ in range(4):
            trial = psi + stride @ rng.normal(size=len(psi))
            trial_height = selection_log_likelihood(*selecting, trial)
            if np.log(rng.random()) < trial_height - height:
                psi, height = trial, trial_height
        kept.append(np.r_[beta, lam, sigma2, psi])
        filled.append(full[gap])
    return np.array(kept[sweeps // 20 :]), np.array(filled[sweeps // 20 :])


def lone_gaps_mnar(y, x, w, prior_sd):
    """The MNAR posterior where no two gaps interact, so that each integrates out by quadrature.

    x selects too. beta, log sigma² and psi are N(0, prior_sd²). Returns parameters and gaps.
    """
    rng, gap, k = np.random.default_rng(0), np.isnan(y), x.shape[1]
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    eigenvalues, own = np.linalg.eigvals(w).real, (w**2).sum(axis=0)[gap]

    def evaluate(points):
        beta, lam, sigma2 = points[:, :k], points[:, k, None], np.exp(points[:, k + 1, None])
        psi_x, psi_y = points[:, k + 2 : -1], points[:, -1, None]
        u = np.where(gap, 0, y - beta @ x.T)
        errors = u - lam * (u @ w.T)
        precision, pull = 1 + lam**2 * own, (lam * (errors @ w) - errors)[:, gap]
        squares = (errors**2).sum(axis=1) - (pull**2 / precision).sum(axis=1)
        height = np.log(np.abs(1 - lam * eigenvalues)).sum(axis=1) - squares / (2 * sigma2[:, 0])
        height -= (np.log(precision).sum(axis=1) + (~gap).sum() * points[:, k + 1]) / 2
        height -= np.logaddexp(0, psi_x @ x[~gap].T + psi_y * y[~gap]).sum(axis=1)
        centre, sd = beta @ x[gap].T + pull / precision, np.sqrt(sigma2 / precision)
        base, slope = psi_x @ x[gap].T + psi_y * centre, psi_y * sd
        height += np.log(1e-300 + expit(base[..., None] + slope[..., None] * nodes) @ weights).sum(
            1
        )
        height -= (np.delete(points, k, axis=1) ** 2).sum(axis=1) / (2 * prior_sd**2)
        return np.where(np.abs(lam[:, 0]) < 1, height, -np.inf), centre, sd, base, slope

    def slope(point, psi_y):
        moves = 1e-5 * np.eye(len(point) + 1)[:-1]
        sides = [evaluate(np.r_[point, psi_y] + sign * moves)[0] for sign in (1, -1)]
        return (sides[0] - sides[1]) / 2e-5

    # Importance sampling, from a heavy-tailed Laplace approximation at each of many psi_y.
    parts, point = [], np.zeros(2 * k + 2)
    limits = [(-0.9, 0.9) if entry == k else (-30, 30) for entry in range(len(point))]
    for psi_y in np.arange(-7.0, 8):
        best = optimize.minimize(
            lambda at, psi_y: -evaluate(np.r_[at, psi_y][None])[0][0],
            point,
            psi_y,
            "L-BFGS-B",
            bounds=limits,
        )
        curvature = -finite_gradient(partial(slope, psi_y=psi_y), best.x, 1e-3)
        drift = (slope(best.x, psi_y + 0.01) - slope(best.x, psi_y - 0.01)) / 0.02
        tangent = np.r_[np.linalg.solve(curvature, drift), 1]
        spread = block_diag(np.linalg.inv(curvature + curvature.T) * 2.2, 0)
        spread += 0.3 * np.outer(tangent, tangent)
        parts.append(stats.multivariate_t(np.r_[best.x, psi_y], spread, 6))
    trials = [part.rvs(7000, rng) for part in parts]
    with np.errstate(all="ignore"):
        heights = np.concatenate([evaluate(some)[0] for some in trials])
    trials = np.vstack(trials)
    ratios = np.exp(heights - np.nanmax(heights)) / sum(part.pdf(trials) for part in parts)
    ratios = np.nan_to_num(ratios) / np.nansum(ratios)
    assert 1 / (ratios @ ratios) > 10_000, 1 / (ratios @ ratios)
    kept, grid = trials[rng.choice(len(trials), 10_000, p=ratios)], np.linspace(-5, 5, 101)
    _, centre, sd, base, slope = evaluate(kept)
    density = -(grid**2) / 2 - np.logaddexp(0, -(base[..., None] + slope[..., None] * grid))
    scores = grid[(density + rng.gumbel(size=density.shape)).argmax(axis=-1)]
    kept[:, k + 1] = np.exp(kept[:, k + 1])
    return kept, centre + sd * scores


def nugget_draws(y, x, w, relative, size=20_000, cells=(130, 70), lag=False, span=(-1, 1)):
    """Draws of the parameters and of z, under flat priors but a half-Cauchy ratio of the sds."""
    rng, seen, k = np.random.default_rng(0), ~np.isnan(y), x.shape[1]
    lams = span[0] + (np.arange(cells[0]) + 0.5) / cells[0] * np.ptp(span)
    kappas = np.tan((np.arange(cells[1]) + 0.5) / cells[1] * np.pi / 2) ** 2
    heights, fits, root = [], [], relative[seen] ** -0.5
    for lam in lams:
        spread = covariance(w, lam, 1.0)
        sizes, axes = np.linalg.eigh(spread[np.ix_(seen, seen)] * np.outer(root, root))
        rotation = axes.T * root
        data = rotation @ np.c_[reduced(x, w, lam, lag), y][seen]
        for kappa in kappas:
            gram = data.T / (sizes + kappa) @ data
            beta = np.linalg.solve(gram[:k, :k], gram[:k, k])
            squares = gram[k, k] - beta @ gram[:k, k]
            volume = np.log(sizes + kappa).sum() + np.linalg.slogdet(gram[:k, :k])[1]
            heights.append(-(volume + (seen.sum() - k) * np.log(squares)) / 2)
            fits.append((lam, kappa, beta, gram[:k, :k], squares, spread, rotation, sizes))
    mass = np.exp(np.array(heights) - max(heights))
    draws, fields = [], []
    for cell, count in enumerate(rng.multinomial(size, mass / mass.sum())):
        if count:
            lam, kappa, beta, gram, squares, spread, rotation, sizes = fits[cell]
            sigma2 = squares / rng.chisquare(seen.sum() - k, (count, 1))
            beta = beta + sigma2**0.5 * rng.multivariate_normal(
                0 * beta, np.linalg.inv(gram), count
            )
            free = np.linalg.solve(np.eye(len(y)) - lam * w, rng.normal(size=(len(y), count))).T
            noise = rng.normal(size=(count, seen.sum())) * kappa**0.5 / root
            prior = beta @ reduced(x, w, lam, lag).T + sigma2**0.5 * free
            miss = (y - prior)[:, seen] - sigma2**0.5 * noise
            fields.append(prior + (miss @ rotation.T / (sizes + kappa)) @ rotation @ spread[seen])
            draws.append(np.c_[beta, np.full(count, lam), sigma2, kappa * sigma2])
    return np.vstack(draws), np.vstack(fields)


def nugget_draws_in_logs(y, x, w, relative, size=100_000, cells=(80, 130), span=(-45, 20)):
    """As `nugget_draws`, on a grid of the ratio's logarithm, and with both variances in logs."""
    rng, seen, k = np.random.default_rng(0), ~np.isnan(y), x.shape[1]
    steps = 2 / cells[0], np.ptp(span) / cells[1]
    lams = -1 + (np.arange(cells[0]) + 0.5) * steps[0]
    logs = span[0] + (np.arange(cells[1]) + 0.5) * steps[1]
    process = np.array([covariance(w, lam, 1.0)[np.ix_(seen, seen)] for lam in lams])
    roots = np.linalg.cholesky(
        process[:, None] + np.exp(logs)[:, None, None] * np.diag(relative[seen])
    )
    triangles = np.linalg.qr(np.linalg.solve(roots, np.c_[x, y][seen]), mode="r")
    own, whole = (np.log(np.abs(np.diagonal(each, 0, -2, -1))) for each in (triangles, roots))
    heights = -whole.sum(axis=-1) - own[..., :k].sum(axis=-1) - (seen.sum() - k) * own[..., k]
    heights -= np.logaddexp(logs / 2, -logs / 2)
    mass = np.exp(heights - heights.max())
    row, column = np.divmod(rng.choice(mass.size, size, p=mass.ravel() / mass.sum()), cells[1])
    triangle = triangles[row, column]
    sigma2 = triangle[:, k, k] ** 2 / rng.chisquare(seen.sum() - k, size)
    scores = triangle[:, :k, k] + np.sqrt(sigma2)[:, None] * rng.normal(size=(size, k))
    beta = np.linalg.solve(triangle[:, :k, :k], scores[..., None])[..., 0]
    jitter = rng.uniform(-0.5, 0.5, (size, 2)) * steps
    ratio = logs[column] + jitter[:, 1]
    return np.c_[beta, lams[row] + jitter[:, 0], np.log(sigma2), np.log(sigma2) + ratio]


def finite_gradient(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array([function(point + move) - function(point - move) for move in moves]) / (
        2 * step
    )
