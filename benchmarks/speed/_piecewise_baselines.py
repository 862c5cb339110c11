"""The kink and (S, s) estimators in plain NumPy, without standard errors or checks."""

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander
from scipy.special import log_ndtr, ndtr, ndtri

ROOT_TWO_PI = np.sqrt(2 * np.pi)


def kink_chain(X, y, kink, tax_rates, n_steps):
    """Run stochastic EM. Only the bunchers' part of the regression's sums changes in a step."""
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(len(X)), X])
    log_y, bunch = np.log(y), y == kink
    nets = np.log1p(-np.array(tax_rates))[:, None]
    n, b = len(y), bunch.sum()
    # The columns are the covariates, the log net-of-tax rate and log income.
    rows = np.column_stack([x, np.where(y > kink, nets[1], nets[0]), log_y])
    others, bunchers = rows[~bunch].T @ rows[~bunch], rows[bunch]
    inverse = np.linalg.inv(x.T @ x)
    e, sigma, beta, chain = 0.5, 1.0, np.zeros(x.shape[1]), []
    for _ in range(n_steps):
        room = np.log(kink) - bunchers[:, :-2] @ beta
        low, high = ndtr((room - e * nets) / sigma)
        bunchers[:, -2] = (room - sigma * ndtri(low + (high - low) * rng.random(b))) / e
        sums = others + bunchers.T @ bunchers
        slopes = inverse @ sums[:-2, -2:]
        (cc, cy), (_, yy) = sums[-2:, -2:] - sums[-2:, :-2] @ slopes
        half = (n - 2 * b) * cy / 2
        e = (half + np.sqrt(half**2 + (n - b) * cc * b * yy)) / ((n - b) * cc)
        beta = slopes[:, 1] - e * slopes[:, 0]
        sigma = np.sqrt((e * e * cc - 2 * e * cy + yy) / n)
        chain.append([e, sigma, *beta])
    return np.mean(chain[n_steps // 2 :], axis=0)


def probit(columns, start):
    """Fit by Newton's method, given ``columns[k, row]`` with the sign of each row's outcome."""
    coefficients = start
    while True:
        index = coefficients @ columns
        hazard = np.exp(-index * index / 2 - log_ndtr(index)) / ROOT_TWO_PI
        gradient = columns @ hazard
        step = np.linalg.solve(columns * (hazard * (hazard + index)) @ columns.T, gradient)
        coefficients = coefficients + step
        # After a step of under a standard error, what is left is far below the chain's noise.
        if step @ gradient < 1:
            return coefficients


def ss_chain(covariate, lag, stock, n_steps):
    """Run stochastic EM with rejection sampling, least squares and a warm-started probit."""
    rng = np.random.default_rng(0)
    x = np.stack([np.ones(len(lag)), covariate])
    projection = np.linalg.pinv(x)
    target, sign = stock.copy(), np.where(stock != lag, 1.0, -1.0)
    stayers = np.flatnonzero(stock == lag)
    theta, fitted, chain = np.array([1.5, 0.5, -1, 0, -1, 0, 1, 1, 0.0]), np.zeros(6), []
    for _ in range(n_steps):
        mean, lower, upper = theta[:6].reshape(3, 2) @ x
        sigma, omega, rho = theta[6:]
        rows = stayers
        while len(rows):
            # As rows run out, each gets more trials at once.
            trials = np.tile(rows, max(500 // len(rows), 1))
            u, other = rng.standard_normal((2, len(trials)))
            gap = mean[trials] + sigma * u - lag[trials]
            v = rho * u + np.sqrt(1 - rho**2) * other
            stays = abs(gap) < np.exp(np.where(gap > 0, lower[trials], upper[trials]) + omega * v)
            target[rows] = np.nan
            target[trials[stays]] = lag[trials[stays]] + gap[stays]
            rows = rows[np.isnan(target[rows])]
        beta, gap = target @ projection, target - lag
        residual, up = target - beta @ x, gap > 0
        spread = residual.std()
        columns = np.vstack([np.log(abs(gap)), x * up, x * ~up, residual / spread])
        fitted = probit(columns * sign, fitted)
        a, r = fitted[0], 1 / np.hypot(1, fitted[-1])
        theta = np.r_[beta, -fitted[1:5] / a, spread, 1 / (a * r), -fitted[-1] * r]
        chain.append(theta)
    return np.mean(chain[n_steps // 2 :], axis=0)


def kink_bins(edges, counts, kink, tax_rates):
    """Fit bins with a quadratic log density and scattered bunchers, by Fisher scoring."""
    edges, kink = np.log(edges), np.log(kink)
    nodes, weights = leggauss(8)
    net_below, net_above = np.log1p(-np.array(tax_rates))

    def density(ability, shape):
        basis = legvander((2 * ability - edges[0] - edges[-1]) / (edges[-1] - edges[0]), 2)[..., 1:]
        return np.exp(basis @ shape), basis

    def chances(theta):
        """Return each bin's probability, and the derivatives of its log."""
        elasticity, shape, sd = theta[0], theta[1:3], theta[3]
        # The abilities at the edges below the kink, then at those above. Bunchers lie between.
        nets = np.repeat([net_below, net_above], len(edges))
        ends = np.r_[np.minimum(edges, kink), np.maximum(edges, kink)] - elasticity * nets
        half = np.diff(ends)[:, None] / 2
        values, basis = density(ends[:-1, None] + half * (1 + nodes), shape)
        values = values * half * weights
        by_elasticity = np.diff(-nets * density(ends, shape)[0])
        by_shape = np.einsum("in,ink->ik", values, basis)
        parts = np.column_stack([values.sum(axis=1), by_elasticity, by_shape])
        below, bunchers, above = parts[: len(counts)], parts[len(counts)], parts[len(edges) :]
        z = (edges - kink) / sd
        by_sd = bunchers[0] * np.diff(-z * np.exp(-z * z / 2)) / (ROOT_TWO_PI * sd)
        table = np.column_stack([below + above + np.outer(np.diff(ndtr(z)), bunchers), by_sd])
        total = table.sum(axis=0)
        return table[:, 0] / total[0], table[:, 1:] / table[:, :1] - total[1:] / total[0]

    theta = np.array([0.1, 0, 0, 0.03])
    p, scores = chances(theta)
    while True:
        gradient = counts @ scores
        step = np.linalg.solve(counts.sum() * (scores.T * p) @ scores, gradient)
        if step @ gradient < 1e-8:
            return theta + step
        value = counts @ np.log(p)
        while True:
            p, scores = chances(theta + step)
            if theta[3] + step[3] > 0 and counts @ np.log(p) >= value:
                break
            step /= 2
        theta = theta + step
