"""Timings of the kink and (S, s) estimators."""

import numpy as np
import pandas as pd
from numpy.polynomial.legendre import leggauss, legval
from scipy.optimize import minimize
from scipy.special import ndtr, ndtri

from benchmarks._data import read
from benchmarks.specs import Benchmark
from choicemodels import KinkSEM, SsSEM, add_lags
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


DIFFUSE = {"kinks": [300], "tax_rates": [0.1, 0.2], "ability": "series", "degree": 2}


def bins(table, **arguments):
    def setup(scale):
        data = table()
        model = KinkSEM(**arguments)
        return lambda: model.fit(data[[]], data[["lower", "upper"]], data["count"])

    return setup


def plain_bins(scale):
    """The same likelihood by Gauss-Legendre, climbed by L-BFGS-B with numerical derivatives."""
    table = read("bins_diffuse")
    edges = np.log(np.r_[table["lower"], table["upper"].iloc[-1]])
    nodes, weights = leggauss(8)
    kink = np.log(300)

    def loss(theta):
        elasticity, *shape, sd = theta

        def mass(low, high):
            u = (low + high) / 2 + np.multiply.outer(nodes, (high - low) / 2)
            t = (2 * u - edges[0] - edges[-1]) / (edges[-1] - edges[0])
            return weights @ np.exp(legval(t, [0, *shape])) * (high - low) / 2

        below = np.minimum(edges, kink) - elasticity * np.log(0.9)
        above = np.maximum(edges, kink) - elasticity * np.log(0.8)
        chances = mass(below[:-1], below[1:]) + mass(above[:-1], above[1:])
        chances += mass(below[-1], above[0]) * np.diff(ndtr((edges - kink) / sd))
        return -table["count"].to_numpy() @ np.log(chances / chances.sum()) / 1e4

    bounds = [(0, 2), (-3, 3), (-3, 3), (0.003, 0.1)]
    options = {"jac": "3-point", "bounds": bounds, "tol": 1e-13}
    return lambda: minimize(loss, [0.1, 0, 0, 0.03], method="L-BFGS-B", **options).x


NOTCH = {"kinks": [1.0], "tax_rates": [0.2, 0.2], "notches": [0.04], "inert": True}


def notch_bins():
    truth = {"elasticity": 0.3, "sigma": 0.5, "beta[intercept]": 0.1, "inert_share": 0.3}
    income = KinkSEM.from_params(truth, **NOTCH).simulate(np.empty((50_000, 0)), random_state=0)[1]
    edges = np.arange(25, 101) / 50
    count = np.bincount(np.searchsorted(edges, income))[1 : len(edges)]
    return pd.DataFrame({"lower": edges[:-1], "upper": edges[1:], "count": count})


def series(scatter, n_covariates):
    def setup(scale):
        options = {"kinks": [1.5], "tax_rates": [0.2, 0.4], "truncation": (0.5, 4)}
        options |= {"ability": "series", "scatter": scatter}
        draws = np.random.default_rng(0).normal(size=(int(1e6 * scale), n_covariates))
        X = pd.DataFrame(draws).add_prefix("x")
        truth = {"elasticity": 0.3, "shape[1]": -0.5, "shape[2]": -0.7, "shape[3]": 0.1}
        truth |= {"scatter_sd": 0.02} | {f"beta[{name}]": 0.4 for name in X}
        X, y = KinkSEM.from_params(truth, **options).simulate(X, random_state=0)
        return lambda: KinkSEM(**options).fit(X, y)

    return setup


def sticky_prices(scale):
    table = add_lags(read("sticky_prices"), ["ln_price"], "id", "quarter")
    model = SsSEM(
        lagged="ln_price_lag",
        target_features=["firm", "ln_materials", "cartel"],
        band_features=["cartel"],
        unit="id",
        random_effects=True,
        fixed={"rho": 0},
    )
    return lambda: model.fit(table, table["ln_price"])


def supermarket(scale):
    table = read("supermarket")
    table = table.assign(price=np.log(table["retail_price"]), cost=np.log(table["wholesale_price"]))
    table = add_lags(table, ["price"], "product", "period")
    model = SsSEM(
        lagged="price_lag",
        target_features=["cost"],
        band_features=[],
        free_adjustment=True,
        errors="t",
        unit="product",
        random_effects=True,
        fixed={"rho": 0},
    )
    return lambda: model.fit(table, table["price"])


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
    Benchmark(
        "kink-bins",
        "KinkSEM, 122 bins, a series and scatter among bunchers",
        bins(lambda: read("bins_diffuse"), **DIFFUSE, scatter="bunchers"),
        seconds=0.1,
        baseline=plain_bins,
        baseline_name="NumPy and L-BFGS-B, without standard errors or checks",
        agree=agree,
        scalable=False,
    ),
    Benchmark(
        "kink-bins-everyone",
        "KinkSEM, 122 bins, a series and scatter among everyone",
        bins(lambda: read("bins_diffuse"), **DIFFUSE, scatter="everyone"),
        seconds=0.1,
        scalable=False,
    ),
    Benchmark(
        "kink-bins-notch",
        "KinkSEM, 75 bins, a series, a notch and inertia",
        bins(notch_bins, **NOTCH, ability="series"),
        seconds=0.1,
        scalable=False,
    ),
    Benchmark(
        "kink-series-1m",
        "KinkSEM, a million incomes, a series and scatter among bunchers",
        series("bunchers", 0),
        seconds=10,
        megabytes=1000,
    ),
    Benchmark(
        "kink-series-1m-covariates",
        "KinkSEM, a million incomes, two covariates, a series and scatter among everyone",
        series("everyone", 2),
        seconds=10,
        megabytes=1000,
    ),
    Benchmark(
        "ss-sticky-prices",
        "SsSEM, 150 units in 2,850 rows, unit effects",
        sticky_prices,
        seconds=3,
        scalable=False,
    ),
    Benchmark(
        "ss-supermarket",
        "SsSEM, 534 products in 13,350 rows, free adjustment, t errors and unit effects",
        supermarket,
        seconds=15,
        scalable=False,
    ),
]
