"""Timings of the kink and (S, s) estimators."""

import numpy as np
from scipy.special import ndtr, ndtri

from benchmarks.specs import Benchmark
from choicemodels import KinkSEM, SsSEM
from choicemodels.datasets import make_kink, make_ss


def kink(n, **arguments):
    def setup(scale):
        X, y = make_kink(int(n * scale), random_state=0)
        model = KinkSEM(kinks=[1.5], tax_rates=[0.2, 0.3], random_state=0, **arguments)
        return lambda: model.fit(X, y)

    return setup


def plain_kink(scale):
    """The same chain with a regression on all rows at each step, and no standard errors."""
    X, y = make_kink(int(5000 * scale), random_state=0)

    def run():
        rng, x = np.random.default_rng(0), np.c_[np.ones(len(X)), X]
        log_y, bunch, nets = np.log(y.to_numpy()), (y == 1.5).to_numpy(), np.log([[0.8], [0.7]])
        c, n, b = np.where(y > 1.5, nets[1], nets[0]), len(y), bunch.sum()
        e, sigma, beta, chain = 0.5, 1.0, np.zeros(3), []
        for _ in range(100):
            mean = x[bunch] @ beta
            low, high = ndtr((np.log(1.5) - e * nets - mean) / sigma)
            c[bunch] = (np.log(1.5) - mean - sigma * ndtri(rng.uniform(low, high))) / e
            slopes = np.linalg.lstsq(x, np.c_[c, log_y])[0]
            rest = np.c_[c, log_y] - x @ slopes
            (cc, cy), (_, yy) = rest.T @ rest
            e = np.roots([(n - b) * cc, -(n - 2 * b) * cy, -b * yy]).max()
            beta, sigma = slopes @ [-e, 1], np.sqrt(np.mean((rest @ [-e, 1]) ** 2))
            chain.append([e, sigma, *beta])
        return np.mean(chain[50:], axis=0)

    return run


def ss(**arguments):
    def setup(scale):
        X, y = make_ss(int(5000 * scale), random_state=0)
        return lambda: SsSEM(lagged="stock_lag", random_state=0, **arguments).fit(X, y)

    return setup


def plain_ss(scale):
    """Rejection sampling in NumPy, least squares and statsmodels' probit; no standard errors."""
    from statsmodels.api import Probit

    X, y = make_ss(int(5000 * scale), random_state=0)

    def run():
        rng, x, lag = (
            np.random.default_rng(0),
            np.c_[np.ones(len(X)), X["x"]],
            X["stock_lag"].values,
        )
        target, moved = y.to_numpy(copy=True), (y != lag).to_numpy()
        theta, fitted, chain = np.array([1.5, 0.5, -1, 0, -1, 0, 1, 1, 0.0]), None, []
        for _ in range(500):
            rows = np.flatnonzero(~moved)
            mean, lower, upper = theta[:6].reshape(3, 2) @ x.T
            sigma, omega, rho = theta[6:]
            while len(rows):
                u, other = rng.standard_normal((2, len(rows)))
                target[rows] = mean[rows] + sigma * u
                gap, v = target[rows] - lag[rows], rho * u + np.sqrt(1 - rho**2) * other
                rows = rows[
                    abs(gap) > np.exp(np.where(gap > 0, lower[rows], upper[rows]) + omega * v)
                ]
            beta, gap = np.linalg.lstsq(x, target)[0], target - lag
            residual, up = target - x @ beta, (gap > 0)[:, None]
            columns = np.c_[np.log(abs(gap)), x * up, x * ~up, residual / residual.std()]
            fitted = Probit(moved * 1, columns).fit(fitted, disp=0).params
            a, r = fitted[0], 1 / np.hypot(1, fitted[-1])
            theta = np.r_[beta, -fitted[1:5] / a, residual.std(), 1 / (a * r), -fitted[-1] * r]
            chain.append(theta)
        return np.mean(chain[250:], axis=0)

    return run


def agree(ours, theirs):
    return float(np.abs(ours.params_.to_numpy() - theirs).max())


BENCHMARKS = [
    Benchmark(
        "kink-5k",
        "KinkSEM, 5,000 taxpayers, 100 iterations",
        kink(5000, max_iter=100, tol=0),
        seconds=0.03,
        baseline=plain_kink,
        baseline_name="plain NumPy chain",
        agree=agree,
    ),
    Benchmark("kink-10m", "KinkSEM, 10 million taxpayers", kink(1e7), seconds=10, megabytes=3000),
    Benchmark(
        "ss-5k",
        "SsSEM, 5,000 units, 500 iterations",
        ss(max_iter=500, tol=0),
        seconds=1,
        baseline=plain_ss,
        baseline_name="NumPy chain with statsmodels' probit",
        agree=agree,
    ),
    Benchmark(
        "ss-5k-sequential",
        "SsSEM, 5,000 units, 500 iterations of the sequential M-step",
        ss(max_iter=500, tol=0, m_step="sequential"),
        seconds=1,
    ),
    Benchmark("ss-5k-mle", "SsSEM, 5,000 units, maximum likelihood", ss(method="mle")),
]
